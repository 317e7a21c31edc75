import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, cycle, loop, rough
from torch.distributions import Normal

import torchddp as ddp
from torchddp import gallery, metrics


@rough
def test_steps_and_history():
    result = ddp.evaluate(loop(1.0, 0.5), method=ddp.ADP(4), iterations=3, progress=True)
    assert result.iterations == 3 and result.converged
    assert [(record.step, record.size) for record in result.history] == [(1, 4), (2, 4), (3, 4)]
    close([record.change for record in result.history], [1, 0.5, 0.25])


@rough
def test_a_time_limit_returns_the_last_whole_step(is_compiled):
    stopped = ddp.evaluate(gallery.normal_cycle(), method=ddp.ADP(), time_limit=0.2)
    again = ddp.evaluate(gallery.normal_cycle(), method=ddp.ADP(), iterations=stopped.iterations)
    assert stopped.iterations > 0 and torch.equal(stopped.returns.probs, again.returns.probs)


def test_running_out_of_time_warns():
    with pytest.warns(ddp.AccuracyWarning, match="time limit"):
        assert not ddp.evaluate(gallery.normal_cycle(0.99), time_limit=1e-6).converged


@rough
@pytest.mark.parametrize(
    ("initial", "mean", "variance"),
    [
        (4.0, 4, 0),
        ([4.0], 4, 0),
        (st.norm(4, 2), 4, 4),
        (st.poisson(4), 4, 4),
        (ddp.ReturnDistribution([2, 6], [0.5, 0.5]), 4, 4),
    ],
)
def test_any_initial_distribution(initial, mean, variance):
    returns = ddp.evaluate(loop(st.norm(), 0.5), iterations=1, initial=initial).returns
    close([returns.mean[0], returns.variance[0]], [mean / 2, 1 + variance / 4], atol=1e-4)


@pytest.mark.parametrize("gamma", [0.7, 0.99])
def test_a_far_start_is_forgotten(gamma):
    result = ddp.evaluate(gallery.normal_cycle(gamma), initial=1e4)
    assert metrics.kolmogorov(result.smoothed, gallery.cycle_returns("normal", gamma)).max() < 1e-3


@rough
def test_continuing_from_a_result():
    mdp, method = gallery.cauchy_cycle(), ddp.QSP(30)
    continued = ddp.evaluate(mdp, method=method, iterations=3, initial=ddp.evaluate(mdp, method=method, iterations=4))
    close(continued.returns.atoms, ddp.evaluate(mdp, method=method, iterations=7).returns.atoms)


@pytest.mark.parametrize("states", [2, 1200])
@pytest.mark.parametrize("rewards", [lambda loc: Normal(loc, 1.0), lambda loc: loc], ids=["normal", "fixed"])
def test_action_returns_also_of_actions_never_taken(states, rewards):
    transitions = torch.eye(states).roll(1, 1)[:, None].expand(-1, 2, -1)
    law = rewards(torch.tensor([[1.0, -30.0]]))
    found = ddp.evaluate(ddp.MDP(transitions, law, 0.9), [0] * states).action_returns()
    assert found.batch_shape == (states, 2)
    close(found.mean, np.broadcast_to([10, -21], (states, 2)), atol=2e-3)
    close(found.variance, isinstance(law, Normal) / 0.19, atol=2e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": ddp.ADP(), "iterations": 200}, "step 200 asks for 1.31e\\+14 particles"),
        ({"method": ddp.QSP(), "iterations": 10**7}, "particles"),
        ({"method": ddp.Auto(10**12)}, "memory"),
        ({"method": ddp.CDP(10**12), "time_limit": 5}, "memory"),
        ({"method": ddp.QSP(lambda k: 0)}, "size at step"),
        ({"method": "qsp"}, "method"),
        ({"iterations": -1}, "iterations"),
        ({"iterations": 2.5}, "iterations"),
        ({"tol": 0}, "tol"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"kernel": "fft"}, "kernel"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "cuda:99"}, "no device"),
        ({"initial": [1.0, 2.0]}, "initial"),
    ],
)
def test_bad_arguments_fail_before_the_work(options, message):
    with pytest.raises(ValueError, match=message):
        ddp.evaluate(gallery.normal_cycle(), **options)


def varied_models():
    laws = [Normal(torch.randn(3), 1.0), st.gamma(2), st.cauchy(), ddp.finite([0, 1], [0.3, 0.7])]
    cycles = [cycle(law, gamma) for law in laws for gamma in (0.0, 0.3, 0.5)]
    return [*cycles, gallery.cliff(gamma=0.5), gallery.insurance(0.4), cycle(st.norm(), 0.5, states=7)]


@rough
@pytest.mark.parametrize(
    "options",
    [
        {"method": ddp.QSP(32), "iterations": 10},
        {"method": ddp.QSP(32), "iterations": 10, "memory": 30_000},
        {"method": ddp.ADP(), "iterations": 6},
        {"method": ddp.ADP(20)},
        {"method": ddp.QDP(9), "iterations": 3, "initial": 2.0},
        {"method": ddp.CDP(21, -5, 5), "iterations": 5},
        {"method": ddp.PPA(21), "iterations": 5},
        {"method": ddp.Auto(40)},
    ],
    ids=str,
)
def test_many_gives_the_same_answers_as_one_at_a_time(options):
    mdps = varied_models()
    for mdp, together in zip(mdps, ddp.evaluate_many(mdps, "uniform", **options), strict=True):
        alone = ddp.evaluate(mdp, "uniform", **{key: value for key, value in options.items() if key != "memory"})
        assert together.states == mdp.states and together.converged == alone.converged
        assert metrics.wasserstein(together.returns, alone.returns).max() < 1e-8
        close([record.change for record in together.history], [record.change for record in alone.history], atol=1e-8)
        close(together.smoothed.cdf(0.4), alone.smoothed.cdf(0.4), atol=1e-8)


def test_many_policies_of_one_model():
    mdp = ddp.MDP([[[1.0], [1.0]]], [[1.0, 3.0]], 0.5)
    results = ddp.evaluate_many(mdp, [[0], [1], "uniform"], ddp.CDP(201, 0, 8))
    close([result.returns.mean[0] for result in results], [2, 6, 4], atol=1e-4)
    assert results[2].error_bound() < 0.1 and ddp.evaluate_many([]) == []
    with pytest.raises(ValueError, match="model 1: policy"):
        ddp.evaluate_many([mdp, mdp], [[0], [5]])
    with pytest.warns(ddp.AccuracyWarning, match="model 1: state 0: the mean"):
        ddp.evaluate_many([mdp, mdp], [[0], [1]], ddp.CDP(201, 0, 4))


def test_a_model_by_step_may_follow_an_ordinary_one():
    mdp = ddp.MDP.from_table([(0, 0, 0, 1, 1.0)], 0.5)
    results = ddp.evaluate_many([mdp, ddp.MDP.by_step([mdp, mdp]), mdp])
    assert [float(result.returns.mean[0]) for result in results] == pytest.approx([2, 1.5, 2])
