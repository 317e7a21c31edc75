"""The series without a tilt, which needs only the real line (lemmas 13 and 18 of docs/proofs.md).

At t_k = (2 k + 1) pi / L, the sum of 2 sin(t_k u) / (L t_k) is half the sign of u, for |u| < L. What lies beyond L is
bounded by Chernoff's inequality under light tails, and otherwise by the variance and the first term.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, extremes
from ..laws.base import wave
from .characteristic import Characteristic
from .chernoff import Chernoff
from .sums import HAIR, Interval, Sum, blurred_reach, blurred_rests, first_enough, log_rests

# A heavy law's period is at least this many deviations.
_SHORTEST = 12.0


@dataclass(frozen=True)
class Untilted(Sum):
    """`values` are the characteristic function at the t_k."""

    #: The mean of Y is within this of `centre`.
    drift: float

    @abstractmethod
    def _outside(self, y: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """Bounds on the function from a little less than L above y, and on its mirror image from as far below."""

    def _points(self) -> tuple[Tensor, Tensor]:
        t = _frequencies(self.values.shape[1], self.period, self.log.device)
        return torch.complex(t * 0, t), torch.full_like(t, 2 / self.period)

    def _base(self, y: Tensor, power: int) -> Tensor | float:
        return (self.centre - y) / 2 + self.period / 4 if power == 2 else power / 2

    def _tail(self, y: Tensor, total: Tensor) -> Interval:
        error, (above, below) = self._error(y, 1) + ROUNDING, self._outside(y, 1)
        return total - error - below, total + error + above

    def _stop_loss(self, y: Tensor, total: Tensor) -> Interval:
        above, below = self._outside(y, 2)
        error = self._error(y, 2) + self.drift / 2 + ROUNDING * (self.period + y.abs() + self.centre.abs())
        return total - error, total + error + above + below


@dataclass(frozen=True)
class Light(Untilted):
    chernoff: Chernoff
    #: Of -Y.
    opposite: Chernoff

    def _outside(self, y: Tensor, power: int) -> tuple[Tensor, Tensor]:
        reach = self.period * (1 - 2 * HAIR)
        return self.chernoff.bound(y + reach, power), self.opposite.bound(reach - y, power)

    def _missed_bumps(self, y: Tensor) -> Tensor:
        above, below = self._outside(y, 1)
        return 1.001 * (above + below)

    def _tail(self, y: Tensor, total: Tensor) -> Interval:
        low, high = super()._tail(y, total)
        return torch.fmax(low, 1 - ROUNDING - self.opposite.bound(-y, 1)), torch.fmin(high, self.chernoff.bound(y, 1))

    def _bracket(self, share: Tensor) -> Interval:
        return self.centre - self.spread * (share / (1 - share)).sqrt(), self.chernoff.quantile(share)


@dataclass(frozen=True)
class Heavy(Untilted):
    """`spread` bounds the root of E(Y - `centre`)^2."""

    def _outside(self, y: Tensor, power: int) -> tuple[Tensor, Tensor]:
        t, gap = math.pi / self.period, (self.centre - y).abs()
        square = (self.spread**2 + 2 * gap * self.drift + gap**2) * (1 + ROUNDING)
        first = (self.values[:, :1] * wave(-t * y)).real + self.radius[:, :1] + ROUNDING * (1 + t * y.abs())
        reach = 0.99 * self.period
        both = (square - 2 * (1 - first) / t**2) / 0.58 / (reach**2 if power == 1 else 4 * reach)
        return both, both if power == 1 else torch.zeros_like(both)

    def _bracket(self, share: Tensor) -> Interval:
        odds = (share / (1 - share)).sqrt()
        return self.centre - self.spread * odds, self.centre + (self.spread / odds).clamp(max=self.period / 2)


def light(
    line: Characteristic, chernoff: dict[int, Chernoff], rows: Tensor, goal: float, blur: float = 0.0, work: float = 0.0
) -> dict[int, Sum]:
    """For each sign, the series of all states, which aims at `goal` for `rows`. Empty where it would not pay.

    A `blur` is raised until the series takes at most `work`.
    """
    far = rows.new_full((1, 1), goal, dtype=F64)
    below, above = (side.rows(rows).blurred(blur).quantile(far) for side in chernoff.values())
    period, derivative = float((below + above).max()), partial(_log_moment, line.model.centre, chernoff)
    if not 0 < period < math.inf:
        return {}
    if blur:
        count = math.ceil(blurred_reach(goal) / blur * period / (2 * math.pi) + 0.5)
        count = min(count, LIMITS.blurred_terms, LIMITS.series_entries // line.edges.rows)
    elif found := _rests(line, rows, period, math.pi / period, goal):
        count, log_rest = math.ceil(found[0] * period / (2 * math.pi) + 0.5), found[1]
    else:
        return {}
    while True:
        t = _frequencies(count, period, rows.device)
        if count < (16 if blur else 1):
            return {}
        rungs = line.rungs(t, rows, goal, derivative)
        if (excess := line.work(count, float(t[-1]), goal, rungs) / (work or LIMITS.series_work)) <= 1:
            break
        count = int(count / max(1.1, excess)) if blur else 0
    values, radius = line.at(t, goal) if rungs is None else line.interpolated(t, goal, rungs, derivative)
    centre, spread = line.model.centre[:, None], line.model.spread[:, None]
    if blur:
        blur = max(blur, blurred_reach(goal) / float(t[-1]))
        fading, log_rest = (-((blur * t) ** 2) / 2).exp(), blurred_rests(blur, t[-1]).expand(len(centre), -1)
        values, radius = values * fading, radius * fading
    radius, sides = radius.expand(values.shape), {sign: side.blurred(blur) for sign, side in chernoff.items()}
    return {
        sign: Light(
            *(0.0, period, centre * 0, radius, own, log_rest, sign * centre, spread, line.drift),
            *(sides[sign], sides[-sign]),
            blur=blur,
        )
        for sign, own in _both(values)
    }


def heavy(line: Characteristic, rows: Tensor, goal: float, work: float) -> dict[int, Sum]:
    """As `light`, with as long a period as the tails need and the `work` allows."""
    widest, power = extremes(line.norm[rows], line.norm[rows] > 0)[1], min(4.0, line.edges.rewards.tail_power)
    period = widest * (2 * power**2 / goal) ** (1 / power)
    if not 0 < period < math.inf or not (found := _rests(line, rows, period, 0.05 / widest, goal)):
        return {}
    top, log_rest = found
    fixed, both = (line.work(count, top, goal, None) for count in (0, 1))
    count = min(LIMITS.series_terms, (work - fixed) / (both - fixed), top * period / (2 * math.pi) + 1)
    if not count >= 1 + _SHORTEST * widest * top / (2 * math.pi):
        return {}
    period = (2 * int(count) - 1) * math.pi / top * (1 - 1e-9)
    values, radius = line.at(_frequencies(int(count), period, rows.device), goal)
    centre, norm, radius = line.model.centre[:, None], line.norm[:, None], radius.expand(values.shape)
    # A shorter period than the one that was planned has a thinner hair, whose logarithm enters the rest.
    return {
        sign: Heavy(0.0, period, centre * 0, radius, own, log_rest + math.log(2), sign * centre, norm, line.drift)
        for sign, own in _both(values)
    }


def _both(values: Tensor) -> tuple[tuple[int, Tensor], tuple[int, Tensor]]:
    return (1, values), (-1, values.conj().resolve_conj())


def _frequencies(count: int, period: float, device: torch.device) -> Tensor:
    return (2 * torch.arange(count, dtype=F64, device=device) + 1) * (math.pi / period)


def _rests(line: Characteristic, rows: Tensor, period: float, low: float, goal: float) -> tuple[float, Tensor] | None:
    """The frequency beyond which the terms of `rows` are negligible, and their `log_rests` (S, 3) there."""
    if (found := line.log_envelope(low, low * 2 * LIMITS.series_terms, rows, goal)) is None:
        return None
    t, log_rest = found[0], log_rests(found[1], found[0], HAIR * period)
    last = first_enough(log_rest[rows, :, 1].exp(), 1.0, goal)
    return None if last is None else (float(t[last]), log_rest[:, last])


def _log_moment(centre: Tensor, chernoff: dict[int, Chernoff], _: Tensor, order: int) -> Tensor:
    """The logs (S, 1) of bounds on E |G - centre|^n, since u^n <= (n / (e l))^n exp(l u) for u >= 0."""
    sides = [
        (side.exponents(sign * centre[:, None], 1) + order * ((order / side.tilts).log() - 1)).amin(2)
        for sign, side in chernoff.items()
    ]
    return torch.logaddexp(*sides)
