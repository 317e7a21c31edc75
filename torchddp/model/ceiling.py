"""How high a return can get under any policy, from the rewards' tails alone."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import F64, ROUNDING
from .edges import Edges

_SWEEPS = 1 << 14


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


class Ceiling:
    """`ceiling` for a policy's choices: `edges` has the same number of rows for each state.

    Without a discount, loops may gain as long as they lose on average. `mean` (S,) is each state's best mean.
    """

    def __init__(self, edges: Edges, mean: Tensor, scale: float, steps: int | None, final: float | None) -> None:
        """A return has at most `steps` rewards, and then a value of at most `final`."""
        self.edges, self.mean, self.scale, self.steps, self.final = edges, mean, scale, steps, final or 0.0

    def __call__(self, chance: float) -> float:
        """For the return from any state, and for what is left of it at any step. With a `chance` of 0 it is sure."""
        edges, gamma = self.edges, self.edges.gamma
        found = self._by_steps(chance)
        if chance == 0 or found < math.inf or self.steps is not None:
            return found
        if gamma < 1:
            return ceiling(edges, chance, self.scale)
        tilts, logs = self._tilted
        return float(((logs - math.log(chance)) / tilts).min())

    def _by_steps(self, chance: float) -> float:
        """Every reward at the top of its range, or with a horizon at the level that the steps share."""
        edges, gamma = self.edges, self.edges.gamma
        level = 0.0 if self.steps is None else chance / self.steps
        tops, goes_on = edges.rewards.quantile(level, upper=True), edges.discount > 0
        step, last = (float(tops.masked_fill(mask, -math.inf).max()) for mask in (~goes_on, goes_on))
        if self.steps is not None:
            terms = self.steps if gamma == 1 else (1 - gamma**self.steps) / (1 - gamma)
            return max(step, 0.0) * terms + max(last, self.final, 0.0)
        if gamma < 1:
            # A return is a weighted mean of step / (1 - gamma) and the last reward.
            return max(step / (1 - gamma), last)
        return last if step <= 0 else math.inf

    @cached_property
    def _tilted(self) -> tuple[Tensor, Tensor]:
        """Tilts t, and for each a bound on log E exp(t return), for Chernoff's inequality; inf where none is found.

        If no choice raises the numbers M (S,) in expectation, they bound E exp(t (return - mean)) under every policy.
        """
        edges, mean, count = self.edges, self.mean, len(self.mean)
        tilts = torch.logspace(-3, 3, 25, dtype=F64, device=edges.device) / self.scale
        (law, laws), goes_on = edges.rewards.distinct, edges.discount[:, None] > 0
        moved = edges.discount * mean[edges.target] - mean[edges.source // (edges.rows // count)]
        weights = (laws.log_mgf(tilts)[law] + moved[:, None] * tilts).exp_().mul_(edges.prob[:, None])
        bounds, known = weights.new_ones(count, len(tilts)), 0
        for sweep in range(1, _SWEEPS + 1):
            check_time()
            terms = weights * torch.where(goes_on, bounds[edges.target], 1.0)
            raised = terms.new_zeros(edges.rows, len(tilts)).index_add_(0, edges.source, terms)
            raised = raised.view(count, -1, len(tilts)).amax(1).nan_to_num_(math.inf, math.inf)
            holds = ((raised <= bounds * (1 + ROUNDING)) & raised.isfinite()).all(0)
            bounds = torch.maximum(bounds, raised)
            if sweep.bit_count() == 1 and sweep >= 32:
                if 0 < known == int(holds.sum()):
                    break
                known = int(holds.sum())
        return tilts, (bounds.log() + mean[:, None] * tilts).amax(0).masked_fill(~holds, math.inf)
