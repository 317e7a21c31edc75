"""The fast kernel: the direct kernel's sum in near-linear time, by a fast multipole method that needs only a CDF.

Points and particles each get a count-balanced tree. Every box has 16 nodes: a leaf's are its own 16 values, and any
other box's are Chebyshev points over its span. For a pair of boxes, the kernel is evaluated between their nodes.
If the last Chebyshev coefficients of that block vanish, the block stands for all the terms of the pair. Otherwise
the side that is not resolved is split into its children.

So no family has to say where it is rough. A CDF is monotone and the nodes include the ends of a box, which means
that a jump, a kink or a narrow peak cannot hide between nodes: it shows in the coefficients.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import CPU, F64, slices, tile_size
from .direct import Kernel

_NODES = 16
# Four children a box halve the levels of a binary tree, and so the number of calls, for a third more arithmetic.
_CHILDREN = 4
# The traversal starts from all pairs of at most this many boxes a side.
_ROOTS = 8
# A block is resolved when its last two coefficients are below this. Sums then differ from the direct ones by
# less than 1e-11 in float64; the float32 figure is a few roundings.
_TOLERANCE = {torch.float64: 2e-12, torch.float32: 1e-6}
#: What error bounds allow for a float64 sum.
ERROR = 1e-10


class _Chebyshev(NamedTuple):
    nodes: Tensor  # (16,) on [-1, 1]
    barycentric: Tensor  # (16,)
    last_coefficients: Tensor  # (2, 16): values at the nodes to coefficients 14 and 15
    child: Tensor  # 0, 1, 2, 3


@functools.cache
def _chebyshev(device: torch.device, dtype: torch.dtype) -> _Chebyshev:
    with torch.inference_mode(False):
        index = torch.arange(_NODES, dtype=F64, device=CPU)
        angles = math.pi * (1 - index / (_NODES - 1))
        barycentric = (-1) ** index * torch.where((index == 0) | (index == _NODES - 1), 0.5, 1.0)
        last = torch.linalg.inv((angles[:, None] * index).cos())[-2:]
        tensors = (x.to(device, dtype).contiguous() for x in (angles.cos(), barycentric, last))
        return _Chebyshev(next(tensors), next(tensors), next(tensors), torch.arange(_CHILDREN, device=device))


class _Tree:
    """Boxes over each row of sorted `values` (E, N), level after level from the roots.

    The children of box b are 4 b + (all roots) + 0..3. A node lies at centre + offset; keeping the two apart keeps
    the digits of a narrow box far from 0. Leaves have centre 0.
    """

    def __init__(self, values: Tensor) -> None:
        count, size = values.shape
        self.rule = _chebyshev(values.device, values.dtype)
        self.depth = max(0, math.ceil(math.log(size / (_NODES * _ROOTS), _CHILDREN) - 1e-9))
        span = _NODES * _CHILDREN**self.depth
        self.roots = -(-size // span)
        self.padding = self.roots * span - size
        values = torch.cat([values, values[:, -1:].expand(count, self.padding)], 1)
        self.all_roots = count * self.roots
        self.starts = [self.all_roots * (_CHILDREN**level - 1) // (_CHILDREN - 1) for level in range(self.depth + 2)]
        self.first_leaf = self.starts[-2]
        boxes = [values.view(-1, span // _CHILDREN**level) for level in range(self.depth)]
        nothing = values.new_empty(0)
        low = torch.cat([nothing, *(box[:, 0] for box in boxes)])
        high = torch.cat([nothing, *(box[:, -1] for box in boxes)])
        self.centre = torch.cat([(low + high) / 2, values.new_zeros(values.numel() // _NODES)])[:, None]
        inner = self.centre[: self.first_leaf, 0]
        self.radius = torch.maximum(high - inner, inner - low)[:, None]
        self.offsets = torch.cat([self.radius * self.rule.nodes, values.view(-1, _NODES)])

    def _interpolation(self, boxes: slice, children: slice) -> tuple[Tensor, Tensor]:
        """Barycentric terms 1 / (x - node), shape (B, 16, 64), and their denominators, at the children's nodes x."""
        shift = self.centre[children].view(-1, _CHILDREN, 1) - self.centre[boxes, :, None]
        x = (self.offsets[children].view(-1, _CHILDREN, _NODES) + shift).view(-1, 1, _CHILDREN * _NODES)
        tiny = torch.finfo(x.dtype).tiny
        x /= self.radius[boxes, :, None].clamp(min=tiny)
        # The nudge changes only an exact hit on a node, whose term then outweighs the others.
        terms = (x - self.rule.nodes[:, None]).add_(tiny**0.5).reciprocal_()
        return terms, torch.bmm(self.rule.barycentric.expand(len(terms), 1, -1), terms)

    def _families(self, level: int) -> list[tuple[slice, slice]]:
        """Tiles of the boxes of a level, each with the slice of their children."""
        start, budget = self.starts[level], 2 * tile_size(self.centre.device)
        parts = slices(self.starts[level + 1] - start, _CHILDREN * _NODES**2, budget)
        boxes = [slice(start + part.start, start + part.stop) for part in parts]
        return [(b, slice(_CHILDREN * b.start + self.all_roots, _CHILDREN * b.stop + self.all_roots)) for b in boxes]

    def gather_up(self, weights: Tensor) -> Tensor:
        """Weights at every box's nodes that act like the particles' `weights` (E, N) on any resolved function."""
        out = torch.empty_like(self.offsets)
        out[self.first_leaf :] = torch.nn.functional.pad(weights, (0, self.padding)).reshape(-1, _NODES)
        for level in reversed(range(self.depth)):
            for boxes, children in self._families(level):
                terms, denominators = self._interpolation(boxes, children)
                shares = out[children].view_as(denominators) / denominators
                out[boxes] = torch.bmm(shares, terms.mT)[:, 0].mul_(self.rule.barycentric)
        return out

    def spread_down(self, sums: Tensor) -> Tensor:
        """Interpolate `sums` at every box's nodes down to the points: shape (E, N)."""
        for level in range(self.depth):
            for boxes, children in self._families(level):
                terms, denominators = self._interpolation(boxes, children)
                numerators = torch.bmm((sums[boxes] * self.rule.barycentric)[:, None], terms)
                sums[children].view_as(denominators).addcdiv_(numerators, denominators)
        padded = sums[self.first_leaf :].view(self.all_roots // self.roots, -1)
        return padded[:, : padded.shape[1] - self.padding]

    def split(self, boxes: Tensor, wanted: Tensor, child: Tensor) -> Tensor:
        return torch.where(wanted, _CHILDREN * boxes + self.all_roots + child, boxes)


def fast_sum(kernel: Kernel, points: Tensor, sources: Tensor, weights: Tensor, shapes: tuple[Tensor, ...]) -> Tensor:
    """`direct_sum` for a monotone `kernel` with values in [0, 1]; rows of `points` and `sources` must be sorted."""
    near, far = _Tree(points), _Tree(sources)
    rule, tolerance = near.rule, _TOLERANCE[points.dtype]
    masses, sums = far.gather_up(weights), torch.zeros_like(near.offsets)
    pair = torch.arange(len(points) * near.roots * far.roots, device=points.device)
    edge = pair // (near.roots * far.roots)
    pending = [torch.stack([edge, pair // far.roots, edge * far.roots + pair % far.roots])]
    batch = max(1, 2 * tile_size(points.device) // _NODES**2)
    while pending:
        pairs = pending.pop()
        if pairs.shape[1] > batch:  # depth first, which bounds the memory even if nothing is ever resolved
            pending.extend(pairs.split(batch, 1))
            continue
        edge, a, b = pairs
        a_inner, b_inner = a < near.first_leaf, b < far.first_leaf
        a_centre, b_centre = near.centre.index_select(0, a), far.centre.index_select(0, b)
        origin = torch.where(a_inner[:, None], a_centre, b_centre)
        x = near.offsets.index_select(0, a).add_(a_centre - origin)
        z = far.offsets.index_select(0, b).add_(b_centre - origin)
        block = kernel(x[:, None, :] - z[:, :, None], *(column[edge, :, None] for column in shapes))
        last = rule.last_coefficients.expand(len(block), -1, -1)
        split_a = (torch.bmm(last, block.mT).abs_().amax((1, 2)) > tolerance) & a_inner
        split_b = (torch.bmm(last, block).abs_().amax((1, 2)) > tolerance) & b_inner
        rough = split_a | split_b
        mass = masses.index_select(0, b).masked_fill_(rough[:, None], 0)
        sums.index_add_(0, a, torch.bmm(mass[:, None], block)[:, 0])
        which = rough.nonzero()[:, 0]
        if len(which):
            first = rule.child == 0
            split_a, split_b = split_a[which], split_b[which]
            row, i, j = ((split_a[:, None] | first)[:, :, None] & (split_b[:, None] | first)[:, None]).nonzero().T
            edge, a, b = pairs[:, which[row]]
            pending.append(torch.stack([edge, near.split(a, split_a[row], i), far.split(b, split_b[row], j)]))
    return near.spread_down(sums)
