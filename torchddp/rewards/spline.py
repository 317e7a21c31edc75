"""Piecewise polynomials that stand in, inside the kernels, for a CDF that is slow to evaluate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.tensors import CPU, F64

_TERMS = 10
# Pieces are halved until their last two Chebyshev coefficients are below this, a tenth of the fast kernel's limit.
_TOLERANCE = 2e-13
# A CDF that is noisier than that would be halved for ever.
_MAX_PIECES, _MAX_ROUNDS = 4000, 200
_MAX_DOUBLINGS = 300


class Spline:
    """Polynomials (terms, pieces) in the position within each piece between `knots`; flat outside."""

    def __init__(self, knots: Tensor, coefficients: Tensor) -> None:
        self.knots, self.coefficients = knots, coefficients

    def __call__(self, x: Tensor) -> Tensor:
        if self.knots.device != x.device:
            self.knots, self.coefficients = self.knots.to(x.device), self.coefficients.to(x.device)
        inside = x.to(F64).clamp(self.knots[0], self.knots[-1]).reshape(-1)
        piece = torch.searchsorted(self.knots[1:-1], inside, right=True)
        left = self.knots.index_select(0, piece)
        t = inside.sub_(left).div_(self.knots.diff().index_select(0, piece)).mul_(2).sub_(1)
        out = self.coefficients[-1].index_select(0, piece)
        for row in reversed(self.coefficients[:-1].unbind()):
            out = torch.addcmul(row.index_select(0, piece), out, t)
        return out.clamp_(0, 1).reshape(x.shape).to(x.dtype)


def fit(cdf: Callable[[Tensor], Tensor], marks: list[float]) -> Spline | None:
    """A spline within 1e-12 of `cdf`, or None if it finds none. `marks` are its quantiles at 0, 1/4, 1/2, 3/4 and 1."""
    low, lower, median, upper, high = marks
    sides = [_outward(cdf, median, lower - median, low, 0.0), _outward(cdf, median, upper - median, high, 1.0)]
    if sides[0] is None or sides[1] is None:
        return None
    knots = torch.tensor([*reversed(sides[0]), median, *sides[1]], dtype=F64, device=CPU).unique()
    index = torch.arange(_TERMS, dtype=F64, device=CPU)
    angles = math.pi * (1 - index / (_TERMS - 1))
    nodes, to_chebyshev = angles.cos(), torch.linalg.inv((angles[:, None] * index).cos())
    left, right = knots[:-1], knots[1:]
    starts, samples = [], []
    for _ in range(_MAX_ROUNDS):
        values = cdf(torch.lerp(left[:, None], right[:, None], (nodes + 1) / 2))
        rough = (values @ to_chebyshev[-2:].T).abs().amax(1) > _TOLERANCE
        starts.append(left[~rough])
        samples.append(values[~rough])
        middle = (left + right)[rough] / 2
        if sum(map(len, starts)) + 2 * len(middle) > _MAX_PIECES or bool((middle <= left[rough]).any()):
            return None
        left, right = torch.cat([left[rough], middle]), torch.cat([middle, right[rough]])
        if not len(left):
            start, order = torch.cat(starts).sort()
            values = torch.cat(samples)[order].T
            coefficients = torch.linalg.solve(nodes[:, None] ** index, values - values[:1]).contiguous()
            coefficients[0] += values[0]
            return Spline(torch.cat([start, knots[-1:]]), coefficients)
    return None


def _outward(
    cdf: Callable[[Tensor], Tensor], start: float, step: float, end: float, limit: float
) -> list[float] | None:
    """Points at doubling distances, up to the `end` of the support or to where the CDF has reached its `limit`."""
    points: list[float] = []
    for doubling in range(_MAX_DOUBLINGS if step else 0):
        point = start + step * 2.0**doubling
        if (point - end) * step >= 0:
            return [*points, end]
        points.append(point)
        if abs(float(cdf(torch.tensor([[point]], dtype=F64, device=CPU))) - limit) <= _TOLERANCE / 10:
            return points
    return None
