"""The finest reading of a solution: itself where it is smooth, and else one exact Bellman step on its particles."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._core.labels import by_position, position_of
from .._core.precision import full_precision
from .._core.tensors import F64, block_size, to_tensor
from .._core.threads import threads_for
from ..bellman.grid.sharpen import refine
from ..bellman.particles.density import step_density
from ..bellman.particles.step import BellmanStep
from ..certify.solved import Solved
from ..laws.base import Solution, all_particles, read
from ..laws.distribution import ReturnDistribution, as_levels, rows_last
from ..model.edges import Edges
from ..model.outline import Outline
from ..rewards.real_line import NORMAL
from .cdf_gradient import cdf_change
from .quantile_gradient import Reader, quantile_change

# Weights on a shared grid are spread over finer atoms until none is above this (which bounds the ripple at half of
# it), unless the rewards blend them already, and up to this many atoms.
_LARGEST_WEIGHT, _MAX_ATOMS = 8e-4, 1 << 14


def fine_steps(
    solved: Solved, edges: Edges, points: int, dtype: torch.dtype | None = None
) -> Iterator[tuple[slice, BellmanStep]]:
    """The step on `solved.later`, in blocks of rows that are small enough to evaluate at `points` points."""
    grid, spacing, options = solved.grid, solved.reading.spacing, replace(solved.options, snaps=True)
    factor = 1 if grid is None else _refinement(edges, solved.later.particles(spacing).probs, grid)
    for rows, part, states in edges.blocks(factor * solved.later.size(spacing) + points, 4 * block_size(edges.device)):
        later = all_particles(solved.later[states], spacing, None)
        if dtype is not None and dtype != later.probs.dtype:
            probs = later.probs.to(dtype)
            later = ReturnDistribution.unchecked(
                later.atoms.to(dtype), probs / probs.sum(1, keepdim=True).clamp(min=0.5)
            )
        if grid is not None:
            atoms, probs = refine(grid, later.probs, factor)
            later = ReturnDistribution.unchecked(atoms.to(probs.dtype), probs)
        yield rows, BellmanStep(part, later, options)


def _refinement(edges: Edges, weights: Tensor, grid: Tensor) -> int:
    onward = edges.discount > 0
    if not bool(onward.any()):
        return 1
    blend = float(edges.rewards.blend_width[onward].min())
    cells = torch.gradient(grid)[0] * edges.gamma
    factor = torch.minimum(weights.amax(0) / _LARGEST_WEIGHT, cells / max(blend, 1e-300))
    return max(1, min(math.ceil(float(factor.max())), _MAX_ATOMS // len(grid)))


def bandwidth(solved: Solved, rows: Tensor) -> Tensor:
    """For each of `rows`, a width (R, 1) over which its particles look continuous."""
    ends = read(
        solved.solution,
        lambda part: part.quantiles(rows.new_tensor([0.1, 0.9], dtype=F64).expand(len(part), 2)),
        rows=rows,
    )
    size = solved.solution.size(solved.reading.spacing) if solved.grid is None else _MAX_ATOMS
    width = ends.diff(dim=1) * max(0.015, min(0.3, 0.7 / size**0.5))
    return torch.maximum(width, 1e-6 * ends.abs().amax(1, keepdim=True) + 1e-12)


class Smoothed(Distribution):
    """`Result.smoothed`. `cdf`, `icdf` and `log_prob` broadcast as in torch.distributions.

    Index it by state to read only some states.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real

    def __init__(
        self, solved: Solved, rows: Tensor, labels: Sequence[Hashable] | None = None, is_quiet: bool = False
    ) -> None:
        """With `is_quiet`, far tails are not warned about."""
        self._solved, self._rows, self._is_quiet, self.labels = solved, rows.reshape(-1), is_quiet, labels
        self.device, self._dtype = solved.device, solved.reading.dtype
        super().__init__(rows.shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Smoothed(batch_shape={tuple(self.batch_shape)})"

    def __getitem__(self, index: Any) -> "Smoothed":
        """Index the batch by position, like a tensor. A string is looked up among the state labels."""
        rows = self._rows.reshape(self.batch_shape)[by_position(self.labels, index, len(self.batch_shape))]
        return Smoothed(self._solved, rows)

    def at(self, label: Hashable) -> "Smoothed":
        """The state with this label, whatever its position."""
        return Smoothed(self._solved, self._rows[position_of(self.labels, label)])

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Smoothed":
        return Smoothed(self._solved, self._rows.reshape(self.batch_shape).expand(tuple(batch_shape)))

    def members(self, index: Tensor) -> "Smoothed":
        return Smoothed(self._solved, self._rows[index], is_quiet=True)

    def tail_powers(self) -> tuple[Tensor, Tensor]:
        """Those of the rewards where they are read exactly. A table ends, and has no tail."""
        edges, is_table = self._solved.edges, ~self._solved.stepped[self._rows]
        lower, upper = (edges.extreme(power, largest=False)[self._rows] for power in edges.rewards.tails)
        return lower.masked_fill(is_table, math.inf), upper.masked_fill(is_table, math.inf)

    @cached_property
    def _returns(self) -> ReturnDistribution:
        rows, tracked = self._rows.reshape(self.batch_shape), self._solved.tracked
        return tracked.returns[rows] if tracked else self._solved.returns(rows)

    @property
    def mean(self) -> Tensor:
        """That of `Result.returns`, like `variance`."""
        return self._returns.mean

    @property
    def variance(self) -> Tensor:
        return self._returns.variance

    @cached_property
    def _stepped(self) -> Tensor:
        """Which members are read through a step."""
        return self._solved.stepped[self._rows].nonzero()[:, 0]

    @cached_property
    def _edges(self) -> Edges:
        solved = self._solved
        is_simplified = solved.steps is None and solved.reading.resolved is not None
        return (solved.endless_edges if is_simplified else solved.edges).select(self._rows[self._stepped])

    @torch.no_grad()
    @full_precision()
    def _read(
        self,
        directly: Callable[..., Tensor],
        by_step: Callable[[BellmanStep, Tensor], Tensor],
        x: Tensor,
        *more: Tensor,
        edges: Edges | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        solved, out = self._solved, torch.empty(x.shape, dtype=self._dtype, device=self.device)
        with threads_for(len(x) * (solved.solution.width + x.shape[1]) / 4):
            if len(self._stepped) < len(x):
                own = (~solved.stepped[self._rows]).nonzero()[:, 0]
                columns = (column[own].to(F64) for column in (x, *more))
                out[own] = read(solved.solution, directly, *columns, rows=self._rows[own]).to(self._dtype)
            if len(self._stepped):
                for rows, step in fine_steps(solved, edges or self._edges, x.shape[1], dtype):
                    out[self._stepped[rows]] = by_step(step, x[self._stepped[rows]].to(step.dtype)).to(self._dtype)
        return out

    def _cdf_change(self, x: Tensor) -> Tensor | None:
        """Zero, with the gradient of the CDF at `x` (S, N); None if nothing requires one."""
        tracked = self._solved.tracked
        if not torch.is_grad_enabled() or not (tracked or x.requires_grad):
            return None
        if tracked is None:
            return (self._density(x.detach()) * (x - x.detach()).nan_to_num(0.0)).to(self._dtype)
        return cdf_change(tracked.edges.select(self._rows), tracked.later, x).to(self._dtype)

    def _cdf(self, x: Tensor) -> Tensor:
        return self._read(lambda part, x: part.cdf(self._solved.reading.rounded(x)), BellmanStep.cdf, x)

    def _quantiles(self, levels: Tensor) -> Tensor:
        # In float32 a far tail's level would be rounded to 1.
        return self._read(lambda part, x: part.quantiles(x), BellmanStep.quantiles, levels, dtype=F64)

    def cdf(self, value: Any) -> Tensor:
        x, restore = rows_last(to_tensor(value, "value", self.device), self.batch_shape)
        values, change = self._cdf(x).masked_fill_(x.isnan(), math.nan), self._cdf_change(x)
        if not self._is_quiet:
            self._solved.bounded_reading.check_chances(x.detach(), values, self._rows)
        return restore(values if change is None else values + change)

    def icdf(self, value: Any) -> Tensor:
        levels, restore = rows_last(as_levels(value, "quantile levels", self.device), self.batch_shape)
        if not self._is_quiet:
            self._solved.reading.check(levels, self._rows)
        x = self._quantiles(levels)
        if bool((is_end := (levels == 0) | (levels == 1)).any()):
            low, high = Outline(self._solved.edges, self._solved.steps).unbounded[:, self._rows, None]
            x = torch.where(is_end & torch.where(levels == 0, low, high), (levels.to(x.dtype) - 0.5) * math.inf, x)
        if (tracked := self._solved.tracked) and torch.is_grad_enabled() and x.numel():
            reader = Reader(self._cdf, self._quantiles, self._dtype, is_smoothed=True)
            x = x + quantile_change(tracked.edges.select(self._rows), tracked.later, reader, levels).to(x.dtype)
        return restore(x)

    @cached_property
    def _bandwidth(self) -> Tensor:
        return bandwidth(self._solved, self._rows)

    @cached_property
    def _edges_with_density(self) -> Edges | None:
        if not len(self._stepped):
            return None
        edges = self._edges.listed
        widths = self._bandwidth[self._stepped[edges.source], 0]
        return replace(edges, rewards=edges.rewards.with_constants_as(NORMAL, widths))

    def _density(self, x: Tensor) -> Tensor:
        def directly(part: Solution, x: Tensor, blur: Tensor) -> Tensor:
            return part.density(x, blur)

        return self._read(directly, step_density, x, self._bandwidth, edges=self._edges_with_density)

    def log_prob(self, value: Any) -> Tensor:
        """The log density. Atoms contribute through a narrow kernel."""
        x, restore = rows_last(to_tensor(value, "value", self.device), self.batch_shape)
        density = self._density(x).masked_fill_(x.isinf(), 0.0)
        upper, lower = self._cdf_change(x + self._bandwidth), self._cdf_change(x - self._bandwidth)
        if upper is None or lower is None:
            return restore(density.log())
        slope = (upper - lower) / (2 * self._bandwidth).to(self._dtype)
        return restore(density.log() + torch.where(density > 0, slope / density.clamp(min=1e-30), 0.0))

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        shape, rows = (*sample_shape, *self.batch_shape), self._rows.reshape(self.batch_shape)
        with torch.no_grad():
            levels = torch.rand(shape, dtype=F64, device=self.device, generator=generator).clamp_(min=1e-16)
            return Smoothed(self._solved, rows, is_quiet=True).icdf(levels)
