"""Size functions: the number of particles M(k) at step k = 1, 2, ..."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ._core.tensors import positive_number, whole_number

__all__ = ["Constant", "Exponential", "Polynomial", "recommended"]

Size = int | Callable[[int], int]
# Stands for any size that overflows a float; the memory check refuses it.
_HUGE = 10**300


@dataclass(frozen=True)
class Constant:
    """M(k) = size."""

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number(self.size, "size"))

    def __call__(self, k: int) -> int:
        return self.size


@dataclass(frozen=True)
class Polynomial:
    """M(k) = ceil(factor * k^power), and at most `limit`."""

    power: float
    factor: float = 1.0
    limit: int | None = None

    def __post_init__(self) -> None:
        positive_number(self.power, "power")
        _check(self.factor, self.limit)

    def __call__(self, k: int) -> int:
        return _ceiling(self.factor, float(k), self.power, self.limit)


@dataclass(frozen=True)
class Exponential:
    """M(k) = ceil(factor * (1 / theta)^k), and at most `limit`."""

    theta: float
    factor: float = 1.0
    limit: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.theta <= 1:
            raise ValueError(f"theta is {self.theta}; it must be above 0 and at most 1 (sizes grow by 1 / theta)")
        _check(self.factor, self.limit)

    def __call__(self, k: int) -> int:
        return _ceiling(self.factor, 1 / self.theta, k, self.limit)


def recommended(gamma: float) -> Exponential:
    """The paper's choice: theta = (gamma + 1) / 2."""
    return Exponential((gamma + 1) / 2)


def _check(factor: float, limit: int | None) -> None:
    positive_number(factor, "factor")
    if limit is not None:
        whole_number(limit, "limit")


def _ceiling(factor: float, base: float, power: float, limit: int | None) -> int:
    try:
        size = math.ceil(factor * base**power)
    except OverflowError:
        size = _HUGE
    return min(size, limit or _HUGE)


def as_function(size: Size | None) -> Callable[[int], int] | None:
    return size if size is None or callable(size) else Constant(size)
