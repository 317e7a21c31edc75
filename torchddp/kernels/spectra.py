"""Reading R characteristic functions, as their gaps from a Normal or Cauchy reference."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import CPU, F64, any_on_host
from . import compiled
from .compiled import WIDTH, whole_vectors

#: Roughness is what this power of sin(turn / 2) leaves: 1e-5 of a quarter turn a sample, 3% of a third.
FILTER = 32
#: It is measured at every so many frequencies.
STRIDE = 4
_STENCIL = 10
_loop = functools.partial(compiled.table_loop, "spectra")


class Reference(NamedTuple):
    """Laws with this `mass`, that lie `offset` from the centre and have the scale `width`. All are (R, 1)."""

    mass: Tensor
    offset: Tensor
    width: Tensor
    is_cauchy: Tensor

    def arrays(self) -> list[np.ndarray]:
        return [compiled.array(column[:, 0]) for column in self]


def reference_modulus(scaled: Tensor, is_cauchy: Tensor) -> Tensor:
    """The characteristic function of the standard Cauchy or Normal law."""
    return torch.where(is_cauchy, scaled, scaled * scaled / 2).clamp_(max=70).neg_().exp_()


def gaps(values: Tensor, t: Tensor, centre: Tensor, reference: Reference, is_centred: bool) -> Tensor:
    """The real and imaginary parts (2, R, T) of the gaps, measured from `centre` (R, 1).

    `values` (R, T) are measured from 0, at `t` (1, T) or (R, T). If it `is_centred`, the reference has no offset.
    """
    if loop := _loop("gaps", values):
        out = np.empty((2, *values.shape[::-1]))
        given = compiled.array(torch.view_as_real(values.T).flatten(1)), compiled.array(t.T)
        loop(*given, compiled.array(centre[:, 0]), *reference.arrays(), is_centred, out)
        return torch.from_numpy(out).mT
    phase = -t * centre
    found = torch.view_as_real(values * torch.complex(phase.cos(), phase.sin())).permute(2, 0, 1).contiguous()
    modulus = reference_modulus(t * reference.width, reference.is_cauchy).mul_(reference.mass)
    if is_centred:
        found[0] -= modulus
        return found
    phase = t * reference.offset
    return found.sub_(torch.stack([phase.cos(), phase.sin()]).mul_(modulus))


@functools.lru_cache(maxsize=4)
def _differences(device: torch.device) -> Tensor:
    """Takes a run of FILTER samples to its share of every `STRIDE`-th difference, in its own run and the next."""
    with torch.inference_mode(False):
        table = torch.eye(3 * FILTER, dtype=F64, device=CPU).diff(n=FILTER, dim=1)
        return (table[FILTER : 2 * FILTER, ::STRIDE] / 2**FILTER).to(device)


def fast_part(gaps: Tensor) -> Tensor:
    """The size of the central differences of the order `FILTER`, over 2^FILTER, at every `STRIDE`-th frequency."""
    count = math.ceil(gaps.shape[2] / STRIDE)
    if loop := _loop("fast_part", gaps[0]):
        out = np.empty((count, gaps.shape[1]))
        weights = np.array([math.comb(FILTER, k) * (-1) ** k / 2**FILTER for k in range(FILTER + 1)])
        loop(compiled.array(gaps.mT), weights, STRIDE, out)
        return torch.from_numpy(out).T
    runs = torch.nn.functional.pad(gaps, (0, FILTER + -gaps.shape[2] % FILTER)).unflatten(2, (-1, FILTER))
    own, onward = (runs @ _differences(gaps.device)).chunk(2, 3)
    own[:, :, 1:] += onward[:, :, :-1]
    # A difference is centred half a run before its last sample.
    fast = own.flatten(2)[:, :, FILTER // (2 * STRIDE) :][:, :, :count].abs()
    return fast[0] + fast[1]


def stencil(place: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The `size` whole numbers around each `place`, and their weights in a polynomial through them: (..., size)."""
    first = place.floor()
    nodes, scales = _nodes(size, place.device)
    weights = scales / ((place - first).clamp_(1e-100, 1 - 1e-15)[..., None] - nodes)
    return (first[..., None] + nodes).long(), weights / weights.sum(-1, keepdim=True)


def _nodes(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    nodes = torch.arange(size, dtype=F64, device=device) - (size // 2 - 1)
    apart = nodes[:, None] - nodes
    return nodes, 1 / (apart + (apart == 0)).prod(1)


def resampled(gaps: Tensor, warp: Tensor) -> Tensor:
    """`gaps` (2, R, T), known at the positions j warp[r], at the positions j."""
    count, half = gaps.shape[2], _STENCIL // 2
    padded = torch.nn.functional.pad(gaps, (half, _STENCIL + 1))
    if loop := _loop("resampled", gaps):
        out = np.empty(gaps.shape)
        loop(*map(compiled.array, (padded, warp, _nodes(_STENCIL, CPU)[1])), out)
        return torch.from_numpy(out)
    places = (torch.arange(count, device=gaps.device) / warp[:, None]).clamp_(max=count + half)
    index, weights = stencil(places, _STENCIL)
    near = padded.gather(2, (index + half).flatten(1).expand(2, -1, -1))
    return (near.unflatten(2, (count, _STENCIL)) * weights).sum(3)


def extent(gaps: Tensor, floor: float) -> int:
    """The number of frequencies up to the last at which any of `gaps` (2, R, T) is larger than `floor`."""
    if loop := _loop("extent", gaps[0]):
        return int(loop(compiled.array(gaps.mT), floor))
    return int((torch.maximum(gaps.amax(1), -gaps.amin(1)).amax(0) > floor).flip(0).cumsum(0).count_nonzero())


def products(gaps: Tensor, waves: Tensor) -> Tensor:
    """Each part of `gaps` (2, R, T) times its own `waves` (2, T', M), for T' up to T: shape (2, R, M)."""
    (rows, count), columns = (gaps.shape[1], waves.shape[1]), waves.shape[2]
    if loop := _loop("products", gaps[0]):
        blocks = compiled.padded(waves.numpy(), columns + -columns % (2 * WIDTH)).reshape(2, count, -1, 2 * WIDTH)
        blocks = np.ascontiguousarray(blocks.swapaxes(1, 2))
        stops = count - np.flip(blocks.any(axis=(0, 3)), 1).argmax(1)
        out = np.empty((2, whole_vectors(rows), blocks.shape[1] * 2 * WIDTH))
        loop(compiled.array(gaps.mT), blocks, stops, out)
        return torch.from_numpy(out)[:, :rows, :columns]
    return gaps[:, :, :count] @ waves


def table(reference: Reference, x: Tensor, sums: Tensor) -> Tensor:
    """The CDF, and the density if `sums` has it, at -x reversed and at x, for `x` (N,) > 0: (1 or 2, R, 2 N).

    `sums` (2, R, N or 2 N) has the gaps of the CDF at `x`, and then those of the density. The first part is from the
    functions' real part, so it is odd in the CDF and even in the density. The second is the other way round.
    """
    if loop := _loop("table", sums[..., : len(x)]):
        found = np.empty((sums.shape[2] // len(x), sums.shape[1], 2 * len(x)))
        loop(compiled.array(x), sums.numpy(), *reference.arrays(), found)
        return torch.from_numpy(found)
    first, second = sums.unflatten(2, (-1, len(x))).transpose(1, 2)
    below = second - first
    below[1:].neg_()
    out = torch.cat([below.flip(2), first + second], 2).div_(reference.mass).contiguous()
    z = (torch.cat([-x.flip(0), x]) - reference.offset).div_(reference.width)
    if any_on_host(rows := reference.is_cauchy, otherwise=True):
        out[0].addcmul_(z.atan().div_(math.pi).add_(0.5), rows.to(F64))
        out[1:].addcdiv_(rows / (math.pi * reference.width), 1 + z * z)
    if any_on_host(rows := ~reference.is_cauchy, otherwise=True):
        z = z.clamp_(-12, 12).mul_(math.sqrt(0.5))
        out[0].addcmul_(z.erf().add_(1), rows.to(F64), value=0.5)
        if len(out) > 1:
            out[1].addcmul_(z.square_().neg_().exp_(), rows / reference.width, value=1 / math.sqrt(2 * math.pi))
    return out


def coarseness(knots: Tensor, levels: Tensor, slopes: Tensor, floor: Tensor, goal: Tensor) -> Tensor:
    """The error (R,) of cubics through a table (R, N), over what is allowed.

    That is 3% of the level, but at most `goal` and at least 2.5 times `floor`, which are (R, 1).
    """
    widths = knots.diff()
    weights = torch.minimum(widths[:-1], widths[1:]) ** 3 / 32
    if loop := _loop("coarseness", levels):
        out = np.empty(len(levels))
        loop(*map(compiled.array, (widths, weights, levels, slopes, 2.5 * floor[:, 0], goal[:, 0])), 0.03, out)
        return torch.from_numpy(out)
    # What the trapezoid rule misses of a piece's mass is its second derivative; the cubic's error follows the next.
    bends = levels.diff(dim=1).addcmul_(slopes[:, :-1] + slopes[:, 1:], widths, value=-0.5).div_(widths**3)
    allowed = torch.minimum(levels, 1 - levels)[:, 1:-1].mul_(0.03).clamp_(2.5 * floor, goal)
    return bends.diff(dim=1).abs_().mul_(weights).div_(allowed).amax(1)
