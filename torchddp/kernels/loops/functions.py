"""Elementary functions as polynomials, which LLVM can inline into loops of vector instructions."""

import math

import numpy as np
from numba import njit

inline = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
# Taylor's coefficients, the highest first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_EXPM1 = tuple(1 / math.factorial(k) for k in range(10, 0, -1))
_HALVINGS, _LEAST_LOG = 7, -40.0


@inline
def cos_sin(phase: float) -> tuple[float, float]:
    """Of a quarter of the angle, which is then doubled twice."""
    turns = phase * (0.5 / math.pi)
    angle = (turns - np.rint(turns)) * (math.pi / 2)
    square, cos, sin = angle * angle, 0.0, 0.0
    for term in _COSINE:
        cos = cos * square + term
    for term in _SINE:
        sin = sin * square + term
    sin *= angle
    cos, sin = 1 - 2 * sin * sin, 2 * cos * sin
    return 1 - 2 * sin * sin, 2 * cos * sin


@inline
def decay(log: float) -> float:
    """exp(`log`) for `log` up to 0, with an absolute error of a few roundings. NaN stays NaN."""
    x = (_LEAST_LOG if log < _LEAST_LOG else log) / 2**_HALVINGS
    rise = 0.0
    for term in _EXPM1:
        rise = (rise + term) * x
    # Squaring exp - 1, and not exp, keeps the digits near 1.
    for _ in range(_HALVINGS):
        rise *= 2 + rise
    return 1 + rise
