import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, dense_moments

import torchddp as ddp
from torchddp import gallery


@pytest.mark.parametrize("family", ["normal", "cauchy"])
def test_the_papers_models(family):
    samples = ddp.monte_carlo(getattr(gallery, f"{family}_cycle")(), samples=10_000)
    assert ddp.metrics.kolmogorov(samples, gallery.cycle_returns(family)).max() < 0.02


@pytest.mark.parametrize("states", [4, 12])
def test_branching_and_ending(states, rng):
    transitions, rewards = rng.dirichlet(np.ones(states), states), rng.normal(size=(states, states))
    mdp = ddp.MDP(transitions[:, None], st.norm(rewards[:, None]), 0.9, terminal=[0])
    transitions[0] = 0
    mean, variance = dense_moments(transitions, rewards, 1, 0.9)
    samples = ddp.monte_carlo(mdp, samples=20_000, states=[0, 2])
    close(samples.mean, mean[[0, 2]], atol=4 * (variance[2] / 20_000) ** 0.5)
    close(samples.variance, variance[[0, 2]], rtol=0.06)


def test_seeded_without_touching_the_global_generator():
    before = torch.get_rng_state()
    a, b, c = (ddp.monte_carlo(gallery.insurance(), "uniform", 50, seed=seed).atoms for seed in (1, 1, 2))
    assert torch.equal(a, b) and not torch.equal(a, c) and torch.equal(before, torch.get_rng_state())
