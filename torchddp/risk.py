"""Objectives for `torchddp.optimize`. Each is maximised; with `minimize=True` they are of costs, and minimised."""

import math
from dataclasses import dataclass

from ._core.tensors import brief, positive_number
from .methods.base import finite_number

__all__ = ["CVaR", "EVaR", "Entropic", "Mean", "Quantile", "Threshold"]


class Objective:
    """The base of the classes here. It is not meant to be extended."""


@dataclass(frozen=True)
class Mean(Objective):
    """The expected return."""


@dataclass(frozen=True)
class _OfShare(Objective):
    alpha: float

    def __post_init__(self) -> None:
        alpha, top = finite_number(self.alpha, "alpha"), math.nextafter(1, 0) if isinstance(self, Quantile) else 1
        if not 0 < alpha <= top:
            raise ValueError(f"alpha is {brief(self.alpha)}; give a share between 0 and 1 (write 5% as 0.05)")
        object.__setattr__(self, "alpha", alpha)


class CVaR(_OfShare):
    """The mean of the worst `alpha` share of the returns."""


class EVaR(_OfShare):
    """The entropic value at risk of the worst `alpha` share: the best of Entropic(beta) + log(alpha) / beta."""


class Quantile(_OfShare):
    """The return at which the worst `alpha` share ends."""


@dataclass(frozen=True)
class Threshold(Objective):
    """P(return >= x); with `minimize=True`, P(cost <= x). It is maximised either way."""

    x: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", finite_number(self.x, "x"))


@dataclass(frozen=True)
class Entropic(Objective):
    """-log E[exp(-beta return)] / beta, for `beta` above 0."""

    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", positive_number(finite_number(self.beta, "beta"), "beta"))
