"""`optimize` and `frontier`: the policies with the best risk, and how far from the best they can be."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._core.deadline import TimeIsUp, deadline
from .._core.precision import full_precision
from .._core.tensors import brief, positive_number, whole_number
from .._core.threads import threads_for
from .._core.warnings import warn
from ..model.mdp import MDP
from ..model.penalties import Penalty
from ..risk import CVaR, Limit, Mean, Objective, Quantile, Threshold
from . import missing
from .goals import Level, Shortfall
from .optimum import Optimum
from .problem import GAP, Problem
from .search import Found, Search
from .tradeoff import Constrained, Point, TradeOff

_TOO_FINE = "a finer search would take too long or gain nothing", "pass a larger tol=, or a shorter horizon="
_STAND_INS = (1.0, 32.0, 1024.0, 32768.0)


@full_precision()
@torch.no_grad()
def optimize(
    mdp: MDP,
    objective: Objective,
    *,
    subject_to: Limit | None = None,
    start: object = None,
    horizon: int | None = None,
    initial: object = None,
    tol: float | None = None,
    time_limit: float | None = None,
    minimize: bool = False,
    device: object = None,
    dtype: object = None,
    progress: bool = False,
) -> Optimum:
    """The best policy for `objective`, among all policies, those that use the history included.

    Args:
        objective: one of `torchddp.risk`, or a blend such as `0.5 * Mean() + 0.5 * CVaR(0.1)`.
        subject_to: with the objective `Mean()`, a limit such as `CVaR(0.1) >= -12`; for costs, `CVaR(0.1) <= 12`.
        start: a state's label, or a distribution as for `evaluate`. By default the model's own.
        horizon: the return is the sum of this many rewards.
        initial: the value after the horizon: numbers or a law of batch shape () or (S,), or a `Result`.
        tol: the gap between `value` and `bound` to reach; it warns if that takes too much work. By default 0.5% of the
            spread of the mean-optimal return, or 0.002 for a threshold; whole-number rewards give the exact optimum.
        time_limit: in seconds. The best policy until then is returned, with its gap.
        minimize: the rewards are costs.
        dtype: that of `.returns`. The work is done in float64.

    Raises:
        ValueError: for bad input, if no policy has a finite value of the objective, or if none keeps the limit.
    """
    objective, clock = Mean() if objective is Mean else objective, _Clock(time_limit)
    if not isinstance(objective, Objective):
        mend = "pass it as subject_to=, with the objective Mean()" if isinstance(objective, Limit) else None
        raise ValueError(
            f"objective is {brief(objective)}; {mend or 'use one of torchddp.risk, such as risk.CVaR(0.05)'}"
        )
    if subject_to is not None and not isinstance(subject_to, Limit):
        raise ValueError(f"subject_to is {brief(subject_to)}; give one limit, such as risk.CVaR(0.1) >= -12")
    if subject_to is not None and objective != Mean():
        raise ValueError(f"subject_to= takes the objective Mean(), not {objective!r}")
    tol = None if tol is None else positive_number(tol, "tol")
    objectives = [objective] if subject_to is None else [objective, subject_to.risk]
    # A stand-in for the infinite cost of a missed goal is raised until it no longer sways the policy.
    for more in _STAND_INS:
        penalty = missing.penalty_for(mdp, horizon, minimize, objectives, more)
        model, cost = (penalty.mdp, penalty.cost) if penalty else (mdp, 0.0)
        own = missing.lowered(objective, cost) if penalty else objective
        with threads_for(0):
            problem = Problem.checked(model, own, start, horizon, minimize, initial, device, dtype, progress)
            problem.progress.is_timed = time_limit is not None
            with contextlib.closing(problem.progress):
                if subject_to is None:
                    (found, gap), cause = _best(problem, own, tol, clock), _TOO_FINE
                else:
                    found, gap, cause = _within_penalty(problem, subject_to, penalty, tol, clock)
        best = missing.Charged.of(found, penalty, mdp, objective, gap) if penalty else found
        if best.converged or not found.converged:
            break
    if not best.converged:
        _warn_of_gap(abs(best.bound - best.value), gap, *(clock.cause or cause))
    return best


@full_precision()
@torch.no_grad()
def frontier(
    mdp: MDP,
    risk: Objective,
    *,
    points: int = 12,
    start: object = None,
    horizon: int | None = None,
    initial: object = None,
    tol: float | None = None,
    time_limit: float | None = None,
    minimize: bool = False,
    device: object = None,
    dtype: object = None,
    progress: bool = False,
) -> list[Optimum]:
    """Optima from the best mean to the best `risk`. Each has a worse mean and a better risk than the one before.

    Args:
        risk: a `CVaR` or a `Threshold`, whose optima are those of blends with the mean; or a `Quantile`, whose optima
            are the best means under limits on it.
        points: the most optima to find. The other arguments are those of `optimize`, and `time_limit` is for all.
    """
    if not isinstance(risk, CVaR | Quantile | Threshold):
        raise ValueError(f"risk is {brief(risk)}; a frontier takes a CVaR, a Quantile or a Threshold of torchddp.risk")
    most, clock = whole_number(points, "points", 2), _Clock(time_limit)
    tol = None if tol is None else positive_number(tol, "tol")
    given, asked = mdp, risk
    if penalty := missing.penalty_for(mdp, horizon, minimize, [Mean(), risk]):
        mdp, risk = penalty.mdp, missing.lowered(risk, penalty.cost)
    with threads_for(0):
        problem = Problem.checked(mdp, Mean(), start, horizon, minimize, initial, device, dtype, progress)
        problem.progress.is_timed = time_limit is not None
        with contextlib.closing(problem.progress):
            if penalty:
                missing.check_sure(penalty, problem)
            _ = problem.usual_law
            if isinstance(risk, Quantile):
                optima = _by_limits(problem, risk, most, tol, clock)
            else:
                found = list[Point]()
                trade = TradeOff(problem, risk, tol)
                with clock.running():
                    trade.frontier(most, found)
                optima = [_optimum(problem, x.objective, x.found, x.tol) for x in trade.efficient(found)]
    for optimum in optima:
        optimum.risk = risk
    if penalty:
        optima = [
            missing.Charged.of(x, penalty, given, missing.lowered(x.objective, -penalty.cost), math.inf) for x in optima
        ]
    if penalty and penalty.side and not isinstance(risk, CVaR) and not clock.cause:
        # The best risk may need a policy that can miss the goal, whose mean is infinite.
        last = optimize(given, asked, start=start, tol=tol, minimize=minimize, device=device, dtype=dtype)
        last.risk, sign = asked, 1.0 if isinstance(risk, Threshold) else problem.sign
        if sign * last.value > sign * optima[-1].measure(asked) + 1e-9:
            optima = [*optima[: most - 1], last]
    if clock.cause:
        warn(f"{clock.cause[0]}, so the frontier has only {len(optima)} of its points; {clock.cause[1]}")
    elif gaps := [abs(x.bound - x.value) for x in optima if not x.converged and x.subject_to is None]:
        warn(f"the gap between value and bound is up to {max(gaps):.3g} on the frontier: {'; '.join(_TOO_FINE)}")
    return optima


class _Clock:
    def __init__(self, time_limit: object) -> None:
        self.limit = math.inf if time_limit is None else positive_number(time_limit, "time_limit")
        self.end = time.perf_counter() + self.limit
        #: Why the work was cut short, and the mend.
        self.cause: tuple[str, str] | None = None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The block ends quietly when the time is up."""
        try:
            with deadline(self.end - time.perf_counter()):
                yield
        except TimeIsUp:
            self.cause = f"the time limit of {self.limit:g} s ran out", "allow more time"


def _warn_of_gap(gap: float, tol: float, cause: str, mend: str) -> None:
    warn(f"the gap between value and bound is {gap:.3g}, not {tol:.3g}: {cause}. Both figures still hold; {mend}")


def _optimum(problem: Problem, objective: Objective, found: Found, tol: float) -> Optimum:
    assert found.rules is not None
    # The bound is proved, and the value may be an estimate.
    factor, value = problem.factor(problem.aim(objective)), min(found.value, found.bound)
    figures = factor * value + 0.0, factor * found.bound + 0.0, found.gap <= tol
    return Optimum(objective, *figures, problem, found.rules, found.law)


def _best(problem: Problem, objective: Objective, tol: float | None, clock: _Clock) -> tuple[Optimum, float]:
    aim = problem.aim(objective)
    found, tol = problem.unsolved(aim), tol or problem.default_gap(aim)
    # What a time limit falls back on is found first, so that its time counts.
    usual = problem.usual_value(aim) if clock.limit < math.inf else None
    with clock.running():
        problem.solve(aim, tol, found)
    if not found.gap <= tol:
        found.offer(problem.usual_rules, problem.usual_value(aim) if usual is None else usual, None)
    problem.prefer_usual(aim, tol, found)
    if found.rules is problem.usual_rules and "usual_law" in vars(problem):
        found.law = problem.usual_law
    return _optimum(problem, objective, found, tol), tol


def _best_within(
    problem: Problem, limit: Limit, tol: float | None, clock: _Clock
) -> tuple[Optimum, float, tuple[str, str]]:
    tol, _ = tol or GAP * problem.submodel.scale, problem.usual_law
    search = Constrained(problem, limit, tol)
    with clock.running():
        search.run()
    if (best := search.best) is None:
        raise ValueError(f"no policy with {limit!r} was found in {clock.limit:g} s; allow more time, or ease the limit")
    optimum = _optimum(problem, Mean(), Found(search.bound, best.mean, *best.policy), tol)
    optimum.subject_to, optimum.risk = limit, limit.risk
    between = "the limit lies between two policies, and one that randomises may do better", "see ddp.frontier for both"
    return optimum, tol, between if search.is_exhausted else _TOO_FINE


def _within_penalty(
    problem: Problem, limit: Limit, penalty: Penalty | None, tol: float | None, clock: _Clock
) -> tuple[Optimum, float, tuple[str, str]]:
    if penalty is None:
        return _best_within(problem, limit, tol, clock)
    missing.check_sure(penalty, problem)
    lowered = missing.lowered_limit(limit, penalty.cost)
    try:
        return _best_within(problem, lowered, tol, clock)
    except ValueError as error:
        # Its figures are those of the lowered returns.
        if "asks for more risk" in str(error):
            raise ValueError(f"subject_to is {limit!r}, which asks for more risk; turn it round") from None
        if not str(error).startswith("no policy"):
            raise
        among = " that is sure of the goal" * bool(penalty.side)
        raise ValueError(f"no policy{among} with {limit!r} was found; ease the limit") from None


def _by_limits(problem: Problem, risk: Quantile, most: int, tol: float | None, clock: _Clock) -> list[Optimum]:
    """The best means under evenly spaced limits on a quantile, without those that another beats in both."""
    sign, goal = problem.sign, Level(risk.alpha)
    optima = [_best(problem, Mean(), None, clock)[0], _best(problem, risk, tol, clock)[0]]
    low, high = goal.score(problem.usual_law), sign * optima[-1].value
    for step in range(1, most - 1 if high > low else 0):
        level = low + (high - low) * step / (most - 1)
        if clock.cause is None and level > sign * optima[-2].measure(risk):
            with contextlib.suppress(ValueError):  # a limit so near the best quantile that no policy for it is found
                optima.insert(-1, _best_within(problem, Limit(risk, sign * level, sign < 0), tol, clock)[0])
    kept: list[Optimum] = []
    for optimum in sorted(
        optima, key=lambda x: (-round(sign * x.measure(Mean()) / problem.submodel.scale, 9), -sign * x.measure(risk))
    ):
        if not kept or sign * optimum.measure(risk) > sign * kept[-1].measure(risk):
            kept.append(optimum)
    return kept


@full_precision()
@torch.no_grad()
def best_cvars(
    mdp: MDP, levels: Sequence[float], start: object, horizon: int | None, minimize: bool
) -> tuple[Tensor, Tensor]:
    """At each level, what no policy can beat and what the mean-optimal one reaches. One backward pass serves all."""
    goal = Shortfall(min(*levels, 0.5))
    if penalty := missing.penalty_for(mdp, horizon, minimize, [CVaR(goal.alpha)]):
        best, usual = best_cvars(penalty.mdp, levels, start, horizon, minimize)
        return penalty.true(best), penalty.true(usual)
    with threads_for(0):
        problem = Problem.checked(mdp, CVaR(goal.alpha), start, horizon, minimize)
        if (tree := problem.tree(goal)) is not None:
            budgets, losses = tree.outcomes, tree.losses(goal, tree.outcomes)
        elif problem.levels is not None:
            top = problem.submodel.mean + 12 * problem.submodel.scale
            budgets, losses, _ = problem.levels.losses(
                goal, 0.0, problem.progress, top if problem.levels.way > 0 else None
            )
        else:
            search = Search(problem.submodel, goal, problem.default_gap(goal), problem.unsolved(goal), problem.progress)
            search.run()
            budgets, losses, *_ = search.at_all_targets()
        alphas = budgets.new_tensor(levels)
        usual = problem.usual_law.cvar(alphas)
    best = (budgets - losses / alphas[:, None]).amax(1).clamp_(max=problem.submodel.mean)
    return problem.sign * torch.maximum(best, usual), problem.sign * usual
