"""The Bellman step as a linear map on cells.

A test function of the return is held as its value and slope at each cell's centre, with Hermite's cubic between
centres and a straight line beyond. A measure is the dual of that: a mass and a dipole at each centre. The step keeps
three moments, so it does not diffuse. It is stable on any cells, since Hermite's cubic has the least integral of the
squared second derivative.

Two measures are carried, each of shape (2, S, C). The *law* changes with the probabilities. The *flow* is the law
weighted by how fast the return moves with the rewards and the discount; its value is 0, and only its gradient counts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64, block_size, interpolate, slices, sorted_sparse, tile_size
from ..laws.distribution import ReturnDistribution, cumulative
from ..model.edges import Edges
from ..rewards.real_line import NORMAL
from . import nodes

# Cells a state and nodes a reward are as many as keep edges * cells * nodes within the budget, between these limits.
_BUDGET, _CELLS, _NODES = 1 << 19, (128, 512), (24, 128)
_ENDING_NODES = 2048
# The normal score of the outermost cut: a level of 1e-8.
_REACH = 5.6
# Atoms that differ by less than this share of their size stay in one cell, or rounding would make up slopes.
_SAME_ATOM = 1e-10


def cell_count(edges: Edges) -> int:
    count = 1 if edges.is_discrete else _NODES[0]
    return max(_CELLS[0], min(_CELLS[1], _BUDGET // (count * edges.rewards.listed_size)))


class Cells:
    """At most `count` cells for each state of `particles` (S,), cut between atoms. Unused cells come last.

    Attributes:
        index: the cell (S, M) of each particle.
        mass, centres: (S, C). The centre is the mean of the particles within, and inf for an unused cell.
    """

    def __init__(self, particles: ReturnDistribution, count: int) -> None:
        atoms = particles.atoms.detach().to(F64).nan_to_num(0.0).contiguous()
        probs = particles.probs.detach() / particles.probs.detach().sum(1, keepdim=True, dtype=F64)
        bounds = _bounds(atoms, cumulative(probs), count)
        self.index, self._size = torch.searchsorted(bounds, atoms), bounds.shape[1] + 1
        self.mass = self.total(probs)
        self.centres = torch.where(self.mass > 0, self.total(probs * atoms) / self.mass, torch.inf).cummax(1).values
        # Interval j lies between the centres j - 1 and j.
        self._origin = torch.cat([self.centres[:, :1], self.centres], 1)
        width = torch.nn.functional.pad(self.centres, (0, 1), value=torch.inf) - self._origin
        self._is_inner = width.isfinite() & (width > 0)
        self._width = torch.where(self._is_inner, width, 1.0)

    @property
    def law(self) -> Tensor:
        return torch.stack([self.mass, torch.zeros_like(self.mass)])

    @property
    def places(self) -> Tensor:
        """The centres, with 0 for unused cells."""
        return self.centres.nan_to_num(0.0, 0.0, 0.0)

    @property
    def gaps(self) -> Tensor:
        """The distance (S, C) from each centre to the nearest other; 0 where there is none."""
        width = self._width.masked_fill(~self._is_inner, torch.inf)
        return torch.minimum(width[:, :-1], width[:, 1:]).nan_to_num(0.0, 0.0)

    def total(self, values: Tensor) -> Tensor:
        """The sum (S, C) of the particles' `values` (S, M) in each cell."""
        return values.new_zeros(len(values), self._size).scatter_add(1, self.index, values)

    def masses_only(self, measure: Tensor) -> Tensor:
        """The masses (S, C) of `measure`, with each dipole as opposite masses at the neighbouring centres."""
        gaps = self._width * self._is_inner
        span = gaps[:, :-1] + gaps[:, 1:]
        moved = measure[1] * torch.where(span > 0, 1 / span, 0.0)
        across = torch.nn.functional.pad(moved[:, :-1] + moved[:, 1:], (1, 1)) * self._is_inner
        return measure[0] - across.diff(dim=1)

    def locate(self, rows: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `x` (E, ...) in the states `rows` (E,): its interval's flat index, its place there, and the width."""
        interval = torch.searchsorted(self.centres[rows], x.flatten(1)).add_(rows[:, None] * (self._size + 1))
        interval = interval.view(x.shape)
        width = self._width.take(interval)
        return interval, (x - self._origin.take(interval)).div_(width).clamp_(-1e90, 1e90), width

    def cubics(self, function: Tensor) -> Tensor:
        """The coefficients (4, S, C + 1) of a test function (2, S, C) in each interval's own coordinate."""
        start, first = torch.cat([function[:, :, :1], function], 2)
        end, last = torch.cat([function, function[:, :, -1:]], 2)
        rise, first, last = end - start, first * self._width, last * self._width
        cubic = (first + last - 2 * rise) * self._is_inner
        return torch.stack([start, first, (rise - first) * self._is_inner - cubic, cubic])

    def shares(self, moments: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `cubics`: what the `moments` (4, ..., N) in `interval` (N,) give its two centres."""
        width, is_inner = self._width.take(interval), self._is_inner.take(interval)
        square, cube = moments[2] * is_inner, moments[3] * is_inner
        after = torch.stack([3 * square - 2 * cube, (cube - square) * width])
        return torch.stack([moments[0] - after[0], (moments[1] - square) * width + after[1]]), after

    def ends(self, interval: Tensor) -> tuple[Tensor, Tensor]:
        """The flat indices of the centres before and after each flat `interval`."""
        row, place = interval // (self._size + 1), interval % (self._size + 1)
        return row * self._size + (place - 1).clamp(min=0), row * self._size + place.clamp(max=self._size - 1)


def _bounds(atoms: Tensor, sums: Tensor, count: int) -> Tensor:
    """Where the cells meet (S, C - 1): half of them are even in probability, and half in its normal score."""
    if atoms.shape[1] <= count:
        cut = sums[:, 1:].contiguous()
    else:
        scores = torch.linspace(-_REACH, _REACH, 1025, dtype=F64, device=atoms.device)[None]
        even = torch.linspace(0, 2, count - 1, dtype=F64, device=atoms.device)[None]
        levels = NORMAL.cdf(interpolate(even, (scores / _REACH + 1) / 2 + NORMAL.cdf(scores), scores))
        levels = levels.expand(len(atoms), -1).contiguous()
        upper = torch.searchsorted(sums, levels).clamp_(1, sums.shape[1] - 1)
        below, above = sums.gather(1, upper - 1), sums.gather(1, upper)
        cut = torch.where(levels - below < above - levels, below, above)
    # The last atom with weight before the cut, and the first after it.
    places = (torch.searchsorted(sums, cut, right=is_after) - 1 for is_after in (False, True))
    left, right = (atoms.gather(1, place.clamp(0, atoms.shape[1] - 1)) for place in places)
    is_real = (cut.diff(dim=1, prepend=sums[:, :1]) > 0) & (cut < 1) & (right - left > _SAME_ATOM * left.abs())
    bounds = torch.where(is_real, (left + right) / 2, torch.inf).sort(1).values
    return bounds[:, : max(1, int(is_real.sum(1).max()))].contiguous()


class Measures(NamedTuple):
    cells: Cells
    law: Tensor
    flow: Tensor


class _Landing(NamedTuple):
    """Where the next states' centres `places` (E, C) land after each reward node. The last three are (E, C, J)."""

    some: slice
    edges: Edges
    places: Tensor
    interval: Tensor
    t: Tensor
    width: Tensor


def _landings(part: nodes.Nodes, later: Cells, cells: Cells, budget: int) -> Iterator[_Landing]:
    # An edge that ends still passes on the next mean, times its discount of 0, for the discount's gradient.
    places = later.places if part.goes_on else (later.places * later.mass).sum(1, keepdim=True)
    for some in slices(len(part.edges), places.shape[1] * part.values.shape[1], budget):
        edges = part.edges if some.stop - some.start == len(part.edges) else part.edges[some]
        own = places[edges.target]
        x = part.values[some, None] + (edges.discount[:, None] * own)[:, :, None]
        yield _Landing(some, edges, own, *cells.locate(edges.source, x))


def _carried(part: nodes.Nodes, law: Tensor, target: Tensor) -> Tensor:
    """The masses and dipoles (2, E, C) that edges to `target` (E,) carry."""
    return law[:, target] if part.goes_on else law.new_tensor([1.0, 0.0])[:, None, None].expand(2, len(target), 1)


class _Push(torch.autograd.Function):
    """The law and the flow along some edges. Nothing of the size of the landings is kept for the backward pass."""

    @staticmethod
    def forward(
        ctx: Any, part: nodes.Nodes, later: Cells, cells: Cells, law: Tensor, flow: Tensor, *model: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.part, ctx.later, ctx.cells = part, later, cells
        ctx.save_for_backward(law)
        ctx.set_materialize_grads(False)
        moments = law.new_zeros(4, cells.mass.numel() + len(cells.mass))
        for _, edges, _, interval, t, width in _landings(part, later, cells, tile_size(law.device)):
            mass, dipole = _carried(part, law, edges.target)[..., None] * edges.prob[:, None, None]
            term, slope = mass * part.weights, (dipole * edges.discount[:, None, None] * part.weights).div_(width)
            for power in range(4):
                moments[power].index_add_(0, interval.flatten(), term.flatten())
                if power < 3:
                    term = torch.addcmul(slope, term, t)
                    slope.mul_(t)
        every, out = torch.arange(moments.shape[1], device=law.device), law.new_zeros(2, cells.mass.numel())
        for end, share in zip(cells.ends(every), cells.shares(moments, every)):
            out.index_add_(1, end, share)
        out = out.view(2, *cells.mass.shape)
        return out, torch.zeros_like(out)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_law: Tensor | None, of_flow: Tensor | None) -> Any:
        (law,), part, cells = ctx.saved_tensors, ctx.part, ctx.cells
        to_law, to_flow, to_values = torch.zeros_like(law), torch.zeros_like(law), torch.zeros_like(part.values)
        to_prob, to_discount = torch.zeros_like(part.edges.prob), torch.zeros_like(part.edges.prob)
        law_cubics, flow_cubics = (None if x is None else cells.cubics(x) for x in (of_law, of_flow))
        for landing in _landings(part, ctx.later, cells, tile_size(law.device)):
            some, edges = landing.some, landing.edges
            carried, prob, discount = _carried(part, law, edges.target), edges.prob[:, None], edges.discount[:, None]
            if law_cubics is not None:
                pulled = _read(law_cubics, landing) @ part.weights
                to_prob[some] = (pulled * carried).sum((0, 2))
                if part.goes_on:
                    to_law.index_add_(1, edges.target, pulled * prob)
            if flow_cubics is not None:
                read = _read(flow_cubics, landing)
                pulled = (read @ part.weights) * prob
                to_values[some] = (carried[:, :, None] @ read).sum(0)[:, 0] * prob * part.weights
                to_discount[some] = ((pulled * carried).sum(0) * landing.places + pulled[0] * carried[1]).sum(1)
                if part.goes_on:
                    to_flow.index_add_(1, edges.target, pulled * discount)
        by_law = (None, None) if of_law is None else (to_law, to_prob)
        by_flow = (None, None, None) if of_flow is None else (to_flow, to_discount, to_values)
        return None, None, None, by_law[0], by_flow[0], by_law[1], *by_flow[1:]


def _read(cubics: Tensor, landing: _Landing) -> Tensor:
    """A test function at the landings, and its slope in the next return: shape (2, E, C, J)."""
    start, first, square, cubic = (row.take(landing.interval) for row in cubics)
    t, out = landing.t, landing.t.new_empty(2, *landing.t.shape)
    square.addcmul_(cubic, t)
    first.addcmul_(square, t)
    torch.addcmul(start, first, t, out=out[0])
    torch.div(first.addcmul_(square.addcmul_(cubic, t), t), landing.width, out=out[1])
    out[1] *= landing.edges.discount[:, None, None]
    return out


class CellStep:
    """The step along `edges`, on `count` cells a state. It is differentiable in the model."""

    def __init__(self, edges: Edges, count: int) -> None:
        edges = edges.listed
        drawn = int((~edges.rewards.flag("fixed") & (edges.discount > 0)).sum())
        onward = max(_NODES[0], min(_NODES[1], _BUDGET // (count * max(1, drawn))))
        self.parts = list(nodes.split(edges, onward, _ENDING_NODES))
        self._changes_law = edges.prob.requires_grad
        self._moves = any(x.requires_grad for part in self.parts for x in (part.values, part.edges.discount))

    def __call__(self, later: Measures, cells: Cells) -> Measures:
        pushed = [
            _Push.apply(part, later.cells, cells, *later[1:], part.edges.prob, part.edges.discount, part.values)
            for part in self.parts
        ]
        law, flow = (torch.stack(terms).sum(0) for terms in zip(*pushed))
        # A measure that depends on nothing needs no backward pass.
        law = law if self._changes_law or later.law.requires_grad else law.detach()
        return Measures(cells, law, flow if self._moves or later.flow.requires_grad else flow.detach())

    @torch.no_grad()
    def transposed(self, cells: Cells) -> list[Tensor]:
        """Sparse matrices whose sum takes a test function on `cells` one step back, from (S, C, 2) to (2, S, C)."""
        budget = 2 * block_size(cells.mass.device)
        parts = [part for part in self.parts if part.goes_on]
        return [
            _matrix(cells, landing, part.weights) for part in parts for landing in _landings(part, cells, cells, budget)
        ]


def _matrix(cells: Cells, landing: _Landing, weights: Tensor) -> Tensor:
    _, edges, _, interval, t, width = landing
    size, count = cells.mass.numel(), cells.mass.shape[1]
    intervals = size + len(cells.mass)
    origin = edges.target[:, None] * count + torch.arange(count, device=t.device)
    keys, entry = (origin[:, :, None] * intervals + interval).flatten().unique_consecutive(return_inverse=True)

    # The powers of t make the value at a landing, and their derivatives the slope.
    term = (edges.prob[:, None] * (cells.mass[edges.target] > 0))[:, :, None] * weights
    slope, moments = term * edges.discount[:, None, None] / width, t.new_zeros(4, 2, len(keys))
    for power in range(4):
        moments[power, 0].index_add_(0, entry, term.flatten())
        term.mul_(t)
        if power:
            moments[power, 1].index_add_(0, entry, slope.flatten(), alpha=power)
            slope.mul_(t)

    origin, interval = keys // intervals, keys % intervals
    keys, entry = torch.cat([origin * size + end for end in cells.ends(interval)]).unique(return_inverse=True)
    entries = t.new_zeros(2, 2, len(keys))
    for share, own in zip(cells.shares(moments, interval), entry.chunk(2)):
        entries.index_add_(2, own, share)
    keys = 2 * torch.cat([keys, keys + size * size])[:, None] + torch.arange(2, device=t.device)
    return sorted_sparse(keys.flatten(), entries.permute(1, 2, 0).flatten(), (2 * size, 2 * size))
