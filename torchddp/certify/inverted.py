"""Intervals from the series of `series.py`: one for each half of the laws, and more for what those leave too wide."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import block_size, slices
from ..strategies.kinds import reward_unit
from .chernoff import Chernoff
from .series import Interval, Series
from .transform import Transform
from .untilted import untilted

# The error of a CDF that the first series of a side aims at.
_GOAL = 1e-9
# A far tail is tilted by at most this many over the rewards' unit.
_REACH = 1e4
_EPSILON = 2.3e-16


class Inverted:
    """It keeps what the intervals of one model share. `kind` is as in `intervals.interval`."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform
        self.halves: dict[int, Series | None] = {}

    def interval(self, kind: str, rows: Tensor, values: Tensor, wanted: Tensor, rounds: int) -> Interval:
        """Of `rows` (R,) at `values` (R, N). So many more `rounds` each serve the entry that is widest for `wanted`."""
        low, high = torch.full_like(values, 0 if kind == "cdf" else -math.inf), torch.full_like(values, math.inf)
        signs, is_open = self._signs(kind, rows, values), (self.transform.spread[rows, None] > 0) & values.isfinite()
        if kind != "cdf":
            is_open &= (values > 0) & (values < 1)

        def narrow(series: Series | None, sign: int) -> None:
            if series is not None:
                for part in slices(len(rows), series.width * values.shape[1], block_size(rows.device)):
                    own = self._read(kind, series[rows[part]], sign, rows[part], values[part])
                    low[part], high[part] = torch.fmax(low[part], own[0]), torch.fmin(high[part], own[1])

        for sign in signs[is_open].unique().tolist():
            narrow(self._half(sign, rows), sign)
        for _ in range(rounds):
            excess = ((high - low) / wanted).masked_fill_(~is_open, 0.0)
            row, column = divmod(int(excess.argmax()), values.shape[1])
            if not (before := float(excess[row, column])) > 1:
                break
            sign, goal = int(signs[row, column]), float(wanted.expand_as(values)[row, column])
            narrow(self._aimed(kind, sign, rows[row, None], float(values[row, column]), goal), sign)
            is_open[row, column] = False
            if not float((high - low)[row, column]) / goal < before:
                break
        return low, high

    def _signs(self, kind: str, rows: Tensor, values: Tensor) -> Tensor:
        """The tail, -1 or 1, that each entry lies in."""
        middle = (self.transform.offset + self.transform.centre)[rows, None] if kind == "cdf" else 0.5
        return 2 * (torch.full_like(values, kind == "upper cvar") > 0 if "cvar" in kind else values > middle).long() - 1

    def _half(self, sign: int, rows: Tensor) -> Series | None:
        transform, rows = self.transform, rows[self.transform.spread[rows] > 0]
        if not self.halves and self._near:
            self.halves.update(untilted(transform, self._near, rows, _GOAL))
        if sign not in self.halves and self._near:
            y = sign * transform.centre[rows]
            self.halves[sign] = Series.planned(transform, sign, self._near[sign], rows, y, _GOAL)
        return self.halves.get(sign)

    @cached_property
    def _near(self) -> dict[int, Chernoff]:
        return Chernoff.of(self.transform, 0.0)

    @cached_property
    def _far(self) -> dict[int, Chernoff]:
        return Chernoff.of(self.transform, _REACH / reward_unit(self.transform.edges))

    def _aimed(self, kind: str, sign: int, row: Tensor, value: float, width: float) -> Series | None:
        transform = self.transform
        if (chernoff := self._far.get(sign)) is None:
            return None
        if kind == "cdf":
            return Series.planned(
                transform, sign, chernoff, row, sign * (value - transform.offset[row]), min(width, 1) / 8
            )
        share = 1 - value if kind == "quantile" and sign > 0 else value
        # Chernoff's bound is some ten times the truth, and its tilt is about the slope of the log tail.
        y, index = ((chernoff.logs[row] - math.log(min(1.0, 10 * share))) / chernoff.tilts).min(1)
        slope = max(float(chernoff.tilts[index]), 0.3 / float(transform.spread[row]))
        return Series.planned(transform, sign, chernoff, row, y, max(1e-300, share * min(1.0, width * slope) / 16))

    def _read(self, kind: str, series: Series, sign: int, rows: Tensor, values: Tensor) -> Interval:
        offset = self.transform.offset[rows, None]
        if kind == "cdf":
            low, high = series.tail(sign * (values - offset))
            return (low, high) if sign < 0 else (1 - high - _EPSILON, 1 - low + _EPSILON)
        if kind == "quantile":
            # Rounding 1 - level may raise or lower the share, unless the level is at least a half.
            low, high = series.quantile(values if sign < 0 else (1 - values).masked_fill(values < 0.5, math.nan))
        else:
            low, high = series.tail_mean(values)
        low, high = (offset - high, offset - low) if sign < 0 else (offset + low, offset + high)
        return low - _EPSILON * low.abs(), high + _EPSILON * high.abs()
