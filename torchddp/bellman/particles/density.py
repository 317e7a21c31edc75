"""The density of a Bellman step whose rewards all have one."""

import torch
from torch import Tensor

from ..._core.tensors import block_size, slices
from .direct import direct_sum
from .step import BellmanStep

# A particle with more weight than this is taken as a real atom of the next return, and stays a point.
_REAL_ATOM = 5e-3


def step_density(step: BellmanStep, points: Tensor) -> Tensor:
    """At `points` (S, N). Where a reward is too narrow to blend neighbouring particles, each is spread over its cell.

    Otherwise the density would ripple from particle to particle, above all in the tails.
    """
    out = torch.zeros(points.shape, dtype=step.dtype, device=step.device)
    for group in step.edges.groups(step.dtype):
        for part in slices(len(group), points.shape[1] + step.previous.atoms.shape[1], block_size(step.device)):
            edges = group[part]
            sources, weights = step.sources(edges)
            here, sources = (points[edges.source] - edges.loc) / edges.scale, sources / edges.scale
            gaps = sources.diff(dim=1, prepend=sources[:, :1], append=sources[:, -1:])
            # A cell reaches halfway to each neighbour, but not far into a gap between two clusters.
            left, right = torch.minimum(gaps[:, :-1] / 2, gaps[:, 1:]), torch.minimum(gaps[:, 1:] / 2, gaps[:, :-1])
            blend = edges.family.blend(edges.loc, *edges.shapes)
            is_spread = (left + right > blend + 1e-4) & (weights <= _REAL_ATOM)
            values = direct_sum(edges.family.pdf, here, sources, weights * ~is_spread, edges.shapes)
            if bool(is_spread.any()):
                heights = torch.where(is_spread, weights / (left + right), 0.0)
                below, above = (
                    direct_sum(edges.family.cdf, here, x, heights, edges.shapes)
                    for x in (sources - left, sources + right)
                )
                values += (below - above).clamp_(min=0)
            out.index_add_(0, edges.source, values * edges.prob / edges.scale)
    return out
