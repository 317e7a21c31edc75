"""Solving a model part by part: each strategy in turn takes the states that are still open, and the audit judges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from ..laws.atoms import Atoms
from ..laws.base import Solution
from ..laws.combined import stitched
from ..model import graph
from .base import Answer, Audit, Job, Slot, Steps, Strategy

_PROGRESS = 0.8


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
    #: False only in a checkpoint of format version 2.
    is_audited: bool = True

    @property
    def rows(self) -> Tensor:
        if len(self.solved) == len(self.states):
            return torch.arange(len(self.states), device=self.states.device)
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
    effort: int = 0


class Whole(NamedTuple):
    """All parts together. Tensors are (S,), and `error` is inf where no strategy gave an answer."""

    solution: Solution
    error: Tensor
    proved: Tensor
    resolved: Tensor
    #: The states whose finer reading is a Bellman step on `later`.
    stepped: Tensor
    later: Solution
    names: list[str]
    #: As in `Strategy`, if that holds of all parts.
    is_seamless: bool
    merges: bool


def solve_in_parts(
    job: Job, strategies: Sequence[Strategy], slot: Slot[PartsProgress], audit: Audit | None, keeps_last: bool = True
) -> Steps[Whole]:
    """With `keeps_last`, the last strategy's best answer stands however far off it may be.

    Only a solve of a piece of a law, which is audited as a whole later, goes without an `audit`.
    """
    state = slot.value = slot.value or PartsProgress(job.wanted & ~job.edges.idle)
    if audit and not all(part.is_audited for part in state.parts):
        state = slot.value = _audited_late(job, state, audit)
    is_open = bool(state.open.any())
    while state.index < len(strategies) and is_open:
        strategy, is_last = strategies[state.index], keeps_last and state.index == len(strategies) - 1
        if state.own.value is not None and not strategy.resumes(state.own.value):
            state.index += 1
            continue
        suited = None
        if strategy.may_apply(job):
            suited = strategy.applies(replace(job, wanted=state.open, solved=~state.open & job.wanted.all()))
        if suited is not None and bool((asked := state.open & suited).any()):
            while (yield from _attempt(job, strategy, state, asked, audit, is_last)):
                state.effort += 1
                state.own = Slot()
            state.open = state.open & ~(_errors(job, state.parts) <= job.accuracy)
            is_open = bool(state.open.any())
        state.index += 1
        state.effort = 0
        state.own = Slot()
    return so_far(job, state.parts)


def _attempt(
    job: Job, strategy: Strategy, state: PartsProgress, asked: Tensor, audit: Audit | None, is_last: bool
) -> Steps[bool]:
    """Keeps what is good of one answer. True if the audit refused a state, and a finer answer may mend it."""
    states = graph.reached_from(job.edges, asked).nonzero()[:, 0]
    known = so_far(job, state.parts).solution if is_last and state.parts and bool(job.wanted.all()) else None
    own = replace(job, known=known, effort=state.effort).restricted(states, asked)
    if smaller := strategy.reduced(own):
        own, states = smaller[0], states[smaller[1]]
    # A checkpoint's progress may be on other states, if its solve reduced the job in another way.
    if state.own.value is not None and state.states is not None and not torch.equal(state.states, states):
        state.own = Slot()
    state.states = states
    claimed = yield from strategy.solve(own, state.own)
    if claimed is None:
        return False
    is_claimed = own.wanted & (claimed.error <= job.accuracy)
    answer = claimed if audit is None else _audited(own, claimed, own.wanted if is_last else is_claimed, audit)
    before = _errors(job, state.parts)[states]
    is_kept = own.wanted & ((answer.error <= job.accuracy) | is_last) & ((answer.error < before) | (state.effort == 0))
    if len(solved := states[is_kept]):
        state.parts.append(Part(solved, states, answer, strategy.name, strategy.is_seamless, strategy.merges))
    if state.effort + 1 >= strategy.efforts(job):
        return False
    # The second answer only takes back the first one's short cuts. Later ones must pay.
    is_hopeful = (answer.error < _PROGRESS * before) | (state.effort < 2)
    return bool((is_claimed & is_hopeful & ~(torch.minimum(before, answer.error) <= job.accuracy)).any())


def _audited(job: Job, answer: Answer, which: Tensor, audit: Audit) -> Answer:
    """With the greater of the two errors in the states `which` (S,). A proof that the audit bears out stands."""
    rows = which.nonzero()[:, 0]
    if not len(rows):
        return answer
    found = torch.zeros_like(answer.error).index_copy_(0, rows, audit(job, answer.solution, rows, answer.work))
    proved = (
        (found <= job.accuracy) & (answer.error <= job.accuracy) & (False if answer.proved is None else answer.proved)
    )
    return answer._replace(error=torch.where(proved, answer.error, torch.maximum(answer.error, found)), proved=proved)


def _audited_late(job: Job, state: PartsProgress, audit: Audit) -> PartsProgress:
    """If a state of an old checkpoint fails, the strategies begin again with it and with those still open."""
    parts = []
    for part in state.parts:
        own = job.restricted(part.states, job.nowhere().index_fill_(0, part.solved, True))
        answer = _audited(own, part.answer._replace(work=LIMITS.sorted_outcomes), own.wanted, audit)
        is_refused = (answer.error > job.accuracy) & (part.answer.error <= job.accuracy)
        parts.append(replace(part, answer=answer, solved=part.states[own.wanted & ~is_refused], is_audited=True))
    if all(len(new.solved) == len(old.solved) for new, old in zip(parts, state.parts)):
        return replace(state, parts=parts)
    is_open = job.wanted & ~job.edges.idle & _errors(job, parts).isinf()
    return PartsProgress(is_open, [part for part in parts if len(part.solved)])


def _errors(job: Job, parts: Sequence[Part]) -> Tensor:
    error = torch.where(job.edges.idle, 0.0, math.inf).to(F64)
    for part in parts:
        error[part.solved] = part.answer.error[part.rows]
    return error


def so_far(job: Job, parts: Sequence[Part], rest: Solution | None = None) -> Whole:
    """The `parts` that are finished. Other states have the law `rest`, or else a point mass at 0."""
    edges, states = job.edges, job.states()
    resolved = edges.prob.new_zeros(edges.rows)
    proved = edges.idle.clone()
    stepped = job.nowhere()
    pieces: list[tuple[Tensor, Solution]] = [(states, Atoms.points(resolved.clone()) if rest is None else rest)]
    for part in parts:
        solved, answer, rows = part.solved, part.answer, part.rows
        pieces.append((solved, answer.solution if len(solved) == len(part.states) else _rows(answer.solution, rows)))
        proved[solved] = False if answer.proved is None else answer.proved[rows]
        resolved[solved] = answer.resolved
        stepped[solved] = answer.later is not None
    if rest is not None and len(idle := edges.idle.nonzero()[:, 0]):
        pieces.append((idle, Atoms.points(resolved[idle])))
    solution = stitched(edges.rows, pieces)
    # Only the last strategy's own states are known one step earlier, or are known at all though not wanted.
    is_own = any(part.answer.later is not None for part in parts) and (job.horizon or not bool(job.wanted.all()))
    laters = [(part.states, part.answer.later) for part in parts if part.answer.later is not None and is_own]
    later = stitched(edges.rows, [(states, solution), *laters])
    names = list(dict.fromkeys(part.name for part in parts))
    is_seamless = all(part.is_seamless for part in parts)
    merges = bool(parts) and all(part.merges for part in parts)
    return Whole(solution, _errors(job, parts), proved, resolved, stepped, later, names, is_seamless, merges)


def _rows(solution: Solution, rows: Tensor) -> Solution:
    """Without a copy."""
    return stitched(len(solution) + 1, [(torch.arange(len(solution), device=rows.device), solution)])[rows]
