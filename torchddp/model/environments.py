"""Gymnasium environments that list their transitions, with their wrappers."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.extras import require
from .adapters import EdgeData, from_table
from .cut_offs import CutOffs
from .snapshots import borrowed, layers_of, time_limit
from .table_checks import RewardMap, check_reset, check_steps, rounded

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
            "FrozenLake, CliffWalking and Taxi do. For another, use MDP.explore"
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
    wrappers, listed, maps = [] if bare else layers_of(env)[1:], rows, list[RewardMap]()
    for wrapper in wrappers:
        if (function := _reward_map(wrapper)) is not None:
            with borrowed(env, 0, is_lenient=True):
                with contextlib.suppress(NotImplementedError):
                    _counting(env).reset()  # a function that reads the state needs one, and is found out later
                paid = _mapped({row[4] for row in rows}, function, type(wrapper).__name__)
            rows = [(*row[:4], paid[row[4]], row[5]) for row in rows]
            maps.append((type(wrapper).__name__, function, paid))
    data = from_table(rows, ())
    shape = getattr(base, "shape", None) or (getattr(base, "nrow", 0), getattr(base, "ncol", 0))
    data.grid_shape = (int(shape[0]), int(shape[1])) if shape[0] * shape[1] == len(data.states) else None
    data.max_steps = None if bare else time_limit(env)
    weights = np.asarray(getattr(base, "initial_state_distrib", ()), dtype=float)
    if weights.shape == (len(data.states),):
        data.start = {int(state): float(weights[state] / weights.sum()) for state in weights.nonzero()[0]}
    if not bare and hasattr(base, "step") and hasattr(base, "reset"):
        limit = _check_against_steps(env, listed, maps, data.start)
        data.max_steps = min(filter(None, (limit, data.max_steps)), default=None)
    return data


def _counting(env: object) -> Any:
    """The environment inside the wrappers that `gymnasium.make` adds, which do nothing but check and count."""
    base, *wrappers = layers_of(env)
    names = ("PassiveEnvChecker", "OrderEnforcing", "TimeLimit")
    return [base, *itertools.takewhile(lambda wrapper: type(wrapper).__name__ in names, wrappers)][-1]


def _is_foreign(layer: object, method: str) -> bool:
    """True if `layer` has this method from code that is not known to follow the table."""
    owner = next((kind for kind in type(layer).__mro__ if method in vars(kind)), type(layer))
    return method in vars(layer) or not owner.__module__.startswith(("gymnasium.", "stable_baselines3."))


def _check_against_steps(
    env: object, rows: Sequence[Sequence[Any]], maps: Sequence[RewardMap], start: Mapping[Hashable, float] | None
) -> int | None:
    """Returns the steps after which the environment itself cuts episodes off."""
    base, *wrappers = layers_of(env)
    resetters = [layer for layer in (base, *wrappers) if _is_foreign(layer, "reset")]
    if not (resetters or maps or _is_foreign(base, "step")):
        return None
    chances: dict[tuple[Hashable, Hashable], dict[tuple[Hashable, float, bool], float]] = {}
    for state, action, later, prob, reward, done in rows:
        own, outcome = chances.setdefault((state, action), {}), (later, rounded(float(reward)), bool(done))
        own[outcome] = own.get(outcome, 0.0) + prob

    def refusal(name: str, how: str) -> ValueError:
        return ValueError(f"{name} does not follow the table in env.unwrapped.P: {how}; use MDP.explore, or {_BARE}")

    cut_offs = CutOffs()
    with borrowed(env, 0, is_lenient=True) as snapshots:
        try:
            for layer in resetters:
                if how := check_reset(snapshots, layer, start):
                    raise refusal(f"the reset of {type(layer).__name__}", f"it {how}")
            stepped = _counting(env)
            outermost = max([stepped, *resetters], key=lambda layer: len(layers_of(layer)))
            found = check_steps(snapshots, outermost, stepped, chances, maps, cut_offs)
        except NotImplementedError:  # it is only a table, or has no steps that we can take
            return None
    if found:
        raise refusal(f"the wrapper {found[0]}" if found[0] else f"the step of {type(base).__name__}", found[1])
    return cut_offs.limit
