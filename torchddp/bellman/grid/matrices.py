"""Moving weights on a shared grid of any spacing, by one dense matrix for each distinct law."""

import functools

import torch
from torch import Tensor

from ..._core.tensors import F64, slices, tile_size
from ...laws.distribution import masses
from ...model.edges import Edges
from ...rewards.table import Rewards
from .shared import SharedStep, onward_laws

# At most half a gigabyte of matrices, and a loop over laws that stays short.
_MAX_ELEMENTS, _MAX_LAWS = 1 << 26, 1024
# Smaller weights are dropped, since their products would be denormal numbers, which are slow.
_SMALLEST = {torch.float64: 1e-30, torch.float32: 1e-15}


def fits(laws: int, size: int) -> bool:
    return laws <= _MAX_LAWS and laws * size * size <= _MAX_ELEMENTS


def law_weights(laws: Rewards, shifts: Tensor, atoms: Tensor, bin_edges: Tensor | None = None) -> Tensor:
    """The weights on `atoms` (M,) of each law moved by each of `shifts` (J,): shape (L, J, M).

    With `bin_edges` an atom gets its bin's mass. Without, mass is split linearly between its two neighbours.
    """
    out = atoms.new_empty(len(laws), len(shifts), len(atoms))
    budget = tile_size(atoms.device)
    for some in slices(len(laws), len(shifts) * len(atoms), budget):
        group = laws[some]
        for part in slices(len(shifts), len(atoms), budget):
            if bin_edges is None:
                values = group.cell_cdf((atoms.to(F64) - shifts[part, None]).expand(len(group), -1, -1))
            else:
                values = _bin_cdf(group, shifts[part].to(atoms.dtype), bin_edges)
            out[some, part] = masses(values.cummax(-1).values)
    return out


def _bin_cdf(laws: Rewards, shifts: Tensor, bin_edges: Tensor) -> Tensor:
    values = laws.cdf((bin_edges - shifts[:, None]).expand(len(laws), -1, -1))
    # A fixed reward is rounded as in the exact kernel, so that an atom on a bin edge falls on the same side.
    moved = laws.loc.to(shifts.dtype)[:, None, None] + shifts[:, None]
    return torch.where(laws.flag("fixed")[:, None, None], (moved <= bin_edges).to(values.dtype), values)


class Matrices:
    one_law_a_call = True

    def __init__(
        self, laws: Rewards, gamma: float, atoms: Tensor, bin_edges: Tensor | None, dtype: torch.dtype
    ) -> None:
        shifts = gamma * (atoms.to(F64) if bin_edges is None else atoms)
        self.matrices = drop_tiny(law_weights(laws, shifts, atoms, bin_edges).to(dtype))

    def move(self, weights: Tensor, laws: Tensor | int, out: Tensor) -> None:
        torch.mm(drop_tiny(weights), self.matrices[laws], out=out)


def drop_tiny(weights: Tensor) -> Tensor:
    return torch.threshold_(weights, _SMALLEST[weights.dtype], 0.0)


def settle(laws: Rewards, atoms: Tensor, bin_edges: Tensor | None = None) -> Tensor:
    """The weights (L, M) of the laws themselves."""
    return law_weights(laws, atoms.new_zeros(1, dtype=F64), atoms, bin_edges)[:, 0]


def _matrix_step(edges: Edges, atoms: Tensor, bin_edges: Tensor | None) -> SharedStep:
    mover = Matrices(onward_laws(edges)[2], edges.gamma, atoms, bin_edges, atoms.dtype)
    ends = functools.partial(settle, atoms=atoms, bin_edges=bin_edges)
    return SharedStep(edges, mover, ends, len(atoms), edges.rows, atoms.dtype)


def cached_operator(edges: Edges, atoms: Tensor, bin_edges: Tensor | None) -> SharedStep | None:
    """The step by matrices, kept with the edges while the grid stays the same. None where it does not apply."""
    key = atoms if bin_edges is None else torch.cat([atoms, bin_edges])
    known = edges.__dict__.get("_operator")
    if known is None or not torch.equal(known[0], key):
        onward, _, laws = onward_laws(edges)
        usable = fits(len(laws), len(atoms)) and bool((edges.discount[onward] == edges.gamma).all())
        usable = usable and bool((atoms.diff() > 0).all())
        known = edges.__dict__["_operator"] = key, _matrix_step(edges, atoms, bin_edges) if usable else None
    return known[1]


def forget_operator(edges: Edges) -> None:
    edges.__dict__.pop("_operator", None)
