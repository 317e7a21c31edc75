"""`krylov.bicgstab` as loops."""

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
SIGNATURES = {"bicgstab": "(u4[::1], u4[::1], f8[::1], f8[::1], f8[::1], f8, i8, f8[::1])"}
inner = njit(error_model="numpy", fastmath={"contract"})
summing = njit(error_model="numpy", fastmath={"contract", "reassoc"})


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
    residual, direction, moved, second = right.copy(), right.copy(), np.empty(len(x)), np.empty(len(x))
    rho = _dot(shadow, residual)
    for _ in range(steps):
        _apply(starts, columns, weights, direction, moved)
        alpha = _ratio(rho, _dot(shadow, moved))
        for i in range(len(x)):
            residual[i] -= alpha * moved[i]
        _apply(starts, columns, weights, residual, second)
        omega, unmet = _ratio(_dot(second, residual), _dot(second, second)), 0
        for i in range(len(x)):
            x[i] += alpha * direction[i] + omega * residual[i]
            residual[i] -= omega * second[i]
            unmet += not abs(residual[i]) <= goal
        before, rho = rho, _dot(shadow, residual)
        if not unmet or not np.isfinite(rho):
            return not unmet
        beta = _ratio(rho * alpha, before * omega)
        for i in range(len(x)):
            direction[i] = residual[i] + beta * (direction[i] - omega * moved[i])
    return False


@njit(error_model="numpy", fastmath=False)
def _apply(starts: ndarray, columns: ndarray, weights: ndarray, x: ndarray, out: ndarray) -> None:
    for row in range(len(x)):
        total = x[row]
        for entry in range(starts[row], starts[row + 1]):
            total -= weights[at(entry)] * x[columns[at(entry)]]
        out[row] = total


@summing
def _dot(first: ndarray, second: ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def _ratio(top: float, bottom: float) -> float:
    return top / bottom if np.isfinite(top / bottom) else 0.0
