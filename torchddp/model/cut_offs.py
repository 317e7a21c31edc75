"""Finding the step at which an environment's own code cuts its episodes off."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

#: A state, an action, a next state, its chance or count, and whether it ends the episode.
Move = tuple[Hashable, Hashable, Hashable, float, bool]
_STEPS, _LONGEST_WALK, _ENOUGH_CUTS, _LOOK_AHEAD = 5000, 2500, 5, 50


class CutOffs:
    """What steps that did not end their episode have shown."""

    def __init__(self) -> None:
        #: The steps since the reset at each cut, and the most after which an episode went on.
        self.cuts, self.longest = list[int](), 0

    def add(self, steps: int, is_cut_off: bool) -> None:
        if is_cut_off:
            self.cuts.append(steps)
        else:
            self.longest = max(self.longest, steps)

    def seek(
        self,
        moves: Sequence[Move],
        reset: Callable[[], Hashable],
        step: Callable[[Any], tuple[Hashable, bool, bool]],
        generator: np.random.Generator,
    ) -> None:
        """Walks that put off the end, as random ones soon meet it. `step` gives (state, terminated, truncated)."""
        actions, enough = _lingering(moves), len(self.cuts) + _ENOUGH_CUTS
        state, steps = None, _LONGEST_WALK
        for draw in generator.random(_STEPS).tolist():
            if steps == _LONGEST_WALK or state not in actions:
                state, steps = reset(), 0
            if state in actions and len(self.cuts) < enough:
                state, is_terminal, is_cut_off = step(actions[state][int(draw * len(actions[state]))])
                if not is_terminal:
                    self.add(steps + 1, is_cut_off)
                steps = _LONGEST_WALK if is_terminal or is_cut_off else steps + 1
            elif state in actions:
                return

    @property
    def limit(self) -> int | None:
        """The step at which every episode was cut off, if there is one."""
        return self.cuts[0] if len(set(self.cuts)) == 1 and self.longest < self.cuts[0] else None

    @property
    def irregularity(self) -> str | None:
        if not self.cuts or self.limit:
            return None
        return f"cuts some episodes off at step {min(self.cuts)}, and lets others go on"


def _numbers(labels: Iterable[Hashable], known: dict[Any, int]) -> np.ndarray:
    return np.array([known.setdefault(label, len(known)) for label in labels])


def _lingering(moves: Sequence[Move]) -> dict[Hashable, list[Hashable]]:
    """Each state's actions after which an episode can be expected to last longest."""
    states, pairs = dict[Hashable, int](), dict[tuple[Hashable, Hashable], int]()
    pair, later = _numbers((x[:2] for x in moves), pairs), _numbers((x[2] for x in moves), states)
    owner, weight = _numbers((state for state, _ in pairs), states), np.array([x[3] for x in moves], float)
    onward = np.where([x[4] for x in moves], 0.0, weight) / np.bincount(pair, weight).clip(1e-300)[pair]
    best = np.zeros(len(states))
    for _ in range(_LOOK_AHEAD):
        lasts = np.bincount(pair, onward * (1 + best[later]))
        np.maximum.at(best, owner, lasts)
    actions = defaultdict[Hashable, list[Hashable]](list)
    for (state, action), is_best in zip(pairs, (lasts >= best[owner] - 1e-9).tolist()):
        if is_best:
            actions[state].append(action)
    return dict(actions)
