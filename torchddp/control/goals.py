"""CVaR, quantiles, thresholds and utilities as one problem: the least loss at a budget (Bäuerle and Ott, 2011).

A policy that aims at the return b loses `loss`(b - return), and `weight` times its regret: the best mean less its own.
The loss is never negative and never falls. docs/proofs.md, lemma 22, turns the least loss into the best objective.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._core.tensors import F64, ROUNDING, brief
from .._core.warnings import far_tails_quietly
from ..laws.distribution import ReturnDistribution

# A probability must be below a level by this share, to be sure that it does not reach it.
BELOW = 1 - 1e-10
# Where nothing is rounded, the regret that breaks ties has this weight, in losses for each spread of the return.
_EXACT_TIE = 1e-10


class Goal(ABC):
    #: True if the loss is the budget's positive part.
    is_shortfall: ClassVar[bool] = False
    #: True if the loss is 1 for a positive budget, and else 0.
    is_step: ClassVar[bool] = False
    #: True if the objective is a return, so that costs change its sign.
    is_signed: ClassVar[bool] = True

    @property
    def weight(self) -> float:
        return 0.0

    @property
    def target(self) -> float | None:
        """The budget to aim at, if it needs no search."""
        return None

    def loss(self, budgets: Tensor, slack: float = 0.0) -> Tensor:
        """A budget of at most `slack` is met."""
        return budgets.clamp(min=0) if self.is_shortfall else (budgets > slack).to(F64)

    def exact_tie(self, scale: float) -> float:
        """The weight of the regret that breaks ties where nothing is rounded, and returns spread by `scale`."""
        return self.as_loss(_EXACT_TIE, 1.0) / (1.0 if self.is_shortfall else scale)

    @abstractmethod
    def as_loss(self, gap: float, scale: float) -> float:
        """About the loss that changes the objective by `gap`, where returns spread by `scale`."""

    @abstractmethod
    def best(self, budgets: Tensor, losses: Tensor, mean: float, is_exact: bool) -> tuple[float, float]:
        """What no policy can beat if none has less than `losses` (N,) at ascending `budgets`, and the budget to aim at.

        `mean` is the best mean. With `is_exact` no return lies between two budgets; otherwise losses are linear there.
        """

    @abstractmethod
    def ceiling(self, mean: float) -> float:
        """What no policy can beat, before any search."""

    @abstractmethod
    def score(self, returns: ReturnDistribution) -> float:
        """The objective of a law."""


@dataclass(frozen=True)
class Shortfall(Goal):
    """`mean_weight` times the mean, plus `risk_weight` times the CVaR."""

    alpha: float
    mean_weight: float = 0.0
    risk_weight: float = 1.0
    is_shortfall = True

    @property
    def weight(self) -> float:
        return self.alpha * self.mean_weight / self.risk_weight

    def as_loss(self, gap: float, scale: float) -> float:
        return self.alpha * gap / self.risk_weight

    def values(self, budgets: Tensor, losses: Tensor, mean: float) -> Tensor:
        return self.mean_weight * mean + self.risk_weight * (budgets - losses / self.alpha)

    def best(self, budgets: Tensor, losses: Tensor, mean: float, is_exact: bool) -> tuple[float, float]:
        value, best = self.values(budgets, losses, mean).max(0)
        return float(value), float(budgets[best])

    def ceiling(self, mean: float) -> float:
        return (self.mean_weight + self.risk_weight) * mean

    @far_tails_quietly()
    def score(self, returns: ReturnDistribution) -> float:
        return self.mean_weight * float(returns.mean) + self.risk_weight * float(returns.cvar(self.alpha))


@dataclass(frozen=True)
class Level(Goal):
    """The quantile."""

    alpha: float
    is_step = True

    def as_loss(self, gap: float, scale: float) -> float:
        return min(self.alpha, 1 - self.alpha) * min(1.0, gap / scale)

    def best(self, budgets: Tensor, losses: Tensor, mean: float, is_exact: bool) -> tuple[float, float]:
        index = int((losses < self.alpha * BELOW).cumprod(0).sum())
        if index == len(budgets) and not is_exact:
            return math.inf, float(budgets[-1])
        if is_exact or index == 0:
            return (float(budgets[max(0, index - 1)]),) * 2
        share = (self.alpha * BELOW - losses[index - 1]) / (losses[index] - losses[index - 1])
        return (float(torch.lerp(budgets[index - 1], budgets[index], share)),) * 2

    def ceiling(self, mean: float) -> float:
        return math.inf

    @far_tails_quietly()
    def score(self, returns: ReturnDistribution) -> float:
        return float(returns.icdf(self.alpha))


class AtTarget(Goal):
    """An objective that falls with the loss at one budget."""

    @abstractmethod
    def value(self, loss: float, mean: float) -> float: ...

    def best(self, budgets: Tensor, losses: Tensor, mean: float, is_exact: bool) -> tuple[float, float]:
        x = self.target or 0.0
        index = min(int((budgets < x - 100 * ROUNDING * abs(x)).sum()), len(budgets) - 1)
        if is_exact or index == 0:
            return self.value(float(losses[index]), mean), float(budgets[index]) if is_exact else x
        share = ((x - budgets[index - 1]) / (budgets[index] - budgets[index - 1])).clamp(0, 1)
        return self.value(float(torch.lerp(losses[index - 1], losses[index], share)), mean), x

    def ceiling(self, mean: float) -> float:
        return self.value(0.0, mean)


@dataclass(frozen=True)
class Chance(AtTarget):
    """`mean_weight` times the mean, plus `risk_weight` times the probability of a return of at least `x`."""

    x: float
    mean_weight: float = 0.0
    risk_weight: float = 1.0
    is_step = True
    is_signed = False

    @property
    def weight(self) -> float:
        return self.mean_weight / self.risk_weight

    @property
    def target(self) -> float:
        return self.x

    def as_loss(self, gap: float, scale: float) -> float:
        return gap / self.risk_weight

    def value(self, loss: float, mean: float) -> float:
        return (self.mean_weight and self.mean_weight * mean) + self.risk_weight * max(0.0, 1 - loss)

    @far_tails_quietly()
    def score(self, returns: ReturnDistribution) -> float:
        size = max(abs(self.x), float(returns.atoms.abs().median()))
        chance = float(returns.sf(self.x - 100 * ROUNDING * size - 1e-300))
        return (self.mean_weight and self.mean_weight * float(returns.mean)) + self.risk_weight * chance


@dataclass(frozen=True)
class Expected(AtTarget):
    """The mean of `sign` f(`sign` return). No return is taken to lie above `top`."""

    f: Callable[[Tensor], Tensor]
    sign: float
    top: Tensor
    #: About how much the utility of a return spreads.
    spread: float = 1.0

    @property
    def target(self) -> float:
        return 0.0

    def utility(self, returns: Tensor) -> Tensor:
        found = self.f(self.sign * returns + 0.0)
        if not isinstance(found, Tensor) or found.shape != returns.shape:
            raise ValueError(f"the utility gave {brief(found)}; it must map a tensor to a tensor of the same shape")
        return self.sign * found.to(F64)

    def checked(self, returns: Tensor) -> Tensor:
        """The utility of ascending `returns` (N,) that can occur."""
        found = self.utility(returns)
        if bool((is_bad := ~found.isfinite()).any()):
            at = self.sign * float(returns[is_bad][0])
            raise ValueError(f"the utility is not finite at {at:g}, which can occur; clamp its argument")
        self.check_rises(returns, found)
        return found

    def check_rises(self, returns: Tensor, found: Tensor) -> None:
        if bool((falls := found.diff() < -1e-7 * (found[1:].abs() + found[:-1].abs()) - 1e-12).any()):
            at = self.sign * float(returns[1:][falls][0])
            raise ValueError(f"the utility falls near {at:g}; it must never fall, so clamp its argument there")

    def loss(self, budgets: Tensor, slack: float = 0.0) -> Tensor:
        """Where the utility has no value, as below 0 for a logarithm, the loss is the greatest of the others."""
        found = self.utility(self.top) - self.utility(torch.minimum(slack - budgets, self.top))
        is_known = found.isfinite()
        return torch.where(is_known, found, found.masked_fill(~is_known, 0.0).max()).clamp_(min=0)

    def as_loss(self, gap: float, scale: float) -> float:
        return gap

    def value(self, loss: float, mean: float) -> float:
        return float(self.utility(self.top)) - loss

    def score(self, returns: ReturnDistribution) -> float:
        is_possible = returns.probs > 0
        return float(self.checked(returns.atoms[is_possible]) @ returns.probs[is_possible])
