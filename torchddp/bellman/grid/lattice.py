"""Moving weights along a lattice by whole steps."""

import torch
from torch import Tensor

from ...model.edges import Edges
from ...rewards.table import Rewards
from .shared import SharedStep, onward_laws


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
