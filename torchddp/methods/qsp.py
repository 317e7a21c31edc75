"""The quantile-spline parameter algorithm."""

import torch
from torch import Tensor

from .. import sizes
from .._core.tensors import interpolate, whole_number
from ..bellman.particles.step import BellmanStep, Grid
from .base import Method


class QSP(Method):
    """Atoms at the quantiles of a linear spline through each state's CDF. The paper's choice for heavy tails.

    Args:
        size: M(k).
        knots: M'(k), the spline's inner knots: an int or a function of the step. ceil(M / 4) by default.
    """

    batches = True

    def __init__(self, size: sizes.Size | None = None, knots: sizes.Size | None = None) -> None:
        super().__init__(size)
        self.knots = sizes.as_function(knots)

    def grid(self, step: BellmanStep, size: int, k: int) -> Grid:
        def evenly(count: int) -> Tensor:
            return torch.arange(count + 1, dtype=step.dtype, device=step.device) / count

        # ceil(ceil(x) / 4) is the paper's ceil(x / 4).
        knots = whole_number(self.knots(k), f"the knots at step {k}") if self.knots else -(-size // 4)
        low, high = step.support_range(1 / (2 * size))
        points = torch.lerp(low[:, None], high[:, None], evenly(knots + 1)).cummax(1).values
        zero = torch.zeros_like(points[:, :1])
        levels = torch.cat([zero, step.sorted_cdf(points[:, 1:-1]), zero + 1], 1)
        wanted = evenly(2 * size - 2) if size > 1 else evenly(2)[1:2]
        quantiles = _spline(levels, points, wanted.expand(step.num_states, -1))
        return Grid(quantiles[:, ::2].contiguous(), quantiles[:, 1::2])


def _spline(levels: Tensor, points: Tensor, wanted: Tensor) -> Tensor:
    """The linear spline through (levels, points), without the pairs whose level an earlier pair has."""
    # Levels closer than the kernels' error count as equal, so that the choice of kernel cannot change the spline.
    noise = max(1e-11, 4 * torch.finfo(levels.dtype).eps)
    is_new = levels.diff(dim=1, prepend=levels[:, :1] - 1) > noise
    first = (torch.arange(levels.shape[1], device=levels.device) * is_new).cummax(1).values
    return interpolate(wanted, levels.gather(1, first), points.gather(1, first)).cummax(1).values
