"""Solutions made of others: two parts of each law, or parts of the states."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import F64, any_on_host, as_slice, grouped
from ..kernels import compiled
from .atoms import Atoms
from .base import Solution, cell_means, padded
from .distribution import ReturnDistribution, cumulative
from .spacing import Spacing


@dataclass(frozen=True)
class Mixed(Solution):
    """The law `rest` with probability `share` (R, 1), and otherwise `atoms`."""

    atoms: Atoms
    rest: Solution
    share: Tensor
    #: (R, 1), if the atoms stand for a density: the most that they need be spread by.
    blur: Tensor | None = None

    def __len__(self) -> int:
        return len(self.share)

    @property
    def device(self) -> torch.device:
        return self.share.device

    @property
    def width(self) -> int:
        return self.atoms.width + self.rest.width

    def __getitem__(self, rows: Tensor | slice) -> "Mixed":
        return Mixed(
            self.atoms[rows], self.rest[rows], self.share[rows], None if self.blur is None else self.blur[rows]
        )

    def cdf(self, x: Tensor) -> Tensor:
        return torch.lerp(self.atoms.cdf(x), self.rest.cdf(x), self.share)

    def sf(self, x: Tensor) -> Tensor:
        return torch.lerp(self.atoms.sf(x), self.rest.sf(x), self.share)

    def density(self, x: Tensor, blur: Tensor) -> Tensor:
        own = blur if self.blur is None else torch.minimum(blur, self.blur)
        return torch.lerp(self.atoms.density(x, own), self.rest.density(x, blur), self.share)

    def _split(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The quantiles, and how far each level reaches into `rest`."""
        atoms, sums = self.atoms.lists[0], cumulative(self.atoms.probs) * (1 - self.share)
        # Bisect for the first atom at which the whole CDF reaches the level. One past the last stands for none.
        low, high = (
            torch.zeros_like(levels, dtype=torch.long),
            torch.full_like(levels, atoms.shape[1], dtype=torch.long),
        )
        goal = (levels * (1 - 1e-12)).clamp_(min=1e-300)
        for _ in range(atoms.shape[1].bit_length()):
            middle = ((low + high) // 2).clamp_(max=atoms.shape[1] - 1)
            reached = sums.gather(1, middle + 1) + self.share * self.rest.cdf(atoms.gather(1, middle)) >= goal
            low, high = torch.where(reached, low, middle + 1), torch.where(reached, middle, high)
        place = atoms.gather(1, high.clamp(max=atoms.shape[1] - 1))
        is_past = high == atoms.shape[1]
        own = ((levels - sums.gather(1, high)) / self.share).nan_to_num_(1.0).clamp_(0, 2)
        within = torch.where(is_past, 1.0, self.rest.cdf(place))
        is_atom = ~is_past & ((own > within) | (within <= 0) | (self.share == 0))
        before = torch.where(high > 0, atoms.gather(1, (high - 1).clamp(min=0)), -torch.inf)
        return torch.where(is_atom, place, self.rest.quantiles(own.clamp(max=1)).clamp(min=before)), torch.minimum(
            own, within
        )

    def quantiles(self, levels: Tensor) -> Tensor:
        return self._split(levels.to(F64))[0]

    def integrated_quantile(self, levels: Tensor) -> Tensor:
        return self._integrated(levels, self._split(levels)[1])

    def cells(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.nn.functional.pad(levels, (0, 1), value=1.0).expand(len(self), -1)
        bounds, own = self._split(rows)
        return bounds[:, :-1], cell_means(self._integrated(rows, own), levels)

    def _integrated(self, levels: Tensor, own: Tensor) -> Tensor:
        other = ((levels - own * self.share) / (1 - self.share)).nan_to_num_(0.0).clamp_(0, 1)
        return torch.lerp(self.atoms.integrated_quantile(other), self.rest.integrated_quantile(own), self.share)

    def moments(self) -> Tensor:
        first, second = self.atoms.moments(), self.rest.moments()
        mixed = torch.lerp(first, second, self.share)
        mixed[:, 1:] += self.share * (1 - self.share) * (first[:, :1] - second[:, :1]) ** 2
        return mixed

    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        return (
            self.atoms.characteristic(t, is_compiled) * (1 - self.share)
            + self.rest.characteristic(t, is_compiled) * self.share
        )

    def size(self, spacing: Spacing) -> int:
        return self.atoms.width + self.rest.size(spacing)

    def particles(self, spacing: Spacing) -> ReturnDistribution:
        rest, (atoms, probs) = self.rest.particles(spacing), self.atoms.lists
        atoms, order = torch.cat([atoms, rest.atoms], 1).sort(dim=1, stable=True)
        probs = torch.cat([probs * (1 - self.share), rest.probs * self.share], 1)
        return ReturnDistribution.unchecked(atoms, probs.gather(1, order))


@dataclass(frozen=True)
class Stitched(Solution):
    """State r is row `row[r]` of `parts[part[r]]`."""

    parts: tuple[Solution, ...]
    part: Tensor
    row: Tensor

    def __len__(self) -> int:
        return len(self.part)

    @property
    def device(self) -> torch.device:
        return self.part.device

    @property
    def width(self) -> int:
        return max(part.width for part in self.parts) + 1

    def __getitem__(self, rows: Tensor | slice) -> "Stitched":
        return Stitched(self.parts, self.part[rows], self.row[rows])

    def pieces(self, copies: bool = False) -> Iterator[tuple[Tensor, Solution]]:
        for index, here in grouped(self.part):
            yield here, self.parts[index][self.row[here] if copies else as_slice(self.row[here])]

    def compacted(self) -> Solution:
        """A copy that holds only its own rows of the parts."""
        if len(self) and not any_on_host(self.part != self.part[:1], otherwise=True):
            return self.parts[int(self.part[0])][self.row].compacted()
        return stitched(len(self), [(here, part.compacted()) for here, part in self.pieces(copies=True)])

    def _each(self, function: Callable[[Solution], Callable[..., Tensor]], width: int, *tensors: Tensor) -> Tensor:
        out = torch.empty(len(self), width, dtype=F64, device=self.device)
        with compiled.pieces_of(len(self) * self.width // 2):
            for rows, part in self.pieces():
                here = as_slice(rows)
                out[here] = function(part)(*(tensor[here] for tensor in tensors))
        return out

    def cdf(self, x: Tensor) -> Tensor:
        return self._each(lambda part: part.cdf, x.shape[1], x)

    def sf(self, x: Tensor) -> Tensor:
        return self._each(lambda part: part.sf, x.shape[1], x)

    def density(self, x: Tensor, blur: Tensor) -> Tensor:
        return self._each(lambda part: part.density, x.shape[1], x, blur)

    def quantiles(self, levels: Tensor) -> Tensor:
        return self._each(lambda part: part.quantiles, levels.shape[1], levels)

    def integrated_quantile(self, levels: Tensor) -> Tensor:
        return self._each(lambda part: part.integrated_quantile, levels.shape[1], levels)

    def integrated_upper_quantile(self, shares: Tensor) -> Tensor:
        return self._each(lambda part: part.integrated_upper_quantile, shares.shape[1], shares)

    def moments(self) -> Tensor:
        return self._each(lambda part: part.moments, 2)

    def characteristic(self, t: Tensor, is_compiled: bool = False) -> Tensor:
        out = torch.empty(len(self), len(t), dtype=torch.complex128, device=self.device)
        for here, part in self.pieces():
            out[here] = part.characteristic(t, is_compiled)
        return out

    def cells(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        both = self._each(lambda part: lambda: torch.cat(part.cells(levels), 1), 2 * len(levels) + 1)
        return both[:, : len(levels)], both[:, len(levels) :]

    def size(self, spacing: Spacing) -> int:
        return max([1, *(self.parts[index].size(spacing) for index in self.part.unique().tolist())])

    def particles(self, spacing: Spacing) -> ReturnDistribution:
        size = self.size(spacing)
        atoms, probs = (torch.empty(len(self), size, dtype=F64, device=self.device) for _ in range(2))
        for here, part in self.pieces():
            own = padded(part.particles(spacing), size)
            atoms[here], probs[here] = own.atoms.to(F64), own.probs.to(F64)
        return ReturnDistribution.unchecked(atoms, probs)


def stitched(count: int, pieces: Sequence[tuple[Tensor, Solution]]) -> Solution:
    """The solution of `count` states from pieces (ascending states, their solution). Later pieces count."""
    if len(pieces[-1][0]) == count:
        return pieces[-1][1]
    parts: list[Solution] = []
    part, row = (pieces[0][0].new_zeros(count) for _ in range(2))
    for states, solution in pieces:
        if isinstance(solution, Stitched):
            part[states], row[states] = solution.part + len(parts), solution.row
            parts += solution.parts
        else:
            part[states], row[states] = len(parts), torch.arange(len(states), device=states.device)
            parts.append(solution)
    return Stitched(tuple(parts), part, row)
