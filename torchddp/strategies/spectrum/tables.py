"""From the functions of one pass to tables of the CDF, for the states that it sampled finely enough."""

import math

import torch
from torch import Tensor

from ..._core.tensors import F64, block_size, columns_of, tile_size
from ...bellman.spectrum import inversion
from ...bellman.spectrum.inversion import Spectra
from ...kernels.spectra import STRIDE, resampled
from ...laws.curve import Curve
from ...laws.spacing import FARTHEST_LEVEL
from ..base import Job
from .climb import MAX_REFINEMENT, Climb
from .setup import Setup

# The CDF's error from too coarse a sampling may be this large anywhere.
_ROUGHNESS = FARTHEST_LEVEL / 10
# The table's interpolation may use this share of the accuracy.
TABLE_SHARE = 0.03
# A lattice of the unit 2 pi / t moves a CDF by 1.3 / (t spread). Its peak can lie unseen only where that is below this
# times the spacing, for each unit of the envelope; and that may use the second figure's share of the accuracy.
_PEAK_ERROR, _HIDDEN_SHARE = 0.15, 0.6
# Above this many frequencies, a block has as many states as ever, since each block works out its own waves.
_LONG = 1024


def table_error(job: Job, coarseness: Tensor) -> Tensor:
    """A table that is too coarse for a tail breaks the promise, however small its error is in the middle."""
    return coarseness * torch.where(coarseness > 1, job.accuracy, TABLE_SHARE * job.accuracy)


def blocks(setup: Setup, rows: Tensor, count: int) -> list[Tensor]:
    """Runs of states that share a table. It spans their scales, so widely different ones are kept apart."""
    scale = ((setup.spread[rows] / setup.spread[rows].max()).log10() / 2).trunc()
    groups = [rows] if not bool(scale.any()) else [rows[scale == value] for value in scale.unique().tolist()]
    sizes = [len(group) * min(count, _LONG) for group in groups]
    # Two blocks keep two cores busy, and larger ones would leave the cache.
    pairs = [math.ceil(size / block_size(rows.device)) * (size > tile_size(rows.device) / 2) for size in sizes]
    return [block for group, some in zip(groups, pairs) for block in group.chunk(max(1, 2 * some))]


def invert(
    job: Job, has_means: bool, setup: Setup, climb: Climb, unseen: tuple[Tensor, Tensor, Tensor], rows: Tensor
) -> tuple[Tensor, tuple[Tensor, Curve, Tensor] | None]:
    """How much finer a sampling each of `rows` needs; and those that need none, with their curves and errors."""
    columns = (x[rows, None] for x in (setup.mass, setup.centre, setup.cauchy > 0))
    spectra = Spectra.fitted(climb.frequencies(rows), climb.values(rows), *columns)
    index, envelope, share = (x[rows] for x in unseen)
    hidden = (envelope - spectra.values.gather(1, index[:, None])[:, 0].abs()).clamp_(min=0) * (
        _PEAK_ERROR * climb.spacing * share
    )

    def even(gaps: Tensor, own: Tensor) -> Tensor:
        """At the spacing of the sums, which is the one that must be fine enough."""
        return gaps if setup.warp is None else resampled(gaps, setup.warp[own])

    gaps = even(spectra.gaps(is_centred=True), rows)
    rough = inversion.roughness(gaps, climb.spacing)
    total, needs = rough.sum(1), torch.full_like(rough[:, 0], 1.0)
    again = (~(total <= _ROUGHNESS)).nonzero()[:, 0]
    if len(again):
        other = spectra[again].recentred()
        other_gaps = even(other.gaps(is_centred=False), rows[again])
        other_rough = inversion.roughness(other_gaps, climb.spacing)
        first, second = (_needs(x, other.values, climb.spacing) for x in (rough[again], other_rough))
        needs[again], is_better = torch.minimum(first, second).clamp(min=2), second < first
        moved = again[is_better]
        gaps[:, moved], total[moved] = other_gaps[:, is_better], other_rough[is_better].sum(1)
        spectra.centre[moved], spectra.offset[moved] = other.centre[is_better], other.offset[is_better]
    is_kept = (total <= _ROUGHNESS) & (hidden <= _HIDDEN_SHARE * job.accuracy)
    if not bool(is_kept.all()):
        needs = torch.where(
            is_kept | (needs > 1),
            needs,
            (hidden / (_HIDDEN_SHARE * job.accuracy)).clamp(2, MAX_REFINEMENT / climb.refinement),
        )
        kept = is_kept.nonzero()[:, 0]
        spectra, total, rows, hidden = spectra.without_values()[kept], total[kept], rows[kept], hidden[kept]
        gaps = columns_of(gaps.mT, kept).mT
    if len(rows):
        core = float(setup.spread[rows].max()) if climb.refinement == 1 else math.inf
        goal = TABLE_SHARE * job.accuracy
        reach = None if setup.reach is None else setup.reach[rows] - setup.offset[rows, None]
        curve, coarseness = inversion.inverted(
            spectra, gaps, climb.base, climb.spacing, core, setup.powers, goal, reach
        )
        error = table_error(job, coarseness) + total + hidden + inversion.FLOOR
        return needs, (setup.states[rows], with_mean(has_means, setup, rows, curve), error)
    return needs, None


def with_mean(has_means: bool, setup: Setup, rows: Tensor, curve: Curve) -> Curve:
    if not has_means:
        return curve
    return curve.with_mean(setup.mean[rows] - setup.offset[rows], setup.powers, is_spare=True)


def _needs(rough: Tensor, values: Tensor, spacing: float) -> Tensor:
    """Waves turn faster in proportion to the frequency, so: the last frequency that counts over the first rough one."""
    smooth = (rough.cumsum(1) <= _ROUGHNESS).sum(1)
    loud = (values.abs() > 4 * _ROUGHNESS).flip(1).cumsum(1).count_nonzero(1)
    loud = torch.minimum(loud, (rough.flip(1).cumsum(1) > _ROUGHNESS / 4).count_nonzero(1) * STRIDE)
    needs = ((loud - smooth * STRIDE).clamp(min=0).to(F64) * spacing).exp()
    return needs.masked_fill_(smooth == rough.shape[1], 1.0).masked_fill_(values.isnan().any(1), math.inf)
