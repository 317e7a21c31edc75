"""The part of a model that a solve covers: what its start states can reach."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._core.labels import plain
from .._core.tensors import brief, to_tensor
from .._core.warnings import note
from . import checks, graph
from .edges import Edges
from .valuations import Valuations

#: The label of the one row that a start distribution gives.
DRAWN = "start"


@dataclass(frozen=True)
class Start:
    """The model's states `states` (K,); or one state that is drawn from them with `weights` (K,)."""

    states: Tensor
    weights: Tensor | None = None

    @classmethod
    def checked(
        cls, start: object, labels: Sequence[Hashable], device: torch.device, is_single: bool = False
    ) -> "Start":
        """From a label, a list of labels, a mask (S,), {label: probability}, or probabilities (S,).

        With `is_single`, the caller has no use for a list of states.
        """
        position = _finder(labels)

        def find(label: object) -> int:
            if not isinstance(label := plain(label), Hashable) or (state := position(label)) is None:
                raise ValueError(f"start: no state is called {brief(label)}; the states are {brief(list(labels[:20]))}")
            return state

        start = start.tolist() if isinstance(start, Tensor | np.ndarray) else start
        if isinstance(start, Mapping):
            return cls._drawn([find(label) for label in start], list(start.values()), labels, device)
        is_list = isinstance(start, list | range | set) or (isinstance(start, tuple) and position(start) is None)
        given = [plain(item) for item in start] if is_list and isinstance(start, Iterable) else [start]
        if not given:
            raise ValueError("start is empty; name at least one state")
        if is_list and len(given) == len(labels) and any(isinstance(x, float) for x in given):
            is_labelled_so = any(isinstance(label, float) for label in labels) and None not in map(position, given)
            if not is_labelled_so:
                return cls._drawn(list(range(len(labels))), given, labels, device)
        if isinstance(start, tuple) and any(isinstance(label, tuple) for label in labels):
            given = [start]
        elif isinstance(start, list | tuple) and is_list:
            if all(isinstance(x, bool) for x in given) and not any(isinstance(label, bool) for label in labels):
                return cls(_marked(given, len(labels), device))
            if _is_one_hot(given, labels, is_single):
                return cls._drawn(list(range(len(labels))), given, labels, device)
        return cls(torch.tensor([find(label) for label in given], device=device))

    @classmethod
    def _drawn(cls, states: list[int], given: object, labels: Sequence[Hashable], device: torch.device) -> "Start":
        weights = to_tensor(given, "the start distribution", device).detach()
        weights = checks.check_probabilities(weights, lambda index: f"start, state {labels[states[index]]!r}")
        checks.check_sums(weights.sum()[None], weights.new_ones(1, dtype=torch.bool), lambda _: "start")
        return cls(torch.tensor(states, device=device)[weights > 0], weights[weights > 0] / weights.sum())

    def labels(self, labels: Sequence[Hashable]) -> list[Hashable]:
        return [DRAWN] if self.weights is not None else [labels[state] for state in self.states.tolist()]


def _finder(labels: Sequence[Hashable]) -> Callable[[Hashable], int | None]:
    """Gives a label's position, or None."""
    return labels.find if isinstance(labels, Valuations) else {label: state for state, label in enumerate(labels)}.get


def _marked(mask: list[object], states: int, device: torch.device) -> Tensor:
    if len(mask) != states or not any(mask):
        raise ValueError(f"start is the mask {brief(mask)}; it needs one entry for each of {states} states, and a True")
    return torch.tensor(mask, device=device).nonzero()[:, 0]


def _is_one_hot(given: list[object], labels: Sequence[Hashable], is_single: bool) -> bool:
    """True if `given` are the probabilities of the states, written as whole numbers; False if they are labels."""
    if len(given) != len(labels) or not all(type(x) is int and x in (0, 1) for x in given) or 1 not in given:
        return False
    marked = [label for label, x in zip(labels, given) if x]
    if len(marked) > 1:
        raise ValueError(
            f"start is {brief(given)}, which may be labels with repeats or a mark for each state; write each label "
            f"once, as in {list(dict.fromkeys(given))}, or the marked states as {brief(marked)}, or "
            "probabilities that sum to 1"
        )
    if len(given) > 2 or not all(x in labels for x in given) or (is_single and len(given) == 2):
        return True
    if len(given) == 2:
        quiet = range(2) if given[0] == 0 else range(1, -1, -1)
        note(
            f"start={given} is read as the labels of two states, but may be probabilities; for those write "
            f"{[float(x == 1) for x in given]}, and for the labels without this warning {quiet}"
        )
    return False


@dataclass(frozen=True)
class Scope:
    """The states `kept` (ascending) become rows 0, 1, ... A drawn start is one more row, after them."""

    kept: Tensor
    start: Start

    @classmethod
    def of(cls, edges: Edges, start: Start) -> "Scope":
        seeds = torch.zeros(edges.rows, dtype=torch.bool, device=edges.device).index_fill_(0, start.states, True)
        # An edge of probability 0 still has a gradient, which depends on where it leads.
        searched = replace(edges, prob=torch.ones_like(edges.prob)) if edges.requires_grad else edges
        return cls(graph.reached_from(searched, seeds).nonzero()[:, 0], start)

    @property
    def shown(self) -> Tensor:
        """The rows that the result reports."""
        if self.start.weights is not None:
            return self.kept.new_full((1,), len(self.kept))
        return torch.searchsorted(self.kept, self.start.states)

    @property
    def origin(self) -> Tensor:
        """A state of the model for each row."""
        return self.kept if self.start.weights is None else torch.cat([self.kept, self.start.states[:1]])

    def applied(self, edges: Edges) -> Edges:
        part = edges.restricted(self.kept)
        if self.start.weights is None:
            return part
        drawn = part.select(torch.searchsorted(self.kept, self.start.states))
        prob = drawn.prob * self.start.weights[drawn.source]
        drawn = replace(drawn, source=torch.full_like(drawn.source, part.rows), prob=prob)
        return Edges.joined([replace(part, rows=part.rows + 1), drawn])
