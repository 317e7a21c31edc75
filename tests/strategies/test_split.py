"""Long episodes of rewards with sharp densities, and states that no loop leads to, against closed forms."""

import itertools

import numpy as np
import pytest
import scipy.stats as st
from helpers import close, until_an_end

import torchddp as ddp
from torchddp.strategies.general import General

LEVELS = np.r_[1e-6, 1e-4, np.linspace(0.002, 0.998, 499), 1 - 1e-4, 1 - 1e-6]


def assert_promise(found):
    """`found` is the true CDF at the quantiles at `LEVELS`."""
    assert (np.abs(found - LEVELS) <= np.minimum(1e-3, 0.1 * np.minimum(LEVELS, 1 - LEVELS))).all()


def uniforms(x, end, horizon=None):
    """The CDF of a sum of n uniforms is (x F_{n-1}(x) + (n - x) F_{n-1}(x - 1)) / n."""
    places, total, steps = x[:, None] - np.arange(int(x.max()) + 2), 0.0, horizon or round(25 / end)
    cdf = (places >= 0) * 1.0
    for n in range(1, steps + 1):
        cdf = (places * cdf + (n - places) * np.pad(cdf[:, 1:], ((0, 0), (0, 1)))) / n
        cdf[places >= n] = 1
        total = total + (1 - end) ** (n - 1) * (end if n < steps else 1) * cdf[:, 0]
    return total


@pytest.mark.parametrize(("end", "horizon"), [(0.03, None), (0.1, None), (0.03, 60)])
def test_uniform_rewards_until_an_end(end, horizon, is_compiled):
    result = ddp.evaluate(until_an_end(st.uniform(), end), horizon=horizon)
    assert result.strategy == "split" and result.converged
    assert_promise(uniforms(result.returns[0].quantile(LEVELS).numpy(), end, horizon))


@pytest.mark.parametrize("ticks", [1, 4, 9])
def test_it_resumes_on_a_device(ticks, resumed):
    count = itertools.count(1)
    result = resumed(until_an_end(st.uniform(), 0.1), lambda: next(count) == ticks)
    assert result.strategy == "split"
    assert_promise(uniforms(result.returns[0].quantile(LEVELS).numpy(), 0.1))


@pytest.mark.parametrize("gamma", [1.0, 0.99])
def test_a_chain_of_fixed_steps_and_then_a_uniform(gamma, is_compiled):
    rows = [(k, 0, k + 1, 1.0, 1.0) for k in range(60)]
    returns = ddp.evaluate(ddp.MDP.from_table([*rows, (60, 0, 60, 1.0, st.uniform(), True)], gamma)).returns
    for state in (0, 31, 60):
        paid = (gamma ** np.arange(60 - state)).sum()
        assert_promise((returns[state].quantile(LEVELS).numpy() - paid) / gamma ** (60 - state))


def test_layers_above_a_loop_take_one_step_each(is_compiled):
    """Fair bits at gamma 1/2 make a uniform law on [0, 2], in the loop and in every layer."""
    rows = [(k, 0, min(k + 1 + bit, 9), 0.5, float(bit)) for k in range(10) for bit in (0, 1)]
    returns = ddp.evaluate(ddp.MDP.from_table([*rows, (10, 0, 0, 1.0, 0.3)], 0.5)).returns
    x = np.linspace(0, 2, 777)
    close(returns[:10].cdf(x[:, None]), np.tile(x[:, None] / 2, 10), atol=1e-3)
    close(returns[10].cdf(0.3 + x / 2), x / 2, atol=1e-3)


def test_an_atom_at_0_beside_rewards_that_start_there():
    rows = [
        (0, 0, 0, share * (0.01 if ends else 0.99), law, ends)
        for share, law in ((0.9, 0.0), (0.1, st.uniform()))
        for ends in (False, True)
    ]
    result, x = ddp.evaluate(ddp.MDP.from_table(rows, 1.0)), np.linspace(0, 70, 141)
    # A uniform comes before the end with this chance, so their number is geometric once there is one.
    first = 0.1 / (1 - 0.891)
    assert result.converged
    close(result.returns[0].cdf(x), 1 - first + first * uniforms(x, 1 - 0.99 * first), atol=1e-3)


@pytest.mark.parametrize(("horizon", "error"), [(None, 0.01), (60, 0.1)])
def test_the_density_of_the_short_episodes(horizon, error):
    smoothed, x = ddp.evaluate(until_an_end(st.uniform(), 0.02), horizon=horizon).smoothed, np.linspace(0.1, 0.9, 33)
    close(smoothed[0].log_prob(x).exp(), 0.02 * np.exp(0.98 * x), rtol=error)


@pytest.mark.parametrize(("claims", "end", "horizon"), [(0.5, 0.02, None), (0.3, 0.01, None), (0.5, 0.01, 100)])
def test_premiums_with_a_claim_now_and_then(claims, end, horizon):
    """Given n steps, of which k have a claim, the return is n less a Gamma(k)."""
    rows = [(0, 0, 0, (1 - end) * (1 - claims), 1.0), (0, 0, 0, (1 - end) * claims, 1 - ddp.law(st.expon()))]
    result = ddp.evaluate(ddp.MDP.from_table([*rows, (0, 0, 0, end, 0.0, True)], 1.0), horizon=horizon)
    assert result.strategy == "split" and result.converged
    n, k = np.tril_indices((horizon or round(20 / end)) + 1)
    mass = (1 - end) ** n * np.where(n == horizon, 1, end) * st.binom.pmf(k, n, claims)
    n, k, mass = (x[mass > 1e-14] for x in (n, k, mass))
    levels = LEVELS[np.r_[0:2, 2:-2:25, -2:0]]
    x = result.returns[0].quantile(levels).numpy()
    before, after = (
        np.where(k > 0, st.gamma.sf(n - y[:, None], k), n <= y[:, None]) @ mass for y in (x - 1e-9, x + 1e-9)
    )
    band = np.minimum(1e-3, 0.1 * np.minimum(levels, 1 - levels))
    assert (before <= levels + band).all() and (after >= levels - band).all()


def alternating(end):
    rows = [(k, 0, 1 - k, p, st.uniform(), done) for k in (0, 1) for p, done in ((1 - end, False), (end, True))]
    return ddp.MDP.from_table(rows, 1.0)


@pytest.mark.parametrize("start", [0, {0: 0.3, 1: 0.7}])
def test_states_that_are_not_asked_for_are_no_end(start):
    result = ddp.evaluate(alternating(0.03), start=start)
    assert result.strategy == "split"
    assert_promise(uniforms(result.returns[0].quantile(LEVELS).numpy(), 0.03))


def test_action_returns_are_split_too(monkeypatch):
    result = ddp.evaluate(alternating(0.03))
    monkeypatch.setattr(General, "solve", lambda *_: pytest.fail("particles would take every step"))
    assert_promise(uniforms(result.action_returns()[0, 0].quantile(LEVELS).numpy(), 0.03))
