"""The weights of whole numbers around a circle, by an FFT of their characteristic functions.

Those are rational in exp(i t) if a finite model ends, so a polynomial through a few Chebyshev nodes gives most of the
frequencies. Nothing here bounds the error: the caller checks the result.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.deadline import check_time
from ..._core.tensors import F64, block_size, slices

_NODES = 24
# A polynomial will do if its last coefficients are below this.
_SMALL = 1e-13


class _Panel(NamedTuple):
    """The functions (S, N) at a run of frequencies from `first` on: `values` itself, or its product with `basis`."""

    first: int
    values: Tensor
    basis: Tensor | None


def weights(function: Callable[[Tensor], Tensor], size: int, most: float, device: torch.device) -> Iterator[Tensor]:
    """Blocks of rows (R, `size`) with the weights of 0, 1, ... modulo `size`.

    `function` takes frequencies (J,) to values (S, J). Nothing comes if it would need more than `most` frequencies.
    """
    panels = sorted(_panels(function, size, most, device), key=lambda panel: panel.first)
    for rows in slices(len(panels[0].values) if panels else 0, size, block_size(device)):
        check_time()
        parts = [own[rows] if basis is None else own[rows] @ basis for _, own, basis in panels]
        yield torch.fft.irfft(torch.cat([torch.ones_like(parts[0][:, :1]), *parts], 1).conj(), size)


def _panels(function: Callable[[Tensor], Tensor], size: int, most: float, device: torch.device) -> list[_Panel]:
    """They cover the frequencies 2 pi j / `size`, for j from 1 to `size` / 2. A panel that is too rough is halved."""
    angles = (torch.arange(_NODES, dtype=F64, device=device) + 0.5) * (math.pi / _NODES)
    analysis = torch.linalg.inv(_chebyshev(angles))
    # The poles that matter most lie beside 0.
    ends = [size // 2 + 1]
    while ends[-1] > 1:
        ends.append(ends[-1] // 2 if ends[-1] > 2 * _NODES else 1)
    waiting, panels = list(zip(ends[1:], ends)), []
    while waiting:
        nodes = [_nodes(first, stop, angles) for first, stop in waiting]
        if (most := most - sum(map(len, nodes))) < 0:
            return []
        values = function(torch.cat(nodes) * (2 * math.pi / size)).split([len(own) for own in nodes], 1)
        runs, waiting = waiting, []
        for (first, stop), own in zip(runs, values):
            if own.shape[1] == stop - first:
                panels.append(_Panel(first, own, None))
            elif float((terms := own @ analysis)[:, -4:].abs().max()) <= _SMALL:
                places = (torch.arange(stop - first, dtype=F64, device=device) + 0.5) * (2 / (stop - first)) - 1
                panels.append(_Panel(first, terms, _chebyshev(places.acos())))
            else:
                waiting += [(first, (first + stop) // 2), ((first + stop) // 2, stop)]
    return panels


def _nodes(first: int, stop: int, angles: Tensor) -> Tensor:
    """A short run of frequencies is its own nodes."""
    if stop - first <= 2 * _NODES:
        return torch.arange(first, stop, dtype=F64, device=angles.device)
    return (first + stop - 1) / 2 + (stop - first) / 2 * angles.cos()


def _chebyshev(angles: Tensor) -> Tensor:
    """Each polynomial at the cosines of `angles` (N,): complex, of shape (_NODES, N)."""
    return (torch.arange(_NODES, device=angles.device)[:, None] * angles).cos().to(torch.complex128)
