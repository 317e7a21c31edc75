"""A solution that is a smooth CDF through a table."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import any_on_host, slices, tile_size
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


def _piece_sums(knots: Tensor, levels: Tensor, slopes: Tensor) -> Tensor:
    """The integral of the offset over each piece's mass: shape (R, N - 1)."""
    widths = knots.diff()
    return levels.diff(dim=1).mul_(knots[:-1] + widths / 2).addcmul_(slopes.diff(dim=1), widths**2 / 12)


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

        `powers` are those of the heaviest lower and upper tail.
        """
        levels = levels.clamp(floor, 1 - floor)
        if any_on_host(levels[:, 1:] < levels[:, :-1], otherwise=True):
            from_right = levels.flip(1).cummin(1).values.flip(1)
            levels = torch.where(from_right < 0.5, from_right, levels.cummax(1).values)
        # Slopes of at most three secants keep each cubic monotone (Fritsch and Carlson).
        limit = torch.nn.functional.pad(levels.diff(dim=1).mul_(3 / knots.diff()), (1, 1))
        slopes = torch.minimum(slopes.clamp(min=0), torch.minimum(limit[:, :-1], limit[:, 1:]))
        first = torch.searchsorted(levels, levels[:, :1].contiguous(), right=True) - 1
        ends = knots[torch.cat([first, torch.searchsorted(levels, levels[:, -1:].contiguous())], 1)]
        # A tail that falls like x^-p has its mean p / (p - 1) times as far out.
        stretch = ends.new_tensor([2.0 if p <= 1 else 1 / (p - 1) for p in powers])
        outward = ends.new_tensor([-1.0, 1.0])
        return cls(knots, centre[:, None], levels, slopes, ends + outward * (ends * outward).clamp(min=0) * stretch)

    def with_mean(self, mean: Tensor, powers: tuple[float, float]) -> "Curve":
        """With `mean` (R,), where that is finite: by moving the end of a heavy tail, or else by tilting the levels.

        A tilt adds a multiple of F (1 - F). Unlike a shift, it leaves sharp detail and both ends where they are.
        """
        if not any_on_host(mean.isfinite(), otherwise=True):
            return self
        missing = (mean[:, None] - self.centre - self._offset_mean()).nan_to_num_(0.0, 0.0, 0.0)
        outward, is_heavy = missing.new_tensor([-1.0, 1.0]), missing.new_tensor([p < _HEAVY for p in powers])
        # A lone heavy end may also come back, as far as the table's last level.
        back = missing.new_tensor([1 / max(p, 1.0) if max(powers) >= _HEAVY else 0.0 for p in powers])
        back = back * (self.ends * outward).clamp(min=0) * self._end_masses()
        moved = torch.maximum(missing * outward, -back) * outward * is_heavy
        ends = self.ends + moved / self._end_masses()
        bump, bend = self.levels * (1 - self.levels), torch.addcmul(self.slopes, self.slopes, self.levels, value=-2)
        effect = _piece_sums(self.knots, bump, bend).sum(1, keepdim=True)
        effect += ends[:, :1] * bump[:, :1] - ends[:, 1:] * bump[:, -1:]
        tilt = ((missing - moved.sum(1, keepdim=True)) / effect).nan_to_num_(0.0).clamp_(-_MAX_TILT, _MAX_TILT)
        levels, slopes = bump.mul_(tilt).add_(self.levels), bend.mul_(tilt).add_(self.slopes)
        return replace(self, levels=levels, slopes=slopes, ends=ends)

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

    def _end_masses(self) -> Tensor:
        return torch.stack([self.levels[:, 0], 1 - self.levels[:, -1]], 1)

    def _piece(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The left knot and the width of the pieces `index`, and their cubics a + b t + c t^2 + d t^3 on [0, 1]."""
        after = index + 1
        left, start = self.knots.take(index), self.levels.gather(1, index)
        width, rise = self.knots.take(after) - left, self.levels.gather(1, after) - start
        first, last = self.slopes.gather(1, index) * width, self.slopes.gather(1, after) * width
        cubic = (first + last).sub_(rise, alpha=2)
        return left, width, start, first, rise - first - cubic, cubic

    def _at(self, offset: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
        index = torch.searchsorted(self.knots, offset.contiguous()).sub_(1).clamp_(0, len(self.knots) - 2)
        left, width, *cubic = self._piece(index)
        return ((offset - left) / width).clamp_(0, 1), width, *cubic  # type: ignore[return-value]

    def cdf(self, x: Tensor) -> Tensor:
        offset = x - self.centre
        t, _, a, b, c, d = self._at(offset)
        inside = a + t * (b + t * (c + t * d))
        return inside.masked_fill_(offset < self.ends[:, :1], 0.0).masked_fill_(offset >= self.ends[:, 1:], 1.0)

    def density(self, x: Tensor, blur: Tensor) -> Tensor:
        t, width, _, b, c, d = self._at(x - self.centre)
        return ((b + t * (2 * c + 3 * t * d)) / width).clamp_(min=0)

    def _invert(self, levels: Tensor, steps: int = _NEWTON_STEPS) -> tuple[Tensor, Tensor, Tensor]:
        """The piece that holds each level, the offset of its quantile, and the integral of the offsets in it."""
        inner = levels.clamp(self.levels[:, :1], self.levels[:, -1:])
        index = torch.searchsorted(self.levels, inner.contiguous()).sub_(1).clamp_(0, len(self.knots) - 2)
        left, width, a, b, c, d = self._piece(index)
        goal = inner - a
        t = (goal / (b + c + d)).nan_to_num_(0.0).clamp_(0, 1)
        twice, thrice = 2 * c, 3 * d
        for _ in range(steps):
            miss = torch.addcmul(b, t, torch.addcmul(c, t, d)).mul_(t).sub_(goal)
            step = miss.div_(torch.addcmul(b, t, torch.addcmul(twice, t, thrice))).nan_to_num_(0.0, 0.0, 0.0)
            # Halfway to an end at most, since the slope may vanish there.
            t = (t - step).clamp_(t / 2, (t + 1) / 2)
        offset = torch.addcmul(left, t, width)
        within = offset * goal - width * t * t * (b / 2 + t * (c / 3 + t * d / 4))
        offset = torch.where(levels <= self.levels[:, :1], self.ends[:, :1], offset)
        return index, torch.where(levels > self.levels[:, -1:], self.ends[:, 1:], offset), within

    def quantiles(self, levels: Tensor) -> Tensor:
        return self._invert(levels.to(self.levels.dtype))[1] + self.centre

    def _offset_mean(self) -> Tensor:
        return _piece_sums(self.knots, self.levels, self.slopes).sum(1, keepdim=True) + (
            self.ends * self._end_masses()
        ).sum(1, keepdim=True)

    def _offset_sums(self, levels: Tensor, steps: int = _NEWTON_STEPS) -> tuple[Tensor, Tensor]:
        """The quantiles and the lower sums, both measured from the centre."""
        index, offset, within = self._invert(levels, steps)
        whole = (
            torch.nn.functional.pad(_piece_sums(self.knots, self.levels, self.slopes), (1, 0))
            .cumsum_(1)
            .gather(1, index)
        )
        below, above = torch.minimum(levels, self.levels[:, :1]), (levels - self.levels[:, -1:]).clamp_(min=0)
        return offset, (whole + within).addcmul_(below, self.ends[:, :1]).addcmul_(above, self.ends[:, 1:])

    def integrated_quantile(self, levels: Tensor) -> Tensor:
        return self._offset_sums(levels)[1].addcmul_(levels, self.centre)

    def integrated_upper_quantile(self, shares: Tensor) -> Tensor:
        return (self._offset_mean() - self._offset_sums(1 - shares)[1]).addcmul_(shares, self.centre)

    def moments(self) -> Tensor:
        mean, widths, rise = self._offset_mean(), self.knots.diff(), self.levels.diff(dim=1)
        variance = ((self.ends - mean) ** 2 * self._end_masses()).sum(1)
        first, last, middle = self.slopes[:, :-1], self.slopes[:, 1:], self.knots[:-1] + widths / 2 - mean
        # Each piece's first and second moment about its middle follow from its cubic.
        variance += (rise * middle).addcmul_(last - first, widths**2 / 6).mul_(middle).sum(1)
        variance += rise @ (widths**2 / 20) + (first + last) @ (widths**3 / 60)
        return torch.stack([(mean + self.centre)[:, 0], variance], 1)

    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        inside = self.levels.new_zeros(len(self), 2 * len(t))
        for part in slices(len(self.knots) - 1, 8 * len(t), tile_size(t.device)):
            check_time()
            own = slice(part.start, part.stop + 1)
            inside += _piece_waves(self.knots[own], self.levels[:, own], self.slopes[:, own], t)
        ends = (wave(self.ends[:, :, None] * t) * self._end_masses()[:, :, None]).sum(1)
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
