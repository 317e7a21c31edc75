"""A solution that is a geometric law on a lattice: the tail of a long episode's cost."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.tensors import F64
from .base import Solution, wave
from .distribution import ReturnDistribution
from .spacing import Spacing

# `particles` lists every outcome until this much is left, if they are no more than the second figure.
_LEFT, _MAX_LISTED = 1e-9, 1 << 21


@dataclass(frozen=True)
class Geometric(Solution):
    """(`first` + `sign` K) `numerator` / `denominator`, where P(K >= k) = exp(-`rate` k). Tensors are (R, 1)."""

    first: Tensor
    rate: Tensor
    sign: int
    numerator: int
    denominator: int
    #: How many outcomes `particles` lists one by one.
    listed: int

    @staticmethod
    def length(rate: Tensor, mass: Tensor) -> int:
        """The `listed` for tails that have `mass` (R, 1) of their states' laws."""
        needed = math.ceil(float(((mass / _LEFT).log() / rate).max().clamp(min=0)))
        return needed if needed <= _MAX_LISTED else 0

    def __len__(self) -> int:
        return len(self.first)

    @property
    def device(self) -> torch.device:
        return self.first.device

    @property
    def width(self) -> int:
        return 2

    def __getitem__(self, rows: Tensor | slice) -> "Geometric":
        return replace(self, first=self.first[rows], rate=self.rate[rows])

    def _value(self, count: Tensor) -> Tensor:
        return (self.first + self.sign * count) * self.numerator / count.new_tensor([self.denominator])

    def _beyond(self, x: Tensor) -> Tensor:
        """The log of the mass on the far side of x, with x itself counted as below."""
        near = (self.sign * (x * self.denominator / self.numerator - self.first)).round_()
        count = near + ((self._value(near) <= x) if self.sign > 0 else (self._value(near) > x))
        return -self.rate * count.clamp_(min=0)

    def cdf(self, x: Tensor) -> Tensor:
        return -self._beyond(x).expm1() if self.sign > 0 else self._beyond(x).exp()

    def sf(self, x: Tensor) -> Tensor:
        return self._beyond(x).exp() if self.sign > 0 else -self._beyond(x).expm1()

    def _count(self, rest: Tensor) -> Tensor:
        """The k with P(K > k) <= rest <= P(K >= k)."""
        count = -rest.clamp(min=1e-300).log() / self.rate
        return ((count - 1e-9).ceil() - 1).clamp_(min=0) if self.sign > 0 else (count + 1e-9).floor()

    def quantiles(self, levels: Tensor) -> Tensor:
        return self._value(self._count(1 - levels.to(F64) if self.sign > 0 else levels.to(F64)))

    def _far_sums(self, shares: Tensor) -> Tensor:
        """The integral of K over its highest `shares`."""
        count = self._count(shares)
        return shares * count + (-self.rate * count).exp() / self.rate.expm1()

    def integrated_quantile(self, levels: Tensor) -> Tensor:
        counts = 1 / self.rate.expm1() - self._far_sums(1 - levels) if self.sign > 0 else self._far_sums(levels)
        return (levels * self.first + self.sign * counts) * self.numerator / self.denominator

    def moments(self) -> Tensor:
        mean = 1 / self.rate.expm1()
        return torch.cat([self._value(mean), mean * (1 + mean) * (self.numerator / self.denominator) ** 2], 1)

    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        turn = t * (self.numerator / self.denominator)
        rest = torch.complex(*torch.broadcast_tensors(-self.rate, self.sign * turn)).expm1()
        return wave(self.first * turn) * (-self.rate).expm1() / rest

    def size(self, spacing: Spacing) -> int:
        return self.listed + (1 if self.listed else spacing.size)

    def particles(self, spacing: Spacing) -> ReturnDistribution:
        if not self.listed:
            bounds = spacing.bounds(self.device).expand(len(self), -1)
            ends, probs = self.quantiles(bounds), bounds.diff(dim=1)
            atoms = (self.integrated_quantile(bounds).diff(dim=1) / probs).clamp_(ends[:, :-1], ends[:, 1:])
            return ReturnDistribution.unchecked(atoms, probs)
        counts = torch.arange(self.listed + 1, dtype=F64, device=self.device).repeat(len(self), 1)
        probs = (-self.rate * counts).exp_()
        probs[:, :-1] *= -(-self.rate).expm1()
        counts[:, -1:] += 1 / self.rate.expm1()
        atoms = self._value(counts)
        return ReturnDistribution.unchecked(*((atoms, probs) if self.sign > 0 else (atoms.flip(1), probs.flip(1))))
