"""The paper's estimate of a density from particles, and the bound on its error."""

import torch
from torch import Tensor

from .._core.tensors import to_tensor
from ..certify.density import criteria
from ..certify.distances import error_bounds
from ..certify.solved import Solved
from .smoothed import bandwidth


def half_width(solved: Solved, given: object) -> Tensor:
    """`given`, checked; or the one (S,) that minimises the bound, and a rule of thumb where there is no bound."""
    if given is not None:
        width = to_tensor(given, "width", solved.device)
        if width.shape not in ((), solved.shown.shape) or not bool(((width > 0) & width.isfinite()).all()):
            raise ValueError("width must be above 0: one number, or one for each state")
        return width
    tau, constant = _smoothness(solved)
    best = (error_bounds(solved, "kolmogorov", solved.meant_steps) / (tau * constant)) ** (1 / (1 + tau))
    return torch.where(best.isfinite() & (best > 0), best, 2 * bandwidth(solved, solved.shown)[:, 0])


def error_bound(solved: Solved, width: Tensor) -> float:
    tau, constant = _smoothness(solved)
    errors = error_bounds(solved, "kolmogorov", solved.meant_steps) / width + constant * width**tau
    return float(errors.masked_fill(solved.idle[solved.shown], 0.0).max())


def _smoothness(solved: Solved) -> tuple[float, Tensor]:
    found = criteria(solved.edges)
    constant = found.holder_constant[solved.shown]
    return found.holder_exponent, constant if solved.meant_steps is None else constant + torch.inf
