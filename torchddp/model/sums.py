"""Why probabilities do not sum to 1. Rescaling them is advised only where no slip explains it.

Nothing here imports torch.
"""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

#: Sums of float32 probabilities, or of figures written with six decimals, stay within this of 1.
SUM_TOLERANCE = 1e-5
_MAX_COMPARED = 200


def plainly(label: str) -> str:
    """Without what people vary when they type a label: case, accents, spaces and a full stop."""
    return re.sub(
        r"[\s_]|(?<=\w)-|[\u0300-\u036f\u200b-\u200d]|\.$", "", unicodedata.normalize("NFKD", label).casefold()
    )


def are_alike(one: Hashable, other: Hashable) -> bool:
    """True if one label may be a misspelling of the other. Those that differ in their numbers are not."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return False
    one, other = plainly(one), plainly(other)
    is_close = difflib.SequenceMatcher(None, one[:100], other[:100]).ratio() >= 0.65
    return is_close and re.findall(r"\d+", one) == re.findall(r"\d+", other)


@dataclass
class Sums:
    """Columns (E,) of edges, with states and actions as positions among the labels."""

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    prob: np.ndarray
    #: A table's other columns, by heading.
    ignored: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The first edge of each state and action that has one, and each edge's position among those."""
        _, heads, pair = np.unique(self.state * len(self.actions) + self.action, return_index=True, return_inverse=True)
        return heads, pair

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum (E,) that each edge is part of."""
        pair = self._pairs[1]
        return np.bincount(pair, self.prob)[pair]

    @cached_property
    def wrong(self) -> np.ndarray:
        """The first edge of each state and action whose sum is neither 1 nor 0."""
        heads = np.sort(self._pairs[0])
        return heads[(np.abs(self.totals[heads] - 1) > SUM_TOLERANCE) & (self.totals[heads] > 0)]

    def place(self, edge: int) -> str:
        return f"state {self.states[self.state[edge]]!r}, action {self.actions[self.action[edge]]!r}"

    def mend(self, edge: int) -> str:
        """What to do about the sum that `edge` is part of."""
        if (heading := self.splitting_column(edge)) is not None:
            return (
                f"they sum to 1 for each value in the column {heading!r}, which is ignored; keep the "
                f"rows of one value, "
                "make it part of the state's label, or name it as the action"
            )
        others = self.wrong[self._pairs[1][self.wrong] != self._pairs[1][edge]]
        nearest = others[np.abs(others - edge).argsort()[:_MAX_COMPARED]].tolist()
        if misspelt := self._misspelt(edge, nearest):
            return misspelt
        if self._is_transposed:
            return "the columns do sum to 1, so transpose the matrix: a row is the state that is left"
        for other in nearest:
            if min(abs(self.totals[edge] + self.totals[other] - whole) for whole in (1, 2)) <= SUM_TOLERANCE:
                return (
                    f"those of {self.place(other)} sum to {self.totals[other]:.7g}, so a row may stand under the wrong "
                    "label; move it, or make them sum to 1"
                )
        return "make them sum to 1 or pass normalize=True"

    def splitting_column(self, edge: int) -> str | None:
        """An ignored column, each of whose values has a whole set of the probabilities that `edge` is one of."""
        own = np.flatnonzero(self._pairs[1] == self._pairs[1][edge])
        for heading, cells in self.ignored.items():
            parts = np.bincount(
                np.unique(np.array([cells[row].strip() for row in own.tolist()]), return_inverse=True)[1],
                self.prob[own],
            )
            if len(parts) > 1 and any((np.abs(parts / whole - 1) <= SUM_TOLERANCE).all() for whole in (1, 100)):
                return heading
        return None

    @cached_property
    def _is_transposed(self) -> bool:
        into = np.bincount(
            np.unique(self.next_state * len(self.actions) + self.action, return_inverse=True)[1], self.prob
        )
        return bool(((np.abs(into - 1) <= SUM_TOLERANCE) | (into == 0)).all())

    def _misspelt(self, edge: int, nearest: Sequence[int]) -> str | None:
        """The rows that are missing beside `edge` may be those of some of the `nearest` other wrong sums."""
        twins = []
        for other in nearest:
            mine, theirs = ((self.states[self.state[x]], self.actions[self.action[x]]) for x in (edge, other))
            differing = [labels for labels in zip(mine, theirs) if labels[0] != labels[1]]
            if all(are_alike(*labels) for labels in differing):
                twins.append((other, differing[0]))
        # With several misspellings, it takes them all to make up the sum.
        for chosen in (*([twin] for twin in twins), twins):
            if chosen and abs(sum(self.totals[x] for x, _ in chosen) + self.totals[edge] - 1) <= SUM_TOLERANCE:
                mine_text, theirs_text = chosen[0][1]
                return f"the rest stands under {theirs_text!r}, not {mine_text!r}; spell the two alike"
        return None
