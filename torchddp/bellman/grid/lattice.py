"""Moving weights on an evenly spaced shared grid: by one spectrum for each law, or by whole steps."""

import math

import scipy.fft
import torch
from torch import Tensor

from ..._tensors import F64, block_size, slices
from ...model.edges import Edges
from ...rewards.table import Rewards
from .matrices import drop_tiny, settle
from .shared import SharedStep, onward_laws

# A law is cut off where this much of it is left.
_TAIL = 1e-10
# Up to this size the grid is discounted by a dense product; above, its quadratic cost gives way to a scatter.
_DENSE_SIZE = 512
#: The variance, in squared cells, that discounting the grid adds, wherever an atom lands.
DISCOUNT_VARIANCE = 0.25


class Spectra:
    """Spread the discounted atoms over three cells each (a quadratic B-spline), then convolve with the law by FFT."""

    one_law_a_call = False

    def __init__(self, laws: Rewards, gamma: float, atoms: Tensor, dtype: torch.dtype) -> None:
        size, device = len(atoms), atoms.device
        origin, cell = float(atoms[0]), (float(atoms[-1]) - float(atoms[0])) / (size - 1)
        # Atom j goes to gamma j + 1 on a working grid; a reward r then moves it by (r - drift) / cell on the real one.
        position = gamma * torch.arange(size, dtype=F64, device=device) + 1
        drift = (1 - gamma) * origin + cell
        nearest = position.round()
        self.width = int(nearest[-1]) + 2
        offset = position - nearest
        self.shares = torch.stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2]).to(dtype)
        self.places = nearest.long() + torch.arange(-1, 2, device=device)[:, None]
        lowest = (float(laws.quantile(_TAIL).min()) - drift) / cell
        highest = (float(laws.quantile(_TAIL, upper=True).max()) - drift) / cell
        self.first = math.floor(min(max(lowest, -self.width), -1))
        last = math.ceil(max(min(highest, size), size - self.width + 1, self.first + 1))
        self.length = scipy.fft.next_fast_len(self.width + last - self.first, real=True)
        self.dense = None
        if size <= _DENSE_SIZE:
            self.dense = self.shares.new_zeros(size, self.width).scatter_add_(1, self.places.T, self.shares.T)
        moves = drift + cell * torch.arange(self.first, last + 1, dtype=F64, device=device)
        self.spectra = torch.empty(len(laws), self.length // 2 + 1, dtype=dtype.to_complex(), device=device)
        for part in slices(len(laws), self.length, block_size(device)):
            self.spectra[part] = torch.fft.rfft(settle(laws[part], moves), self.length)
        #: The points between which the laws themselves are split.
        self.law_grid = moves

    def move(self, weights: Tensor, laws: Tensor | int, out: Tensor) -> None:
        padded = weights.new_zeros(len(weights), self.length)
        if self.dense is not None:
            torch.mm(drop_tiny(weights), self.dense, out=padded[:, : self.width])
        else:
            for places, shares in zip(self.places, self.shares):
                padded.scatter_add_(1, places.expand_as(weights), weights * shares)
        moved = torch.fft.irfft(torch.fft.rfft(padded).mul_(self.spectra[laws]), self.length)
        start, stop = -self.first, out.shape[1] - self.first
        moved[:, start] += moved[:, :start].sum(1)
        moved[:, stop - 1] += moved[:, stop:].sum(1)
        torch.clamp(moved[:, start:stop], min=0, out=out)


class Shifts:
    """Fixed rewards that are whole numbers of cells, without a discount: exact. Mass must stay off the grid's ends."""

    one_law_a_call = False

    def __init__(self, laws: Rewards, unit: float) -> None:
        self.cells = (laws.loc / unit).round().long()
        self.reach = int(self.cells.abs().max()) if len(laws) else 0

    def move(self, weights: Tensor, laws: Tensor | int, out: Tensor) -> None:
        windows = torch.nn.functional.pad(weights, (self.reach, self.reach)).unfold(1, weights.shape[1], 1)
        out.copy_(windows[torch.arange(len(weights), device=weights.device), self.reach - self.cells[laws]])


def shift_step(edges: Edges, cells: Tensor, unit: float, states: int, dtype: torch.dtype) -> SharedStep:
    """The grid is `cells` (M,) times `unit`."""

    def ends(laws: Rewards) -> Tensor:
        return (laws.loc[:, None] / unit).round() == cells

    return SharedStep(edges, Shifts(onward_laws(edges)[2], unit), ends, len(cells), states, dtype)
