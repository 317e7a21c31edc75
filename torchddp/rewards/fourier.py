"""The characteristic function of a continuous law that has no formula for it.

The density is a polynomial on each of some 300 pieces between quantiles, and each piece is integrated against the wave
exactly, so a heavy tail's endless oscillation does no harm. The result is tabulated in log t, as far as it turns
slowly enough for that. Higher frequencies are integrated when they are asked for.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import CPU, F64
from ..kernels import filon

Function = Callable[[Tensor], Tensor]

# Pieces are even in log-odds, out to a level of 1e-15. Each has a polynomial through this many Gauss nodes.
_REACH, _PIECES, _NODES = 34.5, 276, 8
# A piece whose Gauss rule misses this much of its mass holds a jump or a kink, and is halved. If more than the second
# figure do, the density is noisy instead.
_MISSED, _MOST_ROUGH, _HALVINGS = 1e-9, 128, 24
# The table covers these frequencies, in inverse interquartile ranges, with six-point interpolation at this spacing.
_LOWEST, _HIGHEST, _SPACING, _STENCIL = 1e-16, 1e10, 0.025, 6
_COUNT = round(math.log(_HIGHEST / _LOWEST) / _SPACING)
# The table ends where its interpolation is off by more than this, as it is between the two ends of a bounded law.
_ERROR = 1e-7
# A function that is nearer to 1 than this, at the lowest frequency, is mostly rounding there.
_FELT = 1e-14
# A table is checked against so many other pieces, and taken to be off by at most this multiple of the gap.
_OTHER_PIECES, _SAFETY = 398, 4.0


def pays_to_compile(tables: int = 0, frequencies: int = 0) -> bool:
    return (tables * _COUNT + frequencies) * _PIECES >= LIMITS.plain_piece_waves


class FourierTable:
    """E exp(i t (X - `centre`)) - 1 of one law, on the CPU."""

    def __init__(self, icdf: Function, isf: Function, pdf: Function, is_compiled: bool) -> None:
        low, lower, median, upper, high = icdf(torch.linspace(0, 1, 5, dtype=F64, device=CPU)).tolist()
        self.first = math.log(_LOWEST / (upper - lower))
        t = (self.first + _SPACING * torch.arange(_COUNT, dtype=F64, device=CPU)).exp()
        # Measured from the place where the law is least smooth, the function oscillates least.
        ends = [x for x in (low, high) if abs(x - median) < 1e3 * (upper - lower)]
        self.origin = (ends or [median])[0]
        self.functions = icdf, isf, pdf
        self.pieces = _pieces(icdf, isf, pdf, self.origin)
        values = filon.minus_one(self.pieces, t, is_compiled)
        tables = {centre: _moved(values, t * (self.origin - centre)) for centre in (*ends, median)}
        self.centre = max(tables, key=lambda centre: _usable(tables[centre]))
        self.values, self.usable = tables[self.centre], _usable(tables[self.centre])
        # Below the table, the function leaves 1 like t, or like t^p under a tail of the power p < 1.
        least, next_ = self.values[[0, round(1 / _SPACING)]].abs().tolist()
        self.power = min(1.0, math.log(next_ / least)) if next_ > least > _FELT else 1.0

    def integrated(self, t: Tensor, is_compiled: bool) -> Tensor:
        """At any `t` (J,) on the CPU."""
        distinct, index = t.unique(return_inverse=True)
        values = filon.minus_one(self.pieces, distinct, is_compiled)
        return _moved(values, distinct * (self.origin - self.centre))[index]

    @functools.cached_property
    def checked(self) -> "Checked":
        """Beside another quadrature, with other knots, half way between the frequencies of the table."""
        t = (self.first + _SPACING * (torch.arange(_COUNT, dtype=F64, device=CPU) + 0.5)).exp()
        other = filon.minus_one(_pieces(*self.functions, self.origin, _OTHER_PIECES), t, False)
        other = _moved(other, t * (self.origin - self.centre))
        modulus, phase = (x.flatten() for x in FourierTables([self], CPU).log_cf(t[None, None], t.new_zeros(1).long()))
        own = torch.complex(modulus, phase - t * self.centre).expm1()
        # Each entry serves from its own frequency to the next, and the first for all below.
        error = _SAFETY * (own - other).abs().nan_to_num(1.0).cummax(0).values + 8 * math.exp(-_REACH)
        error = torch.cat([error[1:], error.new_ones(1) * 2]).clamp_(max=2)
        sizes, smooth = modulus.expm1(), max(3, self.usable - _STENCIL)
        bulge = torch.nn.functional.pad(sizes.diff(n=2).abs(), (1, 1))
        sizes = (sizes + bulge + error)[:smooth].flip(0).cummax(0).values.flip(0)
        return Checked(self.first + _SPACING / 2, _SPACING, error, sizes.clamp_(max=0).log1p_())


class Checked(NamedTuple):
    """Of a table, at the frequencies exp(`first` + j `spacing`). Assumption 6 of docs/proofs.md rests on these."""

    first: float
    spacing: float
    #: The most by which the table is off, up to the next frequency. It rises to 2.
    error: Tensor
    #: The log of the largest modulus, from each frequency to the last of this shorter list.
    envelope: Tensor


class FourierTables:
    """The tables of L laws, side by side on a `device`."""

    def __init__(self, tables: Sequence[FourierTable], device: torch.device) -> None:
        self.tables = tables
        places = torch.arange(_STENCIL, dtype=F64, device=CPU) - (_STENCIL // 2 - 1)
        inverse = torch.linalg.inv(torch.linalg.vander(places)).T.to(torch.complex128)
        runs = torch.stack([table.values for table in tables]).unfold(1, _STENCIL, 1)
        self.terms, self.width = (runs @ inverse).flatten(0, 1).T.contiguous().to(device), runs.shape[1]
        shift = _SPACING * (_STENCIL // 2 - 1)
        rows = [(table.first + shift, table.usable - _STENCIL, table.power, table.centre) for table in tables]
        self.columns = torch.tensor(rows, dtype=F64, device=device)

    def log_cf(self, t: Tensor, law: Tensor) -> tuple[Tensor, Tensor]:
        """The log modulus and the phase at `t` (K, n, J), of the laws `law` (n,)."""
        first, last, power, centre = self.columns[law, :, None].unbind(1)
        place = (t.log() - first) / _SPACING
        index = torch.minimum(place.floor().clamp_(min=0), last)
        offset, index = (place - index).clamp_(min=0)[..., None], index.long().add_(law[:, None] * self.width)
        value = torch.view_as_real(self.terms[-1].take(index))
        for row in reversed(self.terms[:-1].unbind()):
            value = torch.view_as_real(row.take(index)).addcmul_(value, offset)
        value.mul_(place.clamp_(max=0).mul_(_SPACING * power).exp_()[..., None])
        if len(beyond := (offset.flatten() > 1).nonzero()[:, 0]):
            own = law[beyond // t.shape[2] % t.shape[1]]
            value.view(-1, 2)[beyond] = torch.view_as_real(self._integrated(t.take(beyond), own))
        real, imaginary = value.unbind(-1)
        near_one = (real * (2 + real) + imaginary * imaginary).clamp_(min=-1).log1p_() / 2
        modulus = torch.where(real > -0.5, near_one, torch.hypot(1 + real, imaginary).log())
        return modulus, torch.atan2(imaginary, 1 + real).addcmul_(t, centre)

    def _integrated(self, t: Tensor, law: Tensor) -> Tensor:
        device, t, law = t.device, t.cpu(), law.cpu()
        out = torch.empty_like(t, dtype=torch.complex128)
        for index in law.unique().tolist():
            is_own = law == index
            # A solve that asks for some of these goes on to ask for many times as many.
            out[is_own] = self.tables[index].integrated(t[is_own], pays_to_compile(frequencies=8 * len(t)))
        return out.to(device)


def _moved(values: Tensor, phase: Tensor) -> Tensor:
    turn = torch.complex(-2 * (phase / 2).sin() ** 2, phase.sin())
    return values + turn + values * turn


def _usable(values: Tensor) -> int:
    """The error of six-point interpolation is 1/200 of the sixth difference."""
    is_off = ~(values.diff(n=_STENCIL).abs() <= 200 * _ERROR)
    return int((is_off.cumsum(0) == 0).sum()) + _STENCIL


@functools.cache
def _gauss_rule() -> tuple[Tensor, Tensor, Tensor]:
    """Its nodes and weights (N,), and what takes values at the nodes to every derivative at both ends (N, N, 2)."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(_NODES)
    basis = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    at_ends = [legendre.legval(np.array([-1.0, 1.0]), legendre.legder(basis, order)) for order in range(_NODES)]
    return torch.from_numpy(nodes), torch.from_numpy(weights), torch.from_numpy(np.stack(at_ends))


def _pieces(icdf: Function, isf: Function, pdf: Function, origin: float, count: int = _PIECES) -> filon.Pieces:
    nodes, weights, at_ends = _gauss_rule()
    odds = torch.arange(-count // 2, count // 2 + 1, dtype=F64, device=CPU) * (2 * _REACH / count)
    for _ in range(_HALVINGS):
        lower, upper = odds[odds <= 0].sigmoid(), (-odds[odds >= 0]).sigmoid()
        knots = torch.cat([icdf(lower), isf(upper[1:])]).clamp(-1e100, 1e100).cummax(0).values
        mass, half = torch.cat([lower.diff(), -upper.diff()]), knots.diff() / 2
        points = (knots[:-1] + half)[:, None] + half[:, None] * nodes
        heights = pdf(points)
        is_wide = half > 1e-9 * knots[1:].abs()
        is_rough = ((heights @ weights * half - mass).abs() > _MISSED) & is_wide
        if not 0 < int(is_rough.sum()) <= _MOST_ROUGH:
            break
        odds = torch.cat([odds, (odds[:-1] + odds[1:])[is_rough] / 2]).sort().values
    is_usable = heights.isfinite().all(1, keepdim=True) & (heights > 0).any(1, keepdim=True)
    heights = torch.where(is_usable, heights, 1.0)
    heights = heights * (mass / mass.sum() / (heights @ weights))[:, None]
    slopes = torch.einsum("pn,kne->kep", heights, at_ends).contiguous()
    return filon.Pieces(knots - origin, points - origin, heights * weights, slopes)
