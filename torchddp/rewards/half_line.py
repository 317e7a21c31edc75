"""Continuous families whose support starts at 0."""

import math

import scipy.special
import torch
from torch import Tensor

from .family import Family, LogCF
from .real_line import CAUCHY, LIGHT, NORMAL
from .special import betainc, gammainc, log_beta, on_host


class _Positive(Family):
    """Unless a subclass says otherwise: light tails and the mode at 0."""

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        """`pdf` for x >= 0."""
        raise NotImplementedError

    def mode(self, like: Tensor, *shape: Tensor) -> Tensor:
        return torch.zeros_like(like)

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return torch.where(x >= 0, self.density(x.clamp(min=0), *shape).nan_to_num(0.0, math.inf), 0.0)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return LIGHT

    def peak(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.pdf(self.mode(like, *shape), *shape)


def _from_log_survival_(log: Tensor) -> Tensor:
    return log.clamp_(min=-50).exp_().neg_().add_(1)  # underflow is slow


class _ByHazard(_Positive):
    """Families with survival function exp(-H(x))."""

    def hazard(self, x: Tensor, *shape: Tensor) -> Tensor:
        """H(x) for x >= 0."""
        raise NotImplementedError

    def inverse_hazard(self, h: Tensor, *shape: Tensor) -> Tensor:
        raise NotImplementedError

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return -(-self.hazard(x.clamp(min=0), *shape)).expm1()

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (-self.hazard(x.clamp(min=0), *shape)).exp()

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self.inverse_hazard(-(-u).log1p(), *shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self.inverse_hazard(u.log().abs(), *shape)


class Exponential(_ByHazard):
    name = "exponential"

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return -(-t.clamp(max=1)).log1p()

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return (t * t).log1p_().mul_(-0.5), t.atan()

    def hazard(self, x: Tensor, *shape: Tensor) -> Tensor:
        return x

    def inverse_hazard(self, h: Tensor, *shape: Tensor) -> Tensor:
        return h

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return _from_log_survival_(x.clamp_(min=0).neg_())

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (-x).exp()

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1.0

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1.0

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.sf(x)


class Weibull(_ByHazard):
    """Shape: the exponent k."""

    name = "weibull"
    arity = 1
    blend_width = 0.02

    def hazard(self, x: Tensor, *shape: Tensor) -> Tensor:
        return x ** shape[0]

    def inverse_hazard(self, h: Tensor, *shape: Tensor) -> Tensor:
        return h ** (1 / shape[0])

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        is_inside = x > 0
        exponent = x.masked_fill_(~is_inside, 1.0).log_().mul_(shape[0]).clamp_(-50, 4)
        return _from_log_survival_(exponent.exp_().neg_()).mul_(is_inside)

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        (k,) = shape
        return k * (torch.xlogy(k - 1, x) - x**k).exp()

    def mode(self, like: Tensor, *shape: Tensor) -> Tensor:
        return (1 - 1 / shape[0]).clamp(min=0) ** (1 / shape[0])

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (1 + 1 / shape[0]).lgamma().exp()

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (1 + 2 / shape[0]).lgamma().exp() - self.mean(like, *shape) ** 2

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (shape[0] - 1).clamp(0, 1)


class GeneralizedPareto(_ByHazard):
    """Shape: xi. Above 0 the tail falls like x^(-1/xi); below 0 the support ends at -1/xi."""

    name = "genpareto"
    cost = 3.0
    arity = 1

    def hazard(self, x: Tensor, *shape: Tensor) -> Tensor:
        (xi,) = shape
        return torch.where(xi == 0, x, (xi * x).clamp(min=-1).log1p() / xi)

    def inverse_hazard(self, h: Tensor, *shape: Tensor) -> Tensor:
        (xi,) = shape
        return torch.where(xi == 0, h, (xi * h).expm1() / xi)

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        xi = torch.where(shape[0] == 0, 1e-20, shape[0])  # as good as the exponential limit
        return _from_log_survival_(x.clamp_(min=0).mul_(xi).clamp_(min=-1).log1p_().div_(-xi))

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        (xi,) = shape
        return torch.where(xi * x > -1, self.sf(x, xi) / (1 + xi * x), 0.0)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1 / (1 - shape[0])

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1 / ((1 - shape[0]) ** 2 * (1 - 2 * shape[0]))

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return math.inf, torch.where(shape[0] > 0, 1 / shape[0], math.inf)

    def peak(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return torch.where(shape[0] >= -1, torch.ones_like(like), math.inf)

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        (xi,) = shape
        h = self.hazard(x.clamp(min=0), xi)
        return torch.where(xi == 1, -h, ((xi - 1) * h).expm1() / (1 - xi))


class Gamma(_Positive):
    name = "gamma"
    cost = 8.0
    arity = 1

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return -shape[0] * (-t.clamp(max=1)).log1p()

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        return (t * t).log1p_() * (shape[0] / -2), t.atan() * shape[0]

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return gammainc(shape[0], x.clamp(min=0))

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return gammainc(shape[0], x.clamp(min=0), upper=True)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return on_host(scipy.special.gammaincinv, shape[0], u)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return on_host(scipy.special.gammainccinv, shape[0], u)

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (torch.xlogy(shape[0] - 1, x) - x - shape[0].lgamma()).exp()

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return torch._standard_gamma(shape[0].expand_as(like), generator)

    def mode(self, like: Tensor, *shape: Tensor) -> Tensor:
        return (shape[0] - 1).clamp(min=0)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0]

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0]

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (shape[0] - 1).clamp(0, 1)

    def blend(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 2 * math.pi * 0.01 ** (1 / shape[0])  # where the characteristic function is down to 1%

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        (a,), x = shape, x.clamp(min=0)
        return a * self.sf(x, a + 1) - x * self.sf(x, a)


class InverseGamma(_Positive):
    name = "invgamma"
    cost = 8.0
    arity = 1
    blend_width = 0.005

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return GAMMA.sf(1 / x.clamp(min=0).abs(), *shape)

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return GAMMA.cdf(1 / x.clamp(min=0).abs(), *shape)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return 1 / GAMMA.isf(u, *shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return 1 / GAMMA.icdf(u, *shape)

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (-(shape[0] + 1) * x.log() - 1 / x - shape[0].lgamma()).exp()

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return 1 / GAMMA.sample(like, generator, *shape)

    def mode(self, like: Tensor, *shape: Tensor) -> Tensor:
        return 1 / (shape[0] + 1)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1 / (shape[0] - 1)

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1 / ((shape[0] - 1) ** 2 * (shape[0] - 2))

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return math.inf, shape[0]

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1.0


class LogNormal(_Positive):
    """Shape: the standard deviation of the logarithm."""

    name = "lognormal"
    arity = 1

    def _score(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x.clamp(min=0).log() / sigma

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return NORMAL.cdf(self._score(x, *shape))

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return NORMAL.cdf_(x.clamp_(min=torch.finfo(x.dtype).tiny).log_().div_(shape[0]))

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return NORMAL.sf(self._score(x, *shape))

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return (shape[0] * NORMAL.icdf(u)).exp()

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return (shape[0] * NORMAL.isf(u)).exp()

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        return NORMAL.pdf(self._score(x, *shape)) / (shape[0] * x)

    def mode(self, like: Tensor, *shape: Tensor) -> Tensor:
        return (-(shape[0] ** 2)).exp()

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (shape[0] ** 2 / 2).exp()

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (shape[0] ** 2).expm1() * (shape[0] ** 2).exp()

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1.0

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        score = self._score(x, *shape)
        return -self.mean(x, *shape) * NORMAL.cdf(score - shape[0]) - x.clamp(min=0) * NORMAL.sf(score)


class Folded(_Positive):
    """|X| for a symmetric X."""

    def __init__(self, base: Family, mean: float, variance: float) -> None:
        self.base, self.name, self._mean, self._variance = base, f"half{base.name}", mean, variance

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return 1 - self.sf(x)

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.cdf_(x.clamp_(min=0)).mul_(2).sub_(1)

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return 2 * self.base.sf(x.clamp(min=0))

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self.isf(1 - u)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self.base.isf(u / 2).abs()

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        return 2 * self.base.pdf(x)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self._mean

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self._variance

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return math.inf, self.base.tails(like)[1]

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return 2 * self.base.excess(x.clamp(min=0))


class HalfNormal(Folded):
    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        x = t * math.sqrt(0.5)
        return torch.where(x > -1, x * x + x.erf().log1p(), torch.special.erfcx(-x).log())


class Uniform(_Positive):
    name = "uniform"

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        size = t.abs()
        series = t / 2 + t * t / 24 - t**4 / 2880
        return torch.where(size < 0.01, series, t.clamp(min=0) + (-(-size).expm1() / size).log())

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        x = t / 2
        ratio = x.sin() / x
        return torch.where(x < 0.02, -(x**4) / 180 - x * x / 6, ratio.abs().log()), x + math.pi * (ratio < 0).to(x)

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return x.clamp(0, 1)

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return x.clamp_(0, 1)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return u.clone()

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        return (x <= 1).to(x.dtype)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 0.5

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return 1 / 12

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.sf(x) ** 2 / 2


class Beta(_Positive):
    name = "beta"
    arity = 2
    traceable = False
    splined = True
    cost = 8.0
    blend_width = 0.02

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return betainc(shape[0], shape[1], x.clamp(0, 1))

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return on_host(scipy.special.betaincinv, *shape, u)

    def density(self, x: Tensor, *shape: Tensor) -> Tensor:
        a, b = shape
        log = torch.xlogy(a - 1, x) + torch.special.xlog1py(b - 1, -x) - log_beta(a, b)
        return torch.where(x <= 1, log.exp(), 0.0)

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        a, b = (GAMMA.sample(like, generator, value) for value in shape)
        return a / (a + b)

    def peak(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        a, b = shape
        mode = ((a - 1) / (a + b - 2)).nan_to_num(0.5)
        return torch.where(torch.minimum(a, b) >= 1, self.pdf(mode, a, b), math.inf)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return shape[0] / (shape[0] + shape[1])

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        a, b = shape
        return a * b / ((a + b) ** 2 * (a + b + 1))

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return (torch.minimum(shape[0], shape[1]) - 1).clamp(0, 1)

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        (a, b), x = shape, x.clamp(0, 1)
        return -a / (a + b) * self.cdf(x, a + 1, b) - x * self.sf(x, a, b)


EXPONENTIAL, WEIBULL, GENERALIZED_PARETO = Exponential(), Weibull(), GeneralizedPareto()
GAMMA, INVERSE_GAMMA, LOG_NORMAL, UNIFORM, BETA = Gamma(), InverseGamma(), LogNormal(), Uniform(), Beta()
HALF_NORMAL = HalfNormal(NORMAL, math.sqrt(2 / math.pi), 1 - 2 / math.pi)
HALF_CAUCHY = Folded(CAUCHY, math.inf, math.inf)
