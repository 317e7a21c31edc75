"""The plain parameter algorithm."""

import copy
from collections.abc import Callable

import torch

from .._core.tensors import positive_number
from ..bellman.particles.step import BellmanStep, Grid
from ..laws.distribution import ReturnDistribution
from ..sizes import Size
from .base import Method, even_grid, finite_number
from .plan import Problem


class PPA(Method):
    """Evenly spaced atoms on [centre - width, centre + width] in every state, from a point mass at the centre.

    It is the method that the paper's a priori bounds are for (see `torchddp.theory`).

    Args:
        size: M(k).
        width: W(k), a number or a function of the step.
        centre: z. By default the interval is [r_min, r_max] / (1 - gamma), or covers the bulk if that is unbounded.
    """

    def __init__(
        self, size: Size | None = None, width: float | Callable[[int], float] | None = None, centre: float | None = None
    ) -> None:
        super().__init__(size)
        self.width = width if width is None or callable(width) else positive_number(width, "width")
        self.centre = None if centre is None else finite_number(centre, "centre")

    @property
    def batches(self) -> bool:  # type: ignore[override]
        return self.width is not None and self.centre is not None

    def _for(self, problem: Problem) -> "PPA":
        filled = copy.copy(self)
        if not self.batches:
            low, high = problem.outline.default_range()
            filled.centre = (low + high) / 2 if self.centre is None else self.centre
            filled.width = self.width or max(high - filled.centre, filled.centre - low)
        return filled

    def _start(self, problem: Problem) -> ReturnDistribution:
        # Without a discount the start is never forgotten, and a horizon must count from 0.
        return problem.point_masses(0.0 if problem.is_horizon else self.centre or 0.0)

    def grid(self, step: BellmanStep, size: int, k: int) -> Grid:
        width = finite_number(self.width(k) if callable(self.width) else self.width, f"the width at step {k}")
        width, centre = positive_number(width, f"the width at step {k}"), self.centre or 0.0
        return even_grid(size, *torch.tensor([centre - width, centre + width], dtype=step.dtype, device=step.device))
