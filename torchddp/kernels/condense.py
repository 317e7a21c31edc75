"""Fewer particles for rows of sorted outcomes, by a two-point Gauss rule in each cell of levels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import ROUNDING, any_on_host

#: An outcome that spans this much of a cell gets one to itself.
HEAVY = 0.95
#: A cell that is this many times as wide as its neighbour spans a gap.
GAP = 12.0
#: Smaller weights are dropped, since they would become denormal numbers, which are slow.
LIGHTEST = 1e-200


class Rule(NamedTuple):
    """Each cell between the levels `bounds` is replaced by two points inside it that keep its first three moments.

    Without any cell, a row becomes its mean.
    """

    bounds: Tensor
    #: A row with no more distinct outcomes than this is kept exactly.
    exact: int
    #: Whether an outcome as heavy as a cell, and the edge of a gap, get cells of their own.
    isolates: bool
    #: Outcomes that differ by the rounding of terms of this size are one.
    unit: float


def condensed(values: Tensor, weights: Tensor, rule: Rule) -> tuple[Tensor, Tensor, bool]:
    """The particles for sorted outcomes (R, K), and whether every row was kept exactly."""
    slack = values.abs().add_(rule.unit).mul_(ROUNDING / 2)
    is_new = values.diff(dim=1) > slack[:, 1:]
    fits = (is_new.count_nonzero(1) < rule.exact).nonzero()[:, 0]
    if len(fits) == len(values):
        return *_distinct(values, weights, is_new), True
    if len(rule.bounds) < 2:
        mean = (values * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return mean, torch.ones_like(mean), False
    atoms, probs = _gauss_rules(values, weights, _cuts(values, weights, slack, rule.bounds, rule.isolates), rule.unit)
    if len(fits):
        own = _distinct(values[fits], weights[fits], is_new[fits])
        width = max(own[0].shape[1], atoms.shape[1])
        atoms, probs = (x.index_copy(0, fits, y) for x, y in zip(widened(atoms, probs, width), widened(*own, width)))
    return *_compact(atoms, probs), False


def widened(atoms: Tensor, probs: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """With copies of the last atom, of no weight, up to `size`."""
    if not (missing := size - atoms.shape[1]):
        return atoms, probs
    return torch.cat([atoms, atoms[:, -1:].expand(-1, missing)], 1), torch.nn.functional.pad(probs, (0, missing))


def _cuts(values: Tensor, weights: Tensor, slack: Tensor, bounds: Tensor, isolates: bool) -> Tensor:
    """A mask (R, K) of the outcomes that begin a new cell. A bound moves to the nearer end of the outcome it hits."""
    sums = torch.nn.functional.pad(weights, (1, 0)).cumsum_(1)
    total, cells = sums[:, -1:], bounds.diff()
    levels = bounds[1:-1] * total
    hit = torch.searchsorted(sums, levels).sub_(1).clamp_(0, values.shape[1] - 1)
    value, margin = values.gather(1, hit), slack.gather(1, hit)
    first, after = torch.searchsorted(values, value - margin), torch.searchsorted(values, value + margin, right=True)
    below, above = levels - sums.gather(1, first), sums.gather(1, after) - levels
    is_heavy = (below + above >= HEAVY * torch.minimum(cells[:-1], cells[1:]) * total) & isolates
    is_first = below < above
    cuts = torch.cat([first * (is_first | is_heavy), after * (~is_first | is_heavy)], 1)
    if isolates:
        # A cell that spans a gap would drag the edge of the cluster beside it into that gap, so the edge is cut off.
        marks = torch.cat([values[:, :1], value, values[:, -1:]], 1)
        reach = marks.diff(dim=1).mul_(GAP)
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
    is_kept = weights > LIGHTEST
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
