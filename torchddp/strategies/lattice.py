"""Rewards that are multiples of one unit, without a discount: step k holds the exact law of the first k rewards.

It serves horizons, and episodes whose total may go both up and down. Exact but for the episodes that still run.
Long episodes would take many steps, so their laws are found from their characteristic functions instead. One step then
bounds the error: if it moves a CDF by r, the true one is within the expected sum of r over an episode.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.memory import total_memory
from .._core.tensors import F64, ROUNDING, by_rows, fresh_zeros
from ..bellman.grid.lattice import lattice_step
from ..bellman.grid.shared import SharedStep
from ..bellman.spectrum import circle
from ..bellman.spectrum.transfer import Transfer
from ..laws.atoms import Atoms
from ..laws.spacing import FARTHEST_LEVEL, TAIL_ERROR
from ..linalg.complex_systems import ELIMINATED_STATES
from ..linalg.systems import System
from ..methods.plan import Tick
from ..model import graph, linear
from ..model.edges import Edges
from ..model.outline import Outline
from .base import Answer, Job, Slot, Steps, Strategy
from .kinds import common_unit, on_lattice
from .spectrum.setup import with_cf

# The lattice grows whenever a state has more than this within one reward of an end.
_EDGE_MASS = 1e-15
_STILL_RUNNING = 1e-9
# A convolution by FFT takes as long as this many shifts, and the calls of a step or of a linear solve as this many.
_CONVOLUTION_WORK, _CALL_WORK = 16, 5e5
# A table from characteristic functions leaves out this much of each tail.
_CUT = _STILL_RUNNING / 100
_BYTES_A_WEIGHT = 40


@dataclass
class LatticeProgress:
    #: (S, M): the probabilities of the totals `first`, `first` + 1, ... after `step` steps.
    weights: Tensor
    first: int = 0
    step: int = 0

    def laws(self, unit: Fraction) -> Atoms:
        cells = self.first + torch.arange(self.weights.shape[1], dtype=F64, device=self.weights.device)
        return Atoms(on_lattice(cells, unit), self.weights)


@dataclass
class _Walk:
    """A reward of the `edges` moves a total at most so many units `down` or `up`."""

    edges: Edges
    unit: Fraction
    down: int
    up: int
    #: Of a step, for each total.
    work: int
    operator: SharedStep | None = None

    def width(self, outline: Outline) -> float:
        low, high = outline.span(8.0, _EDGE_MASS)
        return (max(high, 0) - min(low, 0)) / self.unit + self.down + self.up + 1

    def advance(self, state: LatticeProgress, is_last: bool = False) -> Tensor:
        """Takes a step. Returns the weights before it, on the same totals."""
        weights, first = state.weights, state.first
        used, last = (weights.amax(0) > _EDGE_MASS).nonzero()[:, 0], first + weights.shape[1] - 1
        low, high = min(0, first + int(used[0])) - self.down, max(0, first + int(used[-1])) + self.up
        if low < first or high > last:
            spare = 0 if is_last else (high - low) // 8  # so that the operator is rebuilt only now and then
            below, above = first - low + spare if low < first else 0, high - last + spare if high > last else 0
            weights, self.operator = pad(weights, (below, above)), None
            state.first -= below
        self.operator = self.operator or lattice_step(self.edges, state.first, weights.shape[1], float(self.unit))
        moved = self.operator(weights)
        state.weights = moved.div_(moved.sum(1, keepdim=True))
        state.step += 1
        return weights

    @property
    def loss(self) -> float:
        """The most that a step is off."""
        return ROUNDING + (self.down + self.up) * _EDGE_MASS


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
        is_listed = job.edges.rewards.listed_size <= _CONVOLUTION_WORK * len(job.edges)
        edges = job.edges.listed.merged() if is_listed else job.edges
        outcomes = edges.rewards.distinct[1].listed()[2].loc
        if (unit := common_unit(outcomes)) is None:
            return None
        moves = (outcomes / float(unit)).round()
        down, up = max(0, -int(moves.min())), max(0, int(moves.max()))
        if down + up > LIMITS.lattice_stride * len(moves.unique()):
            return None
        cost, outline = len(edges) * (1 if is_listed else _CONVOLUTION_WORK), Outline(job.edges, job.horizon)
        walk = _Walk(edges, unit, down, up, cost + 10 * edges.rows)
        if (width := walk.width(outline)) * edges.rows > LIMITS.table_entries / 2:
            return None
        if job.horizon is None and slot.value is None and (answer := _at_once(job, walk, outline, width)):
            yield Tick(answer.solution.width, 0.0)
            return answer
        steps = job.horizon or outline.steps_to_fade(_STILL_RUNNING)
        if steps * width * walk.work > LIMITS.lattice_weights or (job.horizon is None and steps >= LIMITS.steps):
            return None
        state = slot.value = slot.value or LatticeProgress(edges.prob.new_ones(edges.rows, 1))
        while state.step < steps:
            before = walk.advance(state)
            change = float((state.weights - before).cumsum_(1).abs_().sum(1).max()) * float(unit)
            yield Tick(before.shape[1], change, state.laws(unit))
        solution, zero = state.laws(unit), edges.prob.new_zeros(edges.rows)
        running = zero if job.horizon else linear.accumulate(edges, edges.prob * edges.discount, zero, steps, zero + 1)
        resolved = 10 * _STILL_RUNNING if job.horizon is None else 0.0 if is_listed else ROUNDING * steps
        work = steps * solution.width * cost / 8
        return Answer(solution, running + steps * walk.loss, resolved, proved=~job.nowhere(), work=work)


def _at_once(job: Job, walk: _Walk, outline: Outline, width: float) -> Answer | None:
    """The whole returns from their characteristic functions. None where steps are quicker, or the check fails."""
    edges, formulas = walk.edges, with_cf(walk.edges)
    episodes = System(edges, edges.prob * edges.discount)
    steps = -math.log(_STILL_RUNNING) * float(episodes.solve(edges.prob.new_ones(edges.rows)).max())
    by_steps = steps * (width * walk.work + _CALL_WORK)
    if not by_steps > LIMITS.stepped_weights or not bool(formulas.rewards.has_cf.all()):
        return None
    transfer = Transfer(formulas, 1 / float(walk.unit))
    most = by_steps / (edges.rows**3 + _CONVOLUTION_WORK * len(edges) + _CALL_WORK * (edges.rows > ELIMINATED_STATES))
    room = min(LIMITS.table_entries, total_memory(edges.device) / _BYTES_A_WEIGHT)
    # A tail is as a rule exponential on the scale of the spread. A rare, long detour needs a wider window.
    for wider in (1, 4, 16, 64):
        low, high = (x / walk.unit for x in outline.span(-wider * math.log(_CUT), _EDGE_MASS))
        first = math.floor(min(low, 0)) - walk.down
        if (size := math.ceil(max(high, 0)) + walk.up + 1 - first) * edges.rows > room:
            return None
        size = scipy.fft.next_fast_len(size, True)
        blocks = circle.weights(lambda t: transfer.fixed_point(t.log()), size, most, edges.device)
        parts = [_trimmed(block.roll(-first, 1), first) for block in blocks]
        if not parts or not all(part.weights.shape[1] for part in parts):
            return None
        state = _joined(parts)
        parts.clear()
        before = replace(walk).advance(state, is_last=True)
        moved = by_rows(lambda new, old: (new - old).cumsum_(1).abs_().amax(1), state.weights, before)
        error = episodes.solve(moved + walk.loss)
        if (worst := float(error.max())) <= TAIL_ERROR * FARTHEST_LEVEL:
            resolved = 10 * max(worst, _STILL_RUNNING)
            return Answer(state.laws(walk.unit), error, resolved, proved=~job.nowhere(), work=before.numel())
        if before.shape[1] < size / 2:  # the window was wide enough
            break
    return None


def _trimmed(weights: Tensor, first: int) -> LatticeProgress:
    """Without the noise of rounding, which is as often negative, and without the far tails."""
    weights = weights.masked_fill_(~(weights > -2 * weights.amin(1, keepdim=True).clamp_(max=0)), 0.0)
    below, above = (int((x.cumsum(1).amax(0) <= _CUT).sum()) for x in (weights, weights.flip(1)))
    return LatticeProgress(weights[:, below : weights.shape[1] - above].clone(), first + below)


def _joined(parts: list[LatticeProgress]) -> LatticeProgress:
    first, stop = min(part.first for part in parts), max(part.first + part.weights.shape[1] for part in parts)
    sizes = [len(part.weights) for part in parts]
    weights = fresh_zeros((sum(sizes), stop - first), parts[0].weights.device)
    for rows, part in zip(weights.split(sizes), parts):
        check_time()
        start = part.first - first
        rows[:, start : start + part.weights.shape[1]] = part.weights / part.weights.sum(1, keepdim=True)
    return LatticeProgress(weights, first)
