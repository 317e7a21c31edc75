"""Labels and positions: telling which one a key means."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .tensors import brief
from .warnings import note


def plain(label: Any) -> Any:
    """Tensors hash by identity, and NumPy scalars print badly."""
    return label.item() if isinstance(label, np.generic) or isinstance(label, Tensor) and label.dim() == 0 else label


def position_of(labels: Sequence[Hashable] | None, label: Any) -> int:
    label = plain(label)
    if labels is None:
        raise KeyError(f"these distributions have no labels to look {label!r} up in; index them by position")
    if isinstance(label, int) and 0 <= label < len(labels) and labels[label] == label:
        return label
    try:
        return labels.index(label)
    except ValueError:
        raise KeyError(f"no state is called {label!r}; the states are {brief(list(labels[:20]))}") from None


def by_position(labels: Sequence[Hashable] | None, index: Any, axes: int) -> tuple[Any, ...]:
    """`index` into a batch of `axes` axes, as a tuple. Warns of a key that is also the label of another state."""
    parts = index if isinstance(index, tuple) else (index,)
    if parts and isinstance(parts[0], str):
        return position_of(labels, parts[0]), *parts[1:]
    if labels is None or not parts:
        return parts
    keys = parts[0].reshape(-1).tolist() if isinstance(parts[0], Tensor | np.ndarray) else parts[0]
    keys = [plain(key) for key in (keys if isinstance(keys, list) else [keys])]
    if len(parts) > 1 and all(isinstance(part, numbers.Integral) for part in parts) and index in labels:
        if len(parts) > axes:
            raise IndexError(f"{index!r} is the label of a state, but [...] takes positions; use .at({index!r})")
        note(
            f"[{str(index)[1:-1]}] is read as positions, but {index!r} is also a state's label; for "
            f"that use .at({index!r})"
        )
    moved = [k for k in keys if type(k) is int and not (0 <= k < len(labels) and labels[k] == k)]
    if moved and (key := next(iter(set(moved).intersection(labels)), None)) is not None:
        if key >= len(labels):
            raise IndexError(f"{key} is the label of a state, but [...] takes positions; use .at({key})")
        note(
            f"[{key}] is the state at position {key}, whose label is {labels[key]!r}; for the label "
            f"{key} use .at({key})"
        )
    return parts
