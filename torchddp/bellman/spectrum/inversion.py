"""From characteristic functions at frequencies that are even in log t to a table of the CDF.

Gil-Pelaez's integral is summed by the trapezoid rule in log t, for the gap from a Normal or Cauchy law that agrees at
the lowest frequency. Each x leaves out the frequencies at which its own wave is too fast for the spacing. That is
right if the function itself is slow there, which `roughness` measures. So one table spans any number of scales, as
long as the fine detail lies near the centre.
"""

import math
from dataclasses import dataclass, replace

import scipy.fft
import torch
from torch import Tensor

from ..._core.tensors import F64, slices, tile_size
from ...kernels import spectra as reading
from ...kernels.spectra import STRIDE, Reference
from ...laws.base import wave
from ...laws.curve import Curve

#: Levels below this are taken as noise.
FLOOR = 2e-8
# A wave fades out as it passes this many radians a sample, over that many. Of the pairs tried on Normal and Cauchy laws
# off the centre, these left the least error: 1e-8, and 20 times the roughness.
_CUTOFF, _FADE, _LEVERAGE = 2.7, 0.55, 25.0
# After this many of those lengths, less than a rounding is left of it.
_FADED = 6.0
# Beyond this many spreads, a tail is a power law, and knots may be this far apart in log x.
_CORE, _FAR_SPACING = 60.0, 0.2
# For a smaller goal than this, the knots are closer together than the frequencies.
_USUAL_GOAL = 2.9e-5
# Knots that are moved onto a grid in log x start this much closer together, so that no gap ends up too wide.
_EVEN = 0.75
_TRACKED = 16
# A light tail ends within so many probes, so they are read first.
_NEAR_PROBES = 16


@dataclass(frozen=True)
class Spectra:
    """`values` (R, T) of laws with `mass` (R, 1) and a `centre` (R, 1), at `t` (1, T) or (R, T).

    The reference of each has the same mass, lies `offset` (R, 1) from the centre, and has the scale `width` (R, 1).
    """

    t: Tensor
    values: Tensor
    mass: Tensor
    centre: Tensor
    offset: Tensor
    width: Tensor
    is_cauchy: Tensor

    @classmethod
    def fitted(cls, t: Tensor, values: Tensor, mass: Tensor, guess: Tensor, is_cauchy: Tensor) -> "Spectra":
        """Centred where the lowest frequency puts each law, which must be within its wavelength of `guess` (R, 1)."""
        lowest = values[:, :1] * wave(-t[:, :1] * guess) / mass
        centre, decay = guess + lowest.angle() / t[:, :1], -lowest.abs().log()
        width = torch.where(is_cauchy, decay.clamp(min=1e-10), (2 * decay).clamp(min=1e-10).sqrt()) / t[:, :1]
        width = torch.maximum(width, torch.where(is_cauchy, 18.0, 6.0) / t[:, -1:])
        return cls(t, values, mass, centre, torch.zeros_like(centre), width, is_cauchy)

    def __getitem__(self, rows: Tensor) -> "Spectra":
        own = (self.values, self.mass, self.centre, self.offset, self.width, self.is_cauchy)
        return Spectra(self.t if len(self.t) == 1 else self.t[rows], *(x[rows] for x in own))

    def without_values(self) -> "Spectra":
        """All that `inverted` needs beside the gaps."""
        return replace(self, t=self.t[:, :0], values=self.values[:, :0])

    def recentred(self) -> "Spectra":
        """Centred on the sharpest feature, such as the end of a support: where the phase's slope leads, as t grows."""
        turns, steps = self.values[:, 1:] * self.values[:, :-1].conj(), self.t.diff(dim=1)
        centre = self.centre.clone()
        for turn, step in zip(turns.split(_TRACKED, 1), steps.split(_TRACKED, 1)):
            left = (turn * wave(-step * centre)).mul_(step)
            weight = left.abs()
            shift = (
                left.sum(1, keepdim=True).angle() * weight.sum(1, keepdim=True) / (weight * step).sum(1, keepdim=True)
            )
            centre += torch.where(turn.abs().amax(1, keepdim=True) > FLOOR**2, shift, 0.0)
        offset = self.offset + (self.centre - centre)
        return replace(self, centre=centre, offset=offset)

    @property
    def reference(self) -> Reference:
        return Reference(self.mass, self.offset, self.width, self.is_cauchy)

    def gaps(self, is_centred: bool) -> Tensor:
        """The real and imaginary parts (2, R, T) of the gap from the reference, measured from the centre."""
        return reading.gaps(self.values, self.t, self.centre, self.reference, is_centred)


def roughness(gaps: Tensor, spacing: float) -> Tensor:
    """What each `STRIDE` frequencies of `gaps` (2, R, T) may add to the CDF's error, by turning too fast: (R, ...)."""
    return reading.fast_part(gaps).mul_(_LEVERAGE * STRIDE * spacing / math.pi)


def _waves(phase: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
    """The cosine and the sine, times the trapezoid rule's weight and the fading."""
    late = (phase * (spacing / _FADE)).sub_(_CUTOFF / _FADE)
    weight = late.clamp(max=_FADED).erfc_().mul_(spacing / (2 * math.pi)).masked_fill_(late >= _FADED, 0.0)
    phase = phase.clamp(max=(_CUTOFF + _FADED * _FADE) / spacing)
    return phase.cos().mul_(weight), phase.sin_().mul_(weight)


def _sums(gaps: Tensor, t: Tensor, spacing: float, x: Tensor, slopes: bool) -> Tensor:
    """The gaps in the CDF at `x` (N,), and in the density if `slopes`, as `reading.table` takes them."""
    found = []
    for part in slices(len(x), len(t), 2 * tile_size(x.device)):
        cos, sin = _waves(t[:, None] * x[part], spacing)
        waves = torch.stack([sin, cos * t[:, None], -cos, sin * t[:, None]] if slopes else [sin, -cos], 1)
        own = reading.products(gaps, waves.view(len(t), 2, -1).transpose(0, 1))
        found.append(own.unflatten(2, (1 + slopes, -1)))
    return (found[0] if len(found) == 1 else torch.cat(found, 3)).flatten(2)


def _dense_sums(
    gaps: Tensor, base: float, spacing: float, unit: float, reach: float, lanes: int
) -> tuple[Tensor, Tensor]:
    """Knots x that are even up to `unit` and then `lanes` times as dense as the frequencies, and `_sums` there.

    On a grid that is even in log x, a wave depends only on the sum of the two indices, so an FFT takes all the sums.
    """
    step, device = spacing / lanes, gaps.device
    first = _EVEN * step * unit / 2
    inner = (torch.arange(1, 1 / (_EVEN * step), 2, dtype=F64, device=device).log() / step).round().long()
    start = int(inner[-1]) + 1
    count = max(start, math.ceil(math.log(reach / first) / step)) + 2
    index = torch.cat([inner, torch.arange(start, count, device=device)])
    x, size = first * (index.to(F64) * step).exp(), scipy.fft.next_fast_len(gaps.shape[2] + count // lanes + 1, True)
    logs = torch.arange(size * lanes, dtype=F64, device=device).view(size, lanes).T * step + math.log(base * first)
    phase = logs.exp().clamp_(max=2 * (_CUTOFF + _FADED * _FADE) / spacing)
    cos, sin = _waves(phase, spacing)
    waves = torch.fft.rfft(torch.stack([sin, cos * phase, -cos, sin * phase]))
    out, place = gaps.new_empty(4, gaps.shape[1], len(x)), index % lanes * size + index // lanes
    for part in slices(gaps.shape[1], 4 * size * lanes, tile_size(device)):
        own = torch.fft.rfft(gaps[:, part], size).conj()[[0, 0, 1, 1]]
        out[:, part] = torch.fft.irfft(own[:, :, None] * waves[:, None], size).flatten(2).index_select(2, place)
    out[1::2] /= x
    return x, out.unflatten(0, (2, 2)).transpose(1, 2).flatten(2)


def inverted(
    spectra: Spectra,
    gaps: Tensor,
    base: float,
    spacing: float,
    core: float,
    powers: tuple[float, float],
    goal: float,
    reach_of_law: Tensor | None,
) -> tuple[Curve, Tensor]:
    """The curves of `gaps` (2, R, T) at base exp(j spacing), and each one's interpolation error over what is allowed.

    `core` is the largest spread, or inf if there may be detail at any distance. `powers` are as in `Curve.through`, and
    `goal` is the error allowed in the middle. Whatever lies beyond `reach_of_law` (R, 2) is noise.
    """
    gaps = gaps.mT.contiguous().mT
    count = max(2, reading.extent(gaps, FLOOR / 4))
    narrowest = float(spectra.width.min())
    top = max(base * math.exp(spacing * count), 6 / narrowest)
    count = min(gaps.shape[2], count + round(0.25 / spacing))
    t = base * (torch.arange(count, dtype=F64, device=gaps.device) * spacing).exp()
    floor = FLOOR / spectra.mass

    farthest = 1e3 / base if min(powers) > 1 else 1e9 / base
    first, last = math.log(max(4 / top, narrowest * (core < math.inf))), math.log(farthest)
    turn = min(last, max(first, math.log(_CORE * core)))
    runs = ((first, turn, 0.3), (turn, last, 1.0))
    probes = torch.cat([torch.arange(*run, dtype=F64, device=t.device) for run in runs]).exp()
    reach = _reach(spectra, gaps, t, spacing, probes, reach_of_law)

    near, closer = min(reach, _CORE * core), min(1.0, max(0.125, math.sqrt(goal / _USUAL_GOAL)))
    unit = 1 / (top * spacing)
    # Knots follow the finest wave that counts at their distance from the centre.
    if core < math.inf:
        x = _knots(unit, near, reach, closer * spacing, closer * _FAR_SPACING, t.device)
        sums = _sums(gaps, t, spacing, x, True)
    else:
        x, sums = _dense_sums(gaps[:, :, :count], base, spacing, unit, reach, math.ceil(1 / closer - 0.1))
    knots, (levels, slopes) = torch.cat([-x.flip(0), x]), reading.table(spectra.reference, x, sums)
    errors = reading.coarseness(knots, levels, slopes, floor, goal / spectra.mass)
    if reach_of_law is not None:
        low, high = (reach_of_law - spectra.centre).split(1, 1)
        levels = levels.masked_fill_(knots < low, 0.0).masked_fill_(knots > high, 1.0)
    outside = torch.maximum(levels[:, 0], 1 - levels[:, -1]) / (5 * floor[:, 0])
    return Curve.through(knots, spectra.centre[:, 0], levels, slopes, floor, powers), torch.maximum(errors, outside)


def _reach(
    spectra: Spectra, gaps: Tensor, t: Tensor, spacing: float, probes: Tensor, reach_of_law: Tensor | None
) -> float:
    """The first of the distances `probes` (N,) beyond which every law has only noise, or else the last."""
    floor = FLOOR / spectra.mass
    for own in (probes[:_NEAR_PROBES], probes[_NEAR_PROBES - 1 :]) if len(probes) > _NEAR_PROBES else (probes,):
        lower, upper = reading.table(spectra.reference, own, _sums(gaps, t, spacing, own, False))[0].chunk(2, 1)
        if reach_of_law is not None:
            lower = lower * (spectra.centre - own.flip(0) >= reach_of_law[:, :1])
            upper = upper.masked_fill(spectra.centre + own > reach_of_law[:, 1:], 1.0)
        inside = (((lower - floor).amax(0).flip(0) > 0) | ((upper + floor).amin(0) < 1)).cumprod(0).sum()
        reach, is_beyond = torch.stack([own[inside.clamp(max=len(own) - 1)], inside == len(own)]).tolist()
        if not is_beyond:
            break
    return reach


def _knots(unit: float, near: float, reach: float, step: float, far_step: float, device: torch.device) -> Tensor:
    """Even in asinh(x / unit) as far as `near`, and in log x from there to `reach`."""
    steps = torch.arange(math.ceil(math.asinh(near / unit) / step) + 2, dtype=F64, device=device)
    x = unit * ((steps + 0.5) * step).sinh()
    far = torch.arange(1, math.ceil(math.log(reach / near) / far_step) + 1, dtype=F64, device=device)
    return torch.cat([x, x[-1] * (far * far_step).exp()])
