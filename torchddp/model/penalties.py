"""A model whose goal may be missed, as an ordinary one for the searches over policies.

Those let a policy rest in a loop that pays nothing. So the cost M of a miss is not charged. Instead, reaching
the goal pays -M, which lowers every return by M. An infinite cost stands as a finite one that no other comes near.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..rewards.table import Rewards
from . import graph, linear
from .choices import Choices
from .mdp import MDP
from .missing import charged, may_miss, with_pairs

# The stand-in is at least this many times what an episode is expected to pay.
_MARGIN = 64.0


class Penalty(NamedTuple):
    """The returns of `mdp` plus `cost` are the true ones, if a miss costs that much."""

    mdp: MDP
    cost: float
    #: The sign of an infinite true cost; else 0.
    side: int
    #: The states (S,) from which every policy of `mdp` that does not rest reaches the goal.
    is_sure: Tensor

    def true(self, returns: Tensor) -> Tensor:
        """From returns of `mdp`."""
        totals = returns + self.cost
        return (
            totals.masked_fill(totals * self.side > abs(self.cost) / 2, self.side * math.inf) if self.side else totals
        )


def penalised(mdp: MDP, horizon: int | None, only_sure: bool, least: float = 0.0) -> Penalty | None:
    """None if nothing can be missed. With `only_sure`, a state that can be sure of the goal keeps only such actions.

    An infinite cost's stand-in is far above `least`.
    """
    if mdp.missed is None or not may_miss(mdp, horizon):
        return None
    choices = Choices.of(mdp)
    dead = graph.never_ends(choices.by_state)
    has_loops = bool((choices.free_loops[0].any(1) & ~dead).any())
    if not has_loops and not bool(dead.any()):
        return None
    side, cost = int(math.copysign(1, mdp.missed)) * math.isinf(mdp.missed), mdp.missed
    cost = side * _stand_in(choices, dead, least) if side else cost
    is_goal = mdp.pairs.discount == 0
    rewards = replace(mdp.pairs.rewards, loc=mdp.pairs.rewards.loc - cost * is_goal)
    other = charged(with_pairs(mdp, replace(mdp.pairs, rewards=rewards)), dead, mdp.available, 0.0)
    is_sure = ~graph.can_reach(choices.by_state, dead)
    if side and only_sure:
        # Where every step pays, no loop is a place to rest.
        paying = replace(choices.edges, rewards=Rewards.constant(torch.ones_like(choices.edges.prob)))
        safe = replace(choices, edges=paying).ending[0]
        is_sure = safe.any(1)
        is_kept = torch.zeros_like(mdp.available).scatter_(1, choices.action, safe) | ~is_sure[:, None]
        other.available = mdp.available & is_kept
        other.pairs = other.pairs.where(other.available.flatten()[other.pairs.source])
    return Penalty(other, cost, side, is_sure)


def _stand_in(choices: Choices, dead: Tensor, least: float) -> float:
    """A power of 2 times the largest reward, and so a multiple of the rewards' unit."""
    edges = choices.following(choices.towards(dead, choices.allowed, ends=True)[0]).ending_in(dead)
    sizes, own = (x.rewards.tail_quantiles(1e-3).abs().amax(1) for x in (choices.edges, edges))
    largest = float(sizes.max()) or 1.0
    usual = float(linear.solve(edges, edges.prob * edges.discount, edges.total(own)).max())
    return largest * 2.0 ** math.ceil(math.log2(_MARGIN * max(largest, usual, least) / largest))
