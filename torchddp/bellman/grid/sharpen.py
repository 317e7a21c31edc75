"""Reading the weights of a fourth-order shared grid, which files of format version 1 hold, on a finer grid."""

import torch
from torch import Tensor

# The variance, in squared cells, that a linear split adds to a law that is wider than a cell.
_SPLIT_VARIANCE = 1 / 6


def refine(atoms: Tensor, weights: Tensor, factor: int) -> tuple[Tensor, Tensor]:
    """The same smooth law with `factor` atoms in each cell of the shared `atoms` (M,). Keeps mean and variance."""
    if factor <= 1 or len(atoms) < 3:
        return atoms, weights
    cells = atoms.diff()
    from_left = (cells[1:] / (cells[:-1] + cells[1:])).to(weights.dtype)
    from_right, weights = 1 - from_left, weights.clone()
    # Each atom takes back the variance that spreading it will add, by pulling at most half of each neighbour's mass.
    left, middle, right = weights[:, :-2], weights[:, 1:-1], weights[:, 2:]
    pull = middle * (_SPLIT_VARIANCE + 1 / (12 * factor**2))
    pull = torch.minimum(pull, 0.4999 * torch.minimum(left / from_left, right / from_right))
    middle.add_(pull)
    left.addcmul_(pull, from_left, value=-1)
    right.addcmul_(pull, from_right, value=-1)
    phase = (torch.arange(factor, dtype=atoms.dtype, device=atoms.device) + 0.5) / factor
    rising = (2 * phase / factor).to(weights.dtype)
    to_left = torch.nn.functional.pad(weights[:, 1:-1] * from_left, (0, 1))
    to_right = torch.nn.functional.pad(weights[:, 1:-1] * from_right, (1, 0))
    inner = (to_left[:, :, None] * rising).addcmul_(to_right[:, :, None], rising.flip(0)).flatten(1)
    fine = torch.lerp(atoms[:-1, None], atoms[1:, None], phase).flatten()
    return torch.cat([atoms[:1], fine, atoms[-1:]]), torch.cat([weights[:, :1], inner, weights[:, -1:]], 1)
