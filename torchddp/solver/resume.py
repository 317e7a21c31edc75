"""Saving a solve as it runs, and resuming it."""

import os
import time
from pathlib import Path

from ..io.saved import checkpoints
from ..methods.plan import Tick
from .arguments import Settings, Task
from .driver import Solver, StepRecord


class Checkpointer:
    """Resumes `solver` from `path` if that exists; as an observer, writes it every `every` seconds."""

    def __init__(
        self, path: str | os.PathLike[str], every: float, task: Task, settings: Settings, solver: Solver
    ) -> None:
        if not every >= 0:
            raise ValueError(f"checkpoint_every is {every}; give seconds, 0 or more")
        self.path, self.every, self.written = Path(path), every, time.monotonic()
        if not self.path.resolve().parent.is_dir():
            raise ValueError(f"the checkpoint's folder {self.path.parent} does not exist; create it")
        problem, names = solver.problem, [family.name for family in solver.problem.edges.rewards.families]
        facts: list[object] = [repr(settings.method), str(settings.dtype), names, *solver.identity()]
        facts += [] if settings.horizon is None else ["horizon"]
        facts += [] if task.scope is None else [task.scope.shown.tolist()]
        self.identity = checkpoints.Identity(
            facts, problem.edges, task.initial if problem.far_horizon else problem.initial
        )
        if self.path.exists():
            try:
                history, state = checkpoints.read(self.path, self.identity)
                solver.history[:] = [StepRecord(*record) for record in history]
                solver.restore(state)
            except LookupError:
                raise ValueError(
                    f"the checkpoint {self.path} is of another model, policy, method or start; "
                    "use another path, or delete it to start again"
                ) from None

    def __call__(self, solver: Solver, tick: Tick) -> None:
        if time.monotonic() - self.written >= self.every:
            self.write(solver)

    def write(self, solver: Solver) -> None:
        checkpoints.write(self.path, self.identity, solver.history, solver.state())
        self.written = time.monotonic()
