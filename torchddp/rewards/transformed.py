"""Increasing functions of a continuous family."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .family import Family
from .window import NO_LIMIT, Window

# Each map is (forward, inverse), both increasing functions of the value and one parameter. An inverse takes the
# whole real line, sending what lies outside the map's range to the matching end.
_Map = Callable[[Tensor, Tensor], Tensor]
MAPS: dict[str, tuple[_Map, _Map]] = {
    "exp": (lambda x, p: x.exp(), lambda y, p: y.clamp(min=0).log()),
    "log": (lambda x, p: x.clamp(min=0).log(), lambda y, p: y.exp()),
    "logit": (lambda x, p: x.clamp(0, 1).logit(), lambda y, p: y.sigmoid()),
    "sigmoid": (lambda x, p: x.sigmoid(), lambda y, p: y.clamp(0, 1).logit()),
    "tanh": (lambda x, p: x.tanh(), lambda y, p: y.clamp(-1, 1).atanh()),
    "softplus": (
        lambda x, p: torch.logaddexp(x, torch.zeros_like(x)),
        lambda y, p: y.clamp(min=0) + (-(-y.clamp(min=0)).expm1()).log(),
    ),
    "power": (lambda x, p: x.clamp(min=0) ** p, lambda y, p: y.clamp(min=0) ** (1 / p)),
    "-1/power": (lambda x, p: -(x.clamp(min=0).abs() ** -p), lambda y, p: (-y).clamp(min=0).abs() ** (-1 / p)),
}


@dataclass(unsafe_hash=True)
class Transformed(Family):
    """map(loc + scale * X). Shapes: loc, scale, the map's parameter, and then those of X."""

    base: Family
    map: str

    def __post_init__(self) -> None:
        self.name, self.arity = f"{self.map} of {self.base.name}", self.base.arity + 3
        self.continuous, self.traceable = self.base.continuous, self.base.traceable
        self.exact_moments, self.blend_width, self.cost = False, 0.0, self.base.cost + 1
        self.has_far_quantiles, self.detail = self.base.has_far_quantiles, self.base.detail

    def _pull_back(self, x: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
        return (MAPS[self.map][1](x, shape[2]) - shape[0]) / shape[1]

    def _push(self, x: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
        return MAPS[self.map][0](shape[0] + shape[1] * x, shape[2])

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.cdf(self._pull_back(x, shape), *shape[3:])

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.cdf_(self._pull_back(x, shape), *shape[3:])

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.sf(self._pull_back(x, shape), *shape[3:])

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._push(self.base.icdf(u, *shape[3:]), shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._push(self.base.isf(u, *shape[3:]), shape)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """A limit may cut a tail off farther out than it is probed."""
        lower, upper = (like + power for power in super().tails(like, *shape))
        if not isinstance(self.base, Window):
            return lower, upper
        low, high = self.icdf(torch.zeros_like(like), *shape), self.isf(torch.zeros_like(like), *shape)
        is_floored, is_capped = low.isfinite() & (shape[3] > -NO_LIMIT), high.isfinite() & (shape[4] < NO_LIMIT)
        return lower.masked_fill(is_floored, math.inf), upper.masked_fill(is_capped, math.inf)

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return self._push(self.base.sample(like, generator, *shape[3:]), shape)

    def describe(self) -> dict[str, Any] | None:
        base = self.base.describe()
        return base and {"name": "transformed", "base": base, "map": self.map}
