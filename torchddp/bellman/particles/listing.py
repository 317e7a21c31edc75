"""Exact outcomes of fixed rewards, in one flat list for all states, so that a long row costs the others nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.tensors import row_starts
from ...kernels import merge
from ...model.edges import Edges
from ..pairs import next_states


class Listing(NamedTuple):
    """Outcomes (N,), sorted by state and then by value. A state's weights may sum to less than 1."""

    state: Tensor
    value: Tensor
    weight: Tensor

    @classmethod
    def of(cls, ends: Edges) -> "Listing":
        return cls(ends.source, ends.rewards.loc, ends.prob).merged()

    @classmethod
    def joined(cls, parts: Sequence["Listing"], rows: int, is_compiled: bool) -> "Listing":
        state, value, weight = (torch.cat(column) for column in zip(*parts))
        # Each stretch of one state's outcomes is a run to merge.
        is_head = torch.ones_like(state, dtype=torch.bool)
        is_head[1:] = (state.diff() != 0) | (value.diff() < 0)
        heads = is_head.nonzero()[:, 0]
        owner, order = state[heads].sort(stable=True)
        one = weight.new_ones(len(heads))
        runs = merge.Runs(row_starts(owner, rows), order, one * 0, one)
        return cls(*merge.flat(runs, one, pad(heads, (0, 1), value=len(state)), (value, weight), is_compiled))

    def take(self, index: Tensor | slice) -> "Listing":
        return Listing(self.state[index], self.value[index], self.weight[index])

    def where(self, mask: Tensor) -> "Listing":
        return self.take(mask.nonzero()[:, 0])

    def total(self, rows: int) -> Tensor:
        return self.weight.new_zeros(rows).index_add_(0, self.state, self.weight)

    def merged(self) -> "Listing":
        """From outcomes in any order."""
        return Listing(*merge.distinct(*self))

    def size_after(self, edges: Edges) -> int:
        return int(torch.where(edges.discount > 0, row_starts(self.state, edges.rows).diff()[edges.target], 1).sum())

    def after(self, edges: Edges, is_compiled: bool, floor: float = 0.0) -> "Listing":
        """The outcomes of one of the `edges`, followed by one of these unless it ends; down to the weight `floor`."""
        heads = pad(row_starts(self.state, edges.rows), (0, 1), value=len(self.state) + 1)
        target = next_states(edges, edges.rows)
        later = pad(self.value, (0, 1)), pad(self.weight, (0, 1), value=1.0)
        runs = merge.Runs(edges.starts, target, edges.rewards.loc, edges.discount)
        return Listing(*merge.flat(runs, edges.prob, heads, later, is_compiled, floor))

    def along(self, runs: merge.Runs, prob: Tensor, states: int, is_compiled: bool) -> "Listing":
        """The outcomes of `runs` with `prob` (E,), whose targets are so many `states` of this listing."""
        return Listing(*merge.flat(runs, prob, row_starts(self.state, states), (self.value, self.weight), is_compiled))

    def places(self) -> Tensor:
        """Each outcome's position among those of its state."""
        return torch.arange(len(self.state), device=self.state.device) - torch.searchsorted(self.state, self.state)
