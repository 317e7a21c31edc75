"""The policy that `optimize` returns, by labels; its table, and its file."""

import bisect
import itertools
import math
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch

from .._core.labels import plain
from .._core.tensors import CPU, brief, whole_number
from ..io.saved import archive
from ..io.saved.trees import Json, decode_label, encode_label
from ..methods.base import finite_number
from .rules import Rules


@dataclass(frozen=True, repr=False)
class Policy:
    """Call it as `policy(state, step, total)` for an action's label.

    `step` counts from 0, and `total` is the discounted sum of the rewards (or costs) so far.
    """

    states: list[Hashable]
    actions: list[Hashable]
    gamma: float
    #: -1 if the totals are costs, else 1.
    sign: float
    #: On the CPU, with positions in `actions` as its choices; -1 at a terminal state.
    rules: Rules

    def __repr__(self) -> str:
        return f"Policy({len(self.states)} states, {len(self.rules.choice)} rules)"

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.states)}

    @cached_property
    def _lists(self) -> tuple[list[int], list[float], list[int]]:
        return self.rules.starts.tolist(), self.rules.floor.tolist(), self.rules.choice.tolist()

    def __call__(self, state: Hashable, step: int = 0, total: float = 0.0) -> Hashable:
        if (index := self._index.get(plain(state))) is None:
            raise ValueError(
                f"the policy does not reach a state {brief(state)} from its start; optimize with that as start="
            )
        step = step if type(step) is int and step >= 0 else whole_number(step, "step", 0)
        total = total if type(total) is float and math.isfinite(total) else finite_number(total, "total")
        (starts, floor, choice), row = self._lists, min(step, self.rules.steps - 1) * len(self.states) + index
        budget = max(-1e300, (self.rules.target - self.sign * total) / max(self.gamma**step, 1e-300))
        return self.actions[max(0, choice[bisect.bisect_right(floor, budget, starts[row], starts[row + 1]) - 1])]

    def episode(self) -> "Episode":
        """A player that keeps the step and the total itself."""
        return Episode(self)

    def rows(self) -> Iterator[tuple[int, Hashable, float, Hashable]]:
        """(step, state, least budget, action). The budget is (`target` - total) / gamma^step, for costs as well.

        The last row whose least budget is reached counts, and the last step's rows serve all later steps.
        """
        starts, floor, choice = self._lists
        for row, (first, stop) in enumerate(itertools.pairwise(starts)):
            step, state = divmod(row, len(self.states))
            floors = floor[first:stop] if self.sign > 0 else [-math.inf, *(-x for x in floor[stop - 1 : first : -1])]
            for least, action in zip(floors, choice[first:stop][:: int(self.sign)]):
                if action >= 0:
                    yield step, self.states[state], least, self.actions[action]

    @property
    def target(self) -> float:
        """The return (or cost) that the policy aims at."""
        return self.sign * self.rules.target + 0.0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, that `torchddp.load_policy` reads."""
        header: dict[str, Json] = {
            name: [encode_label(x) for x in getattr(self, name)] for name in ("states", "actions")
        }
        header |= {"gamma": self.gamma, "sign": self.sign, "target": self.rules.target}
        archive.write(
            path, "policy", header, {name: getattr(self.rules, name) for name in ("starts", "floor", "choice")}
        )


class Episode:
    """`act(state)` gives an action, and `observe(reward)` takes in what it paid."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.step, self.total = policy, 0, 0.0

    def act(self, state: Hashable) -> Hashable:
        return self.policy(state, self.step, self.total)

    def observe(self, reward: float) -> None:
        self.total += self.policy.gamma**self.step * float(reward)
        self.step += 1


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a file that `optimize(...).policy.save` wrote."""

    def build(header: Json, tensors: dict[str, torch.Tensor]) -> Policy:
        states, actions = ([decode_label(label) for label in header[name]] for name in ("states", "actions"))
        rules = Rules(len(states), tensors["starts"], tensors["floor"], tensors["choice"], float(header["target"]))
        return Policy(states, actions, float(header["gamma"]), float(header["sign"]), rules)

    return archive.read(path, "policy", CPU, build)
