"""A count through a steep map, such as exp, has much of its mean beyond the outcomes that are listed."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.warnings import warn

# The terms that are summed beyond the list; the rest is taken to fall geometrically.
_TERMS = 4096
# A tail with less than this share of the second moment is left out. No atom lies beyond the second figure.
_NEGLIGIBLE, _FARTHEST = 1e-12, 1e70


def with_tail(
    values: Tensor,
    probs: Tensor,
    last: Tensor,
    log_mass: Callable[[Tensor], Tensor],
    log_value: Callable[[Tensor], Tensor],
    name: str,
) -> tuple[Tensor, Tensor]:
    """The mapped outcomes (L, K) up to the counts `last` (L, 1), and two that keep the rest's mean and variance."""
    counts = last + torch.arange(1, _TERMS + 1, device=last.device)
    logs, sizes = log_mass(counts).nan_to_num(-1e200, neginf=-1e200), log_value(counts)
    (mass, _), (first, has_mean), (second, has_variance) = (_log_sum(logs + order * sizes) for order in range(3))
    is_felt = second.exp() > _NEGLIGIBLE * (values**2 * probs).sum(1, keepdim=True)
    if not bool(is_felt.any()):
        return values, probs
    near = torch.where(is_felt, sizes[:, :1].exp(), values[:, -1:])
    mean = (first - mass).exp().clamp(min=near)
    far = ((second - first).exp() - near) * mean / (mean - near)
    has_mean = has_mean & (mean < _FARTHEST)
    has_variance = has_mean & has_variance & (far < _FARTHEST)
    if not bool((has_variance | ~is_felt).all()):
        moment = "variance" if bool((has_mean | ~is_felt).all()) else "mean"
        warn(
            f"{name} has an infinite or huge {moment}, which its table of outcomes cuts off; the CDF and quantiles of "
            f"the return are right, but not its {moment} or any bound that rests on it"
        )
    mean = torch.where(has_mean & is_felt, mean, near)
    far = torch.where(has_variance & is_felt & (far > mean), far, mean)
    share = torch.where(far > near, (mean - near) / (far - near).clamp(min=1e-300), 0.0)
    return torch.cat([values, near, far], 1), torch.cat([probs, mass.exp() * (1 - share), mass.exp() * share], 1)


def _log_sum(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The log of a series (L, 1) from those of its first terms, and whether it converges."""
    rate = logs[:, -1:] - logs[:, -2:-1]
    rest = logs[:, -1:] - (-rate.clamp(-50, -1e-9)).expm1().log()
    return torch.cat([logs, rest], 1).logsumexp(1, keepdim=True), (rate < -1e-9) | (rest < -1e100)
