"""Batched inversion of CDFs."""

from collections.abc import Callable

import torch
from torch import Tensor

from .tensors import F64

# Every second round at least halves the floats left in a bracket, so 2 * 64 rounds always close it.
_MAX_ROUNDS = 130
_SIGN = -(1 << 63)


def invert_cdf(cdf: Callable[[Tensor], Tensor], levels: Tensor, low: Tensor, high: Tensor, noise: float) -> Tensor:
    """The least x in [low, high] with cdf(x) >= level, elementwise; jumps and flat stretches are allowed.

    `noise` is the absolute error of `cdf`. A level that close to a flat stretch gets the stretch's left end.
    """
    dtype = levels.dtype
    goal = torch.maximum(levels - 4 * noise, levels / 2)
    low, high = low.expand_as(levels).clone(), high.expand_as(levels).clone()
    below, above = cdf(low) - goal, cdf(high) - goal
    high = torch.where(below >= 0, low, high)
    done = (below >= 0) | (above < 0)
    was_above = torch.zeros_like(done)
    slow = torch.zeros_like(done)
    for _ in range(_MAX_ROUNDS):
        done |= torch.nextafter(low, high) >= high
        if bool(done.all()):
            break
        width = high - low
        secant = low - below * width / (above - below)
        usable = ~slow & (secant > low) & (secant < high)
        middle = _middle_float(low, high).to(dtype)
        x = torch.where(done, high, torch.where(usable, secant, middle))
        miss = cdf(x) - goal
        hit = miss.abs() <= torch.clamp(levels / 1e6, max=noise)
        is_above = (miss >= 0) | hit
        slow = usable & (miss.abs() > 0.3 * torch.minimum(above, -below))
        # The Illinois rule: halve the value at an end that stays put, so that the secant reaches past the root.
        stuck = torch.where(is_above == was_above, 0.5, 1.0)
        below, above = torch.where(is_above, below * stuck, miss), torch.where(is_above, miss, above * stuck)
        low, high = torch.where(is_above | done, low, x), torch.where(is_above & ~done, x, high)
        was_above = is_above
        done |= hit
    return high


def _middle_float(low: Tensor, high: Tensor) -> Tensor:
    """The float halfway, by count, between two floats."""
    ends = [end.to(F64).contiguous().view(torch.int64) for end in (low, high)]
    a, b = (torch.where(bits < 0, _SIGN - bits, bits) for bits in ends)
    middle = (a >> 1) + (b >> 1) + (a & b & 1)
    return torch.where(middle < 0, _SIGN - middle, middle).view(F64)
