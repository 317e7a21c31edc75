"""The paper's a priori results, as functions of numbers. For the error of an actual result see `Result.error_bound`.

`order` is the paper's beta, and `homogeneity` its c: min(1, order) for Wasserstein, 1 / order for Birnbaum-Orlicz.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from . import sizes
from ._core.tensors import positive_number, whole_number

__all__ = [
    "BoundedTails",
    "ExponentialTails",
    "PolynomialTails",
    "accumulated_error",
    "accumulated_error_bound",
    "ppa_schedule",
    "projection_error_bound",
    "qdp_error_bound",
]


@dataclass(frozen=True)
class PolynomialTails:
    """(A1.P): E|R - (1 - gamma) z|^power <= moment on every edge, where z is PPA's centre."""

    power: float
    moment: float = 1.0


@dataclass(frozen=True)
class ExponentialTails:
    """(A1.E): E exp(rate |R - (1 - gamma) z|) <= moment on every edge."""

    rate: float
    moment: float = 1.0


@dataclass(frozen=True)
class BoundedTails:
    """(A1.B): |R - (1 - gamma) z| <= reach on every edge."""

    reach: float


Tails = PolynomialTails | ExponentialTails | BoundedTails


def _check_gamma(gamma: float) -> None:
    if not 0 < gamma < 1:
        raise ValueError(f"gamma is {gamma}; the paper's bounds need it strictly between 0 and 1")


def projection_error_bound(
    size: int, width: float, gamma: float, tails: Tails, metric: str = "wasserstein", order: float = 1.0
) -> float:
    """A bound on the projection error of a PPA step with `size` atoms and half-width `width`.

    `metric` is "wasserstein", "birnbaum_orlicz" (order at least 1) or "cramer". inf where the theorem says nothing.
    """
    _check_gamma(gamma)
    size, width, order = whole_number(size, "size"), positive_number(width, "width"), positive_number(order, "order")
    if metric == "cramer":
        metric, order = "birnbaum_orlicz", 2.0
    if metric not in ("wasserstein", "birnbaum_orlicz") or order == math.inf or (metric != "wasserstein" and order < 1):
        raise ValueError("use 'wasserstein' with a finite order, 'birnbaum_orlicz' with one of at least 1, or 'cramer'")
    cell, room, root = 2 * width / (size - 1) if size > 1 else math.inf, (1 - gamma) * width, 1 / max(1.0, order)
    if isinstance(tails, BoundedTails):
        tail = 0.0 if tails.reach <= room * (1 + 1e-12) else math.inf
    elif metric == "wasserstein" and isinstance(tails, PolynomialTails):
        gap = tails.power - order
        tail = (scipy.special.beta(order, gap) * tails.moment * room**-gap) ** root if gap > 0 else math.inf
    elif isinstance(tails, PolynomialTails):
        gap = tails.power * order - 1
        tail = gap**-root * tails.moment * room ** (-gap / order) if gap > 0 else math.inf
    elif metric == "wasserstein":
        tail = (math.gamma(order) * tails.rate**-order * tails.moment * math.exp(-tails.rate * room)) ** root
    else:
        tail = (tails.rate * order) ** -root * tails.moment * math.exp(-tails.rate * room)
    return float(4 * max(cell ** (order * root if metric == "wasserstein" else root), tail))


def accumulated_error(errors: Sequence[float], gamma: float, homogeneity: float = 1.0, start: float = 0.0) -> float:
    """The error after steps with these projection `errors`, from a `start` that far from the truth."""
    _check_gamma(gamma)
    for error in errors:
        start = gamma**homogeneity * start + error
    return start


def accumulated_error_bound(
    steps: int,
    gamma: float,
    constant: float,
    *,
    power: float | None = None,
    theta: float | None = None,
    homogeneity: float = 1.0,
) -> float:
    """The accumulated-error lemma, for projection errors below constant, constant k^-power or constant theta^k."""
    _check_gamma(gamma)
    steps, rate = whole_number(steps, "steps"), gamma**homogeneity
    if power is not None and theta is not None:
        raise ValueError("give power or theta, not both")
    if power is not None:
        # The polylogarithm's terms peak at power / -log(rate) and are negligible this far past it.
        k = np.arange(1, math.ceil((80 + 4 * positive_number(power, "power")) / -math.log(rate)) + 2)
        return float(constant * np.exp(power * np.log(k / steps) + (k - 1) * math.log(rate)).sum())
    if theta is None:
        return constant / (1 - rate)
    if not 0 < theta < 1:
        raise ValueError(f"theta is {theta}; it must be strictly between 0 and 1")
    if math.isclose(theta, rate):
        return constant * steps * rate**steps
    return constant * (rate**steps / (rate / theta - 1) if theta < rate else theta**steps / (1 - rate / theta))


def qdp_error_bound(steps: int, size: sizes.Size, gamma: float, low: float, high: float) -> float:
    """QDP's e(n): a bound on its Wasserstein error, for rewards in [low, high] and a start among the returns."""
    _check_gamma(gamma)
    if high < low:
        raise ValueError(f"low is {low} and high is {high}; low must be the smaller")
    schedule, span = size if callable(size) else sizes.Constant(size), (high - low) / (1 - gamma)
    errors = [span / (2 * schedule(k)) for k in range(1, whole_number(steps, "steps", 0) + 1)]
    return accumulated_error(errors, gamma, start=span)


def ppa_schedule(
    gamma: float,
    tails: Tails,
    order: float = 1.0,
    *,
    theta: float | None = None,
    power: float | None = None,
    unit: float = 1.0,
) -> tuple[Callable[[int], int], Callable[[int], float]]:
    """Sizes and widths for `PPA(size, width, centre)` that make the Wasserstein error fall like theta^k.

    theta defaults to the recommended (gamma^c + 1) / 2. With `power` the error falls like k^-power instead, which the
    paper shows to be slower. `unit` is the width at step 0 under polynomial tails: about the returns' spread.
    """
    _check_gamma(gamma)
    order, unit = positive_number(order, "order"), positive_number(unit, "unit")
    if power is not None and theta is not None:
        raise ValueError("give power or theta, not both")
    rate = (gamma ** min(1.0, order) + 1) / 2 if theta is None else theta
    if not gamma ** min(1.0, order) <= rate < 1:
        raise ValueError(f"theta is {theta}; it must be from gamma^min(1, order) up to, not including, 1")
    if isinstance(tails, PolynomialTails) and tails.power <= order:
        raise ValueError(f"tails of power {tails.power} have no Wasserstein distance of order {order}; lower the order")

    def log_gain(k: int) -> float:
        """log(1 / error) at step k, in the distance before its root is taken."""
        return max(1.0, order) * (-k * math.log(rate) if power is None else power * math.log(k))

    def stretch(k: int) -> float:
        if isinstance(tails, PolynomialTails):
            return math.exp(min(600.0, log_gain(k) / (tails.power - order)))
        return 1 + log_gain(k) if isinstance(tails, ExponentialTails) else 1.0

    def width(k: int) -> float:
        if isinstance(tails, PolynomialTails):
            return unit * stretch(k)
        return stretch(k) * (1 / tails.rate if isinstance(tails, ExponentialTails) else tails.reach) / (1 - gamma)

    def size(k: int) -> int:
        return 1 + math.ceil(math.exp(min(600.0, math.log(stretch(k)) + log_gain(k) / order)))

    return size, width
