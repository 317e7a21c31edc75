import copy
import random
import threading
import warnings

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close
from torch.distributions import Normal

import torchddp as ddp

gym = pytest.importorskip("gymnasium")
FrozenLakeEnv = pytest.importorskip("gymnasium.envs.toy_text").FrozenLakeEnv


def from_the_start(mdp, policy=None, **options):
    return ddp.evaluate(mdp, policy, start=mdp.start_distribution, **options).returns[0]


def test_heads_until_the_third(capsys):
    def step(heads, action):
        return [(0.5, heads, 1), (0.5, heads + 1, 1, heads == 2), (0, "nowhere", 1)]

    mdp = ddp.MDP.from_simulator(step, start=0, actions=["toss"], gamma=1.0, progress=True)
    assert (mdp.states, mdp.actions, mdp.start) == ([0, 1, 2, 3], ["toss"], 0) and "state" in capsys.readouterr().err
    close(from_the_start(mdp).prob(np.arange(3.0, 20)), st.nbinom(3, 0.5).pmf(np.arange(17)), atol=1e-9)


@pytest.mark.parametrize("noise", [lambda mean: Normal(float(mean), 2.0), lambda mean: st.norm(mean, scale=2)])
def test_a_new_law_on_each_edge_and_actions_by_state(noise):
    def step(state, action):
        yield 1.0, (state[0] + 1,), st.expon() if action == "rest" else noise(state[0])

    mdp = ddp.MDP.from_simulator(
        step, {(0,): 0.5, (10,): 0.5}, lambda s: [] if s == (20,) else ["rest"] if s == (5,) else ["go"]
    )
    moments = ddp.moments(mdp)
    close([moments.mean[0], moments.variance[0], from_the_start(mdp).mean], [186, 77, (186 + 145) / 2], rtol=1e-9)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s, a: [(1, s + 1, 0)], "more than 50 states.*max_states="),
        (lambda s, a: (1, s, 0), r"step\(0, 0\) lists 1"),
        (lambda s, a: [(1, [s], 0)], "hashable"),
        (lambda s, a: [(0.5, s, 0)], "state 0, action 0: probabilities sum to 0.5"),
        (lambda s, a: [(1, s, "much")], r"step\(0, 0\): cannot use 'much'"),
        (lambda s, a: [(1, (s + 1) % 20, st.norm(0, 12.5 - s))], r"step\(13, 0\): .*invalid parameters"),
        (lambda s, a: [], "no outcome for the start"),
    ],
)
def test_bad_simulators(step, message):
    with pytest.raises(ValueError, match=message):
        ddp.MDP.from_simulator(step, max_states=50)


class Corridor(gym.Env, gym.utils.EzPickle):
    """Five cells, and a prize that is larger for having been in the first. Its observation does not show that."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(5)

    def __init__(self, bonus=0, slips=lambda env: False):
        gym.utils.EzPickle.__init__(self)
        self.bonus, self.slips, self.lock = bonus, slips, threading.Lock()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.has_key = 1, False
        return self.cell, {}

    def step(self, action):
        self.cell = max(0, self.cell + (2 * action - 1) * (not self.slips(self)))
        self.has_key |= self.cell == 0
        return self.cell, (self.cell == 4) * (1 + self.bonus * self.has_key), self.cell == 4, False, {}


def test_an_environment_is_explored_as_it_stands_and_left_so():
    env = gym.wrappers.TimeLimit(Corridor(), 3)
    env.reset(seed=1), env.step(1)
    env.unwrapped.bonus, drawn = 9, copy.deepcopy(env.np_random).random()
    mdp = ddp.MDP.explore(env, 0.5, key=lambda env, obs: (obs, env.has_key))
    assert (env.unwrapped.cell, env._elapsed_steps, env.np_random.random()) == (2, 1, drawn)
    assert (mdp.start, mdp.max_steps) == ((1, False), 3)
    close(ddp.moments(mdp, ddp.optimal_policy(mdp)).mean[0], 10 * 0.5**4)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (lambda: Corridor(9), {}, "the observation merges states.*key="),
        (lambda: Corridor(9), {"key": lambda env: env.cell}, "the key merges states.*key="),
        (lambda: Corridor(slips=lambda env: env.np_random.random() < 0.002), {}, "is random.*samples="),
        (lambda: Corridor(slips=lambda env: random.random() < 0.1), {}, "is random.*samples="),
        (
            lambda: Corridor(slips=lambda env: env.has_key),
            {"samples": 400, "key": lambda obs: obs // 2},
            "merges.*key=",
        ),
        (lambda: gym.make("Blackjack-v1"), {}, "starts at random.*samples="),
        (lambda: gym.make("MountainCar-v0"), {"samples": 2, "max_states": 100}, "more than 100 states"),
        (lambda: gym.make("Pendulum-v1"), {}, "Discrete"),
        (lambda: Corridor(), {"key": lambda env: env.lock}, "no value to compare"),
    ],
)
def test_what_exploring_notices(env, options, message):
    with pytest.raises(ValueError, match=message):
        ddp.MDP.explore(env(), 0.9, **options)


def test_sampled_steps_estimate_the_table():
    env = gym.make("FrozenLake-v1", desc=["SF", "HG"])
    found, true = ddp.MDP.explore(env, 0.9, samples=400), ddp.MDP.from_gymnasium(env, 0.9)
    assert found.states == true.states and found.visits.tolist() == [[400] * 4] * 2 + [[0] * 4] * 2
    close(ddp.moments(found, "uniform").mean, ddp.moments(true, "uniform").mean, atol=0.04)


def rollouts(env, choose, gamma, count, seed=None):
    totals = np.zeros(count)
    for episode in range(count):
        observation, weight, is_over = env.reset(seed=seed)[0], 1.0, False
        while not is_over:
            observation, reward, is_done, is_cut_off, _ = env.step(choose(observation))
            totals[episode] += weight * reward
            weight, is_over = weight * gamma, is_done or is_cut_off
    return totals


def test_blackjack_against_its_own_rollouts():
    env = gym.make("Blackjack-v1")
    with warnings.catch_warnings(action="ignore"):
        mdp = ddp.MDP.explore(env, 1.0, samples=30)
    returns = from_the_start(mdp, {state: int(state[0] < 17) for state in mdp.states if state[0] <= 21})
    env.reset(seed=0)
    played = rollouts(env, lambda hand: int(hand[0] < 17), 1.0, 6000)
    close(returns.prob([-1, 0, 1]), [np.mean(played == x) for x in (-1, 0, 1)], atol=0.03)


def maze_key(env):
    grid = env.unwrapped
    return tuple(grid.agent_pos), grid.agent_dir, grid.carrying is not None, grid.grid.encode().tobytes()


def test_minigrid_against_its_own_rollouts(rng):
    pytest.importorskip("minigrid")
    env = gym.make("MiniGrid-Empty-5x5-v0", max_steps=8)
    with pytest.raises(ValueError, match="merges states.*key="):  # the prize falls with the steps taken
        ddp.MDP.explore(env, 0.9, key=maze_key)
    mdp = ddp.MDP.explore(env, 0.9, key=lambda env: (*maze_key(env), env.unwrapped.step_count))
    chances = [0.1, 0.2, 0.7, 0, 0, 0, 0]
    returns = from_the_start(mdp, np.tile(chances, (mdp.num_states, 1)))
    played = rollouts(env, lambda _: rng.choice(7, p=chances), 0.9, 600)
    points = np.unique(played) + 1e-9
    close(returns.cdf(points), [np.mean(played <= x) for x in points], atol=0.05)
    assert len(points) > 3
    best = ddp.optimal_policy(mdp)
    exact = ddp.evaluate(mdp, best).action_returns().mean.nan_to_num()
    assert ddp.agents.score(mdp, quantiles=exact[..., None], policy=best).wasserstein.nan_to_num().max() < 1e-9


def test_a_door_and_its_key_against_a_rollout():
    pytest.importorskip("minigrid")
    env = gym.wrappers.TransformReward(gym.make("MiniGrid-DoorKey-5x5-v0"), lambda reward: float(reward > 0))
    env.reset(seed=3)
    with pytest.warns(UserWarning, match="just the start of its seed 3"):
        mdp = ddp.MDP.explore(env, 0.9, key=maze_key)
    best = dict(zip(mdp.states, ddp.optimal_policy(mdp).argmax(1).tolist()))
    (played,) = rollouts(env, lambda _: best[maze_key(env)], 0.9, 1, seed=3)
    assert mdp.max_steps == 250 and played > 0
    close(from_the_start(mdp, torch.tensor(list(best.values())), horizon=250).quantile([0, 1]), played)


class Costly(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward - (state == 14), *rest


class Steady(FrozenLakeEnv):
    """It slips less often than its table says, to the same cells."""

    def step(self, action):
        if self.np_random.random() > 0.2:
            return super().step(action)
        _, self.s, reward, is_done = self.P[self.s][action][-1 if len(self.P[self.s][action]) == 1 else 1]
        return self.s, reward, is_done, False, {}


class Elsewhere(gym.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        self.unwrapped.s = 10
        return 10, {}


def less(penalty):
    env = gym.make("FrozenLake-v1")
    return gym.wrappers.TransformReward(env, lambda reward: reward - penalty(env))


@pytest.mark.parametrize(
    ("env", "name"),
    [
        (Costly, "step of Costly"),
        (Steady, "step of Steady"),
        (lambda: Elsewhere(gym.make("FrozenLake-v1")), "reset of Elsewhere"),
        (lambda: less(lambda env: env.unwrapped.s == 9), "wrapper TransformReward"),
        (lambda: less(lambda env: env._elapsed_steps / 100), "wrapper TransformReward"),
    ],
)
def test_a_table_that_real_steps_do_not_follow_is_refused(env, name):
    with pytest.raises(ValueError, match=f"{name} does not follow the table"):
        ddp.MDP.from_gymnasium(env(), 0.9)
    assert ddp.MDP.from_gymnasium(env(), 0.9, bare=True).num_states == 16


def test_own_steps_and_resets_that_change_nothing_are_taken():
    class Counting(FrozenLakeEnv):
        steps = 0

        def step(self, action):
            self.steps += 1
            return super().step(action)

    class Seeded(gym.Wrapper):
        def reset(self, **options):
            return self.env.reset(seed=7)

    env = Seeded(Counting())
    assert ddp.MDP.from_gymnasium(env, 0.9).num_edges == ddp.MDP.from_gymnasium("FrozenLake", 0.9).num_edges
    assert env.unwrapped.steps == 0


class ShortLake(FrozenLakeEnv):
    def __init__(self, is_cut):
        super().__init__()
        self.is_cut = is_cut

    def reset(self, **options):
        self.count = 0
        return super().reset(**options)

    def step(self, action):
        state, reward, is_done, _, info = super().step(action)
        self.count += 1
        return state, reward, is_done, self.is_cut(self), info


@pytest.mark.parametrize("limit", [5, 300])
def test_a_table_keeps_its_environments_own_time_limit(limit):
    assert ddp.MDP.from_gymnasium(ShortLake(lambda env: env.count >= limit), 0.99).max_steps == limit


def test_a_table_cannot_show_a_cut_at_no_fixed_step():
    with pytest.raises(ValueError, match="cuts some episodes off at step 1,"):
        ddp.MDP.from_gymnasium(ShortLake(lambda env: env.s == 4), 0.99)


class TimedCorridor(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(4)

    def __init__(self, limit):
        self.limit = limit

    def reset(self, seed=None, options=None):
        self.place = self.count = 0
        return 0, {}

    def step(self, action):
        self.place, self.count = max(0, self.place + 2 * action - 1), self.count + 1
        return self.place, -1.0, self.place == 3, self.count >= self.limit, {}


@pytest.mark.parametrize("samples", [1, 100])
@pytest.mark.parametrize("limit", [4, 10, 400])
def test_exploring_finds_the_environments_own_time_limit(limit, samples):
    mdp = ddp.MDP.explore(TimedCorridor(limit), 1, samples=samples)
    onward = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 0]]) / 2
    steps = sum(np.linalg.matrix_power(onward, k)[0].sum() for k in range(limit))
    assert mdp.max_steps == limit
    close(ddp.moments(mdp, "uniform", horizon=limit).mean[0], -steps)


def test_a_limit_that_is_kept_as_a_time_limit_keeps_it():
    env = ShortLake(lambda env: env.count >= env._max_episode_steps)
    env._max_episode_steps = 7
    assert ddp.MDP.from_gymnasium(env, 0.99).max_steps == 7


@pytest.mark.parametrize("answer", [1.5, np.array(2.0), torch.tensor(2.0)])
def test_a_step_or_actions_that_return_a_number(answer):
    with pytest.raises(ValueError, match="must return a list of .probability"):
        ddp.MDP.from_simulator(lambda state, action: answer, 0, [0], 0.9)
    with pytest.raises(ValueError, match=r"actions\(0\) is 2"):
        ddp.MDP.from_simulator(lambda state, action: answer, 0, lambda state: 2, 0.9)
