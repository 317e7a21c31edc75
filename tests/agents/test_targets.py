import math

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats as st
import torch
from helpers import close, d
from operations import Operations
from torch import distributions as td

import torchddp as ddp
from torchddp.agents import categorical_target, quantile_target

EVEN, UNEVEN = torch.linspace(-3, 3, 7, dtype=torch.float64), d([-9, -2, -1, 0, 0.5, 4, 20])


def tents(support, x):
    """The weight of each atom for a point mass at each x: shape (len(support), len(x))."""
    return np.stack([np.interp(x, support, row) for row in np.eye(len(support))])


def batch(size):
    probs = torch.randn(size, 7, dtype=torch.float64).softmax(1)
    return (
        probs,
        3 * torch.randn(size, dtype=torch.float64),
        torch.rand(size, dtype=torch.float64),
        torch.rand(size) < 0.3,
    )


@pytest.mark.parametrize("support", [EVEN, UNEVEN])
@pytest.mark.parametrize("size", [5, 700])
def test_against_interpolation(support, size):
    probs, reward, gamma, done = batch(size)
    reward[::2], gamma[::2] = reward[::2].round(), 1.0  # exact hits
    landing = (reward[:, None] + (gamma * ~done)[:, None] * support).numpy()
    expected = [tents(support, x) @ p for x, p in zip(landing, probs.numpy())]
    close(categorical_target(probs, support, reward, gamma, done), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("size", [3, 200])
def test_exact_hits_ends_and_done_lose_nothing(dtype, size):
    support, probs = torch.linspace(-10, 10, 51), torch.rand(size, 51).softmax(1).to(dtype)
    zeros = torch.zeros(size)
    close(categorical_target(probs, support, zeros, 1.0, zeros).float(), probs.float(), atol=1e-8)
    for reward, done, atom in ((1e9, 0, 50), (-math.inf, 0, 0), (0.0, 1, 25), (10.0, 1, 50)):
        target = categorical_target(probs, support, zeros + reward, 0.9, zeros + done)
        assert target.dtype == dtype
        close(target[:, atom].float(), 1, atol=1e-6 if dtype == torch.float32 else 1e-2)


def test_a_nan_reward_is_not_hidden():
    probs, reward, gamma, done = batch(700)
    reward[3] = math.nan
    assert categorical_target(probs, EVEN, reward, gamma, done).isnan().any(1).nonzero().tolist() == [[3]]


@pytest.mark.parametrize("support", [EVEN, UNEVEN])
@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (td.Normal(d(0.3), 0.05), st.norm(0.3, 0.05)),
        (td.Cauchy(d(1.0), 2.0), st.cauchy(1, 2)),
        (td.Gamma(d(2.0), 1.0), st.gamma(2)),
        (td.StudentT(d(3.0)), st.t(3)),
        (td.Poisson(d(2.0)), st.poisson(2)),
        (td.Bernoulli(d(0.3)), st.bernoulli(0.3)),
    ],
)
def test_a_law_is_the_mean_over_its_rewards(support, law, truth):
    probs, _, gamma, done = batch(3)
    rewards = truth.ppf((np.arange(20_000) + 0.5) / 20_000)
    expected = [
        sum(p * tents(support, rewards + float(g * z)).mean(1) for p, z in zip(row.numpy(), support))
        for row, g in zip(probs, gamma * ~done)
    ]
    close(categorical_target(probs, support, law, gamma, done), expected, atol=1e-4)


def test_quantile_targets():
    values, reward, gamma, done = batch(6)
    close(quantile_target(values, reward, gamma, done), reward[:, None] + (gamma * ~done)[:, None] * values)
    values, levels = d([[-1.0, 3.0], [50.0, math.nan]]), [0.25, 0.75]

    def miss(x, level):
        return st.norm.cdf(x - 1, [-0.5, 1.5]).mean() - level

    expected = [[scipy.optimize.brentq(miss, -9, 9, (u,), xtol=1e-13) for u in levels], st.norm(2).ppf(levels)]
    close(quantile_target(values, td.Normal(d([1.0, 2.0]), 1.0), 0.5, [0, 1]), expected, atol=1e-9)
    close(
        quantile_target(values[:1], ddp.finite([0, 10], [0.6, 0.4]), 1.0, [0], levels=d([0.2, 0.8]))[0],
        [-1, 9],
        atol=1e-9,
    )


REWARDS = {
    "tensor": lambda r: r,
    "normal": lambda r: td.Normal(r, 1.0, validate_args=False),
    "cauchy": lambda r: td.Cauchy(r, 1.0, validate_args=False),
    "laplace": lambda r: td.Laplace(r, 1.0, validate_args=False),
    "uniform": lambda r: td.Uniform(r, r + 1, validate_args=False),
    "exponential": lambda r: td.Exponential(r.exp(), validate_args=False),
    "lognormal": lambda r: td.LogNormal(r, 1.0, validate_args=False),
    "pareto": lambda r: td.Pareto(r.exp(), 2.0, validate_args=False),
}


@pytest.mark.parametrize("name", REWARDS)
@pytest.mark.parametrize("size", [4, 700])
def test_no_host_sync(name, size):
    probs, reward, gamma, done = batch(size)
    with Operations() as operations:
        categorical_target(probs, EVEN, REWARDS[name](reward), gamma, done)
        quantile_target(probs[:4], REWARDS[name](reward[:4]), 0.9, done[:4])
    assert operations.count > 0 and operations.syncs == 0
    probs, reward, done, support = (
        x.to("meta") for x in (probs, reward, done, EVEN)
    )  # these have no values to wait for
    assert categorical_target(probs, support, REWARDS[name](reward), 0.9, done).shape == (size, 7)


@pytest.mark.parametrize("name", REWARDS)
def test_one_graph_under_torch_compile(name):
    torch.compiler.reset()
    probs, reward, gamma, done = batch(8)
    for function, inputs in ((categorical_target, (probs, UNEVEN)), (quantile_target, (probs.float(),))):
        arguments = (*inputs, REWARDS[name](reward), gamma, done)
        close(torch.compile(function, backend="eager", fullgraph=True)(*arguments), function(*arguments))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"support": EVEN[:5]}, "support has shape"),
        ({"support": -EVEN}, "ascending"),
        ({"reward": torch.zeros(3)}, "reward has shape"),
        ({"done": torch.zeros(4, 4)}, "done has shape"),
        ({"gamma": 1.5}, "gamma"),
        ({"next_probs": torch.ones(7)}, r"\(B, N\)"),
    ],
)
def test_shapes_are_checked_at_the_door(change, message):
    arguments = dict(zip(("next_probs", "reward", "gamma", "done"), batch(4)), support=EVEN)
    with pytest.raises(ValueError, match=message):
        categorical_target(**arguments | change)
