"""A Bellman step on a grid that all states share: move weights through each law, and mix them by a sparse product."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..._core.deadline import check_time
from ..._core.tensors import block_size, mix, slices, sparse
from ...model.edges import Edges
from ...rewards.table import Rewards
from ..pairs import by_law

# Moved weights are held for at most this many elements at once, or one copy of the particles if that is more.
_HELD_ELEMENTS = 1 << 25


class Mover(Protocol):
    """Takes weights on the grid to those of reward + discount * (return), on the same grid."""

    #: True if `move` wants one law a call, as an int.
    one_law_a_call: bool

    def move(self, weights: Tensor, laws: Tensor | int, out: Tensor) -> None:
        """`weights` and `out` are (P, M); `laws` (P,) indexes the distinct laws."""


def onward_laws(edges: Edges) -> tuple[Tensor, Tensor, Rewards]:
    """The edges that go on, their distinct laws, and each such edge's position among those."""
    cache = edges.__dict__
    if "_onward_laws" not in cache:
        onward = (edges.discount > 0).nonzero()[:, 0]
        cache["_onward_laws"] = (onward, *edges.rewards[onward].distinct)
    return cache["_onward_laws"]


@dataclass
class _Tile:
    place: slice
    laws: Tensor | int
    pick: Tensor  # state indices, or a sparse matrix that mixes states


class SharedStep:
    """The linear map from weights (S, M) to weights (rows, M).

    Each law is applied once for each next state that it leads to, before mixing, or once for each row that draws
    it, after mixing: whichever is less often. `settle` gives the weights (L, M) of laws that end the return.
    """

    def __init__(
        self,
        edges: Edges,
        mover: Mover,
        settle: Callable[[Rewards], Tensor],
        size: int,
        states: int,
        dtype: torch.dtype,
    ) -> None:
        self.mover, self.rows = mover, edges.rows
        onward, law, _ = onward_laws(edges)
        source, target, prob = edges.source[onward], edges.target[onward], edges.prob[onward].to(dtype)
        (pair, heads), (row_pair, row_heads) = by_law(law, target), by_law(law, source)
        mix_first = len(row_heads) < len(heads)
        if mix_first:
            pair, heads = row_pair, row_heads
        pair, order = pair.sort()
        pair_law, pair_source, pair_target = law[heads], source[heads], target[heads]
        source, target, prob = source[order], target[order], prob[order]

        def edges_of(pairs: slice) -> slice:
            return slice(*torch.searchsorted(pair, pair.new_tensor([pairs.start, pairs.stop])).tolist())

        self.blocks: list[tuple[list[_Tile], Tensor]] = []
        for block in slices(len(heads), size, max(_HELD_ELEMENTS, self.rows * size)):
            count, tiles = block.stop - block.start, []
            for place, laws in self._runs(pair_law[block], size):
                pairs = slice(block.start + place.start, block.start + place.stop)
                pick = pair_target[pairs]
                if mix_first:
                    part = edges_of(pairs)
                    pick = sparse(pair[part] - pairs.start, target[part], prob[part], (len(pick), states))
                tiles.append(_Tile(place, laws, pick))
            if mix_first:
                entries = (pair_source[block], torch.arange(count, device=edges.device), prob.new_ones(count))
            else:
                part = edges_of(block)
                entries = (source[part], pair[part] - block.start, prob[part])
            self.blocks.append((tiles, sparse(*entries, (self.rows, count))))
        self.held = prob.new_empty(max((matrix.shape[1] for _, matrix in self.blocks), default=0), size)

        ending = edges[(edges.discount == 0).nonzero()[:, 0]]
        self.ending_rows, row = ending.source.unique(return_inverse=True)
        self.ending_weights = prob.new_zeros(len(self.ending_rows), size)
        for part in slices(len(ending), size, 8 * block_size(edges.device)):
            law, last = ending.rewards[part].distinct
            shares = sparse(row[part], law, ending.prob[part].to(dtype), (len(self.ending_rows), len(last)))
            self.ending_weights += mix(shares, settle(last).to(dtype))

    def _runs(self, laws: Tensor, size: int) -> list[tuple[slice, Tensor | int]]:
        """Cache-sized runs of the sorted `laws` of a block's pairs."""
        budget = block_size(laws.device) // 2
        if not self.mover.one_law_a_call:
            return [(part, laws[part]) for part in slices(len(laws), 2 * size, budget)]
        runs: list[tuple[slice, Tensor | int]] = []
        start = 0
        for law, count in zip(*(x.tolist() for x in laws.unique_consecutive(return_counts=True))):
            runs += [(slice(start + part.start, start + part.stop), law) for part in slices(count, size, budget)]
            start += count
        return runs

    def __call__(self, weights: Tensor) -> Tensor:
        out = None
        for tiles, matrix in self.blocks:
            for tile in tiles:
                check_time()
                picked = weights.index_select(0, tile.pick) if tile.pick.dim() == 1 else mix(tile.pick, weights)
                self.mover.move(picked, tile.laws, self.held[tile.place])
            moved = self.held[: matrix.shape[1]]
            out = mix(matrix, moved) if out is None else torch.addmm(out, matrix, moved, out=out)
        if out is None:
            out = weights.new_zeros(self.rows, weights.shape[1])
        return out.index_add_(0, self.ending_rows, self.ending_weights) if len(self.ending_rows) else out
