"""The gradient of the smoothed CDF, from differentiable edges and particles."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.tensors import F64, block_size, slices
from ..laws.distribution import ReturnDistribution, cumulative, quantiles
from ..model.edges import Edges, Group
from ..rewards.family import linearised

# Slopes of a CDF are differences across this much mass of the next state's particles, which evens out their lumps.
_WINDOW = 0.02


def differentiable_cdf(edges: Edges, later: ReturnDistribution, x: Tensor) -> Tensor:
    """The CDF of one step at `x` (rows, N), for its gradient. Tiles are recomputed in the backward pass."""
    out, size, budget = torch.zeros_like(x), later.atoms.shape[1], block_size(x.device)
    for group in edges.groups(F64):
        for some in slices(len(group), size * x.shape[1], budget):
            part = group[some]
            columns = [
                checkpoint(_tile, x[:, span], later.atoms, later.probs, part, use_reentrant=False)
                for span in slices(x.shape[1], size, budget)
            ]
            out = out.index_add(0, part.source, torch.cat(columns, 1))
    return out


def _tile(points: Tensor, atoms: Tensor, probs: Tensor, edges: Group) -> Tensor:
    atoms, probs, family = atoms[edges.target].to(F64), probs[edges.target].to(F64), edges.family
    if not edges.goes_on:
        atoms, probs = (atoms * probs).sum(1, keepdim=True), torch.ones_like(edges.prob)
    window = (_window(atoms.detach(), probs.detach()) * edges.discount / edges.scale).detach()[:, :, None]
    t = ((points[edges.source] - edges.loc)[:, None] - (edges.discount * atoms)[:, :, None]) / edges.scale[:, None]

    def slope(t: Tensor, *shape: Tensor) -> Tensor:
        wide, narrow = ((family.cdf(t + h, *shape) - family.cdf(t - h, *shape)) / (2 * h) for h in (window, window / 2))
        # Where the reward is wider than the window, its own density is smooth enough and has no bias.
        return torch.where(window > family.blend_width, (wide + narrow) / 2, family.pdf(t, *shape))

    values = linearised(family.cdf, t, *(column[:, None] for column in edges.shapes), slope=slope)
    return (values * probs[:, :, None]).sum(1) * edges.prob


def _window(atoms: Tensor, probs: Tensor) -> Tensor:
    """How far each atom's neighbourhood of fixed mass reaches on its shorter side; 0 for a real atom of the law."""
    level = cumulative(probs)[:, 1:] - probs / 2
    reach = (torch.minimum(level, 1 - level) / 4).clamp(max=_WINDOW)
    above, below = quantiles(atoms, probs, level + reach), quantiles(atoms, probs, level - reach)
    return torch.minimum(above - atoms, atoms - below).clamp(min=0)
