"""`masses.carried` as a loop. Only the nodes that hold mass, and the taps that have weight, are touched."""

import numpy as np
from numpy import ndarray

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_I, _TABLE = "i8[::1]", "f8[:, ::1]"
_RUNS = f"{_I}, {_I}, {_I}"
SIGNATURES = {
    "carried": f"(i8, i8, {_TABLE}, {_RUNS}, {_I}, {_I}, f8[::1], {_I}, {_TABLE}, {_I}, {_TABLE}, i8[:, ::1], f8)"
}
# Smaller weights are the rounding of a second difference.
_NOISE = 1e-13


def carried(
    begin: int,
    end: int,
    mass: ndarray,
    row: ndarray,
    start: ndarray,
    stop: ndarray,
    entries: ndarray,
    run: ndarray,
    weight: ndarray,
    pairs: ndarray,
    taps: ndarray,
    law: ndarray,
    out: ndarray,
    live: ndarray,
    least: float,
) -> None:
    mixed = np.zeros(mass.shape[1])
    for place in range(begin, end):
        sums = out[place]
        sums[:] = 0.0
        for pair in range(pairs[place], pairs[place + 1]):
            low, high = len(mixed), 0
            for entry in range(entries[pair], entries[pair + 1]):
                i, j, share = start[run[entry]], stop[run[entry]], weight[entry]
                low, high = min(low, i), max(high, j)
                source, own = mass[row[run[entry]], i:j], mixed[i:j]
                for k in range(j - i):
                    own[k] += share * source[k]
            source = mixed[low:high]
            for lag, tap in enumerate(taps[law[pair]]):
                if abs(tap) > _NOISE:
                    own = sums[low + lag :]
                    for k in range(high - low):
                        own[k] += tap * source[k]
            source[:] = 0.0
        low, high = 0, len(sums)
        while low < high and abs(sums[low]) <= least:
            low += 1
        while high > low and abs(sums[high - 1]) <= least:
            high -= 1
        live[place, 0], live[place, 1] = low, high if high > low else 0
