"""The strategies that give every state its own atoms: "outcomes" for listed rewards, "quantiles" for any."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import F64, whole_number
from ...bellman.particles.adaptive import halved, project_adaptively
from ...bellman.particles.outcomes import condense, reduce_outcomes
from ...bellman.particles.step import BellmanStep
from ...model import linear
from ...model.outline import MAX_STEPS
from ...particles import ReturnDistribution
from ..plan import Plan, Problem

# In a run of at most this many steps every outcome may fit, and a coarse step would lose that for good.
_SHORT_RUN = 64
_STILL_RUNNING = 1e-6


class PerState(Plan):
    """Runs a number of steps that is fixed beforehand, from a point mass at each state's centre.

    Early steps are coarse, since their error is discounted away: the size grows towards the final one like the
    cube root of the weight that a step's error still has at the end.
    """

    progress: tuple[str, ...] = ("final_size", "steps", "is_refined")
    #: The share of the start's error that may be left.
    fade = 1e-4
    #: Coarse steps have at least this many particles.
    coarsest = 128

    def __init__(self, problem: Problem, size: int, schedule: Callable[[int], int] | None) -> None:
        super().__init__(problem)
        self.final_size, self.schedule, self.is_refined = size, schedule, False
        self.rate, self.steps = 1.0, problem.horizon or 0
        if problem.horizon is None:
            level = self.fade * self._shrinkage()
            needed = problem.outline.steps_to_fade(level)
            self.rate, self.steps = level ** (1 / needed), needed
            if needed == MAX_STEPS:
                self.shortfall = f"the start is not forgotten within {MAX_STEPS} steps; lower gamma"

    def _shrinkage(self) -> float:
        """How much finer the answer is than the start's error: rare large rewards inflate the spread."""
        problem, outline = self.problem, self.problem.outline
        centre, spread = outline.bulk
        error = float(spread.max())
        if problem.initial is not None:
            error += float((problem.initial.median - centre).abs().max())
        widths = outline.quartiles[:, 2] - outline.quartiles[:, 0]
        finest = float(widths[widths > 0].min()) * 10 if bool((widths > 0).any()) else float(spread.max())
        if problem.tol is not None:
            finest = min(finest, 0.02 * problem.tol / self.fade)
        return min(1.0, max(1e-10, finest / error)) if error > 0 else 1.0

    def start(self) -> ReturnDistribution:
        return self.problem.point_masses(self.problem.outline.bulk[0] if self.problem.horizon is None else 0.0)

    def size(self, k: int) -> int:
        if self.schedule is not None:
            return whole_number(self.schedule(k), f"the size at step {k}")
        if self.is_refined or k >= self.steps:
            return self.final_size
        halvings = math.floor(-(self.steps - k) * math.log2(self.rate) / 3 + 0.5)
        return max(min(self.coarsest, self.final_size), self.final_size >> halvings)

    def planned_steps(self) -> int:
        return self.steps

    def refine(self, size: int, particles: ReturnDistribution) -> bool:
        self.final_size, self.is_refined = size, True
        return True


class Quantiles(PerState):
    name = "quantiles"
    copies = 24

    def advance(self, step: BellmanStep, k: int) -> tuple[ReturnDistribution, Tensor | None]:
        if k > 1:
            step = BellmanStep(self.problem.edges, halved(step.previous), self.problem.options)
        return project_adaptively(step, self.size(k)), None


class Outcomes(PerState):
    name = "outcomes"
    copies = 6
    coarsest = 16
    progress = (*PerState.progress, "is_still")

    def __init__(self, problem: Problem, size: int, schedule: Callable[[int], int] | None) -> None:
        super().__init__(problem, size, schedule)
        self.is_still = False
        if problem.horizon is None and bool((problem.edges.discount == 0).any()):
            # Discounting only moves the mass of running episodes close to its outcome; their end makes it exact.
            limit = 2 * self.steps + _SHORT_RUN
            ended = linear.steps_to_fade(problem.edges, 1e-9, _STILL_RUNNING, limit)
            self.steps = max(self.steps, ended) if ended < limit else self.steps
        if self.steps <= _SHORT_RUN:
            self.rate = 1.0

    def _shrinkage(self) -> float:
        tol, spread = self.problem.tol, float(self.problem.outline.bulk[1].max())
        if self.problem.initial is not None:
            return 1e-6
        return 1.0 if tol is None or spread == 0 else min(1.0, max(1e-10, 0.02 * tol / (self.fade * spread)))

    def advance(self, step: BellmanStep, k: int) -> tuple[ReturnDistribution, Tensor | None]:
        previous, size = step.previous, self.size(k)
        particles = reduce_outcomes(self.problem.edges.listed, previous, size, functools.partial(condense, size=size))
        used = int(((particles.probs > 0) * torch.arange(1, size + 1, device=step.device)).max())
        if used < size:  # padding would cost time in every later step
            particles = ReturnDistribution.unchecked(
                particles.atoms[:, :used].clone(), particles.probs[:, :used].clone()
            )
        self.is_still = used < size and torch.equal(particles.atoms, previous.atoms)
        self.is_still = self.is_still and bool(
            (particles.probs - previous.probs).abs().max() <= 4 * torch.finfo(F64).eps
        )
        return particles, None

    def settled(self, k: int) -> bool:
        return self.is_still or k >= self.steps
