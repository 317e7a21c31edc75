"""State-action returns: one more Bellman step, with the action fixed."""

import functools
import math

import torch
from torch import Tensor

from ..bellman.grid.binning import for_matrices
from ..bellman.grid.smooth_step import SmoothStep
from ..bellman.particles.adaptive import project_adaptively
from ..bellman.particles.outcomes import condense, reduce_outcomes
from ..bellman.particles.step import KernelOptions
from ..model.edges import Edges
from ..particles import ReturnDistribution
from .smoothed import fine_steps

# Up to this many particles moved along edges, every pair gets its own atoms even after a solve on a shared grid.
_OWN_ATOMS_WORK = 1 << 16
# Small models get at least this many particles a pair, so that a coarse solve is not made coarser by this step.
_LEAST_SIZE, _SMALL_WORK = 1024, 1 << 19
_MAX_LISTED = 1 << 24


def action_particles(
    edges: Edges, particles: ReturnDistribution, grid: Tensor | None, options: KernelOptions
) -> ReturnDistribution:
    """Particles for each row of `edges`. `grid` is as in `fine_steps`."""
    size = max(particles.atoms.shape[1], min(_LEAST_SIZE, _SMALL_WORK // len(edges)), 2)
    if grid is not None and len(edges) * size > _OWN_ATOMS_WORK and (shared := _on_shared_grid(edges, particles, grid)):
        return shared
    if edges.is_discrete and edges.rewards.listed_size <= _MAX_LISTED:
        # Twice the size leaves room for the outcomes of a lattice that the rewards shift both ways.
        return reduce_outcomes(edges.listed, particles, 2 * size, functools.partial(condense, size=2 * size))
    atoms, probs = (particles.probs.new_empty(edges.rows, size) for _ in range(2))
    for rows, step in fine_steps(edges, particles, grid, options, 8 * size):
        part = project_adaptively(step, size)
        atoms[rows], probs[rows] = part.atoms, part.probs
    return ReturnDistribution.unchecked(atoms, probs)


def _on_shared_grid(edges: Edges, particles: ReturnDistribution, grid: Tensor) -> ReturnDistribution | None:
    """The solve's own step, on its grid widened for actions that the policy never takes. None if that does not fit."""
    live = edges.without_idle_rows()
    is_even = bool(grid.diff().max() <= 1.001 * grid.diff().min())
    later = particles.quantile([1e-5, 1 - 1e-5])[:, live.target].to(grid.dtype).nan_to_num(0.0) * live.discount
    low = float((live.rewards.quantile(1e-3) + later[0]).min())
    high = float((live.rewards.quantile(1e-3, upper=True) + later[1]).max())
    cell = float(grid.diff().median())
    below, above = (max(0, math.ceil(gap / cell)) for gap in (float(grid[0]) - low, high - float(grid[-1])))
    size = len(grid) + below + above
    moving = None if size > 8 * len(grid) else live if is_even else for_matrices(live, size)
    if moving is None:
        return None
    steps = cell * torch.arange(1, max(below, above) + 1, dtype=grid.dtype, device=grid.device)
    wide = torch.cat([grid[0] - steps[:below].flip(0), grid, grid[-1] + steps[:above]])
    weights = torch.nn.functional.pad(particles.probs, (below, above))
    step = SmoothStep(moving, wide, is_even, len(weights), weights.dtype)
    return ReturnDistribution.unchecked(wide.to(weights.dtype), step(weights))
