import numpy as np
import pytest
from helpers import close

import torchddp as ddp
from torchddp.model.environments import make as make_environment

pytest.importorskip("gymnasium")


def true_moments(env, policy, gamma):
    """Straight from the environment's table, by dense solves."""
    table = env.unwrapped.P
    size = len(table)
    onward, paid, first, square = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for state, actions in table.items():
        for action, outcomes in actions.items():
            for prob, after, reward, done in outcomes:
                prob = prob * float(policy[state, action])
                first[state] += prob * reward
                square[state] += prob * reward**2
                onward[state, after] += prob * (not done)
                paid[state, after] += prob * reward * (not done)
    mean = np.linalg.solve(np.eye(size) - gamma * onward, first)
    second = np.linalg.solve(np.eye(size) - gamma**2 * onward, square + 2 * gamma * paid @ mean)
    return mean, np.sqrt(np.maximum(second - mean**2, 0))


@pytest.mark.parametrize("name", ["FrozenLake", "CliffWalking", "CliffWalkingSlippery", "Taxi"])
@pytest.mark.parametrize(("epsilon", "gamma"), [(1.0, 0.9), (0.05, 0.99)])
def test_auto_has_the_true_mean_and_spread(name, epsilon, gamma):
    env = make_environment(name)
    mdp = ddp.MDP.from_gymnasium(env, gamma)
    policy = ddp.optimal_policy(mdp, epsilon)
    # Moments are kept at any accuracy. scripts/benchmarks/accuracy.py takes the time for the default on every model.
    method = ddp.Auto() if name == "FrozenLake" else ddp.Auto(accuracy=0.02)
    returns, (mean, sd) = ddp.evaluate(mdp, policy, method=method).returns, true_moments(env, policy, gamma)
    close(returns.mean, mean, atol=1e-6 * sd.max())
    close(returns.stddev, sd, atol=1e-3 * sd.max())


@pytest.mark.parametrize("gamma", [0.99, 1.0])
def test_the_best_cliff_walk_takes_13_steps(gamma):
    mdp = ddp.MDP.from_gymnasium("CliffWalking", gamma)
    returns = ddp.evaluate(mdp, ddp.optimal_policy(mdp)).returns
    assert mdp.grid_shape == (4, 12)
    close(returns.quantile([0, 1])[:, 36], -sum(gamma**t for t in range(13)))


def test_without_a_discount_the_optimal_policy_still_ends():
    mdp = ddp.MDP.from_gymnasium(make_environment("FrozenLake", is_slippery=False), 1.0)
    assert ddp.evaluate(mdp, ddp.optimal_policy(mdp)).returns[0].prob(1.0) == 1
    slippery = ddp.MDP.from_gymnasium("FrozenLake", 1.0)
    close(ddp.evaluate(slippery, ddp.optimal_policy(slippery)).returns[0].prob(1.0), 14 / 17, atol=1e-7)


def test_an_environment_without_a_table():
    with pytest.raises(ValueError, match="env.unwrapped.P"):
        ddp.MDP.from_gymnasium("CartPole", 0.9)
