"""Pictures of results and sweeps. Each function returns a matplotlib Figure, and draws on `ax` if given one."""

from ._control import best_cvar, frontier
from ._policy import policy
from ._results import agent, cdf, convergence, density, heatmap
from ._sweeps import sweep, sweep_heatmap

__all__ = [
    "agent",
    "best_cvar",
    "cdf",
    "convergence",
    "density",
    "frontier",
    "heatmap",
    "policy",
    "sweep",
    "sweep_heatmap",
]
