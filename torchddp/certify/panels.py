"""A tail under Cauchy rewards, by Gauss rules on Gil-Pelaez's integral (lemma 19 of docs/proofs.md).

P(Y > y) is 1/2 plus the integral over t > 0 of Im(phi(t) exp(-i t y)) / (pi t). No period would hold a Cauchy law. But
its phi is analytic for Re t > 0, and bounded there by the transform of the same return without the Cauchy noise.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING
from .characteristic import Characteristic
from .chernoff import Chernoff
from .sums import HAIR, Interval, Sum, first_enough, log_rests
from .transform import Transform

# A panel has so many nodes, ends at most this many times as high as it begins, and lets a wave turn by this phase.
_NODES, _RATIO, _PHASE = 16, 6.0, 22.0
# The sums of the half axes of the ellipses that are tried about each panel, in half widths.
_ELLIPSES = (1.5, 1.8, 2.25, 2.8, 3.5, 4.3, 5.2, 6.5)


class Rule(NamedTuple):
    """The nodes and weights (K,) of P panels from `start` on, and the heights (P,) of their ellipses."""

    nodes: Tensor
    weights: Tensor
    start: float
    heights: Tensor

    def rows(self, _: Tensor) -> "Rule":
        return self


@dataclass(frozen=True)
class Panels(Sum):
    """`spread` bounds the slope of phi exp(-i t `centre`). The `period` is the reach that the rule was made for."""

    is_even: ClassVar[bool] = False
    rule: Rule
    #: The logs (R, P) of the panels' errors at y = `centre`.
    log_errors: Tensor

    def _points(self) -> tuple[Tensor, Tensor]:
        return torch.complex(self.rule.nodes * 0, self.rule.nodes), self.rule.weights / math.pi

    def _base(self, y: Tensor, power: int) -> float:
        return power / 2

    def _tail(self, y: Tensor, total: Tensor) -> Interval:
        gap = (y - self.centre).abs() * (1 + ROUNDING)
        missed = (self.log_errors[:, None] + gap[:, :, None] * self.rule.heights).exp().sum(2)
        hair = HAIR * self.period * self.rule.weights.sum()
        error = self._error(y, 1) + 1.001 * (missed + hair + self.rule.start * (self.spread + gap)) / math.pi + ROUNDING
        return total - error, total + error

    def _stop_loss(self, y: Tensor, total: Tensor) -> Interval:
        return total - math.inf, total + math.inf

    def _bracket(self, share: Tensor) -> Interval:
        far = (self.spread / torch.minimum(share, 1 - share)).clamp(max=self.period)
        return self.centre - far, self.centre + far


class Noisy:
    """What the panels of one model share. Its `transform` is that of the rewards without their Cauchy noise."""

    def __init__(self, line: Characteristic, transform: Transform, rows: Tensor, widest: float, goal: float) -> None:
        """It aims at `goal` in the `rows`, whose scales are at most `widest`."""
        self.widest, self.sums = widest, dict[int, Sum]()
        self.line, self.rows, self.goal, self.top = line, rows, goal, 0.0
        self.slope = line.norm + line.noise_scale
        found = (
            line.log_envelope(0.02 / widest, LIMITS.series_terms / widest, rows, goal)
            if line.duration < math.inf
            else None
        )
        if found is None:
            return
        log_rest = log_rests(found[1], found[0], HAIR * widest)
        if (last := first_enough(log_rest[rows, :, 1].exp(), 1.0, goal)) is None:
            return
        top, self.log_rest = float(found[0][last]), log_rest[:, last]
        if chernoff := Chernoff.between(transform, 0.05 / widest, top):
            sides = [side.exponents(sign * transform.centre[:, None], 1)[:, 0] for sign, side in chernoff.items()]
            #: |phi(z) exp(-i z centre)| is at most exp of `logs` (S, J), for |Im z| up to `tilts` (J,) and Re z > 0.
            self.tilts, self.logs = chernoff[1].tilts, torch.maximum(*sides).clamp_(min=0)
            self.top = top

    @property
    def farthest(self) -> float:
        """The greatest distance from the centre that the most terms can serve; 0 if there are no panels."""
        return self.top and _PHASE * (LIMITS.series_terms / _NODES - 20) / self.top

    def reaching(self, reach: float) -> dict[int, Sum]:
        """For each sign, the sums of all states, for points up to `reach` from their centres if the work allows."""
        if not self.sums or self.sums[1].period < reach:
            self.sums = self._panels(max(1.02 * reach, self.widest)) or self.sums
        return self.sums

    def _panels(self, reach: float) -> dict[int, Sum]:
        line, device, widest = self.line, self.rows.device, float(self.slope.max())
        width, marks = _PHASE / (reach + 3 * float(line.norm[self.rows].max())), [self.goal / (widest + reach)]
        while marks[-1] < self.top:
            ratio = _RATIO if marks[-1] * _RATIO < width / 4 else math.sqrt(_RATIO)
            marks.append(min(marks[-1] * ratio, marks[-1] + width))
        ends = torch.tensor(marks, dtype=F64, device=device)
        middle, half = (ends[1:] + ends[:-1]) / 2, ends.diff() / 2
        places, weights = (torch.from_numpy(x).to(device) for x in np.polynomial.legendre.leggauss(_NODES))
        t, derivative = (middle[:, None] + half[:, None] * places).flatten(), self._derivative
        rungs = line.rungs(t, self.rows, self.goal / 10, derivative)
        if (
            not line.work(len(t), float(t[-1]), self.goal / 10, rungs) <= LIMITS.series_work
            or len(t) > 2 * LIMITS.series_terms
        ):
            return {}
        goal = self.goal / 10
        values, radius = line.at(t, goal) if rungs is None else line.interpolated(t, goal, rungs, derivative)
        heights, log_errors = self._ellipses(middle, half, reach)
        rule = Rule(t, (half[:, None] * weights).flatten(), marks[0], heights)
        centre, common = line.model.centre[:, None], (0.0, reach, self.slope[:, None] * 0, radius.expand(values.shape))
        return {
            sign: Panels(*common, own, self.log_rest, sign * centre, self.slope[:, None], rule, log_errors)
            for sign, own in ((1, values), (-1, values.conj().resolve_conj()))
        }

    def _ellipses(self, middle: Tensor, half: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """For each panel (P,), the height of its best ellipse, and the logs (S, P) of its rule's error."""
        rho = half.new_tensor(_ELLIPSES)[:, None]
        heights, nearest = half * (rho - 1 / rho) / 2, middle - half * (rho + 1 / rho) / 2
        sizes = (64 / 15 * half / (nearest.clamp(min=0) * (rho**2 - 1))).log() - 2 * (_NODES - 1) * rho.log()
        logs, place = (
            torch.nn.functional.pad(self.logs, (0, 1), value=math.inf),
            torch.searchsorted(self.tilts, heights),
        )
        best = (sizes + logs[self.rows].amax(0)[place] + heights * reach).argmin(0, keepdim=True)
        return heights.gather(0, best)[0], sizes.gather(0, best) + logs[:, place.gather(0, best)[0]]

    def _derivative(self, t: Tensor, order: int) -> Tensor:
        """Cauchy's estimate, on the best disc that stays in the half plane."""
        sizes = math.lgamma(order + 1) - order * torch.minimum(self.tilts, t[:, None]).log()
        best = (sizes + self.logs[self.rows].amax(0)).argmin(1)
        return sizes.gather(1, best[:, None])[:, 0] + self.logs[:, best]
