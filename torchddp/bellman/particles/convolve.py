"""The law of a reward plus discounted particles, as particles, for a reward whose outcomes are not listed.

The new atoms are placed first, and each then gets the exact mass that is nearest to it. Every particle leaves at least
one, so that no mass strays into a gap between clusters. An atom is its particle plus the reward's quantile at the
particle's rank among those within a reward's width of it: a lone particle just moves, and a heavy one unfolds.
"""

import torch
from torch import Tensor

from ..._core.tensors import F64, interpolate, slices, tile_size
from ..._core.threads import side_by_side
from ...laws.base import padded
from ...laws.distribution import ReturnDistribution, cumulative, masses
from ...laws.spacing import ACCURACY, Spacing
from ...model.edges import Edges
from .step import BellmanStep, KernelOptions

# Rewards are tabulated at these levels.
_TABLE = Spacing(ACCURACY, 2048)
# This share of the atoms follows the reward's own tails, from the level 1e-2 to 1e-10.
_TAIL_ATOMS, _TAIL_LEVELS = 0.05, (-2.0, -10.0)
# Atoms are added, at most this often, while one holds more than this many cells.
_SWEEPS, _CROWDED = 5, 2.6
# Under a tail this heavy, the part of the mean that the atoms miss is put far out, on this much mass.
_HEAVY, _FAR_MASS = 2.5, 1e-11


class Convolution:
    """Row e of `edges` has the one edge e, of probability 1."""

    def __init__(self, edges: Edges, options: KernelOptions) -> None:
        self.edges, self.options, rewards = edges, options, edges.rewards
        self.shape, standard = rewards.standardised()
        levels = _TABLE.bounds(edges.device)[: _TABLE.size // 2 + 1].clamp(min=1e-13)
        halves = standard.quantiles(levels), standard.quantiles(levels[:-1], upper=True).flip(1)
        self.table = torch.cat(halves, 1).clamp_(-1e90, 1e90)
        low, self.median, high = self._quantiles(slice(None), levels.new_tensor([[0.1, 0.5, 0.9]])).split(1, 1)
        self.width = high - low
        self.centre = torch.where(rewards.mean.isfinite()[:, None], rewards.mean[:, None].clamp(low, high), self.median)
        # A law of the user's own may have atoms, which a shift would move off their values.
        self.may_nudge = rewards.flag("continuous") | rewards.flag("discrete")
        self.has_own_law = any(not family.continuous and not family.discrete for family, _ in rewards.groups)

    def _quantiles(self, part: slice, levels: Tensor) -> Tensor:
        place = _TABLE.cell(levels)
        index = place.floor().clamp_(0, _TABLE.size - 1)
        share, index = place.sub_(index), index.long() + self.shape[part, None] * self.table.shape[1]
        standard = torch.lerp(self.table.take(index), self.table.take(index + 1), share)
        return torch.addcmul(self.edges.rewards.loc[part, None], self.edges.rewards.scale[part, None], standard)

    def __call__(self, later: ReturnDistribution, spacing: Spacing, refines: bool) -> tuple[ReturnDistribution, Tensor]:
        """The particles (E, N), and for each edge the most cells of `spacing` that one of them stands for."""
        # Neither a nudge nor the audit would mend the lumps that gaps in such a law leave.
        edges, refines = self.edges, refines or self.has_own_law

        def block(part: slice) -> tuple[ReturnDistribution, Tensor]:
            some = edges if part.stop - part.start == len(edges) else edges.select(self._rows(part))
            return self._block(part, BellmanStep(some, later, self.options), spacing, refines)

        parts = side_by_side(
            block, slices(len(edges), later.size + spacing.size, tile_size(edges.device)), edges.device
        )
        size = max(found.size for found, _ in parts)
        wide = [padded(found, size) for found, _ in parts]
        joined = ReturnDistribution.unchecked(torch.cat([x.atoms for x in wide]), torch.cat([x.probs for x in wide]))
        return joined, torch.cat([crowding for _, crowding in parts])

    def _rows(self, part: slice) -> Tensor:
        return torch.arange(part.start, part.stop, device=self.edges.device)

    def _block(
        self, part: slice, step: BellmanStep, spacing: Spacing, refines: bool
    ) -> tuple[ReturnDistribution, Tensor]:
        edges, later = step.edges, step.previous
        sources, weights = later.atoms[edges.target] * edges.discount[:, None], later.probs[edges.target]
        atoms, crowding = self._places(part, sources, weights, spacing), weights.new_zeros(len(edges))
        for sweep in range(_SWEEPS):
            between = torch.lerp(atoms[:, :-1], atoms[:, 1:], 0.5)
            below = step.sorted_cdf(between)
            if not refines:
                break
            # The cell of a true atom, or of a reward below the spacing of the floats, cannot be divided.
            is_wide = between.diff(dim=1) > 1e-12 * atoms[:, 1:-1].abs() + 1e-6 * self.width[part]
            is_wide &= (atoms[:, 1:-1] > atoms[:, :-2]) & (atoms[:, 1:-1] < atoms[:, 2:])
            crowding = (spacing.cell(below).diff(dim=1) * is_wide).amax(1)
            if sweep == _SWEEPS - 1 or float(crowding.max()) <= _CROWDED:
                break
            levels = spacing.resized(spacing.size // 2).bounds(edges.device)[1:-1].expand(len(edges), -1)
            atoms = torch.cat([atoms, interpolate(levels, below, between)], 1).sort(dim=1, stable=True).values
        probs = masses(below)
        missing = edges.rewards.mean + (sources * weights).sum(1) - (atoms * probs).sum(1)
        return self._with_mean(part, atoms, probs, missing.nan_to_num(0.0, 0.0, 0.0)), crowding

    def _places(self, part: slice, sources: Tensor, weights: Tensor, spacing: Spacing) -> Tensor:
        sums, width = cumulative(weights), self.width[part]
        cells = spacing.cell(sums)
        spans = cells.diff(dim=1)
        copies = (spans + 0.3).floor_().clamp_(min=1).mul_(weights > 0)
        last = copies.cumsum(1)
        slots = torch.arange(int(last[:, -1].max()), dtype=F64, device=sums.device).add_(0.5)
        slots = torch.minimum(slots, last[:, -1:] - 0.5)
        owner = torch.searchsorted(last, slots)
        count, start, stop = copies.gather(1, owner), sums.gather(1, owner), sums.gather(1, owner + 1)
        share = 1 - (last.gather(1, owner) - slots) / count
        level = spacing.level(torch.addcmul(cells.gather(1, owner), spans.gather(1, owner), share))
        level = torch.where(count > 1, level.clamp_(start, stop), (start + stop) / 2)
        first, after = (
            torch.searchsorted(sources, sources - width),
            torch.searchsorted(sources, sources + width, right=True),
        )
        low, high = sums.gather(1, first).gather(1, owner), sums.gather(1, after).gather(1, owner)
        reward = self._quantiles(part, ((level - low) / (high - low)).nan_to_num_(0.5).clamp_(0, 1))
        # Among few neighbours, a particle's rank is noise, and its own centre of mass is the better place.
        is_sparse = ((after - first).gather(1, owner) <= 4) & (count == 1) & (high - low <= 8 * (stop - start))
        places = torch.where(is_sparse, self.centre[part], reward).add_(sources.gather(1, owner))
        tail = torch.logspace(*_TAIL_LEVELS, max(2, round(_TAIL_ATOMS * spacing.size)), dtype=F64, device=sums.device)
        middle = sources.gather(1, torch.searchsorted(sums, torch.full_like(width, 0.5)) - 1)
        tails = self._quantiles(part, torch.cat([tail.flip(0), 1 - tail])[None]).add_(middle)
        return torch.cat([places, tails], 1).sort(dim=1, stable=True).values

    def _with_mean(self, part: slice, atoms: Tensor, probs: Tensor, missing: Tensor) -> ReturnDistribution:
        lower, upper = (power[part] < _HEAVY for power in self.edges.rewards.tails)
        if self.edges.rewards.tail_power >= _HEAVY:
            return _nudged(atoms, probs, missing * self.may_nudge[part])
        far = torch.stack([missing.clamp(max=0) * lower, missing.clamp(min=0) * upper], 1)
        ends, mass = atoms[:, [0, -1]], (far != 0) * far.new_tensor(_FAR_MASS)
        # The far atom's own distance from the bulk carries a part of what is missing.
        bulk = (atoms * probs).sum(1, keepdim=True)
        first, last = (bulk + far / _FAR_MASS).split(1, 1)
        first, last = torch.minimum(first, ends[:, :1]), torch.maximum(last, ends[:, 1:])
        atoms = torch.cat([first, atoms, last], 1)
        probs = torch.cat([mass[:, :1], probs * (1 - mass.sum(1, keepdim=True)), mass[:, 1:]], 1)
        left = torch.where((missing != 0) & self.may_nudge[part], bulk[:, 0] + missing - (atoms * probs).sum(1), 0.0)
        return _nudged(atoms, probs, left)


def _nudged(atoms: Tensor, probs: Tensor, missing: Tensor) -> ReturnDistribution:
    """With `missing` (E,) added to the mean. Each atom moves by its own spacing, which spares a narrow cluster."""
    gaps = atoms.diff(dim=1, prepend=atoms[:, :1], append=atoms[:, -1:])
    room = torch.minimum(gaps[:, :-1], gaps[:, 1:])
    total = (room * probs).sum(1)
    share = (missing / total).nan_to_num_(0.0, 0.0, 0.0).clamp_(-0.9, 0.9)
    return ReturnDistribution.unchecked(
        torch.addcmul(atoms, room, share[:, None]) + (missing - share * total)[:, None], probs
    )
