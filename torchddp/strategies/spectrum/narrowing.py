"""The first pass leaves few states open, as a rule. Later ones cover those, and stop at their solved neighbours."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...bellman.spectrum.boundary import Boundary
from ...bellman.spectrum.transfer import Outside
from ...model import graph
from .climb import Climb
from .setup import Setup


@dataclass(frozen=True)
class Enclosure:
    """The `rows` of a setup that a later pass covers, the solved states `around` them, and the laws of those."""

    rows: Tensor
    around: Tensor
    boundary: Boundary


def still_needed(setup: Setup, is_settled: Tensor) -> Tensor:
    """The states (S,) that are not settled, or may come to lie on the boundary of one that is not."""
    edges, needed = setup.edges, ~is_settled
    needed[setup.own[edges.target[edges.entries(needed[setup.own].nonzero()[:, 0])[1]]]] = True
    return needed


def enclosure(climb: Climb, is_open: Tensor, is_smooth: Tensor) -> Enclosure | None:
    """None if it would not pay. `is_smooth` (S,) holds about a state's own centre."""
    setup = climb.setup
    if not climb.is_ladder or setup.warp is not None or not bool(is_open.any()):
        return None
    edges, is_known = setup.edges, torch.zeros_like(setup.own, dtype=torch.bool)
    is_known[: setup.count] = is_smooth & ~is_open & (setup.mass == 1)
    is_inner = graph.reached_from(edges, is_open[setup.own] & ~is_known, ~is_known[edges.target])
    # A state's atomic part goes wherever the state does.
    is_inner = is_inner[setup.own]
    around = edges.target[is_inner[edges.source] & (edges.discount > 0) & is_known[edges.target]].unique()
    rows = is_inner.nonzero()[:, 0]
    if not len(around) or 2 * (len(rows) + len(around)) > edges.rows:
        return None
    spectra = climb.spectra(around)
    boundary = Boundary(spectra.gaps(True), spectra.centre, spectra.width, spectra.is_cauchy, climb.base, climb.spacing)
    return Enclosure(rows, around, boundary)


def narrowed(setup: Setup, found: Enclosure | None) -> Setup:
    """The setup of the enclosed states alone. Their edges to the boundary end, and also pay its return."""
    if found is None:
        return setup
    rows, around, part = found.rows, found.around, copy.copy(setup)
    part.states, atomic = rows[rows < setup.count], rows[rows >= setup.count] - setup.count
    edges = setup.edges.select(rows)
    leaves = (edges.discount > 0) & torch.isin(edges.target, around)
    part.outside = Outside(found.boundary, (torch.searchsorted(around, edges.target) + 1) * leaves, setup.gamma)
    target = torch.searchsorted(rows, edges.target).clamp_(max=len(rows) - 1)
    part.edges = replace(edges, target=target, discount=edges.discount * ~leaves)
    part.count, part.start, part.weight = len(part.states), setup.start[:, rows], setup.weight[atomic]
    part.own = torch.searchsorted(part.states, setup.own[rows])
    part.atomic_states = part.own[part.count :]
    columns = (setup.mass, setup.mean, setup.offset, setup.centre, setup.cauchy, setup.spread)
    part.mass, part.mean, part.offset, part.centre, part.cauchy, part.spread = (x[part.states] for x in columns)
    part.reach = None if setup.reach is None else setup.reach[part.states]
    return part
