"""Special functions that torch lacks."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .._core.tensors import F64, any_on_host, by_rows

# The continued fraction has at most 2 to this power of terms, which covers shapes up to 1e7.
_MAX_DEPTH = 14
# Above this shape torch's incomplete gamma function is off by up to 4e-10.
_TORCH_GAMMA_LIMIT = 20


def on_host(function: Callable[..., np.ndarray], *arguments: Tensor) -> Tensor:
    """A NumPy function of tensors, in float64, with the dtype and device of the last one."""
    with np.errstate(all="ignore"):
        values = function(*(argument.detach().to("cpu", F64).numpy() for argument in arguments))
    return torch.from_numpy(np.asarray(values, dtype=np.float64)).to(arguments[-1])


def log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def gammainc(a: Tensor, x: Tensor, *, upper: bool = False) -> Tensor:
    """The regularised lower (or upper) incomplete gamma function, for x >= 0."""
    if any_on_host(a > _TORCH_GAMMA_LIMIT, otherwise=False):
        return on_host(scipy.special.gammaincc if upper else scipy.special.gammainc, a, x)
    return torch.special.gammaincc(a, x) if upper else torch.special.gammainc(a, x)


def betainc(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The regularised incomplete beta function. On a CPU, SciPy's shares the tensors' memory and is faster."""
    return on_host(scipy.special.betainc, a, b, x) if x.device.type == "cpu" else betainc_in_torch(a, b, x)


def betainc_in_torch(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The continued fraction of DLMF 8.17.22, on the side where it converges fast.

    Its terms are 2 x 2 matrices, which are multiplied as a tree: a few hundred operations for any number of terms.
    """
    # It needs about the root of the larger shape in terms.
    terms = (
        1 << min(_MAX_DEPTH, math.ceil(math.log2(48 + 4 * float(torch.maximum(a.max(), b.max())) ** 0.5)))
        if x.numel()
        else 2
    )
    dtype, (a, b, x) = x.dtype, torch.broadcast_tensors(a.to(F64), b.to(F64), x.to(F64))
    swap = x > (a + 1) / (a + b + 2)
    a, b, x = torch.where(swap, b, a), torch.where(swap, a, b), torch.where(swap, 1 - x, x)
    fraction = by_rows(
        functools.partial(_fraction, terms=terms), a.flatten(), b.flatten(), x.flatten(), cost=terms // 2
    )
    value = (torch.xlogy(a, x) + torch.special.xlog1py(b, -x) - log_beta(a, b)).exp() / (a * fraction.view_as(x))
    return torch.where(swap, 1 - value, value).to(dtype)


def _fraction(a: Tensor, b: Tensor, x: Tensor, terms: int) -> Tensor:
    """1 + d1 / (1 + d2 / (1 + ...)). Each pair of terms is the map t -> (p t + q) / (r t + s)."""
    m = torch.arange(terms // 2, dtype=F64, device=x.device)[:, None]
    odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
    even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
    maps = torch.stack([1 + odd, even, torch.ones_like(odd), even]).unflatten(0, (2, 2))
    while maps.shape[2] > 1:
        outer, inner = maps[:, :, ::2], maps[:, :, 1::2]
        maps = torch.addcmul(outer[:, :1] * inner[:1], outer[:, 1:], inner[1:])
        maps /= maps.abs().amax((0, 1))
    top, bottom = maps.sum(1)[:, 0]
    return top / bottom
