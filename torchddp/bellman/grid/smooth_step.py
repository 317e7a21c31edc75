"""A fourth-order Bellman step on a shared grid: a linear split, and then sharpening by what the split added."""

import functools

import torch
from torch import Tensor

from ..._tensors import block_size, slices
from ...model.edges import Edges
from ...rewards.table import Rewards
from .lattice import DISCOUNT_VARIANCE, Spectra
from .matrices import Matrices, settle
from .shared import Mover, SharedStep, mix, onward_laws, sparse
from .sharpen import Sharpener, split_variance

# With this many atoms for each law, the variances stay as two factors, which saves a copy of the weights.
_FACTORED = 16


class SmoothStep:
    """Maps weights (states, M) on the float64 `grid` to weights (rows, M). An even grid uses spectra."""

    def __init__(self, edges: Edges, grid: Tensor, is_even: bool, states: int, dtype: torch.dtype) -> None:
        onward, law, laws = onward_laws(edges)
        zero = grid.new_zeros(1)
        mover: Mover
        if is_even and len(laws):
            mover = spectra = Spectra(laws, edges.gamma, grid, dtype)
            added = _added_variance(laws, zero, spectra.law_grid) + DISCOUNT_VARIANCE
        else:
            mover = Matrices(laws, edges.gamma, grid, None, dtype)
            added = _added_variance(laws, edges.gamma * grid, grid)[:, 1:-1]
        if bool((added == added[:, :1]).all()):
            added = added[:, :1]
        ending = edges[(edges.discount == 0).nonzero()[:, 0]]
        shares = sparse(edges.source[onward], law, edges.prob[onward].to(dtype), (edges.rows, len(laws)))
        by_ending = ending.total(_added_variance(ending.rewards, zero, grid)[:, 0]).to(dtype)[:, None]
        added = added.to(dtype).contiguous()
        if len(laws) < added.shape[1] // _FACTORED:
            by_law = shares.to_dense()
            self.variance = lambda rows: torch.addmm(by_ending[rows], by_law[rows], added)
        else:
            table = mix(shares, added).add_(by_ending) if len(laws) else by_ending
            self.variance = lambda rows: table[rows]
        self.linear = SharedStep(edges, mover, functools.partial(settle, atoms=grid), len(grid), states, dtype)
        self.sharpener = Sharpener(grid, dtype)

    def __call__(self, weights: Tensor) -> Tensor:
        moved = self.sharpener.apply_(self.linear(weights), self.variance)
        # Rounding would otherwise add up over the steps, visibly so in float32.
        return moved.div_(moved.sum(1, keepdim=True).clamp_(min=0.5)) if moved.dtype != torch.float64 else moved


def _added_variance(laws: Rewards, shifts: Tensor, grid: Tensor) -> Tensor:
    out = grid.new_empty(len(laws), len(shifts))
    for part in slices(len(laws), 16 * len(shifts), block_size(grid.device)):
        out[part] = split_variance(laws[part], shifts, grid)
    return out
