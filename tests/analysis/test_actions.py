"""Action returns that are mixed from the laws of arrivals, against the inverted characteristic function."""

import numpy as np
import oracle
import pytest
import scipy.stats as st
import torch
from helpers import close
from imitation import imitated_cuda

import torchddp as ddp
from torchddp._core.limits import LIMITS
from torchddp.analysis import actions

STATES, ACTIONS, GAMMA = 12, 4, 0.8


@pytest.fixture
def solved_rows(monkeypatch):
    rows, solve = [], actions._solved_at
    monkeypatch.setattr(LIMITS, "mixed_pairs", 0)
    monkeypatch.setattr(actions, "_solved_at", lambda *given: (rows.append(len(given[2])), solve(*given))[1])
    return rows


def model(rng, law, far=0.0):
    """The state entered sets the reward, and a `far` one ends. Also the oracle's rows: states, then pairs."""
    laws = [law(rng.uniform(-2, 2) + far * (state == 0), rng.uniform(1, 2)) for state in range(STATES)]
    table, rows = [], []
    for state, action in np.ndindex(STATES, ACTIONS):
        for later, prob in zip(rng.permutation(STATES), rng.dirichlet(np.ones(1 + action))):
            table.append((state, action, int(later), prob, laws[later].law, done := bool(far and later == 0)))
            rows += [
                (state, later, prob / ACTIONS, laws[later], done),
                (STATES + state * ACTIONS + action, later, prob, laws[later], done),
            ]
    return ddp.MDP.from_table(table, GAMMA), rows


def assert_right(returns, rows, top, levels):
    x = returns.quantile(levels).cpu().flatten(1).numpy()
    true = oracle.cdf(rows, GAMMA, x, top, range(STATES, STATES * (1 + ACTIONS)))
    assert (np.abs(true.T - levels) <= np.minimum(1e-4, 0.1 * np.minimum(levels, 1 - levels))).all()


@pytest.mark.parametrize(("law", "top", "last"), [(oracle.normal, 7.0, 1e-6), (oracle.cauchy, 6.0, 0.02)])
def test_only_arrivals_are_solved(law, top, last, solved_rows, is_compiled, rng):
    mdp, rows = model(rng, law)
    returns = ddp.evaluate(mdp, "uniform").action_returns()
    assert solved_rows[0] == STATES and sum(solved_rows[1:]) < STATES
    assert_right(returns, rows, top, np.r_[last, np.linspace(0.05, 0.95, 19), 1 - last])


@pytest.mark.parametrize(("far", "solves"), [(60.0, 1), (400.0, 2)])
def test_wide_mixtures_get_finer_knots_or_are_solved(far, solves, solved_rows, rng):
    mdp, rows = model(rng, oracle.normal, far)
    result = ddp.evaluate(mdp, "uniform")
    with imitated_cuda():
        returns = ddp.evaluate(mdp, "uniform", device="cuda").action_returns()
        assert len(solved_rows) == solves
        assert_right(returns, rows, 7.0, np.r_[1e-6, np.linspace(0.05, 0.95, 19), 1 - 1e-6])
        close(returns.mean.mean(1), result.returns.mean, atol=1e-9)


def test_a_law_without_a_mean_leaves_the_other_means_alone(solved_rows, rng):
    state, action, turn = np.indices((8, 4, 2)).reshape(3, -1)
    later, paid = state // 4 * 4 + (state + action + turn) % 4, rng.normal(size=8)
    claims = ddp.law(st.pareto(np.where(later < 4, 0.9, 1.2)))
    mdp = ddp.MDP.from_edges(state, action, later, np.full(64, 0.5), torch.from_numpy(paid[later]) - claims, 0.9)
    # Under the uniform policy every next state of a half is as likely.
    value = (paid[4:].mean() - 6) / 0.1
    true = (paid[later] - 6 + 0.9 * value).reshape(8, 4, 2).mean(2)
    close(ddp.evaluate(mdp, "uniform").action_returns().mean[4:], true[4:], atol=1e-8)
    assert solved_rows[0] == 8


@pytest.mark.parametrize("gamma", [0.8, 1.0])
def test_arrivals_follow_the_policy_and_stop_at_a_terminal_state(gamma, solved_rows, rng):
    moves = rng.dirichlet(np.ones(STATES), (STATES, ACTIONS))
    policy, (mean, sd) = np.eye(ACTIONS)[rng.integers(ACTIONS, size=STATES)], rng.uniform(1, 2, (2, STATES))
    policy[::3] = rng.dirichlet(np.ones(ACTIONS), STATES // 3)
    state, action, later = np.indices(moves.shape)[:, 1:].reshape(3, -1)
    paid = st.norm(mean[later], sd[later])
    mdp = ddp.MDP.from_edges(state, action, later, moves[1:].ravel(), paid, gamma, terminal=[0])
    returns, moves[0] = ddp.evaluate(mdp, policy).action_returns(), 0
    chain, eye = np.einsum("sa,sat->st", policy, moves), np.eye(STATES)
    value = np.linalg.solve(eye - gamma * chain, chain @ mean)
    own = sd**2 + mean**2 + 2 * gamma * mean * value
    square = np.linalg.solve(eye - gamma**2 * chain, chain @ own)
    close(returns.mean, moves @ (mean + gamma * value), atol=1e-8)
    close(returns.variance + returns.mean**2, moves @ (own + gamma**2 * square), rtol=1e-4)
    assert solved_rows[0] <= STATES + 2


def test_many_arrivals_at_a_hub_do_not_each_get_its_edges(monkeypatch, rng):
    sizes, solve, count = [], actions._solved_at, 60
    monkeypatch.setattr(LIMITS, "mixed_pairs", 0)
    monkeypatch.setattr(actions, "_solved_at", lambda *given: (sizes.append(len(given[1])), solve(*given))[1])
    price = rng.uniform(1, 2, count)
    table = [(s, a, (s + a) % count, 1.0, st.norm()) for s in range(count) for a in range(1, 6)]
    table += [(s, 0, count, 1.0, st.norm(price[s])) for s in range(count)]
    table += [(count, 0, s, 1 / count, st.norm()) for s in range(count)]
    mdp = ddp.MDP.from_table(table, 0.9)
    returns = ddp.evaluate(mdp, "uniform").action_returns()
    close(returns.mean[:count, 0], price + 0.9 * float(ddp.moments(mdp, "uniform").mean[count]), atol=1e-8)
    assert len(sizes) == 1 and sizes[0] < 2 * len(table)
