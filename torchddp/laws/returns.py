"""A solution as the `ReturnDistribution` that users read."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core.memory import check_memory
from .._core.tensors import F64, to_tensor
from .._core.threads import threads_for
from .._core.warnings import are_tails_quiet, warn
from .base import Solution, all_particles, read
from .distribution import ReturnDistribution, rows_last
from .spacing import Spacing


@dataclass(frozen=True)
class Reading:
    """How a solution is shown. Quantiles beyond the level `resolved` (S,) are warned about."""

    spacing: Spacing
    dtype: torch.dtype = F64
    resolved: Tensor | None = None
    #: Gives an interval that holds every return.
    support: Callable[[], tuple[float, float]] | None = None

    def rounded(self, x: Tensor) -> Tensor:
        """The greatest number that is the same as `x` in this dtype, so that cdf(0.7) counts an atom at 0.7."""
        if self.dtype == F64:
            return x
        near = x.to(self.dtype)
        above = torch.nextafter(near, near.new_tensor(math.inf))
        return torch.where(above.isfinite() & near.isfinite(), near.to(F64).lerp(above.to(F64), 0.4999), x)

    def check(self, levels: Tensor, rows: Tensor) -> None:
        """`levels` (R, N) are asked of the states `rows` (R,)."""
        if self.resolved is not None and levels.numel():
            tail, resolved = torch.minimum(levels, 1 - levels), self.resolved[rows, None]
            # The margin lets 1 - 1e-6 pass, also in float32.
            if bool((is_far := (tail > 0) & (tail < 0.9 * resolved)).any()):
                warn(
                    f"a level of {float(tail[is_far].min()):.2g} from the end is farther out than the "
                    f"{float(resolved.expand_as(tail)[is_far].max()):.2g} that the solve resolved, so the answer is "
                    "rough; quantile_interval() gives bounds that hold there"
                )

    def check_chances(self, x: Tensor, chances: Tensor, rows: Tensor) -> None:
        """`chances` (R, N) are one tail at `x` of the states `rows` (R,). Points past the median make it a picture."""
        if self.resolved is None or not chances.numel() or are_tails_quiet.get():
            return
        resolved = self.resolved[rows, None]
        is_far = (chances < 0.9 * resolved) & ~(chances >= 0.5).any(1, keepdim=True) & x.isfinite()
        if bool(is_far.any()):
            low, high = self.support() if self.support else (-math.inf, math.inf)
            if bool((is_far := is_far & (x > low) & (x < high)).any()):
                warn(
                    f"the chance beyond {float(x[is_far][0]):g} is below the "
                    f"{float(resolved.expand_as(x)[is_far].max()):.2g} that the solve resolved, so the answer is "
                    "rough; cdf_interval(x, width=) gives bounds that hold there"
                )


class ListedOnDemand(ReturnDistribution):
    """Its particles are built when they are first asked for."""

    @cached_property
    def _listed(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @property
    def atoms(self) -> Tensor:  # type: ignore[override]
        return self._listed[0]

    @property
    def probs(self) -> Tensor:  # type: ignore[override]
        return self._listed[1]


class Returns(ListedOnDemand):
    """Reads the states `rows` (any shape) of a solution directly. `atoms` and `probs` are built when asked for."""

    def __init__(
        self, solution: Solution, rows: Tensor, reading: Reading, labels: Sequence[Hashable] | None = None
    ) -> None:
        self._solution, self._rows, self._reading, self.labels = solution, rows, reading, labels
        Distribution.__init__(self, rows.shape, validate_args=False)

    @cached_property
    def _listed(self) -> tuple[Tensor, Tensor]:
        rows, dtype, solution = self._rows.reshape(-1), self._reading.dtype, self._solution
        if not torch.equal(rows, torch.arange(len(solution), device=rows.device)):
            solution = solution[rows]
        size = solution.size(self._reading.spacing)
        what, mend = f"listing {size} particles for each of {len(rows)} states", "index the states that you need first"
        check_memory(2 * dtype.itemsize * size * len(rows), rows.device, what, mend)
        with threads_for(size * len(rows) / 4):
            found = all_particles(solution, self._reading.spacing, dtype)
        return found.atoms.reshape(*self.batch_shape, size), found.probs.reshape(*self.batch_shape, size)

    @property
    def device(self) -> torch.device:
        return self._rows.device

    @property
    def dtype(self) -> torch.dtype:
        return self._reading.dtype

    @property
    def size(self) -> int:
        return self._solution.size(self._reading.spacing)

    def _indexed(self, index: tuple[Any, ...]) -> "Returns":
        return Returns(self._solution, self._rows[index], self._reading)

    def _apply(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        rows = self._rows.reshape(-1)
        with threads_for(len(rows) * (self._solution.width + sum(tensor.shape[1] for tensor in tensors)) / 4):
            return read(self._solution, function, *tensors, rows=rows)

    @cached_property
    def _moments(self) -> Tensor:
        return self._apply(lambda part: part.moments()).reshape(*self.batch_shape, 2)

    @property
    def mean(self) -> Tensor:
        return self._moments[..., 0].to(self.dtype, copy=True)

    @property
    def variance(self) -> Tensor:
        return self._moments[..., 1].to(self.dtype, copy=True)

    def _read(self, name: str, value: Tensor) -> Tensor:
        value, restore = rows_last(value, self.batch_shape)
        if name in ("cdf", "sf"):
            value = self._reading.rounded(value.detach())
        elif name == "quantiles":
            self._reading.check(value, self._rows.reshape(-1))
        else:
            value = value.to(F64)
            self._reading.check(value.clamp(max=0.5), self._rows.reshape(-1))
        out = self._apply(lambda part, x: getattr(part, name)(x), value)
        return restore(torch.where(value.isnan(), math.nan, out))

    def cdf(self, value: Any) -> Tensor:
        return self._chances("cdf", value)

    def sf(self, value: Any) -> Tensor:
        return self._chances("sf", value)

    def _chances(self, name: str, value: object) -> Tensor:
        x = to_tensor(value, "value", self.device)
        found = self._read(name, x)
        points, chances = (rows_last(y.detach().expand_as(found), self.batch_shape)[0] for y in (x, found))
        self._reading.check_chances(points, chances, self._rows.reshape(-1))
        return found.to(self.dtype)

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        quiet = Returns(self._solution, self._rows, replace(self._reading, resolved=None))
        return ReturnDistribution.sample(quiet, sample_shape, generator=generator)
