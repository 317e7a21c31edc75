"""`evaluate`: one model under one policy."""

import functools
import os
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from ..analysis import gradients
from ..methods.base import Method
from ..methods.plan import Plan
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.outline import MAX_STEPS
from ..particles import ReturnDistribution, pin_to_zero
from .advice import doubts
from .arguments import Settings, Task, check_fits
from .checkpoint import Checkpointer
from .loop import Observer, Run, StepRecord, iterate
from .result import Result


def evaluate(
    mdp: MDP,
    policy: Any = None,
    method: Method | None = None,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    initial: Any = None,
    kernel: str = "auto",
    device: Any = None,
    dtype: Any = None,
    progress: bool = False,
    compile: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
) -> Result:
    """The distribution of the return of `policy` from every state of `mdp`.

    The result is differentiable if the policy, the transitions, the discount or the rewards require grad.

    Args:
        policy: probabilities (S, A), action indices (S,), "uniform", or a dict by label. Needed where a state has
            more than one action.
        method: `Auto()` (the default), `PPA`, `ADP`, `QSP`, `QDP`, `CDP`, or your own `Method`.
        iterations: run exactly this many steps. With `tol` and a discount, at most this many.
        tol: refine until the guaranteed error is below this: Wasserstein if rewards have a mean, else Cramér.
        time_limit: in seconds. The last whole step is returned.
        initial: where to start: a `Result`, or any law of batch shape () or (S,).
        kernel: "direct", "fast" or "auto". It changes the speed, not the answer.
        device: by default that of the model.
        dtype: `torch.float64` (the default) or `torch.float32`.
        progress: show a progress bar.
        compile: fuse the direct kernel with `torch.compile`, which needs a C++ compiler or Triton.
        checkpoint: a file that the solve is saved to every `checkpoint_every` seconds, and resumed from if it exists.

    Raises:
        ValueError: for bad input, or a run that cannot fit in memory, before any work.
    """
    settings = Settings.checked(method, iterations, tol, time_limit, kernel, compile, device, dtype)
    task = Task.checked(mdp, policy, initial, settings)
    result, messages = solve(task, settings, progress, checkpoint, checkpoint_every)
    for message in messages:
        warn(message)
    return result


def solve(
    task: Task, settings: Settings, progress: bool, checkpoint: Any = None, checkpoint_every: float = 0.0
) -> tuple[Result, list[str]]:
    """The result, and what to warn about."""
    with torch.no_grad():
        plan = make_plan(task, settings, task.edges.merged())
        check_fits(plan)
        run, edges = Run.begin(plan), plan.problem.edges
    observers: list[Observer] = []
    tape = _Tape(task, run) if task.needs_grad else None
    if tape and tape.is_needed:
        if checkpoint is not None:
            raise ValueError("the gradients of a fixed number of steps need all of them; drop checkpoint= or detach")
        observers.append(tape)
    saver = None if checkpoint is None else Checkpointer(checkpoint, checkpoint_every, settings, run)
    iterate(run, [*observers, saver] if saver else observers, progress)
    if saver:
        saver.write(run)
    shortfall, particles, history = run.stopping.shortfall, run.particles, run.history
    if shortfall and run.stopping.best:
        _, steps, particles = run.stopping.best
        history = history[:steps]
    result = make_result(task, settings, plan, particles, run.previous, history, shortfall is None, edges.idle)
    result.__dict__["_edges"] = edges
    if settings.tol is not None and plan.problem.horizon is not None and result.converged:
        bound = result.error_bound(run.stopping.metric)
        if bound > settings.tol:
            result.converged = False
            shortfall = (
                f"tol={settings.tol:g} was not met: after {len(history)} steps the bound is {bound:.3g}; raise size"
            )
    if tape:
        tape.attach(result)
    with torch.no_grad():
        found = doubts(
            plan.problem, settings.method, result._pinned, torch.zeros_like(edges.idle, dtype=torch.long), [task]
        )
    return result, [shortfall] if shortfall else list(found.values())


def make_plan(task: Task, settings: Settings, edges: Edges) -> Plan:
    return settings.method._plan(settings.problem(edges, task.initial), task.mdp.gamma)


def make_result(
    task: Task,
    settings: Settings,
    plan: Plan,
    particles: ReturnDistribution,
    previous: ReturnDistribution | None,
    history: list[StepRecord],
    converged: bool,
    idle: Tensor,
) -> Result:
    mdp, grid = task.mdp, plan.grid_of(particles)
    if grid is not None and previous is not None and plan.grid_of(previous) is None:
        grid = None
    # The steps of a solve to a tolerance depend on its checks, so it cannot be replayed step by step.
    can_replay = settings.tol is None or plan.problem.horizon is not None
    return Result(
        converged,
        history,
        plan.name,
        {**settings.describe(), "device": str(idle.device)},
        mdp.states,
        mdp.actions,
        mdp.gamma,
        mdp.grid_shape,
        particles,
        idle,
        mdp,
        task.policy,
        grid,
        previous,
        settings.options,
        functools.partial(make_plan, task, settings) if can_replay else None,
    )


class _Tape:
    """Keeps what the gradients of a run need: nothing if it reaches the fixed point, else each step's cells."""

    def __init__(self, task: Task, run: Run) -> None:
        problem = run.plan.problem
        self.edges, self.start, self.idle = task.edges, task.initial or run.particles, problem.edges.idle
        self.cells, self.steps = gradients.cell_count(task.edges), list[gradients.Cells]()
        self.is_needed = problem.horizon is not None and (
            problem.edges.gamma == 1 or problem.horizon < min(MAX_STEPS, problem.outline.steps_to_fade(gradients.FADE))
        )
        self.is_needed |= problem.horizon is not None and not task.edges.requires_grad

    def __call__(self, run: Run, before: ReturnDistribution, change: Tensor) -> None:
        self.steps.append(gradients.partition(pin_to_zero(run.particles, self.idle), self.cells))

    def attach(self, result: Result) -> None:
        if not self.is_needed:
            returns = later = gradients.at_fixed_point(self.edges, result._pinned)
        else:
            returns = later = gradients.along_steps(self.edges, self.start, self.steps, result._pinned)
            if result._previous is not None:
                previous = pin_to_zero(result._previous, self.idle)
                later = gradients.along_steps(self.edges, self.start, self.steps[:-1], previous)
        result._tracked = self.edges, returns, later
