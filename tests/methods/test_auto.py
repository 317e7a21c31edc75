import numpy as np
import oracle
import pytest
import scipy.stats as st
import torch
from helpers import close, cycle, d, dense_moments, loop, rough
from torch.distributions import Normal

import torchddp as ddp
from torchddp import gallery, metrics

LIGHT = [
    oracle.normal(1.0, 0.3),
    oracle.negated(oracle.gamma(2.0, 0.5)),
    oracle.uniform(-1.0, 2.0),
    oracle.laplace(2.0, 1.0),
]
HEAVY = [
    oracle.cauchy(3.0, 0.1),
    oracle.cauchy(0.0, 5.0),
    oracle.negated(oracle.pareto(1.0, 1.5)),
    oracle.student(2.5, -2.0, 0.5),
]
MIXED = [
    oracle.fixed(-1.5),
    oracle.poisson(2.0),
    oracle.normal(0.0, 1.0),
    oracle.mixed([oracle.fixed(1.0), HEAVY[2]], [0.9, 0.1]),
]


@pytest.mark.parametrize(
    ("laws", "limit"), [(LIGHT, 1e-3), (HEAVY, 2e-3), (MIXED, 2e-3)], ids=["light", "heavy", "mixed"]
)
@pytest.mark.parametrize(("states", "gamma"), [(3, 0.6), (60, 0.9), (5, 0.99)])
def test_random_models_against_the_oracle(laws, limit, states, gamma, rng):
    rows = oracle.random_rows(
        rng, states, lambda: laws[rng.integers(4)], done=0.1 * (gamma == 0.9 and laws is not MIXED)
    )
    result = ddp.evaluate(oracle.build(rows, gamma))
    assert (
        oracle.smoothed_error(result, rows, gamma, 5 if gamma == 0.99 else 150 if laws is MIXED else 40, range(3))
        < limit
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_law_on_every_edge_uses_spectra(dtype, rng):
    rows = oracle.random_rows(rng, 200, lambda: oracle.normal(rng.uniform(-3, 3), rng.uniform(0.3, 2)), done=0.02)
    result = ddp.evaluate(oracle.build(rows, 0.9), dtype=dtype)
    assert result.strategy == "spectrum"
    assert oracle.smoothed_error(result, rows, 0.9, 20, range(6)) < 5e-4


@pytest.mark.parametrize(("offset", "unit"), [(1e6, 1.0), (0.0, 1e-5), (-1e9, 1e3)])
@pytest.mark.parametrize("gamma", [0.0, 0.7, 0.99])
def test_any_offset_and_unit(offset, unit, gamma):
    truth = gallery.cycle_returns("normal", gamma)
    rewards = Normal(offset + unit * d([-3, 5, 0]), unit * d([1, 2, 0.5]).sqrt())
    exact = Normal(offset / (1 - gamma) + unit * truth.mean, unit * truth.stddev)
    assert metrics.kolmogorov(ddp.evaluate(cycle(rewards, gamma)).smoothed, exact).max() < 1e-4


def test_states_on_very_different_scales():
    loc, scale = d([0.0, 1e4, -1e4]), d([1e-3, 1.0, 1e3])
    result = ddp.evaluate(ddp.MDP(torch.eye(3)[:, None], Normal(loc, scale), 0.95))
    assert metrics.kolmogorov(result.smoothed, Normal(loc / 0.05, scale / (1 - 0.95**2) ** 0.5)).max() < 1e-3


def test_narrow_returns_far_apart_get_their_own_atoms():
    loc = d([0.0, 1e6, -1e6])
    result = ddp.evaluate(ddp.MDP(torch.eye(3)[:, None], Normal(loc, 1.0), 0.95))
    assert metrics.kolmogorov(result.smoothed, Normal(loc / 0.05, (1 - 0.95**2) ** -0.5)).max() < 1e-4


def test_the_papers_cauchy_model_at_the_papers_size():
    returns, truth = (
        ddp.evaluate(gallery.cauchy_cycle(), method=ddp.Auto(5506)).returns,
        gallery.cycle_returns("cauchy"),
    )
    assert returns.atoms.shape == (3, 5506)
    assert metrics.kolmogorov(returns, truth).max() < 3e-4 and metrics.cramer(returns, truth).max() < 4e-3


def test_few_atoms_hold_a_heavy_tail_under_a_high_discount():
    result = ddp.evaluate(loop(st.cauchy(), 0.98), method=ddp.Auto(400))
    assert metrics.kolmogorov(result.returns, st.cauchy(scale=50)) < 8e-3


def test_a_heavy_tailed_law_on_every_edge(rng):
    rows = oracle.random_rows(rng, 400, lambda: oracle.student(3.0, rng.uniform(-5, 2), rng.uniform(0.5, 2)))
    result = ddp.evaluate(oracle.build(rows, 0.8))
    assert result.strategy == "spectrum" and oracle.smoothed_error(result, rows, 0.8, 10, range(6)) < 1e-3


def test_a_count_too_wide_to_list():
    returns = ddp.evaluate(loop(st.geom(1e-7), 0.5)).returns
    close([returns.mean[0], returns.variance[0]], [2e7, 1e14 / 0.75], rtol=1e-3)


def test_tails_without_a_cramer_distance():
    # Sums of Levy laws are Levy: the square roots of the scales add.
    result = ddp.evaluate(loop(st.levy(), 0.8))
    x = st.levy.ppf(np.linspace(0.01, 0.99, 50), scale=(1 - 0.8**0.5) ** -2)
    close(result.smoothed.cdf(x[:, None])[:, 0], np.linspace(0.01, 0.99, 50), atol=2e-3)


def test_the_coin_toss_is_uniform():
    result = ddp.evaluate(gallery.coin_toss())
    assert result.strategy == "particles" and metrics.kolmogorov(result.returns, st.uniform(0, 2)) < 1e-3


def test_few_outcomes_are_kept_exactly():
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.5, 0), (0, 0, 0, 0.3, 1, True), (0, 0, 0, 0.2, 0, True)], 0.9)
    returns = ddp.evaluate(mdp).returns[0]
    close(returns.prob([0, 1, 0.9, 0.9 * 0.9]), [0.4, 0.3, 0.15, 0.075], atol=2e-6)


def test_an_atom_among_continuous_rewards():
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 0.5, st.norm()), (0, 0, 0, 0.5, 3, True)], 0.9))
    close(result.returns.cdf(3 + 1e-9) - result.returns.cdf(3 - 1e-9), 0.5, atol=1e-3)


@pytest.mark.parametrize("unit", [1, 0.1, 25])
def test_integer_rewards_without_a_discount(unit):
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 0.9, -2 * unit), (0, 0, 0, 0.1, 3 * unit, True)], 1))
    assert result.strategy == "integers"
    close(result.returns[0].prob(np.round((3 - 2 * np.arange(60)) * unit, 9)), 0.1 * 0.9 ** np.arange(60), atol=1e-9)


def test_continuous_rewards_without_a_discount():
    episodes = ddp.MDP.from_table([(0, 0, 0, 0.8, st.expon()), (0, 0, 0, 0.2, st.expon(), True)], 1)
    assert metrics.kolmogorov(ddp.evaluate(episodes).smoothed, st.expon(scale=5)) < 1e-3
    horizon = ddp.evaluate(loop(st.expon(), 1), iterations=4)
    assert metrics.kolmogorov(horizon.smoothed, st.gamma(4)) < 1e-4
    assert metrics.kolmogorov(horizon.action_returns(), st.gamma(4)) < 1e-3


def test_dense_finite_rewards_and_long_samples(rng):
    transitions, rewards = rng.dirichlet(np.ones(150), 150), rng.integers(-3, 4, (150, 150)).astype(float)
    returns = ddp.evaluate(ddp.MDP(transitions[:, None], rewards[:, None], 0.95)).returns
    mean, variance = dense_moments(transitions, rewards, 0, 0.95)
    close(returns.mean, mean, atol=1e-5)
    close(returns.stddev, np.sqrt(variance), rtol=3e-3)
    samples = rng.gamma(2, size=50_000)
    returns = ddp.evaluate(loop(ddp.empirical(samples), 0.9)).returns
    close([returns.mean[0], returns.variance[0]], [samples.mean() / 0.1, samples.var() / 0.19], rtol=1e-3)


@rough
def test_given_steps_count_from_zero_also_in_a_large_model():
    mdp = cycle(Normal(1.0, 1.0), 0.9, states=1500)
    result = ddp.evaluate(mdp, iterations=20)
    exact = st.norm(sum(0.9**t for t in range(21)), sum(0.81**t for t in range(21)) ** 0.5)
    assert result.strategy == "spectrum" and metrics.kolmogorov(result.smoothed[7], exact) < 1e-4


def test_terminal_states_are_exact_in_a_large_model():
    mdp = gallery.grid_world(20, goal=True)
    result = ddp.evaluate(mdp, "uniform")
    mean, variance = ddp.moments(mdp, "uniform")
    assert result.strategy == "spectrum" and result.returns[-1].prob(0.0) == 1
    close(result.returns.mean, mean, atol=1e-3)
    close(result.returns.stddev, variance.sqrt(), atol=2e-2)


@pytest.mark.parametrize(
    ("mdp", "options", "message"),
    [
        (gallery.cauchy_cycle(), {"method": ddp.ADP(50)}, "heavy-tailed"),
        (gallery.normal_cycle(), {"method": ddp.CDP(50, -1, 1)}, "the mean is .* low= and high="),
        (gallery.normal_cycle(), {"method": ddp.QSP(4)}, "raise size="),
        (gallery.normal_cycle(), {"iterations": 3, "method": ddp.QSP()}, "raise iterations="),
        (loop(Normal(1e6, 1.0), 0.5), {"dtype": torch.float32}, "float64"),
    ],
)
def test_doubtful_results_say_what_to_change(mdp, options, message):
    with pytest.warns(ddp.AccuracyWarning, match=message) as caught:
        ddp.evaluate(mdp, **options)
    assert caught[0].filename == __file__
