"""Chernoff's bounds on the tails of Y = sign (G - offset), from the transform on the real axis."""

import math
from typing import NamedTuple

import torch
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
        if not 0 < narrowest <= widest < math.inf:
            return {}
        # A rare reward may be far larger than any deviation.
        means = transform.laws.mean
        widest = max(widest, float(means.max() - means.min()) + transform.scale)
        return cls.between(transform, 0.05 / widest, max(reach, 9 / narrowest), is_far=reach > 0)

    @classmethod
    def between(cls, transform: Transform, low: float, high: float, is_far: bool = False) -> "dict[int, Chernoff]":
        """For each sign, at tilts from about `low` to `high`. Empty if they would take too long."""
        found = transform.log_bounds(low, high, is_far)
        return {sign: cls(found[0], logs) for sign, logs in zip((-1, 1), found[1])} if found else {}

    def blurred(self, blur: float) -> "Chernoff":
        """Of Y plus Normal noise with the deviation `blur`."""
        return Chernoff(self.tilts, self.logs + (blur * self.tilts) ** 2 / 2)

    def rows(self, rows: Tensor) -> "Chernoff":
        return Chernoff(self.tilts, self.logs[rows])

    def exponents(self, y: Tensor, power: int) -> Tensor:
        """The logs (R, N, J) of bounds on P(Y >= y), or with the `power` 2 on E(Y - y)+, at `y` (R, N)."""
        logs = (self.logs + ROUNDING * self.logs.abs() + 1e-9)[:, None] - (power - 1) * (1 + self.tilts.log())
        return logs - (y - ROUNDING * y.abs())[:, :, None] * self.tilts

    def bound(self, y: Tensor, power: int) -> Tensor:
        """The least (R, N) of the bounds of `exponents`, or nearly."""
        if y.shape[1] <= len(self.tilts):
            return self.exponents(y, power).amin(2).exp()
        logs = self.exponents(y[:, :1] * 0, power)[:, 0].nan_to_num(math.inf, math.inf)
        turns = (logs.diff(dim=1) / self.tilts.diff()).nan_to_num_(math.inf, math.inf).cummax(1).values
        best = torch.searchsorted(turns, y.contiguous())
        return (logs.gather(1, best) - (y - ROUNDING * y.abs()) * self.tilts[best]).exp_()

    def quantile(self, share: Tensor) -> Tensor:
        """About where (R, N) the bound on the tail is `share`."""
        return ((self.logs[:, None] - share.log()[:, :, None]) / self.tilts).amin(2)
