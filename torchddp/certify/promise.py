"""Proving Auto's promise, by bounds on the true CDF at the solution's own quantiles (lemma 20 of docs/proofs.md)."""

import math

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, block_size, slices
from .._core.threads import threads_for
from ..laws.base import read
from ..laws.spacing import FARTHEST_LEVEL, TAIL_ERROR
from .inverted import Inverted, Query
from .light_tails import LightTails
from .solved import Solved
from .sums import Interval

# In a tail each level is this many times the last. The bounds there should be narrower than this share of the least.
_RATIO, _TAIL_WIDTH = 1.06, 0.03


def is_due(solved: Solved) -> bool:
    """True if a proof was asked for, or an interval has made the sums that it needs."""
    inverted = vars(solved).get("inverted")
    return not solved.is_checked and (solved.is_to_prove or (inverted is not None and inverted.has_run))


def prove(solved: Solved) -> None:
    """Where a proved bound meets the promise, it replaces the measured `accuracy`."""
    solved.is_checked = True
    error, proved, accuracy = solved.accuracy, solved.proved, solved.reading.spacing.accuracy
    if error is None or proved is None or solved.listed is not None or solved.steps != solved.meant_steps:
        return
    if solved.reading.dtype != F64:  # its readings are coarser than the solution that would be proved
        return
    rows = solved.shown[(~proved & (error <= accuracy))[solved.shown]]
    if not len(rows) or solved.mdp is None or solved.edges.is_discrete:
        return
    # No other sums resolve the farthest level.
    if not isinstance(inverted := solved.inverted, LightTails):
        return
    tail, middle = _levels(accuracy * max(0.25, 0.9 - float(error[rows].max()) / accuracy), rows.device)
    if len(rows) * len(middle) > LIMITS.proved_points * (100 if solved.is_to_prove else 1):
        return
    levels, bounds = torch.cat([tail, middle, 1 - tail.flip(0)]), list[Tensor]()
    with threads_for(0), torch.no_grad():
        # A first question makes sums for all rows. Where it leaves much, the others would only take time.
        low, high = _cdf(solved, inverted, rows, levels.new_tensor([0.1, 0.5, 0.9]), None)
        rows = rows[((high - low) < accuracy / 10).all(1)]
        for part in slices(len(rows), 16 * len(levels), block_size(rows.device)):
            ends = _cdf(solved, inverted, rows[part], torch.cat([tail, 1 - tail.flip(0)]), _TAIL_WIDTH * FARTHEST_LEVEL)
            low, high = (
                torch.cat([far[:, : len(tail)], near, far[:, len(tail) :]], 1)
                for far, near in zip(ends, _cdf(solved, inverted, rows[part], middle, None))
            )
            gaps = torch.maximum(high[:, 1:] - levels[:-1], levels[1:] - low[:, :-1])
            shares = gaps / torch.minimum(levels[:-1], 1 - levels[1:])
            gap = torch.cat([gaps, high[:, :1], 1 - low[:, -1:]], 1).amax(1)
            bounds.append(gap.masked_fill_(shares.amax(1) > TAIL_ERROR, math.inf))
    if bounds:
        bound = torch.cat(bounds)
        rows, bound = rows[bound <= accuracy], bound[bound <= accuracy]
        solved.accuracy, solved.proved = error.index_copy(0, rows, bound), proved.index_fill(0, rows, True)


def _levels(step: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Those of the lower tail, and those between the tails. No two lie more than `step` apart."""
    last = min(0.25, max(FARTHEST_LEVEL, step / (_RATIO - 1)))
    count = 1 + int(math.log(last / FARTHEST_LEVEL, _RATIO))
    tail = FARTHEST_LEVEL * _RATIO ** torch.arange(count, dtype=F64, device=device)
    edge = FARTHEST_LEVEL * _RATIO ** (count - 1)
    between = math.ceil((1 - 2 * edge) / min(step, (_RATIO - 1) * edge))
    return tail, torch.linspace(edge, 1 - edge, between + 1, dtype=F64, device=device)[1:-1]


def _cdf(solved: Solved, inverted: Inverted, rows: Tensor, levels: Tensor, width: float | None) -> Interval:
    """Bounds (R, N) on the true CDF on both sides of the solution's quantiles at `levels` (N,)."""
    x = read(solved.solution, lambda part, own: part.quantiles(own), levels.repeat(len(rows), 1), rows=rows)
    query = Query("cdf", rows, x, torch.zeros_like(x), torch.ones_like(x), width)
    inverted.sharpen(query)
    return query.low, query.high
