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


@pytest.mark.parametrize(
    ("probs", "rewards", "last", "gamma"),
    [
        ([0.087, 0.496, 0.117], [-0.88, 1.71, -0.81], 2.5, 0.7),
        ([0.0041, 0.0844, 0.6115], [0.13, -1.53, 0.27], -1.5, 0.7),
        ([0.6065, 0.0935], [-10.0, 0.0], -8.5, 0.7),
        ([0.504, 0.346], [1.34, 1.15], -1.0, 0.9),
    ],
)
def test_far_tails_that_long_episodes_make(probs, rewards, last, gamma):
    """Every step is rounded down, and then up, on a fine grid. That bounds the true CDF on both sides."""
    end, low, high = 1 - sum(probs), min(min(rewards) / (1 - gamma), last), max(max(rewards) / (1 - gamma), last)
    x, cell = np.linspace(low - 0.1, high + 0.1, 400_000, retstep=True)
    bounds = []
    for rounded in (np.floor, np.ceil):
        places = [rounded((reward + gamma * x - x[0]) / cell).astype(int) for reward in rewards]
        mass = ending = np.bincount([int(rounded((last - x[0]) / cell))], minlength=len(x))
        for _ in range(round(np.log(1e-9) / np.log(1 - end))):
            mass = end * ending + sum(p * np.bincount(place, mass, len(x)) for p, place in zip(probs, places))
        bounds.append(mass.cumsum())
    table = [(0, 0, 0, p, reward) for p, reward in zip(probs, rewards)] + [(0, 0, 0, end, last, True)]
    tail = np.geomspace(1e-6, 1e-3, 400)
    levels = np.r_[tail, 1 - tail]
    found = ddp.evaluate(ddp.MDP.from_table(table, gamma)).returns[0].quantile(levels).numpy()
    most, least = bounds[0][x.searchsorted(found, "right") - 1], bounds[1][x.searchsorted(found) - 1]
    assert (np.maximum(least - levels, levels - most) <= 0.1 * np.r_[tail, tail]).all()
