"""Many complex systems x = b + W x with one pattern: one for each frequency."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._core.deadline import check_time

#: Up to this many states, all systems are solved at once.
ELIMINATED_STATES = 40


def solve_each(
    source: Tensor, target: Tensor, moves: Tensor, leak: Tensor, right: Tensor, is_sum: bool = True
) -> Tensor:
    """The x (S, J), where W has `moves` (E, J) off its diagonal, and the rows of I - W sum to `leak` (S, J).

    Unless `is_sum`, `leak` is the diagonal of I - W itself, which suits moves far above 1. A singular system gives NaN.
    """
    solve = _eliminated if len(leak) <= ELIMINATED_STATES else _factored
    return solve(source, target, moves, leak, right, is_sum)


def _eliminated(source: Tensor, target: Tensor, moves: Tensor, leak: Tensor, right: Tensor, is_sum: bool) -> Tensor:
    """State elimination as in `systems.py`, for all frequencies at once."""
    count = len(leak)
    table = moves.new_zeros(count * count, moves.shape[1]).index_add_(0, source * count + target, moves)
    table = torch.cat([table.view(count, count, -1), leak[:, None], right[:, None]], 1)
    for state in range(count):
        row = table[state, state + 1 :]
        row /= row[:-1].sum(0) if is_sum else leak[state] - table[state, state]
        table[state + 1 :, state + 1 :] += table[state + 1 :, state, None] * row
    phi = table[:, -1].clone()
    for state in range(count - 1, 0, -1):
        phi[:state] += table[:state, state] * phi[state]
    return phi


def _factored(source: Tensor, target: Tensor, moves: Tensor, leak: Tensor, right: Tensor, is_sum: bool) -> Tensor:
    """A sparse factorisation for each frequency, on the host."""
    count, own = len(leak), torch.arange(len(leak), device=leak.device)
    keys, entry = torch.cat([target * count + source, own * (count + 1)]).unique(return_inverse=True)
    entries = torch.cat([-moves, leak.index_add(0, source, moves) if is_sum else leak])
    values = moves.new_zeros(len(keys), moves.shape[1]).index_add_(0, entry, entries).T.contiguous().cpu().numpy()
    starts = torch.searchsorted(keys, torch.arange(count + 1, device=keys.device) * count)
    pattern, out = [x.cpu().numpy().astype(np.int32) for x in (keys % count, starts)], right.T.cpu().numpy().copy()
    for column, data in zip(out, values):
        check_time()
        column[:] = _solved(scipy.sparse.csc_array((data, *pattern), shape=(count, count)), column)
    return torch.from_numpy(out).to(leak.device).T


def _solved(matrix: scipy.sparse.csc_array, right: np.ndarray) -> np.ndarray | float:
    if not np.isfinite(matrix.data).all():
        return np.nan
    try:
        return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(right)
    except RuntimeError:
        return np.nan
