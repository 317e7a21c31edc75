"""Whole-number costs without a discount: the probability of each total follows from those of the lower totals.

P(cost = k) is one sparse product with the levels below it, after a solve along the edges that cost nothing. Far enough
out the tail is one geometric term, which ends the work long before the probability runs out. Exact to about 1e-7 of
each tail probability.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, sparse
from ..kernels.levels import fill
from ..laws.atoms import Atoms
from ..laws.base import Solution
from ..laws.combined import Mixed
from ..laws.geometric import Geometric
from ..linalg.systems import System
from ..methods.plan import Tick
from ..model import graph, linear
from ..model.bypass import bypassed
from ..model.edges import Edges
from ..rewards.table import Rewards
from .base import Answer, Job, Slot, Steps, Strategy
from .kinds import common_unit, on_lattice, only_listed, reward_unit

# Levels are added until this much is left, or until a geometric tail has the exact mean and variance to this share.
_LEFT, _TAIL_ERROR = 1e-11, 2e-5
# Bypassing makes no edge dearer than this, since the table is as deep as the dearest.
_DEAREST_BYPASS = 256
# A level with free edges takes torch as long as this many calls.
_FREE_CALLS = 4


@dataclass
class LevelsProgress:
    #: The probabilities (., S) of the totals, after as many rows of zeros as the dearest edge costs.
    table: Tensor
    #: The totals that are done, and their mass, first and second moment (3, S).
    count: int
    sums: Tensor


class Levels(Strategy[LevelsProgress]):
    name = "integers"
    is_for_discrete = is_seamless = True

    def applies(self, job: Job) -> Tensor:
        return only_listed(job.edges) if job.horizon is None and job.edges.gamma == 1 else job.nowhere()

    def reduced(self, job: Job) -> tuple[Job, Tensor] | None:
        """Every level is computed for every state, so those that are not wanted are bypassed where that is cheap."""
        if len(job.edges) < LIMITS.unreduced_edges or 2 * int(job.wanted.sum()) > job.edges.rows:
            return None
        edges = job.edges.listed
        if (unit := common_unit(edges.rewards.loc)) is None:
            return None
        cells = (edges.rewards.loc / float(unit)).round()
        # Two states and a cost must fit in one key of 64 bits.
        if float(cells.abs().max()) > LIMITS.level_cost or edges.rows**2 * 4 * LIMITS.level_cost >= 1 << 63:
            return None
        short, kept = bypassed(edges, cells, job.wanted, min(_DEAREST_BYPASS, LIMITS.table_entries // (8 * edges.rows)))
        if 2 * len(kept) > edges.rows:
            return None
        short = replace(short, rewards=Rewards.constant(on_lattice(short.rewards.loc, unit)))
        return Job(short, job.wanted[kept], job.accuracy, unit=reward_unit(job.edges)), kept

    def solve(self, job: Job, slot: Slot[LevelsProgress]) -> Steps[Answer | None]:
        edges = job.edges.listed.merged()
        if (unit := common_unit(edges.rewards.loc)) is None:
            return None
        cells = (edges.rewards.loc / float(unit)).round()
        for sign in (1, -1) if bool((cells[edges.discount > 0] >= 0).all()) else (-1, 1):
            if (least := _least_costs(edges, sign * cells)) is not None:
                costs = sign * cells + edges.discount * least[edges.target] - least[edges.source]
                shifted = replace(edges, rewards=Rewards.constant(costs))
                found = None if float(costs.max()) > LIMITS.level_cost else (yield from _climb(shifted, slot))
                if found is None:
                    return None
                table, left, rate, misfit = found
                solution = _solution(table, left, rate, least, sign, unit)
                error = misfit + ROUNDING * len(table)
                return Answer(solution, error, 0.0, proved=left == 0, work=len(table) * len(edges))
        return None


def _least_costs(edges: Edges, costs: Tensor) -> Tensor | None:
    """Amounts (S,) to count each state's total from, so that no edge has a negative cost. None if a loop gains.

    They need not be 0: a gambler's gains and losses all cancel against the change of capital.
    """
    least = costs[edges.discount == 0].min().expand(edges.rows)
    # Bellman and Ford's steps, in runs of growing length, since each look waits for the device.
    for doublings in range(1, LIMITS.level_cost.bit_length()):
        for _ in range(1 << doublings):
            check_time()
            least = torch.minimum(least, edges.extreme(costs + edges.discount * least[edges.target], largest=False))
        shifted = costs + edges.discount * least[edges.target] - least[edges.source]
        if bool((shifted >= 0).all()):
            return least
        loop = graph.components(edges, shifted <= 0)
        if bool(((shifted < 0) & (edges.discount > 0) & (loop[edges.source] == loop[edges.target])).any()):
            return None
    return None


def _climb(edges: Edges, slot: Slot[LevelsProgress]) -> Steps[tuple[Tensor, Tensor, Tensor, Tensor] | None]:
    """The probabilities (K, S) of the totals below K, the mass beyond, the rate at which that falls, and its misfit."""
    states, cost, ends = edges.rows, edges.rewards.loc.long(), edges.discount == 0
    paying, is_free = ~ends & (cost > 0), ~ends & (cost == 0)
    depth, last = max(1, int((cost * paying).max())), int((cost * ends).max())
    if (last + depth) * states > LIMITS.table_entries:
        return None
    # One product reads the last `depth` levels, which lie side by side in memory.
    column = (depth - cost[paying]) * states + edges.target[paying]
    onward = sparse(edges.source[paying], column, edges.prob[paying], (states, depth * states))
    free = System(edges, edges.prob * is_free) if bool(is_free.any()) else None
    mean, variance = linear.return_moments(edges)
    if slot.value is None:
        table = edges.prob.new_zeros(depth + last + 1, states)
        table.index_put_((cost[ends] + depth, edges.source[ends]), edges.prob[ends], accumulate=True)
        slot.value = LevelsProgress(table, 0, table.new_zeros(3, states))
    state = slot.value
    while True:
        table, count, (mass, first, second) = state.table, state.count, state.sums
        left = (1 - mass).clamp_(min=0)
        if count > last:
            excess = ((mean - first) / left - count).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=1e-9)
            hazard = 1 / (1 + excess)
            # With its mean given, the tail must also have the right second moment and go on from the last level.
            square = left * (excess * (1 + excess) + (count + excess) ** 2)
            lost = (variance + mean**2 - second - square).abs() - _LEFT * (count + excess) ** 2
            misfit = torch.maximum(lost / excess**2, (table[depth + count - 1] * excess - left).abs())
            # Errors are judged on the tail's own scale, down to what the subtractions leave of it.
            has_tail = left > _LEFT
            if bool(((misfit <= left * _TAIL_ERROR + _LEFT) | ~has_tail).all()):
                return table[depth : depth + count], left * has_tail, -(-hazard).log1p(), misfit.where(has_tail, left)
        more = max(16, last + 1 - count, count // 6)
        if count + more > LIMITS.levels or (count + more) * states > LIMITS.table_entries:
            return None
        if depth + count + more > len(table):
            table = torch.nn.functional.pad(table, (0, 0, 0, count + more))
        # The tail may end the pass at any level, so the work so far is the best guess at the work to come.
        is_compiled = (count + more) * (1 if free is None else _FREE_CALLS) >= LIMITS.plain_level_calls
        fill(table[count : depth + count + more], onward, free, is_compiled)
        block = table[depth + count : depth + count + more]
        level = torch.arange(count, count + more, dtype=F64, device=edges.device)
        sums = state.sums + torch.stack([torch.ones_like(level), level, level * level]) @ block
        state = slot.value = LevelsProgress(table, count + more, sums)
        yield Tick(count + more, float((1 - sums[0]).max().clamp(min=0)))


def _solution(table: Tensor, left: Tensor, rate: Tensor, least: Tensor, sign: int, unit: Fraction) -> Solution:
    count = len(table)
    levels = (table.amax(1) > 0).nonzero()[:, 0] if bool(table.any()) else table.new_zeros(1, dtype=torch.long)
    levels = levels if sign > 0 else levels.flip(0)
    probs = table[levels].add_(torch.where(left >= 1, 1.0, 0.0))
    probs = probs.div_(probs.sum(0)).T.contiguous()
    origin = least[0] if bool((least == least[0]).all()) else least[:, None]
    head = Atoms(on_lattice(sign * (origin + levels), unit) + 0.0, probs)
    if not bool(left.any()):
        return head
    left, rate = left[:, None], rate[:, None]
    first = sign * (least[:, None] + count)
    return Mixed(
        head, Geometric(first, rate, sign, unit.numerator, unit.denominator, Geometric.length(rate, left)), left
    )
