"""Doubts about a finished solve, and what to change."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..analysis.check import disagreements
from ..methods.adp import ADP
from ..methods.auto import Auto
from ..methods.base import Method
from ..methods.cdp import CDP
from ..methods.plan import Problem
from ..methods.ppa import PPA
from ..model.outline import Outline
from ..particles import ReturnDistribution
from .arguments import Task

# Evenly spaced atoms are warned about up to these tail powers. The paper recommends ADP only with high moments.
_HEAVY_FOR = {ADP: 4.0, PPA: 2.0, CDP: 2.0}
# float32 is too coarse when its spacing at the returns is above this share of their spread.
_COARSE_FLOAT = 2e-3


def doubts(
    problem: Problem, method: Method, returns: ReturnDistribution, model: Tensor, tasks: Sequence[Task]
) -> dict[int, str]:
    """A warning for each of `tasks` that deserves one. `model` (S,) numbers each state's task."""
    edges = problem.edges
    is_horizon = problem.horizon is not None and edges.gamma == 1
    if problem.iterations == 0 or (is_horizon and problem.initial is not None):
        return {}
    outline = problem.outline if is_horizon or problem.horizon is None else Outline(edges)
    centre, spread = outline.bulk
    out: dict[int, str] = {}

    def tell(states: Tensor, message: str) -> None:
        out.update(dict.fromkeys(model[states].unique().tolist(), message))

    if wrong := disagreements(edges, returns, outline.moments, model, outline.heavy):
        mend = _finer(method)
        steps = None if is_horizon else problem.horizon
        if steps and (steps < outline.steps_to_fade(1e-5) or bool((centre.abs() > 100 * spread).any())):
            mend = f"raise iterations= (unless {steps} steps are the horizon you mean), or else {mend}"
        starts = torch.searchsorted(model, torch.arange(len(tasks), device=model.device)).tolist()
        for index, (state, what) in wrong.items():
            out[index] = f"state {tasks[index].mdp.states[state - starts[index]]!r}: {what}; {mend}"
    if problem.dtype == torch.float32:
        spacing = torch.finfo(torch.float32).eps * centre.abs()
        tell(
            (spread > 1e-9 * centre.abs()) & (spacing > _COARSE_FLOAT * spread),
            "float32 cannot resolve returns so narrow and so far from 0; use float64, or centre the rewards",
        )
    for kind, power in _HEAVY_FOR.items():
        if isinstance(method, kind) and edges.rewards.tail_power <= power:
            tell(
                edges.source[torch.minimum(*edges.rewards.tails) <= power],
                f"{kind.__name__} spaces its atoms evenly, which is inaccurate for these heavy-tailed rewards; "
                "use Auto() or QSP()",
            )
    return out


def _finer(method: Method) -> str:
    if isinstance(method, PPA | CDP):
        ends = "low= and high=" if isinstance(method, CDP) else "centre= and width="
        return f"raise size=, check that {ends} cover the returns, or use Auto()"
    return "raise size=" if isinstance(method, Auto) else "raise size=, or use Auto()"
