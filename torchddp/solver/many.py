"""`evaluate_many`: models side by side, as one problem."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._tensors import positive_number, total_memory
from .._warnings import warn
from ..methods.base import Method, ScheduledPlan
from ..model.edges import Edges
from ..model.mdp import MDP
from ..particles import ReturnDistribution, pin_to_zero
from .advice import doubts
from .arguments import Settings, Task, check_fits
from .evaluate import make_plan, make_result, solve
from .loop import Run, StepRecord, iterate
from .result import Result
from .stopping import Stopping

_MEMORY_SHARE = 0.25
Solved = tuple[Result, list[str]]


def evaluate_many(
    mdps: MDP | Sequence[MDP],
    policies: Any = None,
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
    memory: float | None = None,
) -> list[Result]:
    """`evaluate` for each model, with the same answers, batched where the method allows.

    ADP, QSP and QDP are batched, and so are PPA and CDP with their interval given. `Auto` chooses for each model, so
    it solves them in turn, as do `tol`, `time_limit` (which then applies to each) and gradients.

    Args:
        mdps: the models, or one model to be solved under each of `policies`.
        policies: a list with one policy for each model, or one policy (not as a list) for all.
        initial: one start for all, or a list with one for each model.
        memory: the bytes that a batch may take; a quarter of the device's memory by default.
    """
    settings = Settings.checked(method, iterations, tol, time_limit, kernel, compile, device, dtype)
    budget = None if memory is None else positive_number(memory, "memory")
    tasks = []
    for index, arguments in enumerate(_aligned(mdps, policies, initial)):
        try:
            tasks.append(Task.checked(*arguments, settings))
        except ValueError as error:
            raise ValueError(f"model {index}: {error}") from error
    solved = solve_many(tasks, settings, budget, progress)
    doubted = [(index, messages[0]) for index, (_, messages) in enumerate(solved) if messages]
    if doubted:
        others = f" ({len(doubted) - 1} more models have warnings)" if len(doubted) > 1 else ""
        warn(f"model {doubted[0][0]}: {doubted[0][1]}{others}")
    return [result for result, _ in solved]


def _aligned(mdps: Any, policies: Any, initial: Any) -> Iterator[tuple[Any, Any, Any]]:
    models = [mdps] if isinstance(mdps, MDP) else list(mdps)
    is_list = isinstance(policies, list | tuple) and not (policies and isinstance(policies[0], int | float))
    if not is_list and getattr(policies, "ndim", 0) != 3:
        policies = [policies] * len(models)
    if len(models) == 1:
        models = models * len(policies)
    if not (isinstance(initial, list | tuple) and initial and not isinstance(initial[0], int | float)):
        initial = [initial] * len(models)
    for name, values in (("policies", policies), ("initial", initial)):
        if len(values) != len(models):
            raise ValueError(f"there are {len(models)} models but {len(values)} entries in {name}; give one for each")
    return zip(models, policies, initial)


def solve_many(tasks: Sequence[Task], settings: Settings, budget: float | None, progress: bool) -> list[Solved]:
    """Each task's result, and what to warn about."""
    method, solved = settings.method, dict[int, Solved]()
    can_batch = method.batches and settings.tol is None and settings.time_limit is None
    groups: dict[Any, list[int]] = {}
    for index, task in enumerate(tasks):
        gamma, start = task.mdp.gamma, task.initial
        key = (task.edges.device, method.size or gamma, gamma == 1, start and start.atoms.shape[1])
        groups.setdefault(key if can_batch and not task.needs_grad else index, []).append(index)
    with tqdm(total=len(tasks), unit="model", leave=False, disable=not progress) as bar:
        for members in groups.values():
            if len(members) == 1:
                solved[members[0]] = solve(tasks[members[0]], settings, False)
                bar.update()
                continue
            for batch, plans in _batches([tasks[index] for index in members], settings, budget):
                for position, outcome in zip(batch, _solve_batch([tasks[members[i]] for i in batch], plans, settings)):
                    solved[members[position]] = outcome
                bar.update(len(batch))
    return [solved[index] for index in range(len(tasks))]


Length = tuple[int, str | None]


def _batches(tasks: list[Task], settings: Settings, budget: float | None) -> Iterator[tuple[list[int], list[Length]]]:
    """Runs of tasks that fit the budget, with each task's steps and shortfall."""
    lengths: list[Length] = []
    with torch.no_grad():
        for task in tasks:
            if settings.iterations is None or not lengths:
                plan = make_plan(task, settings, task.edges.merged())
                check_fits(plan)
            steps = plan.planned_steps() if settings.iterations is None else settings.iterations
            lengths.append((steps or 0, plan.shortfall))
    longest = max(steps for steps, _ in lengths)
    size = max(plan.size(k) for k in {1, *range(longest, 0, -max(1, longest // 200))})
    room = (budget or _MEMORY_SHARE * total_memory(tasks[0].edges.device)) / (
        plan.copies * settings.dtype.itemsize * size
    )
    batch, rows = list[int](), 0
    for index, task in enumerate(tasks):
        if batch and rows + task.edges.rows > room:
            yield batch, [lengths[i] for i in batch]
            batch, rows = [], 0
        batch.append(index)
        rows += task.edges.rows
    yield batch, [lengths[i] for i in batch]


@torch.no_grad()
def _solve_batch(tasks: list[Task], lengths: list[Length], settings: Settings) -> list[Solved]:
    edges = Edges.union([task.edges for task in tasks]).merged()
    counts = [task.edges.rows for task in tasks]
    model = torch.repeat_interleave(edges.source.new_tensor(counts))
    stops = edges.source.new_tensor(counts).cumsum(0).tolist()
    rows = [slice(stop - count, stop) for stop, count in zip(stops, counts)]
    starts = [task.initial for task in tasks if task.initial is not None]
    initial = _stacked(starts) if starts else None
    plan = make_plan(replace(tasks[0], initial=initial), settings, edges)
    assert isinstance(plan, ScheduledPlan)
    run = Run.begin(plan, Stopping(plan, max(steps for steps, _ in lengths)))
    ending: dict[int, list[int]] = {}
    for index, (steps, _) in enumerate(lengths):
        ending.setdefault(steps, []).append(index)
    changes: list[list[float]] = []
    kept: dict[int, tuple[ReturnDistribution, ReturnDistribution | None]] = {}
    found: dict[int, str] = {}

    def harvest(run: Run, before: ReturnDistribution | None = None, change: Tensor | None = None) -> None:
        if change is not None:
            changes.append(change.new_full((len(tasks),), -math.inf).scatter_reduce_(0, model, change, "amax").tolist())
        if members := ending.get(len(run.history)):
            said = doubts(plan.problem, settings.method, pin_to_zero(run.particles, edges.idle), model, tasks)
            found.update({index: said[index] for index in members if index in said})
            for index in members:
                kept[index] = (
                    _own_rows(run.particles, rows[index]),
                    run.previous and _own_rows(run.previous, rows[index]),
                )

    harvest(run)
    iterate(run, [harvest])
    solved = []
    for index, (task, (steps, shortfall)) in enumerate(zip(tasks, lengths)):
        history = [
            StepRecord(record.step, record.size, change[index], record.time / len(tasks))
            for record, change in zip(run.history[:steps], changes)
        ]
        result = make_result(task, settings, plan, *kept[index], history, shortfall is None, edges.idle[rows[index]])
        message = shortfall or found.get(index)
        solved.append((result, [message] if message else []))
    return solved


def _stacked(parts: list[ReturnDistribution]) -> ReturnDistribution:
    return ReturnDistribution.unchecked(torch.cat([x.atoms for x in parts]), torch.cat([x.probs for x in parts]))


def _own_rows(particles: ReturnDistribution, rows: slice) -> ReturnDistribution:
    """A copy, so that one result does not keep the whole batch in memory."""
    return ReturnDistribution.unchecked(particles.atoms[rows].clone(), particles.probs[rows].clone())
