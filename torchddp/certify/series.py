"""A tail as a Fourier series of the tilted law, with a proved error (lemma 11 of docs/proofs.md).

For Y = sign (G - offset), a tilt l > 0 and z_k = l + 2 pi i k / L, the sum over k of M(z_k) exp(-z_k y) / (L z_k) is
P(Y > y), but for copies from y + L, y - L, ... The choice of l, of L and of the number of terms decides only how wide
the bounds are.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from .chernoff import Chernoff
from .sums import HAIR, Interval, Sum, blurred_reach, blurred_rests, first_enough, log_rests
from .transform import Transform

# The terms may be this many times larger than at the best tilt, if that shortens the period.
_ROOM = 5.0
# Numbers of terms are tried in steps of this factor.
_RATIO = 1.4


@dataclass(frozen=True)
class Series(Sum):
    chernoff: Chernoff

    @classmethod
    def planned(
        cls,
        transform: Transform,
        sign: int,
        chernoff: Chernoff,
        rows: Tensor,
        y: Tensor,
        goal: float,
        blur: float = 0.0,
    ) -> "Series | None":
        """Of all states. It aims at an error of `goal` in the tails of `rows` (R,) from `y` (R,) on.

        A `blur` is raised if its terms would be too many.
        """
        logs = chernoff.blurred(blur).logs[rows] - y[:, None] * chernoff.tilts
        if (chosen := _tilt_and_period(chernoff.tilts, logs, goal)) is None:
            return None
        index, period = chosen
        tilt, step, size = float(chernoff.tilts[index]), 2 * math.pi / period, logs[:, index].exp()
        precision = min(1e-3, max(1e-13, goal / max(float(size.nan_to_num(0.0, 0.0).max()), 1e-300)))
        fixed, lane = transform.work(tilt + 100 * step + (blur and 5 / blur), precision)
        terms = min(LIMITS.blurred_terms, LIMITS.series_entries / len(chernoff.logs)) if blur else LIMITS.series_terms
        if (most := min(terms, (LIMITS.series_work / (1 + 4 * (blur > 0)) - fixed) / lane)) < 4:
            return None
        if blur:
            reach = blurred_reach(precision / 100)
            count = int(min(most, 1 + reach / (blur * step)))
            blur = max(blur, reach / (count * step))
        else:
            counts = sorted({math.ceil(4 * _RATIO**k) for k in range(1 + int(math.log(most / 4, _RATIO)))})
            t = step * y.new_tensor([*counts, *(counts[-1] * far for far in (3, 10, 100, 1e4))])
            log_rest = log_rests(transform.log_envelope(sign * tilt, t), t, HAIR * period)[:, : len(counts)]
            if (last := first_enough((log_rest[rows, :, 1] - tilt * y[:, None]).exp(), size, goal)) is None:
                return None
            count, log_rest = counts[last], log_rest[:, last]
        t = step * torch.arange(count + 1, dtype=F64, device=y.device)
        log, radius, values = transform.at(sign * tilt, t, precision)
        values = values if sign > 0 else values.conj().resolve_conj()
        if blur:
            log = log + (blur * tilt) ** 2 / 2
            values = values * (blur**2 * t * torch.complex(-t / 2, t * 0 + tilt)).exp()
            log_rest = log + radius.log1p() + blurred_rests(blur, t[-1])
        columns = sign * transform.centre[:, None], transform.spread[:, None]
        return cls(tilt, period, log, radius, values, log_rest, *columns, chernoff.blurred(blur), blur=blur)

    def _points(self) -> tuple[Tensor, Tensor]:
        k = torch.arange(self.values.shape[1], dtype=F64, device=self.log.device)
        return torch.complex(k * 0 + self.tilt, k * (2 * math.pi / self.period)), (1 + k.sign()) / self.period

    def _beyond(self, y: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """Chernoff's bounds on the function at y, and on the sum of its copies from y + L, y + 2 L, ..."""
        logs = self.chernoff.exponents(y - HAIR * self.period, power)
        gaps = ((self.chernoff.tilts - self.tilt) * self.period).clamp(min=0)
        return logs.amin(2).exp(), (logs - gaps - (-(-gaps).expm1()).log()).amin(2).exp() * 1.001

    def _tail(self, y: Tensor, total: Tensor) -> Interval:
        error, (most, later) = self._error(y, 1), self._beyond(y, 1)
        low = total - error - later - 1.001 / math.expm1(min(700.0, self.tilt * self.period))
        return low, torch.fmin(total + error, most)

    def _stop_loss(self, y: Tensor, total: Tensor) -> Interval:
        error, later = self._error(y, 2), self._beyond(y, 2)[1]
        copies = 1.001 / math.expm1(min(700.0, self.tilt * self.period))
        return total - error - later - copies * (total + error + self.period * (1 + copies)), total + error

    def _bracket(self, share: Tensor) -> Interval:
        return self.centre - self.spread * (share / (1 - share)).sqrt(), self.chernoff.quantile(share)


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
