"""`evaluate`: one model under one policy."""

import functools
import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace

import torch

from .._core.deadline import TimeIsUp, deadline
from .._core.limits import LIMITS
from .._core.memory import OutOfMemory, is_out_of_memory
from .._core.precision import full_precision
from .._core.threads import threads_for
from .._core.warnings import note, warn
from ..analysis import adjoint, gradients
from ..analysis.differentiable import Differentiable, LastStep, standing_still
from ..certify.solved import Solved, Tracked
from ..laws.base import all_particles
from ..laws.distribution import ReturnDistribution, pin_to_zero
from ..methods.auto import Auto
from ..methods.base import Method, Plan
from ..methods.plan import Problem
from ..model.mdp import MDP
from ..model.policy import own_horizon
from .advice import cut_off, doubts
from .arguments import Settings, Task
from .automatic import Automatic
from .driver import Observer, Outcome, StepRecord, drive, grace
from .played import as_solved
from .result import Result
from .resume import Checkpointer
from .scheduled import Scheduled

_ARRIVAL_ERROR = 1e-5


def evaluate(
    mdp: MDP,
    policy: object = None,
    method: Method | None = None,
    *,
    horizon: int | None = None,
    start: object = None,
    iterations: int | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    initial: object = None,
    kernel: str = "auto",
    device: object = None,
    dtype: object = None,
    progress: bool = False,
    compile: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
) -> Result:
    """The distribution of the return of `policy` from every state of `mdp`.

    The result is differentiable if the policy, the transitions, the discount or the rewards require grad.

    Args:
        policy: probabilities (S, A), action indices (S,), "uniform", or a dict by label. Needed where a state has
            more than one action. Or probabilities by step (T, S, A), whose T is the default horizon; or an optimum's
            policy, which brings its own default start and horizon.
        method: `Auto()` (the default), `PPA`, `ADP`, `QSP`, `QDP`, `CDP`, or your own `Method`.
        horizon: the return is the sum of this many rewards, in every reading, moment and bound.
        start: a state's label, a list of them, or a distribution as {label: probability} or probabilities (S,). Only
            what it can reach is solved, and only it is reported. A distribution is reported as the state "start".
        iterations: run exactly this many steps. With `tol` and a discount, at most this many.
        tol: refine until the guaranteed error is below this: Wasserstein if rewards have a mean, else Cramér.
        time_limit: in seconds. What the work has reached by then is returned.
        initial: where to start, and the value after a horizon: a `Result`, or any law of batch shape () or (S,).
        kernel: "direct", "fast" or "auto". It changes the speed, not the answer.
        device: by default that of the model.
        dtype: `torch.float64` (the default) or `torch.float32`.
        progress: show a progress bar.
        compile: fuse the direct kernel with `torch.compile`, which needs a C++ compiler or Triton.
        checkpoint: a file that the solve is saved to every `checkpoint_every` seconds, and resumed from if it exists.

    Raises:
        ValueError: for bad input, or a run that cannot fit in memory, before any work.
    """
    horizon = own_horizon(mdp, policy) if horizon is None and iterations is None else horizon
    settings = Settings.checked(method, iterations, tol, time_limit, kernel, compile, device, dtype, horizon)
    with threads_for(mdp.num_edges if isinstance(mdp, MDP) else 0):
        task = Task.checked(mdp, policy, initial, settings, start)
    result, messages = solve(task, settings, progress, checkpoint, checkpoint_every)
    for message in messages:
        warn(message)
    if remark := cut_off(task, settings):
        note(remark)
    return result


def make_solver(task: Task, settings: Settings) -> Automatic | Scheduled:
    if task.has_horizon and isinstance(settings.method, Auto) and settings.iterations is None:
        settings = replace(settings, horizon=None)
    problem = settings.problem(task.edges.merged(), task.initial, task.mdp.gamma)
    is_named_horizon = settings.horizon is not None and problem.far_horizon is None
    if isinstance(settings.method, Auto):
        return Automatic(task, problem, settings.method, is_named_horizon)
    return Scheduled(task, Plan(problem, settings.method, task.mdp.gamma), is_named_horizon)


@full_precision()
def solve(
    task: Task,
    settings: Settings,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 0.0,
    observers: Sequence[Observer] = (),
) -> tuple[Result, list[str]]:
    """The result, and what to warn about."""
    if task.played is not None:
        return make_result(task, settings, Outcome(as_solved(task, settings), "forward", None), []), []
    begun = time.perf_counter()
    with torch.no_grad(), threads_for(len(task.edges)):
        solver = make_solver(task, settings)
        solver.check_fits()
        saver = None if checkpoint is None else Checkpointer(checkpoint, checkpoint_every, task, settings, solver)
    try:
        interruption = drive(solver, [*observers, saver] if saver else observers, progress)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        kept = f"; {checkpoint} has the work up to its last save" if saver and saver.path.exists() else ""
        raise OutOfMemory(
            f"the memory of {task.edges.device} ran out after {len(solver.history)} steps on {task.edges.rows} states; "
            f"solve fewer with start=, give a smaller size= or a larger Auto(accuracy=), or use another device{kept}"
        ) from None
    with torch.no_grad(), threads_for(solver.elements()):
        if saver:
            saver.write(solver)
        problem, outcome = solver.problem, solver.outcome(interruption)
        start = solver.plan.start() if isinstance(solver, Scheduled) else problem.initial
        found = {}
        if outcome.shortfall is None and (
            task.scope is None or not isinstance(solver, Automatic) or solver.job.wanted.all()
        ):
            model = torch.zeros_like(problem.edges.idle, dtype=torch.long)
            found = doubts(problem, settings.method, start, outcome.solved.returns(), model, [task])
    if task.needs_grad:
        # The paper's methods use up their time by design.
        limit = problem.time_limit if isinstance(solver, Automatic) else None
        try:
            with deadline(max(0.0, begun + (limit or math.inf) - time.perf_counter()) + grace(limit)):
                outcome.solved.tracked = _tracked(task, settings, problem, outcome.solved, task.initial or start)
        except TimeIsUp:
            reason = outcome.shortfall or f"the time limit of {limit:g} s ran out"
            outcome = Outcome(outcome.solved, outcome.strategy, f"{reason}; the result has no gradients")
    if outcome.shortfall is None and task.misses and (doubt := float(task.misses.error.max())) > _ARRIVAL_ERROR:
        reason = f"the chance of reaching the goal is known only to {doubt:.2g} of itself; give a finite missed="
        outcome = Outcome(outcome.solved, outcome.strategy, reason)
    messages = [outcome.shortfall] if outcome.shortfall else list(found.values())
    return make_result(task, settings, outcome, solver.history), messages


def make_result(task: Task, settings: Settings, outcome: Outcome, history: list[StepRecord]) -> Result:
    mdp, scope, outcome.solved.misses = task.mdp, task.scope, task.misses
    return Result(
        outcome.shortfall is None,
        history,
        outcome.strategy,
        {**settings.describe(), "device": str(outcome.solved.device)},
        mdp.states if scope is None else scope.start.labels(mdp.lazy_states),
        mdp.actions,
        mdp.gamma,
        task.grid_shape,
        outcome.solved,
        functools.partial(solve, task, settings),
    )


def _tracked(
    task: Task, settings: Settings, problem: Problem, solved: Solved, start: ReturnDistribution | None
) -> Tracked:
    """Gradients at the fixed point if the steps reach it, and else along them."""
    plain, steps, edges = solved.returns(), solved.steps, task.edges.listed
    is_short = steps is not None and (
        problem.edges.gamma == 1 or steps < min(LIMITS.steps, problem.outline.steps_to_fade(adjoint.FADE))
    )
    if steps is None or not (is_short or not task.edges.requires_grad):
        earlier = later = gradients.at_fixed_point(edges, plain)
    else:
        known = _one_step_earlier(task, settings, solved) if problem.is_horizon and steps > 1 else None
        first = gradients.given(start or problem.point_masses(0.0))
        earlier = later = gradients.along_steps(edges, first, max(steps - 1, 0), known)
        if steps and not problem.is_horizon:
            later = gradients.through_step(edges, earlier, plain)
    step = LastStep(solved.solution, standing_still(edges) if steps == 0 else edges, earlier)
    return Tracked(edges, Differentiable(plain, torch.arange(edges.rows, device=edges.device), step), later)


@torch.no_grad()
def _one_step_earlier(task: Task, settings: Settings, solved: Solved) -> ReturnDistribution:
    """The returns under a horizon that is one shorter."""
    if bool(solved.stepped.all()):
        return pin_to_zero(all_particles(solved.later, solved.reading.spacing, None), solved.idle)
    shorter = replace(settings, horizon=(solved.steps or 0) - 1)
    found = solve(replace(task, needs_grad=False), shorter)[0].solved.returns()
    return ReturnDistribution.unchecked(found.atoms, found.probs)
