import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats as st
import torch
from helpers import close, d

import torchddp as ddp


def generator(rates):
    rates = np.array(rates, float)
    return rates - np.diag(rates.sum(1))


def random_chain(rng, states=5):
    rates = rng.exponential(size=(states, states)) * (1 - np.eye(states))
    rates[-1] = 0
    return generator(rates)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, torch.tensor, lambda Q: Q.clip(0).tolist()])
def test_the_time_until_absorption_against_the_matrix_exponential(form, rng):
    Q = random_chain(rng)
    returns = ddp.evaluate(ddp.MDP.from_rates(form(Q))).returns
    for time in (0.1, 1.0, 4.0):
        close(returns.cdf(time), scipy.linalg.expm(Q * time)[:, -1], atol=1e-3)


def test_rates_of_reward_and_lumps(rng):
    Q, paid, lumps = random_chain(rng), np.array([2, -1, 0, 0.5, 9]), rng.normal(size=(5, 5))
    mean = np.linalg.solve(-Q[:4, :4], (paid + (Q.clip(0) * lumps).sum(1))[:4])
    for form in (np.array, scipy.sparse.csr_array):
        close(ddp.moments(ddp.MDP.from_rates(Q, paid, jump_reward=form(lumps))).mean, [*mean, 0], atol=1e-9)
    returns = ddp.evaluate(ddp.MDP.from_rates([[0, 2], [0, 0]], -3, jump_reward=1)).returns[0]
    close(returns.cdf([-2, 0]), st.expon(scale=1.5).sf([3, 1]), atol=1e-3)


@pytest.mark.parametrize(("fail", "other"), [(1e-9, 1e-9), (1e-9, 1.0), (1.0, 1e-9), (1e-4, 1e-4)])
def test_stiff_rates(fail, other):
    """Two units and a repair of rate 1. The time is a sum of two exponentials, whose rates solve a quadratic."""
    total, product = fail + other + 1, fail * other
    fast = (total + (total**2 - 4 * product) ** 0.5) / 2
    slow = product / fast
    result = ddp.evaluate(ddp.MDP.from_rates([[0, fail, 0], [1, 0, other], [0, 0, 0]]), start=0)
    times = np.array([1e-3, 0.1, 1, 5]) / slow
    exact = 1 - (fast * np.exp(-slow * times) - slow * np.exp(-fast * times)) / (fast - slow)
    close(result.returns[0].cdf(times), exact, atol=1e-4, rtol=1e-3)
    close(result.returns.mean, total / product, rtol=1e-6)


@pytest.mark.parametrize("step", [0.01, 1.0, 300.0])
def test_a_chain_seen_every_step(step, rng):
    Q, paid = generator(rng.exponential(size=(4, 4)) * (1 - np.eye(4))), rng.normal(size=4)
    mdp = ddp.MDP.from_rates(Q, paid, step=step, gamma=0.9)
    close(ddp.moments(mdp).mean, np.linalg.solve(np.eye(4) - 0.9 * scipy.linalg.expm(Q * step), paid * step), rtol=1e-9)


def test_a_rare_jump_keeps_its_digits_in_a_step():
    mdp = ddp.MDP.from_rates([[0, 1e-9, 0], [0, 0, 1e-9], [0, 0, 0]], step=1.0)
    close(
        mdp.pairs.prob[mdp.pairs.source == 0].sort().values,
        [5e-19, 1e-9 * np.exp(-1e-9), np.exp(-1e-9)],
        atol=0,
        rtol=1e-9,
    )


def test_the_lumps_of_a_step_are_counted_one_by_one():
    mdp = ddp.MDP.from_rates([[0, 3], [3, 0]], 0, step=0.5, jump_reward=2)
    counts = np.arange(20)
    close(ddp.evaluate(mdp, horizon=4).returns[0].prob(2.0 * counts), st.poisson(6).pmf(counts), atol=1e-9)


def test_a_state_without_exits_ends_the_return_unless_it_jumps_to_itself():
    with pytest.warns(UserWarning, match="state 1 is terminal, so its reward of 5"):
        ddp.MDP.from_rates([[0, 2], [0, 0]], [0, 5], step=1)
    kept = ddp.MDP.from_rates([[0, 2], [0, 1]], [0, 5], step=1)
    close(ddp.moments(kept, horizon=2).mean, [5 * (1 - np.exp(-2)), 10])
    close(ddp.moments(ddp.MDP.from_rates([[0, 2], [1, 0]], terminal=[1])).mean, [0.5, 0])


def test_the_mean_time_has_a_gradient():
    rate = d(2.0).requires_grad_()
    ddp.evaluate(ddp.MDP.from_rates(d([[0, 1], [0, 0]]) * rate)).returns.mean[0].backward()
    close(rate.grad, -0.25, atol=1e-6)


def test_a_discount_or_a_time_bound_needs_a_step():
    mdp = ddp.MDP.from_rates([[0, 1], [0, 0]])
    for call in (
        lambda: ddp.MDP.from_rates([[0, 1], [0, 0]], gamma=0.9),
        lambda: mdp.with_gamma(0.9),
        lambda: ddp.evaluate(mdp, horizon=3),
        lambda: ddp.evaluate(mdp, iterations=3),
        lambda: ddp.moments(mdp, horizon=3),
        lambda: ddp.monte_carlo(mdp, steps=3),
        lambda: ddp.optimize(mdp, ddp.risk.Mean(), start=0, horizon=3),
    ):
        with pytest.raises(ValueError, match="continuous time.*step="):
            call()


@pytest.mark.parametrize(
    ("Q", "options", "message"),
    [
        ([[0.5, 0.5], [0, 1]], {}, "probabilities, not rates"),
        ([[-1, 2], [1, -2]], {}, "transpose"),
        ([[-1, 2], [0, 0]], {}, r"Q\[0, 0\] is -1"),
        ([[0, -2], [0, 0]], {}, r"Q\[0, 1\] is -2"),
        ([[0, np.nan], [0, 0]], {}, "is nan"),
        ([[0, 1, 2]], {}, "needs \\(S, S\\)"),
        (np.ones((2, 2, 2)), {}, "needs \\(S, S\\)"),
        ([[0, 0], [0, 0]], {}, "no rate above 0"),
        ([[0, 1], [0, 0]], {"reward_rate": [1, 2, 3]}, "reward_rate has shape"),
        ([[0, 1], [0, 0]], {"reward_rate": np.inf}, "finite"),
        ([[0, 1], [0, 0]], {"step": 0}, "step must be"),
        ([[0, 1], [1, 0]], {"step": 1e6, "jump_reward": 1}, "shorter step="),
    ],
)
def test_bad_input(Q, options, message):
    with pytest.raises(ValueError, match=message):
        ddp.MDP.from_rates(Q, **options)
