"""Doubts about a finished solve, and what to change."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.tensors import F64
from ..certify.moments import disagreements
from ..laws.distribution import ReturnDistribution
from ..methods.adp import ADP
from ..methods.auto import Auto
from ..methods.base import Method
from ..methods.cdp import CDP
from ..methods.plan import Problem
from ..methods.ppa import PPA
from ..model import linear
from ..model.outline import Outline
from .arguments import Settings, Task

# Evenly spaced atoms are warned about up to these tail powers. The paper recommends ADP only with high moments.
_HEAVY_FOR = {ADP: 4.0, PPA: 2.0, CDP: 2.0}
# float32 is too coarse when its spacing at the returns is above this share of their spread.
_COARSE_FLOAT = 2e-3
# An environment's limit on steps matters if it cuts off more than this share of a return.
_CUT_OFF = 0.01


def doubts(
    problem: Problem,
    method: Method,
    start: ReturnDistribution | None,
    returns: ReturnDistribution,
    model: Tensor,
    tasks: Sequence[Task],
) -> dict[int, str]:
    """A warning for each of `tasks` that deserves one. `model` (S,) numbers each state's task."""
    edges, is_judged = problem.edges, not isinstance(method, Auto) or method.size is not None
    if problem.iterations == 0 or (not is_judged and problem.dtype != torch.float32):
        return {}
    outline = problem.outline if problem.horizon is None else Outline(edges, problem.horizon, start)
    centre, spread = outline.bulk
    out: dict[int, str] = {}

    def tell(states: Tensor, message: str) -> None:
        out.update(dict.fromkeys(model[states].unique().tolist(), message))

    if is_judged and (wrong := disagreements(edges, returns, outline.moments, model, outline.heavy)):
        starts = torch.searchsorted(model, torch.arange(len(tasks), device=model.device)).tolist()
        for index, (state, what) in wrong.items():
            out[index] = f"state {tasks[index].label(state - starts[index])!r}: {what}; {_finer(method, problem)}"
    if problem.dtype == torch.float32:
        spacing = torch.finfo(torch.float32).eps * centre.abs()
        tell(
            (spread > 1e-12 * centre.abs()) & (spacing > _COARSE_FLOAT * spread),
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


def _finer(method: Method, problem: Problem) -> str:
    grows = method.size is None and problem.horizon is not None and not problem.is_horizon
    more = (
        "raise iterations=, with which the size grows, or raise size="
        if grows and not isinstance(method, CDP)
        else "raise size="
    )
    if isinstance(method, PPA | CDP):
        ends = "low= and high=" if isinstance(method, CDP) else "centre= and width="
        return f"{more}, check that {ends} cover the returns, or use Auto()"
    return more if isinstance(method, Auto) else f"{more}, or use Auto()"


@torch.no_grad()
def cut_off(task: Task, settings: Settings) -> str | None:
    """Say so if the model's environment cuts episodes off, and that changes the answer."""
    limit, edges = task.mdp.max_steps, task.edges
    if limit is None or settings.steps(task.mdp.gamma) is not None:
        return None
    rows = torch.arange(edges.rows, device=edges.device) if task.scope is None else task.scope.shown
    left = linear.accumulate(
        edges, edges.prob * edges.discount, edges.prob.new_zeros(edges.rows), limit, (~edges.idle).to(F64)
    )
    if float(left[rows].max()) <= _CUT_OFF:
        return None
    return (
        f"the environment cuts episodes off after {limit} steps, where up to "
        f"{float(left[rows].max()):.1%} of this return is "
        f"still to come; pass horizon={limit} for the environment's return, or set mdp.max_steps = "
        "None to mean the whole"
    )
