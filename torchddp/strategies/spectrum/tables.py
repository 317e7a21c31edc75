"""From the functions of one pass to tables of the CDF, for the states that it sampled finely enough."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import F64, block_size, columns_of, tile_size
from ...bellman.spectrum import inversion
from ...bellman.spectrum.inversion import Spectra
from ...kernels.spectra import STRIDE, resampled
from ...laws.curve import Curve
from ...laws.spacing import FARTHEST_LEVEL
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


def table_error(accuracy: float, coarseness: Tensor) -> Tensor:
    """A table that is too coarse for a tail breaks the promise, however small its error is in the middle."""
    return coarseness * torch.where(coarseness > 1, accuracy, TABLE_SHARE * accuracy)


def blocks(setup: Setup, rows: Tensor, count: int) -> list[Tensor]:
    """Runs of states that share a table. It spans their scales, so widely different ones are kept apart."""
    scale = ((setup.spread[rows] / setup.spread[rows].max()).log10() / 2).trunc()
    groups = [rows] if not bool(scale.any()) else [rows[scale == value] for value in scale.unique().tolist()]
    sizes = [len(group) * min(count, _LONG) for group in groups]
    # Two blocks keep two cores busy, and larger ones would leave the cache.
    pairs = [math.ceil(size / block_size(rows.device)) * (size > tile_size(rows.device) / 2) for size in sizes]
    return [block for group, some in zip(groups, pairs) for block in group.chunk(max(1, 2 * some))]


class Table(NamedTuple):
    """The `curve` of the states `rows` (R,), and its `error` (R,)."""

    rows: Tensor
    curve: Curve
    error: Tensor

    def where(self, mask: Tensor) -> "Table":
        index = mask.nonzero()[:, 0]
        return self if len(index) == len(mask) else Table(self.rows[index], self.curve[index], self.error[index])


class _Samples(NamedTuple):
    """The `gaps` (2, R, T) of `rows` (R,) of a setup, `spacing` apart, and the `error` (R,) that they leave."""

    rows: Tensor
    spectra: Spectra
    gaps: Tensor
    spacing: float
    error: Tensor

    def where(self, mask: Tensor) -> "_Samples":
        index = mask.nonzero()[:, 0]
        if len(index) == len(mask):
            return self
        gaps = columns_of(self.gaps.mT, index).mT
        return _Samples(self.rows[index], self.spectra[index], gaps, self.spacing, self.error[index])


class Inverter:
    """Reads a finished `climb`. With `has_means`, its curves get their exact means at once."""

    def __init__(self, climb: Climb, accuracy: float, has_means: bool) -> None:
        self.climb = climb
        self.setup = climb.setup
        self.accuracy = accuracy
        self.has_means = has_means
        self.unseen = climb.unseen()

    def __call__(self, rows: Tensor) -> tuple[Tensor, list[Table]]:
        """How much finer a sampling each of `rows` needs, and the tables of those that are within the accuracy."""
        climb, setup = self.climb, self.setup
        spectra = climb.spectra(rows)
        index, envelope, share = (x[rows] for x in self.unseen)
        seen = spectra.values.gather(1, index[:, None])[:, 0].abs()
        hidden = (envelope - seen).clamp_(min=0) * (_PEAK_ERROR * climb.spacing * share)
        gaps, rough, needs = self._smoothest(spectra, rows)
        is_kept = (rough <= _ROUGHNESS) & (hidden <= _HIDDEN_SHARE * self.accuracy)
        for_peaks = (hidden / (_HIDDEN_SHARE * self.accuracy)).clamp(2, MAX_REFINEMENT / climb.refinement)
        samples = _Samples(rows, spectra.without_values(), gaps, climb.spacing, rough + hidden).where(is_kept)
        tables = [table._replace(rows=setup.states[table.rows]) for table in self._tables(samples, climb.refinement)]
        return torch.where(is_kept | (needs > 1), needs, for_peaks), tables

    def _smoothest(self, spectra: Spectra, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gaps, their roughness (R,) and the refinement (R,) that it needs. A rough law may get another centre."""
        spacing, warp = self.climb.spacing, self.setup.warp

        def even(gaps: Tensor, own: Tensor) -> Tensor:
            """At the spacing of the sums, which is the one that must be fine enough."""
            return gaps if warp is None else resampled(gaps, warp[own])

        gaps = even(spectra.gaps(is_centred=True), rows)
        rough = inversion.roughness(gaps, spacing)
        total, needs = rough.sum(1), torch.full_like(rough[:, 0], 1.0)
        again = (~(total <= _ROUGHNESS)).nonzero()[:, 0]
        if len(again):
            other = spectra[again].recentred()
            other_gaps = even(other.gaps(is_centred=False), rows[again])
            other_rough = inversion.roughness(other_gaps, spacing)
            first, second = (_needs(x, other.values, spacing) for x in (rough[again], other_rough))
            needs[again], is_better = torch.minimum(first, second).clamp(min=2), second < first
            moved = again[is_better]
            gaps[:, moved], total[moved] = other_gaps[:, is_better], other_rough[is_better].sum(1)
            spectra.centre[moved], spectra.offset[moved] = other.centre[is_better], other.offset[is_better]
        return gaps, total, needs

    def _tables(self, samples: _Samples, refinement: float) -> list[Table]:
        """A pass is as fine as its roughest state needs, so the others first try every second sample.

        A function that is smooth at one spacing can hide nothing between samples that lie twice as far apart.
        """
        tables = []
        if refinement >= 2 and len(samples.rows):
            gaps, spacing = samples.gaps.mT[:, ::2].contiguous().mT, 2 * samples.spacing
            rough = inversion.roughness(gaps, spacing).sum(1)
            halved = samples._replace(gaps=gaps, spacing=spacing, error=samples.error + rough)
            tables = self._tables(halved.where(rough <= _ROUGHNESS), refinement / 2)
            done = torch.cat([samples.rows[:0], *(table.rows for table in tables)])
            samples = samples.where(~torch.isin(samples.rows, done))
        if not len(samples.rows):
            return tables
        table = self._table(samples)
        return [*tables, table.where(table.error <= self.accuracy)]

    def _table(self, samples: _Samples) -> Table:
        setup, rows = self.setup, samples.rows
        core = float(setup.spread[rows].max()) if self.climb.refinement == 1 else math.inf
        goal = TABLE_SHARE * self.accuracy
        reach = None if setup.reach is None else setup.reach[rows] - setup.offset[rows, None]
        curve, coarseness = inversion.inverted(
            samples.spectra, samples.gaps, self.climb.base, samples.spacing, core, setup.powers, goal, reach
        )
        error = table_error(self.accuracy, coarseness) + samples.error + inversion.FLOOR
        return Table(rows, with_mean(self.has_means, setup, rows, curve), error)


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
