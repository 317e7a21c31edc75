"""Linear recursions along an edge list: expected sums, moments, and how fast a start is forgotten."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import slices, tile_size
from ..kernels import krylov
from ..linalg.systems import System
from .edges import Edges
from .graph import can_take, never_ends

# A share of a return that is far below the rounding of the rest.
_UNFELT = 1e-30
# Up to this many states, a dense product is quicker than a sparse one.
_DENSE_STEP = 64
# Among more edges, it pays to leave out those that end.
_MANY_EDGES = 10_000
# Above this many states, a sum of that many steps is quicker than a solve.
_SOLVED_STATES, _SUMMED_STEPS = 128, 300


class Moments(NamedTuple):
    """The mean and variance of each state's return, shape (S,). Infinite or NaN where they do not exist."""

    mean: Tensor
    variance: Tensor


def solve(edges: Edges, weights: Tensor, right: Tensor) -> Tensor:
    """The x (S,) with x = right + W x, where W has `weights` (E,) on the edges."""
    return System(edges, weights).solve(right)


def steps_to_fade(edges: Edges, power: float, level: float, limit: int) -> int:
    """The least n (at most `limit`) with E[(product of the first n discounts)^power] <= level in every state."""
    gamma = edges.gamma
    if gamma == 0:
        return 1
    most = limit if gamma == 1 else min(limit, max(1, math.ceil(math.log(level) / (power * math.log(gamma)))))
    if bool((edges.discount == gamma).all()):
        return most
    onward = edges.where(edges.discount > 0) if len(edges) > _MANY_EDGES else edges
    step, weight = _stepping(onward, onward.prob * onward.discount**power), edges.prob.new_ones(edges.rows)
    count = 0
    while count < most:
        # Runs of growing length keep the waits for the device few.
        check_time()
        run = krylov.powers(
            step, weight, min(most - count, 8 + count // 4, max(8, tile_size(edges.device) // len(weight)))
        )
        before, weight, largest = run[-2], run[-1], run[1:].amax(1)
        # If no weight falls by more than some factor in this step, none does in a later one (Collatz and Wielandt).
        factor = (weight / before).nan_to_num_(1.0).min().clamp_(max=1)
        least = largest[-1] * factor ** (most - count - len(largest))
        *are_above, stays_above = (torch.cat([largest, least[None]]) > level).tolist()
        if not all(are_above):
            return count + sum(are_above) + 1
        count = most if stays_above else count + len(largest)
    return most


def never_reached(edges: Edges, horizon: int) -> bool:
    """True if so little of any return comes after `horizon` that no float can tell."""
    power = min(1.0, edges.rewards.tail_power)
    if edges.gamma ** (power * horizon) <= _UNFELT:
        return True
    folds = -math.log(_UNFELT)
    if horizon < math.e * folds or bool(never_ends(edges).any()):
        return False
    # By Markov's inequality, an episode outlasts e times the longest mean duration with a chance of at most 1 / e.
    longest = float(solve(edges, edges.prob * (edges.discount > 0), edges.prob.new_ones(edges.rows)).max())
    return horizon >= math.ceil(math.e * longest) * folds


def accumulate(edges: Edges, weights: Tensor, right: Tensor, steps: int | None, start: Tensor | None = None) -> Tensor:
    """`solve`, or `steps` steps of its recursion from `start` (0 by default)."""
    if steps is None:
        return solve(edges, weights, right)
    return krylov.stepped(_stepping(edges, weights), right, torch.zeros_like(right) if start is None else start, steps)


def discounted(
    edges: Edges, right: Tensor, steps: int | None = None, start: Tensor | None = None, power: float = 1.0
) -> Tensor:
    """`accumulate` with the weights of probability times discount to the `power`."""
    weights = edges.prob * edges.discount**power
    if steps is None:
        return System(edges, weights, edges.gamma**power).solve(right)
    return accumulate(edges, weights, right, steps, start)


def _stepping(edges: Edges, weights: Tensor) -> Tensor:
    matrix = edges.matrix(weights)
    return matrix.to_dense() if edges.rows <= _DENSE_STEP else matrix


def _sources(edges: Edges, paid: Sequence[Tensor], own: Sequence[Tensor], later: Sequence[Tensor]) -> Tensor:
    """What a step adds to the next central moment (..., S), from the lower ones after it (`own`) and before (`later`).

    `paid` has the rewards' mean and central moments (E,). Centring each term keeps the digits that raw moments would
    lose when rewards are far from 0.
    """

    def at(values: Tensor, states: Tensor) -> Tensor:
        return values.index_select(-1, states)

    order, discount = len(own) + 1, edges.discount
    terms = paid[0]
    if order > 1:
        miss = paid[0] + discount * at(later[0], edges.target) - at(own[0], edges.source)
        square = torch.addcmul(paid[1], miss, miss)
        terms = square
    if order > 2:
        variance = discount**2 * at(later[1], edges.target)
        terms = paid[2] + miss * (square + 2 * paid[1] + 3 * variance)
    if order > 3:
        skew = paid[2] + discount**3 * at(later[2], edges.target)
        terms = paid[3] + miss**2 * (square + 5 * paid[1]) + 4 * miss * skew + 6 * square * variance
    return terms.new_zeros(*terms.shape[:-1], edges.rows).index_add_(-1, edges.source, edges.prob * terms)


def central_moments(
    edges: Edges, paid: Sequence[Tensor], known: Sequence[Tensor] = (), cut: float = 0.0
) -> list[Tensor]:
    """The mean and the central moments (S,) of the return, as far as `paid` has the rewards' (E,): up to the fourth.

    Those that are `known` are not solved for again. Terms may be left out once the discount has fallen to `cut`.
    """
    found, steps = list(known), None
    if cut > 0 and edges.rows > _SOLVED_STATES and edges.gamma**_SUMMED_STEPS <= cut:
        steps = 1 + math.ceil(math.log(cut) / math.log(max(edges.gamma, 1e-30)))
    for order in range(len(known) + 1, len(paid) + 1):
        found.append(discounted(edges, _sources(edges, paid, found, found), steps, power=order))
    return found


def horizon_moments(edges: Edges, paid: Sequence[Tensor], steps: int, final: Sequence[Tensor] | None) -> list[Tensor]:
    """`central_moments` of the first `steps` terms, plus a discounted value with the moments `final`."""
    last = list(final or [edges.prob.new_zeros(edges.rows)] * len(paid))
    matrices = [_stepping(edges, edges.prob * edges.discount**order) for order in range(1, len(paid) + 1)]
    for part in slices(steps, max(32, len(edges)), tile_size(edges.device)):
        check_time()
        runs: list[Tensor] = []
        for matrix, start in zip(matrices, last):
            sources = _sources(edges, paid, [run[1:] for run in runs], [run[:-1] for run in runs])
            rows = [start]
            for right in sources.expand(part.stop - part.start, -1).unbind():
                rows.append(torch.addmv(right, matrix, rows[-1]))
            runs.append(torch.stack(rows))
        last = [run[-1] for run in runs]
    return last


def return_moments(edges: Edges, steps: int | None = None, final: Moments | None = None) -> Moments:
    """Exact moments of the return; or of its first `steps` terms, plus a discounted value with the moments `final`."""
    rewards = edges.rewards
    paid = [x.nan_to_num(0.0, 0.0, 0.0) for x in (rewards.mean, rewards.variance)]
    if steps is not None and steps > LIMITS.plain_horizon and never_reached(edges, steps):
        steps = None
    mean, variance = central_moments(edges, paid) if steps is None else horizon_moments(edges, paid, steps, final)
    if rewards.tail_power > 2 and not rewards.is_heavy:
        return Moments(mean, variance.clamp(min=0))

    def exposed(marked: Tensor) -> Tensor:
        if steps is None or steps >= edges.rows or not bool(marked.any()):
            return can_take(edges, marked)
        return accumulate(edges, edges.prob * (edges.discount > 0), edges.total(marked.to(mean.dtype)), steps) > 0

    lower, upper = (exposed(power <= 1) for power in rewards.tails)
    mean = mean.masked_fill(upper, math.inf).masked_fill(lower, -math.inf).masked_fill(lower & upper, math.nan)
    return Moments(mean, variance.clamp(min=0).masked_fill(exposed(~rewards.variance.isfinite()), math.inf))
