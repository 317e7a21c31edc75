"""One pass from the lowest frequency upwards, until every state's characteristic function has died out."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..._core.limits import LIMITS
from ..._core.tensors import F64, any_on_host, as_slice, columns_of, extremes
from ...bellman.spectrum.inversion import Spectra
from ...bellman.spectrum.transfer import COMPLEX, Transfer, positions_from
from ...laws.base import wave
from ...methods.plan import Tick
from ...model import linear
from ..base import Slot, Steps
from .setup import Setup

# Frequencies lie at most this far apart in log t. A Normal law's function then turns slowly enough for 1e-9.
_SPACING = 0.052
#: How many times finer a later pass may be.
MAX_REFINEMENT = 24.0
# A function has died out below the first figure. Stretches below the second are not stored.
_QUIET, _NOTHING = 3e-8, 1e-11
# A Normal law's function dies out at this many over its spread. No pass goes past the second figure.
_NORMAL_END, _LAST = 6.0, 1e10
# A function that lasts this much longer in log t than the widest Normal one is looked at more closely.
_GRACE = 1.6
_BLOCK_WORK, _BLOCK_VALUES, _WINDOW = 1 << 22, 1 << 24, 48
_FACTORED_STATES, _SHORT_EPISODE = 300, 600
# A linear solve takes about as long as this many steps.
_SOLVE_STEPS, _FIRST_DEPTH = 30, 8
# A Normal law's function is above the noise over this many of its widths, less a margin.
_SEEN_WIDTHS, _HARMLESS = 9.0, 1e-3
# An envelope that keeps this share over four times the steps is left as it is, which errs on the safe side.
_STALLED = 0.95
# Nor is it followed down further than this in log t, below which the rewards hardly lower it.
_ENVELOPE_REACH = 2.0


@dataclass
class ClimbProgress:
    #: The wanted states (S,) whose functions have not died out, and the frequency at which each is given up.
    loud: Tensor
    deadline: Tensor
    #: Runs of frequencies: the states that were kept, or None for all, and their functions.
    blocks: list[tuple[Tensor | None, Tensor]] = field(default_factory=list)
    count: int = 0
    #: All rows' functions on the last rung of a ladder.
    phi: Tensor | None = None
    #: How far in log t the next run goes, once the expected end is passed.
    stretch: float = 0.3
    is_done: bool = False


class Climb:
    """With a discount, `lanes` ladders are interleaved and every `stride`-th rung is kept.

    With a horizon each frequency takes that many steps instead, and without either it takes a linear solve.
    """

    def __init__(self, setup: Setup, refinement: float, wanted: Tensor, slot: Slot[ClimbProgress]) -> None:
        self.setup = setup
        self.refinement = refinement
        self.wanted = wanted
        edges, spacing = setup.edges, _SPACING / refinement
        self.rung = -math.log(max(setup.gamma, 1e-30))
        self.steps, self.lanes, self.stride = setup.horizon, 1, 1
        is_plain = setup.warp is None and setup.outside is None
        if self.steps is None and self.rung > 0 and is_plain and not spacing / 200 < self.rung < 8:
            # A tiny discount, or one so near 1 that episodes end long before it acts, is a horizon in all but name.
            limit = 64 if self.rung >= 8 else min(10_000, int(spacing / self.rung / 4))
            steps = linear.steps_to_fade(edges, 0.3 if self.rung >= 8 else 1e-9, 1e-12, limit)
            self.steps = steps if steps < limit else None
        if self.steps is None and self.rung == 0 and edges.rows > _FACTORED_STATES:
            # Short episodes are quicker to step through than a large model is to factor at every frequency.
            steps = linear.steps_to_fade(edges, 1.0, 1e-11, _SHORT_EPISODE)
            self.steps = steps if steps < _SHORT_EPISODE else None
        self.is_ladder = self.steps is None and self.rung > 0
        if self.is_ladder:
            self.lanes, self.stride = math.ceil(self.rung / spacing), max(1, int(spacing / self.rung))
            spacing = self.rung * self.stride / self.lanes
        self.spacing, self.base = spacing, setup.lowest * math.exp(-spacing * (self.lanes - 1))
        self.is_feasible = self.base > 0
        if self.is_feasible:
            narrowest, widest = extremes(setup.spread, wanted)
            self.expected, self.last = (self._index(t) for t in (_NORMAL_END / widest, _LAST / narrowest))
            self.cost = (len(edges) + edges.rows) * (self.stride if self.is_ladder else self.steps or _SOLVE_STEPS)
            self.work = self.cost * (self.expected + 3 / spacing)
            most_rungs = LIMITS.looped_rungs if Transfer.loops_over(edges) else LIMITS.tree_rungs
            self.is_feasible = self.stride * self.expected / self.lanes <= most_rungs
            slot.value = slot.value or ClimbProgress(wanted, torch.full_like(setup.own[: setup.count], self.last))
            self.state = slot.value

    @cached_property
    def transfer(self) -> Transfer:
        setup, lanes = self.setup, self.lanes if self.is_ladder else self.expected
        # Where the tables load the compiled loops in any case, the pass takes them too.
        is_compiled = setup.count * self.expected >= 2 * LIMITS.plain_table_entries
        warp = None if setup.warp is None else setup.warp[setup.own]
        transfer = Transfer(setup.edges, self.base, warp, setup.outside, is_compiled)
        transfer.expect(self.work / (len(setup.edges) + setup.edges.rows) / max(1, lanes), lanes)
        return transfer

    def _index(self, t: float) -> int:
        slowest = 1.0 if self.setup.warp is None else float(self.setup.warp.min())
        return math.ceil(math.log(t / self.base) / (self.spacing * slowest))

    @property
    def count(self) -> int:
        return self.state.count

    def frequencies(self, rows: Tensor, first: int = 0, count: int | None = None) -> Tensor:
        """Shape (R, T), or (1, T) where the rows share them."""
        positions = positions_from(first, count or self.count, self.spacing, rows.device)[None]
        return self.base * (positions if self.setup.warp is None else positions * self.setup.warp[rows, None]).exp()

    def values(self, rows: Tensor, first: int = 0) -> Tensor:
        """The functions (R, T) of the continuous parts of `rows` (ascending), from the frequency `first` on."""
        parts, end, run = [], 0, as_slice(rows)
        for kept, block in self.state.blocks:
            start, end = end, end + block.shape[1]
            if end > first:
                block = block[:, max(0, first - start) :]
                if kept is None or len(kept) == self.setup.count:
                    parts.append(block[run])
                elif not len(kept):
                    parts.append(block.new_zeros(len(rows), block.shape[1]))
                else:
                    place = torch.searchsorted(kept, rows).clamp_(max=len(kept) - 1)
                    if any_on_host(is_left_out := kept[place] != rows, otherwise=True):
                        parts.append(columns_of(block.T, place).masked_fill_(is_left_out, 0).T)
                    else:
                        parts.append(block[as_slice(place)])
        # A ladder leaves each frequency in one piece, and the kernels take it so.
        return torch.cat([part.T for part in parts]).T

    def spectra(self, rows: Tensor) -> Spectra:
        """The `values` of `rows`, each with its reference law."""
        columns = (x[rows, None] for x in (self.setup.mass, self.setup.centre, self.setup.cauchy > 0))
        return Spectra.fitted(self.frequencies(rows), self.values(rows), *columns)

    def keep_only(self, needed: Tensor) -> None:
        """Frees the functions of all states but the `needed` (S,)."""
        blocks = self.state.blocks
        for index, (kept, block) in enumerate(blocks):
            place = (needed if kept is None else needed[kept]).nonzero()[:, 0]
            blocks[index] = place if kept is None else kept[place], columns_of(block.T, place).T

    def run(self) -> Steps[Tensor]:
        """Returns the wanted states (S,) whose functions died out."""
        state, setup = self.state, self.setup
        if self.is_ladder and state.phi is None:
            state.phi = setup.start_values(self.frequencies(setup.own, 0, self.lanes))
            self._store(state.phi)
        while not state.is_done:
            if self.count < self.expected:
                wanted: float = min(self.expected - self.count, max(_BLOCK_WORK // self.cost, self.expected // 8))
            else:
                wanted, state.stretch = state.stretch / self.spacing, min(2.0, 1.6 * state.stretch)
            phi = self._advance(math.ceil(max(4, min(wanted, _BLOCK_VALUES // setup.edges.rows)) / self.lanes))
            level = self._store(phi)
            if self.count >= self.expected:
                self._judge(phi, level)
            yield Tick(self.count, float((level * self.wanted).nan_to_num(1.0).max()))
        return self.wanted & ~state.loud

    def _advance(self, records: int) -> Tensor:
        """All rows' functions at the next `records` times `lanes` frequencies."""
        device = self.wanted.device
        if not self.is_ladder:
            return self._directly(self.count, records, False)
        first = (self.count // self.lanes - 1) * self.stride + 1
        rungs = positions_from(first, records * self.stride, self.rung, device).view(records, self.stride, 1)
        assert self.state.phi is not None
        found = self.transfer.run(self.state.phi, rungs + positions_from(0, self.lanes, self.spacing, device))
        self.state.phi = found[-1].clone()
        return found.mT.flatten(0, 1).T

    def _directly(self, first: int, count: int, is_envelope: bool) -> Tensor:
        return self._all_rows(positions_from(first, count, self.spacing, self.wanted.device), is_envelope)

    def depth(self, position: float) -> int:
        """The steps that give a function at `position` on its own; for a linear solve, as many as take as long."""
        if not self.is_ladder:
            return self.steps or _SOLVE_STEPS
        slowest = 1.0 if self.setup.warp is None else float(self.setup.warp.min())
        return max(1, math.ceil(position / self.rung + math.log(self.base / self.setup.lowest) / self.rung / slowest))

    def _all_rows(self, positions: Tensor, is_envelope: bool, steps: int | None = None) -> Tensor:
        setup = self.setup
        if self.steps is None and not self.is_ladder:
            return self.transfer.fixed_point(positions, is_envelope)
        steps = steps or self.depth(float(positions.max()))
        phi = torch.ones(setup.edges.rows, len(positions), dtype=COMPLEX, device=positions.device)
        deepest = self.base * setup.gamma**steps * positions.exp()
        if setup.final is not None and not is_envelope:
            phi = wave(setup.final[setup.own, None] * deepest)
        elif self.is_ladder and not is_envelope:
            phi = setup.start_values(deepest[None])
        return self.transfer.up_to(phi, positions, self.rung, steps, is_envelope)

    def at(self, t: Tensor) -> Tensor:
        """The functions (S, J) of the continuous parts at any frequencies `t` (J,)."""
        return self._continuous(self._all_rows((t / self.base).log(), False))

    def envelope(self, positions: Tensor, is_needed: Tensor | None = None) -> Tensor:
        """A bound (S, J) on their moduli from each of `positions` on.

        A lane of a ladder stops short once its bound is harmless or has stalled, wherever it `is_needed` (S, J).
        """
        if is_needed is None or not self.is_ladder:
            return self._continuous(self._all_rows(positions, True)).real
        depth = min(self.depth(float(positions.max())), max(16 * _FIRST_DEPTH, math.ceil(_ENVELOPE_REACH / self.rung)))
        steps = _FIRST_DEPTH
        bounds, lanes = torch.ones_like(is_needed, dtype=F64), torch.arange(len(positions), device=positions.device)
        while len(lanes):
            found = self._continuous(self._all_rows(positions[lanes], True, steps)).real
            is_settled = (found <= _HARMLESS) | ((found > _STALLED * bounds[:, lanes]) & (found < 0.5))
            bounds[:, lanes] = found
            lanes = lanes[:0] if steps >= depth else lanes[(is_needed[:, lanes] & ~is_settled).any(0)]
            steps = min(depth, 4 * steps)
        return bounds

    def unseen(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each state (S,): the frequency from which a narrow peak may lie between two, and the envelope there.

        A lattice makes such peaks. One is as wide as 1 / spread, and shows only within a few of those widths. No unit
        is larger than a round trip through all states pays. Where that puts the frequency off, a peak's effect falls
        to the share in the third result.
        """
        setup = self.setup
        hiding = _SEEN_WIDTHS / (self.spacing * setup.spread)
        lowest = torch.maximum(hiding, math.pi / setup.round_trip)
        logs = (lowest / self.base).log().clamp_(max=700)
        index = (logs / (self.spacing * (1 if setup.warp is None else setup.warp))).long().clamp_(min=0)
        # Neighbouring states share a lane.
        index -= index % math.ceil(0.5 / self.spacing)
        is_passed = self.wanted & ~self.state.loud & (index < self.count)
        lanes = index[is_passed].unique()
        if not len(lanes):
            return index * 0, torch.zeros_like(logs), hiding / lowest
        bounds = self.envelope(lanes.to(F64) * self.spacing, is_passed[:, None] & (index[:, None] == lanes))
        column = torch.searchsorted(lanes, index).clamp_(max=len(lanes) - 1)
        return index * is_passed, bounds.gather(1, column[:, None])[:, 0].nan_to_num_(1.0) * is_passed, hiding / lowest

    def _continuous(self, phi: Tensor) -> Tensor:
        setup = self.setup
        if len(phi) == setup.count:
            return phi
        return phi[: setup.count].T.index_add(1, setup.atomic_states, phi[setup.count :].T * -setup.weight).T

    def _size(self, values: Tensor) -> Tensor:
        """The largest modulus (S,) over the last whole rung, and at least three frequencies."""
        last = values[:, -max(3, self.lanes) :].T
        return torch.addcmul(last.real.square(), last.imag, last.imag).amax(0).sqrt_()

    def _store(self, phi: Tensor) -> Tensor:
        values, is_kept = self._continuous(phi), self.wanted
        level = self._size(values)
        if self.count >= self.expected:
            parts = torch.view_as_real(values.T.contiguous()).flatten(1)
            sizes = torch.maximum(parts.amax(0), parts.amin(0).neg_())
            is_kept = is_kept & ~(torch.maximum(sizes[::2], sizes[1::2]) <= _NOTHING)
        kept = is_kept.nonzero()[:, 0] if self.count >= self.expected or self.refinement > 1 else None
        kept = kept if kept is not None and 2 * len(kept) < len(values) else None
        self.state.blocks.append((kept, values if kept is None else columns_of(values.T, kept).T))
        self.state.count += values.shape[1]
        return level

    def _judge(self, phi: Tensor, level: Tensor) -> None:
        state = self.state
        loud = self.wanted & ~(level <= _QUIET)
        is_late = self.count >= self.expected + _GRACE / self.spacing
        if is_late and len(rows := (loud & (state.deadline == self.last)).nonzero()[:, 0]):
            # Waves in the modulus mean detail in two places, which no choice of centre slows down. They get faster as
            # the frequency grows, so from here a finer pass could follow them only so far.
            power = torch.view_as_real(self.values(rows, self.count - _WINDOW)).square_()
            power = power[:, :, 0] + power[:, :, 1]
            differences = torch.eye(power.shape[1], dtype=F64, device=power.device).diff(n=16, dim=1)
            is_wavy = ~((power @ differences).abs().amax(1) <= 2**16 * 1e-6 * power.amax(1).sqrt())
            reach = math.log(MAX_REFINEMENT / self.refinement) + 0.5
            state.deadline[rows] = torch.where(is_wavy, self.count + math.ceil(reach / self.spacing), self.last)
        has_time = (self.count < state.deadline) & ~level.isnan()
        if is_done := not bool((loud & has_time).any()):
            loud |= self.wanted & ~(self._revival(phi, level) <= 2 * _QUIET)
            is_done = not bool((loud & has_time).any())
        state.loud = loud
        state.is_done = is_done

    def _revival(self, phi: Tensor, level: Tensor) -> Tensor:
        """How large (S,) a function that is quiet now may grow again, as that of nearly whole numbers does at 2 pi."""
        setup, transfer = self.setup, self.transfer
        if not self.is_ladder:
            return self._size(self._continuous(self._directly(self.count - 3, 3, True)))
        # A rung is an average of the one below, so it can only be woken by an edge that ends, an atom or a loud state.
        edges, positions = setup.edges, positions_from(self.count - 3, 3, self.spacing, level.device)
        if len(phi) == transfer.size == setup.count and bool((level <= _QUIET).all()):
            return level
        sizes = transfer.factors(positions[None], True)[0].real.amax(1)[transfer.pair]
        goes_on, later = edges.discount > 0, setup.own[edges.target]
        atoms = torch.where(goes_on, 1 - setup.mass[later], 1.0) * ~edges.rewards.flag("discrete")
        if setup.outside is not None:
            atoms = atoms.masked_fill(setup.outside.which > 0, 1.0)
        threat = sizes * (atoms + torch.where(goes_on, level[later], 0.0)).to(F64)
        return edges.total(threat)[: setup.count]
