"""The intervals of the sums on the real line alone: Cauchy rewards, and families whose function is a table."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats as st
import torch
from helpers import d, holds, loop, rough
from imitation import imitated_cuda

import torchddp as ddp
from torchddp._core.limits import LIMITS
from torchddp.certify import heavy_tails, panels, sums, untilted
from torchddp.certify.characteristic import Characteristic, Rungs
from torchddp.model.policy import policy_edges
from torchddp.rewards.real_frequencies import RealFrequencies

LEVELS = np.array([0.004, 0.05, 0.5, 0.7, 0.99])
CAUCHY = {
    "one step": (loop(st.cauchy(3, 2), 0.0), None, st.cauchy(3, 2)),
    **{f"gamma {x}": (loop(st.cauchy(-2), x), None, st.cauchy(-2 / (1 - x), 1 / (1 - x))) for x in (0.5, 0.9, 0.999)},
    "a horizon": (loop(-ddp.law(st.cauchy(1, 0.5)), 1.0), 40, st.cauchy(-40, 20)),
    "an end": (
        ddp.MDP.from_table([(k, 0, min(k + 1, 3), 1.0, st.cauchy(k, 0.1), k == 3) for k in range(4)], 1.0),
        None,
        st.cauchy(6, 0.4),
    ),
}


@pytest.mark.parametrize("name", CAUCHY)
def test_cauchy_closed_forms(name, alone, is_compiled):
    mdp, horizon, law = CAUCHY[name]
    result, spread = ddp.evaluate(mdp, horizon=horizon, start=[0]), law.ppf(0.75) - law.ppf(0.25)
    holds(result.quantile_interval(LEVELS[1:4, None]), law.ppf(LEVELS[1:4]), 1e-5 * spread)
    holds(result.cdf_interval(law.ppf(LEVELS)[:, None]), LEVELS, 2e-7)


def test_cauchy_rewards_beside_others_with_random_scales(alone):
    """Given the number of steps, the return is a Voigt law: Normal plus Cauchy."""
    rows = [(0, 0, 0, 0.6, st.cauchy(1, 0.3), False), (0, 0, 0, 0.4, st.norm(-2, 1.5), True)]
    x, steps = np.array([-9.0, -2.0, 0.5, 14.0]), np.arange(70)

    def density(u):
        return scipy.special.voigt_profile(u + 2 - steps, 1.5, 0.3 * steps) @ (0.4 * 0.6**steps)

    true = [scipy.integrate.quad(density, -np.inf, end, epsabs=1e-12, epsrel=1e-12)[0] for end in x]
    holds(ddp.evaluate(ddp.MDP.from_table(rows, 1.0)).cdf_interval(x[:, None]), true, 1e-7)


@rough
@pytest.mark.parametrize("name", CAUCHY)
@pytest.mark.parametrize("fault", ["few nodes", "wide panels", "a coarse ladder", "an early cut"])
def test_bad_panels_widen_the_bounds_and_never_lie(name, fault, alone, monkeypatch):
    if fault == "few nodes":
        monkeypatch.setattr(panels, "_NODES", 4)
        monkeypatch.setattr(panels, "_PHASE", 3.0)
    elif fault == "wide panels":
        monkeypatch.setattr(panels, "_PHASE", 70.0)
    elif fault == "a coarse ladder":
        monkeypatch.setattr(Characteristic, "rungs", lambda line, *_: Rungs(1, 1, 4) if line.has_ladder else None)
    else:
        monkeypatch.setattr(sums, "_USEFUL", np.inf)
        monkeypatch.setattr(heavy_tails, "_CAUCHY_GOAL", 0.01)
    mdp, horizon, law = CAUCHY[name]
    result, levels = ddp.evaluate(mdp, horizon=horizon, start=[0]), np.r_[1e-9, np.linspace(0.02, 0.98, 49)]
    holds(result.cdf_interval(law.ppf(levels)[:, None]), law.cdf(law.ppf(levels)))
    holds(result.quantile_interval(LEVELS[1:4, None]), law.ppf(LEVELS[1:4]))


def test_lemma_19_the_part_below_the_first_panel_is_a_third_of_the_width(alone, monkeypatch):
    monkeypatch.setattr(heavy_tails, "_CAUCHY_GOAL", 1e-4)
    x = st.cauchy.ppf(0.97)
    low, high = map(float, ddp.evaluate(loop(st.cauchy(), 0.0)).cdf_interval(x))
    assert 0.2 < abs((low + high) / 2 - 0.97) / ((high - low) / 2) <= 1


TABULATED = [st.lognorm(0.7), st.pareto(2.5), st.t(3), st.weibull_min(1.7), st.gumbel_r(), st.beta(2, 3), st.halfnorm()]


def with_normal(law, sign):
    return ddp.MDP.from_table([(0, 0, 1, 1.0, sign * ddp.law(law), False), (1, 0, 1, 1.0, st.norm(), True)], 1.0)


def mean_of(law, function):
    pieces = law.ppf([0, 0.01, 0.5, 0.99, 1 - 1e-5, 1]).clip(min=-6 if law.dist.name == "gumbel_r" else None)
    parts = (
        scipy.integrate.quad(lambda u: function(u) * law.pdf(u), *x, epsabs=1e-13) for x in zip(pieces, pieces[1:])
    )
    return sum(part[0] for part in parts)


@pytest.mark.parametrize("law", TABULATED, ids=lambda law: law.dist.name)
def test_a_tabulated_family_plus_a_normal(law, alone):
    sign = -1 if law.dist.name in ("pareto", "gumbel_r") else 1
    result, x = ddp.evaluate(with_normal(law, sign), start=[0]), sign * law.mean() - 1.5
    level = mean_of(law, lambda u: scipy.special.ndtr(x - sign * u))
    shortfall = mean_of(
        law, lambda u: (z := x - sign * u) * scipy.special.ndtr(z) + np.exp(-z * z / 2) / 2.5066282746310002
    )
    holds(result.cdf_interval(x), level, 1e-6)
    holds(result.quantile_interval(level), x, 1e-5)
    holds(result.cvar_interval(level), x - shortfall / level, 2e-4)


@pytest.mark.parametrize("df", [3, 5])
def test_the_table_of_a_student_law_is_within_its_error(df):
    laws, t = policy_edges(loop(st.t(df, 0, 2), 0.5), None).rewards, np.geomspace(1e-9, 1e3, 5000)
    u = 2 * t * df**0.5
    true = np.exp(-u) * (1 + u + (df == 5) * u * u / 3)
    known = RealFrequencies(laws)
    error = known.table_error(d(t), 1, 0.0).numpy()
    assert (abs(torch.complex(*laws.log_cf(d(t)[None, None])).exp().numpy()[0, 0] - true) <= error + 2e-15).all()
    envelope = known.log_envelope(d(t)[None, None]).exp().numpy()[0, 0]
    assert error.max() < 1e-6 and (envelope >= true - 1e-15).all() and (envelope <= true + 0.04).all()


def test_the_envelope_of_a_bounded_law_holds_its_ripples():
    laws, t = policy_edges(loop(st.beta(2, 2), 0.5), None).rewards, np.geomspace(0.1, 1e4, 200_000)
    true = abs(3 * (np.sin(t / 2) - t / 2 * np.cos(t / 2)) / (t / 2) ** 3)
    envelope = RealFrequencies(laws).log_envelope(d(t)[None, None]).exp().numpy()[0, 0]
    assert (envelope >= np.maximum.accumulate(true[::-1])[::-1] - 1e-12).all()


def test_discounted_student_rewards_against_their_inverted_function(alone):
    def function(t):
        u = np.abs(t)[..., None] * 0.9 ** np.arange(250) * 3**0.5
        return np.exp((np.log1p(u) - u).sum(-1))

    x = np.array([-12.0, -4.0, 1.0])
    true = [
        scipy.integrate.quad(lambda t, y=y: function(t) * y * np.sinc(t * y / np.pi), 0, 9, limit=200)[0] for y in x
    ]
    holds(ddp.evaluate(loop(st.t(3), 0.9)).cdf_interval(x[:, None]), 0.5 + np.array(true) / np.pi, 1e-6)


@rough
@pytest.mark.parametrize("terms", [60, 300])
def test_a_short_period_widens_the_bounds_and_never_lies(terms, alone, monkeypatch):
    monkeypatch.setattr(LIMITS, "series_terms", terms)
    monkeypatch.setattr(untilted, "_SHORTEST", 1.0)
    law = st.t(2.2)
    result, x = ddp.evaluate(loop(law, 0.0)), np.linspace(-300, 300, 1201)
    holds(result.cdf_interval(x[:, None]), law.cdf(x))
    point = law.ppf(LEVELS[:3])
    holds(result.cvar_interval(LEVELS[:3, None]), -(2.2 + point**2) / 1.2 * law.pdf(point) / LEVELS[:3])


def test_lemma_18_is_tight_for_a_mass_just_beyond_the_period():
    period, mass, zero = 100.0, 1e-6, d([[0.0]])
    value = torch.complex(1 - 2 * mass + zero, zero)
    own = untilted.Heavy(0.0, period, zero, zero, value, zero.expand(1, 3), zero, zero + period * mass**0.5, 0.0)
    assert mass <= float(own._outside(zero, 1)[0]) < 1.05 * mass


@pytest.mark.parametrize("law", [st.cauchy(), st.t(5)], ids=["cauchy", "student"])
def test_on_a_device(law, alone):
    with imitated_cuda():
        holds(ddp.evaluate(loop(law, 0.85), device="cuda").quantile_interval(0.5), 0.0, 1e-4)


@pytest.mark.parametrize("law", [st.cauchy, st.norm], ids=["cauchy", "normal"])
def test_scales_far_apart_and_a_far_centre(law, alone):
    scales, gamma = np.array([1.0, 1000.0]), 1 - 2.0**-9
    width = 2**9 if law is st.cauchy else (1 - gamma**2) ** -0.5
    mdp = ddp.MDP.from_table([(k, 0, k, 1.0, law(0, scale)) for k, scale in enumerate(scales)], gamma)
    holds(ddp.evaluate(mdp).quantile_interval(0.05), law.ppf(0.05) * scales * width, 1e-3 * scales * width)
    holds(ddp.evaluate(loop(law(1e9), gamma)).quantile_interval(0.05), 2**9 * 1e9 + law.ppf(0.05) * width, 1e-3 * width)
