"""A pass over even frequencies, for laws with sharp detail in many places, such as a lattice blurred by noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.limits import LIMITS
from ..._core.tensors import F64, block_size, slices, tile_size
from ...bellman.spectrum import inversion, series
from ...bellman.spectrum.transfer import Transfer
from ...kernels import spectra as reading
from ...laws.base import wave
from ...laws.curve import Curve
from .climb import Climb

# The first window, in standard deviations; its growth; and how often it may grow.
_FIRST_WINDOW, _GROWTH, _WINDOWS = 13.0, 1.5, 8
# The last frequency is sought in steps of this ratio.
_RATIO = 1.2
_LEAST_WAVES, _DENSITIES = 32, (4, 8, 16)


@dataclass(frozen=True)
class EvenPass:
    """The states `rows` (R,) of a climb's setup have all but `error` (R,) in a window, and at `count` frequencies."""

    climb: Climb
    rows: Tensor
    length: float
    count: int
    error: Tensor

    @classmethod
    def planned(cls, climb: Climb, wanted: Tensor, allowed: float) -> "EvenPass | None":
        """For those of the `wanted` (S,) that at most the work `allowed` can solve."""
        setup, rows = climb.setup, wanted.nonzero()[:, 0]
        length = _FIRST_WINDOW * float(setup.spread[rows].max())
        if min(setup.powers) < 8 or setup.warp is not None or not 0 < length < math.inf:
            return None
        cost = _cost(climb, _LEAST_WAVES / length)
        if allowed < 4 * _LEAST_WAVES * cost:  # this spares a large model its transfer
            return None
        if climb.rung > 0:  # every step reads the laws anew, which is slow if they have no formula
            moved, laws = len(setup.edges) + setup.edges.rows, climb.transfer.laws
            allowed *= moved / (moved + laws.cf_terms - len(laws))
        most = min(allowed / cost, LIMITS.table_entries / (16 * len(rows)), LIMITS.waves)
        if most < 4 * _LEAST_WAVES:
            return None
        counts = _LEAST_WAVES * _RATIO ** torch.arange(
            math.log(most / _LEAST_WAVES, _RATIO), dtype=F64, device=rows.device
        )
        t = counts * (2 * math.pi / length)
        envelope = climb.envelope((t / climb.base).log())[rows]
        # An envelope that falls at least like 1 / t leaves no more than its last value in Gil-Pelaez's integral.
        is_dead = envelope.abs() <= inversion.FLOOR
        if not bool((can := is_dead[:, -1]).any()):
            return None
        rows, top = rows[can], float(t[is_dead[can].all(0).long().argmax()])
        for _ in range(_WINDOWS):
            count = math.ceil(top * length / (2 * math.pi))
            if count * _cost(climb, top) > allowed or count > most:
                return None
            values = _centred(climb, rows, series.probes(rows.device) * (2 * math.pi / length))
            outside = series.outside(values, setup.mass[rows, None])
            if bool((outside <= inversion.FLOOR).all()):
                return cls(climb, rows, length, count, outside + inversion.FLOOR)
            length *= _GROWTH
        return None

    @property
    def work(self) -> float:
        return self.count * _cost(self.climb, 2 * math.pi * self.count / self.length)

    def curves(self, goal: float) -> Iterator[tuple[Tensor, Curve, Tensor, Tensor]]:
        """Blocks of states, with their curves, the coarseness of those beside `goal`, and their other errors."""
        setup, device = self.climb.setup, self.rows.device
        t = torch.arange(1, self.count + 1, dtype=F64, device=device) * (2 * math.pi / self.length)
        lanes = slices(self.count, len(setup.edges) + min(setup.edges.rows, 7) ** 2, tile_size(device))
        values = torch.cat([_centred(self.climb, self.rows, t[part]) for part in lanes], 1)
        for part in slices(len(self.rows), 8 * self.count, block_size(device)):
            rows = self.rows[part]
            mass = setup.mass[rows, None]
            floor = inversion.FLOOR / mass
            for density in _DENSITIES:
                knots, levels, slopes = series.table(values[part] / mass, self.length, density)
                coarseness = reading.coarseness(knots, levels, slopes, floor, goal / mass)
                if bool((coarseness <= 1).all()):
                    break
            curve = Curve.through(knots, setup.centre[rows], levels, slopes, floor, (math.inf, math.inf))
            yield rows, curve, coarseness, self.error[part]


def _cost(climb: Climb, t: float) -> float:
    """Of one frequency."""
    edges, depth = climb.setup.edges, climb.depth(math.log(t / climb.base))
    is_squared = climb.rung == 0 and not Transfer.loops_over(edges)
    return (len(edges) + edges.rows) * (min(depth, 4 * depth.bit_length()) if is_squared else depth)


def _centred(climb: Climb, rows: Tensor, t: Tensor) -> Tensor:
    return climb.at(t)[rows] * wave(-climb.setup.centre[rows, None] * t)
