"""The blurred series alone, which needs no smoothness: fixed rewards, atoms, lattices and their rare events."""

import math

import numpy as np
import pytest
import scipy.stats as st
from helpers import d, holds, loop, rough
from imitation import imitated_cuda

import torchddp as ddp
from torchddp import gallery
from torchddp._core.limits import LIMITS
from torchddp.certify import intervals, light_tails

LEVELS = np.array([0.01, 0.05, 0.5, 0.8])


def listed(gamma, horizon, p):
    """All outcomes of a coin's first rewards, sorted, and their probabilities."""
    heads = (np.arange(1 << horizon)[:, None] >> np.arange(horizon)) & 1
    values, count = heads @ gamma ** np.arange(horizon), heads.sum(1)
    order = values.argsort()
    return values[order], (p**count * (1 - p) ** (horizon - count))[order]


def check_against(result, values, probs, quantile_width=np.inf, cvar_width=np.inf):
    sums = probs.cumsum() / probs.cumsum()[-1]
    points = values[sums.searchsorted(LEVELS)]
    holds(result.quantile_interval(LEVELS[:, None]), points, quantile_width)
    cvar = points - np.maximum(points[:, None] - values, 0) @ probs / LEVELS
    holds(result.cvar_interval(LEVELS[:, None]), cvar, cvar_width)
    x = np.r_[np.linspace(values[0] - 1, values[-1] + 1, 200), values[:: len(values) // 50 or 1]]
    holds(result.cdf_interval(x[:, None] + 1e-12), np.r_[0, sums][values.searchsorted(x + 1e-12, "right")].clip(0, 1))


def test_a_coin_whose_return_is_uniform(alone):
    result = ddp.evaluate(gallery.coin_toss())
    holds(result.quantile_interval(LEVELS[:, None]), 2 * LEVELS, 5e-3)
    holds(result.cvar_interval(LEVELS[1:, None]), LEVELS[1:], 2e-4)
    holds(result.cvar_interval(0.05, upper=True), 1.95, 2e-4)
    holds(result.quantile_interval(0.05, width=5e-4), 0.1, 5e-4)


def test_a_coin_on_the_ladder(alone, is_compiled):
    """At gamma 2^(-1/4), the return is a sum of four uniform laws."""
    widths, x = 2 * 2 ** (-np.arange(4) / 4), np.linspace(0.2, 6, 30)
    corners = (np.arange(16)[:, None] >> np.arange(4)) & 1
    true = np.maximum(x[:, None] - corners @ widths, 0) ** 4 @ (-1.0) ** corners.sum(1) / 24 / widths.prod()
    holds(ddp.evaluate(gallery.coin_toss(2**-0.25)).cdf_interval(x[:, None]), true, 3e-3)


@pytest.mark.parametrize(("gamma", "horizon", "p"), [(0.9, 16, 0.4), (0.3, 10, 0.23), (0.99, 3, 0.37)])
def test_all_outcomes_of_a_horizon(gamma, horizon, p, alone):
    widths = (0.03, 2e-3) if horizon == 16 else (0.1, 0.2)
    check_against(ddp.evaluate(gallery.coin_toss(gamma, p), horizon=horizon), *listed(gamma, horizon, p), *widths)


@rough
@pytest.mark.parametrize("fault", ["few terms", "a short period"])
def test_bad_choices_widen_the_bounds_and_never_lie(fault, alone, monkeypatch):
    monkeypatch.setattr(
        *((LIMITS, "blurred_terms", 16) if fault == "few terms" else (light_tails, "_BLURRED_GOAL", 0.1))
    )
    check_against(ddp.evaluate(gallery.coin_toss(0.8, 0.3), horizon=12), *listed(0.8, 12, 0.3))


def test_lemma_16_is_tight_at_an_atom(alone):
    result = ddp.evaluate(gallery.coin_toss(0.0, 0.3))
    result.quantile_interval(0.5)
    own, y = result.solved.inverted.sums[0][1], d([[0.0]])
    low, high = map(float, own.tail(y))
    assert 0.299 < low <= 0.3 and high == 1
    assert 0 <= 0.3 - float(own.stop_loss(y)[0]) < 0.02 * own.blur


def test_states_whose_scales_lie_far_apart(alone):
    rows = [(k, 0, k, 1.0, ddp.finite([0, 1000.0**k], [0.5, 0.5]), False) for k in range(3)]
    true = 0.1 * 1000.0 ** np.arange(3)
    holds(ddp.evaluate(ddp.MDP.from_table(rows, 0.5)).quantile_interval(0.05), true, 0.05 * true)


@pytest.mark.parametrize(
    ("reward", "horizon", "law"),
    [(ddp.finite([0, 1], [0.5, 0.5]), 200, st.binom(200, 0.5)), (st.poisson(2.0), 50, st.poisson(100))],
    ids=["coins", "counts"],
)
def test_a_rare_total_on_a_lattice(reward, horizon, law, alone):
    result = ddp.evaluate(loop(reward, 1.0), horizon=horizon)
    for x in law.ppf([1e-7, 1e-12]):
        holds(result.cdf_interval(x, width=0.01 * law.cdf(x)), law.cdf(x), 0.01 * law.cdf(x))
    x = law.isf(1e-10)
    holds(result.cdf_interval(x, width=0.01 * law.sf(x)), 1 - law.sf(x), 0.01 * law.sf(x))


def test_a_rare_event_beside_a_heavy_atom(alone):
    """Most years have no claim."""
    claim, counts = -ddp.mixture([0.0, st.expon()], [0.98, 0.02]), np.arange(1, 11)
    result = ddp.evaluate(loop(claim, 1.0), horizon=10)
    for x in (15.0, 29.0):
        true = st.binom(10, 0.02).pmf(counts) @ st.gamma(counts).sf(x)
        holds(result.cdf_interval(-x, width=0.01 * true), true, 0.01 * true)


def test_a_rare_event_of_discounted_fixed_rewards(alone):
    values, probs = listed(0.95, 20, 0.75)
    x = 2.0
    true = probs[values <= x].sum()
    holds(ddp.evaluate(gallery.coin_toss(0.95, 0.75), horizon=20).cdf_interval(x, width=0.01 * true), true, 0.01 * true)


def test_rare_events_at_the_end_of_a_bounded_law(alone):
    for steps, x in ((1, 2e-5), (2, 2e-5), (5, 0.011)):
        true = x**steps / math.factorial(steps)
        holds(ddp.evaluate(loop(st.uniform(), 1.0), horizon=steps).cdf_interval(x, width=true / 100), true, true / 100)
    holds(ddp.evaluate(gallery.coin_toss()).cdf_interval(2e-5, width=1e-7), 1e-5, 1e-7)


def test_a_listed_law_needs_no_other_proof(monkeypatch):
    for name in ("certificate", "_by_series"):
        monkeypatch.setattr(intervals, name, None)
    result, law = ddp.evaluate(gallery.coin_toss(1.0, 0.3), horizon=400), st.binom(400, 0.3)
    holds(result.quantile_interval(LEVELS[:, None]), law.ppf(LEVELS), 0.0)
    holds(result.cdf_interval(110), law.cdf(110), 1e-10)
    k = np.arange(401)
    holds(result.cvar_interval(0.05), law.ppf(0.05) - np.maximum(law.ppf(0.05) - k, 0) @ law.pmf(k) / 0.05, 1e-6)


def test_on_a_device(alone):
    with imitated_cuda():
        result = ddp.evaluate(gallery.coin_toss(), device="cuda")
        holds(result.quantile_interval(0.05), 0.1, 5e-3)
        holds(result.cdf_interval(2e-5, width=1e-5), 1e-5, 1e-5)


def test_lattices_that_lie_far_from_0():
    for low, step, horizon, x in ((1e12, 1.0, 100, 1e14 + 50), (1e9, 0.01, 40, 4e10 + 0.2025)):
        result = ddp.evaluate(loop(ddp.finite([low, low + step], [0.5, 0.5]), 1.0), horizon=horizon)
        holds(result.cdf_interval(x), st.binom.cdf(horizon // 2, horizon, 0.5))
    mdp = ddp.MDP.from_table([(0, 0, 1, 1.0, 1e9 + 0.1234567, False), (1, 0, 1, 1.0, -1e9, True)], 1.0)
    holds(ddp.evaluate(mdp, start=[0]).quantile_interval(0.5), 1e9 + 0.1234567 - 1e9)


def test_a_lattice_of_large_counts_is_listed(monkeypatch):
    monkeypatch.setattr(intervals, "certificate", None)
    holds(ddp.evaluate(loop(st.poisson(1e4), 1.0), horizon=10).cdf_interval(99_700), st.poisson.cdf(99_700, 1e5), 1e-8)


def test_an_atom_under_a_long_horizon_and_a_point_outside_the_support():
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.9, st.norm(1), False), (0, 0, 0, 0.1, -3.0, True)], 1.0)
    holds(ddp.evaluate(mdp, horizon=33).quantile_interval(0.05), -3.0, 1e-9)
    holds(ddp.evaluate(loop(st.lognorm(1), 0.5)).cdf_interval(-1.0), 0.0, 0.0)


@pytest.mark.parametrize(("usual", "chance"), [(0.0, 1e-8), (st.norm(), 1e-7)], ids=["beside an atom", "beside noise"])
def test_a_rare_shock_far_beyond_the_spread(usual, chance, alone):
    reward, true = ddp.mixture([usual, st.norm(-1000)], [1 - chance, chance]), -math.expm1(5 * math.log1p(-chance))
    holds(ddp.evaluate(loop(reward, 1.0), horizon=5).cdf_interval(-100.0, width=true / 100), true, true / 100)
