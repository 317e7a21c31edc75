"""Solving a model part by part: each strategy in turn takes the states that are still open."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64
from ..laws.atoms import Atoms
from ..laws.base import Solution
from ..laws.combined import stitched
from ..model import graph
from .base import Answer, Job, Slot, Steps, Strategy


@dataclass(frozen=True)
class Part:
    """The states `solved`, out of the `states` that one strategy's `answer` has rows for. Both ascend."""

    solved: Tensor
    states: Tensor
    answer: Answer
    #: As in `Strategy`.
    name: str
    is_seamless: bool
    merges: bool

    @property
    def rows(self) -> Tensor:
        return torch.searchsorted(self.states, self.solved)


@dataclass
class PartsProgress:
    #: The states (S,) that have no answer yet.
    open: Tensor
    parts: list[Part] = field(default_factory=list)
    #: The strategy at work, the states that it was given, and its progress.
    index: int = 0
    states: Tensor | None = None
    own: Slot[object] = field(default_factory=Slot)


class Whole(NamedTuple):
    """All parts together. Tensors are (S,), and `error` is inf where no strategy gave an answer."""

    solution: Solution
    error: Tensor
    resolved: Tensor
    #: The states whose finer reading is a Bellman step on `later`.
    stepped: Tensor
    later: Solution
    names: list[str]
    #: As in `Strategy`, if that holds of all parts.
    is_seamless: bool
    merges: bool


def solve_in_parts(
    job: Job, strategies: Sequence[Strategy], slot: Slot[PartsProgress], keeps_last: bool = True
) -> Steps[Whole]:
    """With `keeps_last`, the last strategy's answer stands however far off it may be."""
    edges, is_whole = job.edges, bool(job.wanted.all())
    state = slot.value = slot.value or PartsProgress(job.wanted & ~edges.idle)
    is_open = bool(state.open.any())
    while state.index < len(strategies) and is_open:
        strategy, is_last = strategies[state.index], keeps_last and state.index == len(strategies) - 1
        suited = strategy.applies(replace(job, wanted=state.open)) if strategy.may_apply(job) else None
        if suited is not None and bool((asked := state.open & suited).any()):
            states = state.states = graph.reached_from(edges, asked).nonzero()[:, 0]
            known = so_far(job, state.parts).solution if is_last and state.parts and is_whole else None
            answer = yield from strategy.solve(replace(job, known=known).restricted(states, asked), state.own)
            if answer is not None:
                solved = states[asked[states] & ((answer.error <= job.accuracy) | is_last)]
                if len(solved):
                    state.parts.append(
                        Part(solved, states, answer, strategy.name, strategy.is_seamless, strategy.merges)
                    )
                    state.open = state.open.index_fill(0, solved, False)
                    is_open = bool(state.open.any())
        state.index += 1
        state.own = Slot()
    return so_far(job, state.parts)


def so_far(job: Job, parts: Sequence[Part], rest: Solution | None = None) -> Whole:
    """The `parts` that are finished. Other states have the law `rest`, or else a point mass at 0."""
    edges, states = job.edges, job.states()
    error = torch.where(edges.idle, 0.0, math.inf).to(F64)
    resolved = edges.prob.new_zeros(edges.rows)
    stepped = job.nowhere()
    pieces: list[tuple[Tensor, Solution]] = [(states, Atoms.points(resolved.clone()) if rest is None else rest)]
    for part in parts:
        solved, answer, rows = part.solved, part.answer, part.rows
        pieces.append((solved, answer.solution if len(solved) == len(part.states) else _rows(answer.solution, rows)))
        error[solved] = answer.error[rows]
        resolved[solved] = answer.resolved
        stepped[solved] = answer.later is not None
    if rest is not None and len(idle := edges.idle.nonzero()[:, 0]):
        pieces.append((idle, Atoms.points(resolved[idle])))
    solution = stitched(edges.rows, pieces)
    # Only the last strategy's own states are known one step earlier, or are known at all though not wanted.
    is_own = job.horizon or not bool(job.wanted.all())
    laters = [(part.states, part.answer.later) for part in parts if part.answer.later is not None and is_own]
    later = stitched(edges.rows, [(states, solution), *laters])
    names = list(dict.fromkeys(part.name for part in parts))
    is_seamless = all(part.is_seamless for part in parts)
    merges = bool(parts) and all(part.merges for part in parts)
    return Whole(solution, error, resolved, stepped, later, names, is_seamless, merges)


def _rows(solution: Solution, rows: Tensor) -> Solution:
    """Without a copy."""
    return stitched(len(solution) + 1, [(torch.arange(len(solution), device=rows.device), solution)])[rows]
