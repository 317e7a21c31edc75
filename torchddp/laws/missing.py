"""Laws with an atom at infinity, which is what a missed goal costs by default."""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._core.labels import by_position, position_of
from .._core.tensors import F64, to_tensor
from .._core.warnings import far_tails_quietly
from .distribution import ReturnDistribution, as_levels
from .returns import ListedOnDemand
from .spacing import FARTHEST_LEVEL

D = TypeVar("D", bound=Distribution)
# A level that passes the chance of the goal by this share of it is rounding.
_SLACK = 1e-12


@dataclass(frozen=True)
class Misses:
    """The last axis has the chance of reaching the goal and that of missing it, which each keep their own digits."""

    #: The sign of an infinite cost, and then the solution is the law given the goal. 0 for a finite cost.
    side: int
    #: Of the solved rows (R, 2), and of the model's states and actions (S, A, 2).
    of_rows: Tensor
    of_pairs: Tensor
    #: (R,): how far the solved model's paths may be from the true ones that reach the goal, in total variation.
    error: Tensor

    def to(self, device: torch.device) -> "Misses":
        return Misses(self.side, self.of_rows.to(device), self.of_pairs.to(device), self.error.to(device))


class _WithInfinity(Generic[D]):
    """The law `finite` with the first of `chances` (..., 2), and else `side` times infinity."""

    labels: Sequence[Hashable] | None

    def __init__(self, finite: D, chances: Tensor, side: int, labels: Sequence[Hashable] | None = None) -> None:
        self.finite, self.chances, self.side, self.labels = finite, chances, side, labels
        self.reached, self.missed = chances.unbind(-1)
        self.below, self.above = self.missed * (side < 0), self.missed * (side > 0)
        Distribution.__init__(self, finite.batch_shape, validate_args=False)  # type: ignore[arg-type]

    @property
    def mean(self) -> Tensor:
        return self._unless_missed(self.finite.mean, self.side * math.inf)

    @property
    def variance(self) -> Tensor:
        return self._unless_missed(self.finite.variance, math.inf)

    def cdf(self, value: object) -> Tensor:
        x = to_tensor(value, "value", self.chances.device)
        own = self.finite.cdf(x)
        return (self.below + self.reached * own + self.above * (x == math.inf)).clamp(max=1).to(own.dtype)

    def icdf(self, value: object) -> Tensor:
        levels = as_levels(value, "quantile levels", self.chances.device)
        slack = max(_SLACK, torch.finfo(levels.dtype).eps)
        levels = levels.to(F64)
        is_below = (self.below > 0) & (levels <= self.below * (1 + slack))
        is_above = (self.above > 0) & ((levels > self.reached * (1 + slack)) | (levels == 1) | (self.reached == 0))
        own = ((levels - self.below) / self.reached).nan_to_num(0.5).clamp(0, 1)
        is_last = (own > 1 - slack) & (self.above > 0) & ~is_above
        found = self.finite.icdf(own.masked_fill(is_last, 1.0).masked_fill(is_below | is_above, 0.5))
        if bool(is_last.any()):  # the chance of the goal is reached only if the finite law ends in an atom
            with far_tails_quietly():
                below = found - 4 * torch.finfo(found.dtype).eps * found.abs() - 1e-30
                is_above = is_above | (is_last & ~(self.finite.cdf(below) < 1 - 1e-9))
        return found.masked_fill(is_below, -math.inf).masked_fill(is_above, math.inf)

    def _unless_missed(self, values: Tensor, otherwise: float) -> Tensor:
        return values.masked_fill(self.missed > 0, otherwise)

    def _with(self, finite: D, chances: Tensor) -> Self:
        return type(self)(finite, chances, self.side)


class MayMiss(_WithInfinity[ReturnDistribution], ListedOnDemand):
    @cached_property
    def _listed(self) -> tuple[Tensor, Tensor]:
        atoms, probs = self.finite.atoms, self.finite.probs
        end = self._unless_missed(atoms[..., -1 if self.side > 0 else 0], self.side * math.inf)[..., None]
        lists = [[atoms, end], [probs * self.reached[..., None].to(probs), self.missed[..., None].to(probs)]]
        return torch.cat(lists[0][:: self.side], -1), torch.cat(lists[1][:: self.side], -1)

    @property
    def device(self) -> torch.device:
        return self.finite.device

    @property
    def dtype(self) -> torch.dtype:
        return self.finite.dtype

    @property
    def size(self) -> int:
        return self.finite.size + 1

    def _indexed(self, index: tuple[Any, ...]) -> "MayMiss":
        return self._with(self.finite[index], self.chances[(*index, slice(None))])

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> "MayMiss":
        finite = self.finite.to(device, dtype)
        return MayMiss(finite, self.chances.to(finite.device), self.side, self.labels)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MayMiss":
        return self._with(self.finite.expand(batch_shape), self.chances.expand(*batch_shape, 2))

    def sf(self, value: Any) -> Tensor:
        x = to_tensor(value, "value", self.device)
        # Beside the chance of a miss, it hardly matters how a far tail was resolved.
        with far_tails_quietly() if bool((self.above > 10 * FARTHEST_LEVEL).all()) else contextlib.nullcontext():
            return (self.above * (x < math.inf) + self.reached * self.finite.sf(x)).to(self.dtype)

    def prob(self, value: Any) -> Tensor:
        x = to_tensor(value, "value", self.device)
        return torch.where(x == self.side * math.inf, self.missed, self.reached * self.finite.prob(x)).to(self.dtype)

    def cvar(self, alpha: Any, *, upper: bool = False) -> Tensor:
        levels = as_levels(alpha, "alpha", self.device)
        if not bool((levels > 0).all()):
            raise ValueError("alpha must be above 0")
        slack, own = max(_SLACK, torch.finfo(levels.dtype).eps), levels.to(F64) / self.reached
        is_infinite = (self.missed > 0) & ((own > 1 + slack) | (levels == 1) | (upper == (self.side > 0)))
        found = self.finite.cvar(own.clamp(max=1).masked_fill(is_infinite, 1.0), upper=upper)
        return found.masked_fill(is_infinite, self.side * math.inf)

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        found = self.finite.sample(sample_shape, generator=generator)
        draws = torch.rand(found.shape, dtype=F64, device=self.device, generator=generator)
        return found.masked_fill(draws < self.missed, self.side * math.inf)


class SmoothedMayMiss(_WithInfinity[Distribution], Distribution):
    """Of the states `rows` (any shape). `smoothed` gives their laws given the goal."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real

    def __init__(
        self,
        smoothed: Callable[[Tensor], Distribution],
        rows: Tensor,
        misses: Misses,
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        super().__init__(smoothed(rows), misses.of_rows[rows], misses.side, labels)
        self.rows = rows
        self.of: Callable[[Tensor], SmoothedMayMiss] = lambda some: SmoothedMayMiss(smoothed, some, misses)

    def __getitem__(self, index: Any) -> "SmoothedMayMiss":
        return self.of(self.rows[by_position(self.labels, index, self.rows.dim())])

    def at(self, label: Hashable) -> "SmoothedMayMiss":
        return self.of(self.rows[position_of(self.labels, label)])

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SmoothedMayMiss":
        return self.of(self.rows.expand(tuple(batch_shape)))

    def log_prob(self, value: Any) -> Tensor:
        """The log density of the finite returns, which integrates to the chance of the goal."""
        own = self.finite.log_prob(value)
        return own + self.reached.log().to(own.dtype)

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        return self.icdf(torch.rand(shape, dtype=F64, device=self.rows.device, generator=generator).clamp_(min=1e-16))
