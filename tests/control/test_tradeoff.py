"""Blends, limits, frontiers, utilities and final values, against a search over all histories."""

import itertools
import json
import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import torch
from helpers import close, loop
from histories import as_mdp, every_law, measure, played, random_table

import torchddp as ddp
from torchddp import gallery
from torchddp._core.limits import LIMITS
from torchddp.risk import CVaR, Entropic, Mean, Quantile, Threshold, Utility

CHOICE = [("a", "safe", "a", 1, 3, True), ("a", "bold", "a", 0.9, 0, True), ("a", "bold", "a", 0.1, 20, True)]


def case(seed, gamma, final=(0, 0, 0)):
    table = random_table(np.random.default_rng(seed), is_whole=gamma == 1)
    return table, [tuple(zip(*law)) for law in every_law(table, gamma, 0, 3, final)]


@pytest.mark.parametrize(
    "objective",
    [
        0.3 * Mean() + 0.9 * CVaR(0.2),
        0.1 * Mean() + Threshold(0.5),
        Utility(torch.tanh),
        CVaR(0.3),
        Entropic(0.5),
        Mean(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("gamma", [1.0, 0.7])
@pytest.mark.parametrize("has_tree", [True, False])
def test_with_final_values(objective, gamma, has_tree, monkeypatch):
    if not has_tree:
        monkeypatch.setattr(LIMITS, "tree_edges", 0)
    table, laws = case(1, gamma, final=(2, -1, 0))
    mdp, truth = as_mdp(table, gamma), max(measure(objective, *law) for law in laws)
    final = [(2.0, -1.0, 0.0)[state] for state in mdp.states]
    best = ddp.optimize(mdp, objective, start=0, horizon=3, initial=final)
    assert best.converged and best.value - 1e-9 <= truth <= best.bound + 1e-9
    assert not has_tree or best.bound - best.value <= 1e-9
    again = ddp.evaluate(mdp, best.policy, initial=final).returns[0]
    close(measure(objective, again.atoms.numpy(), again.probs.numpy()), best.value, atol=1e-7)


def test_costs_mirror_rewards():
    table, laws = case(2, 0.7)
    options = {"start": 0, "horizon": 3, "minimize": True}
    blend = 0.5 * Mean() + 0.5 * CVaR(0.2)
    close(-ddp.optimize(as_mdp(table, 0.7, -1), blend, **options).value, max(measure(blend, *law) for law in laws))
    truth = min(np.exp(-np.array(values)) @ probs for values, probs in laws)
    close(ddp.optimize(as_mdp(table, 0.7, -1), Utility(torch.exp), **options).value, truth)


@pytest.mark.parametrize("horizon", [3, None])
def test_an_exponential_utility_of_normal_rewards(horizon):
    weights = 0.7 ** np.arange(horizon or 200)
    truth = -math.exp(-0.3 * weights.sum() + 0.045 * weights @ weights)
    best = ddp.optimize(loop(st.norm(1, 1), 0.7), Utility(lambda x: -torch.exp(-0.3 * x)), horizon=horizon)
    assert truth <= best.bound <= truth + 2e-3 and abs(best.value - truth) < 2e-4


def test_a_random_final_value():
    best = ddp.optimize(loop(1.0, 0.5), CVaR(0.1), horizon=1, initial=st.norm(0, 2))
    close(best.value, 1 - st.norm.pdf(st.norm.ppf(0.1)) / 0.1, atol=2e-3)


@pytest.mark.filterwarnings("ignore:the gap")
@pytest.mark.parametrize("risk", [CVaR(0.3), Quantile(0.3), Threshold(0.5)], ids=repr)
@pytest.mark.parametrize(("seed", "gamma", "sign"), [(1, 1.0, 1), (4, 0.7, 1), (7, 0.7, -1), (8, 1.0, -1)])
def test_the_best_mean_under_a_limit(risk, seed, gamma, sign):
    table, laws = case(seed, gamma)
    means, risks = (np.array([measure(objective, *law) for law in laws]) for objective in (Mean(), risk))
    for share in (0.0, 0.4, 1.0):
        level = (1 - share) * risks[means.argmax()] + share * risks.max() - 1e-9
        limit = (
            Threshold(sign * risk.x) >= max(level, 0)
            if isinstance(risk, Threshold)
            else risk >= level
            if sign > 0
            else risk <= -level
        )
        best = ddp.optimize(as_mdp(table, gamma, sign), Mean(), subject_to=limit, start=0, horizon=3, minimize=sign < 0)
        outcomes = list(zip(*played(table, gamma, best.policy, 3, sign)))
        assert measure(risk, *outcomes) >= level - 1e-9
        close(sign * best.value, measure(Mean(), *outcomes), atol=1e-9)
        assert sign * best.value - 1e-9 <= means[risks >= level].max() <= sign * best.bound + 1e-9
        if isinstance(risk, Threshold):
            # The bound is what a policy that randomises reaches (lemma 25).
            mixed = scipy.optimize.linprog(-means, [-risks], [-level], [np.ones(len(means))], [1])
            close(sign * best.bound, -mixed.fun, atol=1e-6)


def test_a_gap_that_only_randomising_closes_is_named():
    with pytest.warns(ddp.AccuracyWarning, match="randomises"):
        best = ddp.optimize(ddp.MDP.from_table(CHOICE, 1), Mean(), subject_to=Threshold(5) >= 0.95, minimize=True)
    close([best.value, best.bound], [3, 2.5])


@pytest.mark.parametrize("risk", [CVaR(0.3), Threshold(0.5), Quantile(0.3)], ids=repr)
@pytest.mark.parametrize(("seed", "gamma"), [(1, 1.0), (4, 0.7), (7, 0.7)])
def test_the_frontier(risk, seed, gamma):
    table, laws = case(seed, gamma)
    every = np.array([[measure(objective, *law) for objective in (Mean(), risk)] for law in laws])
    optima = ddp.frontier(as_mdp(table, gamma), risk, start=0, horizon=3, points=30 - 24 * isinstance(risk, Quantile))
    outcomes = [list(zip(*played(table, gamma, best.policy, 3))) for best in optima]
    found = np.array([[measure(objective, *law) for objective in (Mean(), risk)] for law in outcomes])
    close([found[0, 0], found[-1, 1]], every.max(0), atol=1e-9)
    close(found, [[best.measure(Mean()), best.measure(risk)] for best in optima], atol=1e-9)
    assert all(a[0] > b[0] and a[1] < b[1] for a, b in itertools.pairwise(found))
    for weight in np.linspace(0, 1, 21) if not isinstance(risk, Quantile) else ():
        close((found @ [weight, 1 - weight]).max(), (every @ [weight, 1 - weight]).max(), atol=1e-4)


def test_a_limit_with_noise():
    mdp = gallery.cliff(3, 4, gamma=0.8, slip=0.1, noise=0.5)
    bold, safe = ddp.optimize(mdp, Mean()), ddp.optimize(mdp, CVaR(0.1))
    level = 0.02 * bold.measure(CVaR(0.1)) + 0.98 * safe.value
    best = ddp.optimize(mdp, Mean(), subject_to=CVaR(0.1) >= level, tol=0.1)
    assert best.returns.cvar(0.1) >= level and safe.returns.mean - 1e-3 <= best.value <= best.bound <= bold.value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda mdp: ddp.optimize(mdp, Mean(), subject_to=CVaR(0.1) >= 4), "none has a CVaR.* better than 3"),
        (lambda mdp: ddp.optimize(mdp, Mean(), subject_to=CVaR(0.1) <= 4), "asks for more risk"),
        (lambda mdp: ddp.optimize(mdp, CVaR(0.2), subject_to=CVaR(0.1) >= 0), "takes the objective Mean"),
        (lambda mdp: ddp.optimize(mdp, CVaR(0.1) >= 0), "pass it as subject_to"),
        (lambda mdp: ddp.optimize(mdp, Mean(), initial=1.0), "give horizon="),
        (lambda mdp: ddp.optimize(mdp, Utility(torch.neg)), "falls near"),
        (lambda mdp: ddp.optimize(mdp, Utility(torch.log)), "not finite at 0"),
        (lambda mdp: ddp.optimize(mdp, Utility(torch.sum)), "same shape"),
        (lambda mdp: ddp.frontier(mdp, Mean()), "a frontier takes"),
        (lambda _: CVaR(0.1) + CVaR(0.2), "one risk"),
        (lambda _: Mean() + Quantile(0.2), "a blend takes"),
        (lambda _: -1 * CVaR(0.2), "0 or more"),
        (lambda _: Threshold(0) >= 95, "from 0 to 1"),
        (lambda _: -3 <= CVaR(0.1) <= 3, "one limit alone"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(ddp.MDP.from_table(CHOICE, 1))


def test_the_command(command, tmp_path):
    pytest.importorskip("matplotlib")
    model = tmp_path / "model.csv"
    model.write_text(
        "state,action,next_state,probability,reward,done\na,safe,a,1,3,1\na,bold,a,.9,0,1\na,bold,a,.1,20,1"
    )
    asked = ("optimize", model, "--gamma", 1, "--minimize")
    files = ("--plot", tmp_path / "frontier.png", "--out", tmp_path / "frontier.csv")
    points = json.loads(command(*asked, "--frontier", "cvar:0.2", "--json", *files)[1])
    close([[point["mean"], point["risk"]] for point in points], [[2, 10], [3, 3]])
    assert (tmp_path / "frontier.png").stat().st_size and (tmp_path / "frontier.csv").read_text().startswith(
        "mean,risk"
    )
    assert len(command(*asked, "--objective", "cvar:0.2", "--frontier")[1].splitlines()) == 3
    for blend, value in (("0.9*mean + 0.1*cvar:0.2", 2.8), ("50% mean+5e-1*CVaR(20%)", 3)):
        close(json.loads(command(*asked, "--objective", blend, "--json")[1])["value"], value)
    code, out, _ = command(*asked, "--subject-to", "cvar:0.2 <= 3", "--time-limit", 60)
    assert code == 0 and out.splitlines()[1].split()[-2:] == ["3", "3"] and out.split()[-1] == "safe"
    assert "write one limit" in command(*asked, "--subject-to", "cvar:0.2")[2]
    assert "say what to optimize" in command(*asked)[2]
