"""A continuous family between two limits: the middle of a clipped law, or a truncated one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import any_on_host
from .family import Description, Family

#: Stands for no limit, since shapes must be finite.
NO_LIMIT = 1e300


@dataclass(unsafe_hash=True)
class Window(Family):
    """X given that it lies between two limits. Shapes: the limits, which may be +-1e300 for none, and those of X."""

    base: Family

    def __post_init__(self) -> None:
        self.name, self.arity = f"window of {self.base.name}", self.base.arity + 2
        self.continuous, self.cost, self.splined = self.base.continuous, self.base.cost + 1, self.base.splined
        self.exact_moments = self.traceable = False
        self.has_far_quantiles, self.detail = self.base.has_far_quantiles, self.base.detail

    def between(self, low: Tensor, high: Tensor, *shape: Tensor) -> Tensor:
        """P(low < X <= high), from the tail in which it keeps its digits."""
        low, high = torch.broadcast_tensors(low, high)
        below, above = self.base.cdf(low, *shape), self.base.sf(high, *shape)
        return torch.where(below < above, self.base.cdf(high, *shape) - below, self.base.sf(low, *shape) - above).clamp(
            min=0
        )

    def _limits(self, x: Tensor, shape: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """In a dtype that cannot hold 1e300, they are its largest numbers."""
        largest = torch.finfo(x.dtype).max ** 0.5
        low, high = (limit.clamp(-largest, largest) for limit in shape[:2])
        return low, high, self.between(low, high, *shape[2:]).clamp(min=torch.finfo(x.dtype).tiny)

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        low, high, mass = self._limits(x, shape)
        x, below = x.clamp(low, high), self.base.cdf(low, *shape[2:])
        if any_on_host(below > 0.5, otherwise=True):
            return (self.between(low, x, *shape[2:]) / mass).clamp(max=1)
        return ((self.base.cdf(x, *shape[2:]) - below) / mass).clamp(0, 1)

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        low, high, mass = self._limits(x, shape)
        return (self.between(x.clamp(low, high), high, *shape[2:]) / mass).clamp(max=1)

    def _quantile(self, lower: Tensor, upper: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
        """The point with the share `lower` of the window below it, and `upper` above."""
        (low, high, mass), rest = self._limits(lower, shape), shape[2:]
        below = self.base.cdf(low, *rest) * (shape[0] > -NO_LIMIT) + lower * mass
        above = self.base.sf(high, *rest) * (shape[1] < NO_LIMIT) + upper * mass
        x = torch.where(
            below < above, self.base.icdf(below.clamp(max=1), *rest), self.base.isf(above.clamp(max=1), *rest)
        )
        return x.clamp(
            shape[0].masked_fill(shape[0] <= -NO_LIMIT, -math.inf), shape[1].masked_fill(shape[1] >= NO_LIMIT, math.inf)
        )

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._quantile(u, 1 - u, shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._quantile(1 - u, u, shape)

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        low, high, mass = self._limits(x, shape)
        return torch.where((x >= low) & (x <= high), self.base.pdf(x, *shape[2:]) / mass, 0.0)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        lower, upper = (like + power for power in self.base.tails(like, *shape[2:]))
        return lower.masked_fill(shape[0] > -NO_LIMIT, math.inf), upper.masked_fill(shape[1] < NO_LIMIT, math.inf)

    def describe(self) -> Description | None:
        base = self.base.describe()
        return base and {"name": "window", "base": base}
