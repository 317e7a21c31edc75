"""Gradients of a solution with respect to the policy, the transitions, the discount and the rewards.

No method is differentiated itself: rounding to the nearest atom has a gradient of zero, and a kernel's graph would
not fit in memory. Instead the solution is grouped into cells, and the Bellman step becomes a linear map on each
cell's mass and first moment, with rewards replaced by differentiable quantile nodes. The derivative of a cell's mass
goes to the weights of its particles, and what is left of the first moment goes to their positions.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.limits import LIMITS
from .._core.tensors import F64, block_size, slices, sparse
from ..bellman.particles.general import GeneralStep
from ..bellman.particles.step import KernelOptions
from ..laws.distribution import ReturnDistribution, cumulative
from ..laws.spacing import ACCURACY, Spacing, tail_levels
from ..model import linear
from ..model.edges import Edges
from ..rewards.family import GAUSS_NODES, GAUSS_WEIGHTS

# Cells a state and nodes a reward are as many as keep edges * cells * nodes within the budget, between these limits.
_BUDGET, _CELLS, _NODES = 1 << 19, (128, 512), (24, 256)
#: The adjoint is summed until this share of it is left. A longer run counts as having reached the fixed point.
FADE = 1e-4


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
    levels = tail_levels(count + 1, 1e-6, atoms.device)[1:-1].expand(len(atoms), -1).contiguous()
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
    return ReturnDistribution.unchecked(particles.atoms + shift.to(dtype), particles.probs * (1 + growth.to(dtype)))


class CellStep:
    """The Bellman step on cells, differentiable in the model."""

    def __init__(self, edges: Edges, cells: int) -> None:
        edges = edges.listed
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

    @staticmethod
    def _landing(part: Edges, values: Tensor, later: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """For the discounted places `later` (E, C, 1): the flat index of the upper of two cells, and its share.

        What lands between two centres is shared between them. Sending it to the nearer would hold it still where the
        discount moves it by less than a cell, as in a heavy tail.
        """
        landing = (values[:, None] + later.nan_to_num(0.0, 0.0, 0.0)).detach().flatten(1)
        own = centres[part.source]
        upper = _cell_of(own, landing).clamp_(1, own.shape[1] - 1)
        left, right = own.gather(1, upper - 1), own.gather(1, upper)
        share = ((landing - left) / (right - left)).nan_to_num_(0.0).clamp_(0, 1)
        return (upper + part.source[:, None] * own.shape[1]).flatten(), share.flatten()

    def __call__(self, cells: Tensor, centres: Tensor) -> Tensor:
        """From `cells` (2, S, C) of the next states to the cells with `centres` (rows, C')."""
        out = cells.new_zeros(2, centres.numel())
        for part, values, weights, goes_on in self.parts:
            # An edge that ends still passes on the next mean, times its discount of 0, for the discount's gradient.
            mass, moment = (cells if goes_on else cells.sum(2, keepdim=True))[:, part.target, :, None]
            mass = mass if goes_on else torch.ones_like(mass)
            moment = moment * part.discount[:, None, None]
            upper, share = self._landing(part, values, moment / mass, centres)
            terms = torch.stack([mass * weights[:, None], (mass * values[:, None] + moment) * weights[:, None]])
            terms = terms.flatten(1)
            out = out.index_add(1, upper, terms * share).index_add(1, upper - 1, terms * (1 - share))
        return out.view(2, *centres.shape)

    def transposed(self, centres: Tensor) -> list[Tensor]:
        """At a fixed point with these `centres` (S, C): sparse matrices that take a gradient one step back."""
        size, count = centres.numel(), centres.shape[1]
        cell, matrices = torch.arange(count, device=centres.device), []
        for whole, all_values, all_weights, goes_on in self.parts:
            for some in slices(len(whole) * goes_on, count * all_values.shape[1], 4 * block_size(centres.device)):
                part, values, weights = whole[some], all_values[some], all_weights[some]
                later = (centres[part.target] * part.discount[:, None])[:, :, None]
                upper, share = self._landing(part, values, later, centres)
                shape = (len(part), count, values.shape[1])
                origin = (part.target[:, None] * count + cell)[:, :, None].expand(shape).flatten() * size
                # Mass goes to mass, mass times the reward to the moment, and the discounted moment to the moment.
                terms = torch.stack([weights, weights * values, weights * part.discount[:, None]])
                terms = terms[:, :, None].expand(3, *shape).flatten(1)
                keys, entry = (origin + upper).unique(return_inverse=True)
                sums = [terms.new_zeros(3, len(keys)).index_add_(1, entry, terms * x) for x in (share, 1 - share)]
                keys, entry = torch.cat([keys, keys - 1]).unique(return_inverse=True)
                entries = terms.new_zeros(3, len(keys)).index_add_(1, entry, torch.cat(sums, 1)).flatten()
                rows, columns = keys // size, keys % size
                rows, columns = torch.cat([rows, rows, rows + size]), torch.cat([columns, *[columns + size] * 2])
                matrices.append(sparse(rows, columns, entries, (2 * size, 2 * size)))
        return matrices


def _nodes(edges: Edges, count: int) -> tuple[Tensor, Tensor]:
    """Each reward's mean within `count` bands of probability (E, count), and the bands' weights."""
    odds = tail_levels(count + 1, 1e-9, edges.device).logit()
    # Three Gauss points a band, in log-odds, where quantile functions are smooth even for heavy tails.
    offsets, shares = odds.new_tensor(GAUSS_NODES), odds.new_tensor(GAUSS_WEIGHTS)
    levels = torch.lerp(odds[:-1, None], odds[1:, None], offsets).sigmoid()
    shares = shares * levels * (1 - levels)
    values = edges.rewards.quantiles(levels.flatten()).view(len(edges), count, 3)
    weights = odds.sigmoid().diff()
    return (values * shares).sum(2) / shares.sum(1), weights / weights.sum()


class _FixedPoint(torch.autograd.Function):
    """The identity on one step's cells, whose backward pass adds what all earlier steps contribute."""

    @staticmethod
    def forward(ctx: Any, cells: Tensor, edges: Edges, centres: Tensor) -> Tensor:
        ctx.edges, ctx.centres = edges, centres
        return cells.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        edges = ctx.edges.merged()
        matrices = CellStep(edges, ctx.centres.shape[1]).transposed(ctx.centres)
        total = term = gradient.flatten()
        for _ in range(linear.steps_to_fade(edges, 1.0, FADE, LIMITS.steps) if matrices else 0):
            term = torch.stack([matrix @ term for matrix in matrices]).sum(0)
            total = total + term
        return total.view_as(gradient), None, None


def at_fixed_point(edges: Edges, particles: ReturnDistribution) -> ReturnDistribution:
    """Gradients by the implicit function theorem. The memory does not depend on the number of steps."""
    bounds, centres = partition(particles, cell_count(edges))
    cells = CellStep(edges, centres.shape[1])(summarise(particles, bounds), centres)
    return transfer(particles, bounds, _FixedPoint.apply(cells, edges, centres))


def along_steps(
    edges: Edges, start: ReturnDistribution, steps: int, particles: ReturnDistribution, later: ReturnDistribution | None
) -> tuple[ReturnDistribution, ReturnDistribution]:
    """`particles` after `steps` steps, and those one step earlier, with gradients. A step keeps only its cells.

    The cells of the earlier steps come from a coarse solve, which also stands in for `later` if that is not given.
    """
    count = cell_count(edges)
    step, rough_step, last = (
        CellStep(edges, count),
        GeneralStep(edges.merged(), KernelOptions()),
        partition(start, count),
    )
    cells, rough = (
        summarise(start, last.bounds),
        ReturnDistribution.unchecked(start.atoms.detach(), start.probs.detach()),
    )
    if not steps:
        return transfer(particles, last.bounds, cells), start
    for k in range(1, steps):
        with torch.no_grad():
            is_given = later is not None and k == steps - 1
            rough = later if later and is_given else rough_step(rough.to(dtype=F64), Spacing(ACCURACY, count))[0]
        last = partition(rough, count)
        cells = checkpoint(step, cells, last.centres, use_reentrant=False)
    bounds, centres = partition(particles, count)
    return transfer(particles, bounds, step(cells, centres)), transfer(rough, last.bounds, cells)


def through_step(edges: Edges, later: ReturnDistribution, particles: ReturnDistribution) -> ReturnDistribution:
    """Gradients of `particles`, which are one step along `edges` from the differentiable `later`."""
    count = cell_count(edges)
    bounds, centres = partition(particles, count)
    cells = summarise(later, partition(later, count).bounds)
    return transfer(particles, bounds, CellStep(edges, count)(cells, centres))
