"""Reading many rows of sorted atoms (R, M) and their weights."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import F64, ROUNDING, by_rows, interpolate, slices, tile_size
from . import compiled


def cells(atoms: Tensor, probs: Tensor, levels: Tensor, is_compiled: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The quantiles (R, K) at ascending `levels` (K,), their integrals from 0, and the medians (R, 1).

    The integrals are measured from the medians, so that their differences keep their digits.
    """
    if is_compiled and (loop := compiled.loop("reading", "cells", probs)):
        out = np.empty((3, len(probs), len(levels)))
        compiled.over_rows(
            loop, len(probs), probs.numel() / 16, *map(compiled.table, (atoms, probs)), compiled.array(levels), out
        )
        bounds, sums, middle = torch.from_numpy(out)
        return bounds, sums, middle[:, :1]

    def read(atoms: Tensor, probs: Tensor) -> Tensor:
        sums = probs.cumsum(1, dtype=F64)
        goal = torch.nn.functional.pad(levels, (0, 1), value=0.5) * sums[:, -1:]
        index = torch.searchsorted(sums, goal).clamp_(max=probs.shape[1] - 1)
        bounds = atoms.gather(1, index).to(F64)
        partial = (atoms - bounds[:, -1:]).mul_(probs).cumsum_(1).gather(1, index)
        partial -= (sums.gather(1, index) - goal) * (bounds - bounds[:, -1:])
        return torch.stack([bounds, partial / sums[:, -1:]], 1)

    found = by_rows(read, atoms, probs)
    return found[:, 0, :-1], found[:, 1, :-1], found[:, 0, -1:]


def characteristic(atoms: Tensor, probs: Tensor, t: Tensor, is_compiled: bool) -> Tensor:
    """E exp(i t G) at `t` (J,): complex, of shape (R, J). Rows may share their `atoms` (M,)."""
    if is_compiled and atoms.dim() == 2 and (loop := compiled.loop("reading", "characteristic", probs)):
        found = np.empty((len(probs), len(t)), np.complex128)
        work = probs.numel() * len(t) / 8
        compiled.over_rows(loop, len(probs), work, *map(compiled.table, (atoms, probs)), compiled.array(t), found)
        return torch.from_numpy(found)
    probs = probs.to(F64)
    out = probs.new_empty(len(probs), len(t), 2)
    for part in slices(len(t), atoms.numel(), tile_size(t.device)):
        phase = atoms.to(F64)[..., None] * t[part]
        for axis, values in enumerate((phase.cos(), phase.sin())):
            out[:, part, axis] = probs @ values if atoms.dim() == 1 else (probs[:, None] @ values)[:, 0]
    return torch.view_as_complex(out)


def movement(
    new: tuple[Tensor, Tensor],
    old: tuple[Tensor, Tensor],
    bounds: Tensor,
    farthest: float,
    slack: float,
    is_compiled: bool,
) -> Tensor:
    """The largest distance (R,) between two CDFs after a sideways shift of `slack`, in the cells between `bounds`.

    Levels beyond `farthest` do not count.
    """
    if is_compiled and (loop := compiled.loop("reading", "movement", bounds)):
        out, tables = np.empty(len(new[1])), map(compiled.table, (*new, *old))
        compiled.over_rows(
            loop, len(out), new[1].numel(), *tables, compiled.array(bounds), farthest, slack, ROUNDING, out
        )
        return torch.from_numpy(out)
    return by_rows(functools.partial(_movement, bounds=bounds, farthest=farthest, slack=slack), *new, *old)


def _movement(
    atoms: Tensor, probs: Tensor, old_atoms: Tensor, old_probs: Tensor, bounds: Tensor, farthest: float, slack: float
) -> Tensor:
    def places(weights: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(weights, (1, 0)).cumsum_(1)
        levels = (sums / sums[:, -1:]).clamp_(farthest, 1 - farthest)
        cell = torch.searchsorted(bounds, levels).sub_(1).clamp_(0, len(bounds) - 2)
        return (levels - bounds[cell]).div_(bounds.diff()[cell]).add_(cell)

    def ahead(x: Tensor, own: Tensor, y: Tensor, other: Tensor) -> Tensor:
        x = x + (x.abs() * ROUNDING + slack)
        stepwise = own[:, 1:] - other.gather(1, torch.searchsorted(y.contiguous(), x, right=True))
        # Two lists of one law differ by up to a cell as step functions, and by far less through their middles.
        wide = torch.cat([y[:, :1], y, y[:, -1:]], 1)
        middles = torch.cat([other[:, :1], (other[:, :-1] + other[:, 1:]) / 2, other[:, -1:]], 1)
        smooth = (own[:, :-1] + own[:, 1:]) / 2 - interpolate(x, wide, middles)
        return torch.maximum(stepwise - 1.5, torch.minimum(smooth, stepwise)).amax(1)

    new, old = places(probs), places(old_probs)
    return torch.maximum(ahead(atoms, new, old_atoms, old), ahead(old_atoms, old, atoms, new)).clamp_(min=0)
