"""Many CDFs that are monotone cubics through `levels` and `slopes` (R, N) at shared `knots` (N,).

The little mass beyond the first and the last level lies at `ends` (R, 2).
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import any_on_host
from . import compiled

_loop = functools.partial(compiled.table_loop, "curves")


class Cubics(NamedTuple):
    knots: Tensor
    levels: Tensor
    slopes: Tensor
    ends: Tensor

    def end_masses(self) -> Tensor:
        return torch.stack([self.levels[:, 0], 1 - self.levels[:, -1]], 1)

    def pieces(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The left knot and the width of the pieces `index`, and their cubics a + b t + c t^2 + d t^3 on [0, 1]."""
        after = index + 1
        left, start = self.knots.take(index), self.levels.gather(1, index)
        width, rise = self.knots.take(after) - left, self.levels.gather(1, after) - start
        first, last = self.slopes.gather(1, index) * width, self.slopes.gather(1, after) * width
        cubic = (first + last).sub_(rise, alpha=2)
        return left, width, start, first, rise - first - cubic, cubic

    def around(self, x: Tensor) -> "Place":
        """At `x` (R, K). Beyond the knots, that is the nearest end of a piece."""
        index = torch.searchsorted(self.knots, x.contiguous()).sub_(1).clamp_(0, len(self.knots) - 2)
        left, width, *cubic = self.pieces(index)
        return Place(((x - left) / width).clamp_(0, 1), width, *cubic)


class Place(NamedTuple):
    """The share `t` of the way through a piece of this `width`, whose cubic is a + b t + c t^2 + d t^3."""

    t: Tensor
    width: Tensor
    a: Tensor
    b: Tensor
    c: Tensor
    d: Tensor

    def level(self) -> Tensor:
        t, _, a, b, c, d = self
        return a + t * (b + t * (c + t * d))

    def slope(self) -> Tensor:
        t, width, _, b, c, d = self
        return (b + t * (2 * c + 3 * t * d)) / width


def monotone(knots: Tensor, levels: Tensor, slopes: Tensor, floor: Tensor) -> Cubics:
    """From a computed table that is noise below the level `floor` (R, 1). The ends are where the levels flatten.

    It uses up `levels` and `slopes`.
    """
    if loop := _loop("monotone", levels):
        out = compiled.array(levels), compiled.array(slopes), np.empty((len(levels), 2))
        loop(compiled.array(knots), compiled.array(floor[:, 0]), *out)
        return Cubics(knots, *map(torch.from_numpy, out))
    levels = levels.clamp(floor, 1 - floor)
    if any_on_host(levels[:, 1:] < levels[:, :-1], otherwise=True):
        from_right = levels.flip(1).cummin(1).values.flip(1)
        levels = torch.where(from_right < 0.5, from_right, levels.cummax(1).values)
    # Slopes of at most three secants keep each cubic monotone (Fritsch and Carlson).
    limit = torch.nn.functional.pad(levels.diff(dim=1).mul_(3 / knots.diff()), (1, 1))
    slopes = torch.minimum(slopes.clamp(min=0), torch.minimum(limit[:, :-1], limit[:, 1:]))
    first = torch.searchsorted(levels, levels[:, :1].contiguous(), right=True) - 1
    ends = knots[torch.cat([first, torch.searchsorted(levels, levels[:, -1:].contiguous())], 1)]
    return Cubics(knots, levels, slopes, ends)


def _piece_sums(knots: Tensor, levels: Tensor, slopes: Tensor) -> Tensor:
    """The integral of x over each piece's mass: shape (R, N - 1)."""
    widths = knots.diff()
    return levels.diff(dim=1).mul_(knots[:-1] + widths / 2).addcmul_(slopes.diff(dim=1), widths**2 / 12)


def moments(cubics: Cubics, with_variance: bool) -> Tensor:
    """The mean, and the variance if asked for: shape (R, 1) or (R, 2)."""
    knots, levels, slopes, ends = cubics
    if loop := _loop("moments", levels):
        out = np.empty((len(levels), 1 + with_variance))
        loop(*map(compiled.array, cubics), out)
        return torch.from_numpy(out)
    mean = _piece_sums(knots, levels, slopes).sum(1, keepdim=True) + (ends * cubics.end_masses()).sum(1, keepdim=True)
    if not with_variance:
        return mean
    widths, rise = knots.diff(), levels.diff(dim=1)
    variance = ((ends - mean) ** 2 * cubics.end_masses()).sum(1)
    first, last, middle = slopes[:, :-1], slopes[:, 1:], knots[:-1] + widths / 2 - mean
    # Each piece's first and second moment about its middle follow from its cubic.
    variance += (rise * middle).addcmul_(last - first, widths**2 / 6).mul_(middle).sum(1)
    variance += rise @ (widths**2 / 20) + (first + last) @ (widths**3 / 60)
    return torch.stack([mean[:, 0], variance], 1)


def tilted(cubics: Cubics, missing: Tensor, most: float) -> Cubics:
    """Plus the multiple of F (1 - F), of size `most` at most, that adds `missing` (R, 1) to the mean.

    It uses up the levels and slopes.
    """
    knots, levels, slopes, ends = cubics
    if loop := _loop("tilted", levels):
        own = [compiled.array(x) for x in cubics]
        loop(*own, compiled.array(missing[:, 0]), most)
        return Cubics(*map(torch.from_numpy, own))
    bump, bend = levels * (1 - levels), torch.addcmul(slopes, slopes, levels, value=-2)
    effect = _piece_sums(knots, bump, bend).sum(1, keepdim=True)
    effect += ends[:, :1] * bump[:, :1] - ends[:, 1:] * bump[:, -1:]
    tilt = (missing / effect).nan_to_num_(0.0).clamp_(-most, most)
    return Cubics(knots, bump.mul_(tilt).add_(levels), bend.mul_(tilt).add_(slopes), ends)


def quantiles(cubics: Cubics, wanted: Tensor, steps: int, with_sums: bool) -> Tensor:
    """At the levels `wanted` (R, K), by so many `steps` of Newton's method: shape (1, R, K).

    `with_sums`, their integrals from the level 0 follow: shape (2, R, K).
    """
    knots, levels, slopes, ends = cubics
    if not wanted.requires_grad and (loop := _loop("quantiles", levels)):
        out = np.empty((1 + with_sums, *wanted.shape))
        loop(*map(compiled.array, (*cubics, wanted)), steps, out)
        return torch.from_numpy(out)
    inner = wanted.clamp(levels[:, :1], levels[:, -1:])
    index = torch.searchsorted(levels, inner.contiguous()).sub_(1).clamp_(0, len(knots) - 2)
    left, width, a, b, c, d = cubics.pieces(index)
    goal = inner - a
    t = (goal / (b + c + d)).nan_to_num_(0.0).clamp_(0, 1)
    twice, thrice = 2 * c, 3 * d
    for _ in range(steps):
        miss = torch.addcmul(b, t, torch.addcmul(c, t, d)).mul_(t).sub_(goal)
        step = miss.div_(torch.addcmul(b, t, torch.addcmul(twice, t, thrice))).nan_to_num_(0.0, 0.0, 0.0)
        # Halfway to an end at most, since the slope may vanish there.
        t = (t - step).clamp_(t / 2, (t + 1) / 2)
    x = torch.addcmul(left, t, width)
    found = torch.where(wanted > levels[:, -1:], ends[:, 1:], torch.where(wanted <= levels[:, :1], ends[:, :1], x))
    if not with_sums:
        return found[None]
    sums = torch.nn.functional.pad(_piece_sums(knots, levels, slopes), (1, 0)).cumsum_(1).gather(1, index)
    sums += x * goal - width * t * t * (b / 2 + t * (c / 3 + t * d / 4))
    below, above = torch.minimum(wanted, levels[:, :1]), (wanted - levels[:, -1:]).clamp_(min=0)
    return torch.stack([found, sums.addcmul_(below, ends[:, :1]).addcmul_(above, ends[:, 1:])])


def add_moved(
    out: Tensor, x: Tensor, cubics: Cubics, rows: Tensor, shift: Tensor, weight: Tensor, place: Tensor
) -> None:
    """Adds to the rows `place` of `out` (2, R, N) the `weight`ed levels and slopes of `rows`, at `x` (N,) + `shift`.

    These four are (E,). `x` ascends.
    """
    knots, levels, slopes, ends = cubics
    if loop := _loop("add_moved", out):
        loop(out.numpy(), *map(compiled.array, (x, knots, levels, slopes, rows, shift, weight, place)))
        return
    there = Cubics(knots, levels[rows], slopes[rows], ends).around(x + shift[:, None])
    out.index_add_(1, place, torch.stack([there.level(), there.slope()]).mul_(weight[:, None]))
