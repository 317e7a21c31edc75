"""`even_grid.Readings` as loops. Only the knots between a table's two flat ends are read."""

import math

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_TABLE = "f8[:, ::1]"
SIGNATURES = {
    "spans": f"(i8, i8, {_TABLE}, i8[:, ::1])",
    "rows": f"(i8, i8, i8[::1], i8[::1], f8[::1], f8[::1], f8, {_TABLE}, i8[:, ::1], {_TABLE})",
}
inner = njit(error_model="numpy", fastmath={"contract"})
# A CDF is flat where it is this near to 0 or 1.
_FLAT = 1e-13
# Shorter runs of knots are not worth vector instructions.
_LEAST_RUN = 16


def spans(first: int, last: int, table: ndarray, live: ndarray) -> None:
    for row in range(first, last):
        live[row, 0] = max(0, np.searchsorted(table[row], _FLAT) - 1)
        live[row, 1] = min(table.shape[1] - 1, np.searchsorted(table[row], 1 - _FLAT))


def rows(
    first: int,
    last: int,
    starts: ndarray,
    target: ndarray,
    shift: ndarray,
    prob: ndarray,
    stretch: float,
    table: ndarray,
    live: ndarray,
    out: ndarray,
) -> None:
    size = table.shape[1]
    counts = np.arange(size) * 1.0
    for row in range(first, last):
        sums = out[row]
        sums[:] = 0.0
        stopped = np.empty(starts[row + 1] - starts[row])
        for edge in range(starts[row], starts[row + 1]):
            low, high = live[target[edge]]
            start = math.ceil(min(max((low - shift[edge]) / stretch, 0.0), size))
            stop = math.ceil(min(max((high - shift[edge]) / stretch, 0.0), size))
            _add(table[target[edge]], shift[edge], stretch, prob[edge], start, stop, counts, sums)
            stopped[edge - starts[row]] = stop
        order, level = np.argsort(stopped), 0.0
        for k in range(len(order)):
            level += prob[starts[row] + order[k]]
            for j in range(int(stopped[order[k]]), int(stopped[order[k + 1]]) if k + 1 < len(order) else size):
                sums[at(j)] += level


@inner
def _add(
    later: ndarray, shift: float, stretch: float, prob: float, start: int, stop: int, counts: ndarray, sums: ndarray
) -> None:
    drift, last = stretch - 1, len(later) - 2
    if drift * _LEAST_RUN > 1:
        for j in range(start, stop):
            place = j * stretch + shift
            i = min(int(place), last)
            sums[at(j)] += prob * (later[at(i)] + (place - i) * (later[at(i + 1)] - later[at(i)]))
        return
    while start < stop:
        # Along a run, the knots that are read move on by one at a time.
        place = start * stretch + shift
        i = min(int(place), last)
        share = place - i
        count = min(stop - start, last + 1 - i)
        if share + drift * count > 1:
            count = max(1, min(count, math.ceil((1 - share) / drift))) if drift > 0 else 1
        left, right, own = later[i : i + count], later[i + 1 : i + count + 1], sums[start : start + count]
        for k in range(count):
            own[k] += prob * (left[k] + (share + drift * counts[k]) * (right[k] - left[k]))
        start += count
