"""Where the shared grid puts its atoms, at first and after each level."""

import math

import torch
from torch import Tensor

from ..._tensors import F64, block_size, by_rows, interpolate, slices
from ...bellman.grid.sharpen import SPLIT_VARIANCE, Sharpener
from ...model.outline import Outline
from ...particles import masses
from ...rewards.real_line import CAUCHY, NORMAL

# The grid is cut where no state has more than this beyond. float32 weights are noise below the second figure.
_TAIL = {torch.float64: 1e-8, torch.float32: 1e-5}
# Atoms follow density / (tail probability)^this. For a Normal law that is near the density^(1/3) that is best for
# quantising it, and in a power tail it gives levels that fall polynomially.
_TAIL_EXPONENT = 0.7
# The share of the atoms that are spread whatever the weights say.
_FLOOR = 0.15


def _core(outline: Outline) -> tuple[float, float]:
    """The middle and the half-width of an interval over the bulk of all states."""
    centre, spread = (x[~outline.edges.idle] for x in outline.bulk)
    low, high = float((centre - spread).min()), float((centre + spread).max())
    return (low + high) / 2, max((high - low) / 2, 1e-9 * abs(high), 1e-150)


def _warp(outline: Outline, x: Tensor) -> Tensor:
    """A coordinate that is even over the core and logarithmic outside it."""
    middle, width = _core(outline)
    return ((x - middle) / width).asinh()


def _unwarp(outline: Outline, u: Tensor, low: float, high: float) -> Tensor:
    middle, width = _core(outline)
    x = middle + width * u.sinh()
    x[0], x[-1] = low, high
    return x


def _even(low: float, high: float, size: int, device: torch.device) -> Tensor:
    return torch.linspace(low, high, size, dtype=F64, device=device)


def first_grid(outline: Outline, size: int, is_even: bool, dtype: torch.dtype) -> Tensor:
    device = outline.edges.device
    low, high = outline.span(6.0, 1e-8 if outline.heavy else 1e-6)
    limit = torch.finfo(dtype).max ** 0.5
    low, high = max(low, -limit), min(high, limit)
    if is_even:
        return _even(low, high, size, device)
    ends = _warp(outline, torch.tensor([low, high], dtype=F64, device=device))
    u = _even(float(ends[0]), float(ends[1]), 16 * size, device)
    # Most atoms go to the core; the tails get fewer, but still a share for every factor of e.
    measure = (u / 1.5).tanh() + 0.04 * u
    wanted = _even(float(measure[0]), float(measure[-1]), size, device)
    return _unwarp(outline, interpolate(wanted[None], measure[None], u[None])[0], low, high)


def first_weights(outline: Outline, grid: Tensor, dtype: torch.dtype) -> Tensor:
    """A Normal law with each state's exact mean and variance, or a Cauchy law where there is no mean."""
    centre, spread = outline.bulk
    family = CAUCHY if outline.edges.rewards.tail_power <= 1 else NORMAL
    # A law that spilled over an end would lose its mean, which then takes longest to come back.
    room = torch.minimum(centre - grid[0], grid[-1] - centre) / 5
    spread = torch.minimum(spread, room).clamp(min=1e-6 * float(grid.diff().min()))
    sharpener = Sharpener(grid, F64)

    def weights(centre: Tensor, spread: Tensor) -> Tensor:
        values = family.cell_cdf((grid - centre[:, None]) / spread[:, None]).cummax(1).values
        return sharpener.apply_(masses(values), SPLIT_VARIANCE).to(dtype)

    return by_rows(weights, centre, spread, cost=4 * len(grid))


def clipped_mass(outline: Outline, grid: Tensor, weights: Tensor) -> float:
    """The most mass that a state has on an end of the grid that is not an end of the support."""
    open_ends = [float(grid[0]) > outline.support[0], float(grid[-1]) < outline.support[1]]
    return max([0.0, *(float(weights[:, end].max()) for end, is_open in zip((0, -1), open_ends) if is_open)])


def next_grid(outline: Outline, grid: Tensor, weights: Tensor, size: int, is_even: bool) -> Tensor:
    """A grid of `size` atoms for the solution `weights` (S, M) on `grid`."""
    below, above, need = (torch.zeros_like(grid) for _ in range(3))
    tail = _TAIL[weights.dtype]
    for rows in slices(len(weights), len(grid), block_size(grid.device) // 4):
        part = weights[rows]
        lower, upper = part.cumsum(1), part.flip(1).cumsum(1).flip(1)
        below, above = torch.maximum(below, lower.amax(0)), torch.maximum(above, upper.amax(0))
        if not is_even:
            level = torch.minimum(lower, upper).sub_(part, alpha=0.5).add_(tail)
            need = torch.maximum(need, level.log_().mul_(-_TAIL_EXPONENT).exp_().mul_(part).amax(0))
    low, high = float(grid[0]), float(grid[-1])
    if not outline.heavy:
        low = _new_end(grid, below, tail, outline.support[0])
        high = -_new_end(-grid.flip(0), above.flip(0), tail, -outline.support[1])
    if is_even:
        return _even(low, high, size, grid.device)
    need = (need[:-1] + need[1:]) / 2
    for _ in range(2):  # neighbouring cells of very different widths would spoil the sharpening
        padded = torch.cat([need[:1], need, need[-1:]])
        need = (padded[:-2] + 2 * need + padded[2:]) / 4
    old = _warp(outline, grid)
    ends = _warp(outline, grid.new_tensor([low, high]))
    u = torch.cat([ends[:1], old[(old > ends[0]) & (old < ends[1])], ends[1:]])
    measure = interpolate(u[None], old[None], torch.nn.functional.pad(need.cumsum(0), (1, 0))[None])[0]
    measure = (1 - _FLOOR) * (measure - measure[0]) / (measure[-1] - measure[0]) + _FLOOR * (u - u[0]) / (u[-1] - u[0])
    new = _unwarp(outline, interpolate(_even(0, 1, size, grid.device)[None], measure[None], u[None])[0], low, high)
    return new if bool((new.diff() > 0).all()) else _even(low, high, size, grid.device)


def _new_end(grid: Tensor, below: Tensor, tail: float, bound: float) -> float:
    """The lower end: trimmed to the mass, or moved out by the length that an exponential tail needs to fall off."""
    if below[0] <= 10 * tail:
        return float(grid[max(0, int((below <= tail).sum()) - 1)])
    inner = int((below < min(0.5, 30 * float(below[0]))).sum())
    length = float(grid[min(max(inner, 1), len(grid) - 1)] - grid[0]) / math.log(30) * math.log(float(below[0]) / tail)
    return max(bound, float(grid[0]) - min(length, float(grid[-1] - grid[0])))
