"""One step on lower bounds of the least loss, which are linear between evenly spaced budgets.

Such a function is a sum of hinges, so its mean over a reward is an exact convolution at the nodes. Between the nodes,
the chord may lie above it by no more than the convex hinges allow. The nodes are lowered by that, which is of second
order; or to the value of the node before, since the true loss rises with the budget.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import F64, block_size, mix, slices, sparse
from ..bellman.pairs import by_law, next_states
from ..rewards.table import Rewards
from .submodel import SubModel

_FAR = 1e150


@dataclass(frozen=True)
class Budgets:
    """The nodes (`first` + i) `cell` for i below `size`. Below them a loss is 0; above, it has the `slope` 1 or 0."""

    first: int
    size: int
    cell: float
    slope: float
    #: True if every return is a node, so that nothing between them matters.
    is_exact: bool

    def nodes(self, device: torch.device) -> Tensor:
        return torch.arange(self.first, self.first + self.size, dtype=F64, device=device) * self.cell

    def at_end(self, device: torch.device) -> Tensor:
        """The loss (N,) when nothing more is paid."""
        return self.nodes(device).clamp_(min=0) if self.slope else (self.nodes(device) > 0).to(F64)

    def read(self, losses: Tensor, x: Tensor) -> Tensor:
        """`losses` (R, N) at the budgets `x` (M,)."""
        place = x / self.cell - self.first
        index = place.floor().clamp_(0, self.size - 2)
        inside = torch.lerp(losses[:, index.long()], losses[:, index.long() + 1], (place - index).clamp_(0, 1))
        return inside.add_((place - (self.size - 1)).clamp_(min=0), alpha=self.slope * self.cell)

    def kinks(self, losses: Tensor) -> Tensor:
        """The change of slope at each node, times the cell."""
        rises = pad(losses.diff(dim=1), (1, 1))
        rises[:, -1] = self.slope * self.cell
        return rises.diff(dim=1)


def _under(values: Tensor, sag: Tensor) -> Tensor:
    """Nodes whose chords stay below a rising function that is at least `values` (R, N), and sags by at most `sag`."""
    left, right = values[:, :-1], values[:, 1:]
    is_smooth = (2 * sag < right - left) & (sag <= left)
    out = values.clone()
    out[:, 1:] = torch.where(is_smooth, right - sag, torch.minimum(left, right))
    torch.minimum(out[:, :-1], left - sag * is_smooth, out=out[:, :-1])
    return out


def _over(values: Tensor) -> Tensor:
    return torch.cat([values[:, 1:], values[:, -1:]], 1)


class BudgetStep:
    """With `is_cautious` the nodes are raised instead, which gives a policy that counts on no rounding."""

    def __init__(self, submodel: SubModel, grid: Budgets, is_cautious: bool = False) -> None:
        edges, self.count = submodel.choices.edges, len(submodel.choices)
        edges = edges.listed if edges.is_listable else edges
        self.grid, self.gamma, self.is_cautious, device = grid, submodel.gamma or 1.0, is_cautious, edges.device
        #: The budgets after a reward and before the discount: another window on the same lattice.
        self.after = (
            grid if self.gamma == 1 else replace(grid, first=math.floor(self.gamma * grid.first), size=grid.size + 1)
        )
        place, (law, laws) = next_states(edges, self.count), edges.rewards.distinct
        is_fixed = laws.flag("fixed")
        pair, heads = by_law(law + len(laws) * ~is_fixed[law], place)  # fixed rewards first
        self.mixing = sparse(edges.source, pair, edges.prob, (edges.rows, len(heads)))
        self.place, self.law, self.fixed = place[heads], law[heads], int(is_fixed[law[heads]].sum())
        self.moves = grid.first - self.after.first - laws.loc / grid.cell
        self.moves = self.moves.round() if grid.is_exact else self.moves
        self.held, self.length = (
            edges.prob.new_empty(len(heads), grid.size),
            next_fast_len(2 * self.after.size + 2, True),
        )
        if self.fixed < len(heads):
            self.row = (~is_fixed).cumsum(0) - 1
            self.spectra = self._spectra(laws[(~is_fixed).nonzero()[:, 0]], device)

    def _spectra(self, laws: Rewards, device: torch.device) -> Tensor:
        """Of each law's stop-loss transform at each lag between the windows, and its second differences: (2, L, F)."""
        grid, parts = self.grid, []
        lags = torch.arange(-self.after.size, grid.size + 1, dtype=F64, device=device) + (grid.first - self.after.first)
        for part in slices(len(laws), len(lags), block_size(device)):
            hinge = laws[part].stop_loss(
                (lags * grid.cell).expand(part.stop - part.start, -1), _FAR if grid.slope else None
            )
            parts.append(torch.fft.rfft(torch.stack([hinge[:, 1:-1], hinge.diff(n=2, dim=1)]) / grid.cell, self.length))
        return torch.cat(parts, 1)

    def _discounted(self, losses: Tensor) -> Tensor:
        """Each state's loss at budget / gamma, with that of an end as one more row."""
        grid, after, device = self.grid, self.after, losses.device
        if self.gamma < 1:
            factor = self.gamma if grid.slope else 1.0
            place = grid.nodes(device) * (self.gamma / grid.cell) - after.first
            index = place.floor().clamp_(0, after.size - 2)
            bends = grid.kinks(losses).clamp_(min=0).mul_((place - index) * (index + 1 - place) * (factor / self.gamma))
            sag = losses.new_zeros(len(losses), after.size - 1).index_add_(1, index.long(), bends)
            values = grid.read(losses, after.nodes(device) / self.gamma).mul_(factor)
            losses = _over(values) if self.is_cautious else _under(values, sag)
        end = after.at_end(device)
        return torch.cat([losses, (_over(end[None]) if self.is_cautious else end[None])])

    def __call__(self, losses: Tensor) -> Tensor:
        """From the next step's `losses` (S, N), those of each choice: shape (S, K, N)."""
        grid, after, later = self.grid, self.after, self._discounted(losses)
        kinks, budget = after.kinks(later), block_size(losses.device) // 8
        columns = torch.arange(grid.size, device=losses.device)
        for part in slices(self.fixed, grid.size, budget):
            move, own = self.moves[self.law[part], None], later[self.place[part]]
            whole = move.floor()
            share, index = move - whole, columns + whole.long()
            values = own.gather(1, index.clamp(0, after.size - 1))
            if not grid.is_exact:
                values.lerp_(own.gather(1, (index + 1).clamp_(0, after.size - 1)), share)
            if grid.slope:
                values.add_((columns + (move - (after.size - 1))).clamp_(min=0), alpha=grid.cell)
            if not grid.is_exact:
                bends = pad(kinks[self.place[part]].clamp_(min=0), (1, 1)).gather(
                    1, (index[:, 1:] + 1).clamp_(0, after.size + 1)
                )
                values = self._lowered(values, bends.mul_(share * (1 - share)))
            self.held[part] = values
        for part in slices(len(self.held) - self.fixed, self.length, budget):
            part = slice(part.start + self.fixed, part.stop + self.fixed)
            own = kinks[self.place[part]]
            waves = torch.fft.rfft(torch.stack([own, own.clamp(min=0)]), self.length).mul_(
                self.spectra[:, self.row[self.law[part]]]
            )
            values, bends = torch.fft.irfft(waves, self.length)[:, :, after.size - 1 : after.size - 1 + grid.size]
            # A convex function is above the lines through its neighbouring chords.
            sag = (bends[:, :-1] + bends[:, 1:]).mul_(0.25).clamp_(min=0)
            self.held[part] = self._lowered((values + later[self.place[part], :1]).clamp_(min=0), sag)
        return mix(self.mixing, self.held).view(self.count, -1, grid.size)

    def _lowered(self, values: Tensor, sag: Tensor) -> Tensor:
        return _over(values) if self.is_cautious else _under(values, sag)
