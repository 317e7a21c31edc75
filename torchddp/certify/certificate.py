"""Particles near the truth, with proved bounds on how near. docs/proofs.md has the lemmas."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, by_rows
from ..bellman.particles.general import GeneralStep
from ..bellman.particles.step import KernelOptions
from ..laws.distribution import ReturnDistribution, cumulative, pin_to_zero
from ..laws.spacing import Spacing
from ..model import graph, linear
from ..model.edges import Edges
from ..strategies.kinds import reward_unit
from .residual import Gaps, residual
from .stop_loss import kernel_error, particle_stop_loss

# The probability that is given up, and the share of a reward's unit that is left, in forgetting the start.
_FORGOTTEN = 1e-10
_MAX_SUMMED_STEPS = 2000
# The Wasserstein bounds are tried with the bulk cut off at each of these levels.
_CUTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9)


@dataclass(frozen=True)
class Certificate:
    """`gaps` lie between `particles` (S,) and the true returns. `rank` counts how often the particles were doubled."""

    particles: ReturnDistribution
    gaps: Gaps
    rank: int


def carry(edges: Edges, errors: Tensor, power: float = 1.0) -> Tensor:
    """What errors (S,) in the next states become after one exact step, in a distance that scales with `power`."""
    return edges.total(torch.where(edges.discount > 0, edges.discount**power * errors[edges.target], 0.0))


def amplified(edges: Edges, residual: Tensor, power: float = 1.0) -> Tensor:
    """Lemma 1: a bound on any errors e (S,) with e <= residual + carry(e)."""
    unbounded = graph.can_reach(edges, ~residual.isfinite())
    residual, weights = residual.masked_fill(unbounded, 0.0), edges.prob * edges.discount**power * (edges.discount > 0)
    errors = linear.solve(edges, weights, residual).clamp_(min=0)
    # The solve is inexact too. Twice the solution for its defect makes a supersolution.
    defect = (residual + carry(edges, errors, power) - errors).clamp_(min=0)
    errors += 2 * linear.solve(edges, weights, defect).clamp_(min=0)
    return errors.masked_fill_(unbounded, math.inf)


def of_fixed_point(edges: Edges, particles: ReturnDistribution, rank: int) -> Certificate:
    """For the whole return, from any `particles`."""
    step = residual(edges, particles, particles, edges.total(kernel_error(edges.rewards)))
    above, below, wasserstein = (amplified(edges, gap) for gap in step[:3])
    level, shift = _forgetting(edges, particles, step)
    gaps = Gaps(above, below, wasserstein, amplified(edges, step.cramer, 0.5), level + math.inf, level, shift)
    return Certificate(particles, _sharpened(edges, particles, gaps, step, above + below), rank)


def of_horizon(edges: Edges, steps: int, final: ReturnDistribution | None, spacing: Spacing, rank: int) -> Certificate:
    """For `steps` rewards and the value `final`, by taking the steps and adding up their residuals."""
    zero = edges.prob.new_zeros(edges.rows)
    now = ReturnDistribution.unchecked(zero[:, None], zero[:, None] + 1) if final is None else final.to(dtype=F64)
    gaps, advance = Gaps(*[zero] * len(Gaps._fields)), GeneralStep(edges, KernelOptions())
    law_error = edges.total(kernel_error(edges.rewards))
    for k in range(steps):
        check_time()
        later, before, now = now, gaps, pin_to_zero(advance(now, spacing)[0], edges.idle)
        step = residual(edges, now, later, law_error)
        shift = edges.extreme(edges.discount * before.shift[edges.target], largest=True)
        carried = [carry(edges, gap, power) for gap, power in zip(before, (1, 1, 1, 0.5, 0, 0))]
        gaps = Gaps(*(own + rest for own, rest in zip(step, [*carried, shift])))
        if k == steps - 1:
            gaps = _sharpened(edges, now, gaps._replace(kolmogorov=zero + math.inf), step, before.above + before.below)
    return Certificate(now, gaps, rank)


def _forgetting(edges: Edges, particles: ReturnDistribution, step: Gaps) -> tuple[Tensor, Tensor]:
    """`Gaps.level` and `Gaps.shift` from the truth: n steps add n residuals, and forget both starts (lemma 5)."""
    goes_on, gamma, blur = edges.prob * (edges.discount > 0), edges.gamma, float(step.shift.max())
    if gamma == 1:
        count: float = linear.steps_to_fade(edges, 1.0, _FORGOTTEN, LIMITS.steps)
        if count == LIMITS.steps:  # by Markov's inequality, a path runs this long with probability below 1 / e
            longest = float(amplified(edges, torch.ones_like(step.level)).max())
            count = math.ceil(math.e * longest + 1) * math.ceil(-math.log(_FORGOTTEN))
        return amplified(edges, step.level, 0.0) + _FORGOTTEN, torch.full_like(step.level, count * blur)
    # E|G|^q is at most the sum of its terms', for q <= 1, which bounds G with probability 1 - _FORGOTTEN.
    power, left = min(1.0, edges.rewards.tail_power / 2), _FORGOTTEN * reward_unit(edges)
    reach = max(2 * float(edges.rewards.tail_quantiles(1e-12).abs().max()), float(particles.atoms.abs().max()), left)
    size = math.log(2 * reach) + math.log(2 / ((1 - gamma**power) * _FORGOTTEN)) / power
    count = (size - math.log(left)) / -math.log(max(gamma, 1e-300))
    if count <= _MAX_SUMMED_STEPS:
        level = linear.accumulate(edges, goes_on, step.level, math.ceil(count))
    elif not bool(graph.never_ends(edges).any()):
        level = amplified(edges, step.level, 0.0).clamp_(max=(count + 1) * float(step.level.max()))
    else:
        level = torch.full_like(step.level, (count + 1) * float(step.level.max()))
    return level + _FORGOTTEN, torch.full_like(level, left + blur / (1 - gamma))


def _sharpened(edges: Edges, particles: ReturnDistribution, gaps: Gaps, step: Gaps, later_band: Tensor) -> Gaps:
    """The distances of lemma 6. `later_band` (S,) is above + below of what `step` starts from."""
    # A reward with a bounded density, and one peak, turns a gap between transforms into one between CDFs.
    terms = edges.rewards.peak * edges.discount * later_band[edges.target]
    smooth = edges.total(torch.where(edges.discount > 0, terms, 0.0)).nan_to_num_(math.inf, math.inf)
    width, outside = by_rows(_bulks, particles.atoms, particles.probs).unbind(1)
    band = (gaps.above + gaps.below)[:, None]
    inside = torch.minimum(step.wasserstein[:, None] + smooth[:, None] * width, 2 * (width * band).sqrt() + band)
    second_order = (inside + outside + 2 * band).nan_to_num_(math.inf, math.inf).amin(1)
    wasserstein, kolmogorov = torch.minimum(gaps.wasserstein, second_order), step.kolmogorov + smooth
    through_step = step.cramer + (smooth * (wasserstein + step.wasserstein)).sqrt().nan_to_num_(math.inf, math.inf)
    cramer = torch.minimum(torch.minimum(gaps.cramer, through_step), wasserstein.sqrt())
    gaps = gaps._replace(wasserstein=wasserstein, cramer=cramer, kolmogorov=kolmogorov)
    return Gaps(*(gap.masked_fill(edges.idle, 0.0) for gap in gaps))


def _bulks(atoms: Tensor, probs: Tensor) -> Tensor:
    """For each of `_CUTS`, the width of the bulk and twice the area of the tails beyond it: shape (S, 2, cuts)."""
    cuts, sums = atoms.new_tensor(_CUTS).expand(len(atoms), -1).contiguous(), cumulative(probs)
    low, high = (
        atoms.gather(1, torch.searchsorted(sums, x).sub_(1).clamp_(0, atoms.shape[1] - 1)) for x in (cuts, 1 - cuts)
    )
    tails = particle_stop_loss(atoms, probs, low) + particle_stop_loss(-atoms.flip(1), probs.flip(1), -high)
    return torch.stack([high - low, 2 * tails], 1)
