"""A step on lower bounds of the least loss, which are linear between evenly spaced budgets.

The mean of such a function over a reward is exact at the nodes. Between them the chord may lie above it, by no more
than its convex kinks allow, and the nodes are lowered by that (docs/proofs.md, lemma 23). Node i is the budget i cells.
"""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from .._core.deadline import check_time
from .._core.tensors import F64, ROUNDING, block_size, ragged, slices
from . import compiled

# A longer convolution is quicker by Fourier transforms.
_DIRECT_TAPS = 768


class Losses(NamedTuple):
    """Row r has `size`[r] nodes from `first`[r] on, whose values begin at `values`[`start`[r]].

    No value is negative. A row is 0 up to its first node, and grows by `rise`[r] a node after its last.
    """

    values: Tensor
    start: Tensor
    first: Tensor
    size: Tensor
    rise: Tensor

    @classmethod
    def of_rows(cls, values: Tensor, first: Tensor, rise: float) -> "Losses":
        """From `values` (R, N)."""
        start = torch.arange(len(first), device=first.device) * values.shape[1]
        size = torch.full_like(first, values.shape[1])
        return cls(values.flatten(), start, first, size, torch.full_like(first, rise, dtype=F64))

    def joined(self, other: "Losses") -> "Losses":
        moved = other._replace(start=other.start + len(self.values))
        return Losses(*(torch.cat(pair) for pair in zip(self, moved)))

    def read(self, rows: Tensor, nodes: Tensor) -> Tensor:
        """The `rows` (B,) at `nodes` (B, N)."""
        place, last = nodes - self.first[rows, None], self.size[rows, None] - 1
        inside = self.values[self.start[rows, None] + torch.minimum(place.clamp(min=0), last)]
        return inside.addcmul_((place - last).clamp_(min=0).to(F64), self.rise[rows, None])


class Windows(NamedTuple):
    """The nodes to compute for each row: `size` (R,) of them, at least 1, from `first` (R,) on."""

    first: Tensor
    size: Tensor

    @property
    def start(self) -> Tensor:
        return self.size.cumsum(0) - self.size


class Moves(NamedTuple):
    """Choice c has the edges from `starts`[c] on. With `prob`[e], edge e reads `row`[e] at `shift`[e] nodes less."""

    starts: Tensor
    row: Tensor
    shift: Tensor
    prob: Tensor


class Taps(NamedTuple):
    """Law l has the weight `weights`[l, m] on `low`[l] + m cells, for m below `length`[l].

    A kink sags by `sags`[l, m] for the rewards in the cell above that. `beyond`[l] is the mean that lies below `low`.
    """

    weights: Tensor
    sags: Tensor
    low: Tensor
    length: Tensor
    beyond: Tensor


class Closure(NamedTuple):
    """How rows end. Nodes within `left` of 0, or within `right` of what follows the last node, are dropped.

    With a `rise`, row s follows the line through 0 at `mean`[s] cells, which Jensen's inequality puts below it.
    """

    mean: Tensor
    rise: float
    left: float
    right: float


def lowered(values: Tensor, sag: Tensor) -> Tensor:
    """Nodes whose chords stay below a rising function that is at least `values` (R, N), and sags by at most `sag`."""
    left, right = values[:, :-1], values[:, 1:]
    is_smooth = ((2 * sag < right - left) & (sag <= left)) | (sag <= 0)
    out = values.clone()
    out[:, 1:] = torch.where(is_smooth, right - sag, torch.minimum(left, right))
    out[:, :-1] = torch.minimum(out[:, :-1], left - sag * is_smooth)
    return out


def halved(losses: Losses) -> Losses:
    """On cells twice as wide."""
    first = losses.first.div(2, rounding_mode="floor")
    windows = Windows(first, (losses.first + losses.size).div(2, rounding_mode="floor") + 2 - first)
    most, parts = int(windows.size.max()), []
    for part in slices(len(first), 2 * most, block_size(first.device)):
        rows = torch.arange(part.start, part.stop, device=first.device)
        fine = losses.read(rows, _nodes(2 * first[part], 2 * most - 1))
        values = fine[:, ::2]
        sag = ((values[:, :-1] + values[:, 1:]) / 2 - fine[:, 1::2] - ROUNDING * values[:, 1:]).clamp_(min=0)
        parts.append(lowered(values, sag)[_inside(windows.size[part], most)])
    return Losses(torch.cat(parts), windows.start, *windows, 2 * losses.rise)


def convolved(losses: Losses, row: Tensor, law: Tensor, taps: Taps, windows: Windows, is_compiled: bool) -> Losses:
    """The mean of each `row` (P,) over a reward of its `law` (P,). A row may be read only where it was computed, or
    beyond the nodes that the taps can reach from its source."""
    start, width = windows.start, taps.weights.shape[1]
    rise = losses.rise[row] * taps.weights.sum(1)[law]
    if width <= _DIRECT_TAPS and is_compiled and (loop := compiled.loop("budgets", "convolved", row)):
        out = losses.values.new_empty(int(windows.size.sum()))
        arrays = [compiled.array(x) for x in (*losses, row, law, *taps, *windows, start, out)]
        compiled.over_rows(loop, len(row), len(out) * (width + 16) / 64, *arrays, is_timed=True)
        return Losses(out, start, *windows, rise)
    most, parts = int(windows.size.max()), []
    length = next_fast_len(most + width + 1, True)
    for part in slices(len(row), length, block_size(row.device) // 8):
        check_time()
        own = law[part]
        read = losses.read(row[part], _nodes(windows.first[part] - taps.low[own] - width, most + width + 1))
        waves = torch.fft.rfft(torch.stack([read[:, 1:-1], read.diff(n=2).clamp_(min=0)]), length)
        waves *= torch.fft.rfft(torch.stack([taps.weights[own], taps.sags[own]]), length)
        values, sag = torch.fft.irfft(waves, length)[:, :, width - 1 : width - 1 + most]
        noise = ROUNDING / 10 * read.amax(1, keepdim=True)
        values = (values - noise).clamp_(min=0) + (taps.beyond[own] * losses.rise[row[part]])[:, None]
        parts.append(lowered(values, (sag[:, :-1] - noise).clamp_(min=0))[_inside(windows.size[part], most)])
    return Losses(torch.cat(parts), start, *windows, rise)


def least(
    losses: Losses, moves: Moves, cost: Tensor, usual: Tensor, windows: Windows, closure: Closure, is_compiled: bool
) -> tuple[Losses, Tensor]:
    """Each state's least loss, and its choice at every node of the `windows`, one row after another.

    A choice adds its `cost` (S, K), which is inf if it does not exist. Ties go to `usual` (S,), and so do the first
    node and, with a rise, the last.
    """
    start, total = windows.start, int(windows.size.sum())
    if is_compiled and (loop := compiled.loop("budgets", "least", cost)):
        out = Losses(cost.new_empty(total), start, windows.first.clone(), windows.size.clone(), closure.mean.clone())
        choice = torch.empty(total, dtype=torch.int32)
        arrays = [compiled.array(x) for x in (*losses, *moves, cost, usual, *out, choice)]
        work = total * len(moves.row) / len(cost) / 16
        compiled.over_rows(loop, len(cost), work, *arrays, *closure[1:], is_timed=True)
        return out, choice
    most, (count, width), parts = int(windows.size.max()), cost.shape, []
    for part in slices(count, most * (width + len(moves.row) // count), block_size(cost.device) // 2):
        check_time()
        own = Windows(windows.first[part], windows.size[part])
        options = _options(losses, moves, part, width, own.first, most) + cost[part, :, None]
        values, choice = options.min(1)
        kept = options.gather(1, usual[part, None, None].expand(-1, 1, most))[:, 0]
        columns = torch.arange(most, device=cost.device)
        is_end = (columns == 0) | ((columns == own.size[:, None] - 1) & (closure.rise > 0))
        is_usual = (kept * (1 - ROUNDING) <= values) | is_end
        inside = _inside(own.size, most)
        dropped, size, rise = _close(values, own, closure._replace(mean=closure.mean[part]))
        parts.append((values[inside], torch.where(is_usual, usual[part, None], choice)[inside], dropped, size, rise))
    values, choice, dropped, size, rise = (torch.cat(column) for column in zip(*parts))
    return Losses(values, start + dropped, windows.first + dropped, size, rise), choice.int()


def _nodes(first: Tensor, count: int) -> Tensor:
    return first[:, None] + torch.arange(count, device=first.device)


def _inside(size: Tensor, most: int) -> Tensor:
    return torch.arange(most, device=size.device) < size[:, None]


def _options(losses: Losses, moves: Moves, states: slice, width: int, first: Tensor, most: int) -> Tensor:
    """The lowered loss (B, K, N) of each choice of the `states`."""
    choices = torch.arange(states.start * width, states.stop * width, device=first.device)
    origin, edge = ragged(moves.starts, choices)
    whole, prob = moves.shift[edge].floor(), moves.prob[edge, None]
    share = (moves.shift[edge] - whole)[:, None]
    read = losses.read(moves.row[edge], _nodes(first[origin // width] - whole.long() - 1, most + 1))
    values = read.new_zeros(len(choices), most).index_add_(0, origin, prob * read[:, 1:].lerp(read[:, :-1], share))
    if bool(share.any()):
        kinks = read.diff(n=2).clamp_(min=0).mul_(prob * share * (1 - share))
        values = lowered(values, read.new_zeros(len(choices), most - 1).index_add_(0, origin, kinks))
    return values.view(len(first), width, most)


def _close(values: Tensor, windows: Windows, closure: Closure) -> tuple[Tensor, Tensor, Tensor]:
    """Mends the ends of `values` (B, N). Returns the nodes dropped on the left, those that stay, and the rise."""
    columns, last = torch.arange(values.shape[1], device=values.device), windows.size[:, None] - 1
    line = (_nodes(windows.first, len(columns)) - closure.mean[:, None]) * closure.rise
    rises = (line.gather(1, last) >= 0) & (last > 0) & (closure.rise > 0)
    line = line * rises
    above = values - line
    end = above.gather(1, last)
    end = torch.where(rises, end.clamp(max=0), end)
    stays = ((above - end).abs() > closure.right) | (line < 0) | (columns == 0) | (~rises & (closure.rise > 0))
    stays &= columns < last
    stop = torch.minimum((columns * stays).amax(1, keepdim=True) + 1, last)
    values.scatter_(1, stop, torch.minimum(values, line.masked_fill(~rises, math.inf)).gather(1, stop))
    is_small = pad(values[:, 1:] <= closure.left, (1, 0), value=True) & (columns < stop)
    dropped = (is_small.cumprod(1).sum(1, keepdim=True) - 1).clamp_(min=0)
    values.scatter_(1, dropped, 0.0)
    return dropped[:, 0], (stop - dropped + 1)[:, 0], rises[:, 0].to(F64) * closure.rise
