"""One audit of every answer of Auto: the finished laws against facts that the model gives exactly.

The promise is a band around the true CDF: the accuracy in the middle, and a tenth of the level in the tails. If two
CDFs stay within a band b, then by parts their means of any function g differ by at most the integral of |g'| b. Each
check takes a g whose true mean is known, and reports the accuracy that would explain the difference it finds.
docs/accuracy.md lists the checks.
"""

import math

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, block_size, slices, tile_size
from .._core.threads import side_by_side
from ..kernels.bands import Bands
from ..laws.base import Solution, cell_masses
from ..laws.spacing import FARTHEST_LEVEL, TAIL_ERROR
from ..model.outline import Outline
from ..strategies.base import Job
from ..strategies.kinds import reward_unit
from .facts import Facts, Known
from .lattices import lattice_frequencies

# An error that fills the band somewhere has about this share of the largest effect that the band allows.
_USUAL_SHARE = 0.4
# The promise keeps the mean, so that may use only this share of what the band allows.
_MEAN_SHARE = 0.1
# Noise outside the support may move a CVaR at this level by the accuracy, in interquartile ranges.
_CVAR_LEVEL = 0.05
# The most frequencies and tilts; with fewer than the second figure, none are worth their fixed cost.
_WAVES, _TILTS = (32, 2), (40, 12)
# The waves at a table's knots cost as much as reading this many of its rows.
_TABLE_ROWS = 30
# Cells of a tail in each decade of levels, where the work is short and where it is not.
_FEW_CELLS, _MANY_CELLS = 1.6, 8


def audit(job: Job, solution: Solution, rows: Tensor, work: float) -> Tensor:
    """The error (R,) that the facts show in the states `rows` (R,) of `solution`, in the promise's terms."""
    return torch.stack(list(findings(job, solution, rows, work).values())).amax(0)


def findings(job: Job, solution: Solution, rows: Tensor, work: float) -> dict[str, Tensor]:
    """`audit` by each check. `work` is what the solve took, and decides how many of the dearer facts are used."""
    auditor = _Auditor(job, rows, solution.width, LIMITS.audit_share * work + LIMITS.least_audit)
    cost = solution.width + 4 * len(auditor.levels) * (1 + len(auditor.t) + len(auditor.tilts))
    # Two blocks keep two cores busy.
    budget = min(2 * block_size(rows.device), max(tile_size(rows.device), cost * (len(rows) + 1) // 2))
    blocks = [rows[part] for part in slices(len(rows), cost, budget)]
    parts = side_by_side(lambda own: auditor.of(solution[own], own), blocks, rows.device)
    return {name: torch.cat([part[name] for part in parts]) * job.accuracy for name in parts[0]}


class _Auditor:
    """Its checks give the error (R,) as a multiple of the accuracy."""

    def __init__(self, job: Job, rows: Tensor, width: int, work: float) -> None:
        self.accuracy, self.unit = job.accuracy, job.unit or reward_unit(job.edges)
        self.outline = Outline(job.edges, job.horizon, job.initial)
        # A solve that pays for this much has as a rule used the compiled loops itself.
        self.is_compiled = 2 * work > LIMITS.plain_outcomes
        self.facts = Facts(self.outline, 1e-3 * self.unit, job.gammas, self.is_compiled)
        rewards = job.edges.rewards
        # The moments of the user's own law come from quadrature, which is rough if it has atoms.
        self.has_moments = all(family.exact_moments or family.continuous for family, _ in rewards.groups)
        self.moments = self.facts.moments if self.has_moments else []
        self.reach = self.outline.reach
        narrowest, widest = self.facts.narrowest, self.facts.widest
        self.tilts = self._tilts(narrowest, widest, work / 2) if job.gammas is None else self.facts.spread[:0]
        self.logs = self.facts.log_mgf(self.tilts) if len(self.tilts) else None
        self.t, self.is_lattice, self.waves = self._waves(widest, work / 2, width * (len(rows) + _TABLE_ROWS))
        is_short = work < _MANY_CELLS * 1000 * len(rows)
        self.levels = _levels(_FEW_CELLS if is_short else _MANY_CELLS, rows.device)

    def _tilts(self, narrowest: float, widest: float, work: float) -> Tensor:
        """From a tilt that is felt to one whose saddle point lies past the promised levels, on each light side."""
        sides = [sign for sign, power in zip((-1, 1), self.facts.edges.rewards.tail_powers) if power == math.inf]
        low, high = 0.3 / widest, 12 / narrowest
        wanted = min(_TILTS[0], math.ceil(len(sides) * math.log(high / low) / math.log(1.3)))
        count = min(wanted, self.facts.affordable_tilts(high, work))
        if count < _TILTS[1] or not self.has_moments:
            return self.facts.centre[:0]
        sizes = _log_spaced(low, high, count // len(sides), self.facts.centre.device)
        return torch.cat([sign * sizes for sign in sides])

    def _waves(self, widest: float, work: float, size: int) -> tuple[Tensor, Tensor, Known | None]:
        """Frequencies of lattices, and as many others as the work pays for; which are the former; and the truth."""
        facts, highest = self.facts, 0.3 / (self.accuracy * self.unit)
        frequencies = lattice_frequencies(facts.edges, highest, max(2, int(8 * work / size)))
        lattice = facts.spread.new_tensor(frequencies)
        others = lattice[:0]
        low, high = (
            (1e-3 if self.outline.heavy else 0.7) / widest,
            min(highest, 3 / (self.accuracy * min(widest, self.unit))),
        )
        if low < high and (count := min(_WAVES[0], facts.affordable_waves(high, work), int(work / size))) >= _WAVES[1]:
            others = _log_spaced(low, high, count, lattice.device)
            frequencies.append(high)
        t, order = torch.cat([lattice, others]).sort()
        if not len(t) or not facts.has_characteristic:
            return t[:0], order[:0] < 0, None
        return t, order < len(lattice), facts.characteristic(t, max(frequencies), 0.0 if len(others) else self.accuracy)

    def of(self, laws: Solution, rows: Tensor) -> dict[str, Tensor]:
        check_time()
        centre = self.facts.centre[rows, None]
        bounds, means = (x - centre for x in laws.cells(self.levels))
        means[:, 1:-1].clamp_(bounds[:, :-1], bounds[:, 1:])
        tails = torch.minimum(self.levels, 1 - self.levels)
        band = (TAIL_ERROR * (tails[:-1] * tails[1:]).sqrt()).clamp_(max=self.accuracy)
        shift = self.accuracy * self.unit + 100 * ROUNDING * (centre.abs() + self.facts.spread[rows, None])
        # They are measured from the exact centres. The first and the last lie beyond the promised levels.
        cells = Bands(bounds, means, cell_masses(self.levels), band, shift)
        found = {"support": self._support(cells, rows)}
        if self.has_moments:
            found |= self._moments(cells, laws.moments(), rows)
        if self.logs is not None:
            found["tails"] = self._tails(cells, self.logs[rows])
        if self.waves is not None:
            truth = Known(self.waves.value[rows], self.waves.radius[rows])
            found["waves"] = self._characteristic(cells, laws.characteristic(self.t, self.is_compiled), truth)
        is_broken = ~(bounds.sum(1).isfinite() & (bounds.diff(dim=1).amin(1) >= -shift[:, 0]))
        # NaN means that a fact is not known.
        return {
            name: x.nan_to_num(0.0, math.inf).clamp(min=0).masked_fill(is_broken, math.inf) for name, x in found.items()
        }

    def _support(self, cells: Bands, rows: Tensor) -> Tensor:
        """No promised quantile lies outside the support, and what does lie there leaves a CVaR alone."""
        outward = cells.shift.new_tensor([-1.0, 1.0])
        limits = (self.reach[rows] - self.facts.centre[rows, None]) * outward
        last, beyond = (x[:, :: x.shape[1] - 1] * outward for x in (cells.bounds, cells.means))
        quartiles = cells.bounds[:, torch.searchsorted(self.levels, self.levels.new_tensor([0.25, 0.75]))]
        allowed = cells.shift + self.accuracy * quartiles.diff(dim=1)
        has_variance = limits.new_tensor([power > 2 for power in self.facts.edges.rewards.tail_powers])
        noise = (beyond - limits) * has_variance * (FARTHEST_LEVEL / _CVAR_LEVEL) / allowed
        is_outside = last - limits > allowed
        return torch.maximum(noise.nan_to_num(0.0), torch.where(is_outside, (last - limits) / allowed, 0.0)).amax(1)

    def _moments(self, cells: Bands, own: Tensor, rows: Tensor) -> dict[str, Tensor]:
        mean, variance, *higher = (x[rows] for x in self.moments)
        room = (cells.bounds.diff(dim=1) @ cells.band + cells.shift[:, 0]) * _MEAN_SHARE
        # The far tails of heavy laws hold a part of the mean, and its rounding.
        room += 1e-6 * (cells.means.abs() @ cells.masses)
        found = {"mean": torch.where(mean.isfinite(), (own[:, 0] - mean).abs() / room, 0.0)}
        offset = (mean - self.facts.centre[rows])[:, None]
        (least, most, room), (low, _, fourth_room), above, below = cells.ranges_of_powers(offset, _USUAL_SHARE)
        if not higher:
            return found | {"variance": (least - variance) / room}
        # By Hölder's inequality, a part of the fourth moment that lies beyond the promised levels carries only so
        # much of the lower ones.
        rare = 2 * FARTHEST_LEVEL * (1 + TAIL_ERROR)
        left = (higher[1] - low + fourth_room).clamp_(min=0)
        found["fourth moment"] = (low - higher[1]) / fourth_room
        beyond = (rare * left).sqrt()
        short = torch.maximum(variance - beyond - most, variance - beyond - own[:, 1])
        excess = torch.maximum(least - variance, torch.minimum(own[:, 1] - beyond, most) - variance)
        found["variance"] = torch.maximum(short, excess) / room
        miss = torch.maximum(above[0] - below[1] - higher[0], higher[0] - above[1] + below[0])
        found["third moment"] = (miss - left**0.75 * rare**0.25) / (above[2] + below[2])
        return found

    def _tails(self, cells: Bands, logs: Tensor) -> Tensor:
        """`logs` (R, J) is the true log E exp(l G) at the tilts l."""
        tilts, logs = self.tilts[:, None, None], logs.T
        least, most, room = cells.range_of(
            lambda x: (tilts * x - logs[:, :, None]).clamp_(max=300).exp_(), _USUAL_SHARE
        )
        # Hölder's inequality with each greater tilt bounds the share that lies beyond the promised levels.
        power = self.tilts[:, None] / self.tilts
        rare = math.log(FARTHEST_LEVEL * (1 + TAIL_ERROR))
        bounds = power[:, :, None] * logs + (1 - power[:, :, None]) * rare - logs[:, None]
        bounds = bounds.nan_to_num_(math.inf, math.inf).masked_fill_(
            ((power <= 0) | (power >= 1))[:, :, None], math.inf
        )
        beyond = bounds.amin(1).exp_() + 2 * FARTHEST_LEVEL
        miss = (torch.maximum(least - 1, 1 - beyond - most) - 1e-4) / room
        # A tilt that the inner cells hardly feel says nothing about them.
        return miss.masked_fill_(~logs.isfinite() | ((beyond > 0.5) & (least < 1)), 0.0).amax(0)

    def _characteristic(self, cells: Bands, own: Tensor, truth: Known) -> Tensor:
        turns = cells.bounds.diff(dim=1)[:, None] * self.t[:, None]
        most = 2 * cells.masses[1:-1] + cells.band
        # Off a lattice, the errors of many wavelengths add up like noise, unless the law is shorter than one.
        at_random = torch.minimum(turns * cells.band**2, most**2).sum(2).sqrt_()
        room = torch.minimum(_USUAL_SHARE * torch.minimum(turns * cells.band, most).sum(2), at_random)
        # On one they are a ripple, whose height follows the most mass within a wavelength. All of that mass is at
        # stake where the law has nothing but the lattice.
        tooth = (cells.masses[1:-1] * (2 * math.pi / turns).clamp_(max=1)).masked_fill_(turns < math.pi, 0.0).amax(2)
        tooth.masked_fill_(tooth == 0, 1.0)
        ripple = tooth * (1 / math.pi + (1 - 1 / math.pi) * truth.value.abs() ** 2)
        room = torch.where(
            self.is_lattice, torch.maximum(self.accuracy / ripple, room * (tooth > 10 * self.accuracy)), room
        )
        room += self.t * cells.shift * truth.value.abs().clamp_(min=0.1)
        return (((own - truth.value).abs() - truth.radius - 4 * FARTHEST_LEVEL) / room).nan_to_num_(0.0).amax(1)


def _log_spaced(low: float, high: float, count: int, device: torch.device) -> Tensor:
    return torch.linspace(math.log(low), math.log(high), count, dtype=F64, device=device).exp()


def _levels(a_decade: float, device: torch.device) -> Tensor:
    """From the farthest promised level to its mirror image."""
    tail = _log_spaced(FARTHEST_LEVEL, 0.1, round(5 * a_decade) + 1, device)
    middle = torch.linspace(0.1, 0.5, 1 + 3 * round(a_decade / 2), dtype=F64, device=device)[1:]
    return torch.cat([tail, middle, 1 - middle[:-1].flip(0), 1 - tail.flip(0)])
