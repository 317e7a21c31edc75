"""The kernels of `spectra.py` as loops. Functions and gaps come with the states along the last axis."""

import math

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import arctan, cos_sin, decay, normal_tail

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_LIST, _TABLE, _TABLES = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_REFERENCE = f"{_LIST}, {_LIST}, {_LIST}, b1[::1]"
SIGNATURES = {
    "gaps": f"({_TABLE}, {_TABLE}, {_LIST}, {_REFERENCE}, b1, {_TABLES})",
    "fast_part": f"({_TABLES}, {_LIST}, i8, {_TABLE})",
    "resampled": "(f8[:, :, ::1], f8[::1], f8[::1], f8[:, :, ::1])",
    "table": f"({_LIST}, f8[:, :, :, ::1], {_REFERENCE}, {_TABLES})",
    "coarseness": f"({_LIST}, {_LIST}, {_TABLE}, {_TABLE}, {_LIST}, {_LIST}, f8, {_LIST})",
}
inner = njit(error_model="numpy", fastmath={"contract"})
# This many states' differences are taken together, so that their samples stay in the cache.
_TILE = 64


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


def fast_part(given: ndarray, weights: ndarray, stride: int, out: ndarray) -> None:
    half, real, imaginary = len(weights) // 2, np.empty(_TILE), np.empty(_TILE)
    for first in range(0, out.shape[1], _TILE):
        count = min(_TILE, out.shape[1] - first)
        for k in range(len(out)):
            real[:], imaginary[:] = 0.0, 0.0
            for j in range(max(0, k * stride - half), min(given.shape[1], k * stride + half + 1)):
                weight = weights[at(j - k * stride + half)]
                for r in range(count):
                    real[r] += weight * given[0, at(j), at(first + r)]
                    imaginary[r] += weight * given[1, at(j), at(first + r)]
            for r in range(count):
                out[k, at(first + r)] = abs(real[r]) + abs(imaginary[r])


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
    knots, own = np.concatenate((-x[::-1], x)), np.empty((2, 2 * count))
    for row in range(len(mass)):
        # Without an offset, the lower half is the mirror image of the upper.
        first = count if offset[row] == 0 else 0
        if is_cauchy[row]:
            _cauchy(knots[first:], offset[row], 1 / width[row], own[0, first:], own[1, first:])
        else:
            _normal(knots[first:], offset[row], 1 / width[row], own[0, first:], own[1, first:])
        for i in range(first):
            own[0, i], own[1, i] = 1 - own[0, at(2 * count - 1 - i)], own[1, at(2 * count - 1 - i)]
        share = 1 / mass[row]
        for kind in range(len(out)):
            for i in range(count):
                up, down = at(count + i), at(count - 1 - i)
                even, odd = sums[0, kind, row, i], sums[1, kind, row, i]
                out[kind, row, up] = own[kind, up] + (even + odd) * share
                out[kind, row, down] = own[kind, down] + (even - odd) * share


@inner
def _cauchy(x: ndarray, offset: float, inverse: float, levels: ndarray, slopes: ndarray) -> None:
    for i in range(len(x)):
        z = (x[i] - offset) * inverse
        levels[i], slopes[i] = 0.5 + arctan(z) * (1 / math.pi), inverse / (math.pi * (1 + z * z))


@inner
def _normal(x: ndarray, offset: float, inverse: float, levels: ndarray, slopes: ndarray) -> None:
    for i in range(len(x)):
        z = (x[i] - offset) * inverse
        tail, density = normal_tail(abs(z))
        levels[i], slopes[i] = tail if z < 0 else 1 - tail, density * inverse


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
