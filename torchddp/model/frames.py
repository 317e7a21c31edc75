"""pandas' DataFrames and Series where arrays are taken. Their labels, not their order, say which state is meant."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._core.text import brief


def is_frame(value: object) -> bool:
    """Until pandas is loaded, nobody can hold one."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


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
    if "pandas" not in sys.modules or not (is_frame(value) or isinstance(value, sys.modules["pandas"].Series)):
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
