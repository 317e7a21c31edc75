"""The fast kernel's trees, and Chebyshev interpolation between their levels."""

import functools
import math
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import CPU, F64, slices, tile_size

NODES = 16
# Four children a box halve the levels of a binary tree, and so the number of calls, for a third more arithmetic.
CHILDREN = 4
# A tree has at most this many roots.
_ROOTS = 12
_BITS = {torch.float64: torch.int64, torch.float32: torch.int32}


class _Chebyshev(NamedTuple):
    nodes: Tensor  # (16,) on [-1, 1], each with its last bit 0
    barycentric: Tensor  # (16,)
    last_coefficients: Tensor  # (2, 16): values at the nodes to coefficients 14 and 15
    # (4, 16): which pairs of children 4 i + j replace a pair of boxes, if neither, the first, the second or both split
    has_slot: Tensor


@functools.cache
def _chebyshev(device: torch.device, dtype: torch.dtype) -> _Chebyshev:
    with torch.inference_mode(False):
        index = torch.arange(NODES, dtype=F64, device=CPU)
        angles = math.pi * (1 - index / (NODES - 1))
        barycentric = (-1) ** index * torch.where((index == 0) | (index == NODES - 1), 0.5, 1.0)
        last = torch.linalg.inv((angles[:, None] * index).cos())[-2:]
        nodes, barycentric, last = (x.to(device, dtype).contiguous() for x in (angles.cos(), barycentric, last))
        nodes.view(_BITS[dtype]).bitwise_and_(-2)
        slot = torch.arange(CHILDREN**2, device=device)
        has_slot = torch.stack([slot < 0, slot % CHILDREN == 0, slot < CHILDREN, slot >= 0])
        return _Chebyshev(nodes, barycentric, last, has_slot)


class Boxes:
    """Boxes over each row of sorted `values` (E, N), level after level from the roots.

    The children of box b are 4 b + (all roots) + 0..3. A node lies at centre + offset; keeping the two apart keeps
    the digits of a narrow box far from 0. Leaves have centre 0.
    """

    def __init__(self, values: Tensor) -> None:
        self.rows, self.size = values.shape
        self.rule = _chebyshev(values.device, values.dtype)
        self.depth = max(0, math.ceil(math.log(self.size / (NODES * _ROOTS), CHILDREN) - 1e-9))
        span = NODES * CHILDREN**self.depth
        self.roots = -(-self.size // span)
        self.all_roots = self.rows * self.roots
        self.starts = [self.all_roots * (CHILDREN**level - 1) // (CHILDREN - 1) for level in range(self.depth + 2)]
        self.first_leaf = inner = self.starts[-2]
        self.offsets, self.centre = values.new_empty(self.starts[-1], NODES), values.new_zeros(self.starts[-1], 1)
        leaves = self._leaves(self.offsets)
        leaves[:, : self.size], leaves[:, self.size :] = values, values[:, -1:]
        if self.depth:
            widths = [span // CHILDREN**level for level in range(self.depth)]
            ends = torch.cat([leaves.view(-1, width)[:, :: width - 1] for width in widths])
            centre = torch.mean(ends, 1, keepdim=True, out=self.centre[:inner])
            shift = self.centre[self.all_roots :].view(-1, CHILDREN, 1) - centre[:, :, None]
            places, radius = values.new_empty(inner, CHILDREN, NODES), values.new_empty(inner, 1)
            children = self.offsets[self.all_roots :].view(inner, CHILDREN, NODES)
            # A child whose centre was rounded reaches past its values, and extrapolating to there would lose digits.
            for own in (slice(*level) for level in reversed(list(pairwise(self.starts[:-1])))):
                torch.add(children[own], shift[own], out=places[own])
                torch.amax(places[own].abs().flatten(1), 1, keepdim=True, out=radius[own])
                torch.mul(radius[own], self.rule.nodes, out=self.offsets[own])
            places = places.view(inner, 1, -1)
            #: Where the children's nodes lie within each inner box. An odd last bit keeps them off its own nodes.
            self.places = places.div_(radius.clamp_(min=torch.finfo(values.dtype).tiny)[:, :, None])
            places.view(_BITS[values.dtype]).bitwise_or_(1)

    def _leaves(self, by_box: Tensor) -> Tensor:
        return by_box[self.first_leaf :].view(self.rows, -1)

    @functools.cached_property
    def row(self) -> Tensor:
        """The row of each box."""
        rows = torch.arange(self.rows, device=self.offsets.device)
        return torch.cat([rows.repeat_interleave(self.roots * CHILDREN**level) for level in range(self.depth + 1)])

    def _interpolations(self, levels: range, *by_box: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Tiles of inner boxes: the barycentric terms 1 / (place - node) (B, 16, 64), and their rows of `by_box`."""
        tile = max(1, tile_size(self.offsets.device) // (CHILDREN * NODES**2))
        counts = [[part.stop - part.start for part in slices(b - a, 1, tile)] for a, b in pairwise(self.starts[:-1])]
        tiles = zip(*(tensor.split([n for level in counts for n in level]) for tensor in (self.places, *by_box)))
        by_level = [list(islice(tiles, len(level))) for level in counts]
        nodes = self.rule.nodes.unsqueeze(1)
        scratch = nodes.new_empty(counts[-1][0], NODES, CHILDREN * NODES)
        for level in levels:
            for places, *rows in by_level[level]:
                yield torch.sub(places, nodes, out=scratch[: len(places)]).reciprocal_(), *rows

    def _parents_and_children(self, by_box: Tensor) -> tuple[Tensor, Tensor]:
        """Views (B, 1, 16) of the inner boxes' values, and (B, 1, 64) of their children's."""
        return by_box[: self.first_leaf].unsqueeze(1), by_box[self.all_roots :].view(self.first_leaf, 1, -1)

    def gather_up(self, weights: Tensor) -> Tensor:
        """Weights at every box's nodes that act like the particles' `weights` (E, N) on any resolved function."""
        out, barycentric = torch.zeros_like(self.offsets), self.rule.barycentric
        self._leaves(out).narrow(1, 0, self.size).copy_(weights)
        if self.depth:
            views = (*self._parents_and_children(out), barycentric.expand(self.first_leaf, 1, -1))
            for terms, parents, children, signs in self._interpolations(range(self.depth - 1, -1, -1), *views):
                torch.mul(torch.bmm(children / torch.bmm(signs, terms), terms.mT), barycentric, out=parents)
        return out

    def spread_down(self, sums: Tensor) -> Tensor:
        """Interpolate `sums` at every box's nodes down to the points: shape (E, N)."""
        if self.depth:
            views = (*self._parents_and_children(sums), self.rule.barycentric.expand(self.first_leaf, 1, -1))
            for terms, parents, children, signs in self._interpolations(range(self.depth), *views):
                children.addcdiv_(torch.bmm(parents * signs, terms), torch.bmm(signs, terms))
        return self._leaves(sums).narrow(1, 0, self.size)
