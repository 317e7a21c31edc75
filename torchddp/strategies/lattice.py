"""Rewards that are multiples of one unit, without a discount: step k holds the exact law of the first k rewards.

It serves horizons, and episodes whose total may go both up and down. Exact but for the episodes that still run.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from ..bellman.grid.lattice import shift_step
from ..laws.atoms import Atoms
from ..methods.plan import Tick
from ..model.outline import Outline
from .base import Answer, Job, Slot, Steps, Strategy
from .kinds import common_unit, on_lattice, only_listed

# The lattice grows whenever a state has more than this within one reward of an end.
_EDGE_MASS = 1e-15
_STILL_RUNNING = 1e-9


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
        return only_listed(job.edges) if job.edges.gamma == 1 and not has_final else job.nowhere()

    def solve(self, job: Job, slot: Slot[LatticeProgress]) -> Steps[Answer | None]:
        edges, outline = job.edges.listed.merged(), Outline(job.edges, job.horizon)
        if (unit := common_unit(edges.rewards.loc)) is None:
            return None
        moves = (edges.rewards.loc / float(unit)).round()
        down, up = max(0, -int(moves.min())), max(0, int(moves.max()))
        steps, (low, high) = job.horizon or outline.steps_to_fade(_STILL_RUNNING), outline.span(8.0, 0.0)
        width = (max(high, 0) - min(low, 0)) / unit + down + up + 1
        is_sparse = down + up > LIMITS.lattice_stride * len(moves.unique())
        is_large = (
            steps * width * (len(edges) + 10 * edges.rows) > LIMITS.lattice_weights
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
            operator = operator or shift_step(edges, cells(), float(unit), edges.rows, F64)
            moved = operator(weights)
            state.weights = moved.div_(moved.sum(1, keepdim=True))
            state.step += 1
            change = float((moved - weights).cumsum_(1).abs_().sum(1).max()) * float(unit)
            yield Tick(moved.shape[1], change, Atoms(on_lattice(cells(), unit), moved))
        solution = Atoms(on_lattice(cells(), unit), state.weights)
        return Answer(solution, edges.prob.new_zeros(edges.rows), 0.0 if job.horizon else 10 * _STILL_RUNNING)
