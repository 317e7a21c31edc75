"""How probability is cut into cells: evenly in the middle, and ever finer towards both tails."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import CPU, F64, interpolate

#: Auto's default accuracy, and the level down to which it resolves quantiles.
ACCURACY, FARTHEST_LEVEL = 1e-3, 1e-6
#: The share of itself by which the level of such a quantile may be off.
TAIL_ERROR = 0.1
# In the tails a cell holds this share of the level, which fades out below the next figure. A point within a cell is
# then within 10% of every level there.
_TAIL_SHARE, _TAIL_FLOOR = 0.12, 3e-7
# Farther out, a few cells keep very rare outcomes apart.
_FAR_SHARE, _FAR_FLOOR = 2.0, 1e-12
# Cells of the middle, and of the shoulders between middle and tails, for each 1 / accuracy. With them the largest cell
# holds 0.92 of the accuracy. The shoulders' cells halve the Cramér error under heavy tails.
_MIDDLE, _SHOULDER = 0.91, 0.1
_TABLE = 8192


@dataclass(frozen=True)
class Tails:
    """Cells for the tails: each holds `share` of its level down to about `floor`."""

    share: float = _TAIL_SHARE
    floor: float = _TAIL_FLOOR


USUAL_TAILS = Tails()


@dataclass(frozen=True)
class Spacing:
    """`size` cells in the proportions that suit `accuracy` and `tails`."""

    accuracy: float
    size: int
    tails: Tails = USUAL_TAILS

    @classmethod
    def enough_for(cls, accuracy: float, tails: Tails = USUAL_TAILS) -> "Spacing":
        return cls(accuracy, math.ceil(2 * _half_count(accuracy, tails)), tails)

    def resized(self, size: int) -> "Spacing":
        return Spacing(self.accuracy, size, self.tails)

    def cell(self, levels: Tensor) -> Tensor:
        """Where `levels` lie among the cells, from 0 to `size`."""
        scale = self.size / (2 * _half_count(self.accuracy, self.tails))
        return _count(levels, self.accuracy, self.tails).mul_(scale).add_(self.size / 2)

    def level(self, cells: Tensor) -> Tensor:
        """The inverse of `cell`."""
        table, place = _levels(self.accuracy, self.tails, cells.device), cells * (_TABLE / self.size)
        index = place.floor().clamp_(0, _TABLE - 1)
        share, index = place.sub_(index), index.long()
        return torch.lerp(table.take(index), table.take(index + 1), share)

    def bounds(self, device: torch.device) -> Tensor:
        """The levels between the cells, from 0 to 1: shape (size + 1,)."""
        return self.level(torch.arange(self.size + 1, dtype=F64, device=device))


def _count(levels: Tensor, accuracy: float, tails: Tails) -> Tensor:
    """The cells between the median and each level."""
    rest = 1 - levels
    count = (levels.sqrt() - rest.sqrt()).mul_(_SHOULDER / accuracy).add_(levels - 0.5, alpha=_MIDDLE / accuracy)
    for share, floor in ((tails.share, tails.floor), (_FAR_SHARE, _FAR_FLOOR)):
        count.add_(((levels + floor) / (rest + floor)).log_(), alpha=1 / share)
    return count


@functools.lru_cache(maxsize=256)
def _half_count(accuracy: float, tails: Tails) -> float:
    return float(_count(torch.ones(1, dtype=F64, device=CPU), accuracy, tails))


@functools.lru_cache(maxsize=256)
def _levels(accuracy: float, tails: Tails, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        known = torch.linspace(-36, 0, 8 * _TABLE, dtype=F64, device=CPU).sigmoid()
        wanted = torch.linspace(-_half_count(accuracy, tails), 0, _TABLE // 2 + 1, dtype=F64, device=CPU)
        lower = interpolate(wanted[None], _count(known, accuracy, tails)[None], known[None])[0]
        lower[0] = 0
        return torch.cat([lower, 1 - lower[:-1].flip(0)]).to(device)


def tail_levels(size: int, last: float, device: torch.device) -> Tensor:
    """`size` ascending levels from `last` to 1 - `last`: 30% of them even in log-odds, and the rest even."""
    # With few levels, the far tails are not worth them.
    reach = math.log(1 / max(last, min(0.1, 0.03 / size**3)) - 1)
    odds = torch.linspace(-1, 1, 4097, dtype=F64, device=device)
    measure = 0.15 * (odds + 1) + 0.7 * (odds * reach).sigmoid()
    even = torch.lerp(measure[0], measure[-1], torch.linspace(0, 1, size, dtype=F64, device=device))
    return (interpolate(even[None], measure[None], odds[None])[0] * reach).sigmoid()
