"""Optima without a discount, where a policy may go round loops."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import torch
from helpers import close

import torchddp as ddp
from torchddp import risk
from torchddp._core.limits import LIMITS
from torchddp.linalg.systems import System

table = ddp.MDP.from_table
RETRY = [(0, "go", 0, 0.1, -1), (0, "go", 1, 0.9, -1), (1, "retry", 1, 0.9, -1), (1, "retry", 2, 0.1, -1, True)]
BET = [(0, "bet", 0, 0.4, 1), (0, "bet", 0, 0.6, -1), (0, "stop", 1, 1, 0, True)]


@pytest.mark.parametrize("fee", [2000, 2e9])
@pytest.mark.parametrize("more", [[], [(0, "quit", 2, 1, -5e9, True)]])
def test_a_loop_without_an_exponential_moment_is_left_at_any_price(fee, more):
    best = ddp.optimize(table([*RETRY, (1, "pay", 2, 1, -fee, True), *more], 1), risk.Entropic(1), start=0)
    close([best.value, best.bound], -fee - math.log(0.9 * math.e / (1 - 0.1 * math.e)), atol=1e-5)
    assert best.policy(1) == "pay"


def test_evar_on_that_loop():
    def of_retrying(beta):
        moments = [p * math.exp(beta) / (1 - (1 - p) * math.exp(beta)) for p in (0.9, 0.1)]
        return math.log(math.prod(moments) / 0.1) / beta

    truth = -scipy.optimize.minimize_scalar(of_retrying, bounds=(1e-3, -math.log(0.9) - 1e-9), method="bounded").fun
    best = ddp.optimize(table([*RETRY, (1, "pay", 2, 1, -2000, True)], 1), risk.EVaR(0.1), start=0, tol=0.5)
    assert truth - 1e-3 <= best.value <= truth + 1e-5 <= best.bound + 1e-5


@pytest.mark.parametrize(("objective", "truth"), [(risk.Quantile(0.1), 0), (risk.Threshold(2), 4 / 9)])
def test_a_losing_bet_is_given_up(objective, truth):
    best = ddp.optimize(table(BET, 1), objective, start=0)
    close([best.value, best.bound], truth, atol=1e-9)
    assert best.policy(0, 0, -1e4) == "stop"


def test_a_bet_with_a_noisy_stake():
    """Gains are exponential, so the chance of ever passing x is known (Cramér and Lundberg)."""
    rows = [(0, "bet", 0, 0.25, st.expon()), (0, "bet", 0, 0.75, -ddp.law(st.expon())), BET[2]]
    best = ddp.optimize(table(rows, 1), risk.Threshold(1), start=0, tol=0.01)
    truth = 0.5 * math.exp(-0.5)
    assert truth - 0.01 <= best.value <= truth + 1e-3 and truth <= best.bound <= truth + 0.01


@pytest.mark.parametrize(
    ("objective", "truth"),
    [
        (risk.CVaR(0.2), 0.5),
        (risk.Threshold(1), 0.5),
        (risk.Quantile(0.2), 0.5),
        (risk.Entropic(1), 0.5),
        (risk.Utility(torch.tanh), math.tanh(0.5)),
    ],
    ids=repr,
)
def test_a_loop_that_adds_up_to_nothing(objective, truth, is_compiled):
    rows = [("s", "up", "t", 1, 1), ("t", "down", "s", 1, -1), ("t", "sell", "e", 1, -0.5, True)]
    rows += [("s", "coin", "e", 0.5, 9, True), ("s", "coin", "e", 0.5, -5, True)]
    best = ddp.optimize(table(rows, 1), objective, start="s")
    close([best.value, best.bound], truth, atol=1e-6)


def by_value_iteration(rows, loss):
    """From above, on the pairs of state and whole budget. No loop is free, so all policies that count end."""
    budgets = np.arange(-150, 151)
    values = np.full((3, len(budgets)), 1e6)
    for _ in range(600):
        options = np.zeros((3, 2, len(budgets)))
        for state, action, after, prob, reward, done in rows:
            left = budgets - reward
            later = np.where(abs(left) > 150, loss(left), values[after, left.clip(-150, 150) + 150])
            options[state, action] += prob * (loss(left) if done else later)
        values = options.min(1)
    return budgets, values[0]


@pytest.mark.parametrize("steps", [(0, -1, -2), (0, 1, 2), (1, -1, -2)], ids=["costs", "gains", "both"])
def test_against_value_iteration_on_budgets(steps, is_compiled):
    rng = np.random.default_rng(3)
    rows = []
    for state, action in np.ndindex(3, 2):
        ends, *goes_on = 0.4 * np.eye(3)[0] + 0.6 * rng.dirichlet([2, 2, 2])
        rows.append((state, action, 0, ends, int(rng.integers(-6, 7)), True))
        rows += [(state, action, int(rng.integers(3)), p, int(rng.choice(steps)), False) for p in goes_on]
    budgets, short = by_value_iteration(rows, lambda y: np.maximum(y, 0))
    missed = by_value_iteration(rows, lambda y: 1.0 * (y > 0))[1]
    for objective, truth in (
        (risk.CVaR(0.3), (budgets - short / 0.3).max()),
        (risk.Quantile(0.3), budgets[missed < 0.3].max()),
        (risk.Threshold(1.5), 1 - missed[152]),
    ):
        best = ddp.optimize(table(rows, 1), objective, start=0)
        close([best.value, best.bound], truth, atol=1e-8)


def test_a_policy_that_rests_stays_in_its_loop():
    rows = [(0, "try", 0, 0.4, -6, True), (0, "try", 1, 0.6, 2), (0, "wait", 1, 1, 0), (1, "wait", 0, 1, 0)]
    mdp = table(rows, 1)
    best = ddp.optimize(mdp, risk.Threshold(2), start=0)
    assert best.policy(0, 0, 0.0) == "try" and best.policy(0, 2, 2.0) == "wait"
    for law in (best.returns, ddp.evaluate(mdp, best.policy).returns[0]):
        close([law.mean, law.sf(1.5)], [-1.2, 0.6], atol=1e-9)


def test_levels_that_do_not_settle_pass_the_work_on(monkeypatch):
    monkeypatch.setattr(LIMITS, "level_sweeps", 1)
    rows = [(0, "a", 1, 0.5, 0), (0, "a", 0, 0.5, -1, True), (1, "a", 0, 0.5, 0), (1, "a", 0, 0.5, 3, True)]
    best = ddp.optimize(table(rows, 1), risk.Threshold(0), start=0)
    close([best.value, best.bound], 1 / 3, atol=1e-9)


def test_the_noise_of_a_solve_is_no_reason_to_loop(monkeypatch):
    """An iterative solve leaves such noise on large models."""
    solve = System.solve
    monkeypatch.setattr(System, "solve", lambda *given: solve(*given) + 1e-20 * torch.arange(given[0].size))
    rows = [(0, "on", 1, 1, 0), (1, "back", 0, 1, 0), (0, "end", 2, 1, 0, True), (0, "hit", 2, 1, 1, True)]
    mdp = table(rows, 1)
    assert mdp.actions[ddp.optimal_policy(mdp, minimize=True)[0].argmax()] == "end"
