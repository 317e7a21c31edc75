"""Exact outcomes of fixed rewards, in one flat list for all states, so that a long row costs the others nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import ROUNDING, ragged
from ...model.edges import Edges


class Listing(NamedTuple):
    """Each outcome's state, value and probability: (N,). A state's may sum to less than 1."""

    state: Tensor
    value: Tensor
    weight: Tensor

    @classmethod
    def of(cls, ends: Edges) -> "Listing":
        return cls(ends.source, ends.rewards.loc, ends.prob)

    @classmethod
    def joined(cls, *parts: "Listing") -> "Listing":
        return cls(*(torch.cat(column) for column in zip(*parts)))

    def take(self, index: Tensor | slice) -> "Listing":
        return Listing(self.state[index], self.value[index], self.weight[index])

    def where(self, mask: Tensor) -> "Listing":
        return self.take(mask.nonzero()[:, 0])

    def total(self, rows: int) -> Tensor:
        return self.weight.new_zeros(rows).index_add_(0, self.state, self.weight)

    def merged(self) -> "Listing":
        """Sorted by state and then by value, as the methods below need it. Values that differ by rounding are one."""
        order = self.value.argsort()
        state, value, weight = self.take(order[self.state[order].argsort(stable=True)])
        is_new = torch.ones_like(state, dtype=torch.bool)
        is_new[1:] = (state.diff() > 0) | (value.diff() > value[1:].abs() * ROUNDING)
        heads = is_new.nonzero()[:, 0]
        sums = weight.new_zeros(len(heads)).index_add_(0, is_new.cumsum(0) - 1, weight)
        return Listing(state[heads], value[heads], sums)

    def _starts(self, rows: int) -> Tensor:
        return torch.searchsorted(self.state, torch.arange(rows + 1, device=self.state.device))

    def size_after(self, onward: Edges) -> int:
        return int(self._starts(onward.rows).diff()[onward.target].sum())

    def after(self, onward: Edges) -> "Listing":
        """The outcomes of one of the edges `onward`, followed by one of these."""
        edge, index = ragged(self._starts(onward.rows), onward.target)
        value = torch.addcmul(onward.rewards.loc[edge], self.value[index], onward.discount[edge])
        return Listing(onward.source[edge], value, onward.prob[edge] * self.weight[index])

    def places(self) -> Tensor:
        """Each outcome's position among those of its state."""
        return torch.arange(len(self.state), device=self.state.device) - torch.searchsorted(self.state, self.state)
