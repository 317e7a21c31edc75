"""Checking an environment's table against real steps, where code that is not Gymnasium's own may have parted them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

from .._core.labels import plain
from .cut_offs import CutOffs
from .snapshots import Snapshots

#: The chance of each (next state, reward, done), for each state and action.
Chances = Mapping[tuple[Hashable, Hashable], Mapping[tuple[Hashable, float, bool], float]]
#: A wrapper's name, its function of the reward, and the values that the table took for that function.
RewardMap = tuple[str, Callable[[float], float], Mapping[float, float]]
_RESETS, _STEPS, _LONGEST_WALK = 300, 20_000, 200
# Counts that are less likely than this refute the table. With 1e5 of them, a right table is refused once in 1e7.
_UNLIKELY = 1e-12


def _refuted(counts: Mapping[Any, int], chances: Mapping[Any, float]) -> Any:
    """The entry that came too often or too seldom, as a tuple of one; else an empty one."""
    total = sum(counts.values())
    for entry in {**chances, **counts}:
        count, chance = counts.get(entry, 0), min(1.0, chances.get(entry, 0.0))
        if min(scipy.special.bdtr(count, total, chance), scipy.special.bdtrc(count - 1, total, chance)) < _UNLIKELY:
            return (entry,)
    return ()


def rounded(reward: float) -> float:
    """An environment may pay its table's reward in float32."""
    return float(f"{reward:.6g}")


def _state(base: Any, observation: object) -> Hashable:
    state = plain(getattr(base, "s", observation))
    return state if isinstance(state, Hashable) else None


def _reset(base: Any, layer: Any) -> Hashable:
    found = layer.reset()
    if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], dict)):
        raise NotImplementedError("this is not Gymnasium's interface")
    return _state(base, found[0])


def check_reset(snapshots: Snapshots, layer: Any, start: Mapping[Hashable, float] | None) -> str | None:
    """How `layer.reset` differs from the table and its `start`, if it does."""
    base, seen = snapshots.layers[0], Counter[Hashable]()
    table = {state: {action: list(x) for action, x in row.items()} for state, row in base.P.items()}
    for count in range(_RESETS):
        seen[_reset(base, layer)] += 1
        if count < 10 and table != base.P:
            return "changes the table"
    if start is not None and set(seen) <= set(table) and (found := _refuted(seen, start)):
        return (
            f"starts in the state {found[0]!r} {seen[found[0]] / _RESETS:.0%} of the time, "
            f"where the table has {start.get(found[0], 0):.0%}"
        )
    return None


def check_steps(
    snapshots: Snapshots, layer: Any, stepped: Any, chances: Chances, maps: Sequence[RewardMap], cut_offs: CutOffs
) -> tuple[str, str] | None:
    """The wrapper at fault, or "" for the environment, and how real steps differ; None if they do not.

    They are steps of the layer `stepped`. Half are walks from `layer.reset`. The others go through all the table, if
    the state is known to be just `s`. `cut_offs` learns where they were truncated.
    """
    base, generator = snapshots.layers[0], snapshots.generator
    actions = defaultdict[Hashable, list[Hashable]](list)
    for state, action in chances:
        actions[state].append(action)
    seen = defaultdict[tuple[Hashable, Hashable], Counter[tuple[Hashable, float, bool]]](Counter)
    can_be_placed = any(kind.__module__.startswith("gymnasium.envs.toy_text") for kind in type(base).__mro__)
    pairs, left, state = list(chances), 0, None
    for count in range(_STEPS):
        if not left or state not in actions:
            state, left = _reset(base, layer), _LONGEST_WALK
            snapshots.draw_afresh()
            if state not in actions:  # the observation is no state of the table, so there is nothing to go by
                return None
        action = actions[state][int(generator.random() * len(actions[state]))]
        if 2 * count >= _STEPS and can_be_placed:
            state, action = pairs[count % len(pairs)]
            base.s = state
        observation, reward, is_done, is_cut_off, _ = stepped.step(action)
        outcome = (_state(base, observation), rounded(float(reward)), bool(is_done))
        seen[state, action][outcome] += 1
        place = f"in the state {state!r}, action {action!r}"
        if not chances[state, action].get(outcome):
            return "", f"{place} {_told(outcome)}, which the table does not list"
        for name, function, values in maps:
            reward = reward if reward in values else min(values, key=lambda listed: abs(listed - reward))
            if (paid := float(function(reward))) != values[reward]:
                return name, f"{place} it turns {reward:g} into {paid:g}, and elsewhere into {values[reward]:g}"
            reward = paid
        if not is_done:
            cut_offs.add(_LONGEST_WALK - left + 1, bool(is_cut_off))
        state, left = outcome[0], 0 if is_done or is_cut_off else left - 1
    for (state, action), counts in seen.items():
        if found := _refuted(counts, listed := chances[state, action]):
            share = f"{counts[found[0]] / counts.total():.0%} of the time, where the table has {listed[found[0]]:.0%}"
            return "", f"in the state {state!r}, action {action!r} {_told(found[0])} {share}"
    if _is_skewed(seen, chances):
        return "", "its outcomes do not come as often as the table says"

    def step(action: Hashable) -> tuple[Hashable, bool, bool]:
        observation, _, is_done, is_cut_off, _ = stepped.step(action)
        return _state(base, observation), bool(is_done), bool(is_cut_off)

    def reset() -> Hashable:
        start = _reset(base, layer)
        snapshots.draw_afresh()
        return start

    moves = [(*pair, x[0], chance, x[2]) for pair, listed in chances.items() for x, chance in listed.items()]
    cut_offs.seek(moves, reset, step, generator)
    return ("", f"it {cut_offs.irregularity}") if cut_offs.irregularity else None


def _told(outcome: tuple[Hashable, float, bool]) -> str:
    return f"pays {outcome[1]:g} and {'ends in' if outcome[2] else 'leads to'} {outcome[0]!r}"


def _is_skewed(seen: Mapping[Any, Counter[Any]], chances: Chances) -> bool:
    """Pearson's test over all pairs together, which sees a small change that they share."""
    statistic, freedom = 0.0, 0
    for pair, counts in seen.items():
        listed = {outcome: chance for outcome, chance in chances[pair].items() if chance}
        expected = np.array(list(listed.values())) * counts.total()
        if expected.min() >= 10:
            statistic += float(((np.array([counts[x] for x in listed]) - expected) ** 2 / expected).sum())
            freedom += len(listed) - 1
    return freedom > 0 and scipy.special.chdtrc(freedom, statistic) < _UNLIKELY
