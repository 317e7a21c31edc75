"""The kernels of `curves.py` as loops."""

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import inline
from .vectors import WIDTH, Floats, either, filled, load, prefetch, store

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_LIST, _TABLE = "f8[::1]", "f8[:, ::1]"
_CUBICS = f"{_LIST}, {_TABLE}, {_TABLE}, {_TABLE}"
SIGNATURES = {
    "monotone": f"({_LIST}, {_LIST}, {_TABLE}, {_TABLE}, {_TABLE})",
    "moments": f"({_CUBICS}, {_TABLE})",
    "tilted": f"({_CUBICS}, {_LIST}, f8)",
    "quantiles": f"({_CUBICS}, {_TABLE}, i8, f8[:, :, ::1])",
    "add_moved": f"(f8[:, :, ::1], {_LIST}, {_LIST}, {_TABLE}, {_TABLE}, i8[::1], {_LIST}, {_LIST}, i8[::1])",
}
inner = njit(error_model="numpy", fastmath={"contract"})
summing = njit(error_model="numpy", fastmath={"contract", "reassoc"})
# How many rows ahead the memory is asked for.
_AHEAD = 3


def monotone(knots: ndarray, floor: ndarray, levels: ndarray, slopes: ndarray, ends: ndarray) -> None:
    count = len(knots)
    steepest, limit, from_right = 3 / (knots[1:] - knots[:-1]), np.zeros(count + 1), np.empty(count)
    for row in range(len(levels)):
        own, low, high, falls = levels[row], floor[row], 1 - floor[row], 0
        for i in range(count):
            x = own[i]
            own[i] = low if x < low else high if x > high else x
        for i in range(count - 1):
            falls += own[i + 1] < own[i]
        if falls:
            least, most = high, low
            for i in range(count - 1, -1, -1):
                least = from_right[at(i)] = min(least, own[at(i)])
            for i in range(count):
                most = max(most, own[i])
                own[i] = from_right[i] if from_right[i] < 0.5 else most
        for i in range(count - 1):
            limit[i + 1] = (own[i + 1] - own[i]) * steepest[i]
        for i in range(count):
            slopes[row, i] = min(max(slopes[row, i], 0.0), limit[i], limit[i + 1])
        first, last = 0, count - 1
        while first < count - 1 and own[at(first + 1)] == own[0]:
            first += 1
        while last > 0 and own[at(last - 1)] == own[at(count - 1)]:
            last -= 1
        ends[row, 0], ends[row, 1] = knots[first], knots[last]


@inner
def _weights(knots: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Each piece's width, its middle, and a twelfth of its squared width."""
    widths = knots[1:] - knots[:-1]
    return widths, knots[:-1] + widths / 2, widths * widths / 12


@summing
def _sum_of_pieces(middles: ndarray, twelfths: ndarray, levels: ndarray, slopes: ndarray) -> float:
    total = 0.0
    for i in range(len(middles)):
        total += (levels[i + 1] - levels[i]) * middles[i] + (slopes[i + 1] - slopes[i]) * twelfths[i]
    return total


@summing
def _spread_of_pieces(
    widths: ndarray, middles: ndarray, twelfths: ndarray, levels: ndarray, slopes: ndarray, mean: float
) -> float:
    total = 0.0
    for i in range(len(middles)):
        rise, middle, first, last = levels[i + 1] - levels[i], middles[i] - mean, slopes[i], slopes[i + 1]
        total += rise * middle * middle
        total += twelfths[i] * (2 * (last - first) * middle + 0.6 * rise + 0.2 * (first + last) * widths[i])
    return total


def moments(knots: ndarray, levels: ndarray, slopes: ndarray, ends: ndarray, out: ndarray) -> None:
    widths, middles, twelfths = _weights(knots)
    for row in range(len(levels)):
        below, above, low, high = levels[row, 0], 1 - levels[row, -1], ends[row, 0], ends[row, 1]
        mean = out[row, 0] = _sum_of_pieces(middles, twelfths, levels[row], slopes[row]) + below * low + above * high
        if out.shape[1] > 1:
            inside = _spread_of_pieces(widths, middles, twelfths, levels[row], slopes[row], mean)
            out[row, 1] = inside + below * (low - mean) ** 2 + above * (high - mean) ** 2


def tilted(knots: ndarray, levels: ndarray, slopes: ndarray, ends: ndarray, missing: ndarray, most: float) -> None:
    _, middles, twelfths = _weights(knots)
    bump, bend = np.empty(len(knots)), np.empty(len(knots))
    for row in range(len(levels)):
        for i in range(len(knots)):
            bump[i], bend[i] = levels[row, i] * (1 - levels[row, i]), slopes[row, i] * (1 - 2 * levels[row, i])
        effect = _sum_of_pieces(middles, twelfths, bump, bend) + ends[row, 0] * bump[0] - ends[row, 1] * bump[-1]
        tilt = missing[row] / effect
        tilt = min(max(tilt, -most), most) if tilt == tilt else 0.0
        for i in range(len(knots)):
            levels[row, i] += tilt * bump[i]
            slopes[row, i] += tilt * bend[i]


def quantiles(
    knots: ndarray, levels: ndarray, slopes: ndarray, ends: ndarray, wanted: ndarray, steps: int, out: ndarray
) -> None:
    widths, middles, twelfths = _weights(knots)
    count, sums = wanted.shape[1], np.zeros(len(knots))
    index = np.empty(count, np.uint64)
    goal, b, c, d, t = np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for row in range(len(levels)):
        own, slope, farthest = levels[row], slopes[row], at(0)
        least, most = own[0], own[-1]
        # A search jumps about, so the processor would not foresee these.
        for place in range((row + _AHEAD) * len(knots), (row + _AHEAD + 1) * len(knots), WIDTH):
            prefetch(levels, place)
            prefetch(slopes, place)
        for k in range(count):
            level = min(max(wanted[row, k], least), most)
            i = index[k] = _piece_of(own, level)
            rise, first, last = own[i + at(1)] - own[i], slope[i] * widths[i], slope[i + at(1)] * widths[i]
            goal[k], b[k], d[k] = level - own[i], first, first + last - 2 * rise
            c[k], t[k] = rise - first - d[k], min(goal[k] / rise, 1.0) if rise > 0 else 0.0
            farthest = max(farthest, i)
        for _ in range(steps):
            _newton(goal, b, c, d, t)
        if len(out) > 1:
            for j in range(farthest):
                sums[j + at(1)] = (own[j + at(1)] - own[j]) * middles[j] + (slope[j + at(1)] - slope[j]) * twelfths[j]
            total = 0.0
            for j in range(farthest + at(1)):
                total = sums[j] = total + sums[j]
        for k in range(count):
            i, level, s = index[k], wanted[row, k], t[k]
            x = knots[i] + s * widths[i]
            out[0, row, k] = ends[row, 1] if level > most else ends[row, 0] if level <= least else x
            if len(out) > 1:
                within = x * goal[k] - widths[i] * s * s * (b[k] / 2 + s * (c[k] * (1 / 3) + s * d[k] / 4))
                beyond = min(level, least) * ends[row, 0] + max(level - most, 0.0) * ends[row, 1]
                out[1, row, k] = sums[i] + within + beyond


def add_moved(
    out: ndarray,
    x: ndarray,
    knots: ndarray,
    levels: ndarray,
    slopes: ndarray,
    rows: ndarray,
    shift: ndarray,
    weight: ndarray,
    place: ndarray,
) -> None:
    count, last = len(x), len(knots) - 2
    places, found = np.concatenate((x, np.full(WIDTH, x[-1]))), np.empty((2, count + WIDTH))
    for edge in range(len(rows)):
        level, slope, piece = levels[rows[edge]], slopes[rows[edge]], 0
        for k in range(0, count, WIDTH):
            z, highest = load(places, k) + shift[edge], places[at(k + WIDTH - 1)] + shift[edge]
            left, right = _both_ends(knots, piece)
            (a, top), (b, end) = _both_ends(level, piece), _both_ends(slope, piece)
            # Each place keeps the last piece that starts below it, which is quicker than to gather them.
            while piece < last and knots[at(piece + 1)] < highest:
                piece += 1
                is_past = z > knots[at(piece)]
                left, right = _moved_on(is_past, left, right, knots[at(piece + 1)])
                a, top = _moved_on(is_past, a, top, level[at(piece + 1)])
                b, end = _moved_on(is_past, b, end, slope[at(piece + 1)])
            width = right - left
            inverse = 1 / width
            t = (z - left) * inverse
            t, rise, b = either(t < 0, 0.0, either(t > 1, 1.0, t)), top - a, b * width
            d = b + end * width - 2 * rise
            c = rise - b - d
            store(found, k, a + t * (b + t * (c + t * d)))
            store(found, found.shape[1] + k, inverse * (b + t * (2 * c + 3 * t * d)))
        for kind in range(2):
            sums, own, share = out[kind, place[edge]], found[kind], weight[edge]
            for k in range(count):
                sums[k] += share * own[k]


@inline
def _both_ends(values: ndarray, piece: int) -> tuple[Floats, Floats]:
    return filled(values[at(piece)]), filled(values[at(piece + 1)])


@inline
def _moved_on(is_past: Floats, start: Floats, end: Floats, next_end: float) -> tuple[Floats, Floats]:
    return either(is_past, end, start), either(is_past, next_end, end)


@njit(error_model="numpy", inline="always")
def _piece_of(levels: ndarray, level: float) -> np.uint64:
    """The last piece that starts below `level`, or else the first."""
    low, size = at(0), at(len(levels) - 1)
    while size > at(1):
        half = size >> at(1)
        low = either(levels[low + half] < level, low + half, low)
        size -= half
    return low


@inner
def _newton(goal: ndarray, b: ndarray, c: ndarray, d: ndarray, t: ndarray) -> None:
    for k in range(len(t)):
        s = t[k]
        step = (s * (b[k] + s * (c[k] + s * d[k])) - goal[k]) / (b[k] + s * (2 * c[k] + 3 * s * d[k]))
        t[k] = min(max(s - (step if abs(step) < np.inf else 0.0), s / 2), (s + 1) / 2)
