"""A Bellman step with fixed rewards, as the sorted list of its outcomes, and exact projections of that list."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import F64, block_size, slices
from ...model.edges import Edges
from ...particles import ReturnDistribution

Reducer = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# Outcomes that differ by less than this share of the row's largest are one atom, reached in different orders.
_SAME = 2e-15
# The share of the cells that follow the range instead of the probability, so that rare far outcomes keep their place.
_BY_RANGE = 0.3


def _padded_rows(edges: Edges) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Rows in groups of like degree: the rows (R,), their edges (R, D), and probabilities that are 0 in the padding."""
    if "_padded_rows" not in edges.__dict__:
        degree = edges.starts.diff()
        # Padding to the largest degree is one group for most models; otherwise group by powers of two.
        is_even = int(degree.max()) * edges.rows <= 1.3 * len(edges) + 64
        bucket = torch.zeros_like(degree) if is_even else degree.to(F64).log2().ceil().long()
        groups = []
        for value in bucket.unique().tolist():
            rows = (bucket == value).nonzero()[:, 0]
            slot = torch.arange(int(degree[rows].max()), device=edges.device)
            index = edges.starts[rows, None] + torch.minimum(slot, degree[rows, None] - 1)
            groups.append((rows, index, edges.prob[index] * (slot < degree[rows, None])))
        edges.__dict__["_padded_rows"] = groups
    return edges.__dict__["_padded_rows"]


def reduce_outcomes(edges: Edges, previous: ReturnDistribution, size: int, reducer: Reducer) -> ReturnDistribution:
    """Apply `reducer` to each row's sorted outcomes and weights (R, K), in float64; it returns `size` particles."""
    atoms, probs = (previous.probs.new_empty(edges.rows, size) for _ in range(2))
    for rows, index, prob in _padded_rows(edges):
        for part in slices(len(rows), index.shape[1] * previous.atoms.shape[1], block_size(edges.device) // 2):
            edge = index[part]
            target = edges.target[edge]
            values = previous.atoms[target] * edges.discount[edge, None] + edges.rewards.loc[edge, None]
            values, order = values.flatten(1).sort(1)
            weights = (previous.probs[target] * prob[part, :, None]).flatten(1).gather(1, order)
            new_atoms, new_probs = reducer(values, weights)
            atoms[rows[part]], probs[rows[part]] = new_atoms.to(atoms.dtype), new_probs.to(atoms.dtype)
    return ReturnDistribution.unchecked(atoms, probs)


def condense(values: Tensor, weights: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """At most `size` particles for each row of outcomes.

    A row with no more distinct outcomes than that is kept exactly. Any other is cut into size / 2 cells, and each
    cell is replaced by its two-point Gauss rule, which lies inside the cell and keeps its first three moments.
    """
    # Outcomes of no weight move onto a neighbour, so that they neither stretch the range nor count as distinct.
    low = values.masked_fill(weights <= 0, torch.inf).amin(1, keepdim=True)
    values = torch.where(weights > 0, values, low).cummax(1).values
    high = values[:, -1:]
    is_new = values.diff(dim=1, prepend=low) > _SAME * torch.maximum(low.abs(), high.abs())
    rank = is_new.cumsum(1)
    fits = rank[:, -1:] < size
    atoms, probs = high.repeat(1, size), values.new_zeros(len(values), size)
    if bool(fits.any()):
        rank.clamp_(max=size - 1)
        atoms.scatter_reduce_(1, rank, values, "amin")
        probs.scatter_add_(1, rank, weights)
    if not bool(fits.all()):
        merged_atoms, merged_probs = _gauss_cells(values, weights, is_new, size)
        atoms, probs = torch.where(fits, atoms, merged_atoms), torch.where(fits, probs, merged_probs)
    return atoms, probs / probs.sum(1, keepdim=True)


def _gauss_cells(values: Tensor, weights: Tensor, is_new: Tensor, size: int) -> tuple[Tensor, Tensor]:
    low, high = values[:, :1], values[:, -1:]
    if size == 1:
        return (values * weights).sum(1, keepdim=True), torch.ones_like(low)
    cells = size // 2
    level = weights.cumsum(1).sub_(weights, alpha=0.5).clamp_(0, 1)
    # Square roots crowd the cells towards both tails, where CVaR is read.
    measure = (level.sqrt() - (1 - level).sqrt_()).add_(1).mul_((1 - _BY_RANGE) / 2)
    measure.addcdiv_(values - low, (high - low).clamp(min=1e-300), value=_BY_RANGE)
    # Copies of one outcome stay together. A heavy atom starts far from its neighbours, so it gets a cell to itself.
    cell = (measure.mul_(cells).long().clamp_(max=cells - 1) * is_new).cummax(1).values
    start = high.repeat(1, cells).scatter_reduce_(1, cell, values, "amin").flip(1).cummin(1).values.flip(1)
    stop = start.scatter_reduce(1, cell, values, "amax")

    def total(terms: Tensor) -> Tensor:
        return torch.zeros_like(start).scatter_add_(1, cell, terms)

    mass = total(weights)
    safe_mass = mass.clamp(min=1e-300)
    mean = start + total(weights * (values - start.gather(1, cell))) / safe_mass
    offset = values - mean.gather(1, cell)
    square = weights * offset * offset
    variance = total(square) / safe_mass
    skew = (total(square.mul_(offset)) / safe_mass / variance).nan_to_num_(0.0, 0.0, 0.0)
    # The two atoms are mean + the roots of t^2 - skew t - variance; the larger root is free of cancellation.
    gap = (skew * skew + 4 * variance).sqrt_()
    far = (skew.abs() + gap) / 2
    near = (variance / far).nan_to_num_(0.0)
    below, above = torch.where(skew > 0, near, far), torch.where(skew > 0, far, near)
    shares = torch.stack([(above / gap).nan_to_num_(1.0), (below / gap).nan_to_num_(0.0)], 2)
    atoms = torch.stack([(mean - below).clamp(start, stop), (mean + above).clamp(start, stop)], 2).flatten(1)
    probs = (shares * mass[:, :, None]).flatten(1)
    if size % 2:
        atoms, probs = torch.cat([atoms, high], 1), torch.nn.functional.pad(probs, (0, 1))
    return atoms.cummax(1).values, probs
