"""The kernels of `spectra.py` as loops. Functions and gaps come with the states along the last axis."""

import math

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import arctan, cos_sin, decay, inline, normal_tail
from .vectors import WIDTH, Floats, either, filled, load, size_of, store

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_LIST, _TABLE, _TABLES = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_REFERENCE = f"{_LIST}, {_LIST}, {_LIST}, b1[::1]"
SIGNATURES = {
    "gaps": f"({_TABLE}, {_TABLE}, {_LIST}, {_REFERENCE}, b1, {_TABLES})",
    "fast_part": f"({_TABLES}, {_LIST}, i8, {_TABLE})",
    "resampled": "(f8[:, :, ::1], f8[::1], f8[::1], f8[:, :, ::1])",
    "extent": f"({_TABLES}, f8)",
    "products": f"({_TABLES}, f8[:, :, :, ::1], i8[::1], {_TABLES})",
    "table": f"({_LIST}, f8[:, :, :], {_REFERENCE}, {_TABLES})",
    "coarseness": f"({_LIST}, {_LIST}, {_TABLE}, {_TABLE}, {_LIST}, {_LIST}, f8, {_LIST})",
}
inner = njit(error_model="numpy", fastmath={"contract"})


def gaps(
    values: ndarray,
    frequencies: ndarray,
    centre: ndarray,
    mass: ndarray,
    offset: ndarray,
    width: ndarray,
    is_cauchy: ndarray,
    is_centred: bool,
    out: ndarray,
) -> None:
    count = len(centre)
    t, size = np.empty(count), np.empty(count)
    for j in range(len(values)):
        own, real, imaginary = values[j], out[0, j], out[1, j]
        for r in range(count):
            t[r] = frequencies[j, r] if frequencies.shape[1] > 1 else frequencies[j, 0]
        for r in range(count):
            scaled = t[r] * width[r]
            size[r] = mass[r] * decay(-scaled if is_cauchy[r] else -scaled * scaled / 2)
        for r in range(count):
            (cos, sin), a, b = cos_sin(t[r] * centre[r]), own[at(2 * r)], own[at(2 * r + 1)]
            real[r], imaginary[r] = a * cos + b * sin, b * cos - a * sin
        if is_centred:
            for r in range(count):
                real[r] -= size[r]
        else:
            for r in range(count):
                cos, sin = cos_sin(t[r] * offset[r])
                real[r] -= size[r] * cos
                imaginary[r] -= size[r] * sin


@inner
def _copy_states(given: ndarray, first: int, tile: ndarray, start: int) -> int:
    """A vector of states from `first` on, into `tile` (2, ..., WIDTH) from the frequency `start`. Returns how many."""
    frequencies, states = given.shape[1:]
    for part in range(2):
        for j in range(frequencies):
            place = (part * tile.shape[1] + start + j) * WIDTH
            if first + WIDTH <= states:
                store(tile, place, load(given, (part * frequencies + j) * states + first))
            else:
                for r in range(WIDTH):
                    tile[part, start + j, r] = given[part, j, first + r] if first + r < states else 0.0
    return min(WIDTH, states - first)


def fast_part(given: ndarray, weights: ndarray, stride: int, out: ndarray) -> None:
    """The `weights` are symmetric."""
    half, found = len(weights) // 2, np.empty(WIDTH)
    tile = np.zeros((2, given.shape[1] + 2 * half, WIDTH))
    second = tile[0].size
    for first in range(0, out.shape[1], WIDTH):
        count = _copy_states(given, first, tile, half)
        for k in range(len(out)):
            middle = (k * stride + half) * WIDTH
            real, imaginary = weights[half] * load(tile, middle), weights[half] * load(tile, second + middle)
            for j in range(half):
                before, after = middle - (half - j) * WIDTH, middle + (half - j) * WIDTH
                real += weights[j] * (load(tile, before) + load(tile, after))
                imaginary += weights[j] * (load(tile, second + before) + load(tile, second + after))
            store(found, 0, size_of(real) + size_of(imaginary))
            for r in range(count):
                out[k, at(first + r)] = found[r]


def extent(given: ndarray, floor: float) -> int:
    for j in range(given.shape[1] - 1, -1, -1):
        loud = 0
        for r in range(given.shape[2]):
            loud += (abs(given[0, j, r]) > floor) | (abs(given[1, j, r]) > floor)
        if loud:
            return j + 1
    return 0


@inline
def _add_four(sums: tuple[Floats, ...], tile: ndarray, place: int, wave: Floats) -> tuple[Floats, ...]:
    """To each of four states' `sums`, its number in `tile` times the `wave`."""
    return (
        sums[0] + tile[at(place)] * wave,
        sums[1] + tile[at(place + 1)] * wave,
        sums[2] + tile[at(place + 2)] * wave,
        sums[3] + tile[at(place + 3)] * wave,
    )


def products(given: ndarray, waves: ndarray, stops: ndarray, out: ndarray) -> None:
    """`waves` (2, B, T, 2 WIDTH) comes in blocks of columns, which are 0 from their `stops` (B,) on.

    The sums of a block for a vector of states stay in sixteen registers. `out` has whole vectors of states.
    """
    tile, zero, width = np.empty((2, given.shape[1], WIDTH)), filled(0.0), out.shape[2]
    for first in range(0, given.shape[2], WIDTH):
        _copy_states(given, first, tile, 0)
        for part in range(2):
            own = tile[part].reshape(-1)
            for block in range(len(stops)):
                low_left = low_right = high_left = high_right = (zero, zero, zero, zero)
                start = (part * len(stops) + block) * waves.shape[2] * 2 * WIDTH
                for j in range(stops[block]):
                    left, right = load(waves, start + 2 * WIDTH * j), load(waves, start + 2 * WIDTH * j + WIDTH)
                    low_left = _add_four(low_left, own, WIDTH * j, left)
                    low_right = _add_four(low_right, own, WIDTH * j, right)
                    high_left = _add_four(high_left, own, WIDTH * j + 4, left)
                    high_right = _add_four(high_right, own, WIDTH * j + 4, right)
                place = (part * out.shape[1] + first) * width + 2 * WIDTH * block
                for r in range(4):
                    store(out, place + r * width, low_left[r])
                    store(out, place + r * width + WIDTH, low_right[r])
                    store(out, place + (r + 4) * width, high_left[r])
                    store(out, place + (r + 4) * width + WIDTH, high_right[r])


def resampled(padded: ndarray, warp: ndarray, scales: ndarray, out: ndarray) -> None:
    count, size = out.shape[2], len(scales)
    firsts, shares, totals = np.empty(count, np.int64), np.empty(count), np.empty(count)
    weights = np.empty((size, count))
    for row in range(len(warp)):
        if row == 0 or warp[row] != warp[row - 1]:
            for j in range(count):
                place = min(j / warp[row], count + size // 2)
                firsts[j], totals[j] = int(place) + 1, 0.0
                shares[j] = min(max(place - int(place), 1e-100), 1 - 1e-15)
            for k in range(size):
                for j in range(count):
                    weights[k, j] = scales[k] / (shares[j] - (k - size // 2 + 1))
                    totals[j] += weights[k, j]
        for j in range(count):
            real = imaginary = 0.0
            for k in range(size):
                real += weights[k, j] * padded[0, row, firsts[j] + k]
                imaginary += weights[k, j] * padded[1, row, firsts[j] + k]
            out[0, row, j], out[1, row, j] = real / totals[j], imaginary / totals[j]


def table(
    x: ndarray, sums: ndarray, mass: ndarray, offset: ndarray, width: ndarray, is_cauchy: ndarray, out: ndarray
) -> None:
    count = len(x)
    knots, own = np.concatenate((-x[::-1], x, np.zeros(WIDTH))), np.empty((2, 2 * count + WIDTH))
    for row in range(len(mass)):
        # Without an offset, the lower half is the mirror image of the upper.
        first, inverse, share = count if offset[row] == 0 else 0, 1 / width[row], 1 / mass[row]
        for i in range(first, 2 * count, WIDTH):
            z = (load(knots, i) - offset[row]) * inverse
            level, slope = _cauchy(z) if is_cauchy[row] else _normal(z)
            store(own, i, level)
            store(own, own.shape[1] + i, slope * inverse)
        for i in range(first):
            own[0, at(i)], own[1, at(i)] = 1 - own[0, at(2 * count - 1 - i)], own[1, at(2 * count - 1 - i)]
        for kind in range(len(out)):
            below = -share if kind else share
            for i in range(count):
                up, down = at(count + i), at(count - 1 - i)
                real, imaginary = sums[0, row, at(kind * count + i)], sums[1, row, at(kind * count + i)]
                out[kind, row, up] = own[kind, up] + (imaginary + real) * share
                out[kind, row, down] = own[kind, down] + (imaginary - real) * below


@inline
def _cauchy(z: Floats) -> tuple[Floats, Floats]:
    return 0.5 + arctan(z) * (1 / math.pi), (1 / math.pi) / (1 + z * z)


@inline
def _normal(z: Floats) -> tuple[Floats, Floats]:
    tail, density = normal_tail(size_of(z))
    return either(z < 0, tail, 1 - tail), density


def coarseness(
    widths: ndarray,
    weights: ndarray,
    levels: ndarray,
    slopes: ndarray,
    least: ndarray,
    most: ndarray,
    share: float,
    out: ndarray,
) -> None:
    inverse, bends, errors = 1 / widths**3, np.empty(len(widths)), np.empty(len(weights))
    # The bits of numbers that are not negative, or NaN, are in their order, and whole numbers compare as vectors.
    bits, found = errors.view(np.int64), out.view(np.int64)
    for row in range(len(levels)):
        for i in range(len(widths)):
            trapezoid = (slopes[row, i] + slopes[row, i + 1]) * widths[i] / 2
            bends[i] = (levels[row, i + 1] - levels[row, i] - trapezoid) * inverse[i]
        low, high = least[row], most[row]
        for i in range(len(weights)):
            level = levels[row, i + 1]
            errors[i] = abs((bends[i + 1] - bends[i]) * weights[i] / min(max(min(level, 1 - level) * share, low), high))
        largest = 0
        for i in range(len(bits)):
            largest = max(largest, bits[i])
        found[row] = largest
