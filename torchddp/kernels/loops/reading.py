"""The kernels of `reading.py` as loops."""

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import cos_sin
from .vectors import WIDTH, filled, load, store, total

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_LIST, _TABLE = "f8[::1]", "f8[:, :]"
SIGNATURES = {
    "cells": f"(i8, i8, {_TABLE}, {_TABLE}, {_LIST}, f8[:, :, ::1])",
    "characteristic": f"(i8, i8, {_TABLE}, {_TABLE}, {_LIST}, c16[:, ::1])",
    "movement": f"(i8, i8, {_TABLE}, {_TABLE}, {_TABLE}, {_TABLE}, {_LIST}, f8, f8, f8, {_LIST})",
}
inner = njit(error_model="numpy")
_STRETCH = 2 * WIDTH


def cells(first: int, last: int, atoms: ndarray, probs: ndarray, levels: ndarray, out: ndarray) -> None:
    """It passes over whole stretches of atoms where it can, and goes one by one only near a level."""
    count, stretches = atoms.shape[1], (atoms.shape[1] - 1) // _STRETCH
    masses = np.zeros(stretches + 1)
    for row in range(first, last):
        x, w = atoms[row], probs[row]
        for k in range(stretches):
            masses[k + 1] = masses[k] + total(load(w, _STRETCH * k) + load(w, _STRETCH * k + WIDTH))
        mass = masses[stretches] + w[_STRETCH * stretches :].sum()
        stretch = max(0, np.searchsorted(masses, mass / 2) - 1)
        i, below = _STRETCH * stretch, masses[stretch]
        while i < count - 1 and below + w[at(i)] < mass / 2:
            i, below = i + 1, below + w[at(i)]
        middle, passed, stretch, i, below, partial = x[i], filled(0.0), 0, 0, 0.0, 0.0
        for k in range(len(levels)):
            goal = levels[k] * mass
            if stretch < stretches and masses[at(stretch + 1)] < goal:
                while stretch < stretches and masses[at(stretch + 1)] < goal:
                    for j in (_STRETCH * stretch, _STRETCH * stretch + WIDTH):
                        passed += (load(x, j) - middle) * load(w, j)
                    stretch += 1
                i, below, partial = _STRETCH * stretch, masses[at(stretch)], total(passed)
            while i < count - 1 and below + w[at(i)] < goal:
                i, below, partial = i + 1, below + w[at(i)], partial + (x[at(i)] - middle) * w[at(i)]
            out[0, row, k], out[2, row, k] = x[at(i)], middle
            out[1, row, k] = (partial + (goal - below) * (x[at(i)] - middle)) / mass


def characteristic(first: int, last: int, atoms: ndarray, probs: ndarray, t: ndarray, out: ndarray) -> None:
    x, w = np.zeros(atoms.shape[1] + WIDTH), np.empty(atoms.shape[1] + WIDTH)
    for row in range(first, last):
        count = 0
        for i in range(atoms.shape[1]):
            x[at(count)], w[at(count)] = atoms[row, i], probs[row, i]
            count += probs[row, i] != 0
        store(x, count, filled(0.0))
        store(w, count, filled(0.0))
        for j in range(len(t)):
            real = imaginary = filled(0.0)
            for i in range(0, count, WIDTH):
                cos, sin = cos_sin(load(x, i) * t[j])
                real += load(w, i) * cos
                imaginary += load(w, i) * sin
            out[row, j] = complex(total(real), total(imaginary))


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
    mass, below, cell = weights.sum(), 0.0, 0
    for i in range(len(out)):
        level = min(max(below / mass, farthest), 1 - farthest)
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
