"""pandas' DataFrames and Series where arrays are taken. Their labels, not their order, say which state is meant."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._core.text import brief
from .._core.warnings import note


def is_frame(value: object) -> bool:
    """Until pandas is loaded, nobody can hold one."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_labelled(value: object) -> bool:
    """True for a DataFrame or a Series."""
    return is_frame(value) or ("pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series))


def places(found: Sequence[Hashable], labels: Sequence[Hashable], kind: str) -> list[int] | None:
    """Where each label `found` on an axis of a policy is among the model's `labels`. None if it goes by position."""
    known, counted = {str(label): place for place, label in enumerate(labels)}, list(range(len(labels)))
    known_exactly = {label: place for place, label in enumerate(labels)}
    if list(found) == counted:
        if list(labels) != counted and set(labels) == set(counted):
            note(f"the policy's {kind}s are numbered from 0, and go by position; to go by label, pass a dict")
        return None
    own = [known_exactly.get(label, known.get(str(label), -1)) for label in found]
    if -1 not in own:
        if len(set(own)) < len(own):
            twice = next(label for label, place in zip(found, own) if own.count(place) > 1)
            raise ValueError(f"policy: the {kind} {twice!r} is there twice; keep one")
        return own
    if len(found) == len(labels) and (list(labels) == counted or all(isinstance(x, int | float) for x in found)):
        note(f"the policy's {kind}s {brief(list(found))} are not the model's {brief(list(labels))}, and go by position")
        return None
    raise ValueError(f"policy: the model has no {kind} {found[own.index(-1)]!r}; its {kind}s are {brief(list(labels))}")


def _order(found: Sequence[Hashable], states: Sequence[Hashable], what: str) -> list[int]:
    """Where each of `states` is among the labels `found`. A CSV file's headings are text, also for numbers."""
    positions = {str(label): position for position, label in enumerate(found)}
    if len(found) == len(states) and set(positions) == set(map(str, states)):
        return [positions[str(state)] for state in states]
    if list(found) == list(range(len(states))):
        return list(range(len(states)))
    raise ValueError(
        f"{what} are {brief(list(found))}, but the states are {brief(list(states))}; label them alike. "
        "MDP.from_table takes a matrix that has its rewards in a column"
    )


def states_of(matrix: Any, name: str) -> list[Hashable] | None:
    """The labels of a DataFrame's rows, or of its columns if only those have any. None for anything else."""
    if not is_frame(matrix):
        return None
    rows, columns = matrix.index.tolist(), matrix.columns.tolist()
    is_unlabelled = rows == list(range(len(columns))) and set(map(str, rows)) != set(map(str, columns))
    states = columns if is_unlabelled else rows
    if len(set(map(str, states))) < len(states):
        raise ValueError(f"{name} has two rows with one label; give each state one")
    return states


def aligned(value: Any, states: Sequence[Hashable] | None, name: str, is_square: bool = True) -> Any:
    """A DataFrame or a Series as an array in the order of `states`; anything else as it is."""
    if not is_labelled(value):
        return value
    array = value.to_numpy()
    if states is None:
        return array
    array = array[_order(value.index.tolist(), states, f"the rows of {name}")]
    if array.ndim == 2 and is_square:
        return array[:, _order(value.columns.tolist(), states, f"the columns of {name}")]
    return array


def positions(terminal: Any, states: Sequence[Hashable] | None) -> Any:
    """`terminal` with positions for the labels among `states`. A mask stays one."""
    terminal = aligned(terminal, states, "terminal") if getattr(terminal, "dtype", None) == bool else terminal  # noqa: E721
    if terminal is None or states is None:
        return terminal
    labels = list(terminal) if isinstance(terminal, Iterable) and not isinstance(terminal, str) else [terminal]
    if labels and all(type(label).__name__ in ("bool", "bool_") for label in labels):
        return terminal
    known = {state: position for position, state in enumerate(states)}
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(f"terminal names {unknown[0]!r}, which is not a state of the model")
    return [known[label] for label in labels]
