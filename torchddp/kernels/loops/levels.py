"""The kernel of `levels.py` as a loop. Each level needs the last, so it runs on one thread."""

import numpy as np
from numba import njit
from numpy import ndarray

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_INDEX, _LIST = "u4[::1]", "f8[::1]"
_SPARSE = f"{_INDEX}, {_INDEX}, {_LIST}"
SIGNATURES = {"fill": f"(f8[:, ::1], i8, {_SPARSE}, {_SPARSE}, {_SPARSE}, {_LIST}, {_INDEX}, {_INDEX})"}


@njit(inline="always")
def _product(starts: ndarray, columns: ndarray, values: ndarray, row: int, x: ndarray) -> float:
    total = 0.0
    for entry in range(starts[row], starts[row + 1]):
        total += values[entry] * x[columns[entry]]
    return total


def fill(
    table: ndarray,
    depth: int,
    starts: ndarray,
    columns: ndarray,
    probs: ndarray,
    lower_starts: ndarray,
    lower_columns: ndarray,
    lower: ndarray,
    upper_starts: ndarray,
    upper_columns: ndarray,
    upper: ndarray,
    pivots: ndarray,
    into: ndarray,
    back: ndarray,
) -> None:
    states, flat, z = table.shape[1], table.reshape(-1), np.empty(len(pivots))
    for level in range(len(table) - depth):
        x, window = table[depth + level], flat[level * states :]
        for state in range(states):
            x[state] += _product(starts, columns, probs, state, window)
        for state in range(len(z)):
            z[into[state]] = x[state]
        for row in range(len(z)):
            z[row] -= _product(lower_starts, lower_columns, lower, row, z)
        for row in range(len(z) - 1, -1, -1):
            z[row] = (z[row] - _product(upper_starts, upper_columns, upper, row, z)) / pivots[row]
        for state in range(len(z)):
            x[state] = z[back[state]]
