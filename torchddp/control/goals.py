"""CVaR, quantiles and thresholds as one problem: the least expected loss at each budget b (Bäuerle and Ott, 2011).

For CVaR the loss is the shortfall (b - return)+, and for the other two it is 1 if the return is below b.
"""

import math

import torch
from torch import Tensor

from .._core.tensors import ROUNDING
from .._core.warnings import far_tails_quietly
from ..laws.distribution import ReturnDistribution
from ..risk import CVaR, Quantile, Threshold

Goal = CVaR | Quantile | Threshold


def best_budget(goal: Goal, budgets: Tensor, losses: Tensor, is_exact: bool) -> tuple[float, float]:
    """What no policy can beat if none has less than `losses` (N,) at ascending `budgets`, and the budget to aim at.

    With `is_exact` no return lies between two budgets. Otherwise the losses are linear there.
    """
    if isinstance(goal, CVaR):
        value, best = (budgets - losses / goal.alpha).max(0)
        return float(value), float(budgets[best])
    if isinstance(goal, Quantile):
        index = int((losses < goal.alpha * (1 - 1e-10)).cumprod(0).sum())
        if is_exact or index == 0:
            return (float(budgets[max(0, index - 1)]),) * 2
        if index == len(budgets):
            return math.inf, float(budgets[-1])
        share = (goal.alpha - losses[index - 1]) / (losses[index] - losses[index - 1])
        return (float(torch.lerp(budgets[index - 1], budgets[index], share)),) * 2
    index = int((budgets < goal.x - 100 * ROUNDING * abs(goal.x)).sum())
    if index == len(budgets):
        return 1 - float(losses[-1]), goal.x
    if is_exact or index == 0:
        return 1 - float(losses[index]), float(budgets[index])
    share = (goal.x - budgets[index - 1]) / (budgets[index] - budgets[index - 1])
    return 1 - float(torch.lerp(losses[index - 1], losses[index], share)), goal.x


@far_tails_quietly()
def score(goal: Goal, returns: ReturnDistribution) -> float:
    if isinstance(goal, Threshold):
        return float(
            returns.sf(goal.x - 100 * ROUNDING * max(abs(goal.x), float(returns.atoms.abs().median())) - 1e-300)
        )
    return float(returns.cvar(goal.alpha) if isinstance(goal, CVaR) else returns.icdf(goal.alpha))
