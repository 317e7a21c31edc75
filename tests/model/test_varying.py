"""Models that change with the step."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st
import torch
from helpers import close, loop
from histories import as_mdp, measure, random_table

import torchddp as ddp
from torchddp import risk
from torchddp._core.limits import LIMITS


def cohort(deaths):
    rows = [[("alive", "on", "alive", 1 - p, 1), ("alive", "on", "dead", p, 1, True)] for p in deaths]
    return ddp.MDP.by_step([ddp.MDP.from_table(own[:: (-1) ** step], 1.0) for step, own in enumerate(rows)])


def test_a_cohort(tmp_path):
    mdp = cohort([0.01, 0.2, 0.7])
    ddp.evaluate(mdp).save(tmp_path / "result.npz")
    for result in (ddp.load(tmp_path / "result.npz"), ddp.evaluate_many([mdp, mdp])[1]):
        assert result.states == ["alive", "dead"]
        close(result.returns.at("alive").cdf([1, 2, 3]), [0.01, 0.208, 1])
        close([end[0] for end in result.mean_interval()], 2.782, atol=1e-6)
    close(ddp.moments(mdp).mean, [2.782, 0])
    close(ddp.monte_carlo(mdp, samples=20_000).mean, [2.782, 0], atol=0.02)
    close(ddp.evaluate(mdp, horizon=2).returns.mean, [1.99, 0])
    close(ddp.evaluate(mdp, initial=10.0).returns.mean[0], 2.782 + 7.92 * 0.3)
    close(ddp.moments(mdp.with_gamma(0.5)).mean[0], 1 + 0.495 + 0.198)


def test_gradients_and_noise():
    means = torch.tensor([1.0, -2.0, 4.0], dtype=torch.float64, requires_grad=True)
    mdp = ddp.MDP.by_step([loop(torch.distributions.Normal(mean, 1.0), 0.5) for mean in means])
    truth = st.norm(1, np.sqrt(1.3125))
    cvar = 1 - truth.std() * st.norm.pdf(st.norm.ppf(0.1)) / 0.1
    found = ddp.evaluate(mdp).returns.cvar(0.1).sum()
    found.backward()
    close([found.detach(), ddp.optimize(mdp, risk.CVaR(0.1)).value], cvar, atol=3e-3)
    close(means.grad, [1, 0.5, 0.25], atol=5e-3)


def every_law(tables, gamma, state):
    for action in "ab":
        rows = tables[0][state, action]
        laters = [
            [[(0.0, 1.0)]] if d or len(tables) == 1 else list(every_law(tables[1:], gamma, s)) for s, _, _, d in rows
        ]
        for laws in itertools.product(*laters):
            yield [(r + gamma * x, p * q) for (_, p, r, _), law in zip(rows, laws) for x, q in law]


@pytest.mark.parametrize("objective", [risk.Mean(), risk.CVaR(0.3), risk.Threshold(0.2), risk.Entropic(0.7)], ids=repr)
@pytest.mark.parametrize("gamma", [1.0, 0.7])
@pytest.mark.parametrize("has_tree", [True, False])
def test_optima_against_a_search_over_all_histories(objective, gamma, has_tree, monkeypatch):
    if not has_tree:
        monkeypatch.setattr(LIMITS, "tree_edges", 0)
    rng = np.random.default_rng(6)
    tables = [random_table(rng, is_whole=False) for _ in range(3)]
    mdp = ddp.MDP.by_step([as_mdp(dict(list(own.items())[:: (-1) ** k]), gamma) for k, own in enumerate(tables)])
    laws = [tuple(zip(*law)) for law in every_law(tables, gamma, 0)]
    best = ddp.optimize(mdp, objective, start=0)
    assert best.converged and best.value - 1e-9 <= max(measure(objective, *law) for law in laws) <= best.bound + 1e-9
    again = ddp.evaluate(mdp, best.policy).returns[0]
    close(measure(objective, again.atoms.numpy(), again.probs.numpy()), best.value, atol=1e-9)
    close(ddp.monte_carlo(mdp, best.policy, 10_000, states=[0]).mean, again.mean, atol=0.06)
    close(ddp.moments(mdp, ddp.optimal_policy(mdp)).mean[0], max(measure(risk.Mean(), *law) for law in laws))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ddp.MDP.by_step([]), "one model for each step"),
        (lambda: ddp.MDP.by_step([loop(1.0, 0.5), loop(1.0, 0.9)]), "step 1 has gamma 0.9"),
        (lambda: ddp.MDP.by_step([loop(1.0, 1), *cohort([0.5]).steps]), "only one of the steps 0 and 1 has the state"),
        (lambda: ddp.evaluate(cohort([0.5]), horizon=2), "the model has 1 steps"),
        (lambda: ddp.optimize(cohort([0.5]), risk.Mean(), start="alive", horizon=2), "the model has 1 steps"),
        (lambda: ddp.density_criteria(cohort([0.5])), "the same at every step"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_gallerys_cohort_against_its_trace():
    """The share of a cohort in each state, by SciPy's exponentials, with the trapezoid rule within a cycle."""
    alive, quality, total = np.array([1.0, 0, 0, 0]), np.array([1, 0.75, 0.5, 0]) / 2, 0.0
    for cycle in range(60):
        rates = np.array([[0, 0.1, 0, 1], [0.2, 0, 0.1, 3], [0, 0, 0, 10], [0, 0, 0, 0]])
        rates[:, 3] *= 0.004 * np.exp(0.04 * cycle)
        later = alive @ scipy.linalg.expm((rates - np.diag(rates.sum(1))) / 2)
        alive, total = later, total + 1.03 ** (-cycle / 2) * (alive + later) @ quality / 2
    result = ddp.evaluate(ddp.gallery.cohort(30, cycles_a_year=2))
    assert result.strategy == "layers" and result.converged
    close(result.returns.at("well").mean, total, rtol=1e-9)


def test_steps_beyond_the_horizon_do_not_count():
    def step(a, b):
        return ddp.MDP.from_table([(0, "a", 0, 1.0, a), (0, "b", 0, 1.0, b)], 1.0)

    heavy = ddp.MDP.by_step([step(5.0, 0.0), step(st.cauchy(), 0.0)])
    assert (
        ddp.optimize(heavy, ddp.risk.CVaR(0.1), horizon=1).value == 5
        and ddp.optimal_policy(heavy, horizon=1)[0, 0, 0] == 1
    )
    with pytest.raises(ValueError, match="at some steps the bad tail"):
        ddp.optimize(heavy, ddp.risk.Mean())
    usual = [step(st.norm(1), 0.2)] * 2
    found, plain = (
        ddp.optimize(ddp.MDP.by_step(x), ddp.risk.CVaR(0.3), horizon=2)
        for x in ([*usual, step(st.norm(0, 1e4), 0.0)], usual)
    )
    assert (found.value, found.bound) == pytest.approx((plain.value, plain.bound))
