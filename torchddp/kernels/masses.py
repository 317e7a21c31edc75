"""A step forward on masses at even totals: runs of them are mixed along edges, and convolved with the rewards."""

from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._core.tensors import block_size, mix, slices
from . import compiled

# A longer convolution is quicker by Fourier transforms.
_DIRECT_TAPS = 512


class Runs(NamedTuple):
    """Run r has the nodes from `start`[r] up to `stop`[r] of the masses' row `row`[r]."""

    row: Tensor
    start: Tensor
    stop: Tensor


def carried(
    mass: Tensor, runs: Runs, mixing: Tensor, place: Tensor, taps: Tensor, law: Tensor, least: float, is_compiled: bool
) -> tuple[Tensor, Tensor]:
    """The masses (places, N + K - 1) after a step, and the nodes (places, 2) from and up to which they exceed `least`.

    Pair p takes the `runs` of `mass` (B, N) with the weights in row p of the sparse `mixing`. It is convolved with
    `taps`[`law`[p]] (K,), and added to `place`[p]. The places ascend from 0, and leave none out.
    """
    count, size = int(place[-1]) + 1, mass.shape[1] + taps.shape[1] - 1
    if taps.shape[1] <= _DIRECT_TAPS and is_compiled and (loop := compiled.loop("masses", "carried", mass)):
        out, live = mass.new_empty(count, size), place.new_empty(count, 2)
        pairs = torch.searchsorted(place, torch.arange(count + 1))
        weights = mixing.crow_indices().long(), mixing.col_indices().long(), mixing.values()
        arrays = [compiled.array(x) for x in (mass, *runs, *weights, pairs, taps, law, out, live)]
        compiled.over_rows(loop, count, len(place) * size / 4, *arrays, least)
        return out, live
    nodes, length = torch.arange(size, device=mass.device), next_fast_len(size, True)
    is_taken = (nodes[: mass.shape[1]] >= runs.start[:, None]) & (nodes[: mass.shape[1]] < runs.stop[:, None])
    mixed, spectra = mix(mixing, mass[runs.row].mul_(is_taken)), torch.fft.rfft(taps, length)
    out = mass.new_zeros(count, size)
    for part in slices(len(place), length, block_size(mass.device) // 8):
        waves = torch.fft.rfft(mixed[part], length).mul_(spectra[law[part]])
        out.index_add_(0, place[part], torch.fft.irfft(waves, length)[:, :size])
    is_live = out.abs() > least
    return out, torch.stack([nodes.where(is_live, size).amin(1), ((nodes + 1) * is_live).amax(1)], 1)
