"""`optimize` where the goal may be missed: objectives for the model of `model/penalties.py`, and optima back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch

from .._core.tensors import F64
from .._core.warnings import note
from ..laws.distribution import ReturnDistribution
from ..laws.missing import MayMiss
from ..model.mdp import MDP
from ..model.missing import as_a_prize, may_miss
from ..model.penalties import Penalty, penalised
from ..risk import Blend, Limit, Mean, Objective, Quantile, Threshold, Utility
from .optimum import Optimum
from .policy import Policy

AnObjective = TypeVar("AnObjective", bound=Objective)


def penalty_for(mdp: object, horizon: int | None, minimize: bool, *objectives: Objective) -> Penalty | None:
    """None if nothing can be missed. The first of the `objectives` is the one to optimize."""
    if not isinstance(mdp, MDP) or mdp.missed is None or not may_miss(mdp, horizon):
        return None
    is_prize = math.isinf(mdp.missed) and (mdp.missed > 0) != minimize
    risks = [x.risk if isinstance(x, Blend) else x for x in objectives]
    least = max([0.0, *(abs(x.x) for x in risks if isinstance(x, Threshold))])
    penalty = penalised(mdp, horizon, not is_prize and not _bears_a_miss(objectives[0], mdp.missed), least)
    if penalty is not None and is_prize:
        if list(objectives) != [Mean()]:
            raise ValueError(as_a_prize(minimize, "so it is the best outcome"))
        note(as_a_prize(minimize, "so the best policy seeks it"))
    return penalty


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
    """`inner` is the optimum of the penalty's model."""

    inner: Optimum
    penalty: Penalty
    given: MDP

    @classmethod
    def of(cls, inner: Optimum, penalty: Penalty, given: MDP) -> "Charged":
        back = -penalty.cost
        self = cls(
            **{name: own for name, own in vars(inner).items() if name in Optimum.__dataclass_fields__},
            inner=inner,
            penalty=penalty,
            given=given,
        )
        self.objective = lowered(inner.objective, back)
        self.risk, self.subject_to = inner.risk and lowered(inner.risk, back), None
        if inner.subject_to is not None:
            self.subject_to = lowered_limit(inner.subject_to, back)
        self.value, self.bound = (self._true(self.objective, x, self._missed > 0) for x in (inner.value, inner.bound))
        if penalty.side and (penalty.side > 0) != self.minimize and not self._is_sure and not self._missed:
            self.bound, self.converged = penalty.side * math.inf, False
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

    @cached_property
    def _is_sure(self) -> bool:
        submodel = self._problem.submodel
        return bool(self.penalty.is_sure.to(submodel.device)[submodel.kept[submodel.start > 0]].all())

    @cached_property
    def _missed(self) -> float:
        """The chance of an infinite return. No policy that is sure of the goal rests, unless that is a prize."""
        side = self.penalty.side
        if not side or (
            self._is_sure and (side > 0) == self.minimize and not _bears_a_miss(self.objective, side * math.inf)
        ):
            return 0.0
        law = self._rewards
        return float(law.probs[self.penalty.true(self._problem.sign * law.atoms).isinf()].sum())

    @cached_property
    def returns(self) -> ReturnDistribution:
        law, dtype = self._rewards, self._problem.dtype
        atoms, probs = (0.0 - law.atoms.flip(0), law.probs.flip(0)) if self.minimize else (law.atoms, law.probs)
        if not self._missed:
            return ReturnDistribution.unchecked(atoms + self.penalty.cost, probs).to(dtype=dtype)
        atoms = self.penalty.true(atoms)
        is_finite = atoms.isfinite() & (probs > 0)
        chances = torch.stack([probs[is_finite].sum(), probs[~is_finite].sum()])
        atoms, probs = (atoms[is_finite], probs[is_finite] / chances[0]) if chances[0] else (probs[:1] * 0, chances[1:])
        return MayMiss(ReturnDistribution.unchecked(atoms, probs).to(dtype=dtype), chances, self.penalty.side)

    def _true(self, objective: Objective, value: float, misses: bool) -> float:
        """From the value of the lowered objective, under a policy that `misses` the goal at an infinite cost or not."""
        penalty, weight = self.penalty, float(not isinstance(objective, Threshold | Utility))
        infinite, sign = penalty.side * math.inf, -1 if self.minimize else 1
        if isinstance(objective, Quantile):
            return float(penalty.true(torch.tensor(value, dtype=F64))) if misses else value + penalty.cost
        if isinstance(objective, Blend):
            is_chance = isinstance(objective.risk, Threshold)
            weight = objective.mean_weight * sign if is_chance else objective.mean_weight + objective.risk_weight
            infinite *= sign if is_chance else 1
        return infinite if misses and not _bears_a_miss(objective, infinite) else value + weight * penalty.cost

    def measure(self, objective: Objective) -> float:
        return self._true(objective, self.inner.measure(lowered(objective, self.penalty.cost)), self._missed > 0)

    def of_mean_optimal(self, objective: Objective | None = None) -> tuple[float, float]:
        objective = objective or self.objective
        value, mean = self.inner.of_mean_optimal(lowered(objective, self.penalty.cost))
        law = self._problem.usual_law
        is_lost = self.penalty.true(self._problem.sign * law.atoms).isinf()
        misses = not self._is_sure and bool((law.probs[is_lost] > 0).any())
        return self._true(objective, value, misses), self._true(Mean(), mean, misses)
