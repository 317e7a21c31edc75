"""When a solve stops: by steps, by time, by a guaranteed tolerance, or by the method's own rule."""

import math
import time
from collections.abc import Sequence
from typing import Any

from ..analysis.bounds import ORDERS, residual_bound, tolerance_metric
from ..methods.plan import Plan
from ..model.outline import MAX_STEPS
from ..particles import ReturnDistribution, pin_to_zero

# A refinement aims this far past the tolerance, and multiplies the size by at most this much.
_OVERSHOOT, _MAX_GROWTH = 1.3, 8.0
# If the tolerance would need more memory than there is, refining ends at this many particles moved along edges.
_HOPELESS_WORK = 1 << 20
# A bound that falls by less than this between checks has stalled, which is tolerated this often in a row.
_PROGRESS, _MAX_STALLS = 0.9, 3


class Stopping:
    """After the loop, `shortfall` is None if the rule was met, and else says why not."""

    progress = ("next_check", "bound", "stalls")

    def __init__(self, plan: Plan, steps: int | None = None) -> None:
        """`steps` overrides every other rule."""
        self.plan, self.problem, self.steps = plan, plan.problem, steps
        self.started, self.size_limit = time.perf_counter(), plan.largest_size()
        self.shortfall: str | None = None
        self.next_check: int | None = None
        self.bound, self.stalls, self.checked_at, self.check_time = math.inf, 0, -1, 0.0
        #: The lowest bound seen, with its step and particles.
        self.best: tuple[float, int, ReturnDistribution] | None = None

    @property
    def metric(self) -> str:
        return tolerance_metric(self.problem.edges)

    def goes_on(self, particles: ReturnDistribution, history: Sequence[Any]) -> bool:
        problem, plan, k = self.problem, self.plan, len(history)
        if self.steps is not None:
            return k < self.steps
        if problem.tol is not None and problem.horizon is None:
            return self._short_of_tolerance(particles, history, problem.tol)
        if problem.iterations is not None:
            is_met, is_over = k >= problem.iterations, k >= problem.iterations
        else:
            # As in the paper, a growing schedule uses all the time that it is given.
            is_met = plan.settled(k)
            is_over = is_met and not (problem.time_limit and plan.grows(k))
        limit = None if is_over else self._limit(history)
        if is_over or limit:
            unmet = f"{limit} after {k} steps, before {'the steps were done' if problem.iterations else 'it settled'}"
            self.shortfall = (plan.shortfall if problem.iterations is None else None) if is_met else unmet
        return not (is_over or limit)

    def _limit(self, history: Sequence[Any]) -> str | None:
        """What forbids another step, if anything."""
        size = self.plan.size(len(history) + 1)
        if size > self.size_limit:
            return "the memory ran out"
        if self.problem.time_limit is not None and history:
            last = history[-1]
            growth = max(1.0, size / last.size)
            expected = growth ** (2 if self.problem.options.kernel == "direct" else 1) * (last.time + self.check_time)
            if time.perf_counter() - self.started + expected > self.problem.time_limit:
                return f"the time limit of {self.problem.time_limit:g} s ran out"
        return None

    def _short_of_tolerance(self, particles: ReturnDistribution, history: Sequence[Any], tol: float) -> bool:
        plan, k = self.plan, len(history)
        if self.next_check is None:
            is_due = plan.settled(k) or (plan.grows(k) and plan.size(k + 1) > 64 and k > 0)
        else:
            is_due = k >= self.next_check
        reason = None
        if is_due:
            earlier = self.bound
            if self._check(particles, history) <= tol:
                return False
            self.stalls = self.stalls + 1 if self.bound > _PROGRESS * earlier else 0
            reason = self._plan_more(particles, history, tol)
        if reason is None and k >= (MAX_STEPS if self.problem.iterations is None else self.problem.iterations):
            reason = f"the {k} steps ran out"
        reason = reason or self._limit(history)
        if reason is None:
            return True
        if self._check(particles, history) > tol:
            bound = self.best[0] if self.best else self.bound
            self.shortfall = f"tol={tol:g} was not met: {reason}. The {self.metric} error bound reached is {bound:.3g}"
        return False

    def _check(self, particles: ReturnDistribution, history: Sequence[Any]) -> float:
        if self.checked_at != len(history):
            edges, started = self.problem.edges, time.perf_counter()
            self.bound = float(residual_bound(edges, pin_to_zero(particles, edges.idle), ORDERS[self.metric]).max())
            self.checked_at, self.check_time = len(history), time.perf_counter() - started
            if self.best is None or self.bound <= self.best[0]:
                self.best = self.bound, len(history), particles
        return self.bound

    def _plan_more(self, particles: ReturnDistribution, history: Sequence[Any], tol: float) -> str | None:
        """Set the next size and the next check; or say why going on is pointless."""
        plan, k, size = self.plan, len(history), particles.atoms.shape[1]
        if self.bound == math.inf:
            return "the rewards' tails are too heavy for any bound"
        # The bound falls like 1 / size.
        wanted = size * _OVERSHOOT * self.bound / tol
        if wanted > self.size_limit and 2 * size * len(self.problem.edges) > _HOPELESS_WORK and plan.settled(k):
            return f"it needs about {wanted:.2g} particles a state, and the memory holds {self.size_limit:.2g}"
        halving = self.problem.outline.steps_to_fade(0.5)
        if plan.grows(k):
            goal, self.next_check = min(wanted / _OVERSHOOT, 4 * size), k + 1
            while plan.size(self.next_check) < goal and self.next_check < k + 8 * halving + 8:
                self.next_check += 1
            return None
        if self.stalls >= _MAX_STALLS:
            return "the bound stopped falling" + ("; use float64" if self.problem.dtype.itemsize < 8 else "")
        if self.stalls == 1:  # what is left may be the error of earlier, coarser steps, which only time removes
            self.next_check = k + 2 * halving
            return None
        larger = math.ceil(min(max(wanted, 1.5 * size), _MAX_GROWTH * size, self.size_limit))
        if larger <= size:
            return "the memory ran out"
        if not plan.refine(larger, particles):
            if self.stalls:
                return f"the size is fixed at {size}; raise it, or leave it out"
            self.next_check = k + 2 * halving
            return None
        # Continuous rewards fill a finer grid at once; discrete ones by branching, a few steps for each doubling.
        self.next_check = k + (2 + 2 * math.ceil(math.log2(larger / size)) if self.problem.edges.is_discrete else 2)
        return None
