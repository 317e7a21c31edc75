"""Horizons beyond counting, and time limits."""

import itertools
import time

import pytest
import scipy.stats as st
import torch
from helpers import close, loop

import torchddp as ddp

COIN = ddp.finite([0.0, 2**0.5], [0.5, 0.5])


@pytest.mark.parametrize("method", [ddp.Auto(), ddp.CDP(1000)], ids=repr)
def test_a_horizon_that_the_discount_hides_is_the_whole_return(method):
    mdp, truth = loop(st.norm(1), 0.9), st.norm(10, 0.19**-0.5)
    result = ddp.evaluate(mdp, method=method, horizon=10**9, initial=5.0)
    assert result.converged and result.settings["horizon"] == 10**9
    close(result.returns.cdf(9.0), truth.cdf(9), atol=5e-3)
    low, high = result.quantile_interval(0.3)
    assert low <= truth.ppf(0.3) <= high
    close(torch.cat(ddp.moments(mdp, horizon=10**9)), truth.stats())


def test_a_horizon_that_no_episode_reaches_is_the_whole_return():
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.999, 1), (0, 0, 0, 0.001, 1, True)], 1)
    close(ddp.evaluate(mdp, horizon=10**9).returns.cdf(700), st.geom(0.001).cdf(700), atol=1e-7)
    close(ddp.evaluate(mdp, horizon=2000).returns.prob(2000), 0.999**1999, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"tol": 0.1}, {"method": ddp.QDP(8)}], ids=repr)
@pytest.mark.parametrize("reward", [st.norm(1), st.cauchy(), COIN, 1.0], ids=["normal", "cauchy", "coin", "fixed"])
def test_a_time_limit_holds_within_a_step(reward, options, monkeypatch):
    clock = itertools.count()  # each look at the clock takes a tenth of a second
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock) / 10)
    with pytest.warns(ddp.AccuracyWarning, match="time limit"):
        result = ddp.evaluate(loop(reward, 1), horizon=10**9, time_limit=2, **options)
    assert not result.converged and result.returns.median.isfinite().all()


def test_a_time_limit_holds_for_gradients_and_for_many_iterations(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock) / 10)
    reward = torch.distributions.Normal(torch.ones((), requires_grad=True), 1.0)
    with pytest.warns(ddp.AccuracyWarning, match="time limit.*no gradients"):
        result = ddp.evaluate(loop(reward, 1), horizon=5000, time_limit=2)
    assert not result.converged and not result.returns.mean.requires_grad
    with pytest.warns(ddp.AccuracyWarning, match="time limit"):
        assert not ddp.evaluate(loop(st.norm(1), 0.9), iterations=10**9, time_limit=2).converged
