"""Mixtures of smooth laws that are known. Their tables are added up, which is much less work than a solve."""

import math
from functools import partial

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import block_size, fresh_zeros, grouped, slices
from .._core.threads import side_by_side
from ..bellman.spectrum.inversion import FLOOR
from ..kernels import curves, spectra
from ..laws.base import Solution
from ..laws.combined import Stitched
from ..laws.curve import Curve
from ..model.edges import Edges

# The table of a mixture may use this share of the accuracy, and reach this many knots farther than that of its part.
_TABLE_SHARE, _MORE_KNOTS = 0.06, 12
_FINER = 3


def _in_parts(laws: Solution) -> Stitched:
    rows = torch.arange(len(laws), device=laws.device)
    return laws if isinstance(laws, Stitched) else Stitched((laws,), rows * 0, rows)


def is_smooth(laws: Solution) -> Tensor:
    """The laws (R,) that `mixtures` can mix."""
    laws = _in_parts(laws)
    return laws.part.new_tensor([isinstance(part, Curve) for part in laws.parts])[laws.part] > 0


def mixtures(
    laws: Solution, edges: Edges, powers: tuple[float, float], accuracy: float
) -> list[tuple[Tensor, Solution]]:
    """Rows of `edges` (ascending) with the mixture of their targets' `laws`. Rows that no table suits are left out.

    `powers` are as in `Curve.through`.
    """
    laws = _in_parts(laws)
    is_single = edges.starts.diff() == 1
    single = is_single.nonzero()[:, 0]
    pieces: list[tuple[Tensor, Solution]] = [(single, laws[edges.target[edges.starts[single]]])] if len(single) else []
    is_open = ~is_single & (edges.total((~is_smooth(laws)[edges.target]).to(edges.prob.dtype)) == 0)
    # The centre and the mean of each law.
    places = edges.prob.new_zeros(len(laws), 2)
    for here, part in laws.pieces():
        if isinstance(part, Curve):
            places[here] = torch.cat([part.centre, part.mean()], 1)
    goal, sizes = _TABLE_SHARE * accuracy, laws.part.new_tensor([part.width for part in laws.parts])
    # A row first gets the knots of its first law, and then, more closely, those of its law that has the most.
    tables = laws.part[edges.target]
    like = tables[edges.starts[:-1].clamp(max=len(edges) - 1)]
    for fineness in (1, _FINER):
        open_rows = is_open.nonzero()[:, 0]
        blocks = [
            (laws.parts[index], open_rows[group[some]])
            for index, group in grouped(like[open_rows])
            for some in slices(len(group), fineness * laws.parts[index].width, block_size(laws.device))
        ]
        mixed = partial(_mixed, laws, places, edges, powers, goal, fineness)
        for rows, found in side_by_side(mixed, blocks, laws.device):
            pieces += [(rows, found)] if len(rows) else []
            is_open[rows] = False
        if not bool(is_open.any()):
            break
        like = like.scatter_reduce(0, edges.source, sizes[tables] * len(sizes) + tables, "amax") % len(sizes)
    return pieces


def _mixed(
    laws: Stitched,
    places: Tensor,
    edges: Edges,
    powers: tuple[float, float],
    goal: float,
    fineness: int,
    block: tuple[Solution, Tensor],
) -> tuple[Tensor, Solution]:
    """`block` has a curve whose knots, `fineness` times as close, suit its rows."""
    check_time()
    like, rows = block
    assert isinstance(like, Curve)
    own = edges.select(rows)
    weight, (centres, means) = own.prob / own.total(torch.ones_like(own.prob))[own.source], places[own.target].unbind(1)
    centre, mean = (own.prob.new_zeros(own.rows).index_add_(0, own.source, weight * x) for x in (centres, means))
    shift = centre[own.source] - centres
    knots = _extended(like.knots, float(shift.abs().max()) if fineness == 1 else math.inf)
    shares = torch.arange(fineness, dtype=knots.dtype, device=knots.device) / fineness
    knots = torch.cat([torch.lerp(knots[:-1, None], knots[1:, None], shares).flatten(), knots[-1:]])
    table = fresh_zeros((2, len(rows), len(knots)), knots.device)
    for index, edge in grouped(laws.part[own.target]):
        part = laws.parts[index]
        assert isinstance(part, Curve)
        curves.add_moved(
            table, knots, part.cubics, laws.row[own.target[edge]], shift[edge], weight[edge], own.source[edge]
        )
    levels, slopes = table
    floor = knots.new_full((len(rows), 1), FLOOR)
    outside = torch.maximum(levels[:, 0], 1 - levels[:, -1]) / (5 * FLOOR)
    is_fine = torch.maximum(spectra.coarseness(knots, levels, slopes, floor, floor * 0 + goal), outside) <= 1
    curve = Curve.through(knots, centre, levels, slopes, floor, powers).with_mean(mean, powers, is_spare=True)
    return (rows, curve) if bool(is_fine.all()) else (rows[is_fine], curve[is_fine])


def _extended(knots: Tensor, distance: float) -> Tensor:
    step = float(knots[-1] - knots[-2])
    more = step * torch.arange(
        1, 2 + math.ceil(min(_MORE_KNOTS, distance / step)), dtype=knots.dtype, device=knots.device
    )
    return torch.cat([knots[0] - more.flip(0), knots, knots[-1] + more])
