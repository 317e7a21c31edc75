"""Models of MiniGrid and Blackjack, which have no table, each beside rollouts of the environment itself."""

from collections.abc import Callable, Hashable
from typing import Any

import gymnasium
import minigrid  # noqa: F401, which registers its environments
import numpy as np

import torchddp as ddp


def maze_state(env: Any) -> Hashable:
    maze = env.unwrapped
    return tuple(maze.agent_pos), maze.agent_dir, maze.carrying is not None, maze.grid.encode().tobytes()


def compare(
    name: str, env: Any, mdp: ddp.MDP, policy: Any, key: Callable[..., Hashable], episodes: int, seed: int | None
) -> None:
    returns = ddp.evaluate(mdp, policy, start=mdp.start_distribution, horizon=mdp.max_steps).returns[0]
    chances, generator, totals = dict(zip(mdp.states, np.asarray(policy))), np.random.default_rng(0), np.zeros(episodes)
    for episode in range(episodes):
        observation, weight, is_over = env.reset(seed=seed)[0], 1.0, False
        while not is_over:
            action = generator.choice(mdp.actions, p=chances[key(env, observation)])
            observation, reward, is_done, is_cut_off, _ = env.step(action)
            totals[episode] += weight * reward
            weight, is_over = weight * mdp.gamma, is_done or is_cut_off
    print(f"{name}: {mdp}")
    print(f"  model     mean {returns.mean:.4f}, sd {returns.stddev:.4f}")
    print(
        f"  rollouts  mean {totals.mean():.4f}, sd {totals.std():.4f}; the mean is good to "
        f"{2 * totals.std() / episodes**0.5:.4f}"
    )


def main() -> None:
    for name in ("MiniGrid-Empty-8x8-v0", "MiniGrid-DoorKey-5x5-v0"):
        # MiniGrid's own prize falls with the steps taken, which would then belong to the state.
        env = gymnasium.wrappers.TransformReward(gymnasium.make(name), lambda reward: float(reward > 0))
        env.reset(seed=0)
        mdp = ddp.MDP.explore(env, gamma=0.95, key=maze_state)
        compare(name, env, mdp, ddp.optimal_policy(mdp, epsilon=0.2), lambda env, _: maze_state(env), 1000, seed=0)
    env = gymnasium.make("Blackjack-v1")
    env.reset(seed=0)
    mdp = ddp.MDP.explore(env, gamma=1.0, samples=1000)
    stick_at_17 = np.eye(2)[[int(state[0] < 17) for state in mdp.states]]
    compare("Blackjack", env, mdp, stick_at_17, lambda _, hand: hand, 100_000, seed=None)


if __name__ == "__main__":
    main()
