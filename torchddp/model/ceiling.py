"""How high a return can get under any policy, from the rewards' tails alone."""

import math

import torch

from .._core.tensors import F64
from .edges import Edges


def ceiling(edges: Edges, chance: float, scale: float) -> float:
    """No path along `edges` returns more, but with probability `chance`; inf if that is not known.

    `scale` is about the spread of the returns.
    """
    gamma = edges.gamma
    if gamma == 1:
        # Chernoff's bound, for each t at which exp(t times the reward so far) is a supermartingale.
        t, (law, laws) = (
            torch.logspace(-4, 4, 33, dtype=F64, device=edges.device) / scale,
            edges.rewards.distinct,
        )
        logs, goes_on = laws.log_mgf(t)[law], edges.discount[:, None] > 0
        tops = (logs.masked_fill(goes_on, 0.0).amax(0).clamp(min=0) - math.log(chance)) / t
        return float(tops.masked_fill(((logs > 0) & goes_on).any(0), math.inf).min())
    # A union bound over the steps.
    ratio = max(gamma, 1e-3) ** min(1.0, edges.rewards.tail_power / 2)
    # Runs of steps share the level of their last one.
    stride = max(1, math.ceil(0.25 / -math.log(ratio)))
    runs = torch.arange(math.ceil(60 / (stride * -math.log(ratio))), dtype=F64, device=edges.device)
    levels = (chance * (1 - ratio) * ratio ** (stride * (runs + 1))).clamp_(min=1e-300)
    tops = edges.rewards.distinct[1].quantiles(levels, upper=True).amax(0)
    weights = gamma ** (stride * runs) * (1 - gamma**stride) / (1 - gamma)
    return float(weights @ (tops.clamp(min=0) if bool((edges.discount == 0).any()) else tops))
