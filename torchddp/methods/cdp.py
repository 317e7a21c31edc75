"""Categorical dynamic programming."""

import copy
from collections.abc import Callable

import torch

from .. import sizes
from ..bellman.particles.step import BellmanStep, Grid
from ..laws.distribution import ReturnDistribution
from .base import Method, even_grid, finite_number
from .plan import Problem

_DEFAULT_SIZE = 512


class CDP(Method):
    """The method of C51: one even grid, with mass split linearly between neighbouring atoms.

    It keeps the mean as long as no mass leaves [low, high], and adds variance at every step.

    Args:
        size: the atoms, 512 by default.
        low, high: the ends of the grid. By default [r_min, r_max] / (1 - gamma), or the bulk if that is unbounded.
    """

    def __init__(self, size: sizes.Size | None = None, low: float | None = None, high: float | None = None) -> None:
        super().__init__(size)
        self.low = None if low is None else finite_number(low, "low")
        self.high = None if high is None else finite_number(high, "high")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"low is {low} and high is {high}; low must be the smaller")

    @property
    def batches(self) -> bool:  # type: ignore[override]
        return self.low is not None and self.high is not None

    def _default_size(self, gamma: float) -> Callable[[int], int]:
        return sizes.Constant(_DEFAULT_SIZE)

    def _for(self, problem: Problem) -> "CDP":
        filled = copy.copy(self)
        if not self.batches:
            low, high = problem.outline.default_range()
            filled.low, filled.high = low if self.low is None else self.low, high if self.high is None else self.high
            if filled.low >= filled.high:
                raise ValueError(f"the returns lie in about [{low:g}, {high:g}], outside CDP's end; give low and high")
        return filled

    def grid(self, step: BellmanStep, size: int, k: int) -> Grid:
        return even_grid(size, *torch.tensor([self.low, self.high], dtype=step.dtype, device=step.device))

    def project(self, step: BellmanStep, size: int, k: int) -> ReturnDistribution:
        return step.project_linearly(self.grid(step, size, k).atoms)
