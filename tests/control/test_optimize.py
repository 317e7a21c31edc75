import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats as st
import torch
from helpers import close, loop
from histories import as_mdp, every_law, measure, played, random_table

import torchddp as ddp
from torchddp import gallery, risk
from torchddp._core.limits import LIMITS

OBJECTIVES = [
    risk.Mean(),
    risk.CVaR(0.3),
    risk.Quantile(0.35),
    risk.Threshold(0.75),
    risk.Entropic(0.8),
    risk.EVaR(0.4),
]


@pytest.mark.filterwarnings("ignore:the gap")
@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
@pytest.mark.parametrize(("gamma", "is_whole"), [(1.0, True), (1.0, False), (0.7, True), (0.7, False)])
@pytest.mark.parametrize("has_tree", [True, False])
def test_against_a_search_over_all_histories(objective, gamma, is_whole, has_tree, monkeypatch):
    if not has_tree:
        monkeypatch.setattr(LIMITS, "tree_edges", 0)
    for seed in range(3):
        table, sign = random_table(np.random.default_rng([seed, has_tree]), is_whole), 1 if seed else -1
        optimum = max(measure(objective, *zip(*law)) for law in every_law(table, gamma, 0, 3))
        is_chance = isinstance(objective, risk.Threshold)
        asked = risk.Threshold(sign * objective.x) if is_chance else objective
        best = ddp.optimize(as_mdp(table, gamma, sign), asked, start=0, horizon=3, minimize=sign < 0)
        value, bound = (x if is_chance else sign * x for x in (best.value, best.bound))
        outcomes = list(zip(*played(table, gamma, best.policy, 3, sign)))
        close(value, measure(objective, *outcomes), atol=1e-6)
        close(measure(objective, sign * best.returns.atoms.numpy(), best.returns.probs.numpy()), value, atol=1e-6)
        is_exact = (has_tree or (gamma == 1 and is_whole)) and not isinstance(objective, risk.EVaR)
        assert value - 1e-6 <= optimum <= bound + 1e-9 and bound - value <= (1e-9 if is_exact else 0.03)


def test_the_betting_game():
    best = ddp.optimize(gallery.betting_game(), risk.CVaR(0.2), minimize=True)
    close([best.value, best.bound, best.returns.cvar(0.2, upper=True)], 92.18915998535, atol=1e-9)
    close(best.of_mean_optimal()[0], 98.04, atol=0.005)


def simulate(mdp, policy, start, episodes, steps):
    env, totals = ddp.agents.make_env(mdp, start=start, max_steps=steps), []
    env.reset(seed=0)
    for _ in range(episodes):
        (state, _), player, is_over = env.reset(), policy.episode(), False
        while not is_over:
            state, reward, *ends, _ = env.step(mdp.actions.index(player.act(state)))
            player.observe(reward)
            is_over = any(ends)
        totals.append(player.total)
    return np.array(totals)


@pytest.mark.parametrize(("gamma", "noise"), [(0.9, 0.0), (0.9, 0.5), (1.0, 0.0), (1.0, 0.5)])
@pytest.mark.parametrize(
    "objective", [risk.CVaR(0.2), risk.Quantile(0.1), risk.Threshold(-7.3), risk.Entropic(0.2)], ids=repr
)
def test_the_policy_played_out_reaches_its_value(gamma, noise, objective):
    mdp = gallery.cliff(3, 4, gamma=gamma, slip=0.15, noise=noise)
    best = ddp.optimize(mdp, objective)
    totals = simulate(mdp, best.policy, mdp.start, 2000, 200)
    x = best.returns.quantile(np.linspace(0.02, 0.98, 25)).numpy() + 1e-9
    close(best.returns.cdf(x), (totals[:, None] <= x).mean(0), atol=0.04)
    close(measure(objective, best.returns.atoms.numpy(), best.returns.probs.numpy()), best.value, atol=5e-3)
    assert best.converged and best.bound >= best.value >= best.of_mean_optimal()[0] - 0.03


@pytest.mark.parametrize(("gamma", "horizon"), [(0.8, None), (0.8, 4), (1.0, 4), (0.0, None)])
def test_one_action_gives_the_closed_forms(gamma, horizon):
    weights = gamma ** np.arange(horizon or 400)
    mean, sd, mdp = 3 * weights.sum(), 2 * np.linalg.norm(weights), loop(st.norm(3, 2), gamma)
    for objective, truth in (
        (risk.CVaR(0.1), mean - sd * st.norm.pdf(st.norm.ppf(0.1)) / 0.1),
        (risk.Quantile(0.1), st.norm.ppf(0.1, mean, sd)),
        (risk.Threshold(mean + sd), st.norm.sf(1)),
        (risk.Entropic(2.0), mean - sd**2),
        (risk.EVaR(0.1), mean - sd * math.sqrt(-2 * math.log(0.1))),
    ):
        best = ddp.optimize(mdp, objective, horizon=horizon)
        assert truth - 1e-9 <= best.bound <= truth + 6e-3 * sd
        close(best.value, truth, atol=2e-3 * sd)


@pytest.mark.parametrize(
    "law",
    [st.uniform(-1, 3), st.laplace(), st.gamma(3), st.logistic(), st.poisson(30), st.binom(9, 0.3), st.nbinom(3, 0.7)],
)
def test_entropic_risk_of_each_kind_of_law(law):
    truth = (
        math.log(law.expect(lambda x: np.exp(0.4 * x), lb=max(law.support()[0], -90), ub=min(law.support()[1], 300)))
        / 0.4
    )
    close(ddp.optimize(loop(law, 1), risk.Entropic(0.4), horizon=1, minimize=True).value, truth, rtol=1e-6)


def test_a_tolerance_narrows_the_gap():
    best = ddp.optimize(gallery.cliff(3, 4, gamma=0.7, noise=1.0), risk.CVaR(0.1), tol=1e-3)
    assert 0 <= best.bound - best.value <= 1e-3


def test_a_threshold_needs_no_mean():
    best = ddp.optimize(loop(st.cauchy(), 1), risk.Threshold(2.0), horizon=2, tol=0.03)
    assert best.bound >= 0.25 and abs(best.value - 0.25) < 2e-3


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_loops_that_pay_nothing(objective):
    rows = [("a", "on", "b", 1, 0), ("a", "bet", "a", 0.5, 9, True), ("a", "bet", "a", 0.5, -5, True)]
    rows += [("b", "on", "a", 0.5, 0), ("b", "on", "b", 0.5, 0), ("b", "sell", "b", 1, 1, True)]
    laws = [([9, -5], [0.5, 0.5]), ([1], [1.0]), ([0], [1.0])]
    best = ddp.optimize(ddp.MDP.from_table(rows, 1), objective, start="a")
    close([best.value, best.bound], max(measure(objective, *law) for law in laws), atol=1e-3)
    resting = ddp.optimize(
        ddp.MDP.from_table([*rows[:5], ("b", "sell", "b", 1, -1, True)], 1), risk.CVaR(0.3), start="a"
    )
    assert resting.value == resting.bound == 0


@pytest.mark.parametrize(
    ("mdp", "objective", "options", "message"),
    [
        (gallery.cauchy_cycle(), risk.CVaR(0.1), {"start": 0}, "too heavy for a mean"),
        (gallery.insurance(), risk.EVaR(0.1), {"start": "calm"}, "exponential moment"),
        (loop(-ddp.law(st.lognorm(0.2)), 0.5), risk.Entropic(0.1), {}, "exponential moment"),
        (
            ddp.MDP.from_table([(0, 0, 0, 0.9, -1), (0, 0, 0, 0.1, 0, True)], 1),
            risk.Entropic(1),
            {},
            "exponential moment",
        ),
        (ddp.MDP.from_table([(0, 0, 0, 1, 1), (0, 1, 0, 1, 0, True)], 1), risk.CVaR(0.5), {}, "earn for ever"),
        (loop(-1.0, 1), risk.Mean(), {}, "sure to end"),
        (gallery.normal_cycle(), risk.Mean(), {}, "give start="),
        (gallery.normal_cycle(), risk.Mean(), {"start": 7}, "no state is called 7"),
        (gallery.normal_cycle(), "cvar", {"start": 0}, "torchddp.risk"),
    ],
)
def test_clear_errors(mdp, objective, options, message):
    with pytest.raises(ValueError, match=message):
        ddp.optimize(mdp, objective, **options)


def test_the_policy_saves_loads_and_lists_its_rules(tmp_path):
    rows = [(0, "safe", 0, 1, 2), (0, "bold", 0, 0.5, 0), (0, "bold", 0, 0.5, 5)]
    policy = ddp.optimize(ddp.MDP.from_table(rows, 0.9), risk.Threshold(5.5), horizon=4, minimize=True).policy
    policy.save(tmp_path / "policy.npz")
    for other in (ddp.load_policy(tmp_path / "policy.npz"), pickle.loads(pickle.dumps(policy))):
        for step, total in itertools.product(range(4), np.linspace(0.01, 12, 40)):
            budget = (other.target - total) / 0.9**step
            listed = [action for k, _, least, action in other.rows() if k == step and least <= budget][-1]
            assert other(0, step, total) == policy(0, step, total) == listed
    assert {action for *_, action in policy.rows()} == {"safe", "bold"}


def dense_best(transitions, rewards, gamma):
    states = np.arange(len(rewards))
    systems = itertools.product(range(rewards.shape[1]), repeat=len(states))
    return np.max(
        [np.linalg.solve(np.eye(len(states)) - gamma * transitions[states, a], rewards[states, a]) for a in systems], 0
    )


@pytest.mark.parametrize("gamma", [0.0, 0.9, 0.9999])
@pytest.mark.parametrize("minimize", [False, True])
def test_the_mean_optimal_policy_beats_every_other(gamma, minimize, rng):
    transitions, rewards, sign = rng.dirichlet(np.ones(5) / 3, (5, 3)), rng.normal(size=(5, 3)), -1 if minimize else 1
    mdp = ddp.MDP(transitions, rewards, gamma)
    found = ddp.moments(mdp, ddp.optimal_policy(mdp, minimize=minimize)).mean
    close(found, sign * dense_best(transitions, sign * rewards, gamma), rtol=1e-9)


@pytest.mark.parametrize("gamma", [0.999, 1.0])
def test_a_large_model_meets_the_bellman_equation(gamma):
    mdp = gallery.cliff(45, 45, gamma=gamma, slip=0.2)
    value, edges = ddp.moments(mdp, ddp.optimal_policy(mdp)).mean, mdp.action_edges()
    terms = edges.prob * (edges.rewards.loc + edges.discount * value[edges.target])
    close(torch.bincount(edges.source, terms).view(-1, 4).amax(1), value, atol=1e-7)


@pytest.mark.parametrize(
    ("rows", "action"),
    [
        (
            [
                ("s", "idle", "s", 1, 0),
                ("s", "borrow", "owe", 1, 5),
                ("s", "sell", "end", 1, 2, True),
                ("owe", "repay", "end", 1, -6, True),
            ],
            "sell",
        ),
        ([("s", "idle", "s", 1, 0), ("s", "quit", "end", 1, 0, True)], "quit"),
        ([("s", "quit", "end", 1, -1, True), ("s", "idle", "s", 1, 0)], "idle"),
        ([("s", "up", "t", 1, 1), ("t", "down", "s", 1, -1), ("s", "quit", "end", 1, 3, True)], "quit"),
        (
            [("s", "low", "end", 1, 1, True), ("s", "high", "end", 1, 5, True), ("b", "only", "end", 1, -1e12, True)],
            "high",
        ),
        (
            [("s", "no", "end", 1, -1e18, True), ("s", "low", "end", 1, 1, True), ("s", "high", "end", 1, 1.001, True)],
            "high",
        ),
    ],
)
def test_loops_ties_and_huge_penalties(rows, action):
    mdp = ddp.MDP.from_table(rows, 1)
    assert mdp.actions[ddp.optimal_policy(mdp)[0].argmax()] == action


@pytest.mark.parametrize("objective", [risk.CVaR(0.3), risk.Quantile(0.3)], ids=repr)
def test_the_value_with_noise_against_quadrature(objective):
    laws = {"safe": (0.0, 0.2), "bold": (1.0, 2.0)}
    rows = [(0, "safe", 1, 1, st.norm()), *((1, name, 1, 1, st.norm(*law), True) for name, law in laws.items())]
    best = ddp.optimize(ddp.MDP.from_table(rows, 0.9), objective, start=0)
    first = st.norm.ppf((np.arange(4000) + 0.5) / 4000)
    loc, scale = 0.9 * np.array([laws[best.policy(1, 1, total)] for total in first]).T
    assert len(set(loc)) == 2
    quantile = scipy.optimize.brentq(lambda x: st.norm.cdf(x, first + loc, scale).mean() - 0.3, -9, 9)
    gap = (quantile - first - loc) / scale
    cvar = quantile - (scale * (gap * st.norm.cdf(gap) + st.norm.pdf(gap))).mean() / 0.3
    close(best.value, cvar if isinstance(objective, risk.CVaR) else quantile, atol=2e-3 * float(best.returns.stddev))


def test_the_command(command, tmp_path):
    pytest.importorskip("matplotlib")
    model = tmp_path / "model.csv"
    model.write_text(
        "state,action,next_state,probability,reward,done\na,safe,a,1,3,1\na,bold,a,.9,0,1\na,bold,a,.1,20,1"
    )
    asked = ("optimize", model, "--gamma", 1, "--start", "a", "--minimize", "--objective", "cvar:0.2", "--out")
    code, out, _ = command(*asked, tmp_path / "policy.csv", "--plot", tmp_path / "levels.png")
    figures = [[float(word) for word in line[24:].split()] for line in out.splitlines()[1:4]]
    assert code == 0 and figures == [[3, 3], [3], [10, 2]] and (tmp_path / "levels.png").stat().st_size
    assert ",safe," in (tmp_path / "policy.csv").read_text()
    assert command(*asked, tmp_path / "policy.npz")[0] == 0
    assert ddp.load_policy(tmp_path / "policy.npz")("a", 0, 0.0) == "safe"
    assert "unknown objective" in command(*asked[:-2], "cvr:0.2")[2]
