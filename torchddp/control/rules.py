"""A policy as a table: the choice by step, by state, and by the budget that is left."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import F64, row_starts
from ..kernels.totals import entries_at


@dataclass(frozen=True)
class Rules:
    """Row t S + s has the entries from `starts[row]` on. The last whose `floor` the budget reaches is the `choice`.

    The budget is (`target` - the discounted reward so far) / gamma^t. The last step's rows serve all later steps.
    """

    states: int
    starts: Tensor
    floor: Tensor
    choice: Tensor
    target: float = 0.0

    @classmethod
    def plain(cls, choices: Tensor) -> "Rules":
        """From choices (T, S) that do not depend on the budget."""
        starts = torch.arange(choices.numel() + 1, device=choices.device)
        return cls(choices.shape[1], starts, torch.full_like(starts[1:], -math.inf, dtype=F64), choices.flatten())

    @classmethod
    def of_step(cls, states: int, state: Tensor, floor: Tensor, choice: Tensor) -> "Rules":
        """From entries that are sorted by state, and then by floor. Every state needs one."""
        is_first = state.diff(prepend=state[:1] - 1) != 0
        kept = (is_first | (choice.diff(prepend=choice[:1]) != 0)).nonzero()[:, 0]
        starts = row_starts(state[kept], states)
        return cls(states, starts, floor[kept].masked_fill(is_first[kept], -math.inf), choice[kept].long())

    @classmethod
    def joined(cls, steps: Sequence["Rules"], target: float) -> "Rules":
        counts = torch.cat([step.starts.diff() for step in steps])
        floor, choice = torch.cat([step.floor for step in steps]), torch.cat([step.choice for step in steps])
        return cls(steps[0].states, torch.nn.functional.pad(counts.cumsum(0), (1, 0)), floor, choice, target)

    @property
    def steps(self) -> int:
        return (len(self.starts) - 1) // self.states

    def budget(self, total: Tensor, step: int, gamma: float) -> Tensor:
        return ((self.target - total) / max(gamma**step, 1e-300)).clamp_(-1e300, 1e300)

    def at(self, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """The starts (S + 1,) of the rows for `step`, and all floors and choices."""
        first = min(step, self.steps - 1) * self.states
        return self.starts[first : first + self.states + 1], self.floor, self.choice

    def choose(self, states: Tensor, step: int, totals: Tensor, gamma: float) -> Tensor:
        """The choices in `states` after the discounted `totals`. The two broadcast."""
        return self.choice[entries_at(self.at(step)[0], self.floor, states, self.budget(totals, step, gamma))]

    @property
    def is_plain(self) -> bool:
        """True if no choice depends on the budget."""
        return len(self.choice) == len(self.starts) - 1

    @property
    def row(self) -> Tensor:
        """Of each entry."""
        return torch.repeat_interleave(self.starts.diff())

    def to(self, device: torch.device) -> "Rules":
        return Rules(self.states, self.starts.to(device), self.floor.to(device), self.choice.to(device), self.target)

    def until(self, steps: int) -> "Rules":
        starts = self.starts[: steps * self.states + 1]
        return Rules(self.states, starts, self.floor[: starts[-1]], self.choice[: starts[-1]], self.target)
