"""Projecting a Bellman step onto cells that follow its own quantiles, for any rewards."""

import functools

import torch
from torch import Tensor

from ..._tensors import CPU, F64, block_size, interpolate, slices
from ...particles import ReturnDistribution, masses
from .step import BellmanStep

# The outermost cells hold this much. Mass that is clipped further out is later discounted into the centre, so it
# must be far below the accuracy sought; float32 cannot tell smaller levels from 1.
_LAST_LEVEL = {torch.float64: 1e-9, torch.float32: 1e-6}
# The share of cells spaced evenly in log-odds; the others are even in probability. At 0.3 the largest weight is
# 1.4 / M, and at M = 1024 the tail levels are 14% apart.
_TAIL_SHARE = 0.3
# Knots are placed again while a cell holds this many times its share, up to this often.
_CROWDED, _MAX_SWEEPS = 4.0, 5
# A reward is a lump in a cell this many times its interquartile range.
_LUMP = 4.0


@functools.lru_cache(maxsize=32)
def _levels_on_host(size: int, last: float) -> Tensor:
    with torch.inference_mode(False):
        # With few particles, the far tails are not worth the cells.
        reach = -torch.tensor(max(last, min(0.1, 0.03 / size**3)), dtype=F64, device=CPU).logit()
        odds = torch.linspace(-1, 1, 4097, dtype=F64, device=CPU)
        measure = _TAIL_SHARE * (odds + 1) / 2 + (1 - _TAIL_SHARE) * (odds * reach).sigmoid()
        even = torch.linspace(float(measure[0]), float(measure[-1]), size, dtype=F64, device=CPU)
        return (interpolate(even[None], measure[None], odds[None])[0] * reach).sigmoid()


def tail_levels(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`size` ascending levels, even in the middle and geometric in both tails, in float64."""
    return _levels_on_host(size, _LAST_LEVEL[dtype]).to(device)


def project_adaptively(step: BellmanStep, size: int) -> ReturnDistribution:
    """`size` particles a row, each at the centre of mass of its cell.

    That keeps the mean, and the error in the variance is of second order in the cell's width.
    """
    exact = tail_levels(size + 1, step.dtype, step.device)
    levels, allowed = exact.to(step.dtype).expand(step.num_states, -1), (_CROWDED * exact.diff()).to(step.dtype)
    low, high = (end[:, None] for end in step.support_range(float(exact[0])))
    # Starting just below the lowest value leaves an atom there inside the first cell.
    floor = torch.nextafter(low, low.new_tensor(-torch.inf))
    if step.is_square and step.previous.atoms.shape[1] >= size // 4:
        guess = step.previous.atoms[:, :: max(1, step.previous.atoms.shape[1] // size)].clamp(low, high)
    else:
        guess = torch.lerp(low, high, levels)
    points = torch.cat([floor, guess, high], 1).cummax(1).values
    values = step.sorted_cdf(points)
    allowed = allowed.clamp(min=10 * _LAST_LEVEL[step.dtype] + 0.05 / size)
    for _ in range(_MAX_SWEEPS):
        bounds = torch.cat([floor, interpolate(levels[:, 1:-1], values, points), high], 1).cummax(1).values
        middles = torch.lerp(bounds[:, :-1], bounds[:, 1:], 0.5)
        points = torch.cat([torch.stack([bounds[:, :-1], middles], 2).flatten(1), high], 1)
        values = step.sorted_cdf(points)
        mass, width = values[:, ::2].diff(dim=1), bounds.diff(dim=1)
        divisible = width > 64 * torch.finfo(step.dtype).eps * torch.maximum(middles.abs(), _spread(bounds))
        if not bool(((mass > allowed) & divisible).any()):
            break
    # Simpson's rule for the mean of the CDF over a cell gives the centre of mass.
    rise = (4 * (values[:, 1::2] - values[:, :-1:2]) + mass) / 6 + _lump_correction(step, bounds, middles)
    atoms = torch.lerp(bounds[:, 1:], bounds[:, :-1], (rise / mass).nan_to_num_(0.5, 0.5, 0.5).clamp_(0, 1))
    atoms = torch.where(divisible, atoms, bounds[:, 1:])
    return ReturnDistribution.unchecked(atoms.clamp(low, high).cummax(1).values, masses(values[:, 2:-1:2]))


def halved(particles: ReturnDistribution) -> ReturnDistribution:
    """Each particle of `project_adaptively` as two, a standard deviation of its cell to either side.

    Centres of mass can only merge. Without this, narrow rewards would leave ever fewer and heavier lumps.
    """
    atoms, probs = particles.atoms, particles.probs
    gaps = atoms.diff(dim=1, prepend=atoms[:, :1], append=atoms[:, -1:])
    left, right = gaps[:, :-1], gaps[:, 1:]
    # A real atom has a cell of no width around it, or far more than a cell's weight.
    reach = torch.minimum((left + right) / (2 * 12**0.5), torch.minimum(left, right) / 2)
    reach *= probs <= _CROWDED * 1.4 / atoms.shape[1]
    pairs = torch.stack([atoms - reach, atoms + reach], 2).flatten(1).cummax(1).values
    return ReturnDistribution.unchecked(pairs, (probs / 2).repeat_interleave(2, 1))


def _lump_correction(step: BellmanStep, bounds: Tensor, middles: Tensor) -> Tensor:
    """What Simpson's rule misses of the mean CDF in cells that are much wider than a reward.

    There a particle arrives as one lump, whose place is known. Leaving that to the rule would shake it by a part of
    the cell at every step, which in a heavy tail is far more than a high discount moves it.
    """
    out, edges, previous = torch.zeros_like(middles), step.summed_edges, step.previous
    quartiles, median = edges.rewards.tail_quantiles(0.25).to(step.dtype), edges.rewards.quantile(0.5).to(step.dtype)
    count = middles.shape[1]
    for part in slices(len(edges), previous.atoms.shape[1] + count, block_size(step.device) // 2):
        source, target = edges.source[part], edges.target[part]
        lumps = previous.atoms[target].mul_(edges.discount[part, None]).add_(median[part, None])
        own = bounds[source]
        cell = torch.searchsorted(own, lumps).clamp_(1, count).sub_(1)
        left, right = own.gather(1, cell), own.gather(1, cell + 1)
        missed = (right - lumps) / (right - left) - (4 * (lumps <= torch.lerp(left, right, 0.5)) + 1) / 6
        counts = (lumps > left) & (lumps <= right) & (right - left > _LUMP * quartiles[part].diff(dim=1))
        # The weights of an edge that ends may be those of an idle state, which a shared grid leaves at 0.
        weights = torch.where(edges.discount[part, None] > 0, previous.probs[target], 1 / lumps.shape[1])
        terms = torch.where(counts, missed * weights * edges.prob[part, None], 0.0).to(step.dtype)
        out.view(-1).index_add_(0, (cell + source[:, None] * count).flatten(), terms.flatten())
    return out


def _spread(bounds: Tensor) -> Tensor:
    size = bounds.shape[1]
    return bounds[:, 3 * size // 4, None] - bounds[:, size // 4, None]
