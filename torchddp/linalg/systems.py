"""Linear systems x = b + W x on an edge list, which stay exact where episodes end very rarely.

The diagonal of I - W is built as the sum of all that leaves a state, never as 1 - p.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._core.tensors import sparse
from ..kernels.krylov import bicgstab
from ..kernels.levels import Factors
from . import elimination

# Up to these sizes a dense, then a sparse, factorisation is quick whatever the pattern. Above, it may fill in.
_DENSE_STATES, _DIRECT_STATES = 128, 1500
# So is one of any size whose factors are known to have at most this many entries for each of the matrix.
_FILL = 16
_KRYLOV_ROUNDS = 4
_RESIDUAL, _ROUGH = 1e-13, 1e-5
# An ordinary solve loses a factor of the expected number of moves in precision. Above this many it is not used.
_STIFF = 1e6

Solver = Callable[[np.ndarray], np.ndarray]


class Chain(Protocol):
    """Edge e leads from `source[e]` to `target[e]` with probability `prob[e]`."""

    @property
    def rows(self) -> int: ...

    @property
    def source(self) -> Tensor: ...

    @property
    def target(self) -> Tensor: ...

    @property
    def prob(self) -> Tensor: ...


class System:
    """I - W, where W has `weights` (E,) on the edges. Weights above the edges' probabilities are allowed."""

    def __init__(self, edges: Chain, weights: Tensor, most_kept: float = 1.0) -> None:
        """If no weight is above `most_kept` times its probability, saying so may spare a wait for the device."""
        self.edges, self.size = edges, edges.rows
        self.is_discounted = (1 - most_kept) * _STIFF >= 1
        self.moves = weights.masked_fill(edges.source == edges.target, 0.0)
        terms = edges.prob, edges.prob - weights, self.moves
        total, leak, moving = (x.new_zeros(edges.rows).index_add_(0, edges.source, x) for x in terms)
        #: What each row loses. Rows of a part of a model lose the rest of their probability too.
        self.leak = leak + torch.where(total < 1 - 1e-9, 1 - total, 0.0)
        self.diagonal = self.leak + moving

    def solve(self, right: Tensor, guess: Tensor | None = None) -> Tensor:
        """`right` is (S,), or (S, N) for a direct solve."""
        if self.size <= _DENSE_STATES and not self._is_stiff:
            return torch.linalg.solve_ex(self._dense, right).result
        is_iterative = right.dim() == 1 and self._may_fill_in and not self._is_stiff
        x = self._krylov(right, guess) if is_iterative else None
        return self.solve_directly(right) if x is None else x

    def approach(self, right: Tensor, guess: Tensor | None) -> Tensor:
        """A rough solution, for the early rounds of an outer iteration."""
        if self.size <= _DENSE_STATES:
            return self.solve(right)
        x = torch.zeros_like(right) if guess is None else guess
        residual = torch.addmv(right / self.diagonal - x, self._scaled_moves, x)
        worst = float(residual.abs().max())
        step = bicgstab(self._scaled_moves, residual / worst, _ROUGH) if worst > 0 else residual
        return self.solve(right, guess) if step is None else torch.add(x, step, alpha=worst)

    def solve_directly(self, right: Tensor) -> Tensor:
        """By a factorisation, which is made on the host and kept."""
        if self._is_stiff:
            return self._eliminated(right)
        return torch.from_numpy(self._factored(right.cpu().numpy())).to(right.device)

    def solve_again(self, right: Tensor) -> Tensor:
        """For one of many right sides (S,). Only the first waits for the device."""
        is_factored = right.device.type == "cpu" and self.size > _DENSE_STATES
        return self.solve_directly(right) if is_factored else self._eliminated(right)

    @cached_property
    def triangular(self) -> Factors | None:
        """None if such factors would lose their digits."""
        if self._is_stiff:
            return None
        factors, order = self._factors
        lower, upper = scipy.sparse.tril(factors.L, -1, "csr"), scipy.sparse.triu(factors.U, 1, "csr")
        place = order.argsort()
        return Factors(lower, upper, factors.U.diagonal(), factors.perm_r[place], factors.perm_c[place])

    @cached_property
    def _may_linger(self) -> bool:
        """True if no row gains, and some lose next to nothing."""
        if self.is_discounted:
            return False
        return not bool((self.leak * _STIFF >= self.diagonal).all() | (self.leak < 0).any())

    @cached_property
    def _forward_order(self) -> np.ndarray | None:
        """The states of a large system, so that edges lead back only within loops, if those are few and small.

        Iteration takes as many steps as the longest path, but in this order a row of the factors has entries only in
        its own loop and where that loop leads.
        """
        if self.size <= _DIRECT_STATES or not self._may_linger:
            return None
        moves = self._on_host()
        loop = scipy.sparse.csgraph.connected_components(moves, connection="strong")[1]
        source, target = np.repeat(loop, np.diff(moves.indptr)), loop[moves.indices]
        sizes = np.bincount(loop)
        entries = sizes @ sizes + sizes[source[source != target]].sum()
        # SciPy numbers a loop after all those that it leads to, but does not promise to.
        if entries > _FILL * (moves.nnz + self.size) or (source < target).any():
            return None
        return np.argsort(-loop, kind="stable")

    @property
    def _may_fill_in(self) -> bool:
        return self.size > _DIRECT_STATES and self._forward_order is None

    @cached_property
    def _is_stiff(self) -> bool:
        if not self._may_linger:
            return False
        moves = self._krylov(self.diagonal, None) if self._may_fill_in else None
        if moves is None:
            try:
                moves = torch.from_numpy(self._factored(self.diagonal.cpu().numpy()))
            except (np.linalg.LinAlgError, RuntimeError):
                return True
        return not bool(((moves > 0.5) & (moves < _STIFF)).all())

    def _on_host(self) -> scipy.sparse.csr_array:
        weights, source, target = (x.cpu().numpy() for x in (self.moves, self.edges.source, self.edges.target))
        entries = weights, (source.astype(np.int32), target.astype(np.int32))
        moves = scipy.sparse.csr_array(entries, shape=(self.size, self.size))
        moves.eliminate_zeros()
        return moves

    @cached_property
    def _factored(self) -> Solver:
        if self.size <= _DENSE_STATES:
            return functools.partial(np.linalg.solve, self._dense.cpu().numpy())
        factors, order = self._factors
        if self._forward_order is None:
            return factors.solve
        back = order.argsort()
        return lambda right: factors.solve(right[order])[back]

    @cached_property
    def _factors(self) -> tuple[scipy.sparse.linalg.SuperLU, np.ndarray]:
        """Of the system with its states in the order (S,) that comes with them."""
        matrix = scipy.sparse.diags_array(self.diagonal.cpu().numpy()) - self._on_host()
        if (order := self._forward_order) is None:
            return scipy.sparse.linalg.splu(matrix.tocsc()), np.arange(self.size)
        # No row's other entries outweigh its diagonal, so it needs no pivots, nor room for dense panels.
        matrix = matrix.tocsr()[order].tocsc()[:, order]
        return scipy.sparse.linalg.splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1), order

    @cached_property
    def _dense(self) -> Tensor:
        return self.diagonal.diag().index_put_((self.edges.source, self.edges.target), -self.moves, accumulate=True)

    @cached_property
    def _eliminated(self) -> Callable[[Tensor], Tensor]:
        return elimination.solver(self._on_host(), self.leak.cpu().numpy(), self.leak.device)

    @cached_property
    def _scaled_moves(self) -> Tensor:
        edges = self.edges
        return sparse(edges.source, edges.target, self.moves / self.diagonal[edges.source], (self.size, self.size))

    def _krylov(self, right: Tensor, guess: Tensor | None) -> Tensor | None:
        """On the device, restarted on the rows that are not yet solved on their own scale. None if it stalls."""
        moves, right = self._scaled_moves, right / self.diagonal
        x = torch.zeros_like(right) if guess is None else guess
        for _ in range(_KRYLOV_ROUNDS + 1):
            residual = torch.addmv(right - x, moves, x)
            size = torch.addmv(right.abs() + x.abs(), moves, x.abs())
            residual *= ~(residual.abs() <= 100 * _RESIDUAL * size)
            worst, largest = torch.stack([residual.abs().max(), size.max()]).tolist()
            if worst <= 1e-30 * largest:
                return x
            step = bicgstab(moves, residual / worst, _RESIDUAL)
            if step is None:
                break
            x = torch.add(x, step, alpha=worst)
        return x if worst <= 100 * _RESIDUAL * largest else None
