"""Special functions that torch lacks."""

from collections.abc import Callable

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .._tensors import F64, any_on_host

# The continued fraction needs about sqrt(max(a, b)) terms; this covers shapes up to 1e7.
_MAX_TERMS = 4000
_TERMS_BETWEEN_CHECKS = 8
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
    """The continued fraction of DLMF 8.17.22 by Lentz's method, on the side where it converges fast."""
    dtype = x.dtype
    a, b, x = torch.broadcast_tensors(a.to(F64), b.to(F64), x.to(F64))
    swap = x > (a + 1) / (a + b + 2)
    a, b, x = torch.where(swap, b, a), torch.where(swap, a, b), torch.where(swap, 1 - x, x)
    upper, lower, fraction = torch.ones_like(x), torch.zeros_like(x), torch.ones_like(x)
    for term in range(1, _MAX_TERMS):
        m = term // 2
        top = -(a + m) * (a + b + m) if term % 2 else m * (b - m)
        coefficient = top * x / ((a + term - 1) * (a + term))
        lower = 1 / (1 + coefficient * lower + 1e-300)
        upper = 1 + coefficient / upper + 1e-300
        fraction = fraction * upper * lower
        if term % _TERMS_BETWEEN_CHECKS == 1 and not bool(((upper * lower - 1).abs() > 1e-15).any()):
            break
    value = (torch.xlogy(a, x) + torch.special.xlog1py(b, -x) - log_beta(a, b)).exp() / (a * fraction)
    return torch.where(swap, 1 - value, value).to(dtype)
