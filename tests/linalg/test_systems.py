from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import close

from torchddp.linalg import systems


def ladder(loops, length, leaves, rng):
    """Rings of `length` states, in shuffled order. A step moves on to the next ring with the probability `leaves`."""
    names = rng.permutation(loops * length).reshape(loops, length)
    source = np.tile(names.ravel(), 2)
    target = np.concatenate([np.roll(names, 1, 1).ravel(), np.roll(names, -1, 0).ravel()])
    prob = np.repeat([1 - leaves, leaves], names.size)
    weights = prob * (np.arange(len(prob)) < len(prob) - length)
    source, target, prob, weights = (torch.from_numpy(x[source.argsort()]) for x in (source, target, prob, weights))
    chain = SimpleNamespace(rows=names.size, source=source, target=target, prob=prob)
    return systems.System(chain, weights), names


@pytest.mark.parametrize("leaves", [0.5, 1e-12])
def test_a_long_path_of_small_loops_needs_no_iteration(leaves, rng, monkeypatch):
    monkeypatch.delattr(systems, "bicgstab")
    system, names = ladder(1000, 4, leaves, rng)
    steps = system.solve(torch.ones(names.size, dtype=torch.float64))
    close(steps[names], np.arange(1000, 0, -1)[:, None].repeat(4, 1) / leaves, rtol=1e-11)


def test_large_loops_are_not_factored(rng, monkeypatch):
    monkeypatch.delattr(systems.scipy.sparse.linalg, "splu")
    system, names = ladder(3, 1000, 0.5, rng)
    close(system.solve(torch.ones(3000, dtype=torch.float64))[names[:, 0]], [6, 4, 2], rtol=1e-10)
