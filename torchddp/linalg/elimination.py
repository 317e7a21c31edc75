"""State elimination without a subtraction (Grassmann, Taksar and Heyman), an independent set at a time.

It solves (diag(leak + moves 1) - moves) x = right, where `moves` (S, S) has no diagonal.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import sparse

# The states that are left are inverted as a dense matrix once they are this few, or this share of it is filled.
_DENSE_STATES, _DENSE_SHARE = 128, 1 / 16


class _Round(NamedTuple):
    """G states go, and K are kept. All are named by their place in the whole system."""

    gone: np.ndarray
    kept: np.ndarray
    #: The inverse (G,) of all that leaves each state that goes.
    stay: np.ndarray
    #: The moves (K, G) into those states, and (G, K) out of them, each times `stay`.
    into: scipy.sparse.coo_array
    onward: scipy.sparse.coo_array


def solver(moves: scipy.sparse.csr_array, leak: np.ndarray, device: torch.device) -> Callable[[Tensor], Tensor]:
    """For right sides (S,) or (S, N). It is set up on the host, and then takes two products a round on `device`."""
    rounds, last, inverse = _eliminated(moves, leak)
    dense = torch.from_numpy(inverse).to(device)
    if not rounds:
        return dense.matmul
    # In the order of their going, the states of a round lie side by side, before those that it keeps.
    order = np.concatenate([*(one.gone for one in rounds), last])
    place, stay = order.argsort(), np.concatenate([one.stay for one in rounds])
    stages = list(_stages(rounds, place, device))
    there, back, stays = (torch.from_numpy(x).to(device) for x in (order, place, stay))

    def solve(right: Tensor) -> Tensor:
        x = right.index_select(0, there)
        add = Tensor.addmv_ if x.dim() == 1 else Tensor.addmm_
        for gone, into, _ in stages:
            add(x[gone.stop :], into, x[gone])
        x[: len(stays)] *= stays if x.dim() == 1 else stays[:, None]
        x[len(stays) :] = dense @ x[len(stays) :]
        for gone, _, onward in reversed(stages):
            add(x[gone], onward, x[gone.stop :])
        return x.index_select(0, back)

    return solve


def _stages(rounds: list[_Round], place: np.ndarray, device: torch.device) -> Iterator[tuple[slice, Tensor, Tensor]]:
    def matrix(rows: np.ndarray, columns: np.ndarray, entries: scipy.sparse.coo_array) -> Tensor:
        parts = rows.astype(np.int64), columns.astype(np.int64), entries.data
        first, second, values = map(torch.from_numpy, parts)
        return sparse(first, second, values, entries.shape).to(device)

    start = 0
    for gone, kept, _, into, onward in rounds:
        stop = start + len(gone)
        later = place[kept] - stop
        yield slice(start, stop), matrix(later[into.row], into.col, into), matrix(onward.row, later[onward.col], onward)
        start = stop


def _eliminated(moves: scipy.sparse.csr_array, leak: np.ndarray) -> tuple[list[_Round], np.ndarray, np.ndarray]:
    """The rounds, the states that are left, and the inverse of their system."""
    names, rounds, shuffle = np.arange(len(leak)), [], np.random.default_rng(0)
    while len(leak) > _DENSE_STATES and moves.nnz < _DENSE_SHARE * len(leak) ** 2:
        check_time()
        links = (moves + moves.T).tocoo()
        rank = np.bincount(links.row, minlength=len(leak)) + shuffle.random(len(leak))
        stays = np.zeros(len(leak), dtype=bool)
        stays[links.row[rank[links.row] > rank[links.col]]] = True
        gone, kept = np.flatnonzero(~stays), np.flatnonzero(stays)
        out, rest = moves[gone][:, kept], moves[kept]
        stay = 1 / (leak[gone] + out.sum(1))
        scale = scipy.sparse.diags_array(stay, format="csr")
        into = rest[:, gone] @ scale
        rounds.append(_Round(names[gone], names[kept], stay, into.tocoo(), (scale @ out).tocoo()))
        moves = rest[:, kept] + into @ out
        moves = (scipy.sparse.triu(moves, 1) + scipy.sparse.tril(moves, -1)).tocsr()
        names, leak = names[kept], leak[kept] + into @ leak[gone]
    return rounds, names, _inverse(moves.toarray(), leak)


def _inverse(moves: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """By halves, of which the first goes. The diagonal of `moves` is not read."""
    if len(leak) <= 1:
        return 1 / leak.reshape(moves.shape)
    gone, kept = slice(len(leak) // 2), slice(len(leak) // 2, None)
    out, stay = np.empty_like(moves), _inverse(moves[gone, gone], leak[gone] + moves[gone, kept].sum(1))
    into, onward = moves[kept, gone] @ stay, stay @ moves[gone, kept]
    out[kept, kept] = _inverse(moves[kept, kept] + into @ moves[gone, kept], leak[kept] + into @ leak[gone])
    out[kept, gone] = out[kept, kept] @ into
    out[gone, kept] = onward @ out[kept, kept]
    out[gone, gone] = stay + onward @ out[kept, gone]
    return out
