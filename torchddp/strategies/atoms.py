"""A check on strategies that merge light outcomes: many light paths may lead to one heavy outcome.

That happens where the order of the rewards does not matter, or where different routes pay the same. So the outcomes of
fixed rewards are also listed exactly, down to a fraction of the accuracy, and the heavy ones are sought in the answer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import F64, ROUNDING, ragged
from ..model.edges import Edges
from ..solutions.base import Solution
from .base import Job

# Lighter outcomes than this share of the accuracy are dropped.
_LIGHTEST = 1 / 16
# The outcomes that any listing may sort, in about a second. A step counts for at least the second figure.
_LEAST_WORK, _STEP_WORK = 3e6, 3000


class _List(NamedTuple):
    """Outcomes (N,), sorted by state and then by value. No weight is above the true one."""

    state: Tensor
    value: Tensor
    weight: Tensor

    def take(self, index: Tensor) -> "_List":
        return _List(self.state[index], self.value[index], self.weight[index])


def missing_atoms(job: Job, solution: Solution, work: float = 0.0, is_partial: bool = False) -> Tensor:
    """The most mass (S,) that `solution` lacks at one outcome of a wanted state that is as likely as the accuracy.

    `work` is how many more outcomes may be sorted; a listing that needs more finds less. `is_partial` is as in
    `solve_by_particles`.
    """
    edges = job.edges.listed if job.edges.is_listable else job.edges
    missing = edges.prob.new_zeros(edges.rows)
    if not any(family.fixed for family, _ in edges.rewards.groups):
        return missing
    found = _listed(job, edges, _LEAST_WORK + work, is_partial)
    state, value, weight = found.take(((found.weight >= job.accuracy) & job.wanted[found.state]).nonzero()[:, 0])
    if not len(state):
        return missing
    rows, row = state.unique_consecutive(return_inverse=True)
    column = torch.arange(len(state), device=state.device) - torch.searchsorted(state, state)
    table = value.new_zeros(len(rows), int(column.max()) + 1).index_put_((row, column), value)
    margin, own = (table.abs() + edges.rewards.loc.abs().max()) * ROUNDING, solution[rows]
    held = (own.cdf(table + margin) - own.cdf(table - margin))[row, column]
    return missing.scatter_reduce_(0, state, weight - held, "amax")


def _listed(job: Job, edges: Edges, work: float, is_partial: bool) -> _List:
    floor, is_fixed, goes_on = _LIGHTEST * job.accuracy, edges.rewards.flag("fixed"), edges.discount > 0
    ends, onward = edges.where(is_fixed & ~goes_on), edges.where(is_fixed & goes_on)
    now, mass = _start(job), edges.prob.new_ones(edges.rows)
    nothing, total, step = now.take(now.state[:0]), 0.0, 0
    while job.horizon is None or step < job.horizon:
        starts = torch.searchsorted(now.state, torch.arange(edges.rows + 1, device=edges.device))
        work -= max(_STEP_WORK, len(ends) + int(starts.diff()[onward.target].sum()))
        if work < 0:
            return now if job.horizon is None else nothing
        edge, index = ragged(starts, onward.target)
        state = torch.cat([ends.source, onward.source[edge]])
        value = torch.addcmul(onward.rewards.loc[edge], now.value[index], onward.discount[edge])
        weight = torch.cat([ends.prob, (onward.prob * mass[onward.target])[edge] * now.weight[index]])
        if is_partial:
            mass = edges.total(torch.where(goes_on, mass[edges.target], 1.0))
            weight /= mass[state].clamp(min=1e-300)
        now, step = _merged(_List(state, torch.cat([ends.rewards.loc, value]), weight), floor), step + 1
        before, total = total, float(now.weight.sum())
        if not total or (job.horizon is None and total - before < floor / 16):
            break
    return now if job.horizon in (None, step) else nothing


def _start(job: Job) -> _List:
    states = job.states() if job.horizon is not None else job.states()[:0]
    if job.horizon is None or job.initial is None:
        return _List(states, torch.zeros_like(states, dtype=F64), torch.ones_like(states, dtype=F64))
    state, column = (job.initial.probs >= _LIGHTEST * job.accuracy).nonzero().unbind(1)
    return _List(state, job.initial.atoms[state, column].to(F64), job.initial.probs[state, column].to(F64))


def _merged(outcomes: _List, floor: float) -> _List:
    order = outcomes.value.argsort()
    state, value, weight = outcomes.take(order[outcomes.state[order].argsort(stable=True)])
    is_new = torch.ones_like(state, dtype=torch.bool)
    is_new[1:] = (state.diff() > 0) | (value.diff() > value[1:].abs() * ROUNDING)
    heads = is_new.nonzero()[:, 0]
    sums = weight.new_zeros(len(heads)).index_add_(0, is_new.cumsum(0) - 1, weight)
    return _List(state[heads], value[heads], sums).take((sums >= floor).nonzero()[:, 0])
