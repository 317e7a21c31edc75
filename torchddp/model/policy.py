"""Policies: checking the user's, and finding a mean-optimal one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.memory import check_memory
from .._core.tensors import F64, brief, first, to_tensor, whole_number
from .._core.threads import threads_for
from .._core.warnings import note
from . import checks, frames, graph, linear, missing
from .choices import Choices, highest_mean, highest_means
from .edges import Edges
from .mdp import MDP
from .penalties import penalised
from .steps import Planned, unrolled
from .varying import ByStep, models_of, pooled


def policy_matrix(mdp: MDP, policy: Any) -> Tensor:
    """Any form of policy as checked probabilities (S, A), with zero rows at terminal states."""
    available, live = mdp.available, ~mdp.terminal
    if isinstance(policy, Planned) or is_by_step(policy):
        raise ValueError("this takes a policy (S, A) that is the same at every step; for one step, pass policy[step]")
    if policy is None and mdp.num_actions == 1:
        return available.to(F64)
    if policy is None and bool((available.sum(1) > 1).any()):
        raise ValueError(
            f"the model has {mdp.num_actions} actions, so it needs a policy: (S, A) probabilities, (S,) action "
            "indices, 'uniform', or optimal_policy(mdp)"
        )
    if isinstance(policy, str) and policy != "uniform":
        raise ValueError(f"unknown policy {brief(policy)}; use 'uniform', an array, or optimal_policy(mdp)")
    if policy is None or isinstance(policy, str):
        return available.to(F64) / available.sum(1, keepdim=True).clamp(min=1)
    policy = _from_pandas(mdp, policy) if frames.is_labelled(policy) else policy
    table = _from_labels(mdp, policy) if isinstance(policy, Mapping) else to_tensor(policy, "policy", mdp.device)
    if table.shape == live.shape:
        _warn_of_labels(mdp, table[live])
        bad = live & ~((table >= 0) & (table < mdp.num_actions) & (table % 1 == 0))
        if bool(bad.any()):
            state = first(bad)
            raise ValueError(
                f"policy, state {mdp.lazy_states[state]!r}: action {table[state]:g} is out of range; "
                f"a list takes positions from 0 to {mdp.num_actions - 1}, and {{state: action}} takes labels"
            )
        table = (table[:, None] == torch.arange(mdp.num_actions, device=mdp.device)).to(F64)
    if table.shape != available.shape:
        raise ValueError(
            f"policy has shape {tuple(table.shape)}; it needs {tuple(available.shape)} for probabilities "
            f"or {tuple(live.shape)} for action indices; or (steps, {len(live)}, {mdp.num_actions}) by step"
        )
    table = table.masked_fill(~live[:, None], 0.0)
    table = checks.check_probabilities(table, lambda pair: f"policy, {mdp.place(pair)}")
    sums = table.sum(1)
    checks.check_sums(sums, live, lambda state: f"policy, state {mdp.lazy_states[state]!r}")
    if bool((missing := (table > 0) & ~available).any()):
        raise ValueError(
            f"policy, {mdp.place(first(missing))}: the model has no transitions for this action (its probabilities "
            "sum to 0); give it probability 0 in the policy, or add them"
        )
    return table / torch.where(live, sums, 1.0)[:, None]


def is_by_step(policy: object) -> bool:
    """True for an array (T, S, A), or a list of T policies that are tables or dicts."""
    if isinstance(policy, list | tuple) and policy:
        return isinstance(policy[0], Mapping) or _axes(policy) == 3
    return getattr(policy, "ndim", 0) == 3


def _axes(value: object) -> int:
    return 1 + _axes(value[0]) if isinstance(value, list | tuple) and value else getattr(value, "ndim", 0)


def policy_steps(mdp: MDP, policy: Any) -> Tensor:
    """A policy by step as checked probabilities (T, S, A)."""
    if not len(policy):
        raise ValueError("the policy has no steps; give at least one")
    steps = []
    for step in range(len(policy)):
        try:
            steps.append(policy_matrix(mdp, policy[step]))
        except ValueError as error:
            raise ValueError(f"step {step}: {error}") from error
    return torch.stack(steps)


def own_horizon(mdp: object, policy: Any) -> int | None:
    """The horizon that a policy brings with it, or else a model."""
    own = policy.horizon if isinstance(policy, Planned) else len(policy) if is_by_step(policy) else None
    return len(mdp.steps) if own is None and isinstance(mdp, ByStep) else own


class Ordinary(NamedTuple):
    """A model and a checked policy (S, A). Its first states are those of the user's model."""

    mdp: MDP
    policy: Tensor
    #: True if the model itself ends the return at the horizon.
    has_horizon: bool = False


def ordinary(
    mdp: MDP, policy: Any, horizon: int | None, starts: Tensor | None = None, has_final: bool = False
) -> Ordinary | None:
    """Any form of policy as an ordinary one, for the states `starts` or for all. None if it needs the reward so far.

    The caller sums `horizon` rewards. If that is None, their own horizon is built into the model.
    """
    if not isinstance(mdp, MDP):
        raise ValueError(f"expected an MDP, not {brief(mdp)}")
    mdp.check_horizon(own_horizon(mdp, policy) if horizon is None else horizon)
    if isinstance(policy, Planned):
        table = policy.table(mdp, torch.arange(mdp.num_states, device=mdp.device) if starts is None else starts)
        if table is None:
            return None
    elif is_by_step(policy):
        table = policy_steps(mdp, policy)
        if horizon is not None and horizon > len(table):
            raise ValueError(f"the horizon is {horizon}, but the policy has {len(table)} steps; make them agree")
    elif isinstance(mdp, ByStep):
        table = policy_matrix(mdp, policy)[None]
    else:
        return Ordinary(mdp, policy_matrix(mdp, policy))
    steps = own_horizon(mdp, policy) if horizon is None else horizon
    if has_final and horizon is None and steps is not None:
        raise ValueError(f"initial= is the value after a horizon; give horizon={steps} too")
    table = table if steps is None else table[: max(1, steps)]
    varies = isinstance(mdp, ByStep)
    if not (varies or table.requires_grad) and bool((table == table[:1]).all()) and steps == horizon:
        return Ordinary(mdp, table[0])
    ends = bool(steps) and not has_final and (varies or horizon is None or horizon == len(table))
    models = models_of(mdp, steps if steps and (ends or varies) else len(table))
    table = torch.cat([table, table[-1:].expand(len(models) - len(table), -1, -1)])
    return Ordinary(*unrolled(models, table, ends), ends)


def _warn_of_labels(mdp: MDP, positions: Tensor) -> None:
    """A list of actions means positions. Say so where it could be meant as labels, and those are other actions."""
    numbered = {label for label in mdp.actions if isinstance(label, int)}
    if numbered and mdp.actions != list(range(mdp.num_actions)):
        used = positions.detach().unique().tolist()
        moved = [int(x) for x in used if x in numbered and x in range(mdp.num_actions) and mdp.actions[int(x)] != x]
        if moved and numbered.issuperset(used) and set(range(mdp.num_actions)).issuperset(used):
            note(
                f"a policy given as a list means positions, so {moved[0]} is the action labelled "
                f"{mdp.actions[moved[0]]!r}; to go by label, pass {{state: action}}"
            )


def _from_pandas(mdp: MDP, policy: Any) -> Any:
    """A DataFrame of probabilities or a Series of actions, as an array in the model's order or as a dict."""
    rows = frames.places(policy.index.tolist(), mdp.states, "state")
    states = mdp.states if rows is None else [mdp.states[row] for row in rows]
    if policy.ndim == 2 and policy.shape[1] == 1 and isinstance(policy.iat[0, 0], str):
        policy = policy.iloc[:, 0]
    if policy.ndim == 1 and any(isinstance(action, str | tuple) for action in policy):
        return {state: action for state, action, is_given in zip(states, policy, policy.notna()) if is_given}
    table = to_tensor(policy.to_numpy(), "policy", mdp.device)
    if policy.ndim == 2 and (columns := frames.places(policy.columns.tolist(), mdp.actions, "action")) is not None:
        given, table = table, table.new_zeros(len(table), mdp.num_actions)
        table[:, columns] = given
    if rows is None:
        return table
    if bool((left_out := (mdp.available.sum(1) > 1).index_fill_(0, table.new_tensor(rows).long(), False)).any()):
        raise ValueError(f"policy: the state {mdp.states[first(left_out)]!r} has no row; add one")
    whole = mdp.available.to(F64)
    whole = whole if policy.ndim == 2 else whole.argmax(1).to(F64)
    whole[rows] = table
    return whole


def _from_labels(mdp: MDP, policy: Mapping[Any, Any]) -> Tensor:
    """{state: action} or {state: {action: probability}}. States with at most one action may be left out."""
    states, actions = ({label: i for i, label in enumerate(labels)} for labels in (mdp.states, mdp.actions))
    rows, columns, probs = [], [], []
    for state, choice in policy.items():
        if state not in states:
            raise ValueError(f"policy: the model has no state {state!r}; its states are {brief(mdp.states)}")
        for action, prob in choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)]:
            if action not in actions:
                raise ValueError(f"policy, state {state!r}: no action {action!r}; the actions are {brief(mdp.actions)}")
            rows.append(states[state])
            columns.append(actions[action])
            probs.append(prob)
    table = (mdp.available & (mdp.available.sum(1, keepdim=True) == 1)).to(F64)
    table[rows] = 0
    table[rows, columns] = to_tensor(probs, "the policy's probabilities", mdp.device)
    return table


def policy_edges(mdp: MDP, policy: Any, *, checked: bool = False, has_final: bool = False) -> Edges:
    """The edges under `policy`, where a loop that pays 0 for ever counts as an end, unless a final value follows."""
    if not isinstance(mdp, MDP):
        raise ValueError(f"expected an MDP, not {brief(mdp)}")
    edges = mdp.state_edges(policy if checked else policy_matrix(mdp, policy))
    if has_final or not any(family.fixed for family in edges.rewards.families):
        return edges
    # A reward of 0 that requires grad is not idle: the return still depends on it.
    return edges if edges.requires_grad and mdp.gamma < 1 else _without_idle_states(edges)


def _without_idle_states(edges: Edges) -> Edges:
    """Cut the edges into states that can never earn anything, such as the absorbing states of pymdptoolbox."""
    return edges.ending_in(~graph.can_take(edges, edges.pays))


def check_ends(mdp: MDP, edges: Edges, origin: Tensor | None = None) -> None:
    """Without a discount, the return exists only where the episode ends. `origin` has each row's state."""
    if edges.gamma == 1 and bool((stuck := graph.never_ends(edges)).any()):
        state = first(stuck) if origin is None else int(origin[first(stuck)])
        raise ValueError(
            f"gamma is 1, but from state {mdp.lazy_states[state]!r} this policy never ends; "
            f"change the policy, {checks.mend_for_endless(mdp.is_continuous)}"
        )


def moments(mdp: MDP, policy: Any = None, *, horizon: int | None = None) -> linear.Moments:
    """The exact mean and variance (S,) of the return, or of its first `horizon` terms, by linear solves.

    They are infinite or NaN where the true return has none. They carry no gradient.
    """
    horizon = None if horizon is None else whole_number(horizon, "horizon", 0)
    if (plain := ordinary(mdp, policy, horizon)) is None:
        raise ValueError("the policy goes by the reward so far, so no linear solve serves it; use evaluate's returns")
    if (stuck := missing.stuck_states(plain.mdp, plain.policy, horizon)) is not None:
        cost, own = mdp.missed or 0.0, slice(mdp.num_states)
        found = moments(
            missing.charged(plain.mdp, stuck, plain.policy > 0, 0.0 if math.isinf(cost) else cost), plain.policy
        )
        misses = graph.can_reach(plain.mdp.state_edges(plain.policy), stuck & math.isinf(cost))
        return linear.Moments(
            found.mean.masked_fill(misses, cost)[own], found.variance.masked_fill(misses, math.inf)[own]
        )
    edges = policy_edges(plain.mdp, plain.policy, checked=True).merged()
    if horizon is None:
        check_ends(plain.mdp, edges)
    found = linear.return_moments(edges, None if plain.has_horizon else horizon)
    return linear.Moments(*(column[: mdp.num_states] for column in found))


def epsilon_greedy(mdp: MDP, actions: Any, epsilon: float) -> Tensor:
    """Follow the policy `actions`, but with probability `epsilon` pick among the available actions: shape (S, A).

    A policy by step gives (T, S, A).
    """
    if not 0 <= epsilon <= 1:
        raise ValueError(f"epsilon is {epsilon}; it must be from 0 to 1")
    if isinstance(actions, Planned):
        raise ValueError("an optimum's policy cannot be made epsilon-greedy; leave epsilon out")
    table = policy_steps(mdp, actions) if is_by_step(actions) else policy_matrix(mdp, actions)
    return torch.lerp(table, policy_matrix(mdp, "uniform"), float(epsilon))


@torch.no_grad()
def optimal_policy(mdp: MDP, epsilon: float = 0.0, *, minimize: bool = False, horizon: int | None = None) -> Tensor:
    """The policy (S, A) of highest mean return, or of lowest with `minimize`; with `epsilon`, epsilon-greedy.

    With a `horizon`, or for a model by step, it depends on the step, and has the shape (horizon, S, A).
    """
    mdp.check_horizon(horizon)
    with threads_for(mdp.num_edges / 4):
        sign, horizon = -1.0 if minimize else 1.0, own_horizon(mdp, None) if horizon is None else horizon
        is_prize = mdp.missed == (-math.inf if minimize else math.inf)
        penalty = penalised(mdp, horizon, only_likeliest=not is_prize)
        if penalty and is_prize:
            note(missing.as_a_prize(minimize, "so the best policy seeks it"))
        choices = Choices.of(penalty.mdp if penalty else pooled(mdp, horizon), sign)
        reward = choices.edges.rewards.mean
        if not bool(reward.isfinite().all()):
            state, slot = divmod(int(choices.edges.source[first(~reward.isfinite())]), choices.width)
            raise ValueError(
                f"{mdp.place(state * mdp.num_actions + int(choices.action[state, slot]))}: the "
                "reward has no mean, so no "
                "policy is mean-optimal; pass a policy of your own"
            )
        if horizon is None:
            choice = highest_mean(choices, reward)[0]
        else:
            steps = whole_number(horizon, "horizon")
            check_memory(32 * steps * mdp.available.numel(), mdp.device, f"a policy of {steps} steps", "shorten it")
            stages = [Choices.of(model, sign) for model in models_of(mdp, steps)] if isinstance(mdp, ByStep) else []
            choice = highest_means([(x, x.edges.rewards.mean) for x in stages] or [(choices, reward)] * steps)[0]
        action = choices.action[torch.arange(len(choices), device=mdp.device), choice]
        greedy = ((action[..., None] == torch.arange(mdp.num_actions, device=mdp.device)) & mdp.available).to(F64)
        return epsilon_greedy(mdp, greedy, epsilon) if epsilon != 0 else greedy
