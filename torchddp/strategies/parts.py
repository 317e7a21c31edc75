"""Solving a model part by part: each strategy in turn takes the states that are still open."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64
from ..laws.atoms import Atoms
from ..laws.base import Solution
from ..laws.combined import stitched
from ..model import graph
from .base import Job, Memory, Steps, Strategy


class Whole(NamedTuple):
    """All parts together. Tensors are (S,), and `error` is inf where no strategy gave an answer."""

    solution: Solution
    error: Tensor
    resolved: Tensor
    #: The states whose finer reading is a Bellman step on `later`.
    stepped: Tensor
    later: Solution
    names: list[str]


def solve_in_parts(job: Job, strategies: Sequence[Strategy], keeps_last: bool = True) -> Steps[Whole]:
    """With `keeps_last`, the last strategy's answer stands however far off it may be."""
    memory, edges, is_whole = job.memory, job.edges, bool(job.wanted.all())
    if not memory:
        memory.update(index=0, own={}, parts=[], open=job.wanted & ~edges.idle)
    is_open = bool(memory["open"].any())
    while memory["index"] < len(strategies) and is_open:
        strategy, is_last = strategies[memory["index"]], keeps_last and memory["index"] == len(strategies) - 1
        suited = strategy.applies(replace(job, wanted=memory["open"])) if strategy.may_apply(job) else None
        if suited is not None and bool((asked := memory["open"] & suited).any()):
            states = graph.reached_from(edges, asked).nonzero()[:, 0]
            known = so_far(job).solution if is_last and memory["parts"] and is_whole else None
            memory["states"] = states
            answer = yield from strategy.solve(replace(job, known=known).restricted(states, asked, memory["own"]))
            if answer is not None:
                rows = (asked[states] & ((answer.error <= job.accuracy) | is_last)).nonzero()[:, 0]
                if len(rows):
                    part: Memory = {"name": strategy.name, "solved": states[rows], "states": states}
                    memory["parts"].append(part | answer._replace(error=answer.error[rows])._asdict())
                    memory["open"] = memory["open"].index_fill(0, states[rows], False)
                    is_open = bool(memory["open"].any())
        memory.update(index=memory["index"] + 1, own={})
    return so_far(job)


def so_far(job: Job, rest: Solution | None = None) -> Whole:
    """The parts that are finished. Other states have the law `rest`, or else a point mass at 0."""
    edges, states, parts = job.edges, job.states(), job.memory.get("parts", [])
    error, resolved = torch.where(edges.idle, 0.0, math.inf).to(F64), edges.prob.new_zeros(edges.rows)
    stepped, idle = job.nowhere(), edges.idle.nonzero()[:, 0]
    pieces: list[tuple[Tensor, Solution]] = [(states, Atoms.points(resolved.clone()) if rest is None else rest)]
    for part in parts:
        solved, solution = part["solved"], part["solution"]
        is_whole = len(solved) == len(part["states"])
        pieces.append((solved, solution if is_whole else _rows(solution, torch.searchsorted(part["states"], solved))))
        error[solved], resolved[solved], stepped[solved] = part["error"], part["resolved"], part["later"] is not None
    if rest is not None and len(idle):
        pieces.append((idle, Atoms.points(resolved[idle])))
    solution = stitched(edges.rows, pieces)
    # Only the last strategy's own states are known one step earlier, or are known at all though not wanted.
    is_own = job.horizon or not bool(job.wanted.all())
    laters = [(part["states"], part["later"]) for part in parts if part["later"] is not None and is_own]
    later = stitched(edges.rows, [(states, solution), *laters])
    return Whole(solution, error, resolved, stepped, later, list(dict.fromkeys(part["name"] for part in parts)))


def _rows(solution: Solution, rows: Tensor) -> Solution:
    """Without a copy."""
    return stitched(len(solution) + 1, [(torch.arange(len(solution), device=rows.device), solution)])[rows]
