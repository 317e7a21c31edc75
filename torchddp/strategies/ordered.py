"""Auto's strategies, from the most special to the most general."""

import torch

from ..laws.distribution import ReturnDistribution
from ..model.edges import Edges
from .base import Job, Slot, Strategy, finished
from .durations import Durations
from .general import General
from .grid import EvenGrid
from .lattice import Lattice
from .levels import Levels
from .parts import Whole, solve_in_parts
from .paths import Paths
from .spectrum import Spectrum

SPECTRUM = Spectrum(for_atoms=(Levels(), Lattice(), Durations(), EvenGrid(), Paths(), General()))
STRATEGIES: tuple[Strategy, ...] = (Levels(), Lattice(), Durations(), SPECTRUM, EvenGrid(), Paths(), General())


def solve_at_once(
    edges: Edges, accuracy: float, horizon: int | None = None, final: ReturnDistribution | None = None
) -> Whole:
    """Every state of `edges`, for the analyses that need a solve of their own."""
    job = Job(edges, torch.ones_like(edges.idle), accuracy, horizon, final)
    return finished(solve_in_parts(job, STRATEGIES, Slot()))
