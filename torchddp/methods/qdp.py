"""Quantile dynamic programming."""

import torch
from torch import Tensor

from .._core.tensors import F64
from ..bellman.particles.outcomes import Outcomes
from ..bellman.particles.step import BellmanStep
from ..laws.distribution import ReturnDistribution, quantiles
from .base import Method


class QDP(Method):
    """Equal weights at the quantiles (2 i - 1) / (2 M): the form that QR-DQN learns.

    Exact for finitely supported rewards. Other laws need root finding, which costs about ten steps of QSP.
    """

    batches = True

    def project(self, step: BellmanStep, size: int, k: int) -> ReturnDistribution:
        levels = (torch.arange(size, dtype=F64, device=step.device) + 0.5) / size

        def pick(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            atoms = quantiles(values, weights, levels.expand(len(values), -1))
            return atoms, torch.full_like(atoms, 1 / size)

        if all(family.fixed for family, _ in step.summed_edges.rewards.groups):
            return Outcomes(step.summed_edges).reduced(step.previous, pick)
        atoms = step.quantiles(levels.to(step.dtype).expand(step.num_states, -1)).cummax(1).values
        return ReturnDistribution.unchecked(atoms, torch.full_like(atoms, 1 / size))
