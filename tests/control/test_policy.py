"""An optimum's policy: its rules, its files and pictures, and its return on other models."""

import csv
import json

import numpy as np
import pytest
import scipy.stats as st
from helpers import close
from histories import as_mdp, played, random_table

import torchddp as ddp
from torchddp import gallery, risk

LOAN = [("paying", "keep", "paying", 0.9, 1), ("paying", "keep", "late", 0.1, 0), ("paying", "call", "end", 1, 2, True)]
LOAN += [
    ("late", "wait", "paying", 0.5, 0),
    ("late", "wait", "end", 0.5, -40, True),
    ("late", "sell", "end", 1, 3, True),
]


@pytest.mark.parametrize(("gamma", "horizon"), [(1.0, None), (0.97, None), (1.0, 120), (0.97, 300)])
def test_a_loan_takes_three_rules(gamma, horizon):
    """A late loan is sold while little has been paid, and chased for the better mean once the target is safe."""
    rows = [
        ("paying", "keep", "paying", 0.9, 1),
        ("paying", "keep", "late", 0.1, 0),
        ("late", "sell", "end", 1, 3, True),
    ]
    rows += [("late", "chase", "end", 0.5, 10, True), ("late", "chase", "end", 0.5, 0, True)]
    best = ddp.optimize(ddp.MDP.from_table(rows, gamma), risk.CVaR(0.2), start="paying", horizon=horizon)
    found = [(step, state, action) for step, state, _, action in best.policy.rows(merged=True)]
    assert found == [(0, "paying", "keep"), (0, "late", "chase"), (0, "late", "sell")]


def test_a_policy_that_gains_nothing_over_the_mean_optimal_one_is_that_one():
    rows = [(0, "good", 0, 1, st.norm(1, 1)), (0, "bad", 0, 1, st.norm(0.99, 1))]
    policy = ddp.optimize(ddp.MDP.from_table(rows, 0.9), risk.CVaR(0.1)).policy
    assert list(policy.rows()) == [(0, 0, -np.inf, "good")]


@pytest.mark.parametrize("seed", range(4))
def test_every_rule_that_is_listed_occurs(seed):
    table, met = random_table(np.random.default_rng(seed), is_whole=False), set()
    policy = ddp.optimize(as_mdp(table, 0.8), risk.CVaR(0.3), start=0, horizon=5).policy
    rows = list(policy.rows(merged=True))

    def by_rows(state, step, total):
        place, budget = (min(step, rows[-1][0]), state), (policy.target - total) / 0.8**step
        met.add(row := [row for row in rows if row[:2] == place and row[2] <= budget][-1])
        assert row[3] == policy(state, step, total)
        return row[3]

    assert list(played(table, 0.8, by_rows, 5)) and met == set(rows)


@pytest.mark.parametrize("sign", [1, -1])
def test_on_a_changed_model(sign, is_compiled):
    rng = np.random.default_rng(4)
    table = random_table(rng, is_whole=False)
    policy = ddp.optimize(as_mdp(table, 0.8, sign), risk.CVaR(0.3), start=0, horizon=5, minimize=sign < 0).policy
    assert not policy.rules.is_plain
    other = {key: [(s, 1 - p, r + rng.normal(), d) for s, p, r, d in rows] for key, rows in reversed(table.items())}
    values, probs = map(np.array, zip(*played(other, 0.8, policy, 5, sign)))
    result = ddp.evaluate(as_mdp(other, 0.8, sign), policy, start=0)
    x = np.linspace(-6, 6, 50)
    close(result.returns[0].cdf(x), (sign * values <= x[:, None]) @ probs, atol=1e-9)
    low, high = result.mean_interval()
    assert result.states == [0] and low - 1e-9 <= sign * values @ probs <= high + 1e-9


@pytest.mark.parametrize(("gamma", "noise"), [(0.8, 0.0), (0.8, 0.5), (1.0, 0.0)])
def test_on_a_more_slippery_cliff_against_simulation(gamma, noise, is_compiled):
    policy = ddp.optimize(gallery.cliff(3, 4, gamma=gamma, slip=0.1, noise=noise), risk.CVaR(0.2)).policy
    other = gallery.cliff(3, 4, gamma=gamma, slip=0.3, noise=noise)
    found, drawn = ddp.evaluate(other, policy).returns[0], ddp.monte_carlo(other, policy, 20_000, states=[8])[0]
    x = np.linspace(-25, 0, 41) + 0.0123
    close(found.cdf(x), drawn.cdf(x), atol=0.015)


def test_an_estimate_claims_no_proof(tmp_path):
    rows = [(0, "on", 1, 1, st.norm()), (1, "safe", 1, 1, 0.0, True), (1, "bold", 1, 1, st.norm(1, 2), True)]
    best = ddp.optimize(mdp := ddp.MDP.from_table(rows, 0.9), risk.CVaR(0.3), start=0)
    result = ddp.evaluate(mdp, best.policy)
    close(result.returns.cvar(0.3), best.value, atol=5e-3)
    assert not result.proved.any() and result.accuracy.isinf().all()
    with pytest.raises(ValueError, match="goes by the reward so far"):
        result.cvar_interval(0.3)
    result.save(tmp_path / "result.npz")
    close(ddp.load(tmp_path / "result.npz").returns.mean, result.returns.mean)
    with pytest.raises(ValueError, match="with_gamma"):
        ddp.evaluate(mdp.with_gamma(0.5), best.policy)


def test_a_model_that_the_policy_does_not_cover():
    policy = ddp.optimize(ddp.MDP.from_table(LOAN, 0.9), risk.Mean(), start="paying").policy
    more = [("new", "x", "end", 1, 0, True), ("new", "y", "end", 1, 0, True)]
    close(ddp.evaluate(ddp.MDP.from_table(LOAN + more, 0.9), policy).returns.mean, (0.9 + 0.27) / 0.19, rtol=1e-6)
    with pytest.raises(ValueError, match="state 'new', where it has no action"):
        ddp.evaluate(ddp.MDP.from_table([*LOAN[:-1], ("late", "sell", "new", 1, 3), *more], 0.9), policy)
    with pytest.raises(ValueError, match="takes the action 'sell'"):
        ddp.evaluate(ddp.MDP.from_table(LOAN[:-1], 0.9), policy)


@pytest.mark.parametrize("name", ["policy.csv", "policy.npz"])
@pytest.mark.parametrize("sign", [1, -1])
def test_run_reads_what_optimize_wrote(name, sign, command, tmp_path):
    table, names = random_table(np.random.default_rng(4), is_whole=False), {"a": "+a", "b": "b"}
    with open(model := tmp_path / "model.csv", "w", newline="") as file:
        csv.writer(file).writerow(["state", "action", "next_state", "probability", "reward", "done"])
        csv.writer(file).writerows(
            (s, names[a], n, p, sign * r, d) for (s, a), rows in table.items() for n, p, r, d in rows
        )
    flags = (model, "--gamma", 0.8, "--horizon", 5, "--start", 0, "--json")
    best = json.loads(
        command("optimize", *flags, *["--minimize"] * (sign < 0), "--objective", "cvar:0.3", "--out", tmp_path / name)[
            1
        ]
    )
    code, _, errors = command("run", *flags, "--policy", tmp_path / name, "--out", tmp_path / "result.npz")
    assert code == 0 and not errors
    returns = ddp.load(tmp_path / "result.npz").returns
    close([returns.mean, returns.cvar(0.3, upper=sign < 0)], [[best["mean"]], [best["value"]]], atol=1e-8)


def test_the_command_says_what_to_do(command, tmp_path):
    pytest.importorskip("matplotlib")
    rows = ["a,on,b,.5,0,0", "a,on,b,.5,4,0", "b,safe,b,1,1,1", "b,bold,b,.5,9,1", "b,bold,b,.5,-9,1"]
    (model := tmp_path / "model.csv").write_text("\n".join(["state,action,next_state,probability,reward,done", *rows]))
    flags = ("--gamma", 1, "--start", "a", "--objective", "threshold:5", "--plot-policy", tmp_path / "policy.png")
    said = [line.split() for line in command("optimize", model, *flags)[1].splitlines()[-2:]]
    assert said == [["b", "any", "up", "to", "2", "bold"], ["b", "any", "above", "2", "safe"]]
    assert (tmp_path / "policy.png").stat().st_size


def test_the_pictures():
    pytest.importorskip("matplotlib")
    (arrows,) = ddp.plots.policy(ddp.optimize(gallery.cliff(2, 3, slip=0.0), risk.Mean())).axes[0].collections
    assert sorted(zip(arrows.X, arrows.Y, arrows.U, arrows.V)) == [
        (0, 0, 1, 0),
        (0, 1, 0, -1),
        (1, 0, 1, 0),
        (2, 0, 0, 1),
    ]
    rows = [(0, "on", 1, 0.5, 0), (0, "on", 1, 0.5, 4), (1, "safe", 1, 1, 1, True)]
    mdp = ddp.MDP.from_table([*rows, (1, "bold", 1, 0.5, 9, True), (1, "bold", 1, 0.5, -9, True)], 1)
    ax = ddp.plots.policy(ddp.optimize(mdp, risk.Threshold(5), start=0).policy).axes[0]
    bands = {bars.get_label(): bars[0].get_bbox() for bars in ax.containers}
    assert bands["bold"].x1 == bands["safe"].x0 == 2
    line = ddp.plots.frontier(ddp.frontier(mdp, risk.Threshold(5), start=0)).axes[0].lines[0]
    close(line.get_xydata(), [[0.5, 3], [0.75, 2.5]])
