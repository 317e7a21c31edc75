"""The kernels of `reading.py` as loops."""

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import cos_sin

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_LIST, _TABLE = "f8[::1]", "f8[:, :]"
SIGNATURES = {
    "cells": f"(i8, i8, {_TABLE}, {_TABLE}, {_LIST}, f8[:, :, ::1])",
    "characteristic": f"(i8, i8, {_TABLE}, {_TABLE}, {_LIST}, c16[:, ::1])",
    "movement": f"(i8, i8, {_TABLE}, {_TABLE}, {_TABLE}, {_TABLE}, {_LIST}, f8, f8, f8, {_LIST})",
}
inner = njit(error_model="numpy")


def cells(first: int, last: int, atoms: ndarray, probs: ndarray, levels: ndarray, out: ndarray) -> None:
    sums = np.empty(atoms.shape[1])
    for row in range(first, last):
        x, w, total = atoms[row], probs[row], 0.0
        for i in range(len(w)):
            total += w[i]
            sums[i] = total
        middle = x[min(np.searchsorted(sums, total / 2), len(x) - 1)]
        i, partial = 0, (x[0] - middle) * w[0]
        for k in range(len(levels)):
            goal = levels[k] * total
            while i < len(x) - 1 and sums[at(i)] < goal:
                i += 1
                partial += (x[at(i)] - middle) * w[at(i)]
            out[0, row, k] = x[at(i)]
            out[1, row, k] = (partial - (sums[at(i)] - goal) * (x[at(i)] - middle)) / total
            out[2, row, k] = middle


def characteristic(first: int, last: int, atoms: ndarray, probs: ndarray, t: ndarray, out: ndarray) -> None:
    x, w = np.empty(atoms.shape[1]), np.empty(atoms.shape[1])
    for row in range(first, last):
        count = 0
        for i in range(len(x)):
            x[at(count)], w[at(count)] = atoms[row, i], probs[row, i]
            count += probs[row, i] != 0
        for j in range(len(t)):
            real, imaginary = 0.0, 0.0
            for i in range(count):
                cos, sin = cos_sin(x[i] * t[j])
                real += w[i] * cos
                imaginary += w[i] * sin
            out[row, j] = complex(real, imaginary)


def movement(
    first: int,
    last: int,
    atoms: ndarray,
    probs: ndarray,
    old_atoms: ndarray,
    old_probs: ndarray,
    bounds: ndarray,
    farthest: float,
    slack: float,
    rounding: float,
    out: ndarray,
) -> None:
    new, old = np.empty(atoms.shape[1] + 1), np.empty(old_atoms.shape[1] + 1)
    for row in range(first, last):
        _places(probs[row], bounds, farthest, new)
        _places(old_probs[row], bounds, farthest, old)
        x, y = atoms[row], old_atoms[row]
        out[row] = max(_ahead(x, new, y, old, slack, rounding), _ahead(y, old, x, new, slack, rounding))


@inner
def _places(weights: ndarray, bounds: ndarray, farthest: float, out: ndarray) -> None:
    total, below, cell = weights.sum(), 0.0, 0
    for i in range(len(out)):
        level = min(max(below / total, farthest), 1 - farthest)
        while cell < len(bounds) - 2 and bounds[at(cell + 1)] < level:
            cell += 1
        out[i] = cell + (level - bounds[at(cell)]) / (bounds[at(cell + 1)] - bounds[at(cell)])
        below += weights[min(i, len(weights) - 1)]


@inner
def _ahead(x: ndarray, own: ndarray, y: ndarray, other: ndarray, slack: float, rounding: float) -> float:
    most, j = 0.0, 0
    for i in range(len(x)):
        place = x[i] + abs(x[i]) * rounding + slack
        while j < len(y) and y[at(j)] <= place:
            j += 1
        stepwise = own[i + 1] - other[at(j)]
        if stepwise > most:
            middle = other[at(j)]
            if 0 < j < len(y):
                share = (place - y[j - 1]) / (y[j] - y[j - 1])
                middle = (other[j - 1] + other[j] + share * (other[j + 1] - other[j - 1])) / 2
            most = max(most, stepwise - 1.5, min((own[i] + own[i + 1]) / 2 - middle, stepwise))
    return most
