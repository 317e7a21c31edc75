"""A solution that is a smooth CDF through a table."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import any_on_host, slices, tile_size
from ..kernels import curves
from ..kernels.curves import Cubics
from .base import Solution, cell_means, wave
from .distribution import ReturnDistribution
from .spacing import Spacing

# Newton's method from the secant's root; more steps changed no quantile by 1e-10 of a cell.
# Two leave far less than the audit's cells can show.
_NEWTON_STEPS, _ROUGH_STEPS = 5, 2
# Under tails this heavy, much of a mean lies beyond any table.
_HEAVY = 8.0
# A tilt moves a level in a tail by at most this share of itself.
_MAX_TILT = 0.02


def _piece_waves(knots: Tensor, levels: Tensor, slopes: Tensor, t: Tensor) -> Tensor:
    """The integral of exp(i t offset) over all pieces, as pairs of floats: shape (R, 2 J).

    A piece's density is a sum of three Legendre polynomials, whose transforms are spherical Bessel functions.
    """
    widths = knots.diff()[:, None]
    z = widths * t / 2
    is_small, square = z < 0.02, z * z
    zeroth = z.sin() / z
    ratio = torch.where(is_small, 1 / 3 - square / 30 + square**2 / 840, (zeroth - z.cos()) / square)
    first, second = ratio * z, 3 * ratio - zeroth
    turn = wave((knots[:-1, None] + widths / 2) * t)
    bent = turn * widths / 2
    terms = (
        (levels.diff(dim=1), turn * 3 * ratio),
        (slopes[:, :-1], bent * torch.complex(-second, -first)),
        (slopes[:, 1:], bent * torch.complex(-second, first)),
    )
    return torch.stack([table @ torch.view_as_real(waves).flatten(1) for table, waves in terms]).sum(0)


@dataclass(frozen=True)
class Curve(Solution):
    """A monotone cubic through `levels` and `slopes` (R, N) at `centre` (R, 1) + `knots` (N,).

    The little mass beyond the first and the last level lies at `centre` + `ends` (R, 2).
    """

    knots: Tensor
    centre: Tensor
    levels: Tensor
    slopes: Tensor
    ends: Tensor

    @classmethod
    def through(
        cls,
        knots: Tensor,
        centre: Tensor,
        levels: Tensor,
        slopes: Tensor,
        floor: Tensor,
        powers: tuple[float, float],
    ) -> "Curve":
        """From a computed CDF and density that are noise below the level `floor`, () or (R, 1).

        `powers` are those of the heaviest lower and upper tail. It uses up `levels` and `slopes`.
        """
        _, levels, slopes, ends = curves.monotone(knots, levels, slopes, floor.expand(len(levels), 1))
        # A tail that falls like x^-p has its mean p / (p - 1) times as far out.
        stretch = ends.new_tensor([2.0 if p <= 1 else 1 / (p - 1) for p in powers])
        outward = ends.new_tensor([-1.0, 1.0])
        return cls(knots, centre[:, None], levels, slopes, ends + outward * (ends * outward).clamp(min=0) * stretch)

    def with_mean(self, mean: Tensor, powers: tuple[float, float], is_spare: bool = False) -> "Curve":
        """With `mean` (R,), where that is finite: by moving the end of a heavy tail, or else by tilting the levels.

        A tilt adds a multiple of F (1 - F). Unlike a shift, it leaves sharp detail and both ends where they are.
        A curve that `is_spare` is used up.
        """
        if not any_on_host(mean.isfinite(), otherwise=True):
            return self
        missing = (mean[:, None] - self.centre - self._offset_mean()).nan_to_num_(0.0, 0.0, 0.0)
        outward, is_heavy = missing.new_tensor([-1.0, 1.0]), missing.new_tensor([p < _HEAVY for p in powers])
        # A lone heavy end may also come back, as far as the table's last level.
        back = missing.new_tensor([1 / max(p, 1.0) if max(powers) >= _HEAVY else 0.0 for p in powers])
        back = back * (self.ends * outward).clamp(min=0) * self.cubics.end_masses()
        moved = torch.maximum(missing * outward, -back) * outward * is_heavy
        ends = self.ends + moved / self.cubics.end_masses()
        levels, slopes = (x if is_spare else x.clone() for x in (self.levels, self.slopes))
        found = curves.tilted(Cubics(self.knots, levels, slopes, ends), missing - moved.sum(1, keepdim=True), _MAX_TILT)
        return replace(self, levels=found.levels, slopes=found.slopes, ends=ends)

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def device(self) -> torch.device:
        return self.levels.device

    @property
    def width(self) -> int:
        return 2 * len(self.knots)

    def __getitem__(self, rows: Tensor | slice) -> "Curve":
        own = (self.centre, self.levels, self.slopes, self.ends)
        if isinstance(rows, Tensor) and rows.dtype == torch.long:  # twice as fast as indexing
            return Curve(self.knots, *(x.index_select(0, rows) for x in own))
        return Curve(self.knots, *(x[rows] for x in own))

    @property
    def cubics(self) -> Cubics:
        return Cubics(self.knots, self.levels, self.slopes, self.ends)

    def cdf(self, x: Tensor) -> Tensor:
        offset = x - self.centre
        inside = self.cubics.around(offset).level()
        return inside.masked_fill_(offset < self.ends[:, :1], 0.0).masked_fill_(offset >= self.ends[:, 1:], 1.0)

    def density(self, x: Tensor, blur: Tensor) -> Tensor:
        return self.cubics.around(x - self.centre).slope().clamp_(min=0)

    def quantiles(self, levels: Tensor) -> Tensor:
        return curves.quantiles(self.cubics, levels.to(self.levels.dtype), _NEWTON_STEPS, False)[0] + self.centre

    def mean(self) -> Tensor:
        """Shape (R, 1)."""
        return self.centre + self._offset_mean()

    def _offset_mean(self) -> Tensor:
        return curves.moments(self.cubics, False)

    def _offset_sums(self, levels: Tensor, steps: int = _NEWTON_STEPS) -> Tensor:
        """The quantiles and their integrals (2, R, K), both measured from the centre."""
        return curves.quantiles(self.cubics, levels.to(self.levels.dtype), steps, True)

    def integrated_quantile(self, levels: Tensor) -> Tensor:
        return self._offset_sums(levels)[1].addcmul_(levels, self.centre)

    def integrated_upper_quantile(self, shares: Tensor) -> Tensor:
        return (self._offset_mean() - self._offset_sums(1 - shares)[1]).addcmul_(shares, self.centre)

    def moments(self) -> Tensor:
        found = curves.moments(self.cubics, True)
        found[:, :1] += self.centre
        return found

    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        inside = self.levels.new_zeros(len(self), 2 * len(t))
        for part in slices(len(self.knots) - 1, 8 * len(t), tile_size(t.device)):
            check_time()
            own = slice(part.start, part.stop + 1)
            inside += _piece_waves(self.knots[own], self.levels[:, own], self.slopes[:, own], t)
        ends = (wave(self.ends[:, :, None] * t) * self.cubics.end_masses()[:, :, None]).sum(1)
        return (torch.view_as_complex(inside.unflatten(1, (-1, 2))) + ends) * wave(self.centre * t)

    def cells(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        bounds = torch.cat([levels, levels.new_ones(1)])
        offsets, sums = self._offset_sums(bounds.expand(len(self), -1), _ROUGH_STEPS)
        return offsets[:, :-1] + self.centre, cell_means(sums, levels) + self.centre

    def particles(self, spacing: Spacing) -> ReturnDistribution:
        bounds = spacing.bounds(self.device)
        offsets, sums = self._offset_sums(bounds.expand(len(self), -1))
        atoms = (sums.diff(dim=1) / bounds.diff()).clamp_(offsets[:, :-1], offsets[:, 1:]).cummax(1).values
        return ReturnDistribution.unchecked(atoms + self.centre, bounds.diff().expand_as(atoms))
