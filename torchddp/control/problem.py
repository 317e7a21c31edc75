"""A model from one start, checked once; and the search that suits each objective. Inside, rewards are maximised."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from .._core.tensors import brief, resolve_device, resolve_dtype, whole_number
from ..laws.distribution import ReturnDistribution
from ..model.choices import Choices
from ..model.mdp import MDP
from ..model.policy import own_horizon
from ..model.scope import Start
from ..risk import Blend, CVaR, Entropic, EVaR, Mean, Objective, Quantile, Utility
from .entropic import Entropies, best_entropic, best_evar
from .forward import play
from .goals import Chance, Expected, Goal, Level, Shortfall
from .levels import Levels, Unsettled
from .progress import Progress
from .rules import Rules
from .search import Found, Search, is_lattice
from .submodel import SubModel, choices_on, final_law
from .tree import Tree

# The default gaps: in spreads of the mean-optimal return, in probability, for EVaR, and where the optimum is exact.
GAP, _CHANCE_GAP, _EVAR_GAP, _EXACT_GAP = 5e-3, 2e-3, 1e-4, 1e-9
# A utility is cut off at a return that no policy passes with more than this probability.
_BEYOND_TOP = 1e-12
# Among more edges than this, a pass by levels is quicker than a tree.
_TREE_FIRST = 20_000
# A policy may differ from the mean-optimal one only by ties if their means agree to this share of the spread, and
# their values to this share of the tolerance.
_TIE, _TIE_SHARE = 1e-4, 0.01


@dataclass(frozen=True)
class Average:
    """`weight` times the mean."""

    weight: float = 1.0


#: An objective for rewards, in the form that its search takes.
Aim = Goal | Average | Entropic | EVaR


@dataclass(eq=False)
class Problem:
    mdp: MDP
    submodel: SubModel
    #: -1 if the rewards are costs, else 1.
    sign: float
    dtype: torch.dtype
    progress: Progress

    @classmethod
    def checked(
        cls,
        mdp: MDP,
        objective: Objective,
        start: object,
        horizon: int | None,
        minimize: bool,
        initial: object = None,
        device: object = None,
        dtype: object = None,
        progress: bool = False,
    ) -> "Problem":
        """`objective` says which rewards are too heavy to take."""
        if not isinstance(mdp, MDP):
            raise ValueError(f"expected an MDP, not {brief(mdp)}")
        sign, where = -1.0 if minimize else 1.0, resolve_device(device, mdp.device)
        horizon = own_horizon(mdp, None) if horizon is None else whole_number(horizon, "horizon")
        mdp.check_horizon(horizon)
        if initial is not None and horizon is None:
            raise ValueError("initial= is the value after a horizon; give horizon= too")
        first, (choices, stages) = _one_start(mdp, start, where), choices_on(mdp, sign, horizon, where)
        needs_mean = isinstance(objective, Mean | CVaR | Blend)
        name = "mean" if isinstance(objective, Blend) else type(objective).__name__
        if (
            needs_mean
            and len(stages) > 1
            and not all(_has_heavy_actions(x).equal(_has_heavy_actions(choices)) for x in stages)
        ):
            raise ValueError(
                f"at some steps the bad tail of a reward is too heavy for a mean, which {name} needs here; "
                "cap it with law.clip(), or use Quantile or Threshold"
            )
        choices = _with_means(choices, first, name) if needs_mean else choices
        choices = _that_end(choices, first) if mdp.gamma == 1 and horizon is None else choices
        submodel = SubModel.of(choices, first, mdp.gamma, horizon, final_law(mdp, initial, sign, where), stages)
        if needs_mean and not submodel.has_mean:
            raise ValueError(
                f"the good tail of a reward is too heavy for a mean, which {name} needs here; "
                "cap it with law.clip(), or use Quantile or Threshold"
            )
        return cls(mdp, submodel, sign, resolve_dtype(dtype), Progress(progress))

    def aim(self, objective: Objective) -> Aim:
        if isinstance(objective, Mean) or (isinstance(objective, CVaR | EVaR) and objective.alpha == 1):
            return Average()
        if isinstance(objective, Entropic | EVaR):
            return objective
        if isinstance(objective, Quantile):
            return Level(objective.alpha)
        if isinstance(objective, Utility):
            return self._expected(objective)
        blend = 1.0 * objective
        if blend.risk is None or not blend.risk_weight or blend.risk == CVaR(1):
            return Average(blend.mean_weight + blend.risk_weight)
        if isinstance(blend.risk, CVaR):
            return Shortfall(blend.risk.alpha, blend.mean_weight, blend.risk_weight)
        return Chance(self.sign * blend.risk.x, blend.mean_weight, blend.risk_weight)

    def _expected(self, objective: Utility) -> Expected:
        top = self.submodel.ceiling(_BEYOND_TOP)
        goal = Expected(objective.f, self.sign, self.submodel.start.new_tensor(top))
        if self.tree(goal) is not None:
            return goal
        if top == math.inf or not math.isfinite(float(goal.utility(goal.top))):
            raise ValueError(
                f"the utility needs a finite value at the best return that can occur, {self.sign * top:g}; "
                "give horizon=, or clamp the utility"
            )
        law = self.usual_law
        values, probs = goal.checked(law.atoms[law.probs > 0]), law.probs[law.probs > 0]
        spread = math.sqrt(float(probs @ (values - probs @ values) ** 2))
        around = goal.utility(law.mean + self.submodel.scale * law.atoms.new_tensor([0.0, 1.0]))
        usual = float(around.diff().nan_to_num(0.0, 0.0))
        return replace(goal, spread=spread if spread > 1e-6 * usual else usual or 1.0)

    def factor(self, aim: Aim) -> float:
        """Turns the value of `aim` into that of the user's objective."""
        return self.sign if not isinstance(aim, Goal) or aim.is_signed else 1.0

    def default_gap(self, aim: Aim) -> float:
        if isinstance(aim, Average):
            return math.inf
        scale = self.submodel.scale
        if isinstance(aim, Entropic | EVaR):
            return _EVAR_GAP * scale
        if isinstance(aim, Chance):
            size, gap = aim.risk_weight + aim.mean_weight * scale, aim.risk_weight * _CHANCE_GAP
            gap += aim.mean_weight * scale * GAP
        else:
            size = aim.spread if isinstance(aim, Expected) else scale
            size *= aim.mean_weight + aim.risk_weight if isinstance(aim, Shortfall) else 1.0
            gap = GAP * size
        is_exact = not isinstance(aim, Expected) and (self.levels is not None or is_lattice(self.submodel))
        return _EXACT_GAP * size if is_exact else gap

    @cached_property
    def usual_rules(self) -> Rules:
        return Rules.plain(self.submodel.by_mean[0])

    @cached_property
    def usual_law(self) -> ReturnDistribution:
        """Of the mean-optimal policy."""
        return self.law(self.usual_rules)

    def law(self, rules: Rules) -> ReturnDistribution:
        return play(self.submodel, rules, self.progress).warned().law

    def usual_value(self, aim: Aim) -> float:
        """Of the mean-optimal policy."""
        submodel, choices = self.submodel, self.submodel.by_mean[0]
        if isinstance(aim, Goal):
            return aim.score(self.usual_law)
        if isinstance(aim, Entropic):
            return float(Entropies(submodel).values(submodel.start.new_tensor([aim.beta]), choices))
        if isinstance(aim, EVaR):
            return Entropies(submodel).evar(choices, aim.alpha, submodel.scale)
        return aim.weight * submodel.mean

    @cached_property
    def levels(self) -> Levels | None:
        return Levels.of(self.submodel)

    @cached_property
    def _tree(self) -> Tree | None:
        return Tree.of(self.submodel)

    def tree(self, goal: Goal) -> Tree | None:
        is_large = len(self.submodel.choices.edges) > _TREE_FIRST
        if (is_large and not isinstance(goal, Expected) and self.levels is not None) or self._tree is None:
            return None
        return self._tree if goal.target is not None or self._tree.serves_all_targets else None

    def unsolved(self, aim: Aim) -> Found:
        """What is known before any search."""
        submodel, mean = self.submodel, self.submodel.mean if self.submodel.has_mean else math.inf
        if not isinstance(aim, Goal):
            return Found(aim.weight * mean if isinstance(aim, Average) else mean)
        if isinstance(aim, Expected) and aim.top.isinf():
            return Found(math.inf)
        top = submodel.ceiling(0.0) if aim.is_step else math.inf
        if isinstance(aim, Chance) and aim.x > top + 1e-9 * abs(top):
            return Found(aim.value(1.0, mean))
        return Found(top if isinstance(aim, Level) else aim.ceiling(mean))

    def solve(self, aim: Aim, tol: float, found: Found) -> None:
        """Improves `found`, which holds at every moment, so that a time limit may end this."""
        submodel, progress = self.submodel, self.progress
        if isinstance(aim, Average):
            found.offer(self.usual_rules, aim.weight * submodel.mean, None)
        elif isinstance(aim, Entropic):
            best_entropic(submodel, aim.beta, found, progress)
        elif isinstance(aim, EVaR):
            best_evar(submodel, aim.alpha, tol, found, progress)
        elif (tree := self.tree(aim)) is not None:
            found.bound, rules = tree.solve(aim)
            found.offer(rules, found.bound, None)
        else:
            if self.levels is not None and not isinstance(aim, Expected):
                with contextlib.suppress(Unsettled):
                    return self._by_levels(self.levels, aim, found)
            Search(submodel, aim, tol, found, progress).run()

    def prefer_usual(self, aim: Aim, tol: float, found: Found) -> None:
        """Takes the mean-optimal policy instead if the other differs from it only by ties, and gains nothing."""
        if not isinstance(aim, Goal) or found.law is None or found.rules is None or found.rules.is_plain:
            return
        if not self.submodel.has_mean or self.submodel.mean - float(found.law.mean) > _TIE * self.submodel.scale:
            return
        value = self.usual_value(aim)
        if value >= found.value - min(_TIE_SHARE * tol, max(0.0, tol - found.gap)):
            found.rules, found.value, found.law = self.usual_rules, value, self.usual_law

    def _by_levels(self, levels: Levels, goal: Goal, found: Found) -> None:
        mean, (budgets, losses, rules) = self.submodel.mean, levels.losses(goal, goal.weight, self.progress)
        bound, target = goal.best(budgets, losses, mean, is_exact=True)
        found.bound = min(found.bound, bound)
        if not goal.weight:
            tie = goal.exact_tie(self.submodel.scale)
            budgets, losses, rules = levels.losses(goal, tie, self.progress, None if goal.is_shortfall else target)
            target = goal.best(budgets, losses, mean, is_exact=True)[1] if goal.is_shortfall else target
        rules = replace(rules, target=target)
        law = levels.law(rules, self.progress)
        found.offer(rules, goal.score(law), law)


def _one_start(mdp: MDP, start: object, device: torch.device) -> Start:
    if start is None:
        start = mdp.start_distribution or (mdp.lazy_states[0] if mdp.num_states == 1 else None)
        if start is None:
            raise ValueError("the best policy depends on where it starts; give start=, a state's label")
    first = Start.checked(start, mdp.lazy_states, device, is_single=True)
    if first.weights is None and len(first.states) > 1:
        raise ValueError("start is a list; give one state, or a distribution as {label: probability}")
    return first


def _that_end(choices: Choices, start: Start) -> Choices:
    """Without the choices after which no policy is sure to end."""
    safe = choices.ending[0]
    if bool((lost := ~safe[start.states].any(1)).any()):
        name = choices.name(int(start.states[lost][0]))
        raise ValueError(f"gamma is 1, but from {name} no policy is sure to end; {choices.mend}")
    return choices if torch.equal(safe, choices.allowed) else replace(choices, allowed=safe)


def _has_heavy_actions(choices: Choices) -> torch.Tensor:
    """The choices (S, K) whose reward has a mean of minus infinity, or none."""
    if all(family.fixed for family, _ in choices.edges.rewards.groups):
        return torch.zeros_like(choices.allowed)
    return choices.any_edge(choices.edges.rewards.tails[0] <= 1)


def _with_means(choices: Choices, start: Start, name: str) -> Choices:
    """Without the choices that may lead to a mean of minus infinity."""
    edges = choices.edges
    if all(family.fixed for family, _ in edges.rewards.groups):
        return choices
    allowed = choices.allowed & ~_has_heavy_actions(choices)
    while not torch.equal(
        allowed, narrower := allowed & ~choices.any_edge((edges.discount > 0) & ~allowed.any(1)[edges.target])
    ):
        allowed = narrower
    if not bool(allowed[start.states].any(1).all()):
        raise ValueError(
            f"no policy has a finite {name}: the bad tail of the rewards is too heavy for a mean; "
            "use Quantile or Threshold"
        )
    return replace(choices, allowed=allowed)
