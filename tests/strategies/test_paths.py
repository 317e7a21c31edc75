"""Heavy atoms from likely paths, against a forward sum over the paths."""

import collections
import itertools

import numpy as np
import pytest
from helpers import close

import torchddp as ddp
from torchddp._core.limits import LIMITS


def corridor(states=6, slip=0.03):
    """A slip goes back, stays, or stays at a cost."""
    rows = [
        (s, 0, min(s + 1, states - 1), 1 - 3 * slip, 20.0 if s == states - 1 else -1.0, s == states - 1)
        for s in range(states)
    ]
    for s in range(states):
        rows += [(s, 0, max(s - 1, 0), slip, -1.0, False), (s, 0, s, slip, -1.0, False), (s, 0, s, slip, -10.0, False)]
    return rows


def outcomes(rows, gamma, start, least=1e-11):
    running, ended, discount = {(start, 0.0): 1.0}, collections.Counter(), 1.0
    while running:
        after = collections.Counter()
        for (state, total), weight in running.items():
            for _, _, target, prob, reward, done in (row for row in rows if row[0] == state):
                value = total + discount * reward
                (ended if done else after)[value if done else (target, value)] += weight * prob
        running, discount = {key: weight for key, weight in after.items() if weight > least}, discount * gamma
    return (np.array(x) for x in zip(*sorted(ended.items())))


def assert_right(returns, values, weights):
    heavy = weights >= 1e-3
    close(returns.cdf(values[heavy] + 1e-11) - returns.cdf(values[heavy] - 1e-11), weights[heavy], atol=1e-4)
    close(returns.cdf(values + 1e-11), weights.cumsum(), atol=1e-3)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (0.99, 200)])
def test_a_policy_that_slips_now_and_then(gamma, horizon):
    mdp = ddp.MDP.from_table(corridor(), gamma)
    result, (values, weights) = ddp.evaluate(mdp, horizon=horizon), outcomes(corridor(), gamma, 0)
    assert result.strategy == "paths" and result.converged
    assert_right(result.returns[0], values, weights)
    assert_right(result.action_returns()[0, 0], values, weights)
    levels = np.logspace(-6, -3, 30)
    x, below = result.returns[0].quantile(levels).numpy(), np.r_[0, weights.cumsum()]
    assert (below[values.searchsorted(x + 1e-3)] >= 0.9 * levels - (1 - below[-1])).all()
    assert (below[values.searchsorted(x - 1e-3)] <= 1.1 * levels).all()
    mean, variance = ddp.moments(mdp)
    close(result.returns.mean, mean, atol=1e-9)
    close(result.returns.variance, variance, atol=1e-6)


def test_a_horizon_that_episodes_reach_is_respected():
    mdp = ddp.MDP.from_table(corridor(), 0.9)
    close(ddp.evaluate(mdp, horizon=9).returns.mean, ddp.moments(mdp, horizon=9)[0], atol=1e-9)


def test_a_penalty_rarer_than_rounding_keeps_its_share_of_the_mean():
    rows = [(0, 0, 0, 0.9, 1.0, False), (0, 0, 1, 0.1, 2.0, False)]
    rows += [(1, 0, 1, 1.0, 0.0, True), (1, 0, 1, 1e-18, -1e18, True)]
    result = ddp.evaluate(ddp.MDP.from_table(rows, 0.5))
    assert "paths" in result.strategy
    close(result.returns.mean, [(1.1 - 0.05) / 0.55, -1.0], atol=1e-9)


def test_outcomes_that_episodes_of_many_lengths_share():
    lasts = np.sqrt(np.arange(2, 202))
    rows = [
        (0, 0, 1, 0.5, 0.0, False),
        (0, 0, 0, 0.5, -1.0, True),
        (1, 0, 2, 1.0, 1.0, False),
        (2, 0, 1, 0.99, -1.0, False),
    ]
    result = ddp.evaluate(ddp.MDP.from_table(rows + [(2, 0, 2, 0.01 / 200, x, True) for x in lasts], 1))
    assert result.converged
    close(
        result.returns[0].cdf(1 + lasts + 1e-9) - result.returns[0].cdf(1 + lasts - 1e-9),
        0 * lasts + 0.5 / 200,
        atol=5e-4,
    )


def test_too_many_outcomes_go_on_to_particles(monkeypatch):
    monkeypatch.setattr(LIMITS, "path_outcomes", 10_000)
    result = ddp.evaluate(ddp.MDP.from_table(corridor(4), 0.9))
    values, weights = outcomes(corridor(4), 0.9, 0, 1e-8)
    assert result.strategy == "particles"
    close(result.returns[0].cdf(values + 1e-11), weights.cumsum(), atol=1e-3)


@pytest.mark.parametrize("ticks", [1, 2])
def test_it_resumes_on_a_device(ticks, resumed):
    count = itertools.count(1)
    result = resumed(ddp.MDP.from_table(corridor(4), 0.9), lambda: next(count) == ticks)
    assert result.strategy == "paths"
    assert_right(result.returns[0], *outcomes(corridor(4), 0.9, 0, 1e-8))
