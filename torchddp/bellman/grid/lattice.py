"""Moving weights along a lattice by whole steps, without a discount. Mass must stay off the grid's ends."""

import scipy.fft
import torch
from torch import Tensor

from ...model.edges import Edges
from ...rewards.table import Rewards
from .shared import SharedStep, onward_laws


class Shifts:
    """Fixed rewards that are whole numbers of cells: exact."""

    one_law_a_call = False

    def __init__(self, laws: Rewards, unit: float) -> None:
        self.cells = (laws.loc / unit).round().long()
        self.reach = int(self.cells.abs().max()) if len(laws) else 0

    def move(self, weights: Tensor, laws: Tensor | int, out: Tensor) -> None:
        windows = torch.nn.functional.pad(weights, (self.reach, self.reach)).unfold(1, weights.shape[1], 1)
        out.copy_(windows[torch.arange(len(weights), device=weights.device), self.reach - self.cells[laws]])


class Convolutions:
    """Counts and tables with many outcomes, by FFT. Weights below its rounding become 0."""

    one_law_a_call = False

    def __init__(self, laws: Rewards, unit: float, size: int) -> None:
        self.length = scipy.fft.next_fast_len(size, True)
        self.spectra = torch.fft.rfft(_table(laws, unit, 0, self.length)) if len(laws) else laws.loc

    def move(self, weights: Tensor, laws: Tensor | int, out: Tensor) -> None:
        moved = torch.fft.irfft(torch.fft.rfft(weights, self.length) * self.spectra[laws], self.length)
        torch.mul(moved[:, : out.shape[1]], moved[:, : out.shape[1]] > 4e-16 * moved.amax(1, keepdim=True), out=out)


def _table(laws: Rewards, unit: float, first: int, size: int) -> Tensor:
    """Each law's weights (L, size) on the cells from `first` on, around a circle."""
    origin, weight, outcomes = laws.listed()
    column = ((outcomes.loc / unit).round().long() - first) % size
    return weight.new_zeros(len(laws), size).index_put_((origin, column), weight, accumulate=True)


def lattice_step(edges: Edges, first: int, size: int, unit: float) -> SharedStep:
    """The grid is `first`, `first` + 1, ... times `unit`."""
    laws = onward_laws(edges)[2]
    is_fixed = all(family.fixed for family, _ in laws.groups)
    mover = Shifts(laws, unit) if is_fixed else Convolutions(laws, unit, size)
    return SharedStep(edges, mover, lambda last: _table(last, unit, first, size), size, edges.rows, edges.prob.dtype)
