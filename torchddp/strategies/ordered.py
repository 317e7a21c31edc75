"""Auto's strategies, from the most special to the most general."""

from .base import Strategy
from .durations import Durations
from .general import General
from .grid import EvenGrid
from .lattice import Lattice
from .layers import Layers
from .levels import Levels
from .paths import Paths
from .spectrum import Spectrum
from .split import Split

SPECTRUM = Spectrum(for_atoms=(Levels(), Lattice(), Durations(), EvenGrid(), Paths(), General()))
STRATEGIES: tuple[Strategy, ...] = (
    Levels(),
    Lattice(),
    Durations(),
    Layers(),
    SPECTRUM,
    EvenGrid(),
    Paths(),
    Split(SPECTRUM),
    General(),
)
