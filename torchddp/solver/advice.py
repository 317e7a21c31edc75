"""Doubts about a finished solve, and what to change."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..analysis.check import disagreements
from ..methods.adp import ADP
from ..methods.auto import Auto
from ..methods.cdp import CDP
from ..methods.plan import Problem
from ..methods.ppa import PPA
from ..model.outline import Outline
from ..particles import ReturnDistribution
from .arguments import Settings, Task

# The paper recommends ADP only where high moments exist.
_ADP_NEEDS_POWER = 4.0
# float32 is too coarse when its spacing at the returns is above this share of their spread.
_COARSE_FLOAT = 2e-3


def doubts(
    problem: Problem, settings: Settings, returns: ReturnDistribution, model: Tensor, tasks: Sequence[Task]
) -> dict[int, str]:
    """A warning for each of `tasks` that deserves one. `model` (S,) numbers each state's task."""
    edges, method = problem.edges, settings.method
    is_horizon = problem.horizon is not None and edges.gamma == 1
    if problem.iterations == 0 or (is_horizon and problem.initial is not None):
        return {}
    outline = problem.outline if is_horizon or problem.horizon is None else Outline(edges)
    out = {}
    if isinstance(method, ADP | PPA | CDP) and edges.rewards.tail_power <= (
        _ADP_NEEDS_POWER if isinstance(method, ADP) else 2
    ):
        power = torch.minimum(*edges.rewards.tails)
        for index in (
            model[edges.source[power <= (_ADP_NEEDS_POWER if isinstance(method, ADP) else 2)]].unique().tolist()
        ):
            out[index] = (
                f"{type(method).__name__} spaces its atoms evenly, which is inaccurate for these heavy-tailed rewards; "
                "use Auto() or QSP()"
            )
    centre, spread = outline.bulk
    if problem.dtype == torch.float32:
        coarse = (spread > 1e-9 * centre.abs()) & (
            torch.finfo(torch.float32).eps * centre.abs() > _COARSE_FLOAT * spread
        )
        for index in model[coarse].unique().tolist():
            out[index] = (
                "float32 cannot resolve returns so narrow and so far from 0; use float64, or centre the rewards"
            )
    wrong = disagreements(edges, returns, outline.moments, model, outline.heavy)
    short = None
    if wrong and problem.horizon is not None and not is_horizon:
        short = problem.horizon < outline.steps_to_fade(1e-5) or bool((centre.abs() > 100 * spread).any())
    starts = torch.searchsorted(model, torch.arange(len(tasks), device=model.device)).tolist() if wrong else []
    for index, (state, what) in wrong.items():
        out.setdefault(
            index, f"state {tasks[index].mdp.states[state - starts[index]]!r}: {what}; {_mend(settings, short)}"
        )
    return out


def _mend(settings: Settings, is_short: bool | None) -> str:
    method = settings.method
    if isinstance(method, Auto):
        finer = "raise size="
    elif isinstance(method, PPA | CDP):
        finer = f"raise size=, check that {'low and high' if isinstance(method, CDP) else 'width'} cover the returns, or use Auto()"
    else:
        finer = "raise size=, or use Auto()"
    return (
        f"raise iterations= (unless {settings.iterations} steps are the horizon you mean), or else {finer}"
        if is_short
        else finer
    )
