"""A solution that is a list of outcomes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import F64
from ..kernels import reading
from . import distribution as kernels
from .base import Solution, cell_means
from .distribution import ReturnDistribution
from .spacing import Spacing


@dataclass(frozen=True)
class Atoms(Solution):
    """Sorted `atoms` (R, M), or (M,) if the states share them, and their `probs` (R, M)."""

    atoms: Tensor
    probs: Tensor

    @classmethod
    def of(cls, particles: ReturnDistribution) -> "Atoms":
        shared = particles.shared_atoms
        return cls(particles.atoms if shared is None else shared, particles.probs)

    @classmethod
    def points(cls, places: Tensor) -> "Atoms":
        return cls(places[:, None], torch.ones_like(places)[:, None])

    def __len__(self) -> int:
        return len(self.probs)

    @property
    def device(self) -> torch.device:
        return self.probs.device

    @property
    def width(self) -> int:
        return self.probs.shape[1]

    @property
    def lists(self) -> tuple[Tensor, Tensor]:
        """The atoms and the weights, both (R, M)."""
        return self.atoms.expand_as(self.probs), self.probs

    def __getitem__(self, rows: Tensor | slice) -> "Atoms":
        return Atoms(self.atoms if self.atoms.dim() == 1 else self.atoms[rows], self.probs[rows])

    def cdf(self, x: Tensor) -> Tensor:
        return kernels.mass_below(self.atoms, self.probs, x)

    def sf(self, x: Tensor) -> Tensor:
        return kernels.mass_above(self.atoms, self.probs, x)

    def quantiles(self, levels: Tensor) -> Tensor:
        return kernels.quantiles(*self.lists, levels).to(F64)

    def integrated_quantile(self, levels: Tensor) -> Tensor:
        return kernels.integrated_quantile(*self.lists, levels)

    def integrated_upper_quantile(self, shares: Tensor) -> Tensor:
        return kernels.integrated_quantile(self.lists[0].flip(1), self.probs.flip(1), shares)

    def moments(self) -> Tensor:
        mean = kernels.mean_of(*self.lists)
        return torch.stack([mean, kernels.variance_of(*self.lists, mean)], 1)

    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        return reading.characteristic(self.atoms, self.probs, t, is_compiled)

    def cells(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        bounds, sums, middle = reading.cells(*self.lists, torch.nn.functional.pad(levels, (0, 1), value=1.0), False)
        return bounds[:, :-1], cell_means(sums, levels) + middle

    def particles(self, spacing: Spacing) -> ReturnDistribution:
        return ReturnDistribution.unchecked(self.atoms, self.probs)

    def size(self, spacing: Spacing) -> int:
        return self.width
