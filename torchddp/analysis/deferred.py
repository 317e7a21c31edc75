"""Gradients of readings that are worked out only in the backward pass, a block of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.precision import full_precision
from ..certify.solved import Perturbed
from ..model.edges import Edges

#: From edges, the laws after them and points (rows, N): runs of rows, each with a tensor that has their gradient.
Changes = Callable[[Edges, Perturbed, Tensor], Iterator[tuple[slice, Tensor]]]


def deferred(changes: Changes, edges: Edges, later: Perturbed, x: Tensor) -> Tensor:
    """Zeros like `x`, with the gradient of `changes`. The discrete rewards of `edges` must be listed."""

    def of_tensors(x: Tensor, *tensors: Tensor) -> Iterator[tuple[slice, Tensor]]:
        prob, discount, loc, scale, shapes, velocity, shift, gain = tensors
        rewards = replace(edges.rewards, loc=loc, scale=scale, shapes=shapes)
        own = replace(edges, prob=prob, discount=discount, rewards=rewards)
        return changes(own, later._replace(velocity=velocity, shift=shift, gain=gain), x)

    model = edges.prob, edges.discount, edges.rewards.loc, edges.rewards.scale, edges.rewards.shapes
    return _Deferred.apply(of_tensors, x, *model, later.velocity, later.shift, later.gain)


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, changes: Callable[..., Iterator[tuple[slice, Tensor]]], *tensors: Tensor) -> Tensor:
        ctx.changes = changes
        ctx.save_for_backward(*tensors)
        return torch.zeros_like(tensors[0])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        leaves = [x.detach().requires_grad_(needs) for x, needs in zip(ctx.saved_tensors, ctx.needs_input_grad[1:])]
        with torch.enable_grad(), full_precision():
            for rows, change in ctx.changes(*leaves):
                if change.requires_grad:
                    change.backward(gradient[rows], retain_graph=True)
        return None, *(leaf.grad for leaf in leaves)
