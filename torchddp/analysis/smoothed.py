"""Reading particles through one exact Bellman step."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._tensors import F64, block_size, to_tensor
from ..bellman.grid.sharpen import refine
from ..bellman.particles.density import step_density
from ..bellman.particles.step import BellmanStep, KernelOptions
from ..model.edges import Edges
from ..particles import ReturnDistribution, as_levels, rows_last
from ..rewards.real_line import NORMAL
from .cdf_gradient import differentiable_cdf

# Weights on a shared grid are spread over finer atoms until none is above this (which bounds the ripple at half of
# it), unless the rewards blend them already, and up to this many atoms.
_LARGEST_WEIGHT, _MAX_ATOMS = 8e-4, 1 << 14


def fine_steps(
    edges: Edges,
    particles: ReturnDistribution,
    grid: Tensor | None,
    options: KernelOptions,
    points: int,
    dtype: torch.dtype | None = None,
) -> Iterator[tuple[slice, BellmanStep]]:
    """The Bellman step on `particles`, in blocks of rows that are small enough to evaluate at `points` points.

    `grid` is the float64 grid of particles that sample a smooth density; they are then interpolated as needed.
    """
    factor = 1 if grid is None else _refinement(edges, particles.probs, grid)
    for rows, part, states in edges.blocks(factor * particles.atoms.shape[1] + points, 4 * block_size(edges.device)):
        later = particles[states]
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


class Smoothed(Distribution):
    """The law of reward + gamma * (next state's particles), with the rewards exact: `Result.smoothed`.

    `cdf`, `icdf` and `log_prob` broadcast as in torch.distributions. Index it by state to read only some states.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real

    def __init__(
        self,
        edges: Edges,
        particles: ReturnDistribution,
        grid: Tensor | None,
        options: KernelOptions,
        returns: ReturnDistribution,
        tracked: tuple[Edges, ReturnDistribution] | None = None,
    ) -> None:
        self._edges, self._particles, self._grid, self._options = edges, particles, grid, options
        self._returns, self._tracked = returns, tracked
        self._whole, self._rows = edges, torch.arange(edges.rows, device=edges.device)
        self.device, self._dtype = edges.device, particles.probs.dtype
        super().__init__(returns.batch_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Smoothed(batch_shape={tuple(self.batch_shape)})"

    def __getitem__(self, index: Any) -> "Smoothed":
        labels: Sequence[Hashable] | None = self._returns.labels
        returns = self._returns[index]
        rows = self._rows.reshape(self.batch_shape)[labels.index(index) if labels and isinstance(index, str) else index]
        edges = self._whole.select(rows.reshape(-1))
        part = Smoothed(edges, self._particles, self._grid, self._options, returns, self._tracked)
        part._whole, part._rows = self._whole, rows.reshape(-1)
        return part

    def members(self, index: Tensor) -> "Smoothed":
        return self[None][index] if not self.batch_shape else self[torch.unravel_index(index, self.batch_shape)]

    def tail_powers(self) -> tuple[Tensor, Tensor]:
        lower, upper = (self._edges.extreme(power, largest=False) for power in self._edges.rewards.tails)
        return lower, upper

    @property
    def mean(self) -> Tensor:
        """That of the particles, like `variance`."""
        return self._returns.mean

    @property
    def variance(self) -> Tensor:
        return self._returns.variance

    def _read(
        self, edges: Edges, x: Tensor, read: Callable[[BellmanStep, Tensor], Tensor], dtype: torch.dtype | None = None
    ) -> Tensor:
        out = torch.empty(x.shape, dtype=self._dtype, device=self.device)
        with torch.no_grad():
            for rows, step in fine_steps(edges, self._particles, self._grid, self._options, x.shape[1], dtype):
                out[rows] = read(step, x[rows].to(step.dtype))
        return out

    def _cdf_change(self, x: Tensor) -> Tensor | None:
        """Zero, with the gradient of the CDF at `x` (S, N); None if nothing requires one."""
        if not torch.is_grad_enabled() or not (self._tracked or x.requires_grad):
            return None
        edges, particles = self._tracked or (self._whole.listed, self._particles)
        values = differentiable_cdf(edges.select(self._rows), particles, x.clamp(-1e300, 1e300))
        return (values - values.detach()).to(self._dtype)

    def cdf(self, value: Any) -> Tensor:
        x, restore = rows_last(to_tensor(value, "value", self.device), self.batch_shape)
        values, change = self._read(self._edges, x, BellmanStep.cdf), self._cdf_change(x)
        return restore(values if change is None else values + change)

    def icdf(self, value: Any) -> Tensor:
        levels, restore = rows_last(as_levels(value, "quantile levels", self.device), self.batch_shape)
        x = self._read(self._edges, levels, BellmanStep.quantiles, F64)  # float32 rounds a far tail's level to 1
        change = self._cdf_change(x.to(F64))
        return restore(x if change is None else x - change / self._density(x).clamp(min=1e-300))

    @cached_property
    def _bandwidth(self) -> Tensor:
        """For each row, a width (S, 1) over which its particles look continuous."""
        quartiles = self._returns.quantile([0.1, 0.9]).detach().reshape(2, -1).to(F64)
        size = self._particles.atoms.shape[1] if self._grid is None else _MAX_ATOMS
        width = (quartiles[1] - quartiles[0]) * max(0.015, min(0.3, 0.7 / size**0.5))
        return torch.maximum(width, 1e-6 * quartiles.abs().amax(0) + 1e-12)[:, None]

    @cached_property
    def _edges_with_density(self) -> Edges:
        edges = self._edges.listed
        return replace(edges, rewards=edges.rewards.with_constants_as(NORMAL, self._bandwidth[edges.source, 0]))

    def _density(self, x: Tensor) -> Tensor:
        return self._read(self._edges_with_density, x, step_density)

    def log_prob(self, value: Any) -> Tensor:
        """The log density. Edges with discrete rewards contribute through a narrow Normal kernel."""
        x, restore = rows_last(to_tensor(value, "value", self.device), self.batch_shape)
        density = self._density(x).masked_fill_(x.isinf(), 0.0)
        upper, lower = self._cdf_change(x + self._bandwidth), self._cdf_change(x - self._bandwidth)
        if upper is None or lower is None:
            return restore(density.log())
        slope = (upper - lower) / (2 * self._bandwidth).to(self._dtype)
        return restore(density.log() + torch.where(density > 0, slope / density.clamp(min=1e-30), 0.0))

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        with torch.no_grad():
            return self.icdf(torch.rand(shape, dtype=F64, device=self.device, generator=generator).clamp_(min=1e-16))
