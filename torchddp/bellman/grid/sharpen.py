"""Taking back the variance that a linear split adds, and reading shared-grid weights on a finer grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import F64, slices, tile_size
from ...rewards.table import Rewards

#: The variance, in squared cells, that a linear split adds to a law that is wider than a cell.
SPLIT_VARIANCE = 1 / 6
# The added variance is averaged over this many quantiles of a law, and taken as 1/6 for moves of more cells than this.
_PROBES, _NEAR_CELLS = 16, 3


class Sharpener:
    """Each atom pulls mass from both its neighbours, in the ratio that keeps the mean.

    A pull that takes back `variance` (in products of the two cells beside the atom) makes the scheme fourth order.
    It is limited to half of what a neighbour has, so weights stay non-negative and an isolated atom stays as it is.
    """

    def __init__(self, atoms: Tensor, dtype: torch.dtype) -> None:
        cells = atoms.to(F64).diff()
        from_left = cells[1:] / (cells[:-1] + cells[1:])
        self.from_left, self.from_right = from_left.to(dtype), (1 - from_left).to(dtype)
        self.left_limit, self.right_limit = 0.4999 / self.from_left, 0.4999 / self.from_right

    def apply_(self, weights: Tensor, variance: Callable[[slice], Tensor] | float) -> Tensor:
        """In place on `weights` (S, M). `variance` is a number, or gives that of some rows: (R, 1) or (R, M - 2)."""
        for rows in slices(len(weights), weights.shape[1], tile_size(weights.device)):
            left, middle, right = weights[rows, :-2], weights[rows, 1:-1], weights[rows, 2:]
            pull = middle * (variance(rows) if callable(variance) else variance)
            limit = left * self.left_limit
            torch.minimum(pull, limit, out=pull)
            torch.minimum(pull, torch.mul(right, self.right_limit, out=limit), out=pull)
            middle.add_(pull)
            left.addcmul_(pull, self.from_left, value=-1)
            right.addcmul_(pull, self.from_right, value=-1)
        return weights


def split_variance(laws: Rewards, shifts: Tensor, atoms: Tensor) -> Tensor:
    """The variance, in squared cells, that splitting each law + each of `shifts` (J,) over `atoms` adds: (L, J).

    A narrow law that lands near an atom is hardly spread, and taking back 1/6 there would make the grid unstable.
    """
    levels = (torch.arange(_PROBES, dtype=F64, device=atoms.device) + 0.5) / _PROBES
    landing = laws.quantiles(levels)[:, None, :] + shifts[:, None]
    upper = torch.searchsorted(atoms, landing).clamp_(1, len(atoms) - 1)
    phase = ((landing - atoms[upper - 1]) / (atoms[upper] - atoms[upper - 1])).clamp_(0, 1)
    position = upper + phase
    added = (phase * (1 - phase)).mean(-1)
    wide = position[..., -_PROBES // 4] - position[..., _PROBES // 4 - 1] > 1
    if len(shifts) == len(atoms):
        # Far from its start, a law lands at a phase that says nothing about the atom whose weight is corrected.
        wide |= (position[..., _PROBES // 2] - 1 - torch.arange(len(atoms), device=atoms.device)).abs() > _NEAR_CELLS
    return added.masked_fill_(wide, SPLIT_VARIANCE)


def refine(atoms: Tensor, weights: Tensor, factor: int) -> tuple[Tensor, Tensor]:
    """The same smooth law with `factor` atoms in each cell of the shared `atoms` (M,). Keeps mean and variance."""
    if factor <= 1 or len(atoms) < 3:
        return atoms, weights
    sharpener = Sharpener(atoms, weights.dtype)
    weights = sharpener.apply_(weights.clone(), SPLIT_VARIANCE + 1 / (12 * factor**2))
    phase = (torch.arange(factor, dtype=atoms.dtype, device=atoms.device) + 0.5) / factor
    rising = (2 * phase / factor).to(weights.dtype)
    to_left = torch.nn.functional.pad(weights[:, 1:-1] * sharpener.from_left, (0, 1))
    to_right = torch.nn.functional.pad(weights[:, 1:-1] * sharpener.from_right, (1, 0))
    inner = (to_left[:, :, None] * rising).addcmul_(to_right[:, :, None], rising.flip(0)).flatten(1)
    fine = torch.lerp(atoms[:-1, None], atoms[1:, None], phase).flatten()
    return torch.cat([atoms[:1], fine, atoms[-1:]]), torch.cat([weights[:, :1], inner, weights[:, -1:]], 1)


def split_onto(atoms: Tensor, weights: Tensor, grid: Tensor) -> Tensor:
    """Split `weights` (S, K) on float64 `atoms`, (K,) or (S, K), linearly over `grid` (M,)."""
    upper = torch.searchsorted(grid, atoms.contiguous()).clamp_(1, len(grid) - 1)
    share = ((atoms - grid[upper - 1]) / (grid[upper] - grid[upper - 1])).clamp_(0, 1).to(weights.dtype)
    out = weights.new_zeros(len(weights), len(grid)).scatter_add_(1, upper.expand_as(weights), weights * share)
    return out.scatter_add_(1, (upper - 1).expand_as(weights), weights * (1 - share))
