import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats as st
import torch
from families import ALL, CONTINUOUS
from helpers import close, d, loop

import torchddp as ddp
from torchddp.rewards import from_scipy
from torchddp.rewards.real_line import StudentT
from torchddp.rewards.special import betainc_in_torch

LEVELS = np.array([1e-9, 1e-4, 0.013, 0.21, 0.499, 0.77, 0.99, 1 - 1e-6])


def columns(source):
    return ddp.law(source).columns()


@pytest.mark.parametrize("name", ALL)
def test_cdf_across_and_outside_the_support(name):
    source, truth = ALL[name]
    inside = truth.ppf(LEVELS)
    x = np.concatenate([inside, inside + 0.37, inside - 1e-3, [-np.inf, -1e9, -50, -1, 0, 1, 1e9, np.inf]])
    close(ddp.law(source).cdf(x), truth.cdf(x), atol=1e-11)


@pytest.mark.parametrize("name", ALL)
def test_quantiles_and_moments(name):
    source, truth = ALL[name]
    law = ddp.law(source)
    close(law.icdf(LEVELS), truth.ppf(LEVELS), atol=1e-9, rtol=1e-6)
    for found, expected in zip((law.mean, law.variance), truth.stats()):
        assert found == pytest.approx(float(expected), rel=1e-5) if np.isfinite(expected) else not found.isfinite()


@pytest.mark.parametrize("name", CONTINUOUS)
def test_density_its_peak_and_the_cell_means(name):
    source, truth = CONTINUOUS[name]
    ((_, rewards),) = columns(source)
    x = truth.ppf(LEVELS[2:-1])
    close(rewards.pdf(d(x)[None])[0], truth.pdf(x), rtol=2e-3 if name == "kumaraswamy" else 1e-5)
    assert rewards.peak >= truth.pdf(truth.ppf(np.linspace(1e-6, 1 - 1e-6, 999))).max() * (1 - 1e-9)
    points = np.array([x[0] - 3, *x, x[-1] + 2.5])
    kinks = np.clip(truth.support(), -1e3, 1e3)
    expected = [scipy.integrate.quad(truth.cdf, a, b, points=kinks)[0] / (b - a) for a, b in zip(points, points[1:])]
    close(rewards.cell_cdf(d(points)[None])[0], expected, atol=3e-6)


@pytest.mark.parametrize("name", ALL)
def test_samples_follow_the_law(name):
    source, truth = ALL[name]
    samples = ddp.monte_carlo(loop(source, 0.0), samples=4000)
    x = truth.ppf(LEVELS[2:-1])
    close(samples.cdf(x[:, None])[:, 0], truth.cdf(x), atol=0.03)


@pytest.mark.parametrize("name", from_scipy._TWINS)
def test_scipy_twins_agree_with_scipy(name):
    generator = getattr(st, name)
    shapes = {"bernoulli": [0.3], "geom": [0.3], "binom": [7, 0.3], "nbinom": [3, 0.4]}.get(
        name, [2, 3][: generator.numargs]
    )
    frozen = generator(*shapes, loc=2, **({} if isinstance(generator, st.rv_discrete) else {"scale": 1.5}))
    law, x = ddp.law(frozen), np.linspace(-8, 14, 89)
    assert "scipy" not in repr(law)
    close(law.cdf(x), frozen.cdf(x))


def test_tails_keep_their_digits():
    close(ddp.law(torch.distributions.Normal(0.0, 1.0)).cdf(-9.0), st.norm.cdf(-9), atol=0, rtol=1e-12)
    close((-ddp.law(st.pareto(2))).cdf(-1e12), 1e-24, atol=0, rtol=1e-9)


def test_the_special_functions_used_off_the_cpu(rng):
    a, b, x = 10 ** rng.uniform(-1.5, 3, 500), 10 ** rng.uniform(-1.5, 3, 500), rng.uniform(0, 1, 500)
    x[:250], x[-2:] = scipy.special.betaincinv(a, b, x)[:250], [0, 1]
    close(betainc_in_torch(d(a), d(b), d(x)), scipy.special.betainc(a, b, x), atol=1e-11)
    t = rng.standard_cauchy(500) * 10 ** rng.uniform(-8, 2, 500)
    close(StudentT.cdf_in_torch(d(t), d(a)), st.t.cdf(t, a), atol=1e-11)
