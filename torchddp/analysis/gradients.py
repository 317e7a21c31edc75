"""Gradients of a solution with respect to the policy, the transitions, the discount and the rewards.

No method is differentiated itself: rounding to the nearest atom has a gradient of zero, and a kernel's graph would
not fit in memory. Instead the solution is grouped into cells, and the Bellman step becomes a linear map on each
cell's mass and first moment, with rewards replaced by differentiable quantile nodes. The derivative of a cell's mass
goes to the weights of its particles, and what is left of the first moment goes to their positions.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._tensors import F64, block_size, slices
from ..bellman.adaptive import tail_levels
from ..model import linear
from ..model.edges import Edges
from ..model.outline import MAX_STEPS
from ..particles import ReturnDistribution, cumulative, quantiles
from ..rewards.family import linearised

# Cells a state and nodes a reward are as many as keep edges * cells * nodes within the budget, between these limits.
_BUDGET, _CELLS, _NODES = 1 << 19, (128, 512), (24, 256)
#: The adjoint is summed until this share of it is left. A longer run counts as having reached the fixed point.
FADE = 1e-4
# Slopes of a CDF are differences across this much mass of the next state's particles, which evens out their lumps.
_WINDOW = 0.02


def cell_count(edges: Edges) -> int:
    nodes = 1 if edges.is_discrete else _NODES[0]
    return max(_CELLS[0], min(_CELLS[1], _BUDGET // (nodes * edges.rewards.listed_size)))


class Cells(NamedTuple):
    """A partition of each state's line. Unused cells come last, with infinite bounds and centres."""

    bounds: Tensor  # (S, C - 1)
    centres: Tensor  # (S, C), the means of the particles within


def partition(particles: ReturnDistribution, count: int) -> Cells:
    """At most `count` cells a state, cut between atoms and finer in the tails."""
    atoms, sums = particles.atoms.detach().to(F64).nan_to_num(0.0), cumulative(particles.probs.detach())
    levels = tail_levels(count + 1, torch.float32, atoms.device)[1:-1].expand(len(atoms), -1).contiguous()
    upper = torch.searchsorted(sums, levels).clamp_(1, sums.shape[1] - 1)
    below, above = sums.gather(1, upper - 1), sums.gather(1, upper)
    cut = torch.where(levels - below < above - levels, below, above)
    # The last atom with weight before the cut, and the first after it.
    places = (torch.searchsorted(sums, cut, right=is_after) - 1 for is_after in (False, True))
    left, right = (atoms.gather(1, place.clamp(0, atoms.shape[1] - 1)) for place in places)
    is_real = (cut.diff(dim=1, prepend=sums[:, :1]) > 0) & (cut < 1) & (left < right)
    bounds = torch.where(is_real, (left + right) / 2, torch.inf).sort(1).values
    bounds = bounds[:, : max(1, int(is_real.sum(1).max()))].contiguous()
    with torch.no_grad():
        mass, moment = summarise(particles, bounds)
    return Cells(bounds, torch.where(mass > 0, moment / mass, torch.inf).cummax(1).values)


def _cell_of(bounds: Tensor, x: Tensor) -> Tensor:
    return torch.searchsorted(bounds, x.detach().to(F64).contiguous())


def summarise(particles: ReturnDistribution, bounds: Tensor) -> Tensor:
    """Each cell's mass and first moment: shape (2, S, C)."""
    probs, cell = particles.probs.to(F64), _cell_of(bounds, particles.atoms)
    empty = probs.new_zeros(len(probs), bounds.shape[1] + 1)
    return torch.stack([empty.scatter_add(1, cell, x) for x in (probs, probs * particles.atoms)])


def transfer(particles: ReturnDistribution, bounds: Tensor, cells: Tensor) -> ReturnDistribution:
    """`particles`, unchanged in value, with the gradients of `cells` (2, S, cells)."""
    mass, moment = summarise(particles, bounds)
    scale = torch.where(mass > 0, 1 / mass.clamp(min=1e-100), 0.0)
    mass_change, moment_change = cells - cells.detach()
    cell, dtype = _cell_of(bounds, particles.atoms), particles.probs.dtype
    shift = ((moment_change - moment * scale * mass_change) * scale).gather(1, cell)
    growth = (mass_change * scale).gather(1, cell)
    return ReturnDistribution._of(particles.atoms + shift.to(dtype), particles.probs * (1 + growth.to(dtype)))


class CellStep:
    """The Bellman step on cells, differentiable in the model."""

    def __init__(self, edges: Edges, cells: int) -> None:
        edges = edges.listed
        self.rows = edges.rows
        fixed, onward = edges.rewards.flag("fixed"), edges.discount > 0
        count = max(_NODES[0], min(_NODES[1], _BUDGET // (cells * max(1, int((~fixed & onward).sum())))))
        self.parts: list[tuple[Edges, Tensor, Tensor, bool]] = []
        for is_fixed, goes_on, nodes in (
            (True, True, 1),
            (True, False, 1),
            (False, True, count),
            (False, False, 4 * _CELLS[1]),
        ):
            part = edges[((fixed == is_fixed) & (onward == goes_on)).nonzero()[:, 0]]
            if len(part):
                values, weights = (
                    (part.rewards.loc[:, None], part.prob.new_ones(1)) if is_fixed else _nodes(part, nodes)
                )
                self.parts.append((part, values, part.prob[:, None] * weights, goes_on))

    def detached(self) -> "CellStep":
        other = CellStep.__new__(CellStep)
        other.rows = self.rows
        other.parts = [
            (replace(part, discount=part.discount.detach()), values.detach(), weights.detach(), goes_on)
            for part, values, weights, goes_on in self.parts
        ]
        return other

    def __call__(self, cells: Tensor, centres: Tensor) -> Tensor:
        """From `cells` (2, S, C) of the next states to the cells with `centres` (rows, C').

        What lands between two centres is shared between them. Sending it to the nearer would hold it still where the
        discount moves it by less than a cell, as in a heavy tail.
        """
        count = centres.shape[1]
        out = cells.new_zeros(2, self.rows * count)
        for part, values, weights, goes_on in self.parts:
            # An edge that ends still passes on the next mean, times its discount of 0, for the discount's gradient.
            mass, moment = (cells if goes_on else cells.sum(2, keepdim=True))[:, part.target, :, None]
            mass = mass if goes_on else torch.ones_like(mass)
            moment = moment * part.discount[:, None, None]
            landing = (values[:, None] + (moment / mass).nan_to_num(0.0, 0.0, 0.0)).detach().flatten(1)
            own = centres[part.source]
            upper = _cell_of(own, landing).clamp_(1, count - 1)
            left, right = own.gather(1, upper - 1), own.gather(1, upper)
            share = ((landing - left) / (right - left)).nan_to_num_(0.0).clamp_(0, 1).flatten()
            terms = torch.stack([mass * weights[:, None], (mass * values[:, None] + moment) * weights[:, None]])
            upper, terms = (upper + part.source[:, None] * count).flatten(), terms.flatten(1)
            out = out.index_add(1, upper, terms * share).index_add(1, upper - 1, terms * (1 - share))
        return out.view(2, self.rows, count)


def _nodes(edges: Edges, count: int) -> tuple[Tensor, Tensor]:
    """Each reward's mean within `count` bands of probability (E, count), and the bands' weights."""
    odds = tail_levels(count + 1, torch.float64, edges.device).logit()
    # Three Gauss points a band, in log-odds, where quantile functions are smooth even for heavy tails.
    offsets, shares = odds.new_tensor([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]), odds.new_tensor([5.0, 8.0, 5.0])
    levels = torch.lerp(odds[:-1, None], odds[1:, None], offsets).sigmoid()
    shares = shares * levels * (1 - levels)
    values = edges.rewards.quantiles(levels.flatten()).view(len(edges), count, 3)
    weights = odds.sigmoid().diff()
    return (values * shares).sum(2) / shares.sum(1), weights / weights.sum()


class _FixedPoint(torch.autograd.Function):
    """The identity on one step's cells, whose backward pass adds what all earlier steps contribute."""

    @staticmethod
    def forward(ctx: Any, cells: Tensor, step: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
        ctx.step, ctx.start, ctx.steps = step, start, steps
        return cells.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        with torch.enable_grad():
            start = ctx.start.clone().requires_grad_()
            moved = ctx.step(start)
        total = term = gradient
        for _ in range(ctx.steps - 1):
            (term,) = torch.autograd.grad(moved, start, term, retain_graph=True)
            total = total + term
        return total, None, None, None


def at_fixed_point(edges: Edges, particles: ReturnDistribution) -> ReturnDistribution:
    """Gradients by the implicit function theorem. The memory does not depend on the number of steps."""
    bounds, centres = partition(particles, cell_count(edges))
    step, start = CellStep(edges, centres.shape[1]), summarise(particles, bounds)
    fixed, steps = step.detached(), linear.steps_to_fade(edges, 1.0, FADE, MAX_STEPS) + 1
    cells = _FixedPoint.apply(step(start, centres), lambda x: fixed(x, centres), start, steps)
    return transfer(particles, bounds, cells)


def along_steps(
    edges: Edges, start: ReturnDistribution, tape: Sequence[Cells], particles: ReturnDistribution
) -> ReturnDistribution:
    """Gradients of a run that stopped early. `tape` has each step's partition; a step keeps only its cells."""
    count = cell_count(edges)
    step, last = CellStep(edges, count), partition(start, count)
    cells = summarise(start, last.bounds)
    for last in tape:
        cells = checkpoint(step, cells, last.centres, use_reentrant=False)
    return transfer(particles, last.bounds, cells)


def through_step(edges: Edges, later: ReturnDistribution, particles: ReturnDistribution) -> ReturnDistribution:
    """Gradients of `particles`, which are one step along `edges` from the differentiable `later`."""
    count = cell_count(edges)
    bounds, centres = partition(particles, count)
    cells = summarise(later, partition(later, count).bounds)
    return transfer(particles, bounds, CellStep(edges, count)(cells, centres))


def differentiable_cdf(edges: Edges, later: ReturnDistribution, x: Tensor) -> Tensor:
    """The CDF of one step at `x` (rows, N), for its gradient. Tiles are recomputed in the backward pass."""
    out = torch.zeros_like(x)
    for group in edges.groups(F64):

        def tile(points: Tensor, atoms: Tensor, probs: Tensor, group: Any) -> Tensor:
            atoms, probs = atoms[group.target].to(F64), probs[group.target].to(F64)
            if not group.goes_on:
                atoms, probs = (atoms * probs).sum(1, keepdim=True), torch.ones_like(group.prob)
            window = (_window(atoms.detach(), probs.detach()) * group.discount / group.scale).detach()[:, :, None]
            t = ((points[group.source] - group.loc)[:, None] - (group.discount * atoms)[:, :, None]) / group.scale[
                :, None
            ]

            def slope(t: Tensor, *shape: Tensor) -> Tensor:
                across = (group.family.cdf(t + window, *shape) - group.family.cdf(t - window, *shape)) / (2 * window)
                inner = (group.family.cdf(t + window / 2, *shape) - group.family.cdf(t - window / 2, *shape)) / window
                # Where the reward is wider than the window, its own density is smooth enough and has no bias.
                exact = group.family.pdf(t, *shape)
                return torch.where(window > group.family.blend_width, (across + inner) / 2, exact)

            values = linearised(group.family.cdf, t, *(column[:, None] for column in group.shapes), slope=slope)
            return (values * probs[:, :, None]).sum(1) * group.prob

        size, budget = later.atoms.shape[1], block_size(x.device)
        for some in slices(len(group), size * x.shape[1], budget):
            part = group[some]
            columns = [
                checkpoint(tile, x[:, span], later.atoms, later.probs, part, use_reentrant=False)
                for span in slices(x.shape[1], size, budget)
            ]
            out = out.index_add(0, part.source, torch.cat(columns, 1))
    return out


def _window(atoms: Tensor, probs: Tensor) -> Tensor:
    """How far each atom's neighbourhood of fixed mass reaches on its shorter side; 0 for a real atom of the law."""
    level = cumulative(probs)[:, 1:] - probs / 2
    reach = (torch.minimum(level, 1 - level) / 4).clamp(max=_WINDOW)
    above, below = quantiles(atoms, probs, level + reach), quantiles(atoms, probs, level - reach)
    return torch.minimum(above - atoms, atoms - below).clamp(min=0)
