"""Solving several models as one: on a shared schedule for the paper's methods, and as one job for Auto."""

import itertools
import math
import time
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.threads import side_by_side, threads_for
from ..certify.audit import audit
from ..laws.distribution import ReturnDistribution, pin_to_zero
from ..laws.spacing import ACCURACY, Spacing
from ..methods.auto import Auto
from ..methods.base import Plan
from ..methods.plan import COPIES, Tick
from ..model import graph
from ..model.edges import Edges
from ..model.simplify import simplified
from ..strategies.base import Job, Slot, Strategy, finished
from ..strategies.durations import Durations
from ..strategies.general import General
from ..strategies.grid import EvenGrid
from ..strategies.lattice import Lattice
from ..strategies.levels import Levels
from ..strategies.ordered import SPECTRUM
from ..strategies.parts import Whole, solve_in_parts
from .advice import doubts
from .arguments import Settings, Task
from .automatic import from_parts
from .driver import Outcome, Solver, StepRecord, drive
from .evaluate import make_result, make_solver
from .result import Result
from .scheduled import Scheduled, from_particles

#: A result, and what to warn about.
Done = tuple[Result, list[str]]
# The spectrum holds about this many bytes for each state. Above the second figure a model gains nothing from company.
_SPECTRUM_BYTES, _LARGE_MODEL = 40_000, 2000
# The exact strategies hold about this many, for some ten thousand totals. A batch that needs more is halved.
_LEVELS_BYTES, _LARGE_UNDISCOUNTED = 500_000, 100
# On a CPU, a large batch is solved in groups of at least this many, which go to the threads whole. Fewer would not
# repay a solve's fixed cost.
_MODELS_A_THREAD = 250
# The longest rung of a shared ladder is at most so many times the shortest: in a batch with so few states that the
# fixed cost of a solve counts, and in a larger one.
_RUNG_RATIOS = 3.0, 2.0
_EXACT = (Levels(), Lattice(), Durations())
# Listing paths costs the same for each draw, in company or not. Particles share their steps, and a draw whose heavy
# atoms they lose is solved alone.
_EPISODIC = (*_EXACT, EvenGrid(), General())
# Particles gain nothing from more states in a group than this, and their limit on work is for all of it.
_EPISODIC_STATES = 200


def _is_episodic(task: Task) -> bool:
    """True for a small discounted model whose return is all atoms, which leaves the spectrum nothing."""
    edges = task.edges
    is_suited = task.mdp.gamma < 1 and task.initial is None and edges.rows <= _LARGE_UNDISCOUNTED
    return is_suited and edges.is_discrete and edges.has_ends and not bool(graph.never_ends(edges).any())


def _like_discounts(tasks: Sequence[Task]) -> list[list[int]]:
    """Positions of tasks that may share a ladder, on which all take as many rungs as the highest discount needs."""
    gammas = [task.mdp.gamma for task in tasks]
    if len(set(gammas)) == 1:
        return [list(range(len(tasks)))]
    logs, runs = [math.log(-math.log(gamma)) for gamma in gammas], dict[int, list[int]]()
    least, span = min(logs), max(logs) - min(logs) + 1e-9
    count = math.ceil(span / math.log(_RUNG_RATIOS[sum(task.edges.rows for task in tasks) > _LARGE_MODEL]))
    for index, log in enumerate(logs):
        runs.setdefault(int((log - least) / span * count), []).append(index)
    return list(runs.values())


def _side_by_side(tasks: Sequence[Task]) -> tuple[Edges, Tensor, list[slice]]:
    """The edges, each state's task, and each task's states."""
    edges, counts = Edges.union([task.edges for task in tasks]).merged(), [task.edges.rows for task in tasks]
    rows = [slice(stop - count, stop) for stop, count in zip(itertools.accumulate(counts), counts)]
    return edges, torch.repeat_interleave(edges.source.new_tensor(counts)), rows


class _Union(NamedTuple):
    """What `_side_by_side` gives, and its solution."""

    edges: Edges
    model: Tensor
    rows: list[slice]
    whole: Whole


class AutoBatch:
    """Discounted models share the spectrum's ladder. Draws of one model that ends share the other strategies."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def key(self, task: Task) -> Hashable:
        """Tasks with one key can be solved together. None for a task that must be alone."""
        gamma, rewards = task.mdp.gamma, task.edges.rewards
        if self.settings.method.size is not None or self.settings.steps(gamma) is not None:
            return None
        if gamma <= 1e-3 or task.edges.rows > _LARGE_MODEL:
            return None
        if gamma == 1:  # only with the same rewards are the totals the same
            is_suited = task.edges.is_discrete and task.initial is None and task.edges.rows <= _LARGE_UNDISCOUNTED
            return id(task.mdp.pairs.rewards) if is_suited else None
        if _is_episodic(task):
            return id(rewards), gamma
        # Atoms are solved by steps, which need one discount.
        has_atoms = any(family.discrete for family in rewards.families) and bool((task.edges.discount == 0).any())
        return rewards.families, gamma if has_atoms else None

    def bytes_a_state(self, tasks: Sequence[Task]) -> float:
        return _SPECTRUM_BYTES if tasks[0].mdp.gamma < 1 and not _is_episodic(tasks[0]) else _LEVELS_BYTES

    @torch.no_grad()
    def solve(self, tasks: Sequence[Task]) -> list[Done | None]:
        """None for a task with a state that those strategies leave."""
        started, device = time.perf_counter(), tasks[0].edges.device
        members = list[list[int]]()
        for run in _like_discounts(tasks):
            count = max(1, len(run) // _MODELS_A_THREAD) if device.type == "cpu" else 1
            if _is_episodic(tasks[0]):
                count = math.ceil(len(run) * tasks[0].edges.rows / _EPISODIC_STATES)
            members += [run[len(run) * part // count : len(run) * (part + 1) // count] for part in range(count)]
        groups = [[tasks[index] for index in own] for own in members]
        with threads_for(8 * sum(len(task.edges) for task in tasks)):
            unions = side_by_side(self._solved_as_one, groups, device)
        seconds, found = (time.perf_counter() - started) / len(tasks), dict[int, Done | None]()
        with threads_for(0):
            for own, group, union in zip(members, groups, unions):
                found.update(zip(own, self._apart(group, union, seconds)))
        return [found[index] for index in range(len(tasks))]

    @property
    def _accuracy(self) -> float:
        method = self.settings.method
        return (method.accuracy if isinstance(method, Auto) else None) or ACCURACY

    def _solved_as_one(self, tasks: Sequence[Task]) -> _Union | None:
        if len(tasks) == 1 and not _is_episodic(tasks[0]):
            return None
        edges, model, rows = _side_by_side(tasks)
        gammas = [task.mdp.gamma for task in tasks]
        each = edges.prob.new_tensor(gammas)[model] if len(set(gammas)) > 1 else None
        wanted, options = torch.ones_like(edges.idle), self.settings.options
        job = Job(simplified(edges), wanted, self._accuracy, options=options, gammas=each)
        if each is not None and bool((job.edges.discount == 0).any() & job.edges.rewards.flag("discrete").any()):
            return None
        strategies: Sequence[Strategy] = [SPECTRUM] if gammas[0] < 1 else _EXACT
        if _is_episodic(tasks[0]):
            job, strategies = replace(job, draws=len(tasks)), _EPISODIC
        whole = finished(solve_in_parts(job, strategies, Slot(), audit, keeps_last=False))
        if edges.is_discrete:  # a further step is no finer a reading of atoms
            whole = whole._replace(stepped=torch.zeros_like(whole.stepped))
        return _Union(edges, model, rows, whole)

    def _apart(self, tasks: Sequence[Task], union: _Union | None, seconds: float) -> list[Done | None]:
        done: list[Done | None] = [None] * len(tasks)
        if union is None:
            return done
        settings, (edges, model, rows, whole) = self.settings, union
        problem, spacing = settings.problem(edges, None, tasks[0].mdp.gamma), Spacing.enough_for(self._accuracy)
        left = set(model[whole.error > self._accuracy].unique().tolist())
        said = doubts(problem, settings.method, None, problem.point_masses(0.0), model, tasks)
        record, name = StepRecord(1, whole.solution.width, 0.0, seconds), ", ".join(whole.names) or "constant"
        counts = [task.edges.rows for task in tasks]
        columns = whole.error, whole.proved, whole.resolved, whole.stepped
        each = zip(tasks, rows, edges.idle.split(counts), *(column.split(counts) for column in columns))
        for index, (task, own, idle, error, proved, resolved, stepped) in enumerate(each):
            if index not in left:
                solution = whole.solution[own].compacted()
                part = whole._replace(
                    solution=solution, later=solution, error=error, proved=proved, resolved=resolved, stepped=stepped
                )
                outcome = Outcome(from_parts(task, problem, part, spacing, idle, True), name, None)
                outcome.solved.is_to_prove = isinstance(self.settings.method, Auto) and self.settings.method.prove
                done[index] = make_result(task, settings, outcome, [record]), [said[index]] if index in said else []
        return done


class ScheduleBatch:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.lengths: dict[int, tuple[int, str | None]] = {}

    def key(self, task: Task) -> Hashable:
        method, gamma = self.settings.method, task.mdp.gamma
        return (method.size or gamma, gamma == 1, task.initial and task.initial.size) if method.batches else None

    @torch.no_grad()
    def bytes_a_state(self, tasks: Sequence[Task]) -> float:
        """Also finds each task's steps and shortfall."""
        for task in tasks:
            if self.settings.steps(task.mdp.gamma) is None or task is tasks[0]:
                solver = make_solver(task, self.settings)
                solver.check_fits()
            assert isinstance(solver, Scheduled)
            self.lengths[id(task)] = solver.total() or 0, solver.plan.shortfall
        assert isinstance(solver, Scheduled)
        longest = max(self.lengths[id(task)][0] for task in tasks)
        size = max(solver.plan.size(k) for k in {1, *range(longest, 0, -max(1, longest // 200))})
        return COPIES * self.settings.dtype.itemsize * size

    @torch.no_grad()
    def solve(self, tasks: Sequence[Task]) -> list[Done | None]:
        settings, gamma, (edges, model, rows) = self.settings, tasks[0].mdp.gamma, _side_by_side(tasks)
        lengths, starts = [self.lengths[id(task)] for task in tasks], [task.initial for task in tasks if task.initial]
        initial = _stacked(starts) if starts else None
        problem, is_named = settings.problem(edges, initial, gamma), settings.horizon is not None
        plan = Plan(problem, settings.method, gamma)
        solver = Scheduled(replace(tasks[0], initial=initial), plan, is_named, max(steps for steps, _ in lengths))
        ending, changes = dict[int, list[int]](), list[list[float]]()
        for index, (steps, _) in enumerate(lengths):
            ending.setdefault(steps, []).append(index)
        done: list[Done | None] = [None] * len(tasks)

        def harvest(_: Solver, tick: Tick | None = None) -> None:
            if tick is not None:
                largest = solver.change.new_full((len(tasks),), -math.inf)
                changes.append(largest.scatter_reduce_(0, model, solver.change, "amax").tolist())
            if members := ending.get(len(solver.history)):
                said = doubts(
                    problem, settings.method, plan.start(), pin_to_zero(solver.particles, edges.idle), model, tasks
                )
                for index in members:
                    own, shortfall = rows[index], lengths[index][1]
                    previous = solver.previous and _own_rows(solver.previous, own)
                    solved = from_particles(
                        tasks[index], problem, edges.idle[own], _own_rows(solver.particles, own), previous
                    )
                    solved.is_horizon = is_named
                    history = [
                        StepRecord(record.step, record.size, change[index], record.time / len(tasks))
                        for record, change in zip(solver.history, changes)
                    ]
                    result = make_result(tasks[index], settings, Outcome(solved, plan.name, shortfall), history)
                    done[index] = result, [message] if (message := shortfall or said.get(index)) else []

        harvest(solver)
        drive(solver, [harvest])
        return done


def _stacked(parts: list[ReturnDistribution]) -> ReturnDistribution:
    return ReturnDistribution.unchecked(torch.cat([x.atoms for x in parts]), torch.cat([x.probs for x in parts]))


def _own_rows(particles: ReturnDistribution, rows: slice) -> ReturnDistribution:
    """A copy, so that one result does not keep the whole batch in memory."""
    return ReturnDistribution.unchecked(particles.atoms[rows].clone(), particles.probs[rows].clone())
