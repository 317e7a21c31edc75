"""Elementary functions as polynomials, which LLVM can inline into loops. They take floats or vectors."""

import math
from collections.abc import Callable

import numpy as np
import scipy.special
from numba import njit
from numpy.polynomial import chebyshev

from ..ladder import LEAST_LOG
from .vectors import Floats, either, exponent_of, nearest, power_of_two, size_of

inline = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
#: A polynomial's coefficients, the highest first.
Terms = tuple[float, ...]
# Taylor's series.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ARTANH = tuple(2 / k for k in range(21, 0, -2))
# Two parts of log 2. The first has so few digits that its whole multiples are exact.
_LOG_TWO = 0.693145751953125, 1.4286068203094173e-06
# A Normal tail over its density is nearly a polynomial in 1 / (z + this).
_BEND = 4.0


@inline
def _horner(terms: Terms, x: Floats) -> Floats:
    total = terms[0] * x + terms[1]
    for term in terms[2:]:
        total = total * x + term
    return total


@inline
def cos_sin(phase: Floats) -> tuple[Floats, Floats]:
    """Of a quarter of the angle, which is then doubled twice."""
    turns = phase * (0.5 / math.pi)
    angle = (turns - nearest(turns)) * (math.pi / 2)
    square = angle * angle
    cos, sin = _horner(_COSINE, square), _horner(_SINE, square) * angle
    cos, sin = 1 - 2 * sin * sin, 2 * cos * sin
    return 1 - 2 * sin * sin, 2 * cos * sin


@inline
def decay(log: Floats) -> Floats:
    """exp(`log`) for `log` up to 0, but at least exp(-70). NaN stays NaN."""
    x = either(log < LEAST_LOG, LEAST_LOG, log)
    halvings = nearest(x * (1 / math.log(2)))
    return _horner(_EXP, x - halvings * _LOG_TWO[0] - halvings * _LOG_TWO[1]) * power_of_two(halvings)


@inline
def logarithm(x: Floats) -> Floats:
    """Of a positive number that is not denormal, as twice an inverse hyperbolic tangent. NaN stays NaN."""
    doublings = exponent_of(x * math.sqrt(2))
    near = x * power_of_two(0 - doublings)
    ratio = (near - 1) / (near + 1)
    return doublings * math.log(2) + ratio * _horner(_ARTANH, ratio * ratio)


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int) -> tuple[Terms, Terms]:
    """The even and the odd terms of the polynomial through `function` at Chebyshev's points in [-1, 1]."""
    points = chebyshev.chebpts1(degree + 1)
    terms = chebyshev.cheb2poly(chebyshev.chebfit(points, function(points), degree)).tolist()
    return tuple(terms[::2][::-1]), tuple(terms[1::2][::-1])


def _mills_ratio(u: np.ndarray) -> np.ndarray:
    return scipy.special.erfcx((_BEND / (0.375 * u + 0.625) - _BEND) / math.sqrt(2)) / 2


def _arctan_ratio(u: np.ndarray) -> np.ndarray:
    y = np.sqrt((u + 1) / 2)
    return np.arctan(y) / y


_EVEN_MILLS, _ODD_MILLS = _fitted(_mills_ratio, 17)
_EVEN_ARCTAN, _ODD_ARCTAN = _fitted(_arctan_ratio, 18)


@inline
def _polynomial(even: Terms, odd: Terms, u: Floats) -> Floats:
    """Even and odd powers apart, so that neither waits for the other."""
    return _horner(even, u * u) + _horner(odd, u * u) * u


@inline
def normal_tail(z: Floats) -> tuple[Floats, Floats]:
    """P(Z > `z`) and the density there, for `z` >= 0, to 1e-14."""
    near = either(z > 3 * _BEND, 3 * _BEND, z)
    bell = decay(-0.5 * near * near)
    ratio = _polynomial(_EVEN_MILLS, _ODD_MILLS, (_BEND / (_BEND + near) - 0.625) * (1 / 0.375))
    return bell * ratio, bell * (1 / math.sqrt(2 * math.pi))


@inline
def arctan(z: Floats) -> Floats:
    """To 1e-14."""
    size = size_of(z)
    y = either(size > 1, 1 / size, size)
    near = y * _polynomial(_EVEN_ARCTAN, _ODD_ARCTAN, 2 * y * y - 1)
    angle = either(size > 1, math.pi / 2 - near, near)
    return either(z < 0, 0 - angle, angle)
