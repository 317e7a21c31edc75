"""`Bands.ranges_of_powers` as a loop."""

import numpy as np
from numpy import ndarray

from .functions import inline
from .vectors import WIDTH, Floats, either, filled, load, size_of, total

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_LIST, _TABLE = "f8[::1]", "f8[:, ::1]"
SIGNATURES = {"powers": f"({_TABLE}, {_TABLE}, {_LIST}, {_LIST}, {_LIST}, {_LIST}, f8[:, :, ::1])"}


def powers(
    bounds: ndarray, means: ndarray, masses: ndarray, band: ndarray, shift: ndarray, offset: ndarray, out: ndarray
) -> None:
    count = len(band)
    # Beyond the last cell, these stay 0.
    size = count + 1 + WIDTH
    ends, inner, mass, room = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(count):
        mass[k], room[k] = masses[k + 1], band[k]
    for row in range(len(bounds)):
        for k in range(count + 1):
            ends[k] = bounds[row, k]
        for k in range(count):
            inner[k] = means[row, k + 1]
        for kind in range(4):
            least = most = allowed = filled(0.0)
            for k in range(0, count, WIDTH):
                left, right, mean, weight = load(ends, k), load(ends, k + 1), load(inner, k), load(mass, k)
                share = either(right > left, (mean - left) / (right - left), 0.0)
                start, middle = _power(left, kind, offset[row]), _power(mean, kind, offset[row])
                rise, moved = _power(right, kind, offset[row]) - start, _power(mean + shift[row], kind, offset[row])
                least += middle * weight
                most += (start + share * rise) * weight
                allowed += size_of(rise) * load(room, k) + size_of(moved - middle) * weight
            out[kind, 0, row], out[kind, 1, row], out[kind, 2, row] = total(least), total(most), total(allowed)


@inline
def _power(x: Floats, kind: int, offset: float) -> Floats:
    if kind == 0:
        return (x - offset) * (x - offset)
    cube = x * x * x
    if kind == 1:
        return cube * x
    return either(cube < 0, 0.0, cube) if kind == 2 else either(cube > 0, 0.0, 0 - cube)
