"""Rewards that are multiples of one unit, without a discount: step k holds the exact law of the first k rewards.

It serves horizons, and episodes whose total may go both up and down. Exact but for the episodes that still run.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING
from ..bellman.grid.lattice import lattice_step
from ..laws.atoms import Atoms
from ..methods.plan import Tick
from ..model import graph, linear
from ..model.outline import Outline
from .base import Answer, Job, Slot, Steps, Strategy
from .kinds import common_unit, on_lattice

# The lattice grows whenever a state has more than this within one reward of an end.
_EDGE_MASS = 1e-15
_STILL_RUNNING = 1e-9
# A convolution by FFT takes as long as this many shifts.
_CONVOLUTION_WORK = 16


@dataclass
class LatticeProgress:
    #: (S, M): the probabilities of the totals `first`, `first` + 1, ... after `step` steps.
    weights: Tensor
    first: int = 0
    step: int = 0


class Lattice(Strategy[LatticeProgress]):
    name = "integers"
    is_for_discrete = is_seamless = True

    def applies(self, job: Job) -> Tensor:
        has_final = job.horizon is not None and job.initial is not None
        edges = job.edges
        if edges.gamma < 1 or has_final or edges.rewards.distinct[1].listed_size > LIMITS.lattice_outcomes:
            return job.nowhere()
        return ~graph.can_take(edges, ~edges.rewards.flag("discrete"))

    def solve(self, job: Job, slot: Slot[LatticeProgress]) -> Steps[Answer | None]:
        outline = Outline(job.edges, job.horizon)
        is_listed = job.edges.rewards.listed_size <= _CONVOLUTION_WORK * len(job.edges)
        edges = job.edges.listed.merged() if is_listed else job.edges
        outcomes = edges.rewards.distinct[1].listed()[2].loc
        if (unit := common_unit(outcomes)) is None:
            return None
        moves = (outcomes / float(unit)).round()
        down, up = max(0, -int(moves.min())), max(0, int(moves.max()))
        steps, (low, high) = job.horizon or outline.steps_to_fade(_STILL_RUNNING), outline.span(8.0, _EDGE_MASS)
        width = (max(high, 0) - min(low, 0)) / unit + down + up + 1
        is_sparse = down + up > LIMITS.lattice_stride * len(moves.unique())
        cost = len(edges) * (1 if is_listed else _CONVOLUTION_WORK)
        is_large = (
            steps * width * (cost + 10 * edges.rows) > LIMITS.lattice_weights
            or width * edges.rows > LIMITS.table_entries / 2
        )
        if is_sparse or is_large or (job.horizon is None and steps >= LIMITS.steps):
            return None
        state = slot.value = slot.value or LatticeProgress(edges.prob.new_ones(edges.rows, 1))
        operator = None

        def cells() -> Tensor:
            return state.first + torch.arange(state.weights.shape[1], dtype=F64, device=edges.device)

        while state.step < steps:
            weights, first = state.weights, state.first
            used, last = (weights.amax(0) > _EDGE_MASS).nonzero()[:, 0], first + weights.shape[1] - 1
            low, high = min(0, first + int(used[0])) - down, max(0, first + int(used[-1])) + up
            if low < first or high > last:
                spare = (high - low) // 8  # so that the operator is rebuilt only now and then
                below, above = first - low + spare if low < first else 0, high - last + spare if high > last else 0
                weights, operator = torch.nn.functional.pad(weights, (below, above)), None
                state.weights = weights
                state.first -= below
            operator = operator or lattice_step(edges, state.first, weights.shape[1], float(unit))
            moved = operator(weights)
            state.weights = moved.div_(moved.sum(1, keepdim=True))
            state.step += 1
            change = float((moved - weights).cumsum_(1).abs_().sum(1).max()) * float(unit)
            yield Tick(moved.shape[1], change, Atoms(on_lattice(cells(), unit), moved))
        solution = Atoms(on_lattice(cells(), unit), state.weights)
        zero = edges.prob.new_zeros(edges.rows)
        running = zero if job.horizon else linear.accumulate(edges, edges.prob * edges.discount, zero, steps, zero + 1)
        error = running + steps * (ROUNDING + (down + up) * _EDGE_MASS)
        resolved = 10 * _STILL_RUNNING if job.horizon is None else 0.0 if is_listed else ROUNDING * steps
        work = steps * solution.width * cost / 8
        return Answer(solution, error, resolved, proved=~job.nowhere(), work=work)
