import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats as st
from helpers import close, d
from torch.distributions import Normal

from torchddp import ReturnDistribution, metrics

ZERO = ReturnDistribution([0.0], [1.0])
COIN, OTHER = ReturnDistribution([0.0, 4.0], [0.5, 0.5]), ReturnDistribution([1.0, 2.0], [0.75, 0.25])


def test_between_particles_against_scipy(rng):
    atoms, probs = rng.normal(size=(2, 5, 9)), rng.dirichlet(np.ones(9), (2, 5))
    a, b = (ReturnDistribution(x, p) for x, p in zip(atoms, probs))
    cases = list(zip(*atoms, *probs))
    close(metrics.wasserstein(a, b), [st.wasserstein_distance(*case) for case in cases])
    close(metrics.cramer(a, b), [st.energy_distance(*case) / math.sqrt(2) for case in cases])


@pytest.mark.parametrize("order", [0.5, 1, 2, 3.5, 300])
def test_every_order_on_values_worked_out_on_paper(order):
    # The quantiles differ by 1, 3 and 2 on shares 1/2, 1/4 and 1/4; the CDFs by 1/2, 1/4 and 1/2 on widths 1, 1 and 2.
    root = 1 / max(1, order)
    close(metrics.wasserstein(COIN, OTHER, order), (0.5 + 0.25 * 3.0**order + 0.25 * 2.0**order) ** root)
    close(metrics.birnbaum_orlicz(COIN, OTHER, order), (3 * 0.5**order + 0.25**order) ** root)


def test_order_infinity():
    assert metrics.wasserstein(COIN, OTHER, math.inf) == 3 and metrics.kolmogorov(COIN, OTHER) == 0.5
    close(metrics.wasserstein(COIN, st.uniform(0, 3), math.inf), 2.5, atol=1e-9)
    assert metrics.wasserstein(COIN, st.norm(), math.inf) == math.inf


@pytest.mark.parametrize("law", [st.norm(1, 2), st.gamma(0.5), st.t(5), st.uniform(-1, 3)])
@pytest.mark.parametrize("order", [0.5, 1, 2, 3])
def test_against_a_law_by_quadrature(law, order):
    def integral(function, points):
        return sum(scipy.integrate.quad(function, a, b, limit=200)[0] for a, b in zip(points, points[1:]))

    by_level = integral(lambda u: abs(law.ppf(u) - 4 * (u > 0.5)) ** order, [0, 0.5, 1])
    by_value = integral(
        lambda x: abs((law.cdf(x) - 0.5 * (x >= 0)) if x < 4 else law.sf(x)) ** order, [-np.inf, -1, 0, 2, 4, np.inf]
    )
    close(metrics.wasserstein(COIN, law, order), by_level ** (1 / max(1, order)), rtol=2e-4)
    close(metrics.birnbaum_orlicz(law, COIN, order), by_value ** (1 / max(1, order)), rtol=2e-4)


def test_heavy_tails_count_or_diverge():
    close(metrics.cramer(ZERO, st.cauchy()), math.sqrt(2 * math.log(2) / math.pi), rtol=1e-6)
    close(metrics.wasserstein(ZERO, st.cauchy(), 0.5), math.sqrt(2), rtol=1e-4)
    close(metrics.wasserstein(ZERO, st.pareto(1.1)), 11, rtol=1e-4)
    assert metrics.wasserstein(ZERO, st.cauchy()) == metrics.wasserstein(ZERO, st.t(2), 2) == math.inf
    assert metrics.cramer(ZERO, st.pareto(0.5)) == math.inf


def test_kolmogorov_sees_both_sides_of_an_atom():
    close(metrics.kolmogorov(ZERO, Normal(d([-1.0, 0.0, 2.0]), 1.0)), st.norm.cdf([1, 0, 2]))
    assert metrics.kolmogorov(ReturnDistribution([0.0, 1.0], [0.7, 0.3]), st.bernoulli(0.3)) < 1e-15


def test_between_two_laws():
    close(metrics.wasserstein(st.norm(), st.norm(3, 2), 2), math.sqrt(10), rtol=1e-6)
    close(metrics.kolmogorov(st.norm(), st.norm(1)), 2 * st.norm.cdf(0.5) - 1, atol=1e-5)
    assert metrics.wasserstein(st.cauchy(), st.cauchy(0, 2)) == math.inf
    with pytest.raises(ValueError, match="cancel"):
        metrics.wasserstein(st.cauchy(), st.cauchy(1))
