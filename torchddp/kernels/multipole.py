"""sum_j w_j F(x_i - z_j) for the standard Normal or Cauchy CDF F, by a fast multipole method.

`bellman/particles/fast.py` describes the method, and is its torch version for every family.
"""

import numpy as np
import torch
from torch import Tensor

from . import compiled

# A point or a particle takes about as long as this many elements of a plain loop.
_WORK = 32


def compiled_sum(is_cauchy: bool, points: Tensor, sources: Tensor, weights: Tensor, tolerance: float) -> Tensor | None:
    """In float64, at `points` (E, N), of `sources` and `weights` (E, M). Rows are sorted. None if there is no loop."""
    if not (loop := compiled.loop("multipole", "sums", points)):
        return None
    out, tables = np.empty(points.shape), map(compiled.table, (points, sources, weights))
    work = _WORK * (points.numel() + sources.numel())
    compiled.over_rows(loop, len(out), work, is_cauchy, *tables, tolerance, out, is_timed=True)
    return torch.from_numpy(out)
