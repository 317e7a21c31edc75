"""Fixed and finite rewards whose many sums blend into a smooth law: each CDF on one even grid that the states share.

A step reads the next state's CDF at (x - reward) / gamma by linear interpolation. The grid is made four times finer
until a state's CDF stops moving, in the middle and in both tails. A state is left to the next strategy if it may have a
heavy atom, or if its outcomes may bunch on a lattice that is too fine for the grid to show.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, block_size, by_rows, interpolate, mix, slices, sparse
from ..bellman.pairs import by_law
from ..kernels.even_grid import Readings
from ..laws.base import Solution
from ..laws.combined import stitched
from ..laws.curve import Curve
from ..laws.spacing import FARTHEST_LEVEL, Spacing
from ..methods.plan import Tick
from ..model import graph, linear
from ..model.edges import Edges
from ..model.outline import Outline
from ..rewards.real_line import NORMAL
from .base import Answer, Job, Slot, Steps, Strategy
from .heavy_outcomes import missing_atoms
from .kinds import heavy_atoms, only_listed

_FIRST_SIZE, _GROWTH = 512, 4
# A bell has less than the floor beyond this many standard deviations.
_USED_SPREADS = 7.0
# On fewer edges, particles are as quick, and never have to give up. With many rewards, on a quarter as many.
_LEAST_EDGES = 4096
# The first grid runs until this share of the start is left, and each finer one until this share of the coarser.
_FIRST_FADE, _LATER_FADE = 1e-3, 0.1
# An atom moves by 0.29 of its mass between two grids, so they must agree to a quarter of the accuracy.
_AGREEMENT, _TAIL_AGREEMENT, _FLOOR = 0.25, 0.1, 1e-10
# Up to this many distinct rewards may share a lattice, on which sums bunch if the discount hardly spreads them.
_FEW_REWARDS, _BUNCHING_GAMMA = 32, 0.98


@dataclass
class GridProgress:
    knots: Tensor
    #: (S,): inf until a state is among the `pieces`.
    error: Tensor
    #: The CDFs (S, N) at the knots after `step` steps.
    table: Tensor | None = None
    step: int = 0
    #: The knots and the table of the grid before.
    coarse: tuple[Tensor, Tensor] | None = None
    pieces: list[tuple[Tensor, Solution]] = field(default_factory=list)


class EvenGrid(Strategy[GridProgress]):
    name = "grid"
    is_for_discrete = True

    def applies(self, job: Job) -> Tensor:
        listed = only_listed(job.edges) & job.wanted
        size = job.edges.rewards.listed_size
        if size < _LEAST_EDGES / 4 or not bool(listed.any()) or (job.horizon is not None and job.initial is not None):
            return job.nowhere()
        are_many = len(job.edges.listed.rewards.loc.unique()) > _FEW_REWARDS
        if size < _LEAST_EDGES and not are_many:
            return job.nowhere()
        # Early ends make atoms, which take the finest grids. Particles are quicker, unless the rewards outnumber them.
        if job.edges.has_ends and size < job.edges.rows * Spacing.enough_for(job.accuracy).size:
            return job.nowhere()
        # Of many rewards, few sequences have the same total. The solve looks for heavy outcomes all the same.
        return listed & ~heavy_atoms(job.edges.listed, job.accuracy / 2, job.horizon, 256, are_many)[0]

    def solve(self, job: Job, slot: Slot[GridProgress]) -> Steps[Answer | None]:
        edges = job.edges.listed.merged()
        outline = Outline(edges, job.horizon)
        mean, spread = outline.bulk
        if slot.value is None:
            low, high = outline.span(30.0, 0.0)
            if not high > low:
                return None
            knots = _knots(low, high, _first_size(job, edges, high - low, float(spread[job.wanted].median())), edges)
            slot.value = GridProgress(knots, torch.full_like(mean, math.inf))
        state = slot.value
        while True:
            knots, coarse = state.knots, state.coarse
            steps = job.horizon or _steps(edges, _FIRST_FADE if coarse is None else _LATER_FADE)
            step = _Step(edges, knots, steps)
            if steps >= LIMITS.steps or steps * len(knots) * step.work > LIMITS.grid_reads:
                break
            if state.table is None:
                if job.horizon:
                    state.table = _point(knots, torch.zeros_like(mean))
                elif coarse is None:
                    state.table = NORMAL.cdf((knots - mean[:, None]) / spread.clamp(min=1e-300)[:, None])
                else:
                    state.table = _read(coarse[0], coarse[1], knots)
            while state.step < steps:
                table, count = state.table.clone(), min(steps - state.step, 8 + steps // 8)
                before = torch.zeros_like(table)
                for _ in range(count):
                    check_time()
                    before, table = table, step(table, before)
                state.table = table
                state.step += count
                yield Tick(len(knots), float(before.sub_(table).abs_().sum(1).max() * (knots[1] - knots[0])))
            if not _next_level(job, state, edges, outline, steps):
                break
        if not state.pieces:
            return None
        solution = stitched(edges.rows, state.pieces)
        lost = 2 * missing_atoms(replace(job, wanted=state.error <= job.accuracy), solution)
        return Answer(solution, torch.maximum(state.error, lost), FARTHEST_LEVEL, work=steps * len(knots) * step.work)


def _first_size(job: Job, edges: Edges, length: float, spread: float) -> int:
    """Each step adds a sixth of a cell's square to the variance. A bell's CDF moves by an eighth of that share."""
    steps = min(job.horizon or _steps(edges, _FIRST_FADE), 1 / max(1 - edges.gamma**2, 1e-300))
    cell = spread * math.sqrt(6 * 8 * _AGREEMENT * job.accuracy / steps) / 1.1
    return round(max(_FIRST_SIZE, min(length / max(cell, 1e-300), LIMITS.grid_knots / _GROWTH)))


def _steps(edges: Edges, fade: float) -> int:
    """Until the discount leaves `fade`, or so few episodes still run that no tail notices."""
    gamma = edges.gamma
    limit = (
        LIMITS.steps if gamma == 1 else min(LIMITS.steps, math.ceil(math.log(fade) / math.log(max(gamma, 1e-9))) + 24)
    )
    return linear.steps_to_fade(edges, 1e-9, FARTHEST_LEVEL / 100, limit)


def _knots(low: float, high: float, size: int, edges: Edges) -> Tensor:
    margin = 3 * (high - low) / size
    return torch.linspace(low - margin, high + margin, size, dtype=F64, device=edges.device)


def _point(knots: Tensor, places: Tensor) -> Tensor:
    """The CDFs of point masses, spread over one cell so that their means are kept."""
    return ((knots - places[:, None]) / (knots[1] - knots[0])).add_(0.5).clamp_(0, 1)


def _read(knots: Tensor, table: Tensor, x: Tensor) -> Tensor:
    """The CDFs `table` at `x` (N,)."""
    place = interpolate(x[None], knots[None], torch.arange(len(knots), dtype=F64, device=x.device)[None])[0]
    index = place.floor().clamp_(max=len(knots) - 2)
    return by_rows(lambda part: torch.lerp(part[:, index.long()], part[:, index.long() + 1], place - index), table)


class _Step:
    def __init__(self, edges: Edges, knots: Tensor, steps: int) -> None:
        onward, ending = edges.where(edges.discount > 0), edges.where(edges.discount == 0)
        pair, heads = by_law(onward.rewards.loc, onward.target)
        mixing = sparse(onward.source, pair, onward.prob, (edges.rows, len(heads)))
        self.work = 2 * len(heads) + len(onward) / 4 + edges.rows
        self.is_compiled = steps * len(knots) * self.work >= LIMITS.plain_grid_reads
        gamma, cell = max(edges.gamma, 1e-100), knots[1] - knots[0]
        shift = ((knots[0] - onward.rewards.loc[heads]) / gamma - knots[0]) / cell
        self.readings = Readings(mixing, onward.target[heads], shift, 1 / gamma)
        lasts, kind = ending.rewards.loc.unique(return_inverse=True)
        self.ending_rows, row = ending.source.unique(return_inverse=True)
        self.ends = knots.new_zeros(len(self.ending_rows), len(knots))
        for part in slices(len(lasts), len(knots), block_size(knots.device)):
            some = (kind >= part.start) & (kind < part.stop)
            shape = len(self.ending_rows), part.stop - part.start
            self.ends += mix(
                sparse(row[some], kind[some] - part.start, ending.prob[some], shape), _point(knots, lasts[part])
            )

    def __call__(self, table: Tensor, out: Tensor) -> Tensor:
        self.readings(table, out, self.is_compiled)
        out.index_add_(0, self.ending_rows, self.ends)
        out[:, 0], out[:, -1] = 0, 1
        return out


def _next_level(job: Job, state: GridProgress, edges: Edges, outline: Outline, steps: int) -> bool:
    """Keep the states that are resolved, and set up a finer grid. False if that is pointless."""
    is_open = job.wanted & (state.error > job.accuracy)
    knots, table = state.knots, state.table
    assert table is not None
    if state.coarse is not None:
        coarse_knots, coarse_table = state.coarse
        error = by_rows(lambda fine, coarse: _gap(fine, _read(coarse_knots, coarse, knots), job), table, coarse_table)
        error = torch.maximum(error, _hidden_mass(edges, knots, table, steps))
        is_clipped = torch.maximum(
            table[:, 1] * (knots[1] > outline.support[0]), (1 - table[:, -2]) * (knots[-2] < outline.support[1])
        )
        error.masked_fill_(graph.can_reach(edges, is_clipped > FARTHEST_LEVEL / 100), math.inf)
        rows = (is_open & (error <= job.accuracy)).nonzero()[:, 0]
        if len(rows):
            state.pieces.append((rows, _curve(knots, table[rows], outline.moments.mean[rows])))
            state.error[rows] = error[rows]
        left = error[is_open & (error > job.accuracy)]
        if not len(left) or float((left < _GROWTH**2 * job.accuracy).to(F64).mean()) < 0.25:
            return False
    live = table[~edges.idle]
    used = ((live.amax(0) > _FLOOR) & (live.amin(0) < 1 - _FLOOR)).nonzero()[:, 0]
    low, high = knots[used[[0, -1]] if len(used) else [0, -1]].tolist()
    if job.horizon:  # the shorter horizons on the way need room too
        least, most = outline.span(_USED_SPREADS, 0.0)
        low, high = min(low, least), max(high, most)
    cell = float(knots[1] - knots[0])
    size = max(_GROWTH * _FIRST_SIZE, math.ceil(_GROWTH * (high - low) / cell) + 8 * _GROWTH)
    size = max(size, len(knots) + 1)
    if size > LIMITS.grid_knots or size * edges.rows > LIMITS.table_entries:
        return False
    state.coarse = knots, table
    state.knots = _knots(low - cell, high + cell, size, edges)
    state.table = None
    state.step = 0
    return True


def _gap(fine: Tensor, coarse: Tensor, job: Job) -> Tensor:
    level = torch.minimum(fine, 1 - fine).clamp_(min=FARTHEST_LEVEL)
    allowed = level.mul_(_TAIL_AGREEMENT).clamp_(max=_AGREEMENT * job.accuracy)
    return (fine - coarse).abs_().div_(allowed).amax(1) * job.accuracy


def _hidden_mass(edges: Edges, knots: Tensor, table: Tensor, steps: int) -> Tensor:
    """Half the mass between two points of a lattice that interpolation would have blurred away; else 0."""
    rewards, cell, gamma = edges.rewards.loc.unique(), float(knots[1] - knots[0]), edges.gamma
    if gamma < _BUNCHING_GAMMA or not 1 < len(rewards) <= _FEW_REWARDS:
        return table.new_zeros(len(table))
    blur = cell * math.sqrt(min(steps, 1 / max(1 - gamma**2, 1e-300)) / 6)
    return (
        table.diff(dim=1).amax(1)
        * (min(float(rewards.diff().min()), 2 * blur) / (2 * cell))
        * (float(rewards.diff().min()) < 8 * blur)
    )


def _curve(knots: Tensor, table: Tensor, mean: Tensor) -> Curve:
    slopes, light = torch.gradient(table, dim=1)[0] / (knots[1] - knots[0]), (math.inf, math.inf)
    curve = Curve.through(knots, torch.zeros_like(mean), table.clone(), slopes, knots.new_tensor(_FLOOR), light)
    return curve.with_mean(mean, light, is_spare=True)
