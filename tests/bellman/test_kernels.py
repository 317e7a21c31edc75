import shutil

import numpy as np
import pytest
import scipy.stats as st
import torch
from families import ALL
from helpers import close, cycle, d, loop, rough
from torch.distributions import Cauchy, Gamma, Normal, Uniform

import torchddp as ddp
from torchddp._core import tensors
from torchddp.bellman.particles.step import BellmanStep, KernelOptions
from torchddp.model.policy import policy_edges


def step(mdp, particles, kernel):
    return BellmanStep(policy_edges(mdp, None).merged(), particles, KernelOptions(kernel))


def awkward_points(rng, rows, size):
    """Even, heavy-tailed, clustered or repeated."""
    kinds = [
        lambda: np.linspace(-1, 1, size),
        lambda: rng.standard_cauchy(size),
        lambda: rng.integers(-3, 3, size) + 1e-7 * rng.normal(size=size),
        lambda: np.round(rng.normal(size=size), 1),
    ]
    return np.stack([kinds[rng.integers(4)]() * 10 ** rng.uniform(-1, 2) for _ in range(rows)])


def awkward_particles(rng, rows, size):
    probs = rng.dirichlet(np.full(size, rng.choice([0.01, 1, 1e9])), rows)
    return ddp.ReturnDistribution(awkward_points(rng, rows, size), probs)


@pytest.mark.parametrize("name", ALL)
def test_both_kernels_give_the_sum_that_scipy_gives(name, rng):
    source, truth = ALL[name]
    particles = ddp.ReturnDistribution(3 * rng.normal(size=(1, 300)), rng.dirichlet(np.ones(300)))
    x = truth.median() + 5 * rng.normal(size=20 if "skewnorm" in str(getattr(truth.dist, "name", "")) else 250)
    expected = truth.cdf(x[:, None] - 0.7 * particles.atoms.numpy()) @ particles.probs[0].numpy()
    for kernel in ("direct", "fast"):
        close(step(loop(source, 0.7), particles, kernel).cdf(x)[0], expected, atol=1e-10)


@pytest.mark.parametrize("name", ALL)
def test_fast_agrees_with_direct_on_awkward_inputs(name):
    rng = np.random.default_rng(list(name.encode()))
    for _ in range(3):
        law = ddp.law(ALL[name][0]) * 10 ** rng.uniform(-6, 2, 2) + rng.choice([0, 1, 30], 2)
        mdp, particles = cycle(law, rng.uniform(0.1, 1), states=2), awkward_particles(rng, 2, rng.integers(1, 900))
        x = awkward_points(rng, 2, rng.integers(1, 900))
        close(step(mdp, particles, "fast").cdf(x), step(mdp, particles, "direct").cdf(x), atol=1e-10)


@pytest.mark.parametrize(
    "law",
    [Normal(d(1e6), 1.0), Normal(d(1e6), 1e-4), Cauchy(d(-1e9), 1e-3), Gamma(d(0.02), 1.0), Uniform(d(0.0), 1e-9)],
)
def test_narrow_and_far_off_laws(law, rng):
    median, particles = ddp.law(law).icdf(0.5), awkward_particles(rng, 1, 3000)
    x = median + torch.cat([0.9 * particles.atoms[:, ::2], d(awkward_points(rng, 1, 1500))], 1)
    fast, direct = (step(loop(law, 0.9), particles, kernel).cdf(x) for kernel in ("fast", "direct"))
    close(fast, direct, atol=1e-10)


def test_the_fast_kernel_finds_the_jumps_of_an_unknown_law(rng):
    class Lumpy:
        """Uniform on [0, 1], but with an atom of 1e-6 at 0.3."""

        def cdf(self, x):
            return (1 - 1e-6) * x.clamp(0, 1) + 1e-6 * (x >= 0.3).double()

        def icdf(self, u):
            return u.clamp(0, 1)

    particles = ddp.ReturnDistribution(rng.normal(size=(1, 2000)) / 9, rng.dirichlet(np.ones(2000)))
    x = d(rng.uniform(-1, 2, 2000))
    expected = Lumpy().cdf(x[:, None] - 0.5 * particles.atoms) @ particles.probs[0]
    close(step(loop(Lumpy(), 0.5), particles, "fast").cdf(x)[0], expected, atol=1e-10)


def test_the_fast_kernel_does_near_linear_work(rng):
    class Counted:
        values = 0

        def cdf(self, x):
            self.values += x.numel()
            return 0.5 + x.atan() / np.pi

        def icdf(self, u):
            return (np.pi * (u - 0.5)).tan()

    law, counts = Counted(), []
    for size in (3000, 30_000):
        particles = ddp.ReturnDistribution(size * rng.uniform(size=(1, size)), np.full(size, 1 / size))
        law.values = 0
        step(loop(law, 0.9), particles, "fast").cdf(particles.atoms)
        counts.append(law.values)
    assert counts[1] < 13 * counts[0] < 13 * 3000**2 / 5


@pytest.mark.parametrize("kernel", ["direct", "fast"])
def test_tiles_do_not_change_the_answer(kernel, rng, monkeypatch):
    mdp, particles, x = (
        cycle(Gamma(d([0.5, 2, 9]), 1.0), 0.8),
        awkward_particles(rng, 3, 400),
        awkward_points(rng, 3, 300),
    )
    whole = step(mdp, particles, kernel).cdf(x)
    monkeypatch.setitem(tensors._TILE, "cpu", 300)
    monkeypatch.setitem(tensors._BLOCK, "cpu", 1000)
    close(step(mdp, particles, kernel).cdf(x), whole, atol=1e-11)


def test_float32(rng):
    particles = ddp.ReturnDistribution(rng.standard_cauchy((3, 3000)), rng.dirichlet(np.ones(3000), 3)).to(
        torch.float32
    )
    mdp, x = ddp.gallery.cauchy_cycle(), torch.randn(3, 3000) * 5
    single = step(mdp, particles, "fast").cdf(x)
    assert single.dtype == torch.float32
    close(single, step(mdp, particles.to(torch.float64), "direct").cdf(x), atol=1e-5)


def test_an_atom_on_a_bin_edge_goes_to_the_left():
    for kernel in ("direct", "auto"):
        start = ddp.ReturnDistribution.unchecked(d([0.0, 2.0, 4.0]), d([[1.0, 0.0, 0.0]]))
        close(step(loop(1.0, 0.5), start, kernel).project(ddp.Grid(start.atoms[0])).probs, [[1, 0, 0]])


def test_the_range_is_the_papers():
    particles, level = ddp.ReturnDistribution([[0.0, 10.0]], [[0.5, 0.5]]), np.sqrt(0.9)
    ends = step(loop(st.norm(), 0.5), particles, "auto").support_range(0.1)
    close(torch.cat(ends), [st.norm.ppf(1 - level), st.norm.ppf(level) + 5])


@rough
@pytest.mark.parametrize("method", [ddp.PPA(90), ddp.CDP(90), ddp.ADP(300), ddp.QSP(300), ddp.QDP(200)], ids=repr)
def test_the_kernel_never_changes_a_solve(method):
    rows = [(0, 0, 1, 0.5, st.norm()), (0, 0, 0, 0.3, 1.3), (0, 0, 1, 0.2, st.expon(), True)]
    mdp = ddp.MDP.from_table([*rows, (1, 0, 0, 0.5, st.gamma(0.5)), (1, 0, 1, 0.5, st.poisson(2))], 0.6)
    direct, *others = (ddp.evaluate(mdp, method=method, iterations=6, kernel=k) for k in ("direct", "fast", "auto"))
    for other in others:
        assert ddp.metrics.wasserstein(direct.returns, other.returns).max() < 1e-8
        assert (other.returns.probs >= 0).all()
        close(other.returns.probs.sum(1), 1)


@rough
@pytest.mark.skipif(shutil.which("g++") is None, reason="torch.compile needs a C++ compiler")
def test_compiling_gives_the_same_answer():
    plain, fused = (
        ddp.evaluate(ddp.gallery.normal_cycle(), method=ddp.ADP(150), iterations=3, kernel="direct", compile=fuse)
        for fuse in (False, True)
    )
    close(fused.returns.probs, plain.returns.probs)
