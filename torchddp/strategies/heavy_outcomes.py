"""A check on strategies that merge light outcomes: many light paths may lead to one heavy outcome.

That happens where the order of the rewards does not matter, or where different routes pay the same. So the outcomes of
fixed rewards are also listed exactly, down to a fraction of the accuracy, and the heavy ones are sought in the answer.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING
from ..bellman.particles.listing import Listing
from ..laws.base import Solution
from ..model.edges import Edges
from .base import Job
from .kinds import likeliest_sequence

#: Lighter outcomes than this share of the accuracy are dropped.
LIGHTEST = 1 / 16
# A step counts for at least this many outcomes.
_STEP_WORK = 3000
# Where outcomes pile up at a limit, a chain of them counts as one, which may be this many roundings long.
_CHAIN = 64
# Over so many steps, sequences that are this rare do not add up to a heavy outcome, even where many pay the same.
_LONG, _UNFELT = 32, 1e-9


def missing_atoms(job: Job, solution: Solution, work: float = 0.0, is_partial: bool = False) -> Tensor:
    """The most mass (S,) that `solution` lacks at one outcome of a wanted state that is as likely as the accuracy.

    `work` is how many more outcomes may be sorted; a listing that needs more finds less. `is_partial` is as in
    `solve_by_particles`.
    """
    edges = job.edges.listed if job.edges.is_listable else job.edges
    missing = edges.prob.new_zeros(edges.rows)
    if not any(family.fixed for family, _ in edges.rewards.groups):
        return missing
    found = _listed(
        job, edges, job.draws * LIMITS.checked_outcomes + work, is_partial, 4 * work >= LIMITS.plain_outcomes
    )
    return lacking(found.where((found.weight >= job.accuracy) & job.wanted[found.state]), solution, edges)


def lacking(found: Listing, solution: Solution, edges: Edges) -> Tensor:
    """The most mass (S,) that `solution` lacks at one of the outcomes `found`, sums of the `edges`' rewards."""
    (state, value, weight), missing = found, found.weight.new_zeros(len(solution))
    if not len(state):
        return missing
    rows, row = state.unique_consecutive(return_inverse=True)
    column = found.places()
    table = value.new_zeros(len(rows), int(column.max()) + 1).index_put_((row, column), value)
    margin, own = (_CHAIN * table.abs() + edges.rewards.loc.abs().max()) * ROUNDING + 1e-300, solution[rows]
    held = (own.cdf(table + margin) - own.cdf(table - margin))[row, column]
    return missing.scatter_reduce_(0, state, weight - held, "amax")


def _listed(job: Job, edges: Edges, work: float, is_partial: bool, is_compiled: bool) -> Listing:
    floor, is_fixed, goes_on = LIGHTEST * job.accuracy, edges.rewards.flag("fixed"), edges.discount > 0
    fixed = edges.where(is_fixed)
    # Episodes that reach a horizon are left out if no number of them could add up.
    is_felt = job.horizon is not None and (
        is_partial or job.horizon < _LONG or likeliest_sequence(edges, job.horizon) > _UNFELT
    )
    now, mass = _start(job).take(slice(None if is_felt else 0)), edges.prob.new_ones(edges.rows)
    nothing, total, step, done = now.take(slice(0)), 0.0, 0, 0
    while job.horizon is None or step < job.horizon:
        check_time()
        done += max(_STEP_WORK, now.size_after(fixed))
        if done > work:
            return nothing if is_felt else now
        prob = fixed.prob
        if is_partial:
            later, mass = mass, edges.total(torch.where(goes_on, mass[edges.target], 1.0))
            prob = (
                prob * torch.where(fixed.discount > 0, later[fixed.target], 1.0) / mass[fixed.source].clamp(min=1e-300)
            )
        own = replace(fixed, prob=prob) if is_partial else fixed
        earlier, now, step = now, now.after(own, is_compiled or done >= LIMITS.plain_listed, floor), step + 1
        before, total = total, float(now.weight.sum())
        if not total or (not is_felt and total - before < floor / 16):
            break
        if total == before and not is_partial and all(map(torch.equal, now, earlier)):
            return now
    return nothing if is_felt and step != job.horizon else now


def _start(job: Job) -> Listing:
    states = job.states()
    if job.initial is None:
        return Listing(states, torch.zeros_like(states, dtype=F64), torch.ones_like(states, dtype=F64))
    state, column = (job.initial.probs >= LIGHTEST * job.accuracy).nonzero().unbind(1)
    return Listing(state, job.initial.atoms[state, column].to(F64), job.initial.probs[state, column].to(F64)).merged()
