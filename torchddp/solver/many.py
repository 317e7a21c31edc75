"""`evaluate_many`: models side by side, as one problem."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from tqdm.auto import tqdm

from .._core.limits import LIMITS
from .._core.memory import halving, total_memory
from .._core.precision import full_precision
from .._core.tensors import positive_number
from .._core.warnings import note, warn
from ..methods.auto import Auto
from ..methods.base import Method
from ..model.mdp import MDP
from ..model.varying import ByStep
from . import batches
from .advice import cut_off
from .arguments import Settings, Task
from .evaluate import solve
from .result import Result

_MEMORY_SHARE = 0.25


def evaluate_many(
    mdps: MDP | Sequence[MDP],
    policies: Any = None,
    method: Method | None = None,
    *,
    horizon: int | None = None,
    start: object = None,
    iterations: int | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    initial: Any = None,
    kernel: str = "auto",
    device: object = None,
    dtype: object = None,
    progress: bool = False,
    compile: bool = False,
    memory: float | None = None,
) -> list[Result]:
    """`evaluate` for each model, with the same answers, batched where the method allows.

    ADP, QSP and QDP are batched, and so are PPA and CDP with their interval given. `Auto` batches the discounted models
    that its spectrum solves, and draws of one model that ends. With `tol`, `time_limit` (which then applies
    to each) or gradients, they go in turn.

    Args:
        mdps: the models, or one model to be solved under each of `policies`.
        policies: a list with one policy for each model, or one policy (not as a list) for all.
        initial: one start for all, or a list with one for each model.
        memory: the bytes that a batch may take; a quarter of the device's memory by default.
    """
    settings = Settings.checked(method, iterations, tol, time_limit, kernel, compile, device, dtype, horizon)
    budget = None if memory is None else positive_number(memory, "memory")
    tasks, before = list[Task](), None
    for index, arguments in enumerate(_aligned(mdps, policies, initial)):
        try:
            redrawn = None if before is None else _redrawn(tasks[-1], before, arguments)
            tasks.append(redrawn or Task.checked(*arguments, settings, start))
            before = arguments
        except ValueError as error:
            raise ValueError(f"model {index}: {error}") from error
    with tqdm(
        solve_many(tasks, settings, budget), total=len(tasks), unit="model", leave=False, disable=not progress
    ) as bar:
        solved = [done for _, done in sorted(bar, key=lambda entry: entry[0])]
    doubted = [(index, messages[0]) for index, (_, messages) in enumerate(solved) if messages]
    if doubted:
        others = f" ({len(doubted) - 1} more models have warnings)" if len(doubted) > 1 else ""
        warn(f"model {doubted[0][0]}: {doubted[0][1]}{others}")
    if remark := next(filter(None, (cut_off(task, settings) for task in tasks)), None):
        note(remark)
    return [result for result, _ in solved]


def _redrawn(task: Task, before: Sequence[Any], arguments: Sequence[Any]) -> Task | None:
    """If the model and that `before` are draws of one `resample`, the checks of the earlier `task` hold for it."""
    mdp, old = arguments[0], task.mdp
    if not isinstance(mdp, MDP) or isinstance(mdp, ByStep) or old is not before[0]:
        return None
    if any(x is not y for x, y in zip(arguments[1:], before[1:])):
        return None
    is_redrawn = mdp.pairs is not old.pairs and mdp.pairs.rewards is old.pairs.rewards and mdp.gamma == old.gamma
    if not is_redrawn or task.scope is not None or task.edges.requires_grad:
        return None
    edges = mdp.state_edges(task.policy)
    if edges.requires_grad:
        return None
    return replace(task, mdp=mdp, edges=replace(task.edges, prob=edges.prob.to(task.edges.device)))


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


def solve_many(
    tasks: Sequence[Task], settings: Settings, budget: float | None = None
) -> Iterator[tuple[int, batches.Done]]:
    """Each task's position, its result and what to warn about, as they finish."""
    way = batches.AutoBatch(settings) if isinstance(settings.method, Auto) else batches.ScheduleBatch(settings)
    groups = dict[Hashable, list[int]]()
    for index, task in enumerate(tasks):
        is_alone = settings.tol is not None or settings.time_limit is not None or task.needs_grad
        is_alone = is_alone or (settings.horizon or 0) > LIMITS.steps or task.played is not None
        key = None if is_alone else way.key(task)
        groups.setdefault(index if key is None else (task.edges.device, key), []).append(index)

    @full_precision()
    def together(members: Sequence[int]) -> list[batches.Done | None]:
        return way.solve([tasks[index] for index in members]) if len(members) > 1 else [None]

    for members in groups.values():
        room = budget or _MEMORY_SHARE * total_memory(tasks[members[0]].edges.device)
        need = way.bytes_a_state([tasks[index] for index in members]) if len(members) > 1 else 1.0
        for batch in _runs(members, [tasks[index].edges.rows for index in members], room / need):
            for index, done in zip(batch, halving(together, batch)):
                yield index, done or solve(tasks[index], settings)


def _runs(members: list[int], states: list[int], room: float) -> Iterator[list[int]]:
    batch, rows = list[int](), 0
    for member, count in zip(members, states):
        if batch and rows + count > room:
            yield batch
            batch, rows = [], 0
        batch.append(member)
        rows += count
    yield batch
