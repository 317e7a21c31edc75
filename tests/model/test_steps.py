"""Policies by step, wherever a policy goes in."""

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close
from histories import as_mdp, every_law, random_table

import torchddp as ddp
from torchddp import gallery

INVEST = "state,action,next_state,probability,reward\na,cash,a,1,1\na,invest,b,1,-5\nb,hold,b,1,3"
# One state: action 0 pays Normal(1, 1), and action 1 pays Normal(-2, 3).
TWO = ddp.MDP(torch.ones(1, 2, 1), st.norm([[1, -2]], [[1, 3]]), 0.5)
TURNS = torch.eye(2)[[0, 1, 0], None]
TRUTH = st.norm(1 - 1 + 0.25, np.sqrt(1 + 2.25 + 1 / 16))


@pytest.mark.parametrize("gamma", [1.0, 0.7])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_mean_within_a_horizon(gamma, sign):
    table = random_table(np.random.default_rng(2), is_whole=False)
    mdp = as_mdp(table, gamma, sign)
    policy = ddp.optimal_policy(mdp, horizon=3, minimize=sign < 0)
    truth = [sign * max(sum(x * p for x, p in law) for law in every_law(table, gamma, s, 3)) for s in mdp.states]
    assert policy.shape == (3, 3, 2)
    close(ddp.moments(mdp, policy).mean, truth)
    close(ddp.evaluate(mdp, policy).returns.mean, truth)


@pytest.mark.parametrize(("gamma", "horizon", "mean"), [(0.9, 2, 1.9), (1, 2, 2), (1, 6, 10)])
def test_the_command_plans_for_its_horizon(gamma, horizon, mean, command, tmp_path):
    (model := tmp_path / "model.csv").write_text(INVEST)
    flags = ("--gamma", gamma, "--horizon", horizon, "--policy", "optimal", "--out", tmp_path / "result.npz")
    assert command("run", model, *flags)[0] == 0
    close(ddp.load(tmp_path / "result.npz").returns.at("a").mean, mean)


def test_a_table_by_step(command, tmp_path):
    (model := tmp_path / "model.csv").write_text(INVEST)
    (policy := tmp_path / "policy.csv").write_text("step,state,action\n0,a,cash\n1,a,invest\n2,a,cash")
    flags = ("run", model, "--gamma", 1, "--policy", policy)
    assert command(*flags, "--out", tmp_path / "result.npz")[0] == 0
    close(ddp.load(tmp_path / "result.npz").returns.mean, [-1, 9])
    policy.write_text("step,state,action\nfirst,a,cash\nlater,b,hold")
    assert command(*flags, "--horizon", 3, "--out", tmp_path / "result.npz")[0] == 0
    close(ddp.load(tmp_path / "result.npz").returns.mean, [3, 9])
    policy.write_text("step,state,action\n1,a,cash\n2,a,invest")
    assert "no row for step 0" in command(*flags)[2]


def test_every_reading(tmp_path):
    x = np.linspace(-5, 5, 11)
    result = ddp.evaluate(TWO, TURNS)
    result.save(tmp_path / "result.npz")
    many = ddp.evaluate_many(TWO, [TURNS, TURNS.tolist()], horizon=3)
    for found in (result, ddp.load(tmp_path / "result.npz"), *many):
        assert found.states == [0]
        close(found.returns[0].cdf(x), TRUTH.cdf(x), atol=1e-3)
        low, high = found.quantile_interval(0.1)
        assert low <= TRUTH.ppf(0.1) <= high < low + 0.1
    close(result.action_returns().mean, [[0.25, -2.75]], atol=1e-6)
    close(ddp.moments(TWO, TURNS), [[TRUTH.mean()], [TRUTH.var()]])
    close(ddp.monte_carlo(TWO, TURNS, 20_000)[0].cdf(x), TRUTH.cdf(x), atol=0.015)
    assert st.kstest(ddp.exact_sample(TWO, TURNS, 500, start=0), TRUTH.cdf).pvalue > 1e-3
    score = ddp.agents.score(TWO, quantiles=torch.zeros(1, 2, 4), policy=TURNS)
    close(score.mean_bias, [[-0.25, 2.75]], atol=1e-4)


def test_other_horizons_and_final_values():
    close(ddp.evaluate(TWO, TURNS, horizon=2).returns.mean, 0, atol=1e-6)
    close(ddp.evaluate(TWO, TURNS, horizon=0).returns.mean, 0)
    close(ddp.evaluate(TWO, TURNS, initial=8.0).returns.mean, 1.25, atol=1e-4)
    close(ddp.evaluate(TWO, TURNS, ddp.QSP(200)).returns.mean, 0.25, atol=0.01)
    close(ddp.moments(TWO, ddp.epsilon_greedy(TWO, TURNS, 1.0)).mean, -0.5 * 1.75)
    with pytest.raises(ValueError, match="horizon is 4, but the policy has 3 steps"):
        ddp.evaluate(TWO, TURNS, horizon=4)
    with pytest.raises(ValueError, match="step 1: policy, state 0"):
        ddp.evaluate(TWO, [[[1, 0]], [[0.5, 0.2]]])


def test_gradients_reach_each_step():
    logits = torch.zeros(3, 1, 2, dtype=torch.float64, requires_grad=True)
    ddp.evaluate(TWO, logits.softmax(2)).returns.mean.sum().backward()
    close(logits.grad[:, 0, 0], 0.75 * 0.5 ** np.arange(3), atol=1e-5)


def test_a_grid_keeps_its_shape():
    mdp = gallery.cliff(3, 4)
    result = ddp.evaluate(mdp, ddp.optimal_policy(mdp, horizon=6))
    assert result.grid_shape == (3, 4) and result.states == mdp.states
