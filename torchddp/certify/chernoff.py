"""Chernoff's bounds on the tails of Y = sign (G - offset), from the transform on the real axis."""

import math
from typing import NamedTuple

from torch import Tensor

from .._core.tensors import ROUNDING, extremes
from .transform import Transform


class Chernoff(NamedTuple):
    """Upper bounds `logs` (S, J) on log E exp(l Y), at ascending `tilts` (J,) > 0."""

    tilts: Tensor
    logs: Tensor

    @classmethod
    def of(cls, transform: Transform, reach: float) -> "dict[int, Chernoff]":
        """For each sign, up to the tilt `reach` and at least as far as the middle of each law needs."""
        narrowest, widest = extremes(transform.spread, transform.spread > 0)
        if 0 < narrowest <= widest < math.inf and (
            found := transform.log_bounds(0.05 / widest, max(reach, 9 / narrowest))
        ):
            return {sign: cls(found[0], logs) for sign, logs in zip((-1, 1), found[1])}
        return {}

    def rows(self, rows: Tensor) -> "Chernoff":
        return Chernoff(self.tilts, self.logs[rows])

    def exponents(self, y: Tensor, power: int) -> Tensor:
        """The logs (R, N, J) of bounds on P(Y >= y), or with the `power` 2 on E(Y - y)+, at `y` (R, N)."""
        logs = (self.logs + ROUNDING * self.logs.abs() + 1e-9)[:, None] - (power - 1) * (1 + self.tilts.log())
        return logs - (y - ROUNDING * y.abs())[:, :, None] * self.tilts

    def quantile(self, share: Tensor) -> Tensor:
        """About where (R, N) the bound on the tail is `share`."""
        return ((self.logs[:, None] - share.log()[:, :, None]) / self.tilts).amin(2)
