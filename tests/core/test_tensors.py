"""The helpers that take another way on large tensors, against plain Python."""

import numpy as np
import pytest
import torch
from helpers import close

import torchddp as ddp
from torchddp._core import tensors
from torchddp.model.policy import policy_edges


@pytest.mark.parametrize("size", [5, 3000])
@pytest.mark.parametrize("kinds", [3, 10**4, 10**12])
@pytest.mark.parametrize("scale", [1, -1, 0.1])
def test_ranks(size, kinds, scale, rng):
    values = rng.integers(kinds, size=size) * scale
    distinct, rank = tensors.ranked(torch.from_numpy(values))
    assert distinct.tolist() == sorted(set(values.tolist())) and distinct[rank].tolist() == values.tolist()


def test_starts_of_rows_with_empty_ones():
    assert tensors.row_starts(torch.tensor([1, 1, 3]), 5).tolist() == [0, 0, 2, 2, 3, 3]


@pytest.mark.parametrize("block", [2, 14, 10**6])
def test_edges_merge_in_runs_of_rows(block, monkeypatch, rng):
    monkeypatch.setitem(vars(tensors)["_BLOCK"], "cpu", block)
    state, action, _ = np.indices((9, 3, 4)).reshape(3, -1)
    later, paid = rng.integers(3, size=108), rng.integers(2, size=108) + 1.0
    policy, true = rng.dirichlet(np.ones(3), 9), {}
    policy[4] = [0, 1, 0]
    for *key, chance in zip(state, later, paid, policy[state, action] / 4):
        true[tuple(key)] = true.get(tuple(key), 0) + chance
    edges = policy_edges(ddp.MDP.from_edges(state, action, later, np.full(108, 0.25), paid, 0.9), policy).merged()
    keys = list(zip(edges.source.tolist(), edges.target.tolist(), edges.rewards.loc.tolist()))
    assert keys == sorted(key for key in true if true[key])
    close(edges.prob, [true[key] for key in keys])
