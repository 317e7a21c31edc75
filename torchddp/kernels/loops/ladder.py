"""`ladder.climb` as a loop. Complex numbers are pairs of floats.

A row that is no whole number of vectors spills into the next, which is written after it. Arrays have room for that.
"""

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import cos_sin, decay
from .vectors import WIDTH, complex_product, filled, gather_pairs, load, store, zipped

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_INDEX, _TABLE = "u4[::1]", "f8[:, ::1]"
SIGNATURES = {
    "steps": f"({_INDEX}, {_INDEX}, f8[::1], {_INDEX}, {_INDEX}, {_INDEX}, {_TABLE}, c16[:, :, ::1], "
    f"i8, i8, i8, i8, {_TABLE}, c16[:, :, ::1], {_TABLE})",
    "factors": f"({_TABLE}, {_TABLE}, {_TABLE}, {_TABLE})",
}
inner = njit(error_model="numpy", fastmath={"contract"})
# Added at each step, it stops a decay into denormal numbers.
_FLOOR = 1e-100
# So many states stay in the cache while their lanes are copied.
_RECORDED = 256


def steps(
    starts: ndarray,
    pair: ndarray,
    prob: ndarray,
    target: ndarray,
    law: ndarray,
    which: ndarray,
    factors: ndarray,
    outside: ndarray,
    pairs: int,
    done: int,
    count: int,
    stride: int,
    phi: ndarray,
    out: ndarray,
    moved: ndarray,
) -> None:
    """`count` steps on `phi` after those that are `done`. One step's factors serve all. `moved` is scratch.

    The matrix comes by slices for one lane, and else by rows. Without a `law`, each pair has its own factor.
    """
    lanes = phi.shape[1] // 2
    for step in range(count):
        own = factors[min(step, len(factors) - 1)]
        if lanes == 1:
            _move_one(target, law, own, phi, moved)
        else:
            _move(target[:pairs], law, own, phi, moved)
        if len(which):
            later, values = outside[min(step, len(outside) - 1)], moved.view(np.complex128)
            for p in range(pairs):
                if which[p]:
                    for j in range(lanes):
                        values[p, j] *= later[which[p], j]
        if lanes == 1:
            _mix_one(starts, pair, prob, moved, phi)
        else:
            _mix(starts, pair, prob, moved, phi)
        if (done + step + 1) % stride == 0:
            _record(phi.view(np.complex128), out[(done + step) // stride])


def factors(modulus: ndarray, phase: ndarray, scales: ndarray, out: ndarray) -> None:
    """From logarithms, times the two `scales` of each row, to pairs. One row of logarithms may serve all.

    The rest of each row of `out` becomes 0.
    """
    count = modulus.shape[1]
    whole = count - count % WIDTH
    for row in range(len(out)):
        given = min(row, len(modulus) - 1)
        logs, angles, own = modulus[given], phase[given], out[row]
        fall, turn = scales[row, 0], scales[row, 1]
        for i in range(0, whole, WIDTH):
            sizes, (cosines, sines) = decay(fall * load(logs, i)), cos_sin(turn * load(angles, i))
            first, second = zipped(sizes * cosines, sizes * sines)
            store(own, 2 * i, first)
            store(own, 2 * i + WIDTH, second)
        for i in range(whole, count):
            size, (cos, sin) = decay(fall * logs[at(i)]), cos_sin(turn * angles[at(i)])
            own[at(2 * i)], own[at(2 * i + 1)] = size * cos, size * sin
        for i in range(2 * count, len(own)):
            own[at(i)] = 0.0


@inner
def _record(phi: ndarray, out: ndarray) -> None:
    """Each lane in one piece."""
    for first in range(0, out.shape[1], _RECORDED):
        for lane in range(len(out)):
            for state in range(first, min(first + _RECORDED, out.shape[1])):
                out[lane, at(state)] = phi[at(state), lane]


@inner
def _move_one(target: ndarray, law: ndarray, factors: ndarray, phi: ndarray, moved: ndarray) -> None:
    for p in range(0, len(target), WIDTH // 2):
        factor = gather_pairs(factors, law, p) if len(law) else load(factors, 2 * p)
        store(moved, 2 * p, complex_product(factor, gather_pairs(phi, target, p)))


@inner
def _move(target: ndarray, law: ndarray, factors: ndarray, phi: ndarray, moved: ndarray) -> None:
    width = phi.shape[1]
    for p in range(len(target)):
        first, state = (np.int64(law[p]) if len(law) else p) * width, np.int64(target[p]) * width
        for j in range(0, width, WIDTH):
            store(moved, p * width + j, complex_product(load(factors, first + j), load(phi, state + j)))


@inner
def _mix_one(starts: ndarray, pair: ndarray, prob: ndarray, moved: ndarray, phi: ndarray) -> None:
    for group in range(len(starts) - 1):
        first = second = filled(_FLOOR)
        for entry in range(np.int64(starts[group]), np.int64(starts[group + 1]), WIDTH):
            own = load(prob, entry)
            weights = zipped(own, own)
            first += weights[0] * gather_pairs(moved, pair, entry)
            second += weights[1] * gather_pairs(moved, pair, entry + WIDTH // 2)
        store(phi, 2 * WIDTH * group, first)
        store(phi, 2 * WIDTH * group + WIDTH, second)


@inner
def _mix(starts: ndarray, pair: ndarray, prob: ndarray, moved: ndarray, phi: ndarray) -> None:
    width = phi.shape[1]
    for state in range(len(starts) - 1):
        for j in range(0, width, WIDTH):
            total = filled(_FLOOR)
            for edge in range(starts[state], starts[state + 1]):
                total += prob[at(edge)] * load(moved, np.int64(pair[at(edge)]) * width + j)
            store(phi, state * width + j, total)
