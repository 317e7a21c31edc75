"""Ordinary models that sit where Auto changes paths. The truths are closed forms, and the oracles of hard.py."""

import hard
import numpy as np
import pytest
import scipy.stats as st
import torch.distributions as td
from helpers import close, d, loop

import torchddp as ddp
from torchddp.strategies.grid import EvenGrid


def chain(laws, gamma):
    """Each of `laws` once, and then the end."""
    last = len(laws) - 1
    return ddp.MDP.from_table([(s, 0, min(s + 1, last), 1.0, law, s == last) for s, law in enumerate(laws)], gamma)


def test_a_coin_over_a_long_horizon_near_a_lattice():
    model = hard.Model([(0, 0, 1.0, hard.binomial(1, 0.5), False)], 0.999, 500)
    result, true = ddp.evaluate(loop(td.Bernoulli(d(0.5)), 0.999), horizon=500), hard.truth(model)
    close(result.returns.cdf(197.5214), 0.53184, atol=1e-3)
    close(true.cdf(result.returns.quantile(1e-6).numpy()), 1e-6, rtol=0.1, atol=0)
    assert not hard.broken_promises(result, model, true)


def test_a_cvar_on_the_light_side_of_half_cauchy_rewards():
    true = hard.truth(hard.Model([(0, 0, 1.0, hard.half_cauchy(1.0), False)], 0.99, sign=1))
    returns = ddp.evaluate(loop(td.HalfCauchy(d(1.0)), 0.99)).returns
    at = returns.quantile(0.05).numpy()
    close(returns.cvar(0.05), at - true.stop_loss(at) / 0.05, rtol=1e-3)
    close(returns.cvar(0.05), 243, atol=1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gamma", [0.9, 0.999])
def test_levy_rewards_give_a_levy_return(gamma, sign):
    true, levels = st.levy(scale=(1 - gamma**0.5) ** -2), np.geomspace(1e-6, 0.5, 12)
    returns = ddp.evaluate(loop(ddp.law(st.levy()) * sign, gamma)).returns[0]
    close(sign * returns.cvar(0.05, upper=sign < 0), true.expect(ub=true.ppf(0.05)) / 0.05, rtol=1e-3)
    near, far = (sign * returns.quantile(x).numpy() for x in (levels, 1 - levels)[::sign])
    close(true.cdf(near), levels, rtol=0.05, atol=0)
    close(true.sf(far), levels, rtol=0.05, atol=0)


@pytest.mark.parametrize(("rate", "noise"), [(20, 0.1), (20, 0.02), (150, 0.25), (3, 0.3)])
def test_a_count_beside_noise_keeps_its_teeth(rate, noise):
    result = ddp.evaluate(chain([td.Poisson(d(rate)), td.Normal(d(0.0), noise)], 1.0))
    counts, x = np.arange(4 * rate + 30), np.r_[19.17, rate + np.linspace(-5, 5, 333)]
    true = st.norm(counts, noise).cdf(x[:, None]) @ st.poisson(rate).pmf(counts)
    close(result.returns[0].cdf(x), true, atol=float(result.accuracy[0]))


def test_narrow_noise_on_a_lattice_over_a_long_horizon():
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.05, st.norm(i, 0.01)) for i in range(20)], 1.0)
    weights = np.polynomial.polynomial.polypow(np.full(20, 0.05), 100)
    x = np.r_[952.1706, np.linspace(945, 955, 201)]
    true = st.norm(np.arange(len(weights)), 0.1).cdf(x[:, None]) @ weights
    close(true[0], 0.516961, atol=1e-6)
    close(ddp.evaluate(mdp, horizon=100).returns[0].cdf(x), true, atol=1e-4)


@pytest.mark.parametrize(("rate", "horizon"), [(500, 30), (4000, 3)])
def test_large_counts_stay_whole(rate, horizon):
    result, x = ddp.evaluate(loop(td.Poisson(d(rate)), 1.0), horizon=horizon), rate * horizon + np.arange(-300, 300)
    close(result.returns[0].prob(x), st.poisson(rate * horizon).pmf(x), atol=1e-9)


def test_two_narrow_peaks_take_an_even_pass():
    peaks, x = (st.norm(-5.0, 0.05), st.norm(10.0, 0.1)), np.linspace(-6, 11, 2001)
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 0.5, peak, True) for peak in peaks], 0.9))
    assert result.strategy == "spectrum"
    close(result.returns[0].cdf(x), sum(peak.cdf(x) for peak in peaks) / 2, atol=3e-5)


@pytest.mark.parametrize(
    ("kind", "seed", "strategy"),
    [
        ("long_horizon", 0, "spectrum"),
        ("long_horizon", 2, "particles"),
        ("long_horizon", 4, "particles"),
        ("long_horizon", 12, "particles"),
        ("counts_and_noise", 1, "particles"),
        ("counts_and_noise", 3, "spectrum"),
        ("heavy_tails", 4, "spectrum"),
        ("gamma_near_one", 5, "paths"),
        ("grid", 3, "grid"),
    ],
)
def test_the_promise_holds_down_to_a_millionth(kind, seed, strategy, is_compiled):
    model = hard.draw(kind, seed)
    result = ddp.evaluate(model.mdp(), horizon=model.horizon)
    assert result.strategy == strategy
    assert not hard.broken_promises(result, model, hard.truth(model))


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9999, 500), (0.9995, 300), (0.99999, 1000)])
def test_teeth_that_last_to_the_end_of_a_horizon(gamma, horizon):
    model = hard.Model([(0, 0, 1.0, hard.binomial(1, 0.5), False)], gamma, horizon)
    result = ddp.evaluate(model.mdp(), horizon=horizon)
    x = result.returns[0].quantile(np.linspace(0.01, 0.99, 5001)).numpy()
    (low, high), found = hard.truth(model).between(x, 1e-3), result.returns[0].cdf(x).numpy()
    assert np.maximum(low - found, found - high).max() <= float(result.accuracy) <= 1e-3


@pytest.mark.parametrize("states", [30, 400])
def test_a_long_chain_without_a_discount(states):
    returns = ddp.evaluate(chain([ddp.law(st.norm(1, 1))] * states, 1.0)).returns[0]
    close(returns.cdf(st.norm(states, states**0.5).ppf([1e-4, 0.3])), [1e-4, 0.3], atol=1e-6, rtol=3e-5)


@pytest.mark.parametrize("end", [1e-4, 1e-5])
def test_long_episodes_with_plain_noise_need_no_particles(end):
    step = st.norm(1, 0.3)
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 1 - end, step), (0, 0, 0, end, step, True)], 1.0))
    x, steps = np.array([0.01, 0.7, 3]) / end, np.arange(1, 4 / end)
    assert result.strategy == "spectrum"
    close(result.returns[0].cdf(x), st.norm(steps, 0.3 * steps**0.5).cdf(x[:, None]) @ st.geom(end).pmf(steps), 1e-5)


def exp_of(count):
    return td.TransformedDistribution(count, [td.ExpTransform()])


@pytest.mark.parametrize(
    ("count", "moment"),
    [
        (td.Poisson(d(20.0)), lambda k: np.exp(20 * np.expm1(k))),
        (td.Geometric(d(0.88)), lambda k: 0.88 / (1 - 0.12 * np.exp(k))),
        (td.Binomial(60, d(0.1)), lambda k: (1 + 0.1 * np.expm1(k)) ** 60),
    ],
    ids=["poisson", "geometric", "binomial"],
)
def test_exp_of_a_count_keeps_its_moments(count, moment):
    mean, variance = ddp.moments(loop(exp_of(count), 0.5))
    close(mean, 2 * moment(1), rtol=1e-9)
    close(variance, (moment(2) - moment(1) ** 2) / 0.75, rtol=1e-9)


def test_exp_of_a_count_says_which_moment_it_lacks():
    with pytest.warns(ddp.AccuracyWarning, match="infinite or huge mean"):
        ddp.law(exp_of(td.Geometric(d(0.5))))
    with pytest.warns(ddp.AccuracyWarning, match="infinite or huge variance"):
        mdp = loop(exp_of(td.Geometric(d(0.65))), 0.5)
    result, true = ddp.evaluate(mdp), 2 * 0.65 / (1 - 0.35 * np.e)
    close(result.returns.mean, true, rtol=1e-6)
    close(np.ravel(result.mean_interval()), true, rtol=1e-9)


def test_a_law_of_ones_own_with_gaps():
    heights = np.array([5, 0, 0, 3, 1, 0, 2]) / 11
    histogram = st.rv_histogram((heights, np.arange(8.0)), density=False)

    class Own:
        cdf, icdf = (staticmethod(lambda x, f=f: f(np.asarray(x))) for f in (histogram.cdf, histogram.ppf))

    # A draw is a whole number plus a uniform.
    whole, x = np.polynomial.polynomial.polypow(heights, 6), np.linspace(0, 42, 200)
    true = st.irwinhall(6).cdf(x[:, None] - np.arange(len(whole))) @ whole
    close(ddp.evaluate(ddp.MDP([[[1.0]]], Own(), 1.0), horizon=6).returns[0].cdf(x), true, atol=1e-3)


def test_many_rewards_with_rare_ends_are_not_tried_on_a_grid(monkeypatch):
    monkeypatch.setattr(EvenGrid, "solve", lambda *_: pytest.fail("atoms would take the finest grids"))
    model = hard.draw("grid", 0)
    assert model.horizon is None
    assert not hard.broken_promises(ddp.evaluate(model.mdp()), model, hard.truth(model))
