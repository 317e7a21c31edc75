"""Iterations for x = right + moves x, with a matrix `moves` (S, S)."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import slices
from . import compiled, sliced

_STEPS = 1500
# Between two looks at the time limit, the compiled loop reads about this many entries.
_MOST_A_CALL = 1 << 26


def stepped(moves: Tensor, right: Tensor, x: Tensor, steps: int) -> Tensor:
    """`x` after so many plain `steps`."""
    is_large = len(x) >= LIMITS.plain_states and moves.is_sparse_csr and steps > 8
    is_tracked = any(y.requires_grad for y in (moves, right, x))
    if is_large and not is_tracked and (loop := compiled.loop("krylov", "stepped", x)):
        size = compiled.whole_vectors(len(x))
        matrix = sliced.by_slices(moves, size)
        own, now = (compiled.padded(compiled.array(y.expand_as(x)), size + compiled.WIDTH) for y in (right, x))
        for part in slices(steps, len(matrix[1]), _MOST_A_CALL):
            check_time()
            now = loop(*matrix, own, now, part.stop - part.start)
        return torch.from_numpy(now[: len(x)])
    for _ in range(steps):
        check_time()
        x = torch.addmv(right, moves, x)
    return x


def powers(moves: Tensor, x: Tensor, count: int) -> Tensor:
    """`x`, and then what 1 to `count` products with `moves` make of it: shape (count + 1, S)."""
    if moves.device.type != "cpu" or x.requires_grad or moves.requires_grad:
        rows = [x]
        for _ in range(count):
            rows.append(moves @ rows[-1])
        return torch.stack(rows)
    # A small product takes a fifth of the time in SciPy or NumPy.
    if moves.is_sparse_csr:
        parts = moves.values().numpy(), moves.col_indices().numpy(), moves.crow_indices().numpy()
        matrix = scipy.sparse.csr_array(parts, shape=tuple(moves.shape))
    else:
        matrix = moves.numpy()
    arrays = [x.numpy()]
    for _ in range(count):
        arrays.append(matrix @ arrays[-1])
    return torch.from_numpy(np.array(arrays))


def bicgstab(moves: Tensor, right: Tensor, goal: float) -> Tensor | None:
    """Van der Vorst's method, for sparse `moves`, until the residual is below `goal`. None if it does not get there."""

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return (top / bottom).nan_to_num_(0.0, 0.0, 0.0)

    # A shadow residual without zeros or symmetry avoids the breakdowns that sparse right sides cause.
    shadow = torch.arange(len(right), dtype=right.dtype, device=right.device).square_().mul_(0.618).sin_().add_(right)
    if len(right) >= LIMITS.plain_states and (loop := compiled.loop("krylov", "bicgstab", right)):
        size = compiled.whole_vectors(len(right))
        given = (compiled.padded(compiled.array(x), size + compiled.WIDTH) for x in (right, shadow))
        out = np.zeros(size)
        is_met = loop(*sliced.by_slices(moves, size), *given, goal, _STEPS, out)
        return torch.from_numpy(out[: len(right)]) if is_met else None
    x, residual, direction = torch.zeros_like(right), right.clone(), right.clone()
    rho, check = shadow @ residual, 12
    for count in range(1, _STEPS):
        moved = torch.addmv(direction, moves, direction, alpha=-1)
        alpha = ratio(rho, shadow @ moved)
        residual.addcmul_(moved, alpha, value=-1)
        second = torch.addmv(residual, moves, residual, alpha=-1)
        omega = ratio(second @ residual, second @ second)
        x.addcmul_(direction, alpha).addcmul_(residual, omega)
        residual.addcmul_(second, omega, value=-1)
        if count == check:
            left = float(residual.abs().max())
            if not left > goal:
                return x if left <= goal else None
            # Aim the next look at where this rate ends, since each look waits for the device.
            needed = count * (np.log(goal) / np.log(min(left, 0.5)) - 1)
            check += int(min(max(needed, 3 + count / 16), count))
        before, rho = rho, shadow @ residual
        direction = torch.addcmul(
            residual, direction.addcmul_(moved, omega, value=-1), ratio(rho * alpha, before * omega)
        )
    return None
