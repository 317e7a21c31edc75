"""A pass back on a grid of budgets, which bounds the least loss from below and gives rules (docs/proofs.md)."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING
from ..kernels.budgets import Losses, Windows, halved
from .budget_step import Frame, TooMuch
from .goals import Expected
from .grid import Grid
from .progress import Progress
from .rules import Rules

#: The calls of a step in torch cost as much as this many nodes on edges.
CALL_WORK = 2e4


class Purpose(enum.Enum):
    #: The losses are a lower bound.
    BOUND = enum.auto()
    #: Only the rules count.
    RULES = enum.auto()
    #: Only the rules count, and they rely on no rounding of a fixed reward.
    CAUTIOUS = enum.auto()


class Pass(NamedTuple):
    """The `losses` (N,) from the start at `budgets` (N,), and the rules of each step."""

    budgets: Tensor
    losses: Tensor
    rules: list[Rules]
    #: False if the sweeps ran out.
    is_settled: bool = True


def sweep(grid: Grid, weight: float, progress: Progress, purpose: Purpose = Purpose.BOUND) -> Pass:
    """With the regret at this `weight`."""
    if grid.steps is None:
        return _until_settled(grid, weight, progress, purpose)
    return _by_steps(grid, grid.steps, weight, progress, purpose is Purpose.CAUTIOUS)


def _by_steps(grid: Grid, steps: int, weight: float, progress: Progress, is_cautious: bool) -> Pass:
    submodel, frames, rules = grid.submodel, grid.frames(), []
    most = grid.work + 2 * LIMITS.budget_terms
    progress.begin("search", steps)
    if steps == submodel.horizon:
        end = grid.last(steps - 1, frames[-1]._replace(factor=frames[-2].factor), is_end=True)
        losses = Losses(end.values, *(column.expand(len(submodel)).clone() for column in end[1:]))
    else:
        losses = grid.last(steps, frames[-1], is_end=False)
        rules.append(Rules.plain(submodel.by_mean[0][min(steps, len(submodel.by_mean[0]) - 1) :]))
    cell, end_cell = frames[-1].cell, None
    for step in reversed(range(steps)):
        frame, advance = frames[step], grid.stages[id(submodel.at(step))]
        while cell < frame.cell:
            losses, cell = _coarser(losses, is_cautious), 2 * cell
        if cell != end_cell or isinstance(grid.goal, Expected):
            end, end_cell = grid.last(step, frame, is_end=True), cell
        known = submodel.cost(step, weight), submodel.mean_at(step)[0], grid.closure(step, cell, weight)
        losses, windows, choice = advance(losses.joined(end), frame, *known, is_cautious, grid.is_compiled)
        rules.append(_rules(windows, choice, frame, is_cautious))
        progress.tick()
        if grid.work > most:
            raise TooMuch
    return Pass(*grid.from_start(losses, frames[0]), rules[::-1])


def _until_settled(grid: Grid, weight: float, progress: Progress, purpose: Purpose) -> Pass:
    """Without a discount or a horizon, the step is repeated on all the grid's budgets.

    Sweeps from below are a bound at any time. But going round a loop that adds up to 0 keeps any value, so with such
    loops the sweeps come from above, and their fixed point is the bound (lemma 24).
    """
    submodel, count, is_cautious = grid.submodel, len(grid.submodel), purpose is Purpose.CAUTIOUS
    low, high = math.floor(grid.low / grid.cell) - 2, math.ceil(grid.high / grid.cell) + 2
    frame, advance = Frame(1.0, grid.cell, low, high, is_whole=True), grid.stages[id(submodel.choices)]
    if (size := high - low + 1) > LIMITS.budgets or size * count > advance.room:
        raise TooMuch
    cost, usual = submodel.cost(0, weight), submodel.mean_at(0)[0]
    closure, end = grid.closure(0, grid.cell, 0.0)._replace(left=0.0, right=0.0), grid.last(0, frame, is_end=True)
    states = torch.arange(count, device=usual.device)
    nodes = torch.arange(low, high + 1, device=usual.device).expand(count, -1)
    floor = grid.last(0, frame, is_end=False).read(states, nodes)
    floor[:, 0] = 0
    if purpose is not Purpose.BOUND and grid.goal.is_step:
        floor[:, -1] = 1
    values, choice = floor.clone(), usual[:, None].repeat(1, size).int()
    if is_falling := bool(submodel.level_loops[0].any()):
        values[:, 1:] = end.read(states[:1], nodes[:1, 1:] + size) * (1 + 1e-6) + weight * submodel.spread
    progress.begin("search", 4 * submodel.outline.steps_to_fade(1e-3, LIMITS.budget_sweeps))
    change, most, is_settled = math.inf, grid.work + 2 * LIMITS.budget_terms, False
    for number in range(LIMITS.budget_sweeps):
        if grid.goal.is_shortfall:  # only Jensen's line may be continued
            values[:, -1] = floor[:, -1]
        later = Losses.of_rows(values, nodes[:, 0].clone(), closure.rise).joined(end)
        is_compiled = grid.is_compiled or number * CALL_WORK >= LIMITS.plain_budget_terms
        losses, windows, picks = advance(later, frame, cost, usual, closure, is_cautious, is_compiled)
        found = losses.read(states, nodes)
        found[:, -1] = floor[:, -1] if grid.goal.is_shortfall else torch.maximum(found[:, -1], floor[:, -1])
        if is_falling:
            # A choice changes only for a gain, so it never takes to a loop.
            is_lower = found < values * (1 - ROUNDING) - 1e-30
            choice, is_settled = picks.view(count, -1).where(is_lower, choice), not bool(is_lower.any())
            values = torch.minimum(found, values)
        else:
            earlier, change = change, float((found - values).abs().max())
            rate = min(max(change / earlier, 0.9), 0.999) if earlier < math.inf else 0.999
            is_settled = change <= max(grid.slack * (1 - rate), ROUNDING * float(found.max()))
            values, choice = found, picks.view(count, -1)
        progress.tick()
        if is_settled or grid.work > most:
            break
    # Beyond the budgets, a policy that ends takes over.
    choice[:, -1] = usual
    losses = Losses.of_rows(floor if is_falling and not is_settled else values, nodes[:, 0], closure.rise)
    return Pass(*grid.from_start(losses, frame), [_rules(windows, choice.flatten(), frame, is_cautious)], is_settled)


def _coarser(losses: Losses, is_cautious: bool) -> Losses:
    if not is_cautious:
        return halved(losses)
    first = losses.first.div(2, rounding_mode="floor")
    windows = Windows(first, losses.size // 2 + 2)
    row = torch.repeat_interleave(windows.size)
    nodes = 2 * (torch.arange(len(row), device=row.device) + (first - windows.start)[row])
    return Losses(losses.read(row, nodes[:, None])[:, 0], windows.start, *windows, 2 * losses.rise)


def _rules(windows: Windows, choice: Tensor, frame: Frame, is_cautious: bool) -> Rules:
    """A budget takes the choice of the nearest node; or, if cautious, of the next one above."""
    start = windows.start
    is_new = torch.ones_like(choice, dtype=torch.bool)
    torch.ne(choice[1:], choice[:-1], out=is_new[1:])
    entry = is_new.index_fill_(0, start, True).nonzero()[:, 0]
    starts = torch.searchsorted(entry, torch.nn.functional.pad(start, (0, 1), value=len(choice)))
    node = entry + torch.repeat_interleave(windows.first - start, starts.diff())
    floor = (node.to(F64) - (1 - 1e-6 if is_cautious else 0.5)) * (frame.cell / frame.factor)
    return Rules(len(start), starts, floor.index_fill_(0, starts[:-1], -math.inf), choice[entry].long())
