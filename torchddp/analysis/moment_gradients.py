"""The exact mean and variance of the return, differentiable in the model. A moment that does not exist counts as 0."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..linalg.systems import System
from ..model.edges import Edges
from ..model.linear import Moments


class MomentStep:
    """The recursion of the moments along `edges`, whose discrete rewards are listed."""

    def __init__(self, edges: Edges) -> None:
        self._edges = edges
        self._rewards = Moments(edges.rewards.tracked_mean(), edges.rewards.tracked_variance())

    def __call__(self, later: Moments) -> Moments:
        mean = self._mean(later.mean)
        return Moments(mean, self._variance(mean, later))

    def _mean(self, later: Tensor) -> Tensor:
        edges = self._edges
        return edges.total(self._rewards.mean + edges.discount * later[edges.target])

    def _variance(self, mean: Tensor, later: Moments) -> Tensor:
        edges = self._edges
        offset = self._rewards.mean + edges.discount * later.mean[edges.target] - mean[edges.source]
        return edges.total(self._rewards.variance + offset**2 + edges.discount**2 * later.variance[edges.target])

    def fixed_point(self) -> Moments:
        """By the implicit function theorem."""
        edges = replace(self._edges, prob=self._edges.prob.detach(), discount=self._edges.discount.detach())
        once, twice = edges.prob * edges.discount, edges.prob * edges.discount**2
        zero = once.new_zeros(edges.rows)
        mean = System(edges, once).solve(self._mean(zero).detach())
        mean = _Implicit.apply(self._mean(mean), edges, once)
        variance = System(edges, twice).solve(self._variance(mean, Moments(mean, zero)).detach())
        return Moments(mean, _Implicit.apply(self._variance(mean, Moments(mean, variance)), edges, twice))


class _Implicit(torch.autograd.Function):
    """The identity on one step from a fixed point of x = b + W x. Its backward pass solves the transposed system."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, edges: Edges, weights: Tensor) -> Tensor:
        ctx.edges, ctx.weights = edges, weights
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        edges = ctx.edges
        # Reversed edges have no probabilities, so all that their weights leave of 1 is the leak.
        reverse = replace(edges, source=edges.target, target=edges.source, prob=torch.zeros_like(edges.prob))
        return System(reverse, ctx.weights).solve(gradient.contiguous()), None, None
