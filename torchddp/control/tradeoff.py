"""The mean against a risk. Each blend of the two gives a point of the frontier, and a line that no policy beats."""

import heapq
import itertools
import math
from dataclasses import dataclass

from ..laws.distribution import ReturnDistribution
from ..risk import CVaR, Limit, Mean, Objective, Quantile, Threshold
from .goals import BELOW, Goal
from .problem import Problem
from .rules import Rules
from .search import Found

_MAX_BLENDS, _SHARPENINGS = 24, 3
# Two figures are the same if they differ by this share of their scale.
_SAME = 1e-9
# A point of a frontier must lie beyond the line between its neighbours by this share of the frontier's length.
_VISIBLE = 2e-5


@dataclass(frozen=True)
class Point:
    """A policy with its `mean` and `risk`, for rewards; and what it was the best at, to within `tol`."""

    mean: float
    risk: float
    objective: Objective
    found: Found
    tol: float

    @property
    def policy(self) -> tuple[Rules, ReturnDistribution | None]:
        assert self.found.rules is not None
        return self.found.rules, self.found.law


class TradeOff:
    def __init__(self, problem: Problem, risk: CVaR | Threshold, tol: float | None) -> None:
        self.problem, self.risk, self.tol, self.scale = problem, risk, tol, problem.submodel.scale
        self.aim = problem.aim(risk)
        #: The scale of the risk.
        self.unit = 1.0 if isinstance(risk, Threshold) else self.scale

    def _risk_of(self, law: ReturnDistribution) -> float:
        return self.aim.score(law) if isinstance(self.aim, Goal) else float(law.mean)

    def boldest(self) -> Point:
        problem, mean = self.problem, self.problem.submodel.mean
        found = Found(mean, mean, problem.usual_rules, problem.usual_law)
        return Point(mean, self._risk_of(problem.usual_law), Mean(), found, math.inf)

    def solved(self, objective: Objective, tol: float | None, into: list[Point]) -> Point:
        """Also appends it to `into`; and if the time is up, the best policy until then."""
        aim = self.problem.aim(objective)
        found, tol = self.problem.unsolved(aim), tol or self.problem.default_gap(aim)
        try:
            self.problem.solve(aim, tol, found)
            if found.rules is None:
                found.offer(self.problem.usual_rules, self.problem.usual_value(aim), self.problem.usual_law)
            assert found.rules is not None
            found.law = self.problem.law(found.rules) if found.law is None else found.law
        finally:
            if found.law is not None:
                into.append(Point(float(found.law.mean), self._risk_of(found.law), objective, found, tol))
        return into[-1]

    def weights(self, bold: Point, safe: Point) -> tuple[float, float]:
        """Of the mean and the risk, in the blend that is indifferent between two points. They add up to 1."""
        gained, lost = safe.risk - bold.risk, bold.mean - safe.mean
        return gained / (gained + lost), lost / (gained + lost)

    def are_apart(self, bold: Point, safe: Point) -> bool:
        return safe.risk - bold.risk > _SAME * self.unit and bold.mean - safe.mean > _SAME * self.scale

    def frontier(self, most: int, points: list[Point]) -> None:
        """Fills `points` until `most` are efficient. Each blend is the one between the two that lie farthest apart."""
        points.append(self.boldest())
        count = itertools.count()
        waiting = [(0.0, next(count), points[0], self.solved(self.risk, self.tol, points))]
        for _ in range(3 * most):
            if not waiting or len(self.efficient(points)) >= most:
                break
            *_, bold, safe = heapq.heappop(waiting)
            if not self.are_apart(bold, safe):
                continue
            of_mean, of_risk = self.weights(bold, safe)
            new = self.solved(of_mean * Mean() + of_risk * self.risk, self.tol, points)
            gain = of_mean * (new.mean - bold.mean) + of_risk * (new.risk - bold.risk)
            length = of_mean * (points[0].mean - points[1].mean) + of_risk * (points[1].risk - points[0].risk)
            if gain <= max(new.found.gap / 4, _VISIBLE * length):
                points.pop()
                continue
            for left, right in ((bold, new), (new, safe)):
                area = (right.risk - left.risk) * (left.mean - right.mean)
                heapq.heappush(waiting, (-area, next(count), left, right))

    def efficient(self, points: list[Point]) -> list[Point]:
        """Those that no other beats in both, by falling mean."""
        kept: list[Point] = []
        for point in sorted(points, key=lambda point: -point.mean):
            if not kept or point.risk > kept[-1].risk + _SAME * self.unit:
                is_as_good = bool(kept) and point.mean >= kept[-1].mean - _SAME * self.scale
                kept[len(kept) - is_as_good :] = [point]
        return kept


class Constrained:
    """The best mean with a risk of at least `level`. A blend's bound, less its risk's weight times `level`, bounds the
    mean of every policy that keeps the limit, even of one that randomises (docs/proofs.md, lemma 25)."""

    def __init__(self, problem: Problem, limit: Limit, tol: float) -> None:
        risk, self.limit, self.problem, self.tol = limit.risk, limit, problem, tol
        if limit.is_upper != (problem.sign < 0 and not isinstance(risk, Threshold)):
            what = (
                "a probability" if isinstance(risk, Threshold) else "of a cost" if problem.sign < 0 else "of a reward"
            )
            turned = Limit(risk, limit.level, not limit.is_upper)
            mend = "" if isinstance(risk, Threshold) else f", or set minimize={problem.sign > 0}"
            raise ValueError(f"subject_to is {limit!r}, which asks for more risk: it is {what}; write {turned!r}{mend}")
        if isinstance(risk, Quantile):
            # The quantile is at least x just if a lower return is less likely than its level.
            self.level, self.slack, risk = 1 - risk.alpha * BELOW, 0.0, Threshold(limit.level)
        else:
            self.level = limit.level if isinstance(risk, Threshold) else problem.sign * limit.level
            self.slack = _SAME / 10 * (1.0 if isinstance(risk, Threshold) else problem.submodel.scale)
        assert isinstance(risk, CVaR | Threshold)
        self.trade, self.bound, self.points = TradeOff(problem, risk, None), problem.submodel.mean, list[Point]()
        #: True if no further blend can narrow the gap.
        self.is_exhausted = False

    def _keeps(self, point: Point) -> bool:
        return point.risk >= self.level - self.slack

    @property
    def best(self) -> Point | None:
        return max(filter(self._keeps, self.points), key=lambda point: point.mean, default=None)

    def _safest(self) -> Point:
        tol, risk = None, self.trade.risk
        for _ in range(_SHARPENINGS):
            if self._keeps(safe := self.trade.solved(risk, tol, self.points)):
                return safe
            if safe.found.bound < self.level - self.slack or safe.found.gap > safe.tol or safe.found.gap <= 0:
                break
            tol = safe.found.gap / 8
        factor = self.problem.factor(self.trade.aim)
        reached, bound = factor * safe.risk + 0.0, factor * safe.found.bound + 0.0
        if safe.found.bound < self.level - self.slack or safe.found.gap <= self.slack:
            raise ValueError(
                f"no policy has {self.limit!r}: none has a {risk!r} better than {bound:.8g}; ease the limit"
            )
        raise ValueError(
            f"no policy with {self.limit!r} was found: the best {risk!r} lies between {reached:.8g} and {bound:.8g}; "
            "ease the limit"
        )

    def run(self) -> None:
        trade = self.trade
        self.points.append(bold := trade.boldest())
        safe = bold if self._keeps(bold) else self._safest()
        is_exact = safe.found.gap <= _SAME * trade.unit
        for _ in range(_MAX_BLENDS):
            assert self.best is not None
            if self.bound - self.best.mean <= (0.0 if is_exact else self.tol) or not trade.are_apart(bold, safe):
                return
            of_mean, of_risk = trade.weights(bold, safe)
            price = of_risk / of_mean
            new = trade.solved(Mean() + price * trade.risk, None if is_exact else self.tol / 2, self.points)
            self.bound = min(self.bound, new.found.bound - price * self.level)
            gain = new.mean - bold.mean + price * (new.risk - bold.risk)
            if gain <= _SAME * (trade.scale + price * trade.unit) and not bold.risk < new.risk < safe.risk:
                self.is_exhausted = True
                return
            bold, safe = (bold, new) if self._keeps(new) else (new, safe)
