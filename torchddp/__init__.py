"""The whole distribution of a policy's return in a finite MDP, by distributional dynamic programming."""

import importlib
from typing import TYPE_CHECKING

from ._core.warnings import AccuracyWarning
from ._version import __version__

# Each name is imported on first use: the command answers --help without torch, and matplotlib is optional.
_MODULES = ("agents", "gallery", "metrics", "plots", "risk", "sizes", "theory")
_HOMES = {
    "certify.density": ("density_criteria",),
    "analysis.monte_carlo": ("monte_carlo",),
    "bellman.particles.step": ("BellmanStep", "Grid"),
    "control.optimize": ("frontier", "optimize"),
    "control.policy": ("load_policy",),
    "methods.adp": ("ADP",),
    "methods.auto": ("Auto",),
    "methods.base": ("Method",),
    "methods.cdp": ("CDP",),
    "methods.ppa": ("PPA",),
    "methods.qdp": ("QDP",),
    "methods.qsp": ("QSP",),
    "model.mdp": ("MDP",),
    "model.policy": ("epsilon_greedy", "moments", "optimal_policy"),
    "laws.distribution": ("ReturnDistribution",),
    "rewards.convert": ("law", "mixture"),
    "rewards.law": ("Law", "empirical", "finite"),
    "solver.evaluate": ("evaluate",),
    "solver.many": ("evaluate_many",),
    "solver.sampler": ("exact_sample",),
    "solver.result": ("Result", "load"),
}

if TYPE_CHECKING:
    from . import agents, gallery, metrics, risk, sizes, theory
    from . import plots as plots
    from .analysis.monte_carlo import monte_carlo
    from .bellman.particles.step import BellmanStep, Grid
    from .certify.density import density_criteria
    from .control.optimize import frontier, optimize
    from .control.policy import load_policy
    from .laws.distribution import ReturnDistribution
    from .methods.adp import ADP
    from .methods.auto import Auto
    from .methods.base import Method
    from .methods.cdp import CDP
    from .methods.ppa import PPA
    from .methods.qdp import QDP
    from .methods.qsp import QSP
    from .model.mdp import MDP
    from .model.policy import epsilon_greedy, moments, optimal_policy
    from .rewards.convert import law, mixture
    from .rewards.law import Law, empirical, finite
    from .solver.evaluate import evaluate
    from .solver.many import evaluate_many
    from .solver.result import Result, load
    from .solver.sampler import exact_sample

__all__ = [
    "ADP",
    "CDP",
    "MDP",
    "PPA",
    "QDP",
    "QSP",
    "AccuracyWarning",
    "Auto",
    "BellmanStep",
    "Grid",
    "Law",
    "Method",
    "Result",
    "ReturnDistribution",
    "__version__",
    "agents",
    "density_criteria",
    "empirical",
    "epsilon_greedy",
    "evaluate",
    "evaluate_many",
    "exact_sample",
    "finite",
    "frontier",
    "gallery",
    "law",
    "load",
    "load_policy",
    "metrics",
    "mixture",
    "moments",
    "monte_carlo",
    "optimal_policy",
    "optimize",
    "risk",
    "sizes",
    "theory",
]


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if not any(name in names for names in _HOMES.values()):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # All at once, so that no later call imports in the middle of a user's timing or patching.
    for home, names in _HOMES.items():
        module = importlib.import_module(f".{home}", __name__)
        globals().update({each: getattr(module, each) for each in names})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
