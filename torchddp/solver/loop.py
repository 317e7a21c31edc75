"""The paper's loop: choose a grid, project, record, stop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._tensors import F64, by_rows
from ..bellman.grid.matrices import forget_operator
from ..bellman.particles.step import BellmanStep
from ..methods.plan import Plan
from ..particles import ReturnDistribution, cumulative
from .stopping import Stopping

_SLICES = 32


class StepRecord(NamedTuple):
    """One entry of `Result.history`.

    Attributes:
        step: 1, 2, ...
        size: the particles a state.
        change: the largest Wasserstein distance of a state from the step before. Where states have their own atoms,
            it is taken between the means of 32 slices of equal probability, which is cheaper and never more.
        time: the seconds that the step took.
    """

    step: int
    size: int
    change: float
    time: float


@dataclass
class Run:
    """The state of a solve between steps."""

    plan: Plan
    stopping: Stopping
    particles: ReturnDistribution
    #: The particles one step earlier, kept only for a finite horizon without a discount.
    previous: ReturnDistribution | None = None
    history: list[StepRecord] = field(default_factory=list)

    @classmethod
    def begin(cls, plan: Plan, stopping: Stopping | None = None) -> "Run":
        return cls(plan, stopping or Stopping(plan), plan.problem.initial or plan.start())


#: Called after each step with the run, the particles before the step, and each state's change.
Observer = Callable[[Run, ReturnDistribution, Tensor], None]


@torch.no_grad()
def iterate(run: Run, observers: Sequence[Observer] = (), progress: bool = False) -> None:
    """Take steps until `run.stopping` says to stop."""
    plan, problem = run.plan, run.plan.problem
    total = problem.iterations or (None if problem.tol or problem.time_limit else plan.planned_steps())
    bar = tqdm(total=total, initial=len(run.history), desc=plan.name, unit="step", leave=False) if progress else None
    outline: Tensor | None = None
    try:
        while run.stopping.goes_on(run.particles, run.history):
            k, started, before = len(run.history) + 1, time.perf_counter(), run.particles
            after, change = plan.advance(BellmanStep(problem.edges, before, problem.options), k)
            if change is None:
                earlier, outline = _slice_sums(before) if outline is None else outline, _slice_sums(after)
                change = (outline - earlier).abs_().sum(1)
            else:
                outline = None
            run.particles = after
            run.previous = before if problem.horizon and problem.edges.gamma == 1 else None
            run.history.append(StepRecord(k, after.atoms.shape[1], float(change.max()), time.perf_counter() - started))
            for observe in observers:
                observe(run, before, change)
            if bar is not None:
                bar.set_postfix(size=after.atoms.shape[1], change=f"{run.history[-1].change:.1e}", refresh=False)
                bar.update()
            del before
    finally:
        forget_operator(problem.edges)
        if bar is not None:
            bar.close()


def _slice_sums(particles: ReturnDistribution) -> Tensor:
    """The integral of each state's quantile function over slices of equal probability."""
    levels = torch.linspace(0, 1, _SLICES + 1, dtype=F64, device=particles.probs.device)
    levels = levels.expand(len(particles), -1).contiguous()

    def read(atoms: Tensor, probs: Tensor, levels: Tensor) -> Tensor:
        sums = cumulative(probs) if particles.sums is None else particles.sums
        after = torch.searchsorted(sums, levels).clamp_(1, atoms.shape[1])
        index = after - 1
        whole = torch.cumsum(atoms * probs, 1, dtype=F64).gather(1, index)
        return whole.addcmul_(levels - sums.gather(1, after), atoms.gather(1, index)).diff(dim=1).nan_to_num_(0.0)

    return by_rows(read, particles.atoms, particles.probs, levels, cost=particles.probs.shape[1])
