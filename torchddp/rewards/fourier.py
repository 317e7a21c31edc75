"""The characteristic function of a continuous law that has no formula for it.

The density is a polynomial on each of some 300 pieces between quantiles, and each piece is integrated against the wave
exactly (Filon's method), so a heavy tail's endless oscillation does no harm. The result is tabulated in log t.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import CPU, F64, slices, tile_size

Function = Callable[[Tensor], Tensor]

# Pieces are even in log-odds, out to a level of 1e-15. Each has a polynomial through this many Gauss nodes.
_REACH, _PIECES, _NODES = 34.5, 276, 8
# Up to this phase across half a piece, the Gauss rule itself is right to 1e-11.
_SLOW_WAVE = 2.5
# The table covers these frequencies, in inverse interquartile ranges, with six-point interpolation at this spacing.
_LOWEST, _HIGHEST, _SPACING, _STENCIL = 1e-16, 1e10, 0.025, 6
# The table ends where its interpolation is off by more than this, as it is between the two ends of a bounded law.
_ERROR = 1e-7
# A function that is nearer to 1 than this, at the lowest frequency, is mostly rounding there.
_FELT = 1e-14


class FourierTable:
    def __init__(self, icdf: Function, isf: Function, pdf: Function) -> None:
        levels = torch.linspace(-_REACH, 0, _PIECES // 2 + 1, dtype=F64, device=CPU).sigmoid()
        knots = torch.cat([icdf(levels), isf(levels[:-1]).flip(0)]).clamp(-1e100, 1e100).cummax(0).values
        mass = torch.cat([levels.diff(), levels.diff().flip(0)])
        low, lower, median, upper, high = icdf(torch.linspace(0, 1, 5, dtype=F64, device=CPU)).tolist()
        self.first = math.log(_LOWEST / (upper - lower))
        count = round(math.log(_HIGHEST / _LOWEST) / _SPACING)
        t = (self.first + _SPACING * torch.arange(count, dtype=F64, device=CPU)).exp()
        # Measured from the place where the law is least smooth, the function oscillates least.
        ends = [x for x in (low, high) if abs(x - median) < 1e3 * (upper - lower)]
        origin = (ends or [median])[0]
        values = _minus_one(knots, mass, pdf, origin, t)
        tables = {centre: _moved(values, t * (origin - centre)) for centre in (*ends, median)}
        self.centre = max(tables, key=lambda centre: _usable(tables[centre]))
        values = tables[self.centre]
        places = torch.arange(_STENCIL, dtype=F64, device=CPU) - (_STENCIL // 2 - 1)
        inverse = torch.linalg.inv(torch.linalg.vander(places)).T.to(values.dtype)
        self.terms = (values[: _usable(values)].unfold(0, _STENCIL, 1) @ inverse).T.contiguous()
        # Below the table, the function leaves 1 like t, or like t^p under a tail of the power p < 1.
        least, next_ = values[[0, round(1 / _SPACING)]].abs().tolist() if len(values) > 1 / _SPACING else (0.0, 0.0)
        self.power = min(1.0, math.log(next_ / least)) if next_ > least > _FELT else 1.0
        self.first += _SPACING * (_STENCIL // 2 - 1)

    def __call__(self, t: Tensor) -> Tensor:
        """The log modulus and the phase, stacked."""
        terms, place = self.terms.to(t.device), (t.log() - self.first) / _SPACING
        index = place.floor().clamp_(0, terms.shape[1] - 1)
        offset, index = (place - index).clamp_(min=0)[..., None], index.long()
        value = torch.view_as_real(terms[-1].take(index))
        for row in terms.flip(0)[1:]:
            value = torch.view_as_real(row.take(index)).addcmul_(value, offset)
        value = value.mul_(place.clamp(max=0).mul_(_SPACING * self.power).exp_()[..., None]).masked_fill_(
            offset > 1, math.nan
        )
        real, imaginary = value.unbind(-1)
        near_one = (real * (2 + real) + imaginary * imaginary).clamp_(min=-1).log1p_() / 2
        modulus = torch.where(real > -0.5, near_one, torch.hypot(1 + real, imaginary).log())
        return torch.stack([modulus, torch.atan2(imaginary, 1 + real).add_(t, alpha=self.centre)])


def _wave_minus_one(phase: Tensor) -> Tensor:
    return torch.complex(-2 * (phase / 2).sin() ** 2, phase.sin())


def _moved(values: Tensor, phase: Tensor) -> Tensor:
    turn = _wave_minus_one(phase)
    return values + turn + values * turn


def _usable(values: Tensor) -> int:
    """The error of six-point interpolation is 1/200 of the sixth difference."""
    is_off = ~(values.diff(n=_STENCIL).abs() <= 200 * _ERROR)
    return max(_STENCIL, int((is_off.cumsum(0) == 0).sum()) + _STENCIL)


def _minus_one(knots: Tensor, mass: Tensor, pdf: Function, origin: float, t: Tensor) -> Tensor:
    """E exp(i t (X - origin)) - 1."""
    rule = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (torch.from_numpy(x) for x in rule)
    half = knots.diff() / 2
    points = (knots[:-1] + half)[:, None] + half[:, None] * nodes
    heights = pdf(points)
    is_usable = heights.isfinite().all(1, keepdim=True) & (heights > 0).any(1, keepdim=True)
    heights = torch.where(is_usable, heights, 1.0)
    heights = heights * (mass / (heights @ weights))[:, None]
    # Integrating by parts needs every derivative of a piece's polynomial at both its ends.
    basis = np.linalg.inv(np.polynomial.legendre.legvander(rule[0], _NODES - 1))
    orders = [np.polynomial.legendre.legder(basis, order) for order in range(_NODES)]
    at_ends = np.stack([np.polynomial.legendre.legval(np.array([-1.0, 1.0]), order) for order in orders])
    slopes = torch.einsum("pn,kne->kep", heights, torch.from_numpy(at_ends))
    ends, points, out = torch.stack([knots[:-1], knots[1:]]) - origin, points - origin, []
    for part in slices(len(t), _PIECES * _NODES, tile_size(CPU)):
        some = t[part, None]
        phase = some[:, :, None] * points
        slow = torch.complex(*((x * heights) @ weights for x in (-2 * (phase / 2).sin() ** 2, phase.sin())))
        is_slow = some * half <= _SLOW_WAVE
        if not bool(is_slow.all()):
            ratio, series = (1j / (some * half).clamp(min=_SLOW_WAVE))[:, None], slopes[-1]
            for slope in slopes.flip(0)[1:]:
                series = slope + ratio * series
            phase = some[:, :, None] * ends
            fast = (-ratio * series * torch.complex(phase.cos(), phase.sin())).diff(dim=1)[:, 0] - mass
            slow = torch.where(is_slow, slow, fast)
        out.append(slow.sum(1))
    return torch.cat(out) / mass.sum()
