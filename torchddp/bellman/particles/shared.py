"""Fast sums for edges that lead to the same particles through the same shape of law.

The fast kernel's work follows the range of the points far more than their number, so such edges pool their points.
"""

import torch
from torch import Tensor

from ..._core.tensors import merged_runs, row_ids
from ...model.edges import Group
from .direct import Kernel
from .fast import Sources, fast_sum

# At most this many edges pool their points, and fewer than the second figure are not worth sorting out.
_POOL, _LEAST_EDGES = 8, 32


def pools(edges: Group) -> list[Tensor]:
    """The edges, as tables (P, D) whose rows differ in nothing but their source, probability and location."""
    index = torch.arange(len(edges), device=edges.target.device)
    if len(edges) < _LEAST_EDGES:
        return [index[:, None]]
    columns = (column[:, 0] for column in (edges.scale, edges.discount.expand_as(edges.scale), *edges.shapes))
    ids, order = row_ids(edges.target, *columns)[0].sort(stable=True)
    first = ((index - torch.searchsorted(ids, ids)) % _POOL == 0).nonzero()[:, 0]
    counts = first.diff(append=first.new_full((1,), len(edges)))
    return [order[first[counts == count, None] + index[:count]] for count in counts.unique().tolist()]


def pooled_sum(
    kernel: Kernel,
    points: Tensor,
    sources: Tensor,
    weights: Tensor,
    shapes: tuple[Tensor, ...],
    tables: list[Tensor],
    error: float,
) -> Tensor:
    """`fast_sum`, where the rows that `tables` put together have the same `sources`, `weights` and `shapes`."""
    out = torch.empty_like(points)
    for table in tables:
        head, (pooled, order) = table[:, 0], merged_runs(points[table].flatten(1))
        sums = fast_sum(kernel, pooled, Sources(sources[head], weights[head], error), tuple(x[head] for x in shapes))
        out[table] = torch.empty_like(pooled).scatter_(1, order, sums).view(*table.shape, -1)
    return out
