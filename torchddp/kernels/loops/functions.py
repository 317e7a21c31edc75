"""Elementary functions as polynomials, which LLVM can inline into loops of vector instructions."""

import math
from collections.abc import Callable

import numpy as np
import scipy.special
from numba import njit
from numpy.polynomial import chebyshev

inline = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
# Taylor's coefficients, the highest first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_EXPM1 = tuple(1 / math.factorial(k) for k in range(10, 0, -1))
_HALVINGS, _LEAST_LOG = 7, -40.0
# A Normal tail over its density is nearly a polynomial in 1 / (z + this).
_BEND = 4.0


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


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int) -> np.ndarray:
    """The coefficients, the highest first, of the polynomial through `function` at Chebyshev's points in [-1, 1]."""
    points = chebyshev.chebpts1(degree + 1)
    return chebyshev.cheb2poly(chebyshev.chebfit(points, function(points), degree))[::-1].copy()


def _mills_ratio(u: np.ndarray) -> np.ndarray:
    return scipy.special.erfcx((_BEND / (0.375 * u + 0.625) - _BEND) / math.sqrt(2)) / 2


def _arctan_ratio(u: np.ndarray) -> np.ndarray:
    y = np.sqrt((u + 1) / 2)
    return np.arctan(y) / y


_MILLS, _ARCTAN = _fitted(_mills_ratio, 17), _fitted(_arctan_ratio, 18)


@inline
def _polynomial(terms: np.ndarray, u: float) -> float:
    """Even and odd powers apart, so that neither waits for the other. LLVM would not unroll so long a tuple."""
    square, is_odd = u * u, len(terms) % 2
    even, odd = terms[0] if is_odd else 0.0, 0.0
    for k in range(is_odd, len(terms), 2):
        odd = odd * square + terms[k]
        even = even * square + terms[k + 1]
    return even + odd * u


@inline
def normal_tail(z: float) -> tuple[float, float]:
    """P(Z > `z`) and the density there, for `z` >= 0, to 1e-14."""
    near = 3 * _BEND if z > 3 * _BEND else z
    bell = decay(-near * near / 2)
    ratio = _polynomial(_MILLS, (_BEND / (_BEND + near) - 0.625) * (1 / 0.375))
    return bell * ratio, bell * (1 / math.sqrt(2 * math.pi))


@inline
def arctan(z: float) -> float:
    """To 1e-14."""
    size = abs(z)
    y = 1 / size if size > 1 else size
    ratio = _polynomial(_ARCTAN, 2 * y * y - 1)
    angle = math.pi / 2 - y * ratio if size > 1 else y * ratio
    return -angle if z < 0 else angle
