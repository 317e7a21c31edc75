"""The gradient of the CDF, through one exact step from differentiable particles."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._core.tensors import F64, block_size, interpolate, slices
from ..certify.solved import Perturbed
from ..laws.distribution import cumulative
from ..model.edges import Edges, Group
from ..rewards.family import linearised
from .deferred import deferred
from .gradients import atoms_before
from .quantile_gradient import Reader, is_in_atom

# Each particle of the next state is spread as a triangle across this much mass to either side, or in a tail across this
# share of what lies beyond it. That evens out their lumps.
_WINDOW, _TAIL_SHARE = 0.02, 0.4
# A triangle narrower than this share of the reward's interquartile range would lose its digits.
_NARROWEST = 0.01


def cdf_change(edges: Edges, later: Perturbed, x: Tensor, reader: Reader | None = None) -> Tensor:
    """Zeros with the gradient of the CDF at `x` (rows, N), one step along `edges` from `later`.

    With the `reader` of these laws, the CDF is flat beside each real atom, however light that is.
    """

    def changes(edges: Edges, later: Perturbed, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        size, budget = later.particles.size, block_size(x.device)
        is_flat = torch.zeros_like(x, dtype=torch.bool)
        if reader is not None and bool(atoms_before(edges, later.has_atoms).any()):
            is_flat = is_in_atom(edges, later, reader, reader.cdf(x.detach()).nan_to_num(0.0))
        for rows, part, states in edges.blocks(size * x.shape[1], budget):
            own = later.of(states)
            atoms, probs = own.particles.atoms + own.velocity + own.shift, own.particles.probs + own.gain
            reach = _window(atoms.detach(), probs.detach())
            for span in slices(x.shape[1], size * len(part), 2 * budget):
                out = torch.zeros_like(x[rows, span])
                for group in part.groups(F64):
                    tile = _tile(x[rows, span], is_flat[rows, span], atoms, probs, reach, group)
                    out = out.index_add(0, group.source, tile)
                yield rows, torch.nn.functional.pad(out, (span.start, x.shape[1] - span.stop))

    return deferred(changes, edges, later, x.nan_to_num(0.0).clamp(-1e300, 1e300))


def _tile(points: Tensor, is_flat: Tensor, atoms: Tensor, probs: Tensor, reach: Tensor, edges: Group) -> Tensor:
    atoms, probs, reach, family = atoms[edges.target], probs[edges.target], reach[edges.target], edges.family
    if not edges.goes_on:
        atoms, probs, reach = (atoms * probs).sum(1, keepdim=True), torch.ones_like(edges.prob), reach[:, :1]
    window = (reach * edges.discount / edges.scale).detach()[:, :, None] * ~is_flat[edges.source, None]
    t = ((points[edges.source] - edges.loc)[:, None] - (edges.discount * atoms)[:, :, None]) / edges.scale[:, None]

    def slope(t: Tensor, *shape: Tensor) -> Tensor:
        # Where the reward is wider than the window, its own density is smooth enough and has no bias.
        is_narrow = window > family.blend_width
        if not bool(is_narrow.any()):
            return family.pdf(t, *shape)
        quarter = torch.full_like(t[:, :1, :1], 0.25)
        half = torch.maximum(window, _NARROWEST * (family.isf(quarter, *shape) - family.icdf(quarter, *shape)))
        bend = family.excess(t + half, *shape) - 2 * family.excess(t, *shape) + family.excess(t - half, *shape)
        return torch.where(is_narrow, (bend + (half - t.abs()).clamp(min=0)) / half**2, family.pdf(t, *shape))

    values = linearised(family.cdf, t, *(column[:, None] for column in edges.shapes), slope=slope)
    return (values * probs[:, :, None]).sum(1) * edges.prob


def _window(atoms: Tensor, probs: Tensor) -> Tensor:
    """How far each atom's neighbourhood of fixed mass reaches on its shorter side; 0 for a real atom of the law."""
    if atoms.shape[1] == 1:
        return torch.zeros_like(atoms)
    level = cumulative(probs)[:, 1:] - probs / 2
    reach = (torch.minimum(level, 1 - level) * _TAIL_SHARE).clamp(max=_WINDOW)
    above, below = (interpolate(level + side * reach, level, atoms) for side in (1, -1))
    return torch.minimum(above - atoms, atoms - below).clamp(min=0) * (probs < 2 * reach)
