"""The whole distribution of a policy's return in a finite MDP, by distributional dynamic programming."""

import importlib
from typing import TYPE_CHECKING, Any

from . import agents, gallery, metrics, sizes, theory
from ._version import __version__
from ._warnings import AccuracyWarning
from .analysis.density import density_criteria
from .analysis.monte_carlo import monte_carlo
from .bellman.particles.step import BellmanStep, Grid
from .methods.adp import ADP
from .methods.auto import Auto
from .methods.base import Method
from .methods.cdp import CDP
from .methods.ppa import PPA
from .methods.qdp import QDP
from .methods.qsp import QSP
from .model.mdp import MDP
from .model.policy import epsilon_greedy, moments, optimal_policy
from .particles import ReturnDistribution
from .rewards.convert import law, mixture
from .rewards.law import Law, empirical, finite
from .solver.evaluate import evaluate
from .solver.many import evaluate_many
from .solver.result import Result
from .solver.storage import load

if TYPE_CHECKING:
    from . import plots as plots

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
    "finite",
    "gallery",
    "law",
    "load",
    "metrics",
    "mixture",
    "moments",
    "monte_carlo",
    "optimal_policy",
    "sizes",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # imported on first use, since matplotlib is optional
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
