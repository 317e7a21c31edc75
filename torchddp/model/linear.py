"""Linear recursions along an edge list: expected sums, moments, and how fast a start is forgotten."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.systems import System
from .edges import Edges
from .graph import can_take


class Moments(NamedTuple):
    """The mean and variance of each state's return, shape (S,). Infinite or NaN where they do not exist."""

    mean: Tensor
    variance: Tensor


def solve(edges: Edges, weights: Tensor, right: Tensor) -> Tensor:
    """The x (S,) with x = right + W x, where W has `weights` (E,) on the edges."""
    return System(edges, weights).solve(right)


def steps_to_fade(edges: Edges, power: float, level: float, limit: int) -> int:
    """The least n (at most `limit`) with E[(product of the first n discounts)^power] <= level in every state."""
    gamma = edges.gamma
    if gamma == 0:
        return 1
    most = limit if gamma == 1 else min(limit, max(1, math.ceil(math.log(level) / (power * math.log(gamma)))))
    if bool((edges.discount == gamma).all()):
        return most
    step, weight = edges.matrix(edges.prob * edges.discount**power), edges.prob.new_ones(edges.rows)
    count = 0
    while count < most:
        # Runs of growing length keep the waits for the device few.
        largest = []
        for _ in range(min(most - count, 8 + count // 4)):
            weight = step @ weight
            largest.append(weight.max())
        above = int((torch.stack(largest) > level).sum())
        if above < len(largest):
            return count + above + 1
        count += above
    return most


def accumulate(edges: Edges, weights: Tensor, right: Tensor, steps: int | None, start: Tensor | None = None) -> Tensor:
    """`solve`, or `steps` steps of its recursion from `start` (0 by default)."""
    if steps is None:
        return solve(edges, weights, right)
    step, x = edges.matrix(weights), torch.zeros_like(right) if start is None else start
    for _ in range(steps):
        x = torch.addmv(right, step, x)
    return x


def return_moments(edges: Edges, steps: int | None = None, final: Moments | None = None) -> Moments:
    """Exact moments of the return; or of its first `steps` terms, plus a discounted value with the moments `final`."""
    rewards, discount = edges.rewards, edges.discount
    reward_mean, reward_variance = (x.nan_to_num(0.0, 0.0, 0.0) for x in (rewards.mean, rewards.variance))
    onward, onward_squared = edges.prob * discount, edges.prob * discount**2

    def spread(mean: Tensor, later: Tensor) -> Tensor:
        # Centring each term keeps the digits that E[G^2] - E[G]^2 would lose when rewards are far from 0.
        return edges.total(reward_variance + (reward_mean + discount * later[edges.target] - mean[edges.source]) ** 2)

    if steps is None:
        mean = solve(edges, onward, edges.total(reward_mean))
        variance = solve(edges, onward_squared, spread(mean, mean)).clamp_(min=0)
    else:
        mean, variance = final or (edges.prob.new_zeros(edges.rows),) * 2
        for _ in range(steps):
            later, mean = mean, edges.total(reward_mean + discount * mean[edges.target])
            variance = spread(mean, later) + edges.total(discount**2 * variance[edges.target])

    def exposed(marked: Tensor) -> Tensor:
        if steps is None or not bool(marked.any()):
            return can_take(edges, marked)
        return accumulate(edges, edges.prob * (discount > 0), edges.total(marked.to(mean.dtype)), steps) > 0

    lower, upper = (exposed(power <= 1) for power in rewards.tails)
    mean = mean.masked_fill(upper, math.inf).masked_fill(lower, -math.inf).masked_fill(lower & upper, math.nan)
    return Moments(mean, variance.masked_fill(exposed(~rewards.variance.isfinite()), math.inf))
