"""A model whose goal may be missed, as an ordinary one for the searches over policies.

Those let a policy rest in a loop that pays nothing. So the cost M of a miss is not charged. Instead, reaching
the goal pays -M, which lowers every return by M. An infinite cost stands as a finite one that no other comes near.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64
from ..rewards.table import Rewards
from . import graph, linear
from .choices import Choices, highest_mean
from .mdp import MDP
from .missing import charged, may_miss, with_pairs

# The stand-in is at least this many times what an episode is expected to pay.
_MARGIN = 64.0
# Chances of a miss that agree to this share of themselves are the same.
_TIE = 1e-9


class Penalty(NamedTuple):
    """The returns of `mdp` plus `cost` are the true ones, if a miss costs that much."""

    mdp: MDP
    cost: float
    #: The sign of an infinite true cost; else 0.
    side: int
    #: The least chance (S,) of a miss that any policy has; under a finite cost, 0.
    least_missed: Tensor

    def true(self, returns: Tensor) -> Tensor:
        """From returns of `mdp`."""
        totals = returns + self.cost
        return (
            totals.masked_fill(totals * self.side > abs(self.cost) / 2, self.side * math.inf) if self.side else totals
        )


def penalised(
    mdp: MDP, horizon: int | None, only_likeliest: bool, least: float = 0.0, more: float = 1.0
) -> Penalty | None:
    """None if nothing can be missed. Under an infinite cost, `only_likeliest` drops actions that risk it needlessly.

    That cost's stand-in is far above `least`, and `more` times the usual, which is a power of 2.
    """
    if mdp.missed is None or not may_miss(mdp, horizon):
        return None
    choices = Choices.of(mdp)
    dead = graph.never_ends(choices.by_state)
    has_loops = bool((choices.free_loops[0].any(1) & ~dead).any())
    if not has_loops and not bool(dead.any()):
        return None
    side, cost = int(math.copysign(1, mdp.missed)) * math.isinf(mdp.missed), mdp.missed
    cost = side * more * _stand_in(choices, dead, least) if side else cost
    is_goal = mdp.pairs.discount == 0
    rewards = replace(mdp.pairs.rewards, loc=mdp.pairs.rewards.loc - cost * is_goal)
    other = charged(with_pairs(mdp, replace(mdp.pairs, rewards=rewards)), dead, mdp.available, 0.0)
    if not side:
        return Penalty(other, cost, side, torch.zeros_like(dead, dtype=F64))
    likeliest, missed = _likeliest(choices, dead)
    if only_likeliest:
        other.available = mdp.available & torch.zeros_like(mdp.available).scatter_(1, choices.action, likeliest)
        other.pairs = other.pairs.where(other.available.flatten()[other.pairs.source])
    return Penalty(other, cost, side, missed)


def _likeliest(choices: Choices, dead: Tensor) -> tuple[Tensor, Tensor]:
    """The choices (S, K) that keep the goal as likely as it can be, and the least chance (S,) of missing it."""
    # Where every step pays, no loop is a place to rest.
    edges, ones = choices.edges, torch.ones_like(choices.edges.prob)
    paying = replace(edges, rewards=Rewards.constant(ones))
    safe = replace(choices, edges=paying).ending[0]
    if bool((is_open := ~safe.any(1) & ~dead).any()):
        is_over = (~is_open)[choices.by_state.source]
        ending = replace(choices, edges=replace(paying, discount=edges.discount * ~is_over))
        lost = -dead[choices.by_state.source].to(F64)
        missed = -highest_mean(ending, lost)[1]
    else:
        missed = dead.to(F64)
    later = edges.total(edges.discount * missed[edges.target]).view(safe.shape)
    is_best = choices.allowed & (later <= missed[:, None] * (1 + _TIE))
    return torch.where(safe.any(1, keepdim=True), safe, is_best | dead[:, None]), missed.masked_fill(safe.any(1), 0.0)


def _stand_in(choices: Choices, dead: Tensor, least: float) -> float:
    """A power of 2 times the largest reward, and so a multiple of the rewards' unit."""
    edges = choices.following(choices.towards(dead, choices.allowed, ends=True)[0]).ending_in(dead)
    sizes, own = (x.rewards.tail_quantiles(1e-3).abs().amax(1) for x in (choices.edges, edges))
    largest = float(sizes.max()) or 1.0
    usual = float(linear.solve(edges, edges.prob * edges.discount, edges.total(own)).max())
    return largest * 2.0 ** math.ceil(math.log2(_MARGIN * max(largest, usual, least) / largest))
