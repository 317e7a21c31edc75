"""One solve as methods and strategies see it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.memory import total_memory
from ..bellman.particles.step import KernelOptions
from ..laws.base import Solution
from ..laws.distribution import ReturnDistribution
from ..model.edges import Edges
from ..model.outline import Outline

#: The peak memory of a step in copies of the (S, M) weights, measured on large solves.
COPIES = 24


class Tick(NamedTuple):
    """One piece of work is done: `size` numbers are held a state, and they moved by `change`."""

    size: int
    change: float
    #: The laws so far, if there are any.
    draft: Solution | None = None


@dataclass(frozen=True)
class Problem:
    """One solve, after its arguments have been checked."""

    edges: Edges
    dtype: torch.dtype = torch.float64
    options: KernelOptions = field(default_factory=KernelOptions)
    iterations: int | None = None
    tol: float | None = None
    time_limit: float | None = None
    initial: ReturnDistribution | None = None
    #: The number of terms of the return that is being computed, if it is not the whole return.
    horizon: int | None = None
    #: True if those terms are the return that is meant, and not only the way to it.
    is_horizon: bool = False
    #: The horizon that was asked for, if it lies so far out that the whole return is solved in its place.
    far_horizon: int | None = None

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.edges, self.horizon, self.initial)

    def point_masses(self, place: Tensor | float) -> ReturnDistribution:
        probs = torch.ones(self.edges.rows, 1, dtype=self.dtype, device=self.edges.device)
        return ReturnDistribution.unchecked(
            probs * (place[:, None].to(self.dtype) if isinstance(place, Tensor) else place), probs
        )

    def largest_size(self) -> int:
        """The most particles a state that fit in memory."""
        # The kernels work on at least one whole edge, which takes about as much as two more states.
        return int(0.8 * total_memory(self.edges.device) / (COPIES * self.dtype.itemsize * (self.edges.rows + 2)))
