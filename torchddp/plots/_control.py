"""Pictures of what control can reach."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..control.optimize import best_cvars
from ..model.mdp import MDP
from ..risk import CVaR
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
