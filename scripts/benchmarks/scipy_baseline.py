"""ADP and QSP from the paper's definitions, on a blocked SciPy sum, for a cycle of states.

It is the baseline of kernels.py, and the tests' independent check that torchddp follows the paper to the letter.
"""

import math
from typing import Any

import numpy as np
import scipy.stats

GAMMA = 0.7
LAWS = {
    "normal": [scipy.stats.norm(mean, math.sqrt(variance)) for mean, variance in ((-3, 1), (5, 2), (0, 0.5))],
    "cauchy": [scipy.stats.cauchy(loc, scale) for loc, scale in ((-3, 0.5), (5, 0.1), (0, 5))],
}
Particles = tuple[np.ndarray, np.ndarray]


def step_cdf(law: Any, later: Particles, points: np.ndarray, block: int) -> np.ndarray:
    atoms, probs = later
    blocks = np.array_split(points, max(1, len(points) * len(atoms) // block))
    return np.concatenate([law.cdf(some[:, None] - GAMMA * atoms) @ probs for some in blocks])


def support_range(law: Any, later: Particles, tail: float) -> np.ndarray:
    atoms, probs = later
    levels = np.array([1 - math.sqrt(1 - tail), math.sqrt(1 - tail)])
    return law.ppf(levels) + GAMMA * atoms[np.searchsorted(probs.cumsum(), levels)]


def solve(family: str, method: str, steps: int, block: int = 1 << 20) -> list[Particles]:
    """`block` is the number of terms in one call of SciPy."""
    particles = [(np.zeros(1), np.ones(1))] * 3
    for k in range(1, steps + 1):
        growth = (2 / (GAMMA + 1)) ** k
        size, updated = math.ceil(growth), []
        for state, law in enumerate(LAWS[family]):
            later = particles[(state + 1) % 3]
            low, high = support_range(law, later, 1 / (2 * size))
            points = np.linspace(low, high, 2 * size - 1)
            if method == "QSP":
                knots = np.linspace(low, high, math.ceil(growth / 4) + 2)
                levels, first = np.unique([0, *step_cdf(law, later, knots[1:-1], block), 1], return_index=True)
                points = np.interp(np.linspace(0, 1, 2 * size - 1), levels, knots[first])
            updated.append((points[::2], np.diff(step_cdf(law, later, points[1::2], block), prepend=0, append=1)))
        particles = updated
    return particles
