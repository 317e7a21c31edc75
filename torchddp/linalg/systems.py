"""Linear systems x = b + W x on an edge list, which stay exact where episodes end very rarely.

The diagonal of I - W is built as the sum of all that leaves a state, never as 1 - p.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._core.tensors import sparse
from ..kernels.krylov import bicgstab

# Up to these sizes a dense, then a sparse, factorisation is quick whatever the pattern. Above, it may fill in.
_DENSE_STATES, _DIRECT_STATES = 128, 1500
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
        terms = torch.stack([edges.prob, edges.prob - weights, self.moves])
        total, leak, moving = terms.new_zeros(3, edges.rows).index_add_(1, edges.source, terms)
        #: What each row loses. Rows of a part of a model lose the rest of their probability too.
        self.leak = leak + torch.where(total < 1 - 1e-9, 1 - total, 0.0)
        self.diagonal = self.leak + moving

    def solve(self, right: Tensor, guess: Tensor | None = None) -> Tensor:
        """`right` is (S,), or (S, N) for a direct solve."""
        if self.size <= _DENSE_STATES and not self._is_stiff:
            return torch.linalg.solve_ex(self._dense, right).result
        is_iterative = self.size > _DIRECT_STATES and right.dim() == 1 and not self._is_stiff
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
        """On the host, by a factorisation that is kept."""
        solver = self._eliminated if self._is_stiff else self._factored
        return torch.from_numpy(solver(right.cpu().numpy())).to(right.device)

    @cached_property
    def _is_stiff(self) -> bool:
        if self.is_discounted:
            return False
        is_leaky, gains = torch.stack([(self.leak * _STIFF >= self.diagonal).all(), (self.leak < 0).any()]).tolist()
        if is_leaky or gains:
            return False
        moves = self._krylov(self.diagonal, None) if self.size > _DIRECT_STATES else None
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
        return scipy.sparse.linalg.splu(
            (scipy.sparse.diags_array(self.diagonal.cpu().numpy()) - self._on_host()).tocsc()
        ).solve

    @cached_property
    def _dense(self) -> Tensor:
        return self.diagonal.diag().index_put_((self.edges.source, self.edges.target), -self.moves, accumulate=True)

    @cached_property
    def _eliminated(self) -> Solver:
        """State elimination without a subtraction (Grassmann, Taksar and Heyman), an independent set at a time."""
        moves, leak, rounds = self._on_host(), self.leak.cpu().numpy(), []
        shuffle = np.random.default_rng(0)
        while len(leak):
            links = (moves + moves.T).tocoo()
            rank = np.bincount(links.row, minlength=len(leak)) + shuffle.random(len(leak))
            stays = np.zeros(len(leak), dtype=bool)
            stays[links.row[rank[links.row] > rank[links.col]]] = True
            gone, kept = np.flatnonzero(~stays), np.flatnonzero(stays)
            onward, into = moves[gone][:, kept], moves[kept][:, gone]
            inverse = scipy.sparse.diags_array(1 / (leak[gone] + onward.sum(1)), format="csr")
            rounds.append((gone, kept, inverse, onward, into))
            moves = moves[kept][:, kept] + into @ (inverse @ onward)
            moves = (scipy.sparse.triu(moves, 1) + scipy.sparse.tril(moves, -1)).tocsr()
            leak = leak[kept] + into @ (inverse @ leak[gone])

        def solve(right: np.ndarray) -> np.ndarray:
            own = []
            for gone, kept, inverse, _, into in rounds:
                own.append(inverse @ right[gone])
                right = right[kept] + into @ own[-1]
            for (gone, kept, inverse, onward, _), part in zip(rounds[::-1], own[::-1]):
                x = np.empty((len(gone) + len(kept), *right.shape[1:]))
                x[kept], x[gone] = right, part + inverse @ (onward @ right)
                right = x
            return right

        return solve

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
