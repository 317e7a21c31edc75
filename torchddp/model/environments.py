"""Gymnasium environments that list their transitions, with their wrappers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._core.extras import require
from .adapters import EdgeData, from_table

# Gymnasium's wrappers that leave rewards, actions and dynamics alone, and those of them that only reshape what is seen.
_HARMLESS = {
    "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection",
    "HumanRendering", "AddWhiteNoise", "ObstructView", "Autoreset", "TimeLimit", "NumpyToTorch", "ArrayConversion",
    "FrameStackObservation", "TimeAwareObservation", "DelayObservation", "Monitor",
}  # fmt: skip
_BARE = "pass bare=True for the table under it"


def make(name: str, **options: object) -> object:
    """`gymnasium.make`, where an id without a version means the installed one."""
    gymnasium = require("gymnasium", "gymnasium")
    if ":" in name:
        raise ValueError(f"the Gymnasium id {name!r} would import a module; make the environment in Python instead")
    versions = [spec for spec in gymnasium.registry.values() if spec.name == name]
    try:
        return gymnasium.make(max(versions, key=lambda spec: spec.version or 0).id if versions else name, **options)
    except (gymnasium.error.Error, TypeError, KeyError) as error:
        raise ValueError(f"cannot make the Gymnasium environment {name!r}: {error}") from error


def _wrappers(env: Any) -> Iterator[Any]:
    """From the inside out."""
    if env is not getattr(env, "unwrapped", env) and hasattr(env, "env"):
        yield from _wrappers(env.env)
        yield env


def _reward_map(wrapper: Any) -> Callable[[float], float] | None:
    """What a wrapper does to rewards, if anything. Raises if it does what a table cannot show."""
    gymnasium, kind = require("gymnasium", "gymnasium"), type(wrapper)
    owner = next(base for base in kind.__mro__ if "step" in vars(base))
    if owner in (gymnasium.Wrapper, gymnasium.ObservationWrapper):
        return None
    if owner.__name__ in _HARMLESS and owner.__module__.startswith(("gymnasium.", "stable_baselines3.")):
        return None
    if owner is gymnasium.RewardWrapper and kind.reward is gymnasium.wrappers.TransformReward.reward:
        return wrapper.reward
    raise ValueError(
        f"the wrapper {kind.__name__} may change rewards, actions or dynamics in a way that the table does not show; "
        f"remove it, use TransformReward for a function of the reward, or {_BARE}"
    )


def _mapped(rewards: set[float], function: Callable[[float], float], name: str) -> dict[float, float]:
    """Each reward is asked twice, in both orders, which shows a function that is random or has a memory."""
    first = {reward: float(function(reward)) for reward in sorted(rewards)}
    if any(float(function(reward)) != first[reward] for reward in sorted(rewards, reverse=True)):
        raise ValueError(f"the function of the wrapper {name} gives different answers for one reward; {_BARE}")
    return first


def read(env: Any, bare: bool) -> EdgeData:
    env = make(env) if isinstance(env, str) else env
    base = getattr(env, "unwrapped", env)
    table = getattr(base, "P", None)
    if not isinstance(table, dict):
        raise ValueError(
            f"{type(base).__name__} does not list its transitions in env.unwrapped.P; "
            "FrozenLake, CliffWalking and Taxi do. For another model use MDP.from_table"
        )
    if getattr(base, "fickle_passenger", False) and not bare:
        raise ValueError(
            f"with fickle_passenger=True, Taxi changes its destination outside its table; turn it off, or {_BARE}"
        )
    rows = [
        (state, action, next_state, prob, reward, done)
        for state, by_action in table.items()
        for action, outcomes in by_action.items()
        for prob, next_state, reward, done in outcomes
    ]
    wrappers = [] if bare else list(_wrappers(env))
    for wrapper in wrappers:
        if (function := _reward_map(wrapper)) is not None:
            paid = _mapped({row[4] for row in rows}, function, type(wrapper).__name__)
            rows = [(*row[:4], paid[row[4]], row[5]) for row in rows]
    data = from_table(rows, ())
    shape = getattr(base, "shape", None) or (getattr(base, "nrow", 0), getattr(base, "ncol", 0))
    data.grid_shape = (int(shape[0]), int(shape[1])) if shape[0] * shape[1] == len(data.states) else None
    limits = [vars(wrapper).get("_max_episode_steps") for wrapper in wrappers]
    data.max_steps = min((int(limit) for limit in limits if limit), default=None)
    weights = np.asarray(getattr(base, "initial_state_distrib", ()), dtype=float)
    if weights.shape == (len(data.states),):
        data.start = {int(state): float(weights[state] / weights.sum()) for state in weights.nonzero()[0]}
    return data
