"""`tilts.stepped` as a loop. The lanes are whole vectors."""

import numpy as np
from numpy import ndarray

from .functions import decay, logarithm
from .vectors import WIDTH, either, filled, load, store

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_INDEX, _TABLE = "i8[::1]", "f8[:, ::1]"
SIGNATURES = {"steps": f"({_INDEX}, {_INDEX}, f8[::1], {_INDEX}, f8[:, :, ::1], {_TABLE}, {_TABLE}, f8)"}


def steps(
    starts: ndarray,
    target: ndarray,
    weights: ndarray,
    law: ndarray,
    paid: ndarray,
    logs: ndarray,
    other: ndarray,
    huge: float,
) -> ndarray:
    """`paid` has the steps first. Returns `logs` or `other`, whichever holds the last step."""
    lanes = logs.shape[1]
    terms = np.empty(WIDTH * (starts[1:] - starts[:-1]).max())
    for step in range(len(paid)):
        for state in range(len(starts) - 1):
            first, last = starts[state], starts[state + 1]
            for j in range(0, lanes, WIDTH):
                top, total = filled(-huge), filled(0.0)
                for edge in range(first, last):
                    own = load(paid, (step * paid.shape[1] + law[edge]) * lanes + j)
                    term = load(logs, target[edge] * lanes + j) + own + weights[edge]
                    store(terms, WIDTH * (edge - first), term)
                    top = either(term > top, term, top)
                for k in range(last - first):
                    total += decay(load(terms, WIDTH * k) - top)
                store(other, state * lanes + j, top + logarithm(total))
        logs, other = other, logs
    return logs
