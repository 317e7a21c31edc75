"""A tail as a sum of M(z_k) exp(-z_k y) w_k / z_k, and what follows from bounds on it (lemmas 12 and 16).

Y is sign (G - offset). With z_k^2 below, the sum is E(Y - y)+, and with 1 it is the density. Subclasses choose the
z_k and the weights w_k, and bound what the sum leaves out. The lemmas are in docs/proofs.md.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import ROUNDING, slices, tile_size
from ..laws.base import wave
from ..laws.spacing import FARTHEST_LEVEL

Interval = tuple[Tensor, Tensor]
#: Lemma 11's h, as a share of the period.
HAIR = 1e-14
# A series that cuts off more than this share of its first term is not worth summing.
_USEFUL = 1e-3
_MOST_SEARCHES = 60
# So many margins are tried about a quantile, each this much wider than the last: without a blur, and with one.
_WIDENINGS = (5, 4.0), (24, 1.35)
# From this many points a row on, Horner's rule is quicker than a sine for each term.
_MANY_POINTS = 32
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Sum(ABC):
    """Of R states. Tensors are (R, 1) unless they say otherwise, and methods take and give (R, N)."""

    #: True if the z_k are evenly spaced.
    is_even: ClassVar[bool] = True
    tilt: float
    period: float
    #: M(z_k) is within exp(`log`) `radius` of exp(`log`) `values` (R, K). The radius may be (R, K) too.
    log: Tensor
    radius: Tensor
    values: Tensor
    #: The later terms of the sums with 1, z and z^2 add up to at most exp of these (R, 3), at y = 0.
    log_rest: Tensor
    centre: Tensor
    spread: Tensor
    #: M is that of Y plus Normal noise with this deviation. The public methods still bound Y's own law.
    blur: float = field(default=0.0, kw_only=True)

    @abstractmethod
    def _points(self) -> tuple[Tensor, Tensor]:
        """The z_k and their weights (K,). Each stands for its conjugate too."""

    @abstractmethod
    def _tail(self, y: Tensor, total: Tensor) -> Interval:
        """`tail` of the blurred law, from the `total` of its sum."""

    @abstractmethod
    def _stop_loss(self, y: Tensor, total: Tensor) -> Interval: ...

    @abstractmethod
    def _bracket(self, share: Tensor) -> Interval:
        """Where to look for a quantile."""

    def _base(self, y: Tensor, power: int) -> Tensor | float:
        """What a sum has besides its terms."""
        return 0.0

    def _missed_bumps(self, y: Tensor) -> Tensor | float:
        """How far the sum for E exp(-(Y - y)^2 / (2 blur^2)) may fall short, by its negative copies."""
        return 0.0

    def __getitem__(self, rows: Tensor) -> Self:
        parts: dict[str, Any] = {}
        for name, own in ((entry.name, getattr(self, entry.name)) for entry in fields(self)):
            if not isinstance(own, float):
                parts[name] = own[rows] if isinstance(own, Tensor) else own.rows(rows)
        return replace(self, **parts)

    def cost(self, points: int) -> int:
        """The numbers that a row holds while so many `points` are read."""
        return self.values.shape[1] + 64 * points

    def _sums(self, y: Tensor, *powers: int) -> list[Tensor]:
        z, weights = self._points()
        factors, out = torch.stack([weights / z**power for power in powers]), y.new_empty(len(powers), *y.shape)
        by_horner = self.is_even and y.shape[1] >= _MANY_POINTS and len(z) > 1
        budget = tile_size(y.device)
        for rows in slices(len(y), 2 * y.shape[1] if by_horner else y.shape[1] * len(z), budget):
            check_time()
            terms = self.values[rows, None] * factors
            if by_horner:
                out[:, rows] = _by_horner(terms, z.imag, y[rows])
                continue
            for part in slices(y.shape[1], len(terms) * len(z), 8 * budget):
                phase = z.imag[:, None] * y[rows, None, part]
                out[:, rows, part] = (terms.real @ phase.cos() + terms.imag @ phase.sin_()).transpose(0, 1)
        size = (self.log - self.tilt * y).exp()
        return [total * size + self._base(y, power) for total, power in zip(out, powers)]

    def _error(self, y: Tensor, power: int) -> Tensor:
        """Of a sum: from the values, from rounding, from the hair, and from the terms that are left out."""
        z, weights = self._points()
        weights, hair = weights / z.abs() ** power, HAIR * self.period
        sizes = self.values.real.abs().add_(self.values.imag.abs())
        plain, steep = (sizes @ torch.stack([weights, weights * z.abs()], 1)).split(1, 1)
        own = (self.radius * (weights * (1 + hair * z.abs()))).sum(1, keepdim=True)
        own = own + ROUNDING * (1 + len(z) / 16 + self.log.abs()) * plain + (hair + ROUNDING * y.abs()) * steep
        rest = self.log_rest[:, power, None]
        return 1.001 * (own * (self.log - self.tilt * y).exp() + (rest - self.tilt * y).exp())

    def _with_bump(self, y: Tensor, power: int) -> tuple[Tensor, Tensor | float]:
        """The sum, and a bound on E exp(-(Y - y)^2 / (2 blur^2)), which is a multiple of the blurred density."""
        if not self.blur:
            return self._sums(y, power)[0], 0.0
        total, density = self._sums(y, power, 0)
        return total, (_ROOT_TWO_PI * self.blur * (density + self._error(y, 0)) + self._missed_bumps(y)) * 1.001

    def tail(self, y: Tensor) -> Interval:
        """Bounds that hold both P(Y > y) and P(Y >= y)."""
        total, bump = self._with_bump(y, 1)
        low, high = self._tail(y, total)
        return (low - bump / 2).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1), (high + bump / 2).nan_to_num(1, 1, 1).clamp(0, 1)

    def stop_loss(self, y: Tensor) -> Interval:
        """Bounds on E(Y - y)+."""
        total, bump = self._with_bump(y, 2)
        low, high = self._stop_loss(y, total)
        return low - bump * self.blur / _ROOT_TWO_PI, high

    def _root(self, share: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
        """About where the sum is `share`, and its slope there: Newton's method, kept within a bracket."""
        low, high = (end.expand_as(share).clone() for end in self._bracket(share))
        y = (low + high) / 2
        y = y if guess is None else torch.where(share < FARTHEST_LEVEL, y, guess.clamp(low, high))
        rows, slope, own = torch.arange(len(y), device=y.device), torch.ones_like(y), self
        for _ in range(_MOST_SEARCHES):
            here, (total, density) = y[rows], own._sums(y[rows], 1, 0)
            miss = total - share[rows]
            below, above = torch.where(miss > 0, here, low[rows]), torch.where(miss > 0, high[rows], here)
            step = here + miss / density
            is_near = (step >= below) & (step <= above) & (miss.abs() < share[rows])
            step = torch.where(is_near, step, (below + above) / 2)
            low[rows], high[rows], y[rows], slope[rows] = below, above, step, density.abs()
            # Newton's next step would be about the square of this one.
            is_moving = ((step - here).abs() > (0.1 * self.blur or 1e-5 * own.spread)).any(1)
            if not len(moving := is_moving.nonzero()[:, 0]):
                break
            rows, own = rows[moving], own if len(moving) == len(rows) else own[moving]
        return y, slope

    def quantile(self, share: Tensor, guess: Tensor | None = None) -> Interval:
        """Bounds on every y with P(Y > y) <= `share` <= P(Y >= y). The search is a guess, and each end is checked."""
        y, density = self._root(share, guess)
        if self.blur:
            margin = torch.full_like(y, 1.4 * self.blur)
        else:
            least, most = self.tail(y)
            margin = 1.05 * torch.maximum(share - least, most - share) / density + ROUNDING * y.abs()
        low, high = torch.full_like(y, -math.inf), torch.full_like(y, math.inf)
        rows, own, (count, growth) = torch.arange(len(y), device=y.device), self, _WIDENINGS[self.blur > 0]
        for _ in range(count):
            left, right = y[rows] - margin[rows], y[rows] + margin[rows]
            least, most = own.tail(torch.cat([left, right], 1))
            low[rows] = torch.where(least.chunk(2, 1)[0] > share[rows], low[rows].maximum(left), low[rows])
            high[rows] = torch.where(most.chunk(2, 1)[1] < share[rows], high[rows].minimum(right), high[rows])
            if not len(unsure := ((high - low).isinf() & y.isfinite())[rows].any(1).nonzero()[:, 0]):
                break
            rows, own, margin = rows[unsure], own if len(unsure) == len(rows) else own[unsure], margin * growth
        return low, high

    def tail_mean(self, share: Tensor, guess: Tensor | None = None) -> Interval:
        """Bounds on the mean of the highest `share` of Y (lemma 12)."""
        low, high = self.quantile(share, guess)
        y = (low + high) / 2
        (least, most), (under, over) = self.tail(y), self.stop_loss(y)
        slope = torch.maximum(most - share, share - least) / share
        margin = ROUNDING * (y.abs() + over.abs() / share)
        ends = y + under / share - slope * (high - low) / 2 - margin * (1 + slope), y + over / share + margin
        return ends[0].nan_to_num(-math.inf, -math.inf, -math.inf), ends[1].nan_to_num(math.inf, math.inf, math.inf)


def _by_horner(terms: Tensor, t: Tensor, y: Tensor) -> Tensor:
    """The real parts (P, R, N) of the sums of `terms` (R, P, K) times exp(-i `t` `y`), for even `t` (K,)."""
    turn, columns = wave(y * ((t[0] - t[-1]) / (len(t) - 1))), terms.permute(2, 1, 0)[..., None].unbind()
    total = columns[-1] * torch.ones_like(turn)
    for column in columns[-2::-1]:
        torch.addcmul(column, total, turn, out=total)
    return (total * wave(-t[0] * y)).real


def first_enough(rest: Tensor, size: Tensor | float, goal: float) -> int | None:
    """The first column of `rest` (R, K) that meets `goal`, or is nearly as low as the last. None if no row gains."""
    if not bool((is_useful := rest[:, -1] <= _USEFUL * size).any()):
        return None
    return int((rest > (2 * rest[:, -1:]).clamp(min=goal))[is_useful].sum(1).max())


def log_rests(envelope: Tensor, t: Tensor, hair: float) -> Tensor:
    """The logs (S, K, 3) of lemma 11's bounds on the terms beyond each `t` (K,), from their log `envelope` (S, K)."""
    first = torch.cat([t.log().diff(), 1 + (2 / (hair * t[-1:])).log().clamp(min=0)])
    second = torch.cat([-t.reciprocal().diff(), 1 / t[-1:]])
    terms = envelope[:, :, None] + (torch.stack([first, second], 1) / math.pi).log()
    rests = terms.flip(1).logcumsumexp(1).flip(1).nan_to_num_(math.inf, math.inf)
    return torch.nn.functional.pad(rests, (1, 0), value=math.inf)


def blurred_rests(blur: float, last: Tensor) -> Tensor:
    """`log_rests` (3,) beyond the frequency `last` (), of a function that is at most exp(-(`blur` t)^2 / 2)."""
    powers = torch.arange(1, 4, dtype=last.dtype, device=last.device)
    return -((blur * last) ** 2) / 2 - math.log(math.pi * blur**2) - powers * last.log()


def blurred_reach(goal: float) -> float:
    """The blur times the last frequency, so that the later terms leave about `goal`."""
    return math.sqrt(2 * math.log(1 / min(goal, 1e-3)) - 7)
