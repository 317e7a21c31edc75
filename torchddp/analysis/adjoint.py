"""The adjoint of the fixed point on cells: the test function f = g + T* f, for the g of a reading.

Its product with the defect of the solution under the step is how far the cells' own fixed point is from the solution,
in that reading (the dual-weighted residual of Becker and Rannacher). Where that is large, so is the gradient's error.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.warnings import warn
from ..model import linear
from ..model.edges import Edges
from .cells import Cells, CellStep, Measures

#: The adjoint is summed until this share of it is left. A longer run counts as having reached the fixed point.
FADE = 1e-4
# A reading that the cells miss by more than this share is warned about.
_DOUBT = 0.05
# The most unknowns of a dense solve; and how many of its operations take the time of a sparse entry, and of a product.
_DENSE_SIZE, _ENTRY_COST, _PRODUCT_COST = 6144, 30, 6e5
# Above this many terms, a Krylov method is tried before the sum. Its residual is looked at after each run of steps.
_KRYLOV_FROM, _KRYLOV_RUN = 600, 16


class Adjoint:
    def __init__(self, edges: Edges, cells: Cells) -> None:
        self._edges, self._cells = edges, cells

    @cached_property
    def _merged(self) -> Edges:
        return self._edges.merged()

    def solve(self, of_law: Tensor | None, of_flow: Tensor | None) -> list[Tensor | None]:
        """The adjoints (2, S, C) of the law and the flow. The law's is known up to a constant in each state."""
        edges, count = self._merged, self._cells.mass.shape[1]
        matrices = CellStep(edges, count).transposed(self._cells)
        if not matrices:
            return [of_law, of_flow]
        steps, size = linear.steps_to_fade(edges, 1.0, FADE, LIMITS.steps), matrices[0].shape[0]
        step_cost = sum(_ENTRY_COST * len(matrix.values()) + _PRODUCT_COST for matrix in matrices)
        is_dense = size <= _DENSE_SIZE and (size**3 < steps * step_cost or steps == LIMITS.steps)
        # The flow is discounted once more than the law.
        discount = edges.extreme(edges.discount, largest=True)[:, None]
        solve = self._dense if is_dense else partial(self._iterated, steps=steps)
        pairs = (of_law, None), (of_flow, discount)
        return [None if given is None else solve(matrices, given, factor) for given, factor in pairs]

    def _dense(self, matrices: list[Tensor], given: Tensor, factor: Tensor | None) -> Tensor:
        system = matrices[0].to_dense()
        for matrix in matrices[1:]:
            system += matrix.to_dense()
        system = system.view(len(system), -1, 2).transpose(1, 2).reshape(system.shape)
        if factor is None:
            values = system.view(*given.shape, -1)[0]
            values -= self._cells.mass[:, None] @ values
        else:
            system *= factor.expand_as(given).flatten()
        system.neg_().diagonal().add_(1)
        return torch.linalg.solve_ex(system, given.flatten()).result.view_as(given)

    def _iterated(self, matrices: list[Tensor], given: Tensor, factor: Tensor | None, steps: int) -> Tensor:
        def back(function: Tensor) -> Tensor:
            flat = (function if factor is None else function * factor).movedim(0, -1).flatten()
            return sum((matrix @ flat for matrix in matrices[1:]), matrices[0] @ flat).view_as(given)

        def size(function: Tensor) -> Tensor:
            return _size(self._cells, function, is_centred=factor is None)

        def system(function: Tensor) -> Tensor:
            moved = back(function)
            if factor is None:
                moved[0] -= (moved[0] * self._cells.mass).sum(1, keepdim=True)
            return function - moved

        found = _bicgstab(system, size, given, self._cells, steps) if steps > _KRYLOV_FROM else None
        return _summed(back, size, given, steps) if found is None else found


def _summed(back: Callable[[Tensor], Tensor], size: Callable[[Tensor], Tensor], given: Tensor, steps: int) -> Tensor:
    """At least `steps` terms. A far tail may be made of just those episodes that last longer."""
    total, term, done = given.clone(), given, 0
    while done < LIMITS.steps:
        run = min(steps if done == 0 else 1 + done // 4, LIMITS.steps - done)
        for _ in range(run):
            term = back(term)
            total += term
        done += run
        if not bool(size(term) * done > 20 * FADE * size(total)):
            return total
    warn(f"this gradient leaves out what happens after {LIMITS.steps} steps; solve fewer states with start=")
    return total


def _bicgstab(
    system: Callable[[Tensor], Tensor], size: Callable[[Tensor], Tensor], right: Tensor, cells: Cells, steps: int
) -> Tensor | None:
    """Van der Vorst's method, in the inner product of the law. None if it takes a third as long as `steps` terms."""
    weights = torch.stack([cells.mass, cells.mass * cells.gaps**2])

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second * weights).sum()

    x, residual, direction, rho = torch.zeros_like(right), right, right, dot(right, right)
    for count in range(1, steps // 6):
        moved = system(direction)
        alpha = (rho / dot(right, moved)).nan_to_num(0.0, 0.0, 0.0)
        residual = residual - alpha * moved
        second = system(residual)
        omega = (dot(second, residual) / dot(second, second)).nan_to_num(0.0, 0.0, 0.0)
        x, residual = x + alpha * direction + omega * residual, residual - omega * second
        before, rho = rho, dot(right, residual)
        direction = residual + (rho * alpha / (before * omega)).nan_to_num(0.0, 0.0, 0.0) * (direction - omega * moved)
        if count % _KRYLOV_RUN == 0:
            # What is left may add up over all the steps, also in cells that have next to no mass.
            left = (right - system(x))[0].abs()
            is_small = (left * cells.mass).sum() * steps <= 10 * FADE * size(x)
            if bool(is_small & (left.max() * steps <= 10 * FADE * x[0].abs().max())):
                return x
    return None


def _size(cells: Cells, function: Tensor, is_centred: bool) -> Tensor:
    """The mean absolute value of a test function, summed over the states."""
    values = function[0] - (function[0] * cells.mass).sum(1, keepdim=True) if is_centred else function[0]
    return (values.abs() * cells.mass).sum()


class _Settled(torch.autograd.Function):
    """The identity on one step's measures. Its backward pass adds what all earlier steps contribute, and checks."""

    @staticmethod
    def forward(ctx: Any, law: Tensor, flow: Tensor, cells: Cells, adjoint: Adjoint | None) -> tuple[Tensor, Tensor]:
        ctx.cells, ctx.adjoint, ctx.defect = cells, adjoint, law.detach() - cells.law
        ctx.set_materialize_grads(False)
        return law.clone(), flow.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_law: Tensor | None, of_flow: Tensor | None) -> Any:
        given = [of_law, of_flow]
        totals = given if ctx.adjoint is None else ctx.adjoint.solve(of_law, of_flow)
        miss = 0.0
        for first, total, is_law in zip(given, totals, (True, False)):
            if first is not None and total is not None:
                # A centred function has half of its absolute value on each side.
                size = _size(ctx.cells, first, is_law) / (2 if is_law else 1)
                size += (first[1].abs() * ctx.cells.mass * ctx.cells.gaps).sum()
                noise = 1e-9 * _size(ctx.cells, total, is_centred=False) + 1e-300
                miss = max(miss, float((total * ctx.defect).sum().abs() / (size + noise)))
        if miss > _DOUBT:
            warn(
                f"this gradient may be off by about {min(miss, 1):.0%}, since the cells that carry it disagree with "
                "the solution there; read a level nearer to the middle, solve more accurately, or solve fewer states "
                "with start="
            )
        return *totals, None, None


def settled(measures: Measures, adjoint: Adjoint | None = None) -> Measures:
    """`measures`, checked against their cells in the backward pass. With `adjoint`, they are a fixed point."""
    law, flow = _Settled.apply(measures.law, measures.flow, measures.cells, adjoint)
    law = law if measures.law.requires_grad else law.detach()
    return Measures(measures.cells, law, flow if measures.flow.requires_grad else flow.detach())
