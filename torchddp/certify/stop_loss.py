"""The stop-loss transform E(x - G)+ of a Bellman step, with a bound on the error of computing it."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.tensors import CPU, F64, any_on_host, block_size, by_rows, row_ids, slices
from ..bellman.particles import fast
from ..bellman.particles.direct import direct_sum
from ..bellman.particles.shared import pooled_sum, pools
from ..bellman.particles.step import BellmanStep
from ..model.edges import Group
from ..rewards.family import Family, Reflected, reflect
from ..rewards.table import Rewards
from .tails import tail_area

_FAR, _ROUNDING = 1e150, 1e-13
# The fast kernel works to an absolute tolerance, so the kernel is divided by a unit that keeps its rounding below that.
# A table has kinks of about 1e-9, which must not be taken for detail.
_SPREAD_SHARE, _TABLE_UNIT = 1e-4, 1e3
_DIRECT_TERMS, _CHECKED_KNOTS = 1 << 14, 1400


def _is_tabulated(family: Family) -> bool:
    return type(family.base if isinstance(family, Reflected) else family).excess is Family.excess


def kernel_error(rewards: Rewards) -> Tensor:
    """How far (E,) each law's mean and stop-loss transform may be from what its family computes."""
    ids, laws = rewards.standardised()
    out = torch.zeros_like(laws.loc)
    for family, index in laws.groups:
        if not family.fixed:
            like, shapes = out[index], laws.shape_columns(family, index)
            measure = functools.partial(_standard_error, family)
            out[index] = by_rows(measure, laws.mean[index], like, *shapes, cost=_CHECKED_KNOTS)
    return (out[ids] * rewards.scale).nan_to_num_(torch.inf, torch.inf)


def _standard_error(family: Family, mean: Tensor, like: Tensor, *shapes: Tensor) -> Tensor:
    columns = tuple(column[:, None] for column in shapes)
    ends = family.excess(like.new_tensor([-_FAR, _FAR]).expand(len(like), 2), *columns)
    error = (ends[:, 0] - ends[:, 1] - mean).abs() + _ROUNDING * (1 + mean.abs())
    if not _is_tabulated(family):
        return error
    rows = zip(*(column.tolist() for column in shapes)) if shapes else [()] * len(like)
    return error + like.new_tensor([_table_error(family, *row) for row in rows])


@functools.lru_cache(maxsize=1024)
def _table_error(family: Family, *shape: float) -> float:
    """A table is checked against Simpson's rule on other knots, and may miss all that lies beyond its ends."""
    columns = tuple(torch.full((1, 1), value, dtype=F64, device=CPU) for value in shape)
    levels = torch.linspace(-29, 0, _CHECKED_KNOTS // 2, dtype=F64, device=CPU).sigmoid()[None]
    x = torch.cat([family.icdf(levels, *columns), family.isf(levels, *columns).flip(1)], 1).clamp(-_FAR, _FAR)
    x = x.cummax(1).values
    centre, half = x[:, x.shape[1] // 2, None], x.shape[1] // 2

    def areas(side: Callable[..., Tensor], x: Tensor) -> Tensor:
        ends, middles = side(x, *columns), side((x[:, :-1] + x[:, 1:]) / 2, *columns)
        return (ends[:, :-1] + 4 * middles + ends[:, 1:]) * x.diff(dim=1) / 6

    simpson = torch.cat([areas(family.cdf, x[:, : half + 1]), -areas(family.sf, x[:, half:])], 1)
    ramp = x.clamp(centre.clamp(max=0), centre.clamp(min=0)) * centre.sign()
    misses = ((family.excess(x, *columns) + ramp).diff(dim=1) - simpson).abs().sum()
    beyond = tail_area(family, x[:, -1:], columns, 1) + tail_area(reflect(family), -x[:, :1], columns, 1)
    return float(2 * misses + beyond)


def stop_loss(step: BellmanStep, points: Tensor, sign: int, allowed: float) -> tuple[Tensor, Tensor]:
    """E(x - sign G)+ at ascending `points` (S, N), and the error (S,) of the sums. Laws without a mean give noise.

    A sum may be off by `allowed` in the unit of its kernel.
    """
    out, error = torch.zeros_like(points), points.new_zeros(len(points))
    for group in step.summed_edges.groups(F64):
        for part in slices(len(group), points.shape[1] + step.previous.size, block_size(step.device)):
            edges = group[part]
            sources, weights = step.sources(edges)
            sources, weights = (sources, weights) if sign > 0 else (-sources.flip(1), weights.flip(1))
            here = points[edges.source] - sign * edges.loc
            if edges.family.fixed:
                values, missed = particle_stop_loss(sources, weights, here), here.new_zeros(len(here))
            else:
                values, missed = _convolved(edges, here, sources, weights, sign, allowed)
            out.index_add_(0, edges.source, values * edges.prob)
            error.index_add_(0, edges.source, (missed + _ROUNDING * values[:, -1]) * edges.prob[:, 0])
    return out, error


def particle_stop_loss(atoms: Tensor, probs: Tensor, x: Tensor) -> Tensor:
    """E(x - X)+ at `x` (B, N), as a sum of positive terms, which keeps its digits."""
    sums = probs.cumsum(1)
    areas = torch.nn.functional.pad(sums[:, :-1] * atoms.diff(dim=1), (1, 0)).cumsum_(1)
    index = torch.searchsorted(atoms.contiguous(), x.contiguous(), right=True).sub_(1).clamp_(min=0)
    return areas.gather(1, index) + sums.gather(1, index) * (x - atoms.gather(1, index)).clamp_(min=0)


def _convolved(
    edges: Group, x: Tensor, sources: Tensor, weights: Tensor, sign: int, allowed: float
) -> tuple[Tensor, Tensor]:
    family = edges.family if sign > 0 or edges.family.symmetric else reflect(edges.family)
    x, sources = x / edges.scale, sources / edges.scale
    ids, heads = row_ids(x.new_zeros(len(x)), *(column[:, 0] for column in edges.shapes))
    floor = family.excess(x.new_full((len(heads), 1), -_FAR), *(column[heads] for column in edges.shapes))[ids]
    spread = (weights * (sources - x[:, -1:]) ** 2).sum(1, keepdim=True).sqrt_()
    unit = (_SPREAD_SHARE * spread).clamp_(min=_TABLE_UNIT if _is_tabulated(family) else 1.0)

    is_direct = x.shape[1] * sources.shape[1] <= _DIRECT_TERMS or sources.shape[1] == 1
    tables = [] if is_direct else pools(edges)
    for table in tables:
        unit[table] = unit[table].amax(1, keepdim=True).expand(*table.shape, 1)

    is_scaled = any_on_host(unit != 1, otherwise=True)

    def kernel(t: Tensor, floor: Tensor, unit: Tensor, *shapes: Tensor) -> Tensor:
        values = family.stop_loss_(t, floor, *shapes)
        return values.mul_(unit) if is_scaled else values

    shapes, unit = (floor, 1 / unit, *edges.shapes), unit * edges.scale
    if is_direct:
        return direct_sum(kernel, x, sources, weights, shapes) * unit, _ROUNDING * unit[:, 0]
    error = fast.ERROR if _is_tabulated(family) else allowed
    return pooled_sum(kernel, x, sources, weights, shapes, tables, error) * unit, error * unit[:, 0]
