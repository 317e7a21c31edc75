"""The kernels of `krylov.py` as loops. A matrix comes by slices, and what it multiplies ends in a vector of zeros."""

import numpy as np
from numba import njit
from numpy import ndarray

from .functions import inline
from .vectors import WIDTH, Floats, filled, gather, load, store, total

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_GIVEN = "u4[::1], u4[::1], f8[::1], f8[::1], f8[::1]"
SIGNATURES = {"stepped": f"({_GIVEN}, i8)", "bicgstab": f"({_GIVEN}, f8, i8, f8[::1])"}
inner = njit(error_model="numpy", fastmath={"contract"})


def stepped(starts: ndarray, columns: ndarray, weights: ndarray, right: ndarray, x: ndarray, steps: int) -> ndarray:
    other = np.zeros(len(x))
    for _ in range(steps):
        for group in range(len(starts) - 1):
            store(other, WIDTH * group, load(right, WIDTH * group) + _moved(starts, columns, weights, x, group))
        x, other = other, x
    return x


def bicgstab(
    starts: ndarray,
    columns: ndarray,
    weights: ndarray,
    right: ndarray,
    shadow: ndarray,
    goal: float,
    steps: int,
    x: ndarray,
) -> bool:
    """`x` alone comes without those zeros."""
    residual, direction, moved, second = right.copy(), right.copy(), np.empty(len(x)), np.empty(len(x))
    rho = 0.0
    for i in range(len(x)):
        rho += shadow[i] * residual[i]
    for _ in range(steps):
        alpha = _ratio(rho, _apply(starts, columns, weights, direction, shadow, moved)[0])
        for i in range(len(x)):
            residual[i] -= alpha * moved[i]
        omega = _ratio(*_apply(starts, columns, weights, residual, residual, second))
        before, rho, unmet = rho, 0.0, 0
        for i in range(len(x)):
            x[i] += alpha * direction[i] + omega * residual[i]
            left = residual[i] = residual[i] - omega * second[i]
            unmet += not abs(left) <= goal
            rho += shadow[i] * left
        if not unmet or not np.isfinite(rho):
            return not unmet
        beta = _ratio(rho * alpha, before * omega)
        for i in range(len(x)):
            direction[i] = residual[i] + beta * (direction[i] - omega * moved[i])
    return False


@inline
def _moved(starts: ndarray, columns: ndarray, weights: ndarray, x: ndarray, group: int) -> Floats:
    own = filled(0.0)
    for entry in range(np.int64(starts[group]), np.int64(starts[group + 1]), WIDTH):
        own += load(weights, entry) * gather(x, columns, entry)
    return own


@inner
def _apply(
    starts: ndarray, columns: ndarray, weights: ndarray, x: ndarray, other: ndarray, out: ndarray
) -> tuple[float, float]:
    """Returns the products of `out` with `other` and with itself."""
    along = square = filled(0.0)
    for group in range(len(starts) - 1):
        own = load(x, WIDTH * group) - _moved(starts, columns, weights, x, group)
        store(out, WIDTH * group, own)
        along += own * load(other, WIDTH * group)
        square += own * own
    return total(along), total(square)


@inner
def _ratio(top: float, bottom: float) -> float:
    return top / bottom if np.isfinite(top / bottom) else 0.0
