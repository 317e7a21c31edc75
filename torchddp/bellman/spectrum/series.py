"""From characteristic functions at the frequencies 2 pi j / L, j = 1, 2, ..., to a table of the CDF.

They are the Fourier coefficients of the density, wrapped around a window of length L. So no detail is missed, wherever
it lies, as long as the window holds the law and the coefficients have died out.
"""

import math

import scipy.fft
import torch
from torch import Tensor

from ..._core.tensors import F64

#: The frequencies that `outside` needs, in units of 2 pi / L: this many whole ones, and then a few between those.
_WHOLE, _BETWEEN = 96, (0.5, 0.31, 1.37)


def probes(device: torch.device) -> Tensor:
    whole = torch.arange(1, _WHOLE + 1, dtype=F64, device=device)
    return torch.cat([whole, whole.new_tensor(_BETWEEN)])


def outside(values: Tensor, mass: Tensor) -> Tensor:
    """About the mass (R,) outside the window, from the centred `values` (R, .) at `probes`, and `mass` (R, 1).

    The whole frequencies give those between them, by Shannon's series, only for a law that lies inside. The law is
    blurred by a Normal one first, so that few terms are needed.
    """
    places = probes(values.device)
    values = values * (-((6.5 * places / _WHOLE) ** 2) / 2).exp()
    whole, between = places[:_WHOLE, None], places[_WHOLE:]
    ahead, behind = (torch.sinc(between + sign * whole).to(values.dtype) for sign in (-1, 1))
    series = mass * torch.sinc(between) + values[:, :_WHOLE] @ ahead + values[:, :_WHOLE].conj() @ behind
    return (series - values[:, _WHOLE:]).abs().amax(1)


def table(values: Tensor, length: float, density: int) -> tuple[Tensor, Tensor, Tensor]:
    """The knots (M,), the CDFs and the densities (R, M) of the centred `values` (R, N), at `density` knots a wave."""
    size, device = scipy.fft.next_fast_len(density * (values.shape[1] + 1), True), values.device
    count = torch.arange(1, values.shape[1] + 1, dtype=F64, device=device)
    terms = torch.nn.functional.pad(values.conj() * (1 - 2 * (count % 2)), (1, 0))
    turns = torch.nn.functional.pad(2j * math.pi * count, (1, 0), value=1.0)
    ripple, slopes = torch.fft.irfft(torch.stack([terms / turns, terms]), size, norm="forward")
    share = torch.arange(size, dtype=F64, device=device) / size
    return (share - 0.5) * length, share + ripple - ripple[:, :1], (1 + slopes) / length
