"""The search on a grid of budgets: its bound, its ties, and its limits."""

import math
import time

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, loop
from histories import as_mdp, every_law, measure, random_table

import torchddp as ddp
from torchddp import gallery, risk
from torchddp._core.limits import LIMITS
from torchddp.kernels.budgets import Closure, Losses, Moves, Windows, halved, least

table = ddp.MDP.from_table


def between_nodes(losses, x):
    nodes = torch.arange(-40, 80)
    return np.interp(x, nodes, losses.read(torch.tensor([0]), nodes[None])[0])


def test_a_step_stays_below_the_true_loss_and_nearly_touches_it(is_compiled, rng):
    """Lemma 23, for a convex loss whose kinks are all alike: the lowered chord touches the mean at every kink."""
    later = Losses.of_rows(torch.arange(30.0, dtype=torch.float64)[None] ** 2, torch.tensor([0]), 59.0)
    x, zero = np.linspace(-5, 28, 3301), torch.zeros(1, dtype=torch.long)
    for shifts in ([0.5], [0.1], rng.uniform(-1, 2, 4).tolist()):
        prob = torch.full((len(shifts),), 1 / len(shifts), dtype=torch.float64)
        moves = Moves(torch.tensor([0, len(shifts)]), zero.repeat(len(shifts)), prob.new_tensor(shifts), prob)
        windows, closure = Windows(zero - 5, zero + 36), Closure(prob[:1], 0.0, 0.0, 0.0)
        found = least(later, moves, prob.new_zeros(1, 1), zero, windows, closure, is_compiled)[0]
        gap = np.mean([between_nodes(later, x - shift) for shift in shifts], 0) - between_nodes(found, x)
        assert gap.min() >= -1e-12 and gap[x > 5].min() <= (1e-9 if len(shifts) == 1 else 0.3)
    gap = between_nodes(later, x) - between_nodes(halved(later), x / 2)
    assert gap.min() >= -1e-10 and gap[x > 5].min() <= 1e-9


def test_the_bound_is_nearly_tight(is_compiled):
    best = ddp.optimize(loop(st.norm(3, 2), 0.5), risk.CVaR(0.1), tol=2e-4)
    truth = 6 - 2 / math.sqrt(0.75) * st.norm.pdf(st.norm.ppf(0.1)) / 0.1
    assert truth <= best.bound <= truth + 3e-4


@pytest.mark.parametrize("gamma", [1.0, 0.8])
def test_both_kernels_against_a_search_over_all_histories(gamma, is_compiled, monkeypatch):
    monkeypatch.setattr(LIMITS, "tree_edges", 0)
    own = random_table(np.random.default_rng(5), is_whole=False)
    laws = [tuple(zip(*law)) for law in every_law(own, gamma, 0, 3)]
    for objective in (risk.CVaR(0.3), risk.Quantile(0.3), risk.Threshold(0.2), risk.Utility(torch.tanh)):
        best, truth = (
            ddp.optimize(as_mdp(own, gamma), objective, start=0, horizon=3),
            max(measure(objective, *law) for law in laws),
        )
        assert best.value - 1e-9 <= truth <= best.bound + 1e-9 and best.converged


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_later_rounds_keep_the_best_target(tol):
    """The returns pile up at the worst one, 0.132, below which nothing is lost."""
    rows = [(0, "a", 0, 0.872, 0.066), (0, "a", 1, 0.128, 4.03), (1, "a", 0, 1, 1.084)]
    best = ddp.optimize(table(rows, 0.5), risk.CVaR(0.05), start=0, tol=tol)
    assert 0.132 <= best.returns.cvar(0.05) <= best.bound + 1e-9 <= 0.1322 + tol


def test_rewards_far_apart_with_noise(is_compiled):
    """Each law's nodes lie outside those of the other."""
    rows = [(0, "a", 0, 0.9, st.norm(-1, 0.5), True), (0, "a", 1, 0.1, st.norm(0, 0.5))]
    best = ddp.optimize(table([*rows, (1, "a", 0, 1, st.norm(-40, 0.5), True)], 0.5), risk.CVaR(0.2), start=0)
    truth = (-20 + -1 - 0.5 * st.norm.pdf(st.norm.ppf(1 / 9)) * 9) / 2
    assert truth <= best.bound <= truth + 0.03 and abs(best.value - truth) < 0.005


@pytest.mark.parametrize("sure", [0.0, 0.3])
@pytest.mark.parametrize("gamma", [0.9, 1.0])
def test_a_sure_return_at_the_threshold_meets_it(sure, gamma):
    rows = [(0, "gamble", 1, 1, st.norm(sure + 1), True), (0, "sure", 1, 1, sure, True)]
    best = ddp.optimize(table(rows, gamma), risk.Threshold(sure), start=0)
    assert best.value == best.bound == 1 and best.policy(0) == "sure"


@pytest.mark.parametrize("objective", [risk.CVaR(0.1), risk.Quantile(0.05), risk.Threshold(-5)], ids=repr)
@pytest.mark.parametrize(("gamma", "can_wait"), [(1.0, False), (1.0, True), (0.9, False), (0.9, True)])
def test_among_the_safest_policies_the_best_mean(objective, gamma, can_wait):
    rows = [(0, "on", 2, 0.1, -10, True), (0, "on", 1, 0.9, 0), (1, "none", 2, 1, 0, True), (1, "some", 2, 1, 20, True)]
    rows += [(1, "coin", 2, 0.5, 100, True), (1, "coin", 2, 0.5, -50, True), *[(1, "wait", 1, 1, -1)] * can_wait]
    best = ddp.optimize(table(rows, gamma), objective, start=0)
    assert best.policy(1, 1, 0.0) == "some"
    close(best.returns.mean, 18 * gamma - 1, atol=1e-9)


@pytest.mark.parametrize("cost", [-1.0, -ddp.law(st.expon())], ids=["fixed", "random"])
def test_a_threshold_above_every_return(cost):
    best = ddp.optimize(
        table([(0, "a", 0, 0.5, 0), (0, "a", 0, 0.5, cost), (0, "b", 0, 1, 0)], 0.9), risk.Threshold(1e-3)
    )
    assert best.value == best.bound == 0


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_out_of_reach_of_a_threshold_the_mean_decides(noise):
    best = ddp.optimize(gallery.cliff(3, 4, gamma=0.9, noise=noise), risk.Threshold(50))
    close([best.value, best.returns.mean], [0, best.of_mean_optimal()[1]], atol=1e-3)


def test_the_law_after_a_count_and_a_narrow_noise():
    rows = [(0, "a", 1, 1, st.poisson(2)), (1, "a", 2, 1, st.norm()), (2, "a", 2, 1, st.norm(0, 0.01), True)]
    counts, x = np.arange(30), np.linspace(-3, 9, 241)
    truth = st.norm.cdf(x[:, None], counts, math.hypot(1, 0.01)) @ st.poisson.pmf(counts, 2)
    close(ddp.optimize(table(rows, 1), risk.Mean(), start=0).returns.cdf(x), truth, atol=1e-3)


def test_a_threshold_that_is_a_deadline():
    """Each step costs 1, so the return is at least -7.3 just if the goal is reached in 12 steps."""
    mdp = gallery.cliff(3, 4, gamma=0.9, slip=0.15)
    pairs, chance = mdp.pairs, torch.zeros(12, dtype=torch.float64)
    for _ in range(12):
        later = torch.where(pairs.discount > 0, chance[pairs.target], (pairs.target == 11).double())
        chance = pairs.total(later).view(12, 4).amax(1)
    best = ddp.optimize(mdp, risk.Threshold(-7.3))
    assert chance[8] - 2e-3 <= best.value <= chance[8] + 1e-9 <= best.bound + 1e-9


@pytest.mark.parametrize("objective", [risk.CVaR(0.05), risk.Quantile(0.05), risk.EVaR(0.1)], ids=repr)
def test_a_time_limit_gives_a_policy_and_an_honest_gap(objective):
    mdp = gallery.grid_world(3, gamma=0.7)
    with pytest.warns(ddp.AccuracyWarning, match="time limit of 1e-06 s"):
        early = ddp.optimize(mdp, objective, start=0, time_limit=1e-6)
    late = ddp.optimize(mdp, objective, start=0, tol=0.05)
    assert not early.converged and early.value <= late.bound and late.value <= early.bound
    close(early.value, late.of_mean_optimal()[0], atol=1e-9)


def test_a_time_limit_ends_a_long_search():
    mdp, began = gallery.grid_world(6), time.perf_counter()
    with pytest.warns(ddp.AccuracyWarning, match="the gap"):
        ddp.optimize(mdp, risk.CVaR(0.05), start=0, tol=1e-9, time_limit=0.5)
    assert time.perf_counter() - began < 30


def test_the_progress_bar_has_a_total(capsys):
    ddp.optimize(gallery.grid_world(2), risk.CVaR(0.1), start=0, horizon=7, progress=True)
    assert "0/7" in capsys.readouterr().err
