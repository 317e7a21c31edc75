"""Numerical moments, tail powers and moment generating functions."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.integrate
import scipy.special as sp
import scipy.stats as st
import torch
from helpers import close, d, loop, rough
from torch import distributions as td

import torchddp as ddp

INF = math.inf


def exp_of(base):
    return td.TransformedDistribution(base, [td.ExpTransform()])


def own(frozen):
    return SimpleNamespace(cdf=frozen.cdf, icdf=frozen.ppf)


class LogGamma(st.rv_continuous):
    def _cdf(self, x):
        return sp.gammainc(5, 1.2 * np.log(x))

    def _sf(self, x):
        return sp.gammaincc(5, 1.2 * np.log(x))

    def _ppf(self, u):
        return np.exp(sp.gammaincinv(5, u) / 1.2)

    def _isf(self, u):
        return np.exp(sp.gammainccinv(5, u) / 1.2)


FLOORED = 2 + 2**-1.1 / 1.1
# The law, its mean, its variance and the power of its upper tail.
LAWS = {
    "exp of gamma": (exp_of(td.Gamma(d(5.0), d(1.2))), 6**5, INF, 1.2),
    "barely a mean": (exp_of(td.Gamma(d(5.0), d(1.02))), 51**5, INF, 1.02),
    "barely a variance": (exp_of(td.Gamma(d(5.0), d(2.1))), (21 / 11) ** 5, 21**5 - (21 / 11) ** 10, 2.1),
    "no mean": (exp_of(td.Gamma(d(0.5), d(1.0))), INF, INF, 1.0),
    "exp of normal": (exp_of(td.Normal(d(0.0), d(7.0))), math.exp(24.5), math.exp(98), INF),
    "a floor": (ddp.law(td.Pareto(d(1.0), d(2.1))).clip(2), FLOORED, 4 + 20 * 2**-0.1 - FLOORED**2, 2.1),
    "a far cap": (ddp.law(td.Pareto(d(1.0), d(0.5))).clip(None, 1e30), 2e15, 4e45 / 3, INF),
    "scipy": (LogGamma(a=1)(), 6**5, INF, 1.2),
    "lighter than any power": (st.johnsonsu(1, 0.2), *st.johnsonsu(1, 0.2).stats(), INF),
    "one's own": (own(st.pareto(2.1)), *st.pareto(2.1).stats(), 2.1),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_tail_powers(name):
    source, mean, variance, power = LAWS[name]
    law = ddp.law(source)
    close(torch.stack([law.mean, law.variance]), [mean, variance], rtol=1e-4)
    close((-law).tail_powers()[0], power, rtol=1e-3)


def test_a_tail_that_overflows_has_no_mean():
    assert ddp.law(exp_of(td.Cauchy(0.0, 1.0))).mean == INF


@rough
@pytest.mark.parametrize(("source", "mean"), [(LAWS["exp of gamma"][0], 6**5), (own(st.pareto(1.1)), 11)])
def test_the_mean_of_the_return(source, mean):
    mdp = loop(source, 0.2)
    result = ddp.evaluate(mdp)
    low, high = result.mean_interval()
    close(ddp.moments(mdp).mean, mean / 0.8, rtol=1e-6)
    close(result.returns.mean, mean / 0.8, rtol=1e-3)
    assert low <= mean / 0.8 <= high


def log_mgf(source, t):
    return ddp.law(source).columns()[0][1].log_mgf(d(t))[0]


def by_parts(frozen, t):
    """log E exp(t X) for t < 0 and X >= 0, as 1 + t times the integral of exp(t x) P(X > x)."""
    pieces = np.arange(-40.0, math.log(-50 / t) + 1)
    area = sum(
        scipy.integrate.quad(lambda y: math.exp(y + t * math.exp(y)) * frozen.sf(math.exp(y)), a, a + 1, epsabs=0)[0]
        for a in pieces
    )
    return math.log1p(t * area)


@pytest.mark.parametrize("frozen", [st.halfcauchy(), st.pareto(1.1), st.lognorm(2.0)], ids=lambda x: x.dist.name)
def test_the_light_side_of_a_heavy_law(frozen):
    close(log_mgf(frozen, [-1e-8, -0.5]), [by_parts(frozen, t) for t in (-1e-8, -0.5)], atol=0, rtol=1e-9)
    close(log_mgf(frozen, [0.0, 1e-9]), [0, INF])


SMALL = np.array([-1e-7, 1e-7])
T = np.array([-0.9, -1e-2, 1e-2, 0.9])


@pytest.mark.parametrize(
    ("frozen", "t", "expected"),
    [
        (st.levy(), -np.logspace(-10, 4, 8), -np.sqrt(2 * np.logspace(-10, 4, 8))),
        (st.weibull_min(1.0), [-50, 1e-9, 0.99, 1.01], [-math.log(51), -math.log1p(-1e-9), math.log(100), INF]),
        (st.weibull_min(0.9), [1e-6], [INF]),
        (st.beta(1, 1), T, np.log(np.expm1(T) / T)),
        (st.uniform(), [*T, -1e4], [*np.log(np.expm1(T) / T), math.log(1e-4)]),
        (st.laplace(), [*T, 1], [*-np.log(1 - T * T), INF]),
        (st.logistic(), [*T, -1.5], [*np.log(sp.beta(1 - T, 1 + T)), INF]),
        (st.gumbel_r(), [*T, 1, 1.5], [*sp.gammaln(1 - T), INF, INF]),
        (st.halfnorm(), [*T, -50], [t * t / 2 + math.log(2) + sp.log_ndtr(t) for t in (*T, -50)]),
        *[
            (x, SMALL, x.mean() * SMALL + x.var() * SMALL**2 / 2)
            for x in (st.uniform(), st.logistic(), st.gumbel_r(), st.halfnorm(), st.beta(2, 5))
        ],
    ],
)
def test_log_mgf_against_closed_forms(frozen, t, expected):
    close(log_mgf(frozen, list(t)), expected, atol=0, rtol=1e-9)
