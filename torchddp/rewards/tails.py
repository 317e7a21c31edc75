"""The tails of laws that are known by their quantiles, and a quadrature that reaches to their ends.

At the depth s, which is the level e^-s, quantiles are asked for as deep as they can be trusted. Beyond, they go on
like exp(index * s) * s^bend. That is exact for the power tails of Pareto and the light ones of Weibull, and has the
leading terms of a power times a logarithm.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64

# The tail is probed at the levels 2^-k, for which 1 - level is exact, and at levels 2^6 times as large.
_PROBES, _SPAN = (8, 10, 13, 18, 24, 30, 36, 42, 60, 84, 120, 170, 240, 340, 480, 680, 960), 6
# So many of the probes are within reach of 1 - level. The others count only where the CDF confirms them.
_NEAR = 8
# A tail that falls faster than this power is treated as having all moments. No tail is given less than the second.
_LIGHT_POWER, _LEAST_POWER = 15.0, 0.005
# The nodes lie at the log-odds 8 sinh(t / 8), for t in even steps, out to this depth.
_STRETCH, _STEP, _DEPTH = 8.0, 0.12, 2e4

#: A function of one side of n laws, on tensors (n, N).
Side = Callable[[Tensor], Tensor]


class Tail:
    """The upper tail of n laws, from `isf` and `sf`. All attributes are (n, 1).

    Attributes:
        power: moments below it exist.
        has_mgf: the tail falls at least as fast as an exponential.
    """

    def __init__(self, isf: Side, sf: Side, like: Tensor, is_deep: bool, is_continuous: bool) -> None:
        """`like` is (n,). Without `is_deep`, only levels that are within reach of 1 - level are asked for."""
        self._isf = isf
        depths = like.new_tensor(_PROBES, dtype=F64) * math.log(2)
        values, gaps, answers = _probed(isf, sf, len(like), like.device, is_deep)
        trusted = (gaps.isfinite() & (gaps > 0)).cumprod(1).sum(1, keepdim=True)
        ends = (gaps[:, :_NEAR] == 0).any(1, keepdim=True)
        last = trusted.clamp(min=1) - 1
        self._depth = torch.where(ends, depths[_NEAR - 1], depths[last])
        self._value = torch.where(ends, values[:, _NEAR - 1 : _NEAR], values.gather(1, last))

        # The last four probes that can be trusted, each at the middle of its gap.
        used = trusted.clamp(min=4) - 4 + torch.arange(4, device=like.device)
        depth, growth = depths[used] - _SPAN * math.log(2) / 2, gaps.gather(1, used).log()
        rises, steps, log_steps = growth.diff(dim=1), depth.diff(dim=1), depth.log().diff(dim=1)
        slope = rises[:, 1:].sum(1, keepdim=True) / steps[:, 1:].sum(1, keepdim=True)
        earlier, index = ((rises / log_steps).diff(dim=1) / (steps / log_steps).diff(dim=1)).split(1, 1)
        is_known = ~ends & (trusted >= 4)
        is_heavy = is_known & (slope > 1 / _LIGHT_POWER)
        # An index that keeps falling belongs to a tail like the lognormal's, which is lighter than any power.
        is_power = is_heavy & (index > 1 / _LIGHT_POWER) & (index > 0.95 * earlier)
        overflows = ~ends & (trusted < 4)

        power = (1 / index).clamp(min=_LEAST_POWER)
        # A measured 1.001 must not promise a mean.
        doubt = torch.where(trusted > _NEAR + 4, 1e-3, 1e-2) * power
        power = torch.where((power - power.round()).abs() < doubt, power.round(), power)
        self.power = torch.where(is_power, power, math.inf).masked_fill(overflows, _LEAST_POWER)

        light_bend = rises.sum(1, keepdim=True) / log_steps.sum(1, keepdim=True)
        self.has_mgf = ends | (is_known & ~is_heavy & (light_bend < (3 / self._depth if is_continuous else 0.5)))
        self._index = torch.where(is_power, index, torch.where(is_heavy, index.clamp(0, 0.49), 0.0))
        heavy_bend = (rises[:, 2:] - index * steps[:, 2:]) / log_steps[:, 2:]
        self._bend = torch.where(is_heavy, heavy_bend, torch.where(is_known, (light_bend + 1).clamp(min=0), 0.0))
        share = -self._growth(self._depth - _SPAN * math.log(2)).expm1()
        self._log_scale = torch.where(share > 1e-3, (gaps.gather(1, last) / share).log(), -math.inf)

        # A tail that is cut off far out does not go on as it began, so its quantiles are asked for all the way.
        end = isf(like.new_zeros(len(like), 1, dtype=F64))
        is_capped = answers & is_heavy & end.isfinite()
        self._depth, self._value = (
            torch.where(is_capped, depths[-1], self._depth),
            torch.where(is_capped, end, self._value),
        )
        self._log_scale.masked_fill_(is_capped, -math.inf)

    def _growth(self, depth: Tensor) -> Tensor:
        return self._index * (depth - self._depth) + self._bend * (depth / self._depth).log()

    def log_offsets(self, odds: Tensor, median: Tensor) -> Tensor:
        """The log (n, N) of how far the quantiles at the ascending log-odds `odds` (N,) lie above `median` (n, 1)."""
        asked = int((odds <= self._depth.max()).sum())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = self._isf((-torch.minimum(odds[:asked], self._depth)).sigmoid())
        near = (torch.minimum(values, self._value) - median).clamp(0, 1e300).log()
        growth = self._growth(torch.maximum(odds, self._depth)).clamp(min=0)
        last = (self._value - median).clamp(0, 1e300).log()
        far = torch.logaddexp(last, self._log_scale + growth + (-(-growth).expm1()).log())
        return torch.where(odds <= self._depth, torch.nn.functional.pad(near, (0, len(odds) - asked)), far)


def _probed(isf: Side, sf: Side, count: int, device: torch.device, is_deep: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The quantiles at the probes and the gaps before them (n, probes), NaN where they are not known.

    The last result (n, 1) marks the laws that gave a number at every probe, right or not.
    """
    levels = torch.tensor([[0.5**k, 0.5 ** (k - _SPAN)] for k in _PROBES], dtype=F64, device=device)
    values = levels.new_full((count, *levels.shape), math.nan)
    values[:, :_NEAR] = isf(levels[:_NEAR].flatten().expand(count, -1)).view(count, -1, 2)
    answers = torch.zeros(count, 1, dtype=torch.bool, device=device)
    if is_deep:
        # SciPy's laws and the user's may fail in any way this far out.
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            asked = levels[_NEAR:].flatten().expand(count, -1)
            far = isf(asked)
            answers = far.isfinite().all(1, keepdim=True)
            is_confirmed = far.isfinite() & ((sf(far.nan_to_num(0.0, 0.0, 0.0)) / asked - 1).abs() < 1e-4)
            values[:, _NEAR:] = torch.where(is_confirmed, far, math.nan).view(count, -1, 2)
    return values[..., 0], values[..., 0] - values[..., 1], answers


class Quadrature(NamedTuple):
    """The trapezoid rule in stretched log-odds. Its nodes are `median` (n, 1), and N to each side of that."""

    median: Tensor
    #: (2, n, N): the logs of the distances below and above the median, since they may overflow.
    log_offsets: Tensor
    #: (N,). The first node of each side is the median, with half of its weight.
    log_weights: Tensor

    @classmethod
    def of(cls, lower: Tail, upper: Tail, median: Tensor, detail: int) -> "Quadrature":
        """`lower` is the upper tail of -X. The nodes are `detail` times as close as usual."""
        count = math.ceil(detail * math.asinh(_DEPTH / _STRETCH) * _STRETCH / _STEP)
        t = torch.arange(count, dtype=F64, device=median.device) * (_STEP / detail / _STRETCH)
        odds = _STRETCH * t.sinh()
        weights = t.cosh().log() - odds - 2 * (-odds).exp().log1p() - math.log(2) * (t == 0).to(F64)
        offsets = torch.stack([lower.log_offsets(odds, -median), upper.log_offsets(odds, median)])
        return cls(median, offsets, weights - weights.logsumexp(0) - math.log(2))

    def _sums(self, order: int) -> Tensor:
        return (order * self.log_offsets + self.log_weights).exp().sum(2)

    @property
    def mean(self) -> Tensor:
        return self.median[:, 0] + self._sums(1).diff(dim=0)[0]

    @property
    def variance(self) -> Tensor:
        return self._sums(2).sum(0) - self._sums(1).diff(dim=0)[0] ** 2

    @property
    def outcomes(self) -> tuple[Tensor, Tensor]:
        """The ascending nodes (n, 2 N) as distances from the median, and their log weights (2 N,)."""
        below, above = self.log_offsets.exp().clamp(max=1e150)
        return torch.cat([-below.flip(1), above], 1), torch.cat([self.log_weights.flip(0), self.log_weights])
