import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, d, loop

import torchddp as ddp
from torchddp import agents

# One state. Action 1 is the better, and under it the return is Normal(2, 1).
BANDIT = ddp.MDP([[[1.0], [1.0]]], st.norm([[0.0, 1.0]], 0.75**0.5), 0.5)
LEVELS = (np.arange(40) + 0.5) / 40
PERFECT = torch.tensor(st.norm.ppf(LEVELS, np.array([[[1.0], [2.0]]]))).float()


def test_conversions():
    returns = ddp.ReturnDistribution([[[0.5, 3.0]]], [[[0.5, 0.5]]])
    probs = agents.to_categorical(returns, torch.tensor([0.0, 2.0, 2.5]))
    assert probs.dtype == torch.float32 and probs.tolist() == [[[0.375, 0.125, 0.5]]]
    close(agents.from_categorical(probs, [0, 2, 2.5]).mean, [[1.5]])
    assert agents.to_quantiles(returns, 4).tolist() == [[[0.5, 0.5, 3, 3]]]
    assert agents.to_quantiles(returns, torch.tensor([[[0.9, 0.1]]])).tolist() == [[[3, 0.5]]]
    close(agents.from_quantiles(d([5.0, 1.0, 2.0]), [0.9, 0.1, 0.3]).probs, [0.2, 0.4, 0.4])
    with pytest.raises(ValueError, match="softmax"):
        agents.from_categorical(torch.randn(2, 3), [0, 1, 2])


def test_a_perfect_quantile_agent_sits_on_the_floor():
    score = agents.score(BANDIT, quantiles=PERFECT)
    assert score.policy.tolist() == [[0, 1]] and "cramer" in repr(score)
    close(score.truth.mean, [[1, 2]], atol=1e-4)
    close(score.kolmogorov, 1 / 80, atol=1.5e-3)
    close(score.wasserstein, score.floor["wasserstein"], rtol=1e-2)


def test_bias_and_a_given_policy():
    score = agents.score(BANDIT, quantiles=PERFECT + 0.5, policy=[0], alpha=0.5)
    close(score.mean_bias, 1.5, atol=1e-3)
    close(score.cvar_bias, 1.5, atol=1e-2)


def test_no_categorical_output_is_below_the_floor():
    support = torch.linspace(-3, 6, 12)
    probs = agents.to_categorical(agents.score(BANDIT, quantiles=PERFECT).truth, support)
    score = agents.score(BANDIT, probs=probs, support=support)
    close(score.cramer, score.floor["cramer"], atol=1e-6)
    for name in ("wasserstein", "kolmogorov"):
        assert (getattr(score, name) >= score.floor[name]).all()


def test_a_narrow_support_warns():
    with pytest.warns(ddp.AccuracyWarning, match="cuts off 52..% .* action 1"):
        score = agents.score(BANDIT, probs=torch.ones(1, 2, 2) / 2, support=[0, 2], policy=[1])
    close(score.clipped_mass[0, 0], 2 * st.norm.cdf(-1), atol=2e-3)


def test_what_cannot_be_scored():
    score = agents.score(loop(st.cauchy(), 0.5), quantiles=PERFECT[:, :1])
    assert score.wasserstein == math.inf and score.mean_bias.isnan() and score.cramer.isfinite()
    mdp = ddp.MDP.from_table([(0, 0, 1, 1, 1), (1, 1, 2, 1, 1, True)], 0.5)
    score = agents.score(mdp, quantiles=torch.ones(3, 2, 4))
    close(score.wasserstein, [[0.5, math.nan], [math.nan, 0], [math.nan, math.nan]])
    with pytest.raises(ValueError, match="transpose"):
        agents.score(BANDIT, quantiles=PERFECT.mT)
