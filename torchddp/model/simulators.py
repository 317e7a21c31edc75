"""The model of a step function, by a search of the states that it can reach."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from tqdm.auto import tqdm

from .._core.labels import plain
from .._core.tensors import brief, whole_number
from .adapters import EdgeData, from_table
from .sums import SUM_TOLERANCE

#: Lists the outcomes (probability, next state, law[, done]) of a state and an action.
Step = Callable[[Any, Any], Iterable[Sequence[Any]] | None]
Actions = Iterable[Hashable] | Callable[[Any], Iterable[Hashable]]
MAX_STATES = 1_000_000


class Search:
    """Yields each state that is added, once and in that order, under a progress bar."""

    def __init__(self, max_states: object, progress: bool | None, mend: str) -> None:
        self.limit, self.progress, self.mend = whole_number(max_states, "max_states"), progress, mend
        self.found: dict[Hashable, None] = {}
        self.waiting = deque[Hashable]()

    def add(self, state: Hashable) -> None:
        if state not in self.found:
            if len(self.found) == self.limit:
                raise ValueError(
                    f"more than {self.limit:,} states can be reached, the last being {brief(state)}; "
                    f"{self.mend}, or raise max_states="
                )
            self.found[state] = None
            self.waiting.append(state)

    def __iter__(self) -> Iterator[Hashable]:
        is_off = None if self.progress is None else not self.progress
        with tqdm(
            total=len(self.waiting), unit="state", leave=False, disable=is_off, delay=float(is_off is None)
        ) as bar:
            while self.waiting:
                yield self.waiting.popleft()
                bar.total = bar.n + 1 + len(self.waiting)
                bar.update()


def _label(value: Any, what: str) -> Hashable:
    try:
        hash(value := plain(value))
    except TypeError:
        raise ValueError(
            f"{what} is {brief(value)}; it must be hashable, so use a tuple for a list or an array"
        ) from None
    return value


def _starts(start: object) -> dict[Hashable, float]:
    if not isinstance(start, Mapping):
        return {_label(start, "start"): 1.0}
    weights = {plain(state): float(weight) for state, weight in start.items()}
    if not (weights and min(weights.values()) >= 0 and abs(sum(weights.values()) - 1) <= SUM_TOLERANCE):
        raise ValueError(f"start is {brief(start)}; its probabilities must be 0 or more, and sum to 1")
    return weights


def searched(step: Step, start: object, actions: Actions, max_states: int, progress: bool | None) -> EdgeData:
    if not callable(step):
        raise ValueError(f"step is {brief(step)}; it must be a function of a state and an action")
    if isinstance(actions, str) or not (callable(actions) or isinstance(actions, Iterable)):
        raise ValueError(f"actions is {brief(actions)}; give a list of labels, or a function from a state to one")
    listed = [] if callable(actions) else [_label(action, "an action") for action in actions]
    search = Search(
        max_states, progress, "bound what grows without end, such as a count, and mark the last step as done"
    )
    starts, rows, ends = _starts(start), list[tuple[Any, ...]](), list[Hashable]()
    for state in starts:
        search.add(state)
    for state in search:
        count = len(rows)
        offered = actions(state) if callable(actions) else listed
        if not isinstance(offered, Iterable):
            raise ValueError(f"actions({state!r}) is {brief(offered)}; it must return a list of labels")
        for action in dict.fromkeys(offered):
            outcomes = step(state, action)
            is_list = isinstance(outcomes, Iterable) and getattr(outcomes, "ndim", 1) != 0
            for outcome in () if outcomes is None else outcomes if is_list else [outcomes]:
                if not isinstance(outcome, tuple | list) or len(outcome) not in (3, 4):
                    raise ValueError(
                        f"step({state!r}, {action!r}) lists {brief(outcome)}; "
                        "it must return a list of (probability, next state, reward) or (probability, next "
                        "state, reward, done)"
                    )
                prob, later, reward, *done = outcome
                if type(later) not in (int, str):
                    later = _label(later, "a next state")
                # An outcome that cannot happen may well name a state that does not exist.
                if prob != 0:
                    rows.append((state, action, later, prob, reward, *done))
                    if not (done and done[0]):
                        search.add(later)
        if len(rows) == count:
            ends.append(state)
    if not rows or (stuck := [state for state in ends if state in starts]):
        raise ValueError(
            f"step lists no outcome for the start {(stuck if rows else list(starts))[0]!r}; give it at least one"
        )
    data = from_table(rows, ends, lambda row: f"step({rows[row][0]!r}, {rows[row][1]!r})", listed)
    data.start, data.origin = starts, lambda edge: ""
    return data
