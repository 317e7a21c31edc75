"""Pictures of what control can reach."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.tensors import brief
from ..control.optimize import best_cvars
from ..control.optimize import frontier as find_frontier
from ..control.optimum import Optimum
from ..model.mdp import MDP
from ..risk import CVaR, Mean, Objective
from ._figures import figure_and_axes


def best_cvar(
    mdp: MDP,
    levels: Sequence[float] | None = None,
    *,
    start: object = None,
    horizon: int | None = None,
    minimize: bool = False,
    ax: Any = None,
) -> Any:
    """The best CVaR against the level (`optimize`'s bound), beside that of the mean-optimal policy."""
    alphas = sorted(CVaR(level).alpha for level in (np.geomspace(0.02, 1, 60) if levels is None else levels))
    best, usual = best_cvars(mdp, alphas, start, horizon, minimize)
    figure, ax = figure_and_axes(ax)
    ax.plot(alphas, best.cpu().numpy(), label="the best policy for each level")
    ax.plot(alphas, usual.cpu().numpy(), "--", label="the mean-optimal policy")
    ax.set(xlabel="the worst share", ylabel=f"mean {'cost' if minimize else 'return'} of that share (CVaR)")
    ax.grid(alpha=0.3)
    ax.legend()
    return figure


def frontier(optima: Sequence[Optimum] | MDP, risk: Objective | None = None, *, ax: Any = None, **options: Any) -> Any:
    """The mean against the risk, for the list that `torchddp.frontier` gave; or for its arguments."""
    found = find_frontier(optima, risk, **options) if isinstance(optima, MDP) and risk is not None else optima
    if not isinstance(found, Sequence) or not found or not all(isinstance(best, Optimum) for best in found):
        raise ValueError(f"expected the list from torchddp.frontier, or a model and a risk; not {brief(optima)}")
    if (risk := risk or found[0].risk) is None:
        raise ValueError("these optima are not from torchddp.frontier; say what to draw them against, with risk=")
    paid = "cost" if found[0].minimize else "return"
    figure, ax = figure_and_axes(ax)
    ax.plot([best.measure(risk) for best in found], [best.measure(Mean()) for best in found], "o--")
    ax.set(xlabel=f"{risk!r} of the {paid}", ylabel=f"mean {paid}")
    ax.grid(alpha=0.3)
    return figure
