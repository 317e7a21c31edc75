"""Passes over whole budgets without a discount, where every reward that goes on moves the budget the same way.

A level then depends only on itself, through the edges that pay nothing, and on the few levels before it, which are kept
in a ring (W, S). Level t is row t mod W.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import F64
from . import compiled

# A value has settled when it moves by no more than this share of itself, and a mass when this share of it is left.
_SETTLED, _LEFT = 2e-15, 1e-16


class Links(NamedTuple):
    """Choice c has the edges from `starts`[c] on. With `prob`[e], edge e moves on by `lag`[e] levels to `target`[e];
    or, if that is -1, ends with the reward numbered `lag`[e]."""

    starts: Tensor
    target: Tensor
    lag: Tensor
    prob: Tensor


class Order(NamedTuple):
    """The `states` in runs from each of `starts` on. Free edges lead only to earlier states, or within a run that
    `is_loop`."""

    states: Tensor
    starts: Tensor
    is_loop: Tensor


def least_losses(
    links: Links,
    order: Order,
    cost: Tensor,
    ring: Tensor,
    choice: Tensor,
    level: int,
    ends: Tensor,
    growth: float,
    start: Tensor,
    sweeps: int,
    is_compiled: bool,
) -> tuple[Tensor, Tensor] | None:
    """The least loss (B,) from `start` (S,) and the choices (B, S) at the B levels from `level` on.

    `ends` (B, R) has the loss of each last reward, and `cost` (S, K) that of a choice. A level's losses are at most
    `growth` above the last one's, and are lowered from there; `choice` (S,) changes only for a gain, so it never takes
    to a loop. None if a loop has not settled after that many `sweeps`.
    """
    losses, picks = cost.new_empty(len(ends)), choice.new_empty(len(ends), len(choice))
    if is_compiled and (loop := compiled.loop("budget_levels", "least_losses", cost)):
        arrays = [compiled.array(x) for x in (*links, *order, cost, ring, choice, ends, start, losses, picks)]
        return (losses, picks) if loop(*arrays, level, growth, sweeps) else None
    source, goes_on = torch.repeat_interleave(links.starts.diff()), links.target >= 0
    is_free = goes_on & (links.lag == 0)
    free, target = is_free.nonzero()[:, 0], links.target.clamp(min=0)
    for row in range(len(ends)):
        now = level + row
        later = torch.where(goes_on, ring[(now - links.lag) % len(ring), target], ends[row][links.lag * ~goes_on])
        known = cost.flatten().index_add(0, source, links.prob * later * ~is_free)
        values = ring[(now - 1) % len(ring)] + growth
        for _ in range(sweeps + len(choice)):
            check_time()
            options = known.index_add(0, source[free], links.prob[free] * values[target[free]]).view(cost.shape)
            best, other = options.min(1)
            own = options.gather(1, choice[:, None].long())[:, 0]
            choice.copy_(torch.where(best < torch.minimum(own, values) * (1 - _SETTLED), other, choice))
            is_settled = not len(free) or bool((best >= values * (1 - _SETTLED) - 1e-30).all())
            values = torch.minimum(best, values)
            if is_settled:
                break
        else:
            return None
        ring[now % len(ring)], losses[row], picks[row] = values, start @ values, choice
    return losses, picks


def ended_masses(
    links: Links,
    order: Order,
    rules: tuple[Tensor, Tensor, Tensor],
    ring: Tensor,
    level: int,
    budgets: Tensor,
    kinds: int,
    sweeps: int,
    is_compiled: bool,
) -> Tensor | None:
    """Carries the masses in `ring` through the B levels from `level` on, which have the `budgets` (B,).

    `rules` are the starts, floors and choices of one step. Returns the mass (B, `kinds`) that ends with each last
    reward, or None if a loop has not emptied after that many `sweeps`.
    """
    out, count = ring.new_zeros(len(budgets), kinds), ring.shape[1]
    if is_compiled and (loop := compiled.loop("budget_levels", "ended_masses", ring)):
        arrays = [compiled.array(x) for x in (*links, *order, *rules, ring, budgets, out)]
        return out if loop(*arrays, level, sweeps) else None
    (starts, floor, choice), width = rules, (len(links.starts) - 1) // count
    source, owner = torch.repeat_interleave(links.starts.diff()), torch.repeat_interleave(starts.diff())
    state, goes_on = source // width, links.target >= 0
    for row in range(len(budgets)):
        reached = torch.zeros_like(starts[1:]).index_add_(0, owner, (floor <= budgets[row]).long())
        prob = links.prob * (choice[starts[:-1] + reached - 1][state] == source % width)
        here, least = ring[(level + row) % len(ring)], math.nan
        place = ((level + row + links.lag) % len(ring) * count + links.target) * goes_on
        for sweep in range(sweeps + count):
            check_time()
            left = float(here.sum())
            least = least if sweep else _LEFT * left
            flow = here[state] * prob
            here.zero_()
            if left <= least:
                break
            ring.view(-1).index_add_(0, place, flow * goes_on.to(F64))
            out[row].index_add_(0, links.lag * ~goes_on, flow * (~goes_on).to(F64))
        else:
            return None
    return out
