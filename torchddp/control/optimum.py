"""What `optimize` returns."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch

from .._core.precision import full_precision
from .._core.tensors import CPU, brief
from .._core.threads import threads_for
from ..laws.distribution import ReturnDistribution
from ..model.mdp import MDP
from ..risk import Limit, Objective
from .goals import Goal
from .policy import Policy
from .problem import Average, Problem
from .pruning import pruned
from .rules import Rules


@dataclass(eq=False, repr=False)
class Optimum:
    """With `minimize=True` the figures are costs, but for the probability of a `Threshold`.

    Attributes:
        value: what `policy` reaches.
        bound: what no policy can beat, even one that uses the whole history.
        converged: whether the two are within the tolerance.
        subject_to: the limit that the policy keeps, if there is one.
        risk: what `subject_to` limits, or what `frontier` traded against the mean; else None.
    """

    objective: Objective
    value: float
    bound: float
    converged: bool
    _problem: Problem
    _rules: Rules
    _law: ReturnDistribution | None
    subject_to: Limit | None = field(default=None, kw_only=True)
    risk: Objective | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        limit = "" if self.subject_to is None else f", subject_to={self.subject_to!r}"
        return f"Optimum({self.objective!r}{limit}, value={self.value:.10g}, bound={self.bound:.10g})"

    @property
    def minimize(self) -> bool:
        return self._problem.sign < 0

    @cached_property
    def policy(self) -> Policy:
        """Call it as `policy(state, step, total)`."""
        mdp, submodel = self._problem.mdp, self._problem.submodel
        with threads_for(0):
            rules, is_reached = pruned(submodel, self._rules)
        state = rules.row % rules.states
        is_over = mdp.terminal.to(state.device)[submodel.kept[state]]
        rules = replace(rules, choice=submodel.choices.action[state, rules.choice].masked_fill(is_over, -1))
        labels = [mdp.lazy_states[state] for state in submodel.kept.tolist()]
        first = submodel.start.nonzero()[:, 0]
        start = {labels[state]: prob for state, prob in zip(first.tolist(), submodel.start[first].tolist())}
        horizon = submodel.own_horizon

        return Policy(
            labels, list(mdp.actions), mdp.gamma, self._problem.sign, rules.to(CPU), is_reached.to(CPU), start, horizon
        )

    @property
    def model(self) -> MDP:
        return self._problem.mdp

    @cached_property
    def _rewards(self) -> ReturnDistribution:
        with torch.no_grad(), full_precision(), threads_for(0):
            return self._problem.law(self._rules) if self._law is None else self._law

    @cached_property
    def returns(self) -> ReturnDistribution:
        """The law of the return (or cost) under the policy, from the start."""
        law = self._rewards
        atoms, probs = (0.0 - law.atoms.flip(0), law.probs.flip(0)) if self.minimize else (law.atoms, law.probs)
        return ReturnDistribution.unchecked(atoms, probs).to(dtype=self._problem.dtype)

    @torch.no_grad()
    def measure(self, objective: Objective) -> float:
        """Another objective's value under this policy: the mean, a CVaR, a quantile, a threshold or a utility."""
        aim = self._problem.aim(objective) if isinstance(objective, Objective) else None
        if not isinstance(aim, Goal | Average):
            raise ValueError(
                f"measure takes Mean, CVaR, Quantile, Threshold, Utility or a blend, not {brief(objective)}"
            )
        value = aim.score(self._rewards) if isinstance(aim, Goal) else aim.weight * float(self._rewards.mean)
        return self._problem.factor(aim) * value + 0.0

    @torch.no_grad()
    def of_mean_optimal(self, objective: Objective | None = None) -> tuple[float, float]:
        """The objective (by default this one's) and the mean of the mean-optimal policy, to compare with."""
        problem = self._problem
        with full_precision(), threads_for(0):
            aim = problem.aim(objective or self.objective)
            mean = problem.submodel.mean if problem.submodel.has_mean else math.nan
            return problem.factor(aim) * problem.usual_value(aim) + 0.0, problem.sign * mean + 0.0
