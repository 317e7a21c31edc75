import numpy as np
import pytest
import scipy.stats as st
from helpers import close, d, rough

import torchddp as ddp
from torchddp.bellman.particles import fast, step
from torchddp.kernels.multipole import compiled_sum
from torchddp.rewards.real_line import CAUCHY, NORMAL

KINDS = {
    "even": lambda rng, size: np.linspace(-1, 1, size),
    "heavy": lambda rng, size: rng.standard_cauchy(size) ** 3,
    "clustered": lambda rng, size: rng.integers(-3, 3, size) + 1e-7 * rng.normal(size=size),
    "repeated": lambda rng, size: np.round(rng.normal(size=size), 1),
    "equal": lambda rng, size: np.zeros(size),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("family", "truth"), [(NORMAL, st.norm), (CAUCHY, st.cauchy)], ids=["normal", "cauchy"])
def test_both_versions_give_the_sum_that_scipy_gives(family, truth, kind, rng):
    for points, particles in ((1, 1), (16, 17), (33, 700), (900, 5), (1025, 1300)):
        scale, shift = 10.0 ** np.array([[-6], [0], [1], [2], [7]]), rng.choice([0, 30, -1e9], (5, 1))
        z = np.sort(KINDS[kind](rng, particles)) * scale + shift
        x = np.sort([KINDS[other](rng, points) for other in rng.permutation(list(KINDS))]) * scale + shift
        weights = rng.dirichlet(np.full(particles, rng.choice([0.01, 1, 1e9])), 5)
        expected = (truth.cdf(x[:, :, None] - z[:, None]) @ weights[:, :, None])[:, :, 0]
        x, z, weights = d(x), d(z), d(weights)
        close(compiled_sum(family is CAUCHY, x, z, weights, fast.TOLERANCE[x.dtype]), expected, atol=fast.ERROR / 10)
        close(fast.fast_sum(family.cdf_, x, fast.Sources(z, weights), ()), expected, atol=fast.ERROR / 10)


@pytest.mark.parametrize("kind", ["very different sizes", "a few roundings apart"])
@pytest.mark.parametrize(("family", "truth"), [(NORMAL, st.norm), (CAUCHY, st.cauchy)], ids=["normal", "cauchy"])
def test_values_at_the_edge_of_their_digits(family, truth, kind, rng):
    x, z = np.sort(np.exp(20 * rng.normal(size=(2, 40, 300))) * rng.choice([-1e-3, 1e-3], (2, 40, 300)))
    if kind == "a few roundings apart":
        x, z = np.sort(1e9 + np.geomspace(1e-7, 1e-5, 8)[:, None] * rng.standard_cauchy((2, 8, 1100)))
    expected, weights = truth.cdf(x[:, :, None] - z[:, None]).mean(2), d(z * 0 + 1 / z.shape[1])
    close(compiled_sum(family is CAUCHY, d(x), d(z), weights, fast.TOLERANCE[weights.dtype]), expected, atol=fast.ERROR)
    close(fast.fast_sum(family.cdf_, d(x), fast.Sources(d(z), weights), ()), expected, atol=fast.ERROR)


@rough
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"iterations": 20}, False),
        ({"iterations": 55}, True),
        ({"iterations": 55, "dtype": "float32"}, False),
        ({"iterations": 20, "method": ddp.ADP(2000), "kernel": "fast"}, True),
        ({"iterations": 400, "method": ddp.ADP(100), "kernel": "direct"}, False),
    ],
)
def test_only_long_solves_take_the_loop(options, expected, monkeypatch):
    calls = []
    monkeypatch.setattr(step, "compiled_sum", lambda *arguments: calls.append(1))
    result = ddp.evaluate(ddp.gallery.normal_cycle(), **{"method": ddp.ADP()} | options)
    assert bool(calls) == expected
    close(result.returns.mean, ddp.gallery.cycle_returns("normal").mean, atol=0.1)
