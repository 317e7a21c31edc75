"""Smooth returns, through their characteristic functions, without iterating to a fixed point.

On the frequencies t, t / gamma, t / gamma^2, ... each rung follows from the one below by a sparse product, so one pass
up that ladder solves the model (`climb.py`). Paths that meet only discrete rewards never fade, so they are split off
(`setup.py`) and solved by other strategies. A state counts as solved if its function has died out, and was sampled
finely enough that no level down to 1e-6 can be off by 10%. A second, finer pass serves the states that only need that
(`narrowing.py`), and one over even frequencies those with detail in many places (`even.py`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._core.limits import LIMITS
from ..._core.tensors import slices
from ..._core.threads import side_by_side
from ...kernels import compiled
from ...laws.atoms import Atoms
from ...laws.base import Solution, all_particles
from ...laws.combined import Mixed, stitched
from ...laws.curve import Curve
from ...laws.spacing import FARTHEST_LEVEL, Spacing
from ...methods.plan import Tick
from ...model import graph
from ..base import Answer, Job, Slot, Steps, Strategy, without_drafts
from ..general import GeneralProgress, accuracy_for, solve_by_particles
from ..parts import PartsProgress, solve_in_parts
from . import tables
from .climb import MAX_REFINEMENT, Climb, ClimbProgress
from .even import EvenPass
from .narrowing import Enclosure, enclosure, narrowed, still_needed
from .setup import Setup, atomic_mass, with_cf

# A state needs this much probability outside its atoms.
_LEAST_MASS = 1e-5
_PASSES = 3
# In a model of this many states, particles are so much slower that any state is worth the finest pass.
_LARGE = 200
# After this many values have become tables, they are freed, so that a large model never holds all of both.
_HELD = 1 << 25


@dataclass
class SpectrumProgress:
    #: (S,): the states that the next pass is for, and the errors of those among the `curves`.
    open: Tensor
    error: Tensor
    curves: list[tuple[Tensor, Curve]] = field(default_factory=list)
    passes: int = 0
    refinement: float = 1.0
    enclosure: Enclosure | None = None
    climb: Slot[ClimbProgress] = field(default_factory=Slot)
    #: The solve of the atoms: of the whole return, or with a horizon.
    atoms: Slot[PartsProgress] = field(default_factory=Slot)
    horizon_atoms: Slot[GeneralProgress] = field(default_factory=Slot)
    work: float = 0.0
    #: True if the `curves` get their means at once, which saves a copy of them all. With atoms that has to wait.
    has_means: bool = False


class Spectrum(Strategy[SpectrumProgress]):
    name = "spectrum"
    is_seamless = True

    def __init__(self, for_atoms: Sequence[Strategy]) -> None:
        self.for_atoms = for_atoms

    def applies(self, job: Job) -> Tensor:
        if job.horizon is not None and job.initial is not None and job.initial.size > 1:
            return job.nowhere()
        edges = with_cf(job.edges)
        return ~graph.can_take(edges, ~edges.rewards.has_cf) & (atomic_mass(edges, job.horizon) < 1 - _LEAST_MASS)

    def solve(self, job: Job, slot: Slot[SpectrumProgress]) -> Steps[Answer | None]:
        setup = Setup(job)
        error = torch.full_like(setup.mass, math.inf)
        has_means = not len(setup.atomic_states)
        state = slot.value = slot.value or SpectrumProgress(job.wanted, error, has_means=has_means)
        while state.passes < _PASSES and bool(state.open.any()):
            # Where a finer pass would take longer than an even one, the even one comes first.
            if state.passes == 1 and state.climb.value is None and (yield from _even_pass(job, state, setup, True)):
                continue
            if not (yield from _one_pass(job, state, narrowed(setup, state.enclosure))):
                break
        yield from _even_pass(job, state, setup, False)
        if not state.curves:
            return None
        return (yield from self._with_atoms(job, state, setup))

    def _with_atoms(self, job: Job, state: SpectrumProgress, setup: Setup) -> Steps[Answer]:
        error = state.error
        has_atoms = ((error <= job.accuracy) & (setup.mass < 1))[setup.atomic_states]
        if len(has_atoms) and bool(has_atoms.any()):
            atoms, rough = yield from without_drafts(self._atoms(job, state, setup, has_atoms))
            states = setup.atomic_states[has_atoms]
            error = error.index_copy(0, states, torch.maximum(error[states], rough * (1 - setup.mass[states])))

        def finished(rows: Tensor, plain: Curve) -> list[tuple[Tensor, Solution]]:
            curve, mass = replace(plain, centre=plain.centre + setup.offset[rows, None]), setup.mass[rows]
            if state.has_means:
                return [(rows, curve)]
            is_mixed = mass < 1
            if not len(has_atoms) or not bool(is_mixed.any()):
                return [(rows, curve.with_mean(setup.mean[rows], setup.powers))]
            pure, mixed, mass = rows[~is_mixed], rows[is_mixed], mass[is_mixed]
            own = atoms[torch.searchsorted(states, mixed)]
            mean = (setup.mean[mixed] - (1 - mass) * own.moments()[:, 0]) / mass
            found = Mixed(own, curve[is_mixed].with_mean(mean, setup.powers), mass[:, None])
            return [(mixed, found), *(finished(pure, plain[~is_mixed]) if len(pure) else [])]

        parts = side_by_side(lambda entry: finished(*entry), state.curves, error.device)
        pieces = [piece for part in parts for piece in part]
        return Answer(stitched(job.edges.rows, pieces), error, FARTHEST_LEVEL, work=state.work)

    def _atoms(self, job: Job, state: SpectrumProgress, setup: Setup, wanted: Tensor) -> Steps[tuple[Atoms, Tensor]]:
        """The law of the paths that meet only discrete rewards, for the `wanted` of `setup.atomic_states`."""
        states = setup.atomic_states
        accuracy = accuracy_for(job.accuracy, float((1 - setup.mass[states]).max()))
        initial = job.initial[states] if job.initial and job.horizon else None
        own = Job(setup.atomic_edges, wanted, accuracy, job.horizon, initial, None, job.options)
        if job.horizon is None:
            solution, error, *_ = yield from solve_in_parts(
                replace(own, wanted=torch.ones_like(wanted)), self.for_atoms, state.atoms, None
            )
        else:
            solution, error, *_ = yield from solve_by_particles(own, state.horizon_atoms, is_partial=True)
        found = all_particles(solution[wanted.nonzero()[:, 0]], Spacing.enough_for(accuracy))
        return Atoms(found.atoms, found.probs), error[wanted]


def _even_pass(job: Job, state: SpectrumProgress, setup: Setup, is_early: bool) -> Steps[bool]:
    """Solves what it can of the states that have no curve. False if that is none."""
    wanted = job.wanted & (state.error > job.accuracy)
    if not bool(wanted.any()) or not (climb := Climb(setup, 1.0, wanted, Slot())).is_feasible:
        return False
    allowed = min(LIMITS.refined_edge_rungs, LIMITS.even_edge_steps * job.edges.rows)
    if (
        even := EvenPass.planned(climb, wanted, min(allowed, state.work * state.refinement) if is_early else allowed)
    ) is None:
        return False
    for rows, curve, coarseness, error in list(even.curves(tables.TABLE_SHARE * job.accuracy)):
        curve = tables.with_mean(state.has_means, setup, rows, curve)
        table = tables.Table(rows, curve, tables.table_error(job.accuracy, coarseness) + error)
        _keep(state, table.where(table.error <= job.accuracy))
    state.work += even.work
    is_solved = wanted & (state.error <= job.accuracy)
    state.open = state.open & ~is_solved
    if not bool(is_solved.any()):
        return False
    yield Tick(even.count, 0.0)
    return True


def _one_pass(job: Job, state: SpectrumProgress, setup: Setup) -> Steps[bool]:
    """Solves the open states that it can, and plans the next pass. False if this one was out of reach."""
    climb = Climb(setup, state.refinement, state.open[setup.states], state.climb)
    if not climb.is_feasible or (state.passes and climb.work > LIMITS.refined_edge_rungs):
        return False
    faded = yield from climb.run()
    needs = torch.full_like(state.error, math.inf)
    states, inverter = faded.nonzero()[:, 0], tables.Inverter(climb, job.accuracy, state.has_means)
    for part in slices(len(states), climb.count, _HELD):
        if part.start:
            is_settled = (needs == 1) & (state.error <= job.accuracy)
            climb.keep_only(still_needed(setup, is_settled[setup.states] & (setup.mass == 1)))
        blocks = tables.blocks(setup, states[part], climb.count)
        with compiled.pieces_of(len(states) * climb.count // 2):
            inverted = side_by_side(inverter, blocks, faded.device)
        for rows, (own, found) in zip(blocks, inverted):
            needs[setup.states[rows]] = own
            for table in found:
                _keep(state, table)
    hope = MAX_REFINEMENT / climb.refinement * (100 if job.edges.rows >= _LARGE else 1)
    is_open = (state.error > job.accuracy) & (needs <= hope) & (climb.refinement < MAX_REFINEMENT)
    refinement = climb.refinement * max(2.0, float((needs * is_open).nan_to_num(0.0).max()))
    if not state.passes:
        state.enclosure = enclosure(climb, is_open, needs == 1)
    state.work += climb.cost * climb.count
    state.passes += 1
    state.refinement = min(MAX_REFINEMENT, refinement)
    state.open = is_open
    state.climb = Slot()
    return True


def _keep(state: SpectrumProgress, table: tables.Table) -> None:
    if len(table.rows):
        state.curves.append((table.rows, table.curve))
        state.error[table.rows] = table.error
