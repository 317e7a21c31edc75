"""Guaranteed bounds on the error of particles. docs/accuracy.md has the derivations.

`order` is 1 for the Wasserstein distance and 2 for the Cramér distance. Everything here runs in float64.
"""

import math

import torch
from torch import Tensor

from .._tensors import F64, block_size
from ..bellman.particles import fast
from ..bellman.particles.step import BellmanStep
from ..model import linear
from ..model.edges import Edges
from ..particles import ReturnDistribution, cumulative
from ..rewards.family import reflect
from .tails import tail_area

ORDERS = {"wasserstein": 1, "cramer": 2}
# Where the CDF is probed within each gap between atoms. The second set, for large solutions, gives a looser bound.
_FINE = (1e-5, 1e-3, 0.03, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.97, 0.999, 1 - 1e-5)
_COARSE = (0.25, 0.5, 0.75)
_FINE_UP_TO = 1 << 18
# Rounding moves an atom by at most this share of its size, and a cumulative sum by this much.
_ROUNDING, _SUM_ROUNDING = 4e-15, 1e-13
# torch's incomplete gamma function, which is used off the CPU, is this exact.
_DEVICE_ERROR = 1e-9


def tolerance_metric(edges: Edges) -> str:
    """The metric that `tol=` is measured in: Wasserstein where the rewards have a mean, else Cramér."""
    return "wasserstein" if edges.rewards.tail_power > 1 else "cramer"


def step_distance(edges: Edges, current: ReturnDistribution, previous: ReturnDistribution, order: int) -> Tensor:
    """For each state, a bound on the distance between `current` and the exact Bellman step of `previous`."""
    size = current.atoms.shape[1]
    fractions = edges.prob.new_tensor(_FINE if len(edges) * size <= _FINE_UP_TO else _COARSE)
    out = edges.prob.new_empty(edges.rows)
    cost = size * (len(fractions) + 2) + previous.atoms.shape[1]
    for rows, part, states in edges.blocks(cost, 4 * block_size(edges.device)):
        step = BellmanStep(part, previous[states].to(dtype=F64))
        out[rows] = _block_distance(step, current[rows].to(dtype=F64), fractions, order)
    return out.masked_fill_(edges.idle & (current.mean == 0) & (current.variance == 0), 0.0)


def _block_distance(step: BellmanStep, current: ReturnDistribution, fractions: Tensor, order: int) -> Tensor:
    edges, atoms = step.summed_edges, current.atoms.contiguous()
    reach = edges.extreme(edges.rewards.loc.abs(), largest=True)[:, None]
    blur = _ROUNDING * (atoms.abs() + reach) + 1e-300
    inner = torch.lerp(atoms[:, :-1, None], atoms[:, 1:, None], fractions).flatten(1)
    points = torch.cat([atoms - blur, atoms + blur, inner], 1).sort(1).values
    exact = step.sorted_cdf(points)
    ours = cumulative(current.probs).gather(1, torch.searchsorted(atoms, points, right=True))
    error = _SUM_ROUNDING
    if not all(family.fixed for family, _ in edges.rewards.groups):
        error = fast.ERROR if step.device.type == "cpu" else _DEVICE_ERROR
    # Both CDFs rise, so on each piece their gap is at most the larger of the two corner-to-corner gaps.
    gaps = torch.maximum(exact[:, 1:] - ours[:, :-1], ours[:, 1:] - exact[:, :-1]).add_(error)
    total = (gaps**order * points.diff(dim=1)).sum(1)
    for sign, end in ((-1, points[:, :1]), (1, points[:, -1:])):
        total += _tail_norm(step, end, sign, order) ** order
    return total ** (1 / order) + (current.probs * blur ** (1 / order)).sum(1)


def _tail_norm(step: BellmanStep, end: Tensor, sign: int, order: int) -> Tensor:
    """The norm of the step's tail beyond `end` (S, 1), by Minkowski's inequality over edges and particles."""
    out = end.new_zeros(len(end))
    for edges in step.summed_edges.groups(F64):
        sources, weights = step.sources(edges)
        family = edges.family if sign > 0 or edges.family.fixed else reflect(edges.family)
        area = tail_area(family, sign * (end[edges.source] - edges.loc - sources) / edges.scale, edges.shapes, order)
        norms = torch.where(weights > 0, weights * (area * edges.scale) ** (1 / order), 0.0)
        out.index_add_(0, edges.source, norms.sum(1) * edges.prob[:, 0])
    return out


def carry(edges: Edges, errors: Tensor, order: int) -> Tensor:
    """What errors (S,) in the next states become after one exact step."""
    return edges.total(torch.where(edges.discount > 0, edges.discount ** (1 / order) * errors[edges.target], 0.0))


def residual_bound(edges: Edges, particles: ReturnDistribution, order: int) -> Tensor:
    """The contraction theorem, state by state: errors e satisfy e <= residual + carry(e)."""
    residual = step_distance(edges, particles, particles, order)
    unbounded = linear.can_reach(edges, ~residual.isfinite())
    residual = residual.masked_fill(unbounded, 0.0)
    weights = edges.prob * edges.discount ** (1 / order)
    errors = linear.solve(edges, weights, residual).clamp_(min=0)
    # The solve is inexact too. Adding its defect, times the expected discounted length, makes a supersolution.
    defect = (residual + carry(edges, errors, order) - errors).clamp_(min=0).max()
    errors += 2 * defect * linear.solve(edges, weights, (~edges.idle).to(F64))
    return errors.masked_fill_(unbounded, math.inf)


def kolmogorov_bound(wasserstein: Tensor, cramer: Tensor, density: Tensor) -> Tensor:
    """From both bounds (S,) and a bound on the true density: a gap forces a triangle no steeper than that."""
    bound = torch.minimum((2 * density * wasserstein).sqrt(), (3 * density * cramer**2) ** (1 / 3))
    return torch.where(wasserstein == 0, 0.0, torch.where(bound.isfinite(), bound.clamp(max=1), math.inf))
