"""The paper's sufficient criteria for a return to have a density, a bounded one, and a Hölder one."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import F64, block_size, slices
from ..model import graph, linear
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.policy import check_ends, policy_edges
from ..rewards.table import Rewards

# A reward's Hölder constant is the largest quotient among this many of its quantiles, times a margin for what lies
# between them. Tests compare the result with the closed forms.
_PROBES, _MARGIN = 257, 1.05


@dataclass(frozen=True)
class DensityCriteria:
    """For each state, "yes" or "not shown": the criteria are sufficient, not necessary.

    Attributes:
        exists, bounded, holder: whether the return has a density, a bounded one, a Hölder continuous one.
        bound: a bound on the density, shape (S,); inf where not shown.
        holder_exponent: tau, the same for all states.
        holder_constant: C in |f(x) - f(y)| <= C |x - y|^tau, shape (S,); inf where not shown.
    """

    exists: list[str]
    bounded: list[str]
    holder: list[str]
    bound: Tensor
    holder_exponent: float
    holder_constant: Tensor


def density_criteria(mdp: MDP, policy: Any = None) -> DensityCriteria:
    """Check each state by the time it takes to hit an edge whose reward has such a density."""
    edges = policy_edges(mdp, policy).merged()
    check_ends(mdp, edges)
    return criteria(edges)


def criteria(edges: Edges) -> DensityCriteria:
    exponents = edges.rewards.holder
    exponent = float(exponents[exponents > 0].min()) if bool((exponents > 0).any()) else 1.0
    ids, laws = edges.rewards.distinct
    constants = torch.where(exponents > 0, _holder_constants(laws, exponent)[ids], math.inf)
    bound, constant = density_bound(edges), _at_hitting_time(edges, constants, 1 + exponent)
    exists = ~_may_miss(edges, edges.rewards.flag("continuous"))

    def words(shown: Tensor) -> list[str]:
        return ["yes" if value else "not shown" for value in shown.tolist()]

    return DensityCriteria(
        words(exists), words(bound.isfinite()), words(constant.isfinite()), bound, exponent, constant
    )


def density_bound(edges: Edges) -> Tensor:
    return _at_hitting_time(edges, edges.rewards.peak, 1.0)


def _may_miss(edges: Edges, good: Tensor) -> Tensor:
    """The states from which, with positive probability, no `good` edge is ever taken."""
    lost = ~graph.can_take(edges, good) | (edges.total((~good & (edges.discount == 0)).to(F64)) > 0)
    return graph.can_reach(edges, lost, ~good)


def _at_hitting_time(edges: Edges, values: Tensor, power: float) -> Tensor:
    """E[value / gamma^(power T)] for the first edge with a finite one of `values` (E,), hit at time T; or inf."""
    good = values.isfinite()
    lost = _may_miss(edges, good)
    waiting = ~good & (edges.discount > 0) & ~lost[edges.source]
    # Rounding the growth up keeps a chain that is exactly on the border from passing.
    growth = torch.where(waiting, edges.prob / edges.discount**power * (1 + 1e-9), 0.0)
    # A positive x with growth @ x < x on all that a state can reach certifies that its series converges.
    x = linear.solve(edges, growth, torch.ones_like(lost, dtype=F64))
    margin = x - torch.zeros_like(x).index_add_(0, edges.source, growth * x[edges.target])
    lost |= graph.can_reach(edges, ~((x > 0) & (margin > 0.5)), waiting)
    first = edges.total(torch.where(good, values, 0.0))
    return linear.solve(edges, growth * ~lost[edges.source], first).masked_fill_(lost, math.inf)


def _holder_constants(laws: Rewards, exponent: float) -> Tensor:
    levels = torch.linspace(-16, 16, _PROBES - 2, dtype=F64, device=laws.loc.device).sigmoid()
    levels = torch.cat([levels.new_zeros(1), levels, levels.new_ones(1)])
    # The constant scales with the law, so it is measured once for each standard shape.
    ids, shapes = laws.standardised()
    out = torch.zeros_like(shapes.loc)
    wanted = (shapes.holder > 0).nonzero()[:, 0]
    for part in slices(len(wanted), _PROBES**2, block_size(out.device)):
        some = shapes[wanted[part]]
        points = some.quantiles(levels).clamp(-1e100, 1e100)
        density = some.pdf(points)
        gaps = (points[:, :, None] - points[:, None]).abs() ** exponent
        out[wanted[part]] = ((density[:, :, None] - density[:, None]).abs() / gaps).nan_to_num(0.0, 0.0).amax((1, 2))
    return _MARGIN * out[ids] / laws.scale ** (1 + exponent)
