"""The protocol of a solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.tensors import F64, block_size, slices
from .._core.threads import side_by_side
from ..kernels.condense import widened
from .distribution import ReturnDistribution
from .spacing import Spacing


class Solution(ABC):
    """The laws of R states. Subclasses are dataclasses of tensors, numbers and other solutions, so files can hold them.

    Arguments and results are float64 of shape (R, N). Methods may hold a few copies of the solution: use `read`.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    @abstractmethod
    def width(self) -> int:
        """The numbers held for each state."""

    @abstractmethod
    def __getitem__(self, rows: Tensor | slice) -> "Solution": ...

    @abstractmethod
    def cdf(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def quantiles(self, levels: Tensor) -> Tensor: ...

    @abstractmethod
    def integrated_quantile(self, levels: Tensor) -> Tensor:
        """The integral of the quantile function from 0 to each level."""

    @abstractmethod
    def moments(self) -> Tensor:
        """The mean and the variance: shape (R, 2)."""

    @abstractmethod
    def particles(self, spacing: Spacing) -> ReturnDistribution:
        """With atoms kept, and the rest cut into the cells of `spacing`."""

    @abstractmethod
    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        """E exp(i t G) at the frequencies `t` (J,): complex, of shape (R, J). Atoms may take the compiled loop."""

    def cells(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The quantiles (R, K) at ascending `levels` (K,), and the means (R, K + 1) before, between and after them."""
        rows = levels.expand(len(self), -1).contiguous()
        sums = self.integrated_quantile(torch.nn.functional.pad(rows, (0, 1), value=1.0))
        return self.quantiles(rows), cell_means(sums, levels)

    def size(self, spacing: Spacing) -> int:
        """How many `particles` a state has."""
        return spacing.size

    def compacted(self) -> "Solution":
        """The same laws, without what they share with a larger solution."""
        return self

    def sf(self, x: Tensor) -> Tensor:
        return 1 - self.cdf(x)

    def integrated_upper_quantile(self, shares: Tensor) -> Tensor:
        """The integral of the quantile function over the highest `shares`."""
        return self.integrated_quantile(torch.ones_like(shares[:, :1])) - self.integrated_quantile(1 - shares)

    def density(self, x: Tensor, blur: Tensor) -> Tensor:
        """Atoms are spread by `blur` (R, 1) to either side."""
        return (self.cdf(x + blur) - self.cdf(x - blur)) / (2 * blur)


def cell_masses(levels: Tensor) -> Tensor:
    return levels.diff(prepend=levels.new_zeros(1), append=levels.new_ones(1))


def cell_means(sums: Tensor, levels: Tensor) -> Tensor:
    """From the integrated quantiles (R, K + 1) at `levels` (K,) and at 1."""
    return sums.diff(dim=1, prepend=sums.new_zeros(len(sums), 1)) / cell_masses(levels)


def wave(phase: Tensor) -> Tensor:
    """exp(i `phase`)."""
    return torch.complex(phase.cos(), phase.sin())


def read(solution: Solution, function: Callable[..., Tensor], *tensors: Tensor, rows: Tensor | None = None) -> Tensor:
    """`function(part, *tensors)` for blocks of `rows` (all by default), so that temporaries stay small."""
    count = len(solution) if rows is None else len(rows)
    cost = solution.width + 8 * max([0, *(tensor.shape[1] for tensor in tensors)])

    def block(part: slice) -> Tensor:
        return function(solution[part if rows is None else rows[part]], *(tensor[part] for tensor in tensors))

    blocks = list(slices(count, cost, block_size(solution.device))) if count else [slice(0, 0)]
    is_tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    parts = list(map(block, blocks)) if is_tracked else side_by_side(block, blocks, solution.device)
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def all_particles(solution: Solution, spacing: Spacing, dtype: torch.dtype | None = F64) -> ReturnDistribution:
    """`solution.particles`, built in blocks of rows. Without a `dtype`, particles keep their own."""
    size = solution.size(spacing)
    blocks = list(slices(len(solution), 4 * size, block_size(solution.device)))
    if len(blocks) <= 1 or solution.width == size:
        return solution.particles(spacing).to(dtype=dtype)
    atoms, probs = (torch.empty(len(solution), size, dtype=dtype or F64, device=solution.device) for _ in range(2))
    for rows in blocks:
        part = padded(solution[rows].particles(spacing), size)
        atoms[rows], probs[rows] = part.atoms, part.probs
    return ReturnDistribution.unchecked(atoms, probs)


def padded(particles: ReturnDistribution, size: int) -> ReturnDistribution:
    """With copies of the last atom, of no weight, up to `size`."""
    if size == particles.atoms.shape[1]:
        return particles
    return ReturnDistribution.unchecked(*widened(particles.atoms, particles.probs, size))
