"""Choosing the particles to certify, and making them finer."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.memory import total_memory
from .._core.tensors import F64, ROUNDING
from .._core.threads import threads_for
from ..laws.base import Solution, all_particles, read
from ..laws.distribution import ReturnDistribution, pin_to_zero
from ..laws.spacing import ACCURACY, FARTHEST_LEVEL, Spacing
from ..model.edges import Edges
from ..strategies.base import Job
from .certificate import Certificate, of_fixed_point, of_horizon
from .residual import Gaps
from .solved import Solved
from .solving import solve_at_once

# With fewer particles a state, a quantile's interval is more than a tenth of a standard deviation wide.
_LEAST_SIZE, _LEAST_HORIZON_SIZE = 512, 128
# An edge of fixed reward costs this share of a Normal one.
_FIXED_COST = 0.3
# From this rank on, a solve is no finer: a table has reached its noise, and particles their limit on work.
_LAST_SOLVE = 8
# Without a mean the bounds are of first order, and start from more particles.
_FIRST_SIZES, _COPIES = {True: 1 << 12, False: 1 << 16}, 12
# A strategy's proved error below this is a mass that it did not list. So many particles of all states may be read.
_LISTED, _MOST_LISTED = 1e-7, 1 << 26


@dataclass(frozen=True)
class _Cosine(Spacing):
    """Cells whose mass follows the square root of the density, which evens out the stop-loss transform's error."""

    def bounds(self, device: torch.device) -> Tensor:
        return torch.linspace(0, math.pi / 2, self.size + 1, dtype=F64, device=device).sin() ** 2


def certificate(solved: Solved, steps: int | None, rank: int = 0) -> Certificate:
    """Of the first `steps` rewards, or of all: the finest so far, and at least of `rank`."""
    known = solved.certificates.get(steps)
    if known is None or known.rank < rank:
        edges, size = solved.edges, _size(solved.edges, steps, rank)
        with torch.no_grad(), threads_for(size * len(edges) / 4):
            if steps is None:
                known = of_fixed_point(solved.endless_edges, _particles(solved, size, rank), rank)
            else:
                known = of_horizon(edges, steps, solved.final_law, Spacing(ACCURACY, size // 2), rank)
        solved.certificates[steps] = known
    return known


def listed_certificate(solved: Solved) -> Certificate | None:
    """The solution itself, if its strategies listed every law that is shown but for a proved mass (lemma 5)."""
    solution, proved, error, edges = solved.solution, solved.proved, solved.accuracy, solved.edges
    if proved is None or error is None or solved.steps != solved.meant_steps or not edges.is_discrete:
        return None
    spacing = solved.reading.spacing
    if not bool((proved & (error < _LISTED))[solved.shown].all()) or solution.size(spacing) * edges.rows > _MOST_LISTED:
        return None
    particles, unknown = all_particles(solution, spacing), torch.full_like(error, math.inf)
    level = torch.where(proved, error + ROUNDING * particles.size / 16, math.inf)
    sizes = particles.atoms.abs().amax(1) + edges.rewards.tail_quantiles(1e-16).abs().max() * (solved.steps or 1)
    shift = ROUNDING * (solved.steps or 10) * sizes
    return Certificate(particles, Gaps(unknown, unknown, unknown, unknown, unknown, level, shift), 0)


def refined(
    solved: Solved, steps: int | None, excess: Callable[[Certificate], float], work: float = LIMITS.finest_certificate
) -> Certificate:
    """Refine until `excess`, the factor by which the particles seem too few, is at most 1, or that stops working."""
    found = certificate(solved, steps)
    factor, edges = excess(found), solved.edges
    room = min(
        LIMITS.certificate_particles,
        work / (_work(edges) * (steps or 1)),
        total_memory(edges.device) / (8 * _COPIES * edges.rows),
    )
    while 1 < factor < math.inf:
        size = _size(edges, steps, found.rank)
        more = min(max(1, math.ceil(math.log2(1.1 * factor))), 3, math.floor(math.log2(room / size)))
        if more < 1:
            break
        finer = certificate(solved, steps, found.rank + more)
        left = excess(finer)
        if left > 1 and not left < 0.85 * factor:
            solved.certificates[steps] = found if left > factor else finer
            return solved.certificates[steps]
        found, factor = finer, left
    return found


def _work(edges: Edges) -> float:
    edges = edges.listed if edges.is_listable else edges
    return float(torch.where(edges.rewards.flag("fixed"), _FIXED_COST, edges.rewards.flag("cost")).sum())


def _size(edges: Edges, steps: int | None, rank: int) -> int:
    if steps is None:
        return (
            max(
                _LEAST_SIZE,
                min(_FIRST_SIZES[edges.rewards.tail_power > 1], int(LIMITS.first_certificate / _work(edges))),
            )
            << rank
        )
    affordable = (LIMITS.exact_certificate if edges.is_discrete else LIMITS.first_certificate) / (
        _work(edges) * max(1, steps)
    )
    return max(_LEAST_HORIZON_SIZE, min(1 << 13, int(affordable))) << rank


def _particles(solved: Solved, size: int, rank: int) -> ReturnDistribution:
    """From the result's own solution if that is Auto's, and can be read more finely; else from a solve by Auto."""
    edges, solution, accuracy = solved.endless_edges, solved.solution, ACCURACY / 2 ** min(rank, _LAST_SOLVE)
    resolved = solved.reading.resolved
    is_exact = resolved is not None and bool((resolved < FARTHEST_LEVEL).all())
    is_coarse = accuracy < solved.reading.spacing.accuracy and not is_exact
    if solved.steps is not None or not solved.is_met or is_coarse:
        solution = solve_at_once(Job(edges, torch.ones_like(edges.idle), accuracy)).solution
    spacing = _Cosine(ACCURACY, size)
    if solution.size(spacing) <= max(2 * size, LIMITS.exact_certificate * 2**rank / _work(edges)):
        return pin_to_zero(all_particles(solution, spacing), edges.idle)
    bounds = spacing.bounds(edges.device)

    def means(part: Solution, levels: Tensor) -> Tensor:
        ends = part.quantiles(levels)
        return (part.integrated_quantile(levels).diff(dim=1) / bounds.diff()).clamp_(ends[:, :-1], ends[:, 1:])

    atoms = read(solution, means, bounds.expand(edges.rows, -1))
    return ReturnDistribution.unchecked(atoms, bounds.diff().expand_as(atoms))
