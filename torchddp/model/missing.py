"""Without a discount or a horizon, an episode that can no longer reach its goal pays `missed`."""

import copy
import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.tensors import F64, brief
from ..rewards.table import Rewards
from . import graph
from .edges import Edges

if TYPE_CHECKING:
    from .mdp import MDP


def checked_cost(missed: object) -> float:
    if isinstance(missed, bool) or not isinstance(missed, Real) or math.isnan(missed):
        raise ValueError(f"missed is {brief(missed)}; give what a missed goal costs: a number, inf or -inf")
    return float(missed)


def may_miss(mdp: "MDP", steps: int | None) -> bool:
    return mdp.missed is not None and mdp.gamma == 1 and steps is None


def stuck_states(mdp: "MDP", policy: Tensor, steps: int | None) -> Tensor | None:
    """The states (S,) from which the checked `policy` never reaches the goal. None if nothing is missed."""
    if not may_miss(mdp, steps):
        return None
    edges = mdp.state_edges(policy.detach())
    stuck = graph.never_ends(edges)
    return stuck if bool(stuck.any()) else None


def with_pairs(mdp: "MDP", pairs: Edges) -> "MDP":
    """The same states and actions with other edges, where no goal is missed."""
    other = copy.copy(mdp)
    other.pairs, other.missed = pairs, None
    return other


def dead_ends(mdp: "MDP") -> Tensor:
    """The states (S,) from which no policy reaches the goal."""
    return graph.never_ends(mdp.state_edges(mdp.available.to(F64)))


def _given_up(mdp: "MDP", stuck: Tensor, used: Tensor) -> Tensor:
    """Of the `stuck` states, those where a finite cost is due: dead ends, and where nothing more is paid before one."""
    dead, edges = dead_ends(mdp), mdp.state_edges(used.to(F64))
    pays = edges.pays & ~dead[edges.source]
    return dead | (stuck & ~graph.can_take(edges, pays))


def charged(mdp: "MDP", stuck: Tensor, used: Tensor, cost: float) -> "MDP":
    """The model in which entering a `stuck` state (S,) pays `cost` and ends, and so do its `used` actions (S, A)."""
    pairs, goal = mdp.pairs, mdp.terminal.long().argmax()
    if mdp.missed is not None and math.isfinite(mdp.missed):
        stuck = _given_up(mdp, stuck, used)
    is_lost = (stuck[:, None] & used & mdp.available).flatten()
    pairs = pairs.where(~is_lost[pairs.source])
    enters = stuck[pairs.target] & (pairs.discount > 0)
    rewards = replace(pairs.rewards, loc=torch.where(enters, pairs.rewards.loc + cost, pairs.rewards.loc))
    pairs = replace(pairs, target=torch.where(enters, goal, pairs.target), discount=pairs.discount * ~enters)
    lost = is_lost.nonzero()[:, 0]
    one = pairs.prob.new_ones(len(lost))
    ends = Edges(pairs.rows, lost, goal.expand(len(lost)), one, one * 0, Rewards.constant(one * cost))
    return with_pairs(mdp, Edges.joined([replace(pairs, rewards=rewards), ends]))


def as_a_prize(minimize: bool, consequence: str) -> str:
    """For an infinite cost on the side that an objective prefers."""
    cost = -math.inf if minimize else math.inf
    return (
        f"a missed goal is worth {cost:g}, {consequence}; "
        f"pass minimize={not minimize}, or build the model with missed={-cost:g} or a number"
    )
