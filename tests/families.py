"""Every built-in kind of law, each with the same law in SciPy."""

import math

import numpy as np
import scipy.stats as st
from helpers import d
from torch import distributions as td

import torchddp as ddp


def through(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


CONTINUOUS = {
    "normal": (td.Normal(d(1.0), d(2.0)), st.norm(1, 2)),
    "cauchy": (td.Cauchy(d(-1.0), d(0.5)), st.cauchy(-1, 0.5)),
    "laplace": (td.Laplace(d(1.0), d(2.0)), st.laplace(1, 2)),
    "gumbel": (td.Gumbel(d(1.0), d(2.0)), st.gumbel_r(1, 2)),
    "studentt": (td.StudentT(d(2.5), d(1.0), d(2.0)), st.t(2.5, 1, 2)),
    "uniform": (td.Uniform(d(-1.0), d(3.0)), st.uniform(-1, 4)),
    "exponential": (td.Exponential(d(2.0)), st.expon(scale=0.5)),
    "gamma": (td.Gamma(d(2.5), d(2.0)), st.gamma(2.5, scale=0.5)),
    "gamma below 1": (td.Gamma(d(0.3), d(2.0)), st.gamma(0.3, scale=0.5)),
    "gamma of 300": (td.Gamma(d(300.0), d(20.0)), st.gamma(300, scale=0.05)),
    "chi2": (td.Chi2(d(3.0)), st.chi2(3)),
    "inverse gamma": (td.InverseGamma(d(3.0), d(2.0)), st.invgamma(3, scale=2)),
    "lognormal": (td.LogNormal(d(0.5), d(0.8)), st.lognorm(0.8, scale=math.exp(0.5))),
    "weibull": (td.Weibull(d(2.0), d(0.7)), st.weibull_min(0.7, scale=2)),
    "pareto": (td.Pareto(d(2.0), d(2.5)), st.pareto(2.5, scale=2)),
    "half normal": (td.HalfNormal(d(2.0)), st.halfnorm(scale=2)),
    "half cauchy": (td.HalfCauchy(d(2.0)), st.halfcauchy(scale=2)),
    "beta": (td.Beta(d(0.6), d(3.0)), st.beta(0.6, 3)),
    "kumaraswamy": (td.Kumaraswamy(d(2.0), d(1.0)), st.powerlaw(2)),
    "f": (td.FisherSnedecor(d(4.0), d(9.0)), st.f(4, 9)),
    "negated": (through(td.Weibull(d(1.0), d(2.0)), td.AffineTransform(1.0, -2.0)), st.weibull_max(2, 1, 2)),
    "exp": (through(td.Laplace(d(0.0), d(0.25)), td.ExpTransform()), st.loglaplace(4)),
    "log": (through(td.Gamma(d(2.0), d(1.0)), td.ExpTransform().inv), st.loggamma(2)),
    "sigmoid": (through(td.Normal(d(0.0), d(1.0)), td.SigmoidTransform()), st.johnsonsb(0, 1)),
    "root": (through(td.Chi2(d(3.0)), td.PowerTransform(d(0.5))), st.chi(3)),
    "reciprocal": (through(td.Exponential(d(1.0)), td.PowerTransform(d(-0.25))), st.invweibull(4)),
    "logistic": (st.logistic(1, 2), st.logistic(1, 2)),
    "scipy without a twin": (st.skewnorm(3, 1, 2), st.skewnorm(3, 1, 2)),
    "scipy with a kink": (st.triang(0.3, -1, 4), st.triang(0.3, -1, 4)),
}
if hasattr(td, "GeneralizedPareto"):  # from torch 2.8
    CONTINUOUS |= {
        "generalized pareto": (td.GeneralizedPareto(d(1.0), d(2.0), d(0.3)), st.genpareto(0.3, 1, 2)),
        "bounded generalized pareto": (td.GeneralizedPareto(d(1.0), d(2.0), d(-0.4)), st.genpareto(-0.4, 1, 2)),
        "generalized pareto at 0": (td.GeneralizedPareto(d(1.0), d(2.0), d(0.0)), st.expon(1, 2)),
    }
DISCRETE = {
    "bernoulli": (td.Bernoulli(d(0.3)), st.bernoulli(0.3)),
    "binomial": (td.Binomial(12, d(0.3)), st.binom(12, 0.3)),
    "poisson": (td.Poisson(d(3.5)), st.poisson(3.5)),
    "large poisson": (td.Poisson(d(900.0)), st.poisson(900)),
    "geometric": (td.Geometric(d(0.3)), st.geom(0.3, loc=-1)),
    "negative binomial": (td.NegativeBinomial(d(2.5), d(0.4)), st.nbinom(2.5, 0.6)),
    "categorical": (td.Categorical(d([1 / 12] * 12)), st.randint(0, 12)),
    "empirical": (ddp.empirical(np.arange(-5, 18)), st.randint(-5, 18)),
    "negated binomial": (12 - ddp.law(td.Binomial(12, d(0.3))), st.binom(12, 0.7)),
    "scipy geometric": (st.geom(0.3), st.geom(0.3)),
    "scipy discrete without a twin": (st.skellam(3, 2), st.skellam(3, 2)),
}
ALL = CONTINUOUS | DISCRETE
