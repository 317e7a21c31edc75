"""`ladder.climb` as a loop. Complex numbers are pairs of floats."""

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import cos_sin, decay

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_INDEX, _TABLE = "u4[::1]", "f8[:, ::1]"
SIGNATURES = {
    "steps": f"({_INDEX}, {_INDEX}, f8[::1], {_INDEX}, {_INDEX}, {_INDEX}, {_TABLE}, {_TABLE}, c16[:, :, ::1], "
    f"i8, i8, i8, {_TABLE}, f8[:, :, ::1], {_TABLE})",
    "factors": "(f8[::1], f8[::1])",
}
inner = njit(error_model="numpy", fastmath={"contract"})
# Added at each step, it stops a decay into denormal numbers.
_FLOOR = 1e-100


def steps(
    starts: ndarray,
    pair: ndarray,
    prob: ndarray,
    target: ndarray,
    law: ndarray,
    which: ndarray,
    reals: ndarray,
    imaginaries: ndarray,
    outside: ndarray,
    done: int,
    count: int,
    stride: int,
    phi: ndarray,
    out: ndarray,
    moved: ndarray,
) -> None:
    """`count` steps on `phi` after those that are `done`. One step's factors serve all. `moved` is scratch."""
    lanes = phi.shape[1] // 2
    for step in range(count):
        real, imaginary = reals[min(step, len(reals) - 1)], imaginaries[min(step, len(reals) - 1)]
        if lanes == 1:
            _move_one(target, law, real, imaginary, phi.reshape(-1), moved.reshape(-1))
        else:
            _move(target, law, real, imaginary, phi, moved)
        if len(which):
            later, values = outside[min(step, len(outside) - 1)], moved.view(np.complex128)
            for p in range(len(which)):
                if which[p]:
                    for j in range(lanes):
                        values[p, j] *= later[which[p], j]
        if lanes == 1:
            _mix_one(starts, pair, prob, moved.reshape(-1), phi.reshape(-1))
        else:
            _mix(starts, pair, prob, moved, phi)
        if (done + step + 1) % stride == 0:
            record, own = out[(done + step) // stride].reshape(-1), phi.reshape(-1)
            for i in range(len(record)):
                record[i] = own[i]


def factors(modulus: ndarray, phase: ndarray) -> None:
    """Turns logarithms into real and imaginary parts, in place."""
    for i in range(len(modulus)):
        size, (cos, sin) = decay(modulus[i]), cos_sin(phase[i])
        modulus[i], phase[i] = size * cos, size * sin


@inner
def _move_one(target: ndarray, law: ndarray, real: ndarray, imaginary: ndarray, phi: ndarray, moved: ndarray) -> None:
    for p in range(len(target)):
        a, b, place = real[law[p]], imaginary[law[p]], at(2) * target[p]
        c, d = phi[place], phi[place + at(1)]
        moved[at(2 * p)], moved[at(2 * p + 1)] = a * c - b * d, a * d + b * c


@inner
def _move(target: ndarray, law: ndarray, real: ndarray, imaginary: ndarray, phi: ndarray, moved: ndarray) -> None:
    lanes = phi.shape[1] // 2
    for p in range(len(target)):
        first, state = law[p] * lanes, target[p]
        for j in range(lanes):
            a, b = real[at(first + j)], imaginary[at(first + j)]
            c, d = phi[state, at(2 * j)], phi[state, at(2 * j + 1)]
            moved[p, at(2 * j)], moved[p, at(2 * j + 1)] = a * c - b * d, a * d + b * c


@inner
def _mix_one(starts: ndarray, pair: ndarray, prob: ndarray, moved: ndarray, phi: ndarray) -> None:
    for state in range(len(starts) - 1):
        a = b = _FLOOR
        for edge in range(starts[state], starts[state + 1]):
            place = at(2) * pair[at(edge)]
            a += prob[at(edge)] * moved[place]
            b += prob[at(edge)] * moved[place + at(1)]
        phi[at(2 * state)], phi[at(2 * state + 1)] = a, b


@inner
def _mix(starts: ndarray, pair: ndarray, prob: ndarray, moved: ndarray, phi: ndarray) -> None:
    for state in range(len(starts) - 1):
        for j in range(phi.shape[1]):
            phi[state, j] = _FLOOR
        for edge in range(starts[state], starts[state + 1]):
            weight, p = prob[at(edge)], pair[at(edge)]
            for j in range(phi.shape[1]):
                phi[state, j] += weight * moved[p, j]
