"""Continuous families whose support is the whole real line."""

import math

import scipy.special
import torch
from torch import Tensor

from .family import Family, LogCF
from .special import betainc, log_beta, on_host

_ROOT_HALF = math.sqrt(0.5)
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
_EULER, _ZETA_3 = 0.5772156649015329, 1.2020569031595942
LIGHT = (math.inf, math.inf)


def _half_plus_(x: Tensor, factor: float) -> Tensor:
    """1/2 + factor * x in place, in one pass."""
    return torch.add(x.new_full((), 0.5), x, alpha=factor, out=x)


class _Centred(Family):
    """Unless a subclass says otherwise: mean and mode 0, light tails and a Lipschitz density."""

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 0.0

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return LIGHT

    def peak(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.pdf(torch.zeros_like(like), *shape)

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1.0


class _Symmetric(_Centred):
    symmetric = True

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.cdf(-x, *shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return -self.icdf(u, *shape)


class Normal(_Symmetric):
    name = "normal"
    stable_power = 2.0
    blend_width = 1.5
    cost = 1.0

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return (t * t).mul_(-0.5), None

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return t * t / 2

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.erfc(x * -_ROOT_HALF) / 2

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return _half_plus_(x.mul_(_ROOT_HALF).erf_(), 0.5)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return torch.special.ndtri(u)

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (x * x / -2).exp() * _NORMAL_PEAK

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return torch.empty_like(like).normal_(generator=generator)

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1.0

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        distance = x.abs().clamp_(max=12)  # the rest is below 1e-33, and underflow is slow
        return self.pdf(distance) - distance * self.sf(distance)

    def stop_loss_(self, x: Tensor, floor: Tensor, *shape: Tensor) -> Tensor:
        near = torch.mul(x, _ROOT_HALF).clamp_(-6.5, 6.5)  # beyond, the CDF rounds to 0 or 1, and underflow is slow
        density = torch.addcmul(x.new_full((), -math.log(2 * math.pi) / 2), near, near, value=-1).exp_()
        return density.addcmul_(x, near.erf_().add_(1), value=0.5)


class Cauchy(_Symmetric):
    name = "cauchy"
    stable_power = 1.0
    blend_width = 1.0

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return -t, None

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.atan2(torch.ones_like(x), -x) / math.pi

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return _half_plus_(x.atan_(), 1 / math.pi)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        # Each factor keeps its digits where it is small: the numerator at the median, the denominator in the tails.
        return (u - 0.5).mul_(math.pi).sin_() / torch.minimum(u, 1 - u).mul_(math.pi).sin_()

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return 1 / (math.pi * (1 + x * x))

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return torch.empty_like(like).cauchy_(generator=generator)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return 1.0, 1.0

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return math.inf

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return -x.abs() * self.sf(x.abs()) - (x * x).log1p() / (2 * math.pi)


class Laplace(_Symmetric):
    name = "laplace"
    blend_width = 0.3

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return (t * t).log1p_().neg_(), None

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return -(-(t * t).clamp(max=1)).log1p()

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        tail = self.pdf(x)
        return torch.where(x < 0, tail, 1 - tail)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return torch.where(u < 0.5, (2 * u).log(), -(2 * (1 - u)).log())

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (-x.abs()).exp() / 2

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 2.0

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.pdf(x)


class Logistic(_Symmetric):
    name = "logistic"
    blend_width = 2.0

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        x = math.pi * t
        return torch.where(x < 0.02, x**4 / 180 - x * x / 6, (-2 * x / (-2 * x).expm1()).log() - x), None

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        x = math.pi * t
        out = torch.where(x.abs() < 0.02, x * x / 6 + x**4 / 180 + x**6 / 2835, (x / x.sin()).log())
        return out.masked_fill_(t.abs() >= 1, math.inf)

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return x.sigmoid()

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return u.logit()

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return x.sigmoid() * (-x).sigmoid()

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return math.pi**2 / 3

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (-x.abs()).exp().log1p()


class StudentT(_Symmetric):
    """Shape: the degrees of freedom."""

    name = "studentt"
    arity = 1
    traceable = False
    splined = True
    cost = 8.0
    blend_width = 0.7

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        if x.device.type == "cpu":
            return on_host(scipy.special.stdtr, shape[0], x)
        return self.cdf_in_torch(x, shape[0])

    @staticmethod
    def cdf_in_torch(x: Tensor, df: Tensor) -> Tensor:
        # Each form keeps its digits on its own side of |x| = 1.
        square, half = x * x, torch.full_like(df, 0.5)
        near = square < 1
        a, b = torch.where(near, half, df / 2), torch.where(near, df / 2, half)
        value = betainc(a, b, torch.where(near, square, df) / (df + square)) / 2
        tail = torch.where(near, 0.5 - value, value)
        return torch.where(x < 0, tail, 1 - tail)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        tail = torch.minimum(u, 1 - u)
        distance = torch.where(tail > 0, on_host(scipy.special.stdtrit, shape[0], tail).abs(), math.inf)
        return (u - 0.5).sign() * distance

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        (df,) = shape
        return (-(df + 1) / 2 * (x * x / df).log1p() - log_beta(df / 2, torch.full_like(df, 0.5))).exp() / df.sqrt()

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        half = (shape[0] / 2).expand_as(like)
        normal = torch.empty_like(like).normal_(generator=generator)
        return normal * (half / torch._standard_gamma(half, generator)).sqrt()

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0] / (shape[0] - 2)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return shape[0], shape[0]


class Gumbel(_Centred):
    name = "gumbel"
    blend_width = 1.0

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        series = t * (_EULER + t * (math.pi**2 / 12 + t * (_ZETA_3 / 3 + t * math.pi**4 / 360)))
        return torch.where(t.abs() < 1e-3, series, (1 - t).clamp(min=0).lgamma())

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (-(-x).exp()).exp()

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return -(-(-x).exp()).expm1()

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return -(-u.log()).log()

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return -(-(-u).log1p()).log()

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        x = x.clamp(min=-50)
        return (-x - (-x).exp()).exp()

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return _EULER

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return math.pi**2 / 6


NORMAL, CAUCHY, LAPLACE, LOGISTIC, STUDENT_T, GUMBEL = Normal(), Cauchy(), Laplace(), Logistic(), StudentT(), Gumbel()
