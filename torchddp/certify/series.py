"""A tail as a Fourier series of the tilted law, with a proved error (lemmas 11 and 12 of docs/proofs.md).

For Y = sign (G - offset), a tilt l > 0 and z_k = l + 2 pi i k / L, the sum over k of M(z_k) exp(-z_k y) / (L z_k) is
P(Y > y), but for copies from y + L, y - L, ... With z_k^2 it is E(Y - y)+. The choice of l, of L and of the number of
terms decides only how wide the bounds are.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING
from .chernoff import Chernoff
from .transform import Transform

Interval = tuple[Tensor, Tensor]
# Lemma 11's h, as a share of the period.
BLUR = 1e-14
# The terms may be this many times larger than at the best tilt, if that shortens the period.
_ROOM = 5.0
# Numbers of terms are tried in steps of this factor.
_RATIO = 1.4
# A series that cuts off more than this share of its first term is not worth summing.
_USEFUL = 1e-3
_BISECTIONS, _NEWTON_STEPS, _WIDENINGS = 7, 4, 5


@dataclass(frozen=True)
class Series:
    """Of R states. Tensors are (R, 1) unless they say otherwise, and methods take and give (R, N)."""

    tilt: float
    period: float
    #: M(z_k) is within exp(`log`) `radius` of exp(`log`) `values` (R, K), for k from 0. The radius may be (R, K) too.
    log: Tensor
    radius: Tensor
    values: Tensor
    #: The later terms of the sums with z and with z^2 add up to at most exp of these (R, 2), at y = 0.
    log_rest: Tensor
    chernoff: Chernoff
    centre: Tensor
    spread: Tensor

    @classmethod
    def planned(
        cls, transform: Transform, sign: int, chernoff: Chernoff, rows: Tensor, y: Tensor, goal: float
    ) -> "Series | None":
        """Of all states. It aims at an error of `goal` in the tails of `rows` (R,) from `y` (R,) on."""
        if (
            chosen := _tilt_and_period(chernoff.tilts, chernoff.logs[rows] - y[:, None] * chernoff.tilts, goal)
        ) is None:
            return None
        index, period = chosen
        tilt, step = float(chernoff.tilts[index]), 2 * math.pi / period
        size = (chernoff.logs[rows, index] - tilt * y).exp()
        precision = min(1e-3, max(1e-13, goal / max(float(size.nan_to_num(0.0, 0.0).max()), 1e-300)))
        fixed, lane = transform.work(tilt + 100 * step, precision)
        most = min(LIMITS.series_terms, (LIMITS.series_work - fixed) / lane)
        if most < 4:
            return None
        counts = sorted({math.ceil(4 * _RATIO**k) for k in range(1 + int(math.log(most / 4, _RATIO)))})
        t = step * y.new_tensor([*counts, *(counts[-1] * far for far in (3, 10, 100, 1e4))])
        log_rest = log_rests(transform.log_envelope(sign * tilt, t), t, BLUR * period)[:, : len(counts)]
        if (last := first_enough((log_rest[rows, :, 0] - tilt * y[:, None]).exp(), size, goal)) is None:
            return None
        t = step * torch.arange(counts[last] + 1, dtype=F64, device=y.device)
        log, radius, values = transform.at(sign * tilt, t, precision)
        values = values if sign > 0 else values.conj().resolve_conj()
        columns = sign * transform.centre[:, None], transform.spread[:, None]
        return cls(tilt, period, log, radius, values, log_rest[:, last], chernoff, *columns)

    def __getitem__(self, rows: Tensor) -> Self:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        parts: dict[str, Any] = {
            name: x.rows(rows) if isinstance(x, Chernoff) else x[rows]
            for name, x in own.items()
            if not isinstance(x, float)
        }
        return replace(self, **parts)

    @property
    def width(self) -> int:
        return self.values.shape[1] + len(self.chernoff.tilts)

    def _points(self) -> tuple[Tensor, Tensor]:
        """The z_k and their weights (K,). The terms for k and -k are conjugate."""
        k = torch.arange(self.values.shape[1], dtype=F64, device=self.log.device)
        return torch.complex(k * 0 + self.tilt, k * (2 * math.pi / self.period)), (1 + k.sign()) / self.period

    def _sum(self, y: Tensor, power: int) -> Tensor:
        z, weights = self._points()
        terms, phase = (self.values * (weights / z**power))[:, None], y[:, :, None] * z.imag
        return (terms.real * phase.cos() + terms.imag * phase.sin()).sum(2) * (self.log - self.tilt * y).exp()

    def _error(self, y: Tensor, power: int) -> Tensor:
        """Of `_sum`: from the values, from rounding, from the blur, and from the terms that are left out."""
        z, weights = self._points()
        weights, sizes, blur = weights / z.abs() ** power, self.values.abs(), BLUR * self.period
        plain, steep = (sizes @ (weights * factor)[:, None] for factor in (1, z.abs()))
        own = (self.radius * weights * (1 + blur * z.abs())).sum(1, keepdim=True) + ROUNDING * (
            1 + len(z) / 16 + self.log.abs()
        ) * plain
        own = own + (blur + ROUNDING * y.abs()) * steep
        rest = self.log_rest[:, power - 1, None]
        return 1.001 * (own * (self.log - self.tilt * y).exp() + (rest - self.tilt * y).exp())

    def _beyond(self, y: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """Chernoff's bounds on the function at y, and on the sum of its copies from y + L, y + 2 L, ..."""
        logs = self.chernoff.exponents(y - BLUR * self.period, power)
        gaps = ((self.chernoff.tilts - self.tilt) * self.period).clamp(min=0)
        return logs.amin(2).exp(), (logs - gaps - (-(-gaps).expm1()).log()).amin(2).exp() * 1.001

    def tail(self, y: Tensor) -> Interval:
        """Bounds that hold both P(Y > y) and P(Y >= y)."""
        total, error, (most, later) = self._sum(y, 1), self._error(y, 1), self._beyond(y, 1)
        low = total - error - later - 1.001 / math.expm1(min(700.0, self.tilt * self.period))
        return low.nan_to_num(0.0, 0.0, 0.0).clamp(0, 1), torch.fmin(total + error, most).nan_to_num(1.0).clamp(0, 1)

    def stop_loss(self, y: Tensor) -> Interval:
        """Bounds on E(Y - y)+."""
        total, error, later = self._sum(y, 2), self._error(y, 2), self._beyond(y, 2)[1]
        copies = 1.001 / math.expm1(min(700.0, self.tilt * self.period))
        return total - error - later - copies * (total + error + self.period * (1 + copies)), total + error

    def quantile(self, share: Tensor) -> Interval:
        """Bounds on every y with P(Y > y) <= `share` <= P(Y >= y). The search is a guess, and each end is checked."""
        low = self.centre - self.spread * (share / (1 - share)).sqrt()
        high = self.chernoff.quantile(share)
        for _ in range(_BISECTIONS):
            y = (low + high) / 2
            is_below = self._sum(y, 1) > share
            low, high = torch.where(is_below, y, low), torch.where(is_below, high, y)
        for _ in range(_NEWTON_STEPS):
            miss, density = self._sum(y, 1) - share, self._sum(y, 0).abs()
            y = (y + (miss / density).nan_to_num(0.0)).clamp(low, high)
        least, most = self.tail(y)
        margin = 1.05 * torch.maximum(share - least, most - share) / density + ROUNDING * y.abs()
        low, high = torch.full_like(y, -math.inf), torch.full_like(y, math.inf)
        for _ in range(_WIDENINGS):
            low = torch.where(self.tail(y - margin)[0] > share, low.maximum(y - margin), low)
            high = torch.where(self.tail(y + margin)[1] < share, high.minimum(y + margin), high)
            if bool((high - low).isfinite().all()):
                break
            margin = margin * 4
        return low, high

    def tail_mean(self, share: Tensor) -> Interval:
        """Bounds on the mean of the highest `share` of Y (lemma 12)."""
        low, high = self.quantile(share)
        y = (low + high) / 2
        (least, most), (under, over) = self.tail(y), self.stop_loss(y)
        slope = torch.maximum(most - share, share - least) / share
        margin = ROUNDING * (y.abs() + over.abs() / share)
        ends = y + under / share - slope * (high - low) - margin, y + over / share + margin
        return ends[0].nan_to_num(-math.inf, -math.inf, -math.inf), ends[1].nan_to_num(math.inf, math.inf, math.inf)


def _tilt_and_period(tilts: Tensor, logs: Tensor, goal: float) -> tuple[int, float] | None:
    """The tilt that serves most rows with the shortest period. `logs` (R, J) are their Chernoff bounds."""
    depth, periods = math.log(2 / goal), torch.full_like(logs, math.inf)
    for index in range(len(tilts) - 1):
        right = ((logs[:, index + 1 :] + depth) / (tilts[index + 1 :] - tilts[index])).amin(1)
        periods[:, index] = torch.maximum(right, depth / tilts[index])
    least = logs.masked_fill(~periods.isfinite(), math.inf).amin(1, keepdim=True)
    is_served = periods.isfinite() & (logs <= least + math.log(_ROOM))
    served = is_served.sum(0)
    longest = periods.masked_fill(~is_served, 0.0).amax(0).masked_fill_(served < served.max(), math.inf)
    index = int(longest.argmin())
    return (index, float(longest[index])) if int(served.max()) else None


def first_enough(rest: Tensor, size: Tensor | float, goal: float) -> int | None:
    """The first column of `rest` (R, K) that meets `goal`, or is nearly as low as the last. None if no row gains."""
    if not bool((is_useful := rest[:, -1] <= _USEFUL * size).any()):
        return None
    return int((rest > (2 * rest[:, -1:]).clamp(min=goal))[is_useful].sum(1).max())


def log_rests(envelope: Tensor, t: Tensor, blur: float) -> Tensor:
    """The logs (S, K, 2) of lemma 11's bounds on the terms beyond each `t` (K,), from their log `envelope` (S, K)."""
    first = torch.cat([t.log().diff(), 1 + (2 / (blur * t[-1:])).log().clamp(min=0)])
    second = torch.cat([-t.reciprocal().diff(), 1 / t[-1:]])
    terms = envelope[:, :, None] + (torch.stack([first, second], 1) / math.pi).log()
    return terms.flip(1).logcumsumexp(1).flip(1).nan_to_num_(math.inf, math.inf)
