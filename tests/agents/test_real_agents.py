"""Short forms of the scripts. An untrained agent is more than 1.5 away from the truth in the Wasserstein distance."""

import importlib

import cvar_route
import pytest

import torchddp as ddp


@pytest.mark.parametrize(
    ("script", "package", "steps"),
    [("agent_c51", "gymnasium", 2500), ("agent_qrdqn", "sb3_contrib", 2000), ("agent_torchrl", "torchrl", 2500)],
)
def test_agents_learn_the_true_distributions(script, package, steps):
    pytest.importorskip(package)
    score = importlib.import_module(script).train(steps, 0)
    assert score.floor["wasserstein"].mean() < score.wasserstein.mean() < 0.7
    assert score.mean_bias.abs().max() < 0.6


def test_ascent_on_cvar_finds_a_safer_route():
    fastest, safest = (
        ddp.evaluate(cvar_route.MODEL, policy).returns[cvar_route.START]
        for policy in (ddp.optimal_policy(cvar_route.MODEL), cvar_route.ascend(30))
    )
    assert safest.cvar(0.05) > fastest.cvar(0.05) + 5 and safest.mean < fastest.mean
