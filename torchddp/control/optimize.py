"""`optimize`: the policy with the best risk, and how far from the best it can be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._core.precision import full_precision
from .._core.tensors import CPU, brief, positive_number, resolve_device, resolve_dtype, whole_number
from .._core.threads import threads_for
from .._core.warnings import warn
from ..laws.distribution import ReturnDistribution
from ..model.choices import Choices
from ..model.mdp import MDP
from ..model.scope import Start
from ..risk import CVaR, Entropic, EVaR, Mean, Objective, Quantile, Threshold
from .entropic import Entropies, best_entropic, best_evar
from .forward import play
from .goals import score
from .grid import Search, lattice_unit
from .policy import Policy
from .rules import Rules
from .submodel import SubModel
from .tree import Tree

# The default gaps: in spreads of the mean-optimal return, in probability, for EVaR, and where the optimum is exact.
_GAP, _CHANCE_GAP, _EVAR_GAP, _EXACT_GAP = 5e-3, 2e-3, 1e-4, 1e-9


@dataclass(eq=False, repr=False)
class Optimum:
    """What `optimize` returns. With `minimize=True` the figures are costs, but for the probability of a `Threshold`.

    Attributes:
        value: what `policy` reaches.
        bound: what no policy can beat, even one that uses the whole history.
        converged: whether the two are within the tolerance.
        policy: call it as `policy(state, step, total)`.
    """

    objective: Objective
    value: float
    bound: float
    converged: bool
    policy: Policy
    _submodel: SubModel = field(repr=False)
    _rules: Rules
    _dtype: torch.dtype
    _law: ReturnDistribution | None

    def __repr__(self) -> str:
        return f"Optimum({self.objective!r}, value={self.value:.10g}, bound={self.bound:.10g})"

    @cached_property
    def returns(self) -> ReturnDistribution:
        """The law of the return (or cost) under the policy, from the start."""
        with torch.no_grad():
            law = self._law or play(self._submodel, self._rules)
        atoms, probs = (law.atoms, law.probs) if self.policy.sign > 0 else (0.0 - law.atoms.flip(0), law.probs.flip(0))
        return ReturnDistribution.unchecked(atoms, probs).to(dtype=self._dtype)

    @torch.no_grad()
    def of_mean_optimal(self) -> tuple[float, float]:
        """The objective and the mean of the mean-optimal policy, to compare with."""
        submodel, sign, goal = self._submodel, self.policy.sign, _for_rewards(self.objective, self.policy.sign)
        mean, choices = (
            float(submodel.start @ submodel.by_mean[1][0]) if submodel.has_mean else math.nan,
            submodel.by_mean[0],
        )
        if isinstance(goal, CVaR | Quantile | Threshold):
            value = score(goal, play(submodel, Rules.plain(choices)))
        elif isinstance(goal, Entropic):
            value = float(Entropies(submodel, int).values(submodel.start.new_tensor([goal.beta]), choices))
        elif isinstance(goal, EVaR):
            value = Entropies(submodel, int).evar(choices, goal.alpha, submodel.scale)
        else:
            value = mean
        return value if isinstance(goal, Threshold) else sign * value, sign * mean


def _for_rewards(objective: Objective, sign: float) -> Objective:
    if isinstance(objective, CVaR | EVaR) and objective.alpha == 1:
        return Mean()
    return Threshold(sign * objective.x) if isinstance(objective, Threshold) else objective


@full_precision()
@torch.no_grad()
def optimize(
    mdp: MDP,
    objective: Objective,
    *,
    start: object = None,
    horizon: int | None = None,
    tol: float | None = None,
    minimize: bool = False,
    device: object = None,
    dtype: object = None,
    progress: bool = False,
) -> Optimum:
    """The best policy for `objective`, among all policies, those that use the history included.

    Args:
        objective: one of `torchddp.risk`.
        start: a state's label, or a distribution as for `evaluate`. By default the model's own.
        horizon: the return is the sum of this many rewards.
        tol: the gap between `value` and `bound` to reach; it warns if that takes too much work. By default 0.5% of the
            spread of the mean-optimal return, or 0.002 for a threshold; whole-number rewards give the exact optimum.
        minimize: the rewards are costs.
        dtype: that of `.returns`. The work is done in float64.

    Raises:
        ValueError: for bad input, or if no policy has a finite value of the objective.
    """
    if not isinstance(mdp, MDP):
        raise ValueError(f"expected an MDP, not {brief(mdp)}")
    objective = Mean() if objective is Mean else objective
    if not isinstance(objective, Mean | CVaR | Quantile | Threshold | Entropic | EVaR):
        raise ValueError(f"objective is {brief(objective)}; use one of torchddp.risk, such as risk.CVaR(0.05)")
    sign, wanted = -1.0 if minimize else 1.0, None if tol is None else positive_number(tol, "tol")
    goal, dtype = _for_rewards(objective, sign), resolve_dtype(dtype)
    with threads_for(mdp.num_edges):
        submodel = make_submodel(mdp, goal, start, horizon, sign, resolve_device(device, mdp.device))
        wanted = wanted or _default_gap(submodel, goal)
    with tqdm(unit="step", leave=False, disable=not progress) as bar:
        value, bound, rules, law = _solve(submodel, goal, wanted, bar.update)
    value = min(value, bound)  # the bound is proved, and the value may be an estimate
    if not (converged := bound - value <= wanted):
        warn(
            f"the gap between value and bound is {bound - value:.3g}, not {wanted:.3g}: a finer search would take too "
            "long or gain nothing. Both figures still hold; pass a larger tol=, or a shorter horizon="
        )
    factor = 1.0 if isinstance(goal, Threshold) else sign
    policy = _labelled(mdp, submodel, rules, sign)
    return Optimum(
        objective, factor * value + 0.0, factor * bound + 0.0, converged, policy, submodel, rules, dtype, law
    )


def make_submodel(
    mdp: MDP, goal: Objective, start: object, horizon: int | None, sign: float, device: torch.device
) -> SubModel:
    mdp.check_horizon(horizon)
    if start is None:
        start = mdp.start_distribution or (mdp.lazy_states[0] if mdp.num_states == 1 else None)
        if start is None:
            raise ValueError("the best policy depends on where it starts; give start=, a state's label")
    first, choices = Start.checked(start, mdp.lazy_states, device, is_single=True), Choices.of(mdp, sign)
    if first.weights is None and len(first.states) > 1:
        raise ValueError("start is a list; give one state, or a distribution as {label: probability}")
    choices = Choices(choices.edges.to(device), choices.allowed.to(device), choices.action.to(device), choices.name)
    needs_mean = isinstance(goal, Mean | CVaR)
    choices = _with_means(choices, first, goal) if needs_mean else choices
    submodel = SubModel.of(choices, first, mdp.gamma, None if horizon is None else whole_number(horizon, "horizon"))
    if needs_mean and not submodel.has_mean:
        raise ValueError(
            f"the good tail of a reward is too heavy for a mean, which {type(goal).__name__} needs here; "
            "cap it with law.clip(), or use Quantile or Threshold"
        )
    return submodel


def _with_means(choices: Choices, start: Start, goal: Objective) -> Choices:
    """Without the choices that may lead to a mean of minus infinity."""
    allowed = choices.allowed & ~choices.any_edge(choices.edges.rewards.tails[0] <= 1)
    while bool(
        (narrower := allowed & ~choices.any_edge((choices.edges.discount > 0) & ~allowed.any(1)[choices.edges.target]))
        .ne(allowed)
        .any()
    ):
        allowed = narrower
    name = type(goal).__name__
    if not bool(allowed[start.states].any(1).all()):
        raise ValueError(
            f"no policy has a finite {name}: the bad tail of the rewards is too heavy for a mean; "
            "use Quantile or Threshold"
        )
    return replace(choices, allowed=allowed)


def _default_gap(submodel: SubModel, goal: Objective) -> float:
    if isinstance(goal, Mean | Entropic):
        return math.inf
    if isinstance(goal, EVaR):
        return _EVAR_GAP * submodel.scale
    if lattice_unit(submodel):
        return _EXACT_GAP * (1.0 if isinstance(goal, Threshold) else submodel.scale)
    return _CHANCE_GAP if isinstance(goal, Threshold) else _GAP * submodel.scale


def _solve(
    submodel: SubModel, goal: Objective, tol: float, tick: Callable[[], object]
) -> tuple[float, float, Rules, ReturnDistribution | None]:
    if isinstance(goal, Entropic):
        return *best_entropic(submodel, goal.beta, tick), None
    if isinstance(goal, EVaR):
        return *best_evar(submodel, goal.alpha, tol, tick), None
    if not isinstance(goal, CVaR | Quantile | Threshold):
        mean = float(submodel.start @ submodel.by_mean[1][0])
        return mean, mean, Rules.plain(submodel.by_mean[0]), None
    with threads_for(len(submodel.choices.edges)):
        if (tree := Tree.of(submodel)) is not None:
            bound, rules = tree.solve(goal)
            return bound, bound, rules, None
    return Search(submodel, goal, tol, tick).run()


def _labelled(mdp: MDP, submodel: SubModel, rules: Rules, sign: float) -> Policy:
    state = torch.repeat_interleave(rules.starts.diff()) % rules.states
    action = submodel.choices.action[state, rules.choice].masked_fill(
        mdp.terminal.to(state.device)[submodel.kept[state]], -1
    )
    own = Rules(rules.states, rules.starts.to(CPU), rules.floor.to(CPU), action.to(CPU), rules.target)
    return Policy([mdp.lazy_states[state] for state in submodel.kept.tolist()], list(mdp.actions), mdp.gamma, sign, own)


@full_precision()
@torch.no_grad()
def best_cvars(
    mdp: MDP, levels: Sequence[float], start: object, horizon: int | None, minimize: bool
) -> tuple[Tensor, Tensor]:
    """At each level, what no policy can beat and what the mean-optimal one reaches. One backward pass serves all."""
    sign, goal = -1.0 if minimize else 1.0, CVaR(min(levels))
    submodel = make_submodel(mdp, goal, start, horizon, sign, mdp.device)
    tol = _default_gap(submodel, goal)
    if (tree := Tree.of(submodel)) is not None:
        budgets, losses = tree.outcomes, tree.losses(is_shortfall=True)
    else:
        search = Search(submodel, goal, tol, int)
        search.run()
        assert search.losses is not None
        budgets, losses = search.grid.nodes(mdp.device), submodel.average(search.losses)
    alphas = budgets.new_tensor(levels)
    usual = play(submodel, Rules.plain(submodel.by_mean[0])).cvar(alphas)
    return sign * (budgets - losses / alphas[:, None]).amax(1), sign * usual
