"""The characteristic function of a density that is a polynomial on each of P pieces (Filon's method).

A piece that a wave hardly turns over is summed by its Gauss rule, and any other exactly, by parts.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import CPU, slices, tile_size
from . import compiled

#: Up to this phase across half a piece, a Gauss rule of eight nodes is right to 1e-11.
_SLOW_WAVE = 2.5


class Pieces(NamedTuple):
    """On the CPU. Each piece is measured as if it ran from -1 to 1."""

    #: (P + 1,)
    knots: Tensor
    #: The N nodes of each piece's Gauss rule, and their masses: (P, N).
    points: Tensor
    masses: Tensor
    #: The polynomial's derivatives of the orders 0 to N - 1, at both ends: (N, 2, P).
    slopes: Tensor


def minus_one(pieces: Pieces, t: Tensor, is_compiled: bool) -> Tensor:
    """E exp(i t X) - 1 at ascending `t` (J,) > 0, with all its digits near 0."""
    if is_compiled and (loop := compiled.loop("filon", "minus_one", t)):
        out = np.zeros((2, len(t)))
        arrays = map(compiled.array, (*pieces, t))
        compiled.over_rows(loop, len(t), len(t) * len(pieces.points) / 16, *arrays, _SLOW_WAVE, out, is_timed=True)
        return torch.complex(*torch.from_numpy(out))
    knots, points, masses, slopes = pieces
    half, ends, parts = knots.diff() / 2, torch.stack([knots[:-1], knots[1:]]), []
    for part in slices(len(t), points.numel(), tile_size(CPU)):
        check_time()
        some = t[part, None]
        phase = some[:, :, None] * points
        found = torch.complex(-2 * ((phase / 2).sin_().square_() * masses).sum(2), (phase.sin_() * masses).sum(2))
        is_slow = some * half <= _SLOW_WAVE
        if not bool(is_slow.all()):
            ratio, series = (1j / (some * half).clamp(min=_SLOW_WAVE))[:, None], slopes[-1]
            for slope in slopes.flip(0)[1:]:
                series = slope + ratio * series
            phase = some[:, :, None] * ends
            fast = (-ratio * series * torch.complex(phase.cos(), phase.sin())).diff(dim=1)[:, 0] - masses.sum(1)
            found = torch.where(is_slow, found, fast)
        parts.append(found.sum(1))
    return torch.cat(parts)
