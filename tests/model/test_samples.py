import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close

import torchddp as ddp


@pytest.fixture
def pandas():
    return pytest.importorskip("pandas")


def coin(heads, tails):
    paid = np.array([1.0] * heads + [0.0] * tails)
    return ddp.MDP.from_samples(["a"] * len(paid), None, ["end"] * len(paid), paid, 1.0, done=np.ones(len(paid), bool))


def test_each_edge_keeps_its_rewards_as_observed(rng):
    state, action, later = rng.integers(0, 3, 900), rng.integers(0, 2, 900), rng.integers(0, 3, 900)
    reward, done = np.round(rng.normal(10 * later, 1), 1), rng.random(900) < 0.1
    mdp = ddp.MDP.from_samples(torch.tensor(state), action.astype(float), later, reward, 0.8, done)
    assert (mdp.states, mdp.actions) == ([0, 1, 2], [0, 1])
    own = [(state == x) & (action == 1) for x in range(3)]
    assert mdp.visits[:, 1].tolist() == [x.sum() for x in own]
    onward = np.array([[np.mean((later[x] == y) & ~done[x]) for y in range(3)] for x in own])
    close(
        ddp.moments(mdp, [1, 1, 1]).mean,
        np.linalg.solve(np.eye(3) - 0.8 * onward, [reward[x].mean() for x in own]),
        rtol=1e-9,
    )
    close(ddp.evaluate(mdp, [1, 1, 1], horizon=1).returns[0].cdf(10.05), np.mean(reward[own[0]] <= 10.05))


def test_pairs_that_were_seen_rarely_or_never_are_named():
    with pytest.warns(
        UserWarning, match=r"never seen.*state 'b', action 'y'.*fewer than 10 times: state 'a', action 'y' \(2\)"
    ):
        mdp = ddp.MDP.from_samples(list("a" * 22 + "b" * 20), list("yy" + "x" * 40), list("b" * 42), np.ones(42), 0.5)
    assert mdp.available.tolist() == [[True, True], [False, True]]


def test_the_bootstrap_of_a_coin_is_a_beta_law():
    mdp = coin(7, 13)
    models = mdp.resample(400, seed=1)
    means = np.array([float(result.returns.mean[0]) for result in ddp.evaluate_many(models)])
    assert st.kstest(means, st.beta(7, 13).cdf).pvalue > 0.01
    assert torch.equal(models[5].pairs.prob, mdp.resample(400, seed=1)[5].pairs.prob)
    close(ddp.moments(mdp).mean[0], 0.35)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ddp.MDP.from_samples([0], [0], [1], [1], 0.9), "never leaves state 1.*terminal="),
        (lambda: ddp.MDP.from_samples([0, 0], [0], [0, 0], [1, 1], 0.9), "action has shape"),
        (lambda: ddp.MDP.from_samples([0, 0], None, [0, 0], [1, np.nan], 0.9), r"reward\[1\] is nan"),
        (lambda: ddp.MDP.from_samples(np.array([0, np.nan]), None, [0, 0], [1, 1], 0.9), r"state\[1\] is missing"),
        (lambda: ddp.MDP.from_samples([], [], [], [], 0.9), "empty"),
        (lambda: ddp.MDP.from_samples([0], [0], [0], [1]), "gamma"),
        (lambda: ddp.gallery.coin_toss().resample(5), "from_samples"),
        (lambda: coin(5, 5).resample(0), "draws"),
    ],
)
def test_bad_logs(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_log_in_a_frame(pandas):
    log = pandas.DataFrame(
        {"Episode": 0, "obs": [(0, 1)] * 20, "next_obs": [(0, 1)] * 20, "Reward": 3, "terminated": [False, True] * 10}
    )
    for mdp in (ddp.MDP.from_samples(log, 1.0), ddp.MDP.from_samples(log, gamma=1.0)):
        assert mdp.states == [(0, 1)] and ddp.moments(mdp).mean == 6
    with pytest.raises(ValueError, match="no column 'reward'"):
        ddp.MDP.from_samples(log.drop(columns="Reward"), 1.0)


def test_frames_go_in_wherever_tables_and_matrices_do(pandas):
    """In each, 'up' pays 3 and is left a quarter of the time. The columns are in another order than the rows."""
    matrix = pandas.DataFrame({"down": [0.25, 1], "up": [0.75, 0]}, index=["up", "down"])
    paid = pandas.Series({"down": 0, "up": 3})
    edges = pandas.DataFrame({"From": "up", "To": ["up", "down"], "Probability": [0.75, 0.25], "Reward": 3})
    for mdp in (
        ddp.MDP(matrix, paid, 1.0),
        ddp.MDP(matrix, 3, 1.0, terminal=["down"]),
        ddp.MDP(matrix, pandas.DataFrame({"up": [0, 0], "down": [0, 12]}, index=["down", "up"]), 1.0),
        ddp.MDP.from_mdptoolbox([matrix], paid.to_frame(), 1.0),
        ddp.MDP.from_mdptoolbox(matrix, paid, 1.0),
        ddp.MDP.from_rates(matrix - matrix.gt(0.5), paid),
        ddp.MDP.from_table(matrix.assign(reward=paid), 1.0),
        ddp.MDP.from_table(matrix.assign(reward=paid).rename_axis("state").reset_index(), 1.0),
        ddp.MDP.from_table(edges, 1.0, terminal=["down"]),
        ddp.MDP.from_table(edges.set_index(["From", "To"]).assign(done=[False, True]), 1.0),
        ddp.MDP.from_table(edges.assign(Reward="normal(3, 1)"), 1.0, terminal="down"),
        ddp.MDP.from_table(edges.assign(Reward=[st.norm(3), 3]), 1.0, terminal=["down"]),
        ddp.MDP.from_table(
            pandas.DataFrame([("up", 0, "up", 0.75, 3), ("up", 0, "down", 0.25, 3)]), 1.0, terminal=["down"]
        ),
    ):
        assert mdp.states == ["up", "down"]
        close(ddp.moments(mdp).mean, [12, 0], atol=1e-9)
    with pytest.raises(ValueError, match="the columns of transitions are"):
        ddp.MDP(matrix.rename(columns={"up": "Up"}), 1, 0.5)


def test_a_frame_keeps_its_labels(pandas):
    edges = pandas.DataFrame(
        {"state": [(0, 1), "7"], "action": 2.5, "next_state": ["7", (0, 1)], "p": 1, "reward": [1, 0]}
    )
    mdp = ddp.MDP.from_table(edges, 0.5)
    assert (mdp.states, mdp.actions) == ([(0, 1), "7"], [2.5])
    close(ddp.evaluate(mdp).to_frame().loc[[(0, 1)], "mean"].to_numpy(), 4 / 3, atol=1e-6)
    with pytest.warns(UserWarning, match="counts the steps"):
        close(ddp.moments(ddp.MDP.from_table(pandas.DataFrame([[0.5, 0.5], [0, 1]]), 1)).mean, [2, 0])


@pytest.mark.parametrize("gamma", [0.9, 1.0])
def test_draws_are_solved_together_and_each_has_its_own_law(gamma, rng, monkeypatch):
    state, later, paid = rng.integers(0, 4, 300), rng.integers(0, 4, 300), rng.poisson(3, 300)
    models = ddp.MDP.from_samples(state, None, later, paid, gamma, rng.random(300) < 0.3 * (gamma == 1)).resample(20)
    monkeypatch.delattr("torchddp.solver.many.solve")
    monkeypatch.setattr("torchddp.solver.batches._MODELS_A_THREAD", 6)
    results = ddp.evaluate_many(models)
    for model, result in zip(models, results):
        close(result.returns.stddev, ddp.moments(model).variance.sqrt(), rtol=1e-3)
    points = results[7].returns.quantile([0.1, 0.5, 0.9])
    close(results[7].returns.cdf(points), ddp.monte_carlo(models[7], samples=20_000).cdf(points), atol=0.015)


def test_draws_under_other_policies_and_discounts_are_not_taken_for_each_other(rng):
    state, action, later = rng.integers(0, 2, (3, 200))
    models = ddp.MDP.from_samples(state, action, later, state + 3.5 * action, 0.5).resample(5)
    models[2], one, other = models[2].with_gamma(0.9), {0: 0, 1: 1}, {0: 1, 1: 0}
    policies = [one, one, one, one, other]
    for model, policy, result in zip(models, policies, ddp.evaluate_many(models, policies, ddp.Auto(accuracy=0.02))):
        close(result.returns.mean, ddp.moments(model, policy).mean, rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("action", "done"), [("act", "is_done"), ("Treatment", "is_terminal"), ("a", "terminations")])
def test_the_usual_headings_of_a_log(action, done):
    columns = {"obs": 0, action: ["x", "y"] * 20, "next_obs": 0, "rew": [1, 5] * 20, done: [False, True] * 20}
    mdp = ddp.MDP.from_samples(pytest.importorskip("pandas").DataFrame(columns), 0.9)
    close([float(ddp.moments(mdp, {0: choice}).mean[0]) for choice in "xy"], [10, 5])


def test_every_column_that_a_log_ignores_is_named():
    columns = {"obs": 7, "state": [0] * 20, "next_state": 0, "reward": 1, "drug": 1, "truncated": True}
    with pytest.warns(UserWarning, match="ignored: 'obs', 'drug', 'truncated'; rename one that means 'action' or"):
        mdp = ddp.MDP.from_samples(pytest.importorskip("pandas").DataFrame(columns), 0.9)
    close(ddp.moments(mdp).mean, [10])


def test_discounted_draws_that_end_are_solved_together_and_keep_their_atoms(rng, monkeypatch):
    later = rng.choice(3, 300, p=[0.25, 0.25, 0.5])
    models = ddp.MDP.from_samples([0] * 300, None, [0] * 300, np.array([1, 3.7, 10])[later], 0.9, later == 2).resample(
        5
    )
    monkeypatch.delattr("torchddp.solver.many.solve")
    monkeypatch.setattr("torchddp.solver.batches._EPISODIC_STATES", 3)
    for model, result in zip(models, ddp.evaluate_many(models)):
        low, high, end = model.pairs.prob.tolist()
        levels = [(np.array([10.0]), np.array([end]))]
        for _ in range(17):  # longer episodes have less than 1e-4 in all
            values, probs = levels[-1]
            levels.append((np.r_[1 + 0.9 * values, 3.7 + 0.9 * values], np.r_[low * probs, high * probs]))
        values, probs = map(np.concatenate, zip(*levels))
        order, heavy = values.argsort(), values[probs > 2e-3]
        points = np.r_[np.linspace(9, 35, 500), heavy - 1e-6, heavy + 1e-6]
        truth = np.r_[0, probs[order].cumsum()][np.searchsorted(values[order], points, "right")]
        close(result.returns[0].cdf(points), truth, atol=1e-3)
        close(result.smoothed[0].cdf(points), truth, atol=1e-3)
        close(result.returns.mean, ddp.moments(model).mean, rtol=1e-4)
