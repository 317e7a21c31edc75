"""Intervals under rewards that have a formula for E exp(z R).

A smooth law gets one series for each half, and tilted ones for what those leave too wide. Any other law is blurred.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.limits import LIMITS
from ..model.edges import Edges
from ..strategies.kinds import reward_unit
from .characteristic import Characteristic
from .chernoff import Chernoff
from .inverted import EPSILON, Inverted, Query
from .series import Series
from .sums import Sum
from .transform import Transform
from .untilted import light

Place = tuple[int, int]
# The error of a CDF that the first sums aim at, without a blur and with one.
_GOAL, _BLURRED_GOAL = 1e-9, 1e-5
# Unless a width is asked for, these shares of the spread are enough: for a smooth law, and for any other.
_NARROW, _ROUGH = 1e-5, {"quantile": 8e-3, "cvar": 5e-4, "upper cvar": 5e-4, "cdf": 4e-3}
# A blurred interval that its work left at most so many times wider than that is still narrower than a certificate.
_SLACK = 4.0
# So many tilted series may follow the first, without a width and with one. Without, none does beyond this memory.
_ROUNDS, _LONG_MEMORY = (2, 24), 250
# A far tail is tilted by at most this many over the rewards' unit; next to the end of a bounded law, by the second.
_REACHES = 1e4, 1e11
# One blurred sum serves the states whose spreads are within this factor of one of them. So many are kept.
_ALIKE, _GROUPS = 6.0, 3
# A first blur is this share of the spread, and so many finer ones may follow. A quantile's interval is 2.8 blurs wide.
_BLUR, _FINER = 2e-3, 4
# Half way between two points of a lattice, neither is felt through a blur of this share of the unit.
_LATTICE_BLUR = 1 / 20
# A share of a tail below this is far.
_FAR = 1e-4


class _Aim(NamedTuple):
    """A tilted series should have the error `goal` at `y` (1,), where Chernoff's best bound has this `tilt`."""

    sign: int
    chernoff: Chernoff
    y: Tensor
    goal: float
    tilt: float


class LightTails(Inverted):
    def __init__(self, edges: Edges, horizon: int | None, shown: Tensor) -> None:
        self.transform = Transform(edges, horizon)
        super().__init__(self.transform, self.transform.spread, shown)
        #: The first sums of each group, and the blurred ones, by their signs.
        self.halves = defaultdict[int, dict[int, Sum | None]](dict)
        self.sums: list[dict[int, Sum]] = []
        self.far: dict[float, dict[int, Chernoff]] = {}
        #: The last blur (S,) that was made for each state; 0 if none was.
        self.blurs = torch.zeros_like(self.scale)

    @cached_property
    def line(self) -> Characteristic:
        return Characteristic(self.transform)

    @cached_property
    def _near(self) -> dict[int, Chernoff]:
        return Chernoff.of(self.transform, 0.0)

    def _far(self, reach: float) -> dict[int, Chernoff]:
        if reach not in self.far:
            self.far[reach] = Chernoff.of(self.transform, reach / reward_unit(self.transform.edges))
        return self.far[reach]

    def sharpen(self, query: Query) -> bool:
        if self.transform.edges.is_discrete:
            return False
        wanted, is_open = self._wanted(query, _NARROW), self._open(query)
        for group, rows, is_own in self._groups(query, is_open):
            for sign in self._signs(query)[is_own].unique().tolist():
                if (half := self._half(self.halves[group], sign, rows)) is not None:
                    self._narrow(query, {sign: half}, is_own)
        rounds = _ROUNDS[1] if query.asked else _ROUNDS[0] * (self.model.memory < _LONG_MEMORY)
        _aim(query, wanted, rounds, is_open, lambda place: self._tilted(query, place, wanted, 0.0))
        return bool((query.width <= wanted).all())

    def _half(self, halves: dict[int, Sum | None], sign: int, rows: Tensor) -> Sum | None:
        transform = self.transform
        if not halves and self._near and self.line.has_ladder:
            halves.update(light(self.line, self._near, rows, _GOAL))
        if sign not in halves and self._near:
            y = sign * transform.centre[rows]
            halves[sign] = Series.planned(transform, sign, self._near[sign], rows, y, _GOAL)
        return halves.get(sign)

    def _aim_at(self, query: Query, place: Place, wanted: Tensor) -> _Aim | None:
        transform, sign, value = self.transform, int(self._signs(query)[place]), float(query.values[place])
        row, width, aim = query.rows[place[0], None], float(wanted[place]), None
        for reach in _REACHES:
            if (chernoff := self._far(reach).get(sign)) is None:
                break
            if query.kind == "cdf":
                y, goal = sign * (value - transform.offset[row]), min(width, 1) / 8
                least, index = (chernoff.logs[row] - y * chernoff.tilts).min(1)
            else:
                share = 1 - value if query.kind == "quantile" and sign > 0 else value
                # Chernoff's bound is some ten times the truth, and its tilt is about the slope of the log tail.
                least = transform.offset.new_tensor(math.log(min(1.0, 10 * share)))
                y, index = ((chernoff.logs[row] - least) / chernoff.tilts).min(1)
                slope = max(float(chernoff.tilts[index]), 0.3 / float(transform.spread[row]))
                goal = max(1e-300, share * min(1.0, width * slope) / 32)
            aim = _Aim(sign, chernoff, y, goal, float(chernoff.tilts[index]))
            if int(index) < len(chernoff.tilts) - 4 or query.asked is None or float(least) < math.log(goal):
                break
        return aim

    def _tilted(self, query: Query, place: Place, wanted: Tensor, blur: float) -> Series | None:
        """Narrows the entries by a series that is made for one of them."""
        if (aim := self._aim_at(query, place, wanted)) is None:
            return None
        sign, row = aim.sign, query.rows[place[0], None]
        if (found := Series.planned(self.transform, sign, aim.chernoff, row, aim.y, aim.goal, blur)) is not None:
            self._narrow(query, {sign: found}, self._open(query, wanted if blur else -1.0))
        return found

    def blur(self, query: Query) -> bool:
        wanted, edges = self._wanted(query, _ROUGH[query.kind]), self.transform.edges
        if query.asked and query.kind == "cdf" and bool(self._open(query, wanted).any()):
            self._by_chernoff(query)
        for sums in self.sums:
            self._narrow(query, sums, self._open(query, wanted))
        # A solve takes longer with the horizon, and so may this.
        steps = max(1.0, (self.model.horizon or 0) / 50)
        work = min(LIMITS.series_work / 2, LIMITS.first_blur * steps * (len(edges) + edges.rows + 100))
        for _ in range(_GROUPS):
            is_open = (self._open(query, wanted) & ~_is_far(query)).any(1) & (self.blurs[query.rows] == 0)
            if not len(rows := query.rows[is_open]) or not self._near:
                break
            ratios = self.scale[rows] / self.scale[rows].median()
            rows = rows[(ratios < _ALIKE) & (ratios > 1 / _ALIKE)]
            self._blurred(query, wanted, rows, _BLUR * float(self.scale[rows].min()), _BLURRED_GOAL, work)
        if query.asked:
            is_open = self._open(query, wanted) & ~_is_far(query) & (self.blurs[query.rows, None] > 0)
            _aim(query, wanted, _FINER, is_open, lambda place: self._blur_finer(query, place, wanted))
            is_open = self._open(query, wanted) & _is_far(query)
            _aim(query, wanted, _ROUNDS[1], is_open, lambda place: self._blur_far(query, place, wanted))
        return bool((query.width <= wanted * (1 if query.asked else _SLACK)).all())

    def _by_chernoff(self, query: Query) -> None:
        for sign, chernoff in self._far(_REACHES[0]).items():
            y = sign * (query.values - self.model.offset[query.rows, None]) - self.model.offset_error
            most = chernoff.rows(query.rows).bound(y, 1)
            if sign < 0:
                query.high = torch.fmin(query.high, most)
            else:
                query.low = torch.fmax(query.low, 1 - most - EPSILON)

    def _blurred(self, query: Query, wanted: Tensor, rows: Tensor, blur: float, goal: float, work: float) -> None:
        blur = max(blur, _least_blur(query))
        sums = light(self.line, self._near, rows, goal, blur, work)
        self.blurs[rows] = sums[1].blur if sums else blur
        if sums:
            self.sums = [*self.sums[1 - _GROUPS :], sums]
            self._narrow(query, sums, self._open(query, wanted))

    def _blur_finer(self, query: Query, place: Place, wanted: Tensor) -> None:
        row = query.rows[place[0], None]
        if math.isfinite(shortfall := _shortfall(query, place, wanted)):
            self._blurred(query, wanted, row, float(self.blurs[row]) / shortfall, _GOAL, LIMITS.series_work)

    def _blur_far(self, query: Query, place: Place, wanted: Tensor) -> None:
        if (aim := self._aim_at(query, place, wanted)) is None:
            return
        blur = max(0.05 / aim.tilt, _least_blur(query))
        for _ in range(_FINER):
            found = self._tilted(query, place, wanted, blur)
            if found is None or found.blur > 1.01 * blur or blur <= _least_blur(query):
                return
            if float(query.width[place]) <= float(wanted[place]):
                return
            blur = max(blur / min(30.0, _shortfall(query, place, wanted)), _least_blur(query))


def _aim(query: Query, wanted: Tensor, rounds: int, is_open: Tensor, serve: Callable[[Place], object]) -> None:
    """Each round serves the open entry that is widest for what is `wanted`, as long as that helps."""
    is_open = is_open.clone()
    for _ in range(rounds):
        excess = (query.width / wanted).masked_fill_(~is_open, 0.0)
        place = divmod(int(excess.argmax()), excess.shape[1])
        if not (before := float(excess[place])) > 1:
            break
        serve(place)
        is_open[place] = False
        if not float((query.width / wanted)[place]) < before:
            break


def _is_far(query: Query) -> Tensor:
    if query.kind == "cdf":
        return torch.minimum(query.high, 1 - query.low) < _FAR
    return (query.values if "cvar" in query.kind else torch.minimum(query.values, 1 - query.values)) < _FAR


def _least_blur(query: Query) -> float:
    return query.unit * _LATTICE_BLUR * (query.kind == "cdf")


def _shortfall(query: Query, place: Place, wanted: Tensor) -> float:
    """How many times too large a blur was, and a little more. A CVaR's interval falls with its square."""
    return 1.3 * float(query.width[place] / wanted[place]) ** (0.5 if "cvar" in query.kind else 1)
