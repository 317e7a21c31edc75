"""Families whose outcomes can be listed: fixed rewards, tables of values, and counts."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import F64, row_ids
from ..laws.distribution import cumulative, quantiles
from .family import Family, LogCF, log_mean_exp
from .real_line import LIGHT
from .special import betainc, gammainc

# A count's list of outcomes leaves out this much of each tail, which is below the rounding of its CDF.
_NEGLIGIBLE = 1e-17


class Discrete(Family):
    continuous = False
    discrete = True
    traceable = False
    blend_width = 0.0

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return LIGHT

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        values, probs = self.outcomes(like, *shape)
        return (values * probs).sum(-1)

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        values, probs = self.outcomes(like, *shape)
        return ((values - (values * probs).sum(-1, keepdim=True)) ** 2 * probs).sum(-1)

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        ids, heads = row_ids(t.new_zeros(len(t)), *(value[:, 0] for value in shape))
        values, probs = self.outcomes(t.new_zeros(len(heads)), *(value[heads, 0] for value in shape))
        values, probs = values.detach(), probs.detach()
        mean = (values * probs).sum(1, keepdim=True)
        return log_mean_exp(t, mean, values - mean, probs.log(), ids)

    def mgf_terms(self, like: Tensor, *shape: Tensor) -> int:
        return self.outcome_count(like, *shape) if type(self).log_mgf is Discrete.log_mgf else 1

    def _lookup(self, x: Tensor, shape: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """The outcomes of each law of `x`, and `x` with one row for each of them. A single law gets a single row."""
        shape = tuple(value.expand(len(x), *value.shape[1:]).reshape(len(x)).to(F64) for value in shape)
        like = x.new_zeros(len(x), dtype=F64)
        ids, heads = row_ids(like, *shape)
        values, probs = self.outcomes(like[heads], *(value[heads] for value in shape))
        if len(heads) == 1:
            return values.detach(), probs.detach(), x.reshape(1, -1)
        return values.detach()[ids], probs.detach()[ids], x.reshape(len(x), -1)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return quantiles(*self._lookup(u, shape)).reshape(u.shape).to(u.dtype)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        # Summing from the top keeps tiny levels apart. A level on a flat stretch gets its left end, like icdf.
        values, probs, levels = self._lookup(u, shape)
        goal = levels.to(F64) * (1 + 3e-12)
        return quantiles(values.flip(-1), probs.flip(-1), goal.clamp(max=1)).reshape(u.shape).to(u.dtype)

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        values, probs, points = self._lookup(x, shape)
        index = torch.searchsorted(values.contiguous(), points.contiguous(), right=True)
        moment = torch.nn.functional.pad(values * probs, (1, 0)).cumsum(-1).gather(-1, index)
        return (points * (cumulative(probs).gather(-1, index) - (points >= 0).to(F64)) - moment).reshape(x.shape)


class Constant(Discrete):
    """X = 0."""

    name = "constant"
    stable_power = 1.0
    fixed = True

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return torch.zeros_like(t), None

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (x >= 0).to(x.dtype)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return torch.zeros_like(u)

    isf = icdf

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return torch.zeros_like(like)

    def outcomes(self, like: Tensor, *shape: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(like)[:, None], torch.ones_like(like)[:, None]

    def outcome_count(self, like: Tensor, *shape: Tensor) -> int:
        return 1


class Table(Discrete):
    """Rows (L, K) of sorted values and their probabilities. Shape: the row."""

    name = "table"
    arity = 1

    def __init__(self, values: Tensor, probs: Tensor) -> None:
        self.values, self.probs = values, probs

    def outcomes(self, like: Tensor, *shape: Tensor) -> tuple[Tensor, Tensor]:
        rows = shape[0].detach().long()
        return self.values.to(like.device)[rows], self.probs.to(like.device)[rows]

    def outcome_count(self, like: Tensor, *shape: Tensor) -> int:
        return self.values.shape[1]

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        values, probs, points = self._lookup(x, shape)
        index = torch.searchsorted(values.to(x.dtype).contiguous(), points.contiguous(), right=True)
        return cumulative(probs).gather(-1, index).reshape(x.shape).to(x.dtype)

    def describe(self) -> dict[str, Any] | None:
        return {"name": self.name, "values": self.values.detach().tolist(), "probs": self.probs.detach().tolist()}


class Count(Discrete):
    """Laws on 0, 1, 2, ..."""

    def tail(self, k: Tensor, upper: bool, *shape: Tensor) -> Tensor:
        """P(X > k) if `upper`, else P(X <= k), at whole k >= 0."""
        raise NotImplementedError

    def log_mass(self, k: Tensor, *shape: Tensor) -> Tensor:
        raise NotImplementedError

    def largest(self, *shape: Tensor) -> Tensor | float:
        return math.inf

    def size_biased(self, *shape: Tensor) -> tuple[Tensor, ...]:
        """The shapes of the Y in this family with k P(X = k) = mean * P(Y = k - 1)."""
        raise NotImplementedError

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        x = x.clamp(min=0)
        return self.mean(x, *shape) * self.sf(x - 1, *self.size_biased(*shape)) - x * self.sf(x, *shape)

    def _whole(self, x: Tensor) -> Tensor:
        return x.floor().clamp(0, 2.0**53)

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.where(x < 0, 0.0, self.tail(self._whole(x), False, *shape))

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.where(x < 0, 1.0, self.tail(self._whole(x), True, *shape))

    def _search(self, u: Tensor, upper: bool, shape: tuple[Tensor, ...]) -> Tensor:
        """The least k whose lower tail reaches `u`, or whose upper tail has fallen to it, by bisection."""
        shape = tuple(value.detach().to(F64) for value in shape)
        slack = 1e-12 if u.dtype == F64 else 2.5e-7
        goal = u.to(F64) * (1 + slack if upper else 1 - slack)
        mean, variance = self.mean(goal, *shape), self.variance(goal, *shape)
        # 100 standard deviations hold all but e^-100 of a geometric law; the ratio covers a more skewed one.
        high = (goal * 0 + mean + 100 * (variance**0.5 + variance / (mean + 1e-300) + 1)).ceil()
        low = torch.full_like(high, -1.0)
        for _ in range(int(high.max().log2().ceil()) + 1 if high.numel() else 0):
            middle = ((low + high) / 2).floor().clamp_(min=0)
            tail = self.tail(middle, upper, *shape)
            reached = tail <= goal if upper else tail >= goal
            low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
        return torch.where(u == (0 if upper else 1), self.largest(*shape), high).to(u.dtype)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._search(u, False, shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._search(u, True, shape)

    def _span(self, like: Tensor, shape: tuple[Tensor, ...]) -> tuple[Tensor, int]:
        ids, heads = row_ids(like, *shape)
        level, distinct = torch.full_like(like[heads], _NEGLIGIBLE), [value[heads] for value in shape]
        low = self.icdf(level, *distinct)
        return low[ids], int((self.isf(level, *distinct) - low).max()) + 1

    def outcome_count(self, like: Tensor, *shape: Tensor) -> int:
        return self._span(like, shape)[1]

    def outcomes(self, like: Tensor, *shape: Tensor) -> tuple[Tensor, Tensor]:
        low, count = self._span(like, shape)
        values = low[:, None] + torch.arange(count, device=like.device)
        return values, self.log_mass(values, *(value[:, None] for value in shape)).softmax(-1)


def _log_coin(t: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The two parts of log(1 - p + p exp(i t))."""
    dip = 2 * (t / 2).sin() ** 2
    return (-2 * p * (1 - p) * dip).log1p().clamp(min=-700) / 2, torch.atan2(p * t.sin(), 1 - p * dip)


class Poisson(Count):
    """Shape: the mean."""

    name = "poisson"
    arity = 1

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return shape[0] * t.expm1()

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return -2 * shape[0] * (t / 2).sin() ** 2, shape[0] * t.sin()

    def tail(self, k: Tensor, upper: bool, *shape: Tensor) -> Tensor:
        return gammainc(k + 1, shape[0].expand_as(k), upper=not upper)

    def log_mass(self, k: Tensor, *shape: Tensor) -> Tensor:
        return torch.xlogy(k, shape[0]) - (k + 1).lgamma()

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0]

    variance = mean

    def size_biased(self, *shape: Tensor) -> tuple[Tensor, ...]:
        return shape

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return torch.poisson(shape[0].expand_as(like), generator)


class Binomial(Count):
    """Shapes: the trials and the chance of success."""

    name = "binomial"
    arity = 2

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        n, p = shape
        return n * torch.where(t.abs() < 1, (p * t.expm1()).log1p(), torch.logaddexp((-p).log1p(), p.log() + t))

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        modulus, phase = _log_coin(t, shape[1])
        return shape[0] * modulus, shape[0] * phase

    def tail(self, k: Tensor, upper: bool, *shape: Tensor) -> Tensor:
        n, p = shape
        rest = (n - k).clamp(min=1)
        return torch.where(k >= n, float(not upper), betainc(k + 1, rest, p) if upper else betainc(rest, k + 1, 1 - p))

    def log_mass(self, k: Tensor, *shape: Tensor) -> Tensor:
        n, p = shape[0].detach(), shape[1]
        rest = (n - k).clamp(min=0)
        log = torch.xlogy(k, p) + torch.special.xlog1py(rest, -p) - (k + 1).lgamma() - (rest + 1).lgamma()
        return torch.where(k <= n, log, -math.inf)

    def largest(self, *shape: Tensor) -> Tensor | float:
        return shape[0]

    def size_biased(self, *shape: Tensor) -> tuple[Tensor, ...]:
        return shape[0] - 1, shape[1]

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0] * shape[1]

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0] * shape[1] * (1 - shape[1])

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return torch.binomial(shape[0].expand_as(like), shape[1].expand_as(like), generator)


class NegativeBinomial(Count):
    """The failures before the r-th success. Shapes: r and the chance of success."""

    name = "nbinom"
    arity = 2

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        n, p = shape
        return -n * (-(1 - p) / p * t.clamp(max=700).expm1()).clamp(min=-1).log1p()

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        modulus, phase = _log_coin(t, 1 - 1 / shape[1])
        return -shape[0] * modulus, -shape[0] * phase

    def tail(self, k: Tensor, upper: bool, *shape: Tensor) -> Tensor:
        r, p = shape
        return betainc(k + 1, r, 1 - p) if upper else betainc(r, k + 1, p)

    def log_mass(self, k: Tensor, *shape: Tensor) -> Tensor:
        r, p = shape
        return (k + r).lgamma() - (k + 1).lgamma() + torch.special.xlog1py(k, -p)

    def size_biased(self, *shape: Tensor) -> tuple[Tensor, ...]:
        return shape[0] + 1, shape[1]

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0] * (1 - shape[1]) / shape[1]

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.mean(like, *shape) / shape[1]

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        r, p = shape
        return torch.poisson(torch._standard_gamma(r.expand_as(like), generator) * (1 - p) / p, generator)


CONSTANT, POISSON, BINOMIAL, NEGATIVE_BINOMIAL = Constant(), Poisson(), Binomial(), NegativeBinomial()
