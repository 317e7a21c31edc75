"""A Bellman step with fixed rewards, as the sorted list of its outcomes, and projections of that list."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core.deadline import check_time
from ..._core.tensors import F64, ROUNDING, any_on_host, merged_runs, slices, tile_size
from ..._core.threads import side_by_side
from ...laws.base import padded
from ...laws.distribution import ReturnDistribution
from ...laws.spacing import Spacing
from ...model.edges import Edges

Reducer = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# An outcome that spans this much of a cell gets one to itself.
_HEAVY = 0.95
# A cell that is this many times as wide as its neighbour spans a gap.
_GAP = 12.0


class Outcomes:
    """Lists each row's outcomes along `edges`, whose rewards are all fixed."""

    def __init__(self, edges: Edges) -> None:
        self.edges, degree = edges, edges.starts.diff()
        # Padding to the largest degree is one group for most models; otherwise group by powers of two.
        is_even = int(degree.max()) * edges.rows <= 1.3 * len(edges) + 4
        bucket = degree.sign() if is_even else (2 * degree.to(F64)).clamp(min=1).log2().ceil().long()
        #: Rows (R,) of like degree, their edges (R, D), and which of those are not padding.
        self.groups: list[tuple[Tensor, Tensor, Tensor]] = []
        for value in bucket.unique().tolist():
            rows = (bucket == value).nonzero()[:, 0]
            slot = torch.arange(max(min(1, len(edges)), int(degree[rows].max())), device=edges.device)
            index = edges.starts[rows, None] + torch.minimum(slot, degree[rows, None] - 1).clamp(min=0)
            self.groups.append((rows, index.clamp_(max=len(edges) - 1), slot < degree[rows, None]))

    def reduced(
        self,
        later: ReturnDistribution,
        reducer: Reducer,
        prob: Tensor | None = None,
        more: tuple[Tensor, Tensor] | None = None,
    ) -> ReturnDistribution:
        """Apply `reducer` to each row's sorted outcomes and weights (R, K), in float64.

        `prob` (E,) stands in for the edges' own. `more` has further outcomes and weights (rows, N).
        """
        edges, tiles = self.edges, list[tuple[Tensor, Tensor, Tensor]]()
        shares = edges.prob if prob is None else prob
        for rows, index, is_real in self.groups:
            cost = index.shape[1] * later.size + (more[0].shape[1] if more else 0)
            tiles += [
                (rows[part], index[part], is_real[part]) for part in slices(len(rows), cost, tile_size(edges.device))
            ]

        def reduce(tile: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, ReturnDistribution]:
            check_time()
            (here, edge, is_real), target = tile, edges.target[tile[1]]
            values = torch.addcmul(edges.rewards.loc[edge, None], later.atoms[target], edges.discount[edge, None])
            values, weights = values.flatten(1), (later.probs[target] * (shares[edge] * is_real)[:, :, None]).flatten(1)
            if more:
                values, weights = torch.cat([values, more[0][here]], 1), torch.cat([weights, more[1][here]], 1)
            values, order = merged_runs(values)
            return here, ReturnDistribution.unchecked(*reducer(values, weights.gather(1, order)))

        is_large = len(edges) * later.size > tile_size(edges.device)
        parts = side_by_side(reduce, tiles, edges.device) if is_large else [reduce(tile) for tile in tiles]
        if len(parts) == 1:
            return parts[0][1].to(dtype=later.dtype)
        size = max(part.size for _, part in parts)
        atoms, probs = (later.probs.new_empty(edges.rows, size) for _ in range(2))
        while parts:
            here, found = parts.pop()
            found = padded(found, size).to(dtype=later.dtype)
            atoms[here], probs[here] = found.atoms, found.probs
        return ReturnDistribution.unchecked(atoms, probs)


def condense(
    values: Tensor, weights: Tensor, spacing: Spacing, limit: int | None = None, unit: float = 0.0
) -> tuple[Tensor, Tensor]:
    """About two particles a cell of `spacing` for each row of sorted outcomes, or at most `limit`.

    A row with no more distinct outcomes than that is kept exactly. In any other, an outcome as heavy as a cell stays
    as it is (if there is no `limit`), and each cell is replaced by its two-point Gauss rule, which lies inside the
    cell and keeps its first three moments. Outcomes that differ by the rounding of terms of size `unit` are one.
    """
    return condensed(values, weights, spacing, limit, unit)[:2]


def condensed(
    values: Tensor, weights: Tensor, spacing: Spacing, limit: int | None, unit: float, room: float = 1.0
) -> tuple[Tensor, Tensor, bool]:
    """`condense`, and whether every row was kept exactly. Such a row may take the share `room` of the size."""
    size, slack = 2 * spacing.size if limit is None else limit, values.abs().add_(unit).mul_(ROUNDING / 2)
    is_new = values.diff(dim=1) > slack[:, 1:]
    fits = (is_new.count_nonzero(1) < room * size).nonzero()[:, 0]
    if len(fits) == len(values):
        return *_distinct(values, weights, is_new), True
    if size == 1:
        mean = (values * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return mean, torch.ones_like(mean), False
    starts = _cuts(values, weights, slack, spacing.resized(size // 2), limit is None)
    atoms, probs = _gauss_rules(values, weights, starts, unit)
    if len(fits):
        own = ReturnDistribution.unchecked(*_distinct(values[fits], weights[fits], is_new[fits]))
        width = max(own.size, atoms.shape[1])
        rest, own = padded(ReturnDistribution.unchecked(atoms, probs), width), padded(own, width)
        atoms, probs = rest.atoms.index_copy(0, fits, own.atoms), rest.probs.index_copy(0, fits, own.probs)
    return *_compact(atoms, probs), False


def _cuts(values: Tensor, weights: Tensor, slack: Tensor, spacing: Spacing, isolates: bool) -> Tensor:
    """A mask (R, K) of the outcomes that begin a new cell. A bound moves to the nearer end of the outcome it hits."""
    sums, bounds = torch.nn.functional.pad(weights, (1, 0)).cumsum_(1), spacing.bounds(values.device)
    total, cells = sums[:, -1:], bounds.diff()
    levels = bounds[1:-1] * total
    hit = torch.searchsorted(sums, levels).sub_(1).clamp_(0, values.shape[1] - 1)
    value, margin = values.gather(1, hit), slack.gather(1, hit)
    first, after = torch.searchsorted(values, value - margin), torch.searchsorted(values, value + margin, right=True)
    below, above = levels - sums.gather(1, first), sums.gather(1, after) - levels
    is_heavy = (below + above >= _HEAVY * torch.minimum(cells[:-1], cells[1:]) * total) & isolates
    is_first = below < above
    cuts = torch.cat([first * (is_first | is_heavy), after * (~is_first | is_heavy)], 1)
    if isolates:
        # A cell that spans a gap would drag the edge of the cluster beside it into that gap, so the edge is cut off.
        marks = torch.cat([values[:, :1], value, values[:, -1:]], 1)
        reach = marks.diff(dim=1).mul_(_GAP)
        before, beyond = value - reach[:, 1:], value + reach[:, :-1]
        is_edge = torch.cat(
            [(before > marks[:, :-2]) & (before < value), (beyond < marks[:, 2:]) & (beyond > value)], 1
        )
        if any_on_host(is_edge, otherwise=True):
            row, column = is_edge.nonzero().unbind(1)
            slot, count = is_edge.cumsum(1)[row, column] - 1, int(is_edge.sum(1).max())
            edges = values.new_full((len(values), count), -math.inf)
            edges[row, slot] = torch.cat([before, beyond], 1)[row, column]
            cuts = torch.cat([cuts, torch.searchsorted(values, edges)], 1)
    starts = torch.zeros_like(sums, dtype=torch.bool).scatter_(1, cuts, True)[:, :-1]
    starts[:, 0] = False
    return starts


def _distinct(values: Tensor, weights: Tensor, is_new: Tensor) -> tuple[Tensor, Tensor]:
    if not bool(is_new.all()):
        rank = torch.nn.functional.pad(is_new, (1, 0)).cumsum(1)
        width = int(rank[:, -1].max()) + 1
        values = values[:, -1:].expand(-1, width).scatter_reduce(1, rank, values, "amin")
        weights = torch.zeros_like(values).scatter_add_(1, rank, weights)
    return _compact(values, weights)


def _compact(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised, and without the outcomes of no weight. Rows are padded with their last outcome."""
    weights = weights / weights.sum(1, keepdim=True).clamp_(min=1e-300)
    # Smaller weights would become denormal numbers, which are slow.
    is_kept = weights > 1e-200
    slot = is_kept.cumsum(1)
    count = slot[:, -1:].clone()
    least, most = torch.stack(count.aminmax()).tolist()
    if least == values.shape[1]:
        return values, weights
    slot *= is_kept
    atoms, probs = (x.new_zeros(len(x), max(most, 1) + 1).scatter_(1, slot, x)[:, 1:] for x in (values, weights))
    return torch.where(probs > 0, atoms, atoms.gather(1, (count - 1).clamp_(min=0))), probs


def _gauss_rules(values: Tensor, weights: Tensor, starts: Tensor, unit: float) -> tuple[Tensor, Tensor]:
    cell = starts.cumsum(1)
    empty = values.new_zeros(len(values), int(cell[:, -1].max()) + 1)
    last = torch.searchsorted(cell, torch.arange(empty.shape[1], device=cell.device).repeat(len(cell), 1), right=True)
    start = values.gather(1, torch.nn.functional.pad(last[:, :-1], (1, 0)).clamp_(max=values.shape[1] - 1))
    stop = values.gather(1, last.sub_(1))
    mass, offset = empty.scatter_add(1, cell, weights), values - start.gather(1, cell)
    inverse, terms = mass.clamp(min=1e-300).reciprocal_(), weights * offset
    shift = empty.scatter_add(1, cell, terms).mul_(inverse)
    offset -= shift.gather(1, cell)
    variance = empty.scatter_add(1, cell, torch.mul(weights, offset, out=terms).mul_(offset))
    skew = empty.scatter_add(1, cell, terms.mul_(offset)).div_(variance).nan_to_num_(0.0, 0.0, 0.0)
    is_spread = stop - start > (start.abs() + unit) * ROUNDING
    variance, skew, mean = (
        variance.mul_(inverse).mul_(is_spread),
        skew.mul_(is_spread),
        torch.addcmul(start, shift, is_spread),
    )
    # The two atoms are mean + the roots of t^2 - skew t - variance; the larger root is free of cancellation.
    gap = (skew * skew).add_(variance, alpha=4).sqrt_()
    far = (skew.abs() + gap).mul_(0.5)
    near = (variance / far).nan_to_num_(0.0)
    below, above = torch.where(skew > 0, near, far), torch.where(skew > 0, far, near)
    shares = torch.stack([(above / gap).nan_to_num_(1.0), (below / gap).nan_to_num_(0.0)], 2)
    atoms = torch.stack([(mean - below).clamp_(start, stop), (mean + above).clamp_(start, stop)], 2)
    return atoms.flatten(1), shares.mul_(mass[:, :, None]).flatten(1)
