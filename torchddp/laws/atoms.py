"""A solution that is a list of outcomes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import F64, slices, tile_size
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
        return torch.stack([mean, kernels.mean_of((self.atoms - mean[:, None]).square_(), self.probs)], 1)

    def characteristic(self, t: Tensor) -> Tensor:
        probs = self.probs.to(F64)
        out = probs.new_empty(len(self), len(t), 2)
        for part in slices(len(t), self.atoms.numel(), tile_size(t.device)):
            phase = self.atoms.to(F64)[..., None] * t[part]
            for axis, values in enumerate((phase.cos(), phase.sin())):
                out[:, part, axis] = probs @ values if self.atoms.dim() == 1 else (probs[:, None] @ values)[:, 0]
        return torch.view_as_complex(out)

    def cells(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        atoms, probs = (x.to(F64) for x in self.lists)
        sums = probs.cumsum(1)
        total = sums[:, -1:]
        goal = torch.nn.functional.pad(levels, (0, 1), value=1.0) * total
        index = torch.searchsorted(sums, goal).clamp_(max=self.width - 1)
        # From the median, so that small cells keep their digits.
        bounds = atoms.gather(1, index)
        middle = bounds[:, len(levels) // 2, None]
        partial = (atoms - middle).mul_(probs).cumsum_(1).gather(1, index)
        partial -= (sums.gather(1, index) - goal) * (bounds - middle)
        return bounds[:, :-1], cell_means(partial / total, levels) + middle

    def particles(self, spacing: Spacing) -> ReturnDistribution:
        return ReturnDistribution.unchecked(self.atoms, self.probs)

    def size(self, spacing: Spacing) -> int:
        return self.width
