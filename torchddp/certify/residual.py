"""How far particles are from the exact Bellman step of others, bounded everywhere between their atoms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64, block_size, merged_runs
from .._core.threads import side_by_side
from ..bellman.particles import fast
from ..bellman.particles.step import BellmanStep, KernelOptions
from ..laws.distribution import ReturnDistribution, cumulative
from ..model.edges import Edges
from ..rewards.family import reflect
from .stop_loss import particle_stop_loss, stop_loss
from .tails import tail_area

# Rounding moves an atom by at most this share of its size, and a cumulative sum by this much.
_ROUNDING, _SUM_ROUNDING = 2e-14, 1e-13
# torch's incomplete gamma function, which is used off the CPU, is this exact.
_DEVICE_ERROR = 1e-9
# M particles leave gaps of order 1 / M^2, so the fast sums need be no closer than this share of that.
_SUM_SHARE, _COARSEST = 0.03, 512


class Gaps(NamedTuple):
    """Bounds (S,) on the distances from particles to another law."""

    #: How far the other's stop-loss transform may lie above the particles', and below.
    above: Tensor
    below: Tensor
    wasserstein: Tensor
    cramer: Tensor
    kolmogorov: Tensor
    #: The CDFs are within `level` of each other after a sideways move of at most `shift`.
    level: Tensor
    shift: Tensor


def residual(edges: Edges, current: ReturnDistribution, previous: ReturnDistribution, law_error: Tensor) -> Gaps:
    """Between `current` and the step of `previous`. `law_error` (S,) is the mean `kernel_error` of each row."""

    allowed = max(fast.ERROR, _SUM_SHARE / max(current.size, _COARSEST) ** 2)

    def block(piece: tuple[slice, Edges, Tensor]) -> Tensor:
        rows, part, states = piece
        step = BellmanStep(part, previous[states], KernelOptions(pooled_error=allowed))
        return torch.stack(_block(step, current[rows], law_error[rows], allowed))

    out = torch.cat(
        side_by_side(block, edges.blocks(current.size + previous.size // 4, block_size(edges.device)), edges.device), 1
    )
    is_zero = edges.idle & ((current.atoms == 0) | (current.probs == 0)).all(1)
    return Gaps(*out.nan_to_num_(math.inf, math.inf).masked_fill_(is_zero, 0.0))


def _block(step: BellmanStep, current: ReturnDistribution, law_error: Tensor, allowed: float) -> Gaps:
    edges, atoms, sums = step.summed_edges, current.atoms.contiguous(), cumulative(current.probs)
    probs, widths, flat = sums.diff(dim=1), atoms.diff(dim=1), sums[:, 1:-1]
    blur = _ROUNDING * (atoms.abs() + edges.extreme(edges.rewards.loc.abs(), largest=True)[:, None]) + 1e-300
    error, steepest = _SUM_ROUNDING, float(edges.rewards.peak.max())
    if not all(family.fixed for family, _ in edges.rewards.groups):
        error = allowed if step.device.type == "cpu" else max(allowed, _DEVICE_ERROR)
    if steepest * float(blur.max()) <= error:  # no CDF rises by more than that within the blur
        before = after = step.sorted_cdf(atoms)
        error *= 2
    else:
        points, order = merged_runs(torch.stack([atoms - blur, atoms + blur], 2).flatten(1))
        values = torch.empty_like(points).scatter_(1, order, step.sorted_cdf(points))
        before, after = values.view(len(atoms), -1, 2).unbind(2)
    # Between two atoms the particles' CDF is flat, and the step's rises from `under` below it to `over` above it.
    under, over = (flat - after[:, :-1]).add_(error).clamp_(min=0), (before[:, 1:] - flat).add_(error).clamp_(min=0)
    between, beside = torch.maximum(under, over), torch.maximum(after - sums[:, :-1], sums[:, 1:] - before).add_(error)
    level = torch.maximum(sums[:, 1:] - after, before - sums[:, :-1]).amax(1).clamp_(min=0) + error
    rounding = ((2 * beside + probs) * blur).sum(1)
    squares = (between**2 * widths).sum(1) + (2 * beside**2 * blur).sum(1)

    has_mean = edges.total((~edges.rewards.mean.isfinite()).to(F64)) == 0
    above, below, wasserstein = (torch.full_like(level, math.inf) for _ in range(3))
    tails = torch.full_like(atoms[:, :2] if atoms.shape[1] > 1 else atoms.expand(-1, 2), math.inf)
    if bool(has_mean.any()):
        gap, drift, tails, missed = _stop_loss_gaps(step, atoms, probs, allowed)
        # Lemma 2: a reward's transform, the constant that it is counted from, and its mean may each be off.
        missed = (missed + 3 * law_error + rounding).masked_fill_(~has_mean, math.inf)
        # The step's transform is convex: above its tangents at both atoms, and below their chord.
        peak = (over * gap[:, :-1] + under * gap[:, 1:] + under * over * widths) / (under + over)
        peak = torch.where(under + over > 0, peak, gap[:, 1:])
        above = torch.nn.functional.pad(-gap, (0, 1)).amax(1) + missed
        below = torch.cat([peak, gap, drift[:, None]], 1).amax(1).clamp_(min=0) + missed
        # Far out, the CDF's error counts for more than all the mass that is there.
        far = 2 * widths * torch.minimum(flat, 1 - flat + _SUM_ROUNDING) + gap.diff(dim=1).abs() + 2 * missed[:, None]
        tails = tails + missed[:, None]
        wasserstein = torch.minimum(between * widths, far).sum(1) + tails.sum(1) + rounding
    outer = (before[:, 0] + error) * tails[:, 0] + (1 - after[:, -1] + error) * tails[:, 1]
    if not bool(has_mean.all()):
        outer = _tail_norm(step, atoms[:, :1], -1) ** 2 + _tail_norm(step, atoms[:, -1:], 1) ** 2
    cramer = (squares + outer).sqrt() + (probs * blur.sqrt()).sum(1)
    return Gaps(above, below, wasserstein, cramer, level + (after - before).amax(1) + error, level, 2 * blur.amax(1))


def _stop_loss_gaps(
    step: BellmanStep, atoms: Tensor, probs: Tensor, allowed: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The particles' transform minus the step's at each atom, the same at infinity, the step's two tail areas beyond
    the atoms, and the error of all these.

    The upper half is summed from above, where the terms are small.
    """
    edges, later, half = step.summed_edges, step.previous, (atoms.shape[1] + 1) // 2
    centre = atoms[:, half - 1]
    later_centre = later.atoms[:, later.size // 2]
    later_mean = ((later.atoms - later_centre[:, None]) * later.probs).sum(1)
    moves = edges.rewards.mean + edges.discount * later_centre[edges.target] - centre[edges.source]
    terms = moves + edges.discount * later_mean[edges.target]
    drift = edges.total(terms) - ((atoms - centre[:, None]) * probs).sum(1)
    lower, upper = atoms[:, :half].contiguous(), -atoms[:, half - 1 :].flip(1)
    (low, low_error), (high, high_error) = stop_loss(step, lower, 1, allowed), stop_loss(step, upper, -1, allowed)
    high_gap = particle_stop_loss(-atoms.flip(1), probs.flip(1), upper) - high + drift[:, None]
    gap = torch.cat([particle_stop_loss(atoms, probs, lower) - low, high_gap.flip(1)[:, 1:]], 1)
    error = torch.maximum(low_error, high_error) + _ROUNDING * edges.total(terms.abs())
    return gap, drift, torch.stack([low[:, 0], high[:, 0]], 1), error


def _tail_norm(step: BellmanStep, end: Tensor, sign: int) -> Tensor:
    """The L2 norm of the step's tail beyond `end` (S, 1), by Minkowski's inequality over edges and particles."""
    out = end.new_zeros(len(end))
    for edges in step.summed_edges.groups(F64):
        sources, weights = step.sources(edges)
        family = edges.family if sign > 0 or edges.family.fixed else reflect(edges.family)
        area = tail_area(family, sign * (end[edges.source] - edges.loc - sources) / edges.scale, edges.shapes, 2)
        norms = torch.where(weights > 0, weights * (area * edges.scale).sqrt(), 0.0)
        out.index_add_(0, edges.source, norms.sum(1) * edges.prob[:, 0])
    return out
