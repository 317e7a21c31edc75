"""What the solver's loop needs of a method during one solve."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._tensors import total_memory
from ..bellman.particles.step import BellmanStep, KernelOptions
from ..model.edges import Edges
from ..model.outline import Outline
from ..particles import ReturnDistribution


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

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.edges, self.horizon)

    def point_masses(self, place: Tensor | float) -> ReturnDistribution:
        probs = torch.ones(self.edges.rows, 1, dtype=self.dtype, device=self.edges.device)
        return ReturnDistribution.unchecked(
            probs * (place[:, None].to(self.dtype) if isinstance(place, Tensor) else place), probs
        )


class Plan:
    """The state of a method during one solve."""

    #: What `Result.strategy` reports.
    name = ""
    #: Peak memory in copies of the (S, M) weights, measured on large solves.
    copies = 24
    #: Why the method's own stopping rule was given up, if it was.
    shortfall: str | None = None
    #: The attributes that change from step to step, which a checkpoint keeps.
    progress: tuple[str, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def start(self) -> ReturnDistribution:
        return self.problem.point_masses(0.0)

    def size(self, k: int) -> int:
        """The particles a state that step k will have."""
        raise NotImplementedError

    def advance(self, step: BellmanStep, k: int) -> tuple[ReturnDistribution, Tensor | None]:
        """Project step k. Also returns each state's change, if that is a by-product."""
        raise NotImplementedError

    def planned_steps(self) -> int | None:
        """The step at which the method's own rule stops, if that is known beforehand."""
        return None

    def settled(self, k: int) -> bool:
        """True if the method's own rule stops after step k."""
        steps = self.planned_steps()
        return steps is not None and k >= steps

    def grows(self, k: int) -> bool:
        """True if later steps are finer without a call of `refine`."""
        return False

    def refine(self, size: int, particles: ReturnDistribution) -> bool:
        """Go on from `particles` with `size` of them. False if the size is not the method's to choose."""
        return False

    def grid_of(self, particles: ReturnDistribution) -> Tensor | None:
        """The float64 grid of `particles`, if their weights sample a smooth density and may be interpolated."""
        return None

    def largest_size(self) -> int:
        """The most particles a state that fit in memory."""
        edges = self.problem.edges
        # The kernels work on at least one whole edge, which takes about as much as two more states.
        return int(0.8 * total_memory(edges.device) / (self.copies * self.problem.dtype.itemsize * (edges.rows + 2)))

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("shortfall", *self.progress)}

    def restore(self, state: dict[str, Any]) -> None:
        for name in ("shortfall", *self.progress):
            setattr(self, name, state[name])
