"""The one loop of every solve: progress, the time limit, the history, and whoever watches."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from .._core.deadline import TimeIsUp, deadline
from .._core.threads import threads_for
from ..certify.solved import Solved
from ..io.saved.states import SolverState
from ..methods.plan import Problem, Tick


class StepRecord(NamedTuple):
    """One entry of `Result.history`.

    Attributes:
        step: 1, 2, ...
        size: the particles a state; or the frequencies or levels so far, for a strategy that does not iterate.
        change: the largest Wasserstein distance of a state from the step before, taken between the means of slices of
            equal probability, which is cheaper and never more; or what such a strategy has left to resolve.
        time: the seconds that the step took.
    """

    step: int
    size: int
    change: float
    time: float


class Outcome(NamedTuple):
    solved: Solved
    strategy: str
    #: Why the solve did not converge, if it did not.
    shortfall: str | None


class Solver(ABC):
    """The state of a solve between steps."""

    name: str

    def __init__(self, problem: Problem) -> None:
        self.problem, self.history = problem, list[StepRecord]()

    @abstractmethod
    def upcoming(self) -> float | None:
        """The next step's likely time over the last's; None if there is none."""

    @abstractmethod
    def advance(self) -> Tick | None:
        """None if it turns out that the work is done."""

    @abstractmethod
    def outcome(self, interruption: str | None) -> Outcome: ...

    @abstractmethod
    def state(self) -> SolverState:
        """What `restore` needs to go on from here."""

    @abstractmethod
    def restore(self, state: SolverState) -> None: ...

    @abstractmethod
    def identity(self) -> list[object]:
        """Plain values that decide the steps, beside the model and the method's name."""

    def total(self) -> int | None:
        """The number of steps, if that is known beforehand."""
        return None

    @abstractmethod
    def elements(self) -> float:
        """About how many numbers one operation of the next step works on."""


Observer = Callable[[Solver, Tick], None]


def grace(time_limit: float | None) -> float:
    """The seconds that work may run past a time limit, before it is broken off and lost."""
    return math.inf if time_limit is None else max(0.5, time_limit / 10)


@torch.no_grad()
def drive(solver: Solver, observers: Sequence[Observer] = (), progress: bool = False) -> str | None:
    """Take steps until there are none. Returns what interrupted them, if anything."""
    history, limit, begun = solver.history, solver.problem.time_limit, time.perf_counter()
    bar = (
        tqdm(total=solver.total(), initial=len(history), desc=solver.name, unit="step", leave=False)
        if progress
        else None
    )
    try:
        while True:
            with threads_for(solver.elements()):
                started, growth = time.perf_counter(), solver.upcoming()
                if growth is None:
                    return None
                if limit is not None and history and time.perf_counter() - begun + growth * history[-1].time > limit:
                    return f"the time limit of {limit:g} s ran out"
                with deadline(begun + (limit or math.inf) + grace(limit) - started):
                    tick = solver.advance()
                if tick is None:
                    return None
            history.append(StepRecord(len(history) + 1, tick.size, tick.change, time.perf_counter() - started))
            for observe in observers:
                observe(solver, tick)
            if bar is not None:
                bar.set_postfix(size=tick.size, change=f"{tick.change:.1e}", refresh=False)
                bar.update()
    except TimeIsUp:
        return f"the time limit of {limit:g} s ran out"
    finally:
        if bar is not None:
            bar.close()
