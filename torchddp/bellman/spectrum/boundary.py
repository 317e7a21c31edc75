"""Solved states around a part of a model, so that a finer pass over that part need not go beyond them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.spectra import FILTER, reference_modulus, stencil


@dataclass(frozen=True)
class Boundary:
    """B laws without atoms, as `Spectra` has them: their centred `gaps` (2, B, T) at `base` exp(j `spacing`).

    A polynomial through `FILTER` samples misses less than `roughness` measures, so smooth laws are known in between.
    """

    gaps: Tensor
    centre: Tensor  # (B, 1), like the next two
    width: Tensor
    is_cauchy: Tensor
    base: float
    spacing: float

    def at(self, t: Tensor) -> Tensor:
        """The characteristic functions (B, N) at `t` (N,)."""
        count = self.gaps.shape[2]
        index, weights = stencil((t.log() - math.log(self.base)) / self.spacing, FILTER)
        # Gaps are 0 beyond both ends of the table.
        weights = weights * ((index >= 0) & (index < count))
        table = t.new_zeros(len(t), count).scatter_add_(1, index.clamp_(0, count - 1), weights)
        real, imaginary = self.gaps @ table.T
        centred = torch.complex(real + reference_modulus(t * self.width, self.is_cauchy), imaginary)
        return centred * torch.polar(torch.ones_like(real), t * self.centre)
