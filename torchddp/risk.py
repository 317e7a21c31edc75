"""Objectives for `torchddp.optimize`. Each is maximised; with `minimize=True` they are of costs, and minimised."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ._core.tensors import brief, positive_number
from .methods.base import finite_number

__all__ = ["CVaR", "EVaR", "Entropic", "Mean", "Quantile", "Threshold", "Utility"]


class Objective:
    """The base of the classes here. It is not meant to be extended.

    `0.5 * Mean() + 0.5 * CVaR(0.1)` is a blend, and `CVaR(0.1) >= -12` a limit for `subject_to=`.
    """

    # NumPy's numbers then leave the operators to us.
    __array_ufunc__ = None

    def __mul__(self, weight: float) -> "Blend":
        own, weight = _as_blend(self), finite_number(weight, "the weight of an objective")
        if weight < 0:
            raise ValueError(f"the weight of {self!r} is {weight:g}; give 0 or more, and minimize=True for costs")
        return Blend(weight * own.mean_weight, own.risk, weight * own.risk_weight)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Blend":
        return self * (1 / positive_number(divisor, "the divisor of an objective"))

    def __add__(self, other: object) -> "Blend":
        if isinstance(other, numbers.Real) and other == 0:  # as `sum` begins
            return _as_blend(self)
        if not isinstance(other, Objective):
            return NotImplemented
        left, right = _as_blend(self), _as_blend(other)
        if left.risk is not None and right.risk is not None and left.risk != right.risk:
            raise ValueError(f"a blend takes the mean and one risk, not both {left.risk!r} and {right.risk!r}")
        risk = left.risk or right.risk
        return Blend(left.mean_weight + right.mean_weight, risk, left.risk_weight + right.risk_weight)

    __radd__ = __add__

    def __ge__(self, level: float) -> "Limit":
        return Limit(self, level, is_upper=False)

    def __le__(self, level: float) -> "Limit":
        return Limit(self, level, is_upper=True)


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


@dataclass(frozen=True, repr=False)
class Utility(Objective):
    """E[f(return)], for an `f` that maps a tensor to a tensor and never falls. With `minimize=True`, E[f(cost)]."""

    f: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise ValueError(f"f is {brief(self.f)}; give a function of a tensor, such as torch.tanh")

    def __repr__(self) -> str:
        return f"Utility({getattr(self.f, '__name__', None) or brief(self.f)})"


@dataclass(frozen=True, repr=False)
class Blend(Objective):
    """`mean_weight` times the mean plus `risk_weight` times `risk`. Write it with * and +.

    With a threshold it is maximised either way, so a mean cost counts against it.
    """

    mean_weight: float
    risk: CVaR | Threshold | None
    risk_weight: float

    def __repr__(self) -> str:
        terms = [(self.mean_weight, Mean()), (self.risk_weight, self.risk)]
        return " + ".join(f"{weight:.6g} * {term!r}" for weight, term in terms if weight) or "0 * Mean()"


@dataclass(frozen=True, repr=False)
class Limit:
    """`risk` is at least `level`, or at most that if `is_upper`. Write it with >= or <=."""

    risk: Objective
    level: float
    is_upper: bool

    def __post_init__(self) -> None:
        if not isinstance(self.risk, CVaR | Quantile | Threshold):
            raise ValueError(f"a limit is on a CVaR, a Quantile or a Threshold, not on {self.risk!r}")
        object.__setattr__(self, "level", finite_number(self.level, f"the limit on {self.risk!r}"))
        if isinstance(self.risk, Threshold) and not 0 <= self.level <= 1:
            raise ValueError(f"{self!r} limits a probability; give one from 0 to 1 (write 95% as 0.95)")

    def __repr__(self) -> str:
        return f"{self.risk!r} {'<=' if self.is_upper else '>='} {self.level:.10g}"

    def __bool__(self) -> bool:
        raise ValueError(f"{self!r} is a limit for subject_to=, and neither true nor false; write one limit alone")


def _as_blend(objective: Objective) -> Blend:
    if isinstance(objective, Blend):
        return objective
    if isinstance(objective, Mean):
        return Blend(1.0, None, 0.0)
    if isinstance(objective, CVaR | Threshold):
        return Blend(0.0, objective, 1.0)
    raise ValueError(f"a blend takes Mean() and a CVaR or a Threshold, not {objective!r}; for others try subject_to=")
