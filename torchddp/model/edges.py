"""The edge list: what is left of a model once a policy is fixed."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import any_on_host, as_slice, block_size, picked, ragged, row_ids, row_starts, sparse
from .._core.threads import side_by_side
from ..rewards.family import Family
from ..rewards.table import Rewards

_MAX_LISTED, _OUTCOMES_AN_EDGE, _MAX_ENDING = 1 << 24, 256, 1 << 18


@dataclass(frozen=True)
class Group:
    """The edges of one family that all go on, or all end, with their columns in the working dtype."""

    family: Family
    goes_on: bool
    source: Tensor  # (E,)
    target: Tensor  # (E,)
    prob: Tensor  # (E, 1), like the rest
    discount: Tensor
    loc: Tensor
    scale: Tensor
    shapes: tuple[Tensor, ...]

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, part: slice) -> "Group":
        if part.stop - part.start == len(self):
            return self
        columns = (self.source, self.target, self.prob, self.discount, self.loc, self.scale)
        source, target, prob, discount, loc, scale = (column[part] for column in columns)
        shapes = tuple(column[part] for column in self.shapes)
        return Group(self.family, self.goes_on, source, target, prob, discount, loc, scale, shapes)


@dataclass(frozen=True)
class Edges:
    """With probability prob[e], row source[e] pays rewards[e] plus discount[e] times the return of state target[e].

    Rows are states, or state-action pairs. Edges are sorted by row, and an edge that ends the return has discount 0.
    """

    rows: int
    source: Tensor
    target: Tensor
    prob: Tensor
    discount: Tensor
    rewards: Rewards

    def __len__(self) -> int:
        return len(self.source)

    @property
    def device(self) -> torch.device:
        return self.source.device

    @property
    def requires_grad(self) -> bool:
        return self.prob.requires_grad or self.discount.requires_grad or self.rewards.requires_grad

    def __getitem__(self, index: Tensor | slice) -> "Edges":
        columns = (self.source, self.target, self.prob, self.discount)
        source, target, prob, discount = (picked(column, index) for column in columns)
        return Edges(self.rows, source, target, prob, discount, self.rewards[index])

    def select(self, rows: Tensor) -> "Edges":
        """The edges of `rows` (R,), which become rows 0 to R - 1."""
        if len(rows) == self.rows and isinstance(as_slice(rows), slice):
            return self
        source, index = self.entries(rows)
        return replace(self[index], rows=len(rows), source=source)

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For each edge of `rows` (R,): the position of its row among them, and its index."""
        return ragged(self.starts, rows)

    def where(self, mask: Tensor) -> "Edges":
        """The edges in `mask` (E,). The rows stay, so their probabilities may sum to less than 1."""
        return self[mask.nonzero()[:, 0]]

    def restricted(self, states: Tensor) -> "Edges":
        """The model on `states` (ascending indices), which must hold every state that they go on to."""
        if len(states) == self.rows:
            return self
        part = self.select(states)
        return replace(part, target=torch.searchsorted(states, part.target).clamp_(max=len(states) - 1))

    def with_stops(self, empty: Tensor) -> "Edges":
        """Give each of the `empty` rows (a mask) one edge that pays 0 and ends."""
        if not any_on_host(empty, otherwise=True) or not len(rows := empty.nonzero()[:, 0]):
            return self
        zero = self.prob.new_zeros(len(rows))
        stops = Edges(self.rows, rows, torch.zeros_like(rows), zero + 1, zero, Rewards.constant(zero))
        return Edges.joined([self, stops])

    def ending_in(self, states: Tensor) -> "Edges":
        """The same, with the return ending on entry to `states` (a mask)."""
        return replace(self, discount=self.discount * ~states[self.target]) if bool(states.any()) else self

    def to(self, device: torch.device) -> "Edges":
        if device == self.device == self.rewards.loc.device:
            return self
        source, target, prob, discount = (x.to(device) for x in (self.source, self.target, self.prob, self.discount))
        return Edges(self.rows, source, target, prob, discount, self.rewards.to(device))

    @staticmethod
    def union(parts: Sequence["Edges"]) -> "Edges":
        """Several models side by side, as one."""
        if len(parts) == 1:
            return parts[0]
        shifts = [0, *itertools.accumulate(part.rows for part in parts)]
        shift = parts[0].source.new_tensor(shifts[:-1])
        shift = shift.repeat_interleave(shift.new_tensor([len(part) for part in parts]))
        edges = Edges._concatenated(parts)
        return replace(edges, rows=shifts[-1], source=edges.source + shift, target=edges.target + shift)

    @staticmethod
    def joined(parts: Sequence["Edges"]) -> "Edges":
        """All the edges of `parts`, which have the same rows."""
        edges = Edges._concatenated(parts)
        is_sorted = not any_on_host(edges.source[1:] < edges.source[:-1], otherwise=True)
        return edges if is_sorted else edges[edges.source.argsort(stable=True)]

    @staticmethod
    def _concatenated(parts: Sequence["Edges"]) -> "Edges":
        source, target, prob, discount = (
            torch.cat([getattr(part, name) for part in parts]) for name in ("source", "target", "prob", "discount")
        )
        return Edges(parts[0].rows, source, target, prob, discount, Rewards.concat([part.rewards for part in parts]))

    def merged(self) -> "Edges":
        """Without gradients and impossible edges, and with edges that differ only in the action added up."""
        edges = replace(self, prob=self.prob.detach(), discount=self.discount.detach(), rewards=self.rewards.detach())
        if self.device.type != "cpu" or len(self) <= block_size(self.device):
            return _merged(edges)
        # In runs of whole rows, since the system hands out large temporaries slowly.
        firsts = self.source[:: block_size(self.device) // 2].unique_consecutive()
        cuts = torch.searchsorted(self.source, firsts).tolist()
        runs = [edges[start:stop] for start, stop in zip(cuts, [*cuts[1:], len(self)])]
        parts = side_by_side(_merged, runs, self.device)
        return edges if sum(map(len, parts)) == len(self) else Edges._concatenated(parts)

    @cached_property
    def listed(self) -> "Edges":
        """The same, with one edge of fixed reward for each outcome of a discrete law."""
        if all(family.fixed or not family.discrete for family, _ in self.rewards.groups):
            return self
        origin, weight, rewards = self.rewards.listed()
        edges = self[origin]
        return replace(edges, prob=edges.prob * weight, rewards=rewards)

    @cached_property
    def is_listable(self) -> bool:
        """True if `listed` makes at most a few hundred edges of each. Those that end cost a step nothing."""
        size, allowed = self.rewards.listed_size, min(_MAX_LISTED + len(self), _OUTCOMES_AN_EDGE * (len(self) + 4))
        if size <= allowed or size > _MAX_ENDING:
            return size <= allowed
        return self.where(self.discount > 0).rewards.listed_size <= allowed

    @cached_property
    def is_discrete(self) -> bool:
        return all(family.discrete for family, _ in self.rewards.groups)

    @property
    def pays(self) -> Tensor:
        """The edges (E,) whose reward is not a sure 0."""
        return (self.rewards.loc != 0) | ~self.rewards.flag("fixed")

    @cached_property
    def idle(self) -> Tensor:
        """The rows whose return is exactly 0: every edge pays 0 and ends."""
        active = (self.discount > 0) | self.pays
        return self.total(active.to(self.prob.dtype)) == 0

    @cached_property
    def gamma(self) -> float:
        return float(self.discount.detach().max())

    @cached_property
    def has_ends(self) -> bool:
        return bool((self.discount == 0).any())

    @cached_property
    def starts(self) -> Tensor:
        """Where each row's edges begin: shape (rows + 1,)."""
        return row_starts(self.source, self.rows)

    def total(self, values: Tensor) -> Tensor:
        """The probability-weighted sum of `values` (E,) over each row."""
        return values.new_zeros(self.rows).index_add_(0, self.source, self.prob * values)

    def matrix(self, weights: Tensor) -> Tensor:
        """The sparse (S, S) matrix with `weights` (E,) on the edges."""
        return sparse(self.source, self.target, weights, (self.rows, self.rows))

    def onward_matrix(self, states: int) -> Tensor:
        """The sparse (rows, `states`) matrix of probability times discount."""
        return sparse(self.source, self.target, self.prob * self.discount, (self.rows, states))

    def extreme(self, values: Tensor, largest: bool) -> Tensor:
        """The largest or smallest of `values` (E,) in each row."""
        start = values.new_full((self.rows,), -math.inf if largest else math.inf)
        return start.scatter_reduce_(0, self.source, values, "amax" if largest else "amin")

    def blocks(self, cost: int, budget: int) -> Iterator[tuple[slice, "Edges", Tensor]]:
        """Runs of whole rows with about `budget / cost` edges each.

        Yields the rows, their edges renumbered from 0, and the states that the renumbered targets stand for.
        """
        marks = self.source[:: max(1, budget // max(1, cost))].unique_consecutive()[1:].tolist()
        bounds = [0, *marks, self.rows]
        starts = self.starts[bounds].tolist()
        for low, high, start, stop in zip(bounds, bounds[1:], starts, starts[1:]):
            part = self[start:stop]
            states, target = part.target.unique(return_inverse=True)
            yield slice(low, high), replace(part, rows=high - low, source=part.source - low, target=target), states

    def groups(self, dtype: torch.dtype) -> list[Group]:
        cache = self.__dict__.setdefault("_groups", {})
        if dtype not in cache:
            cache[dtype] = list(self._split(dtype))
        return cache[dtype]

    def _split(self, dtype: torch.dtype) -> Iterator[Group]:
        positions, rewards = torch.arange(len(self), device=self.device), self.rewards
        for family, members in rewards.groups:
            for goes_on in (True, False):
                index = positions[members][(self.discount[members] > 0) == goes_on]
                if len(index):
                    columns = (self.prob, self.discount, rewards.loc, rewards.scale, *rewards.shape_columns(family))
                    prob, discount, loc, scale, *shapes = (column[index, None].to(dtype) for column in columns)
                    source, target = self.source[index], self.target[index]
                    yield Group(family, goes_on, source, target, prob, discount, loc, scale, tuple(shapes))


def _merged(edges: Edges) -> Edges:
    edges = edges if bool((edges.prob > 0).all()) else edges.where(edges.prob > 0)
    if not len(edges):
        return edges
    target = edges.target * (edges.discount > 0)
    # A row's edges that go on all have the same discount.
    key = (edges.source * (int(target.max()) + 1) + target) * 2 + (edges.discount > 0)
    ids, heads = row_ids(key)
    if len(heads) == len(edges):
        return edges
    if not edges.rewards.agree(picked(heads, ids)):
        ids, heads = row_ids(ids, edges.rewards.distinct[0])
    return replace(edges[heads], prob=edges.prob.new_zeros(len(heads)).index_add_(0, ids, edges.prob))
