"""The third and fourth central moments of rewards with light tails."""

import torch
from torch import Tensor

from .._core.tensors import F64
from ..rewards.table import Rewards

# The characteristic function is read at this frequency, in inverse standard deviations.
_NEAR_ZERO = 0.02
_NODES, _MOST_LISTED = 257, 1 << 20


def higher_moments(rewards: Rewards) -> tuple[Tensor, Tensor]:
    """Each of shape (E,), and right to about 1e-3 of the same power of the standard deviation."""
    if all(family.fixed for family, _ in rewards.groups):
        return torch.zeros_like(rewards.loc), torch.zeros_like(rewards.loc)
    ids, laws = rewards.standardised()
    out = laws.loc.new_zeros(2, len(laws))
    for family, index in laws.groups:
        if family.has_cf(_MOST_LISTED):
            out[:, index] = _by_cumulants(laws[index])
        elif family.discrete and laws[index].listed_size <= _MOST_LISTED:
            out[:, index] = _by_outcomes(laws[index])
        else:
            out[:, index] = _by_quantiles(laws[index])
    cube = rewards.scale**3
    return out[0][ids] * cube, out[1][ids] * (cube * rewards.scale)


def _by_cumulants(laws: Rewards) -> Tensor:
    mean, variance = laws.mean, laws.variance
    # A count that is nearly always 0 has its detail far beyond its standard deviation.
    width = torch.where(laws.flag("discrete"), (variance / mean.abs()).nan_to_num(0.0, 0.0), 0.0)
    t = _NEAR_ZERO / torch.maximum(width, variance.sqrt()).clamp(min=1)
    modulus, phase = (x.flatten() for x in laws.log_cf(t[None, :, None]))
    third = 6 * ((mean * t - phase + torch.pi).remainder(2 * torch.pi) - torch.pi) / t**3
    return torch.stack([third, 24 * (modulus + variance * t**2 / 2) / t**4 + 3 * variance**2])


def _by_outcomes(laws: Rewards) -> Tensor:
    origin, weight, outcomes = laws.listed()
    offsets = outcomes.loc - laws.mean[origin]
    return offsets.new_zeros(2, len(laws)).index_add_(1, origin, torch.stack([offsets**3, offsets**4]) * weight)


def _by_quantiles(laws: Rewards) -> Tensor:
    levels = torch.linspace(-30, 0, _NODES // 2 + 1, dtype=F64, device=laws.loc.device).sigmoid()
    values = torch.cat([laws.quantiles(levels), laws.quantiles(levels[:-1], upper=True)], 1)
    weights = torch.cat([levels, levels[:-1]])
    weights = weights * (1 - weights)
    offsets = values - laws.mean[:, None]
    return torch.stack([offsets**3 @ weights, offsets**4 @ weights]) / weights.sum()
