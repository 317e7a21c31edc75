"""`torchddp demo`: the paper's two models, beside their exact answers."""

import time
from typing import Any

import torch

from .. import gallery, metrics
from .._core.tensors import CPU, F64
from ..io.report import aligned, level_name
from ..methods.auto import Auto
from ..solver.evaluate import evaluate

_LEVELS = (0.5, 0.05, 0.25, 0.75, 0.95)
# 0.7^45 is 1e-7, which leaves the start far below the third decimal.
_SIZE, _STEPS = 8192, 45


def demo(family: str, device: Any, dtype: Any) -> str:
    mdp, truth = getattr(gallery, f"{family}_cycle")(), gallery.cycle_returns(family)
    started = time.perf_counter()
    result = evaluate(mdp, method=Auto(_SIZE), iterations=_STEPS, kernel="fast", device=device, dtype=dtype)
    seconds = time.perf_counter() - started
    levels = torch.tensor(_LEVELS, dtype=F64, device=CPU)[:, None]
    found, exact = result.smoothed.icdf(levels).T.tolist(), truth.icdf(levels).T.tolist()
    errors = metrics.kolmogorov(result.returns, truth).tolist()
    rows = [["state", "", "median", *(level_name("q", level) for level in _LEVELS[1:]), "KS error"]]
    for state, error in enumerate(errors):
        rows.append([str(state), "torchddp", *(f"{x:.3f}" for x in found[state]), f"{error:.1e}"])
        rows.append(["", "exact", *(f"{x:.3f}" for x in exact[state]), ""])
    title = f"{family.title()} rewards, gamma 0.7: {_SIZE} particles, {_STEPS} steps, {seconds:.1f} s"
    return f"{title}\n\n{aligned(rows)}\n"
