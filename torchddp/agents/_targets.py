"""Training targets. Nothing here waits for the device, so values are checked only where they are on the CPU."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import F64, first, slices, tile_size
from ..rewards.convert import law
from ..rewards.law import Law, Part
from ._forms import level_weights

# Bisection on the asinh scale closes any bracket to rounding in this many halvings.
_HALVINGS = {torch.float64: 56}
_FEWER_HALVINGS = 30
# Up to this many atoms in a batch, one search is quicker than the arithmetic that an even support allows.
_SEARCHED = 4096
# A tuple, because torch 2.6 cannot compile `int | float`.
_NUMBERS = (int, float)


def _column(value: Any, name: str, like: Tensor) -> Tensor:
    """A number, or one value for each sample, as (B, 1) or (1, 1)."""
    if not isinstance(value, Tensor):
        # Filling on the device does not wait for it, as a copy would.
        value = (
            like.new_full((), value)
            if isinstance(value, _NUMBERS)
            else torch.as_tensor(value, dtype=like.dtype, device=like.device)
        )
    if value.numel() not in (1, like.shape[0]) or value.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {tuple(value.shape)}; it needs ({len(like)},), one entry a sample")
    return value.reshape(-1, 1).to(like)


def _discount(gamma: Any, done: Any, like: Tensor) -> Tensor:
    if like.dim() != 2 or not like.is_floating_point():
        raise ValueError(f"the next distributions have shape {tuple(like.shape)}; they need floats of shape (B, N)")
    if isinstance(gamma, _NUMBERS):
        if not 0 <= gamma <= 1:
            raise ValueError(f"gamma is {gamma}; it must be from 0 to 1")
        return torch.rsub(_column(done, "done", like), gamma, alpha=gamma)
    return _column(gamma, "gamma", like) * (1 - _column(done, "done", like))


def _is_law(reward: Any) -> bool:
    return not isinstance(reward, Tensor) and hasattr(reward, "cdf")


def _parts(reward: Any, like: Tensor) -> list[Part]:
    """The law's mixture parts, with tensors of shape (B, 1, 1)."""
    source: Law = law(reward)
    if source.batch_shape not in ((), (1,), like.shape[:1]):
        raise ValueError(f"the reward law has batch shape {tuple(source.batch_shape)}; it needs () or ({len(like)},)")
    return [
        part.with_tensors([x.detach().to(like.device).reshape(-1, 1, 1).expand(len(like), 1, 1) for x in part.tensors])
        for part in source.parts
    ]


def _host_cells(support: Tensor) -> np.ndarray | None:
    """The gaps between the atoms, checked, if they are on the CPU."""
    if torch.compiler.is_compiling() or not support.is_cpu:
        return None
    atoms = (support.detach() if support.requires_grad else support).numpy()
    cells = atoms[1:] - atoms[:-1]
    if not cells.min() > 0:
        raise ValueError("support must be strictly ascending")
    return cells


def _split(probs: Tensor, support: Tensor, cells: np.ndarray | None, landing: Tensor) -> Tensor:
    """Split `probs` (B, N) at `landing` between neighbouring atoms.

    The upper neighbour is always the lower plus one, and gets the mass that the lower does not, so none is lost.
    """
    if landing.shape != probs.shape or not landing.is_contiguous():
        landing = landing.expand_as(probs).contiguous()
    is_large = cells is not None and probs.numel() > _SEARCHED
    if cells is not None and is_large and np.ptp(cells) <= 4 * np.finfo(cells.dtype).eps * cells.sum():
        position = (landing.detach() - support[0].detach()).div_(float(cells.mean()))
        lower = position.clamp_(0, len(cells) - 1).nan_to_num_().long()
    else:
        lower = torch.searchsorted(support[1:-1], landing, right=True)
    if is_large:  # index_select is the quicker of the two, but needs more calls
        start, width = (x.index_select(0, lower.view(-1)).view_as(lower) for x in (support, support.diff()))
    else:
        start, width = support.take(lower), support.diff().take(lower)
    upper_mass = (landing - start).div_(width).clamp_(0, 1) * probs
    out = torch.zeros_like(probs).scatter_add_(1, lower, probs - upper_mass)
    out[:, 1:].scatter_add_(1, lower, upper_mass)
    return out


def _spread(probs: Tensor, atoms: Tensor, discount: Tensor, part: Part) -> Tensor:
    """`_split` in expectation over one part of a law. It takes N^2 values of a sample."""
    below = part.family.cell_cdf((atoms - (discount * atoms)[:, :, None] - part.loc) / part.scale, *part.shapes)
    ends = torch.zeros_like(probs[:, :1])
    return (probs[:, :, None] * below).sum(1).diff(dim=1, prepend=ends, append=ends + probs.sum(1, True))


def _check_probabilities(probs: Tensor) -> None:
    slack = max(1e-3, 8 * torch.finfo(probs.dtype).eps)
    if bool((is_bad := ~((probs.amin(1) >= -1e-6) & ((probs.sum(1, dtype=F64) - 1).abs() <= slack))).any()):
        row = probs[first(is_bad)].to(F64)
        mend = (
            "log-probabilities; pass .exp() of them"
            if abs(float(row.logsumexp(0))) <= slack
            else "logits; pass .softmax(-1) of them"
        )
        raise ValueError(
            f"next_probs, row {first(is_bad)}: it sums to {float(row.sum()):.4g} and its least is "
            f"{float(row.min()):.4g}. These may be {mend}"
        )


def categorical_target(
    next_probs: Tensor, support: Any, reward: Any, gamma: Any, done: Any, *, check: bool = False
) -> Tensor:
    """The law of reward + gamma * (1 - done) * (next return), projected onto `support`: C51's target, shape (B, N).

    The projection is that of Bellemare, Dabney and Munos (2017). For a reward law it is taken in expectation, exactly.

    Args:
        next_probs: (B, N), the next state's probabilities for the chosen action.
        support: (N,), ascending; it may be uneven.
        reward: (B,), or a law of batch shape () or (B,).
        gamma: a float, or (B,) for n-step returns.
        done: (B,), true where the episode terminated (not where it was only truncated).
        check: refuse `next_probs` that are logits or log-probabilities. It waits for the device.
    """
    next_probs = next_probs if isinstance(next_probs, Tensor) else torch.as_tensor(next_probs)
    discount = _discount(gamma, done, next_probs)
    support = support if isinstance(support, Tensor) else torch.as_tensor(np.array(support), device=next_probs.device)
    # Whatever the network says after the end, even NaN, must not reach the target.
    next_probs = torch.where(discount > 0, next_probs, 1 / next_probs.shape[1])
    if check:
        _check_probabilities(next_probs.detach())
    if support.shape != next_probs.shape[1:] or support.shape[0] < 2:
        raise ValueError(f"support has shape {tuple(support.shape)}; it needs ({next_probs.shape[1]},), at least 2")
    dtype = next_probs.dtype
    if dtype.itemsize < 4:  # half precision cannot place an atom within a cell
        return categorical_target(next_probs.float(), support, reward, gamma, done).to(dtype)
    support = support.to(next_probs)
    cells = _host_cells(support)
    if not _is_law(reward):
        landing = torch.addcmul(_column(reward, "reward", next_probs), discount, support)
        return _split(next_probs, support, cells, landing)
    out = torch.zeros_like(next_probs)
    for part in _parts(reward, next_probs):
        if part.family.fixed:
            probs = _split(next_probs, support, cells, torch.addcmul(part.loc[:, 0].to(dtype), discount, support))
        else:
            atoms, factor = support.detach().to(F64), discount.detach().expand(len(out), 1)
            budget = len(out) * len(atoms) ** 2 if cells is None else tile_size(out.device)
            tiles = [
                _spread(
                    next_probs[rows].to(F64), atoms, factor[rows], part.with_tensors([x[rows] for x in part.tensors])
                )
                for rows in slices(len(out), len(atoms) ** 2, budget)
            ]
            probs = torch.cat(tiles).clamp(min=0).to(dtype)
        out = out + part.weight[:, 0].to(dtype) * probs
    return out


def quantile_target(
    next_quantiles: Tensor, reward: Any, gamma: Any, done: Any, *, levels: Tensor | None = None
) -> Tensor:
    """The quantiles of reward + gamma * (1 - done) * (next return): the target of QR-DQN and IQN, shape (B, N).

    Args:
        next_quantiles: (B, N), the next state's quantiles for the chosen action.
        reward: (B,), or a law of batch shape () or (B,). A law's target is found by bisection and has no gradient.
        gamma, done: as in `categorical_target`.
        levels: (N,) or (B, N), the levels of both; (2 i - 1) / (2 N) by default. Only a law needs them.
    """
    discount = _discount(gamma, done, next_quantiles)
    # Whatever the network says after the end, even NaN, must not reach the target.
    later = torch.where(discount > 0, discount * next_quantiles, 0.0)
    if not _is_law(reward):
        return _column(reward, "reward", next_quantiles) + later
    later, size = later.detach().to(F64), later.shape[1]
    if levels is None:
        levels = (torch.arange(size, dtype=F64, device=later.device) + 0.5) / size
    if levels.shape not in ((size,), later.shape):
        raise ValueError(f"levels has shape {tuple(levels.shape)}; it needs ({size},) or {tuple(later.shape)}")
    levels = levels.to(later).expand_as(later)
    ordered, order = levels.sort(1)
    weights = torch.empty_like(later).scatter(1, order, level_weights(ordered))
    parts = _parts(reward, next_quantiles)
    own = torch.stack([(p.loc + p.scale * p.family.icdf(levels[:, :, None], *p.shapes))[:, :, 0] for p in parts])
    low, high = own.amin(0) + later.amin(1, keepdim=True), own.amax(0) + later.amax(1, keepdim=True)
    for _ in range(_HALVINGS.get(next_quantiles.dtype, _FEWER_HALVINGS)):
        middle = ((low.asinh() + high.asinh()) / 2).sinh().clamp(low, high)
        x = middle[:, :, None] - later[:, None]
        terms = [part.weight * part.family.cdf((x - part.loc) / part.scale, *part.shapes) for part in parts]
        reached = (torch.stack(terms).sum(0) * weights[:, None]).sum(2) >= levels - 1e-12
        low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
    return torch.where(later.sum(1, keepdim=True).isnan(), math.nan, high).to(next_quantiles.dtype)
