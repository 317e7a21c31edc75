"""How a solution changes with the policy, the transitions, the discount and the rewards.

No method is differentiated itself: rounding to the nearest atom has a gradient of zero, and a kernel's graph would
not fit in memory. Instead the solution is grouped into cells, on which the Bellman step is linear (`cells.py`). What
probabilities change goes to the weights of the particles, and what rewards and discounts change goes to their places.
"""

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import F64
from ..bellman.particles.general import GeneralStep
from ..bellman.particles.step import KernelOptions
from ..certify.solved import Perturbed
from ..laws.distribution import ReturnDistribution, mean_of, variance_of
from ..laws.spacing import ACCURACY, Spacing
from ..model import graph
from ..model.edges import Edges
from ..model.linear import Moments
from ..model.simplify import simplified
from .adjoint import Adjoint, settled
from .cells import Cells, CellStep, Measures, cell_count
from .moment_gradients import MomentStep


def _change(x: Tensor) -> Tensor:
    return x - x.detach()


def _detached(particles: ReturnDistribution) -> ReturnDistribution:
    return ReturnDistribution.unchecked(particles.atoms.detach(), particles.probs.detach())


def _to_particles(
    particles: ReturnDistribution, measures: Measures, moments: Moments, tails: Tensor, has_atoms: Tensor
) -> Perturbed:
    """Each particle changes as its cell does."""
    cells, scale = measures.cells, torch.where(measures.cells.mass > 1e-100, 1 / measures.cells.mass, 0.0)
    growth, shift = _change(measures.law) * scale
    velocity, shift, growth = (
        x.gather(1, cells.index) for x in (cells.masses_only(measures.flow) * scale, shift, growth)
    )
    return Perturbed(
        _detached(particles), velocity, shift, growth * particles.probs.detach(), moments, tails, has_atoms
    )


def _to_cells(later: Perturbed, count: int) -> Measures:
    cells = Cells(later.particles, count)
    atoms, probs = later.particles.atoms.to(F64), later.particles.probs.to(F64)
    offset, flow = atoms - cells.places.gather(1, cells.index), probs * later.velocity
    law = cells.law + torch.stack([cells.total(later.gain), cells.total(later.gain * offset + probs * later.shift)])
    return Measures(cells, law, torch.stack([cells.total(flow), cells.total(flow * offset)]))


def tails_before(edges: Edges, later: Tensor) -> Tensor:
    """The powers (2, rows) of the lower and upper tail, one step before the states whose powers are `later` (2, S)."""
    powers = torch.minimum(
        torch.stack(edges.rewards.tails), later[:, edges.target].masked_fill(edges.discount == 0, torch.inf)
    )
    return torch.stack([edges.extreme(side.masked_fill(edges.prob == 0, torch.inf), largest=False) for side in powers])


def atoms_before(edges: Edges, later: Tensor) -> Tensor:
    """The rows that may have atoms, one step before the states that may (`later`, a mask)."""
    keeps = ~edges.rewards.flag("continuous") & (later[edges.target] | (edges.discount == 0))
    return edges.total(keeps.to(F64)) > 0


def given(start: ReturnDistribution) -> Perturbed:
    """Particles whose own atoms and weights may require grad."""
    atoms, probs = start.atoms.to(F64), start.probs.to(F64)
    probs = probs / probs.sum(1, keepdim=True)
    moments = Moments(mean_of(atoms, probs), variance_of(atoms, probs))
    tails, has_atoms = atoms.new_full((2, len(atoms)), torch.inf), torch.ones_like(atoms[:, 0], dtype=torch.bool)
    return Perturbed(
        _detached(start), _change(atoms), torch.zeros_like(probs), _change(probs), moments, tails, has_atoms
    )


def at_fixed_point(edges: Edges, particles: ReturnDistribution) -> Perturbed:
    """By the implicit function theorem. The memory does not depend on the number of steps."""
    edges, plain = edges.listed, edges.merged()
    moments, tails = MomentStep(edges).fixed_point(), _tails(plain)
    cells = Cells(particles, cell_count(edges))
    measures = CellStep(edges, cells.mass.shape[1])(Measures(cells, cells.law, torch.zeros_like(cells.law)), cells)
    ending = simplified(plain)
    is_discrete = ~ending.rewards.flag("continuous")
    is_certain = moments.variance <= (1e-12 * moments.mean) ** 2
    has_atoms = graph.can_take(ending, is_discrete & ((ending.discount == 0) | is_certain[ending.target]), is_discrete)
    return _to_particles(particles, settled(measures, Adjoint(edges, cells)), moments, tails, has_atoms)


def _tails(edges: Edges) -> Tensor:
    """The powers (2, S) of the return's tails, rounded up to 1, 2 or inf: all that says which moments exist."""
    out = edges.prob.new_full((2, edges.rows), torch.inf)
    for side, powers in zip(out, edges.rewards.tails):
        for order in (2.0, 1.0):
            side.masked_fill_(graph.can_take(edges, powers <= order), order)
    return out


def along_steps(edges: Edges, start: Perturbed, steps: int, particles: ReturnDistribution | None) -> Perturbed:
    """The laws after `steps` steps from `start`. A step keeps only its cells.

    The cells come from a coarse solve, which also stands in for the last step's `particles` if they are not given.
    """
    if not steps:
        return start
    edges, count = edges.listed, cell_count(edges)
    step, moment_step, rough_step = (
        CellStep(edges, count),
        MomentStep(edges),
        GeneralStep(edges.merged(), KernelOptions()),
    )
    measures, moments, rough = _to_cells(start, count), start.moments, start.particles
    tails, has_atoms = start.tails, start.has_atoms
    for done in range(1, steps + 1):
        check_time()
        with torch.no_grad():
            if particles is not None and done == steps:
                rough = particles
            else:
                rough = rough_step(rough.to(dtype=F64), Spacing(ACCURACY, count))[0]
            if done <= edges.rows:
                tails, has_atoms = tails_before(edges, tails), atoms_before(edges, has_atoms)
        measures, moments = step(measures, Cells(rough, count)), moment_step(moments)
    return _to_particles(rough, settled(measures), moments, tails, has_atoms)


def through_step(edges: Edges, later: Perturbed, particles: ReturnDistribution) -> Perturbed:
    """`particles` are one step along `edges` from `later`."""
    edges, count = edges.listed, cell_count(edges)
    measures = CellStep(edges, count)(_to_cells(later, count), Cells(particles, count))
    with torch.no_grad():
        tails, has_atoms = tails_before(edges, later.tails), atoms_before(edges, later.has_atoms)
    return _to_particles(particles, measures, MomentStep(edges)(later.moments), tails, has_atoms)
