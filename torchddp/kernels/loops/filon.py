"""`filon.minus_one` as loops. The frequencies ascend, so each way to sum a piece takes one run of them."""

import numpy as np
from numba import njit
from numpy import ndarray

from .functions import cos_sin

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
SIGNATURES = {"minus_one": "(i8, i8, f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[::1], f8, f8[:, ::1])"}
inner = njit(error_model="numpy", fastmath={"contract"})
# Below this phase, six terms of Taylor's series leave less than a rounding.
_SMALL = 0.005


def minus_one(
    first: int,
    last: int,
    knots: ndarray,
    points: ndarray,
    masses: ndarray,
    slopes: ndarray,
    frequencies: ndarray,
    slow_wave: float,
    out: ndarray,
) -> None:
    t, real, imaginary = frequencies[first:last], out[0, first:last], out[1, first:last]
    for piece in range(len(points)):
        low, high, x, w = knots[piece], knots[piece + 1], points[piece], masses[piece]
        half = (high - low) / 2
        a, b = np.searchsorted(t, _SMALL / max(-low, high)), np.searchsorted(t, slow_wave / half)
        _by_series(x, w, max(-low, high, 1e-300), t[:a], real[:a], imaginary[:a])
        for node in range(len(x)):
            _by_node(x[node], w[node], t[a:b], real[a:b], imaginary[a:b])
        _by_parts(low, half, slopes[:, 0, piece], -1.0, 0.0, t[b:], real[b:], imaginary[b:])
        _by_parts(high, half, slopes[:, 1, piece], 1.0, w.sum(), t[b:], real[b:], imaginary[b:])


@inner
def _by_series(x: ndarray, w: ndarray, reach: float, t: ndarray, real: ndarray, imaginary: ndarray) -> None:
    m1 = m2 = m3 = m4 = m5 = m6 = 0.0
    for node in range(len(x)):
        y, mass = x[node] / reach, w[node]
        m1, m2, m3 = m1 + mass * y, m2 + mass * y**2 / 2, m3 + mass * y**3 / 6
        m4, m5, m6 = m4 + mass * y**4 / 24, m5 + mass * y**5 / 120, m6 + mass * y**6 / 720
    for j in range(len(t)):
        u = t[j] * reach
        square = u * u
        real[j] -= square * (m2 - square * (m4 - square * m6))
        imaginary[j] += u * (m1 - square * (m3 - square * m5))


@inner
def _by_node(x: float, mass: float, t: ndarray, real: ndarray, imaginary: ndarray) -> None:
    for j in range(len(t)):
        cos, sin = cos_sin(t[j] * x / 2)
        real[j] -= 2 * mass * sin * sin
        imaginary[j] += 2 * mass * sin * cos


@inner
def _by_parts(
    x: float, half: float, slopes: ndarray, sign: float, mass: float, t: ndarray, real: ndarray, imaginary: ndarray
) -> None:
    """Adds `sign` exp(i t x) times the sum of -slopes[k] (i / (t half))^(k + 1), less `mass`."""
    s0, s1, s2, s3, s4, s5, s6, s7 = slopes
    for j in range(len(t)):
        r = 1 / (t[j] * half)
        square = r * r
        a = sign * square * (s1 - square * (s3 - square * (s5 - square * s7)))
        b = -sign * r * (s0 - square * (s2 - square * (s4 - square * s6)))
        cos, sin = cos_sin(t[j] * x)
        real[j] += a * cos - b * sin - mass
        imaginary[j] += a * sin + b * cos
