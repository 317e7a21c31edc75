"""`optimize` where the goal may be missed: objectives for the model of `model/penalties.py`, and optima back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch

from .._core.tensors import F64
from .._core.warnings import far_tails_quietly, note
from ..laws.distribution import ReturnDistribution
from ..model import graph
from ..model.choices import Choices
from ..model.mdp import MDP
from ..model.missing import as_a_prize, may_miss
from ..model.penalties import Penalty, penalised
from ..risk import Blend, CVaR, Limit, Mean, Objective, Quantile, Threshold, Utility
from ..solver.evaluate import evaluate
from .optimum import Optimum
from .policy import Policy
from .problem import Problem

AnObjective = TypeVar("AnObjective", bound=Objective)
_SLACK = 1e-9


def penalty_for(
    mdp: object, horizon: int | None, minimize: bool, objectives: Sequence[Objective], more: float = 1.0
) -> Penalty | None:
    """None if nothing can be missed. The first of the `objectives` is optimized. `more` is as in `penalised`."""
    if not isinstance(mdp, MDP) or mdp.missed is None or not may_miss(mdp, horizon):
        return None
    is_prize = math.isinf(mdp.missed) and (mdp.missed > 0) != minimize
    risks = [x.risk if isinstance(x, Blend) else x for x in objectives]
    least = max([0.0, *(abs(x.x) for x in risks if isinstance(x, Threshold))])
    penalty = penalised(mdp, horizon, not is_prize and not _bears_a_miss(objectives[0], mdp.missed), least, more)
    if penalty is not None and is_prize and more == 1:
        if list(objectives) != [Mean()]:
            raise ValueError(as_a_prize(minimize, "so it is the best outcome"))
        note(as_a_prize(minimize, "so the best policy seeks it"))
    return penalty


def check_sure(penalty: Penalty, problem: Problem) -> None:
    """A trade-off needs a finite mean."""
    if _least_missed(penalty, problem) > 0:
        raise ValueError(
            "no policy is sure of the goal, so every mean is infinite; give a finite missed=, or optimize a risk"
        )


def _least_missed(penalty: Penalty, problem: Problem) -> float:
    submodel = problem.submodel
    return float(submodel.average(penalty.least_missed.to(submodel.device)[submodel.kept]))


def _bears_a_miss(objective: Objective, cost: float) -> bool:
    """True if its value stays finite under some chance of that cost."""
    if isinstance(objective, Utility):
        return bool(torch.as_tensor(objective.f(torch.tensor([cost], dtype=F64))).isfinite().all())
    if isinstance(objective, Blend):
        return not objective.mean_weight and isinstance(objective.risk, Threshold)
    return isinstance(objective, Threshold | Quantile)


def lowered(objective: AnObjective, cost: float) -> AnObjective:
    """The same, for returns that are lower by `cost`."""
    if isinstance(objective, Threshold):
        return replace(objective, x=objective.x - cost)
    if isinstance(objective, Utility):
        return replace(objective, f=lambda returns: objective.f(returns + cost))
    if isinstance(objective, Blend) and isinstance(objective.risk, Threshold):
        return replace(objective, risk=Threshold(objective.risk.x - cost))
    return objective


def lowered_limit(limit: Limit, cost: float) -> Limit:
    level = limit.level - cost * (not isinstance(limit.risk, Threshold))
    return Limit(lowered(limit.risk, cost), level, limit.is_upper)


@dataclass(eq=False, repr=False, kw_only=True)
class Charged(Optimum):
    """`inner` is the optimum of the penalty's model.

    A stand-in for an infinite cost only guides the search, and its bound holds since it flatters every policy. What a
    policy that may miss the goal reaches is read from its true law.
    """

    inner: Optimum
    penalty: Penalty
    given: MDP

    @classmethod
    def of(cls, inner: Optimum, penalty: Penalty, given: MDP, objective: Objective, tol: float) -> "Charged":
        back, own = -penalty.cost, {name: x for name, x in vars(inner).items() if name in Optimum.__dataclass_fields__}
        self = cls(**own, inner=inner, penalty=penalty, given=given)
        self.objective, self.risk = objective, inner.risk and lowered(inner.risk, back)
        if inner.subject_to is not None:
            self.subject_to = lowered_limit(inner.subject_to, back)
        self.value, self.bound = self._raised(objective, inner.value), self._raised(objective, inner.bound)
        if not penalty.side:
            return self
        infinite, least = penalty.side * math.inf, _least_missed(penalty, self._problem)
        if self._may_miss:
            self.value = self.measure(objective)
        if (penalty.side > 0) != self.minimize:
            self.bound = infinite if self._can_miss_at_all else self.bound
        elif isinstance(objective, Quantile):
            self.bound = infinite if least >= objective.alpha * (1 - _SLACK) else self.bound
        elif least > 0 and not _bears_a_miss(objective, infinite):
            self.bound = self.value
        if self._may_miss:  # the bound is proved, and the value may be an estimate
            factor = self._problem.factor(self._problem.aim(inner.objective))
            self.value = factor * min(factor * self.value, factor * self.bound)
        if self._may_miss or math.isinf(self.bound):
            self.converged = self.value == self.bound or (
                inner.converged and abs(self.value - self.bound) <= min(tol, 1e300) + _SLACK
            )
        return self

    @property
    def model(self) -> MDP:
        return self.given

    @cached_property
    def policy(self) -> Policy:
        own = self.inner.policy
        rules, more = own.rules, own.sign * self.penalty.cost
        target = rules.target + more if rules.target else 0.0
        return replace(own, rules=replace(rules, floor=rules.floor + (target - rules.target), target=target))

    @property
    def _starts(self) -> torch.Tensor:
        return self._problem.submodel.kept[self._problem.submodel.start > 0].to(self.given.device)

    @property
    def _can_miss_at_all(self) -> bool:
        choices = Choices.of(self.given)
        lost = graph.never_ends(choices.by_state) | choices.free_loops[0].any(1)
        return bool(graph.can_reach(choices.by_state, lost)[self._starts].any())

    @cached_property
    def _may_miss(self) -> bool:
        return bool(self.penalty.side) and self.policy.may_miss(self.given, self._starts)

    @cached_property
    def returns(self) -> ReturnDistribution:
        if self._may_miss:
            return evaluate(self.given, self.policy, dtype=self._problem.dtype).returns[0]
        law = self._rewards
        atoms, probs = (0.0 - law.atoms.flip(0), law.probs.flip(0)) if self.minimize else (law.atoms, law.probs)
        return ReturnDistribution.unchecked(atoms + self.penalty.cost, probs).to(dtype=self._problem.dtype)

    def _raised(self, objective: Objective, value: float) -> float:
        """From the value of the lowered objective."""
        weight = float(not isinstance(objective, Threshold | Utility))
        if isinstance(objective, Blend) and isinstance(objective.risk, Threshold):
            weight = objective.mean_weight * self._problem.sign
        elif isinstance(objective, Blend):
            weight = objective.mean_weight + objective.risk_weight
        return value + weight * self.penalty.cost

    def measure(self, objective: Objective) -> float:
        if self._may_miss and isinstance(objective, Objective):
            with far_tails_quietly():
                return _of_law(objective, self.returns, self.minimize)
        return self._raised(objective, self.inner.measure(lowered(objective, self.penalty.cost)))

    def of_mean_optimal(self, objective: Objective | None = None) -> tuple[float, float]:
        objective, problem = objective or self.objective, self._problem
        usual = Optimum(Mean(), 0.0, 0.0, True, problem, problem.usual_rules, None)
        other = replace(self, inner=usual, _rules=problem.usual_rules, _law=None)
        if other._may_miss:  # noqa: SLF001
            return other.measure(objective), other.measure(Mean())
        value, mean = self.inner.of_mean_optimal(lowered(objective, self.penalty.cost))
        return self._raised(objective, value), self._raised(Mean(), mean)


def _of_law(objective: Objective, law: ReturnDistribution, minimize: bool) -> float:
    """Under a law with an atom at infinity."""
    if isinstance(objective, Blend):
        is_chance = isinstance(objective.risk, Threshold)
        terms = (
            (Mean(), objective.mean_weight * (-1 if is_chance and minimize else 1)),
            (objective.risk, objective.risk_weight),
        )
        return sum(weight * _of_law(term, law, minimize) for term, weight in terms if term is not None and weight)
    if isinstance(objective, Threshold):
        return float(law.cdf(objective.x) if minimize else law.sf(objective.x) + law.prob(objective.x))
    if isinstance(objective, Quantile):
        # The worst share of costs begins just above this level.
        return float(law.icdf(min(1.0, 1 - objective.alpha * (1 - _SLACK)) if minimize else objective.alpha))
    if isinstance(objective, Utility):
        atoms, probs = law.atoms[law.probs > 0].to(F64), law.probs[law.probs > 0].to(F64)
        return float(probs @ objective.f(atoms))
    return float(law.cvar(objective.alpha, upper=minimize) if isinstance(objective, CVaR) else law.mean)
