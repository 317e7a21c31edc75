"""One step back on the least loss by budget: which nodes to compute, and what each edge reads.

Budgets are in today's money, so a reward at step k is a plain shift by gamma^k times itself.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.limits import LIMITS
from .._core.memory import total_memory
from .._core.tensors import F64, block_size, slices
from ..bellman.pairs import by_next_state, next_states
from ..kernels import budgets
from ..kernels.budgets import Closure, Losses, Moves, Taps, Windows
from ..model.choices import Choices
from ..rewards.table import Rewards

_FAR, _FAR_NODE = 1e150, 1 << 50
# A shift this near to a whole number of cells is that number.
_WHOLE = 1e-9
# A kink's sag is bounded from this many points a cell.
_POINTS = 4
# A tap costs this share of an edge.
_TAP_COST = 1 / 3


class TooMuch(Exception):
    """The grid is too fine for the limits on work and memory."""


class Frame(NamedTuple):
    """A step's rewards count `factor` times, on nodes `cell` apart.

    Only the nodes `low` to `high` of the states that are `reached` (S,) matter; if `is_whole`, all those are computed.
    """

    factor: float
    cell: float
    low: int
    high: int
    reached: Tensor | None = None
    is_whole: bool = False


class BudgetStep:
    """Row S of a table is the loss at an end. Edges of fixed reward read a row; the others read its convolution."""

    def __init__(self, choices: Choices, level: float) -> None:
        """A random reward's tails are cut at the probability `level`."""
        edges, self.count, self.width = choices.edges, len(choices), choices.width
        self.edges, self.state, self.level = edges, choices.by_state.source, level
        place, is_fixed = next_states(edges, self.count), edges.rewards.flag("fixed")
        self.paid, self.random = edges.rewards.loc * is_fixed, (~is_fixed).nonzero()[:, 0]
        self.row, self.work = place.clone(), 0.0
        self._taps: tuple[object, Taps | None] = (None, None)
        if len(self.random):
            own = edges[self.random]
            self.pair, heads = by_next_state(own, place[self.random])
            self.source, (self.law, self.laws) = place[self.random][heads], own.rewards[heads].distinct
            self.row[self.random] = self.count + 1 + self.pair
            self.ends = self.laws.tail_quantiles(level).clamp(-_FAR, _FAR)
        self.room = total_memory(edges.device) / 64

    def __call__(
        self,
        later: Losses,
        frame: Frame,
        cost: Tensor,
        usual: Tensor,
        closure: Closure,
        is_cautious: bool,
        is_compiled: bool,
    ) -> tuple[Losses, Windows, Tensor]:
        """The least losses, the nodes that were computed, and the choice at each.

        With `is_cautious` a fixed reward is rounded down to whole cells, so that no choice counts on rounding.
        """
        ratio = frame.factor / frame.cell
        shift = (self.paid * ratio).clamp_(-_FAR_NODE, _FAR_NODE)
        whole = shift.round()
        shift = whole.where((shift - whole).abs_() <= _WHOLE, shift.floor() if is_cautious else shift)
        first, last = later.first, later.first + later.size - 1
        if len(self.random):
            ends = (self.ends * ratio).clamp_(-_FAR_NODE, _FAR_NODE)
            low, high = ends[:, 0].floor().long() - 1, ends[:, 1].ceil().long() + 1
            first = torch.cat([first, first[self.source] + low[self.law]])
            last = torch.cat([last, last[self.source] + high[self.law] + 1])
        windows = self._windows(first[self.row] + whole.long(), last[self.row] + whole.long(), frame, usual, closure)
        nodes = float(windows.size.sum())
        self.work += nodes * len(self.edges) / self.count
        if nodes > self.room or int(windows.size.max()) > LIMITS.budgets:
            raise TooMuch
        if len(self.random):
            pairs = self._needed(windows, first[self.count + 1 :], last[self.count + 1 :])
            taps = self._taps_for(later, pairs, low, high, ratio, closure.rise > 0)
            self.work += _TAP_COST * float((pairs.size * taps.length[self.law].clamp(max=256)).sum())
            if float(pairs.size.sum()) > self.room:
                raise TooMuch
            later = later.joined(budgets.convolved(later, self.source, self.law, taps, pairs, is_compiled))
        moves = Moves(self.edges.starts, self.row, shift, self.edges.prob)
        losses, choice = budgets.least(later, moves, cost, usual, windows, closure, is_compiled)
        return losses, windows, choice

    def _windows(self, first: Tensor, last: Tensor, frame: Frame, usual: Tensor, closure: Closure) -> Windows:
        """From the nodes (E,) between which each edge's loss bends.

        Where the mean-optimal choice loses nothing, or no more than Jensen's inequality asks, no other does better.
        """
        if frame.is_whole:
            return Windows(torch.full_like(usual, frame.low), torch.full_like(usual, frame.high - frame.low + 1))
        source, rows = self.edges.source, usual.new_full((self.edges.rows,), _FAR_NODE)
        first = rows.scatter_reduce(0, source, first, "amin").view(self.count, -1).gather(1, usual[:, None])[:, 0]
        last = rows.neg_().scatter_reduce_(0, source, last, "amax").view(self.count, -1)
        last = last.gather(1, usual[:, None])[:, 0] if closure.rise else last.amax(1)
        first = (first - 2).clamp_(frame.low, frame.high - 2)
        size = ((last + 3).clamp_(max=frame.high) - first).clamp_(min=2) + 1
        return Windows(first, size if frame.reached is None else size.where(frame.reached, 1))

    def _needed(self, windows: Windows, first: Tensor, last: Tensor) -> Windows:
        """Of the nodes `first` to `last` (P,) of each pair, those that some state reads."""
        is_idle, state = windows.size == 1, self.state[self.random]
        low = windows.first.masked_fill(is_idle, _FAR_NODE)[state]
        high = (windows.first + windows.size).masked_fill_(is_idle, -_FAR_NODE)[state]
        low = torch.full_like(first, _FAR_NODE).scatter_reduce_(0, self.pair, low, "amin") - 1
        high = torch.full_like(last, -_FAR_NODE).scatter_reduce_(0, self.pair, high, "amax")
        is_read = high > low
        start = torch.maximum(first - 1, low).where(is_read, first)
        return Windows(start, (torch.minimum(last, high) - start).clamp_(min=1) * is_read + 1)

    def _taps_for(self, later: Losses, pairs: Windows, low: Tensor, high: Tensor, ratio: float, rises: bool) -> Taps:
        """For rewards from `low` to `high` (L,) cells, as far as the nodes `pairs` can tell them apart."""
        is_idle, first = pairs.size == 1, later.first[self.source]
        lags = torch.stack([first + later.size[self.source] - pairs.first, pairs.first + pairs.size - first])
        below, above = lags.masked_fill_(is_idle, -_FAR_NODE).amax(1).tolist()
        below, above = (-below, above) if below > -_FAR_NODE else (0, 1)
        is_cut = low < below
        low = low.clamp(min=below)
        count = (high.clamp(max=above) - low).clamp_(min=1) + 1
        if int(count.max()) * len(count) * _POINTS > self.room:
            raise TooMuch
        key = ratio, low.tolist(), count.tolist(), rises
        if self._taps[1] is None or key != self._taps[0]:
            self._taps = key, _taps(self.laws, ratio, low, count, is_cut & rises)
        assert self._taps[1] is not None
        return self._taps[1]


def _taps(laws: Rewards, ratio: float, low: Tensor, count: Tensor, counts_beyond: Tensor) -> Taps:
    """A reward below `low` is raised to it and one above the last tap loses nothing, so the loss can only fall."""
    width, parts = int(count.max()), []
    points = torch.arange(_POINTS * (width - 1) + 1, dtype=F64, device=low.device) / _POINTS
    for part in slices(len(low), len(points), block_size(low.device)):
        hinge = laws[part].stop_loss((low[part, None] + points) / ratio, None).mul_(ratio)
        # The mean of the CDF over each piece of a cell.
        levels = hinge.diff().mul_(_POINTS).clamp_(0, 1).cummax(1).values.view(len(hinge), -1, _POINTS)
        is_used = torch.arange(width - 1, device=low.device) < count[part, None] - 1
        top = levels[:, :, -1].gather(1, count[part, None] - 2)
        mean = levels.mean(2)
        weights = torch.cat([mean.where(is_used, top), top], 1).diff(prepend=top * 0)
        # The gap to the chord is concave, so it lies below the lines through the points beside its greatest.
        slopes = (mean[:, :, None] - levels) / _POINTS
        gaps = pad(slopes.cumsum(2), (1, 0))
        from_left = (gaps[:, :, 1:-1] + slopes[:, :, :-1].clamp(min=0)).where(slopes[:, :, 1:] <= 0, math.inf)
        from_right = (gaps[:, :, 1:-1] - slopes[:, :, 1:].clamp(max=0)).where(slopes[:, :, :-1] >= 0, math.inf)
        sags = torch.maximum(from_left, from_right).amin(2).nan_to_num_(0.0, 0.0).clamp_(min=0)
        parts.append((weights, pad(sags * is_used, (0, 1))))
    weights, sags = (torch.cat(column) for column in zip(*parts))
    beyond = torch.zeros_like(low, dtype=F64)
    if bool(counts_beyond.any()):
        beyond = (
            (laws.stop_loss(low[:, None].to(F64) / ratio, _FAR)[:, 0] * ratio).clamp_(min=0).where(counts_beyond, 0.0)
        )
    return Taps(weights, sags, low, count, beyond)
