"""The pass by levels: x_k = (I - F)^-1 (b_k + sum_c P_c x_{k - c}).

x_k (S,) is the probability of the total k, P_c has the edges of cost c > 0, F those that are free, and b_k the ends.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse
from torch import Tensor

from . import compiled


class Factors(NamedTuple):
    """x = A^-1 b is z[`back`], where (I + `lower`) (diag(`pivots`) + `upper`) z = y and y[`into`] = b."""

    lower: scipy.sparse.csr_array
    upper: scipy.sparse.csr_array
    pivots: np.ndarray
    into: np.ndarray
    back: np.ndarray


class Free(Protocol):
    """I - F."""

    @property
    def triangular(self) -> Factors | None: ...

    def solve_again(self, right: Tensor) -> Tensor: ...


def fill(table: Tensor, onward: Tensor, free: Free | None, is_compiled: bool) -> None:
    """Turns the rows of `table` (D + K, S) after the first D from b_k into x_k. `onward` (S, D S) is [P_D ... P_1]."""
    states = table.shape[1]
    depth = onward.shape[1] // states
    if is_compiled and (loop := compiled.loop("levels", "fill", table)) and (factors := _factors(free)):
        paying = (compiled.array(x) for x in (onward.crow_indices(), onward.col_indices(), onward.values()))
        lower, upper = (_unsigned(x.indptr, x.indices, x.data) for x in factors[:2])
        orders = (x.astype(np.uint32, copy=False) for x in (factors.into, factors.back))
        loop(table.numpy(), depth, *_unsigned(*paying), *lower, *upper, factors.pivots, *orders)
        return
    windows = table.view(-1).unfold(0, depth * states, states)
    for row, window in zip(table[depth:].unbind(), windows.unbind()):
        row.addmv_(onward, window)
        if free:
            row.copy_(free.solve_again(row))


def _factors(free: Free | None) -> Factors | None:
    """Empty ones if no edge is free."""
    empty, nothing = scipy.sparse.csr_array((1, 1)), np.empty(0)
    return free.triangular if free else Factors(empty, empty, nothing, nothing, nothing)


def _unsigned(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Numba checks a signed index for being negative at every use."""
    return *(x.astype(np.int32, copy=False).view(np.uint32) for x in (starts, columns)), values
