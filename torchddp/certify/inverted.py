"""A question about the true returns, and what answers it from sums of their transform."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import ROUNDING, block_size, extremes, slices
from .centred import Centred
from .sums import Interval, Sum

#: More than the share by which one sum is rounded.
EPSILON = 2.3e-16
# One sum serves the states whose scales lie within this factor, in at most so many groups.
_ALIKE, _GROUPS = 20.0, 6


@dataclass
class Query:
    """Of `rows` (R,) at `values` (R, N). `kind` is as in `intervals.interval`. Proofs narrow `low` and `high`."""

    kind: str
    rows: Tensor
    values: Tensor
    low: Tensor
    high: Tensor
    #: The width that the user asked for, if any.
    asked: float | None = None
    #: About the quantiles (R, N) that a CVaR or a quantile asks for.
    guess: Tensor | None = None
    #: If not 0, returns are multiples of this, and a CDF is asked for half way between two.
    unit: float = 0.0

    @property
    def width(self) -> Tensor:
        return (self.high - self.low).nan_to_num(0.0, math.inf)


class Inverted(ABC):
    """It keeps what the intervals of one model share. `scale` (S,) is about the spread of each return."""

    def __init__(self, model: Centred, scale: Tensor, shown: Tensor) -> None:
        self.model, self.scale, self.shown = model, scale, shown
        #: True once it was asked anything.
        self.has_run = False

    @abstractmethod
    def sharpen(self, query: Query) -> bool:
        """Narrows it by sums that need the returns to be smooth. True if no other proof need follow."""

    def blur(self, query: Query) -> bool:
        """The same, by sums for any law."""
        return False

    @cached_property
    def _group(self) -> Tensor:
        """A number (S,) that the states of like scale share."""
        least = extremes(self.scale[self.shown], self.scale[self.shown] > 0)[0]
        return ((self.scale / least).log() / math.log(_ALIKE)).nan_to_num_(0.0).clamp_(0, _GROUPS - 1).long()

    def _groups(self, query: Query, is_open: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each group with entries in `is_open` (R, N): its number, its states that are shown, and those entries."""
        own, is_spread = self._group[query.rows], self.scale[self.shown] > 0
        for number in own[is_open.any(1)].unique().tolist():
            yield (
                number,
                self.shown[is_spread & (self._group[self.shown] == number)],
                is_open & (own == number)[:, None],
            )

    def _wanted(self, query: Query, share: float) -> Tensor:
        """The widths (R, N) that were asked for, or else a `share` of each scale."""
        if query.asked is not None or query.kind == "cdf":
            return torch.full_like(query.values, query.asked or share)
        # No interval is narrower than the rounding of its ends.
        return (share * self.scale + ROUNDING * self.model.offset.abs())[query.rows, None].expand_as(query.values)

    def _open(self, query: Query, wanted: Tensor | float = -1.0) -> Tensor:
        """The entries (R, N) that are too wide, and that a sum may narrow."""
        is_open = (self.scale[query.rows, None] > 0) & query.values.isfinite() & (query.width > wanted)
        return is_open if query.kind == "cdf" else is_open & (query.values > 0) & (query.values < 1)

    def _signs(self, query: Query) -> Tensor:
        """The tail, -1 or 1, that each entry lies in."""
        if "cvar" in query.kind:
            return torch.full_like(query.values, 1 if query.kind == "upper cvar" else -1).long()
        middle = (self.model.offset + self.model.centre)[query.rows, None] if query.kind == "cdf" else 0.5
        return 2 * (query.values > middle).long() - 1

    def _narrow(self, query: Query, sums: dict[int, Sum], is_open: Tensor) -> None:
        signs = self._signs(query)
        for sign, own in sums.items():
            some = (is_open & (signs == sign)).any(1).nonzero()[:, 0]
            for part in slices(len(some), own.cost(query.values.shape[1]), block_size(some.device)):
                low, high = self._read(query, own[query.rows[some[part]]], sign, some[part])
                query.low[some[part]] = torch.fmax(query.low[some[part]], low)
                query.high[some[part]] = torch.fmin(query.high[some[part]], high)

    def _read(self, query: Query, own: Sum, sign: int, some: Tensor) -> Interval:
        values, offset, error = query.values[some], self.model.offset[query.rows[some], None], self.model.offset_error
        if query.kind == "cdf":
            y = sign * (values - offset)
            low, high = (own.tail(y + error)[0], own.tail(y - error)[1]) if error else own.tail(y)
            return (low, high) if sign < 0 else (1 - high - EPSILON, 1 - low + EPSILON)
        guess = None if query.guess is None else sign * (query.guess[some] - offset)
        if query.kind == "quantile":
            # Rounding 1 - level may raise or lower the share, unless the level is at least a half.
            low, high = own.quantile(values if sign < 0 else (1 - values).masked_fill(values < 0.5, math.nan), guess)
        else:
            low, high = own.tail_mean(values, guess)
        low, high = (offset - high, offset - low) if sign < 0 else (offset + low, offset + high)
        return low - (EPSILON * low.abs() + error), high + (EPSILON * high.abs() + error)
