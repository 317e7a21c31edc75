"""Small builders that many tests share."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchddp as ddp

ROOT = Path(__file__).parent.parent
# For tests that stop early or use few particles on purpose.
rough = pytest.mark.filterwarnings("ignore::torchddp.AccuracyWarning")


def d(values):
    return torch.tensor(values, dtype=torch.float64)


def loop(reward, gamma):
    """One state that pays `reward` for ever."""
    return ddp.MDP([[[1.0]]], reward, gamma)


def until_an_end(reward, end):
    """One state that pays `reward` until it ends, with the chance `end` a step."""
    return ddp.MDP.from_table([(0, 0, 0, 1 - end, reward), (0, 0, 0, end, reward, True)], 1.0)


def cycle(rewards, gamma, states=3):
    return ddp.MDP(torch.eye(states).roll(1, 1)[:, None], rewards, gamma)


def close(found, expected, atol=1e-12, rtol=0.0):
    found, expected = (x.detach().cpu().numpy() if isinstance(x, torch.Tensor) else x for x in (found, expected))
    np.testing.assert_allclose(found, expected, atol=atol, rtol=rtol)


def dense_moments(transitions, reward_mean, reward_variance, gamma):
    """Mean and variance by dense solves. All arguments but gamma are (S, S)."""
    eye = np.eye(len(transitions))
    mean = np.linalg.solve(eye - gamma * transitions, (transitions * reward_mean).sum(1))
    local = (transitions * (reward_variance + (reward_mean + gamma * mean - mean[:, None]) ** 2)).sum(1)
    return mean, np.linalg.solve(eye - gamma**2 * transitions, local)


def holds(interval, truth, width=np.inf):
    """An interval of tensors holds the `truth`, and is at most so wide."""
    low, high = (end.cpu().numpy().reshape(np.shape(truth)) for end in interval)
    slack = 4e-16 * np.abs(truth)
    assert (low <= truth + slack).all() and (truth - slack <= high).all(), (low - truth, high - truth)
    assert (high - low <= width).all(), high - low
