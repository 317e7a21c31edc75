"""Between `ReturnDistribution` and the categorical and quantile forms that agents learn."""

from typing import Any

import torch
from torch import Tensor

from .._core.tensors import F64, by_rows, to_tensor, whole_number
from ..laws.distribution import ReturnDistribution, as_levels, masses


def checked_support(support: Any, device: torch.device) -> Tensor:
    atoms = to_tensor(support, "support", device)
    if atoms.dim() != 1 or len(atoms) < 2 or not bool(atoms.isfinite().all() & (atoms.diff() > 0).all()):
        raise ValueError("support must be at least two finite, strictly ascending numbers, of shape (N,)")
    return atoms


def _like(values: Tensor, model: Any, device: Any, dtype: torch.dtype | None, default: torch.dtype) -> Tensor:
    """On the device and in the dtype asked for, or else those of the agent's tensor `model`."""
    if isinstance(model, Tensor) and model.is_floating_point():
        return values.to(device=device or model.device, dtype=dtype or model.dtype)
    return values.to(device=device, dtype=dtype or default)


def from_categorical(probs: Any, support: Any) -> ReturnDistribution:
    """From probabilities (..., N), not logits, on `support` (N,): the form of C51."""
    probs = probs if isinstance(probs, Tensor) else to_tensor(probs, "probs")
    atoms = checked_support(support, probs.device)
    if probs.shape[-1:] != atoms.shape:
        raise ValueError(
            f"probs has shape {tuple(probs.shape)}; its last axis must be the support's {len(atoms)} atoms"
        )
    return ReturnDistribution(atoms if probs.dtype == F64 else atoms.float(), probs)


def _split_onto(atoms: Tensor, weights: Tensor, grid: Tensor) -> Tensor:
    """Split `weights` on `atoms` (B, K) linearly over `grid` (N,)."""
    upper = torch.searchsorted(grid, atoms.contiguous()).clamp_(1, len(grid) - 1)
    share = ((atoms - grid[upper - 1]) / (grid[upper] - grid[upper - 1])).clamp_(0, 1)
    out = weights.new_zeros(len(weights), len(grid)).scatter_add_(1, upper, weights * share)
    return out.scatter_add_(1, upper - 1, weights * (1 - share))


def to_categorical(
    returns: ReturnDistribution, support: Any, *, device: Any = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Probabilities (..., N) on `support` (N,), by splitting each atom between its neighbours (Cramér projection).

    Mass beyond the ends goes to the ends. The result has the support's device and dtype unless told otherwise.
    """
    grid = checked_support(support, returns.probs.device)
    probs = by_rows(lambda atoms, probs: _split_onto(atoms.to(F64), probs.to(F64), grid), *returns.flat())
    return _like(probs.reshape(*returns.batch_shape, -1), support, device, dtype, returns.probs.dtype)


def level_weights(levels: Tensor) -> Tensor:
    """The share of probability nearest to each of the ascending `levels` (..., N)."""
    return masses((levels[..., :-1] + levels[..., 1:]) / 2)


def from_quantiles(quantiles: Any, levels: Any = None) -> ReturnDistribution:
    """From quantiles (..., N): the form of QR-DQN and IQN.

    `levels` (N,) or (..., N) default to (2 i - 1) / (2 N). Each quantile weighs as much as the probability that is
    nearest to its level.
    """
    values = quantiles if isinstance(quantiles, Tensor) else to_tensor(quantiles, "quantiles")
    if values.dim() == 0 or values.shape[-1] == 0:
        raise ValueError("quantiles needs shape (..., N)")
    dtype = values.dtype if values.is_floating_point() else F64
    if levels is None:
        return ReturnDistribution(values, torch.full_like(values, 1 / values.shape[-1], dtype=dtype))
    levels, order = as_levels(levels, "levels", values.device).to(F64).sort(-1)
    if levels.shape[-1:] != values.shape[-1:]:
        raise ValueError(
            f"levels has shape {tuple(levels.shape)}; it needs one for each of {values.shape[-1]} quantiles"
        )
    return ReturnDistribution(values, torch.empty_like(levels).scatter_(-1, order, level_weights(levels)).to(dtype))


def to_quantiles(
    returns: ReturnDistribution, levels: Any, *, device: Any = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Quantiles (..., N) at `levels` (N,) or (..., N); an int N means the levels (2 i - 1) / (2 N).

    The result has the levels' device and dtype unless told otherwise.
    """
    if isinstance(levels, int):
        wanted = (torch.arange(whole_number(levels, "levels"), dtype=F64, device=returns.probs.device) + 0.5) / levels
    else:
        wanted = torch.atleast_1d(as_levels(levels, "levels", returns.probs.device))
    try:
        wanted = wanted.expand(*returns.batch_shape, -1)
    except RuntimeError as error:
        raise ValueError(
            f"levels has shape {tuple(wanted.shape)}; it needs (N,) or {(*returns.batch_shape, 'N')}"
        ) from error
    return _like(returns.icdf(wanted.movedim(-1, 0)).movedim(0, -1), levels, device, dtype, returns.probs.dtype)
