"""The chance of reaching a goal, the model given that it is reached, and intervals for the law with its misses.

With h(s) the chance from s, the paths that reach the goal follow the probabilities p h(s') / h(s) (Doob's transform).
That model ends surely, so it is solved like any other. Lemma 21 of docs/proofs.md bounds what an inexact h does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64, ROUNDING
from ..certify.certificate import amplified
from ..certify.sums import Interval
from ..laws.missing import Misses
from ..linalg.systems import System
from ..model import graph
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.missing import charged, with_pairs
from ..model.scope import Scope


class Arrival(NamedTuple):
    """What to solve in place of a model and a policy that may miss the goal. `misses` has a row for each state."""

    mdp: MDP
    policy: Tensor
    misses: Misses


def arrival(mdp: MDP, policy: Tensor, stuck: Tensor) -> Arrival:
    """`policy` (S, A) is checked, and never reaches the goal from the `stuck` states (S,)."""
    cost = mdp.missed or 0.0
    chances = _chances(mdp, policy.detach(), stuck)
    pairs, goal = mdp.pairs, chances.new_tensor([1.0, 0.0])
    later = torch.where(pairs.discount[:, None] > 0, chances[pairs.target], goal) * pairs.prob.detach()[:, None]
    of_pairs = chances.new_zeros(pairs.rows, 2).index_add_(0, pairs.source, later)
    of_pairs = torch.where(of_pairs[:, 1:] > 0, of_pairs, goal)
    by_action = of_pairs.view(*policy.shape, 2)
    if math.isfinite(cost):
        return Arrival(charged(mdp, stuck, policy > 0, cost), policy, Misses(0, chances, by_action, chances[:, 0] * 0))
    if torch.is_grad_enabled() and policy.requires_grad:
        raise ValueError("this policy may miss the goal, and an infinite cost has no gradient; give a finite missed=")
    given = replace(pairs, prob=later[:, 0] / of_pairs[pairs.source, 0]).where(later[:, 0] > 0)
    other = with_pairs(mdp, given.with_stops((of_pairs[:, 0] == 0) & mdp.available.flatten()))
    weights = policy.detach() * by_action[:, :, 0]
    total = weights.sum(1)
    weights = torch.where(total[:, None] > 0, weights / total[:, None], policy.detach())
    is_unsure = (chances[:, 1] > 0) & ~stuck
    defect = ((total / chances[:, 0] - 1).abs() + ROUNDING).nan_to_num(1.0, 1.0).masked_fill_(~is_unsure, 0.0)
    error = amplified(other.state_edges(weights).merged(), defect, 0.0)
    largest = float(error.max())
    error = torch.zeros_like(error).masked_fill_(is_unsure, largest / (1 - largest) if largest < 0.5 else 1.0)
    return Arrival(other, weights, Misses(1 if cost > 0 else -1, chances, by_action, error))


def _chances(mdp: MDP, policy: Tensor, stuck: Tensor) -> Tensor:
    """Of reaching the goal and of missing it, (S, 2). Each is solved for itself, where the graph leaves it open."""
    edges = mdp.state_edges(policy).merged()
    is_open = graph.can_reach(edges, stuck) & ~stuck
    known = torch.stack([~stuck & ~is_open, stuck], 1).to(F64)
    goes_on = edges.discount > 0
    inner = replace(edges, discount=(goes_on & is_open[edges.source] & is_open[edges.target]).to(F64))
    later = torch.where(goes_on[:, None], known[edges.target], known.new_tensor([1.0, 0.0]))
    system = System(inner, inner.prob * inner.discount)
    solved = torch.stack([system.solve(edges.total(column) * is_open) for column in later.unbind(1)], 1)
    solved = solved.clamp_(min=torch.finfo(F64).tiny)
    return torch.where(is_open[:, None], solved / solved.sum(1, keepdim=True), known)


def within(misses: Misses, scope: Scope) -> tuple[Misses, Scope]:
    """For the rows of a `scope`. Given the goal, a start is drawn with other weights."""
    chances, error, start = misses.of_rows[scope.kept], misses.error[scope.kept], scope.start
    if start.weights is not None:
        own = misses.of_rows[start.states]
        drawn = start.weights @ own if bool((own[:, 1] > 0).any()) else own[0]
        chances, error = torch.cat([chances, drawn[None]]), torch.cat([error, misses.error[start.states].max()[None]])
        if misses.side and float(drawn[0]) > 0:
            scope = replace(scope, start=replace(start, weights=start.weights * own[:, 0] / drawn[0]))
    return replace(misses, of_rows=chances, error=error), scope


def without_infinity(edges: Edges) -> tuple[Edges, Misses | None]:
    """For edges that pay a number and end: those of the laws given that it is finite, and the chances."""
    paid = edges.rewards.loc
    if not bool((is_lost := paid.isinf()).any()):
        return edges, None
    chances = torch.stack([edges.total((~is_lost).to(F64)), edges.total(is_lost.to(F64))], 1)
    given = replace(edges, prob=edges.prob / chances[edges.source, 0]).where(~is_lost & (edges.prob > 0))
    misses = Misses(int(paid[is_lost][0].sign()), chances, chances[:, None], ROUNDING * chances[:, 1].sign())
    return given.with_stops(chances[:, 0] == 0), misses


def interval(
    kind: str, values: Tensor, misses: Misses, rows: Tensor, given: Callable[[Tensor], Interval], support: Interval
) -> Interval:
    """`certify.intervals.interval` of the `rows` (S,) with their misses, from the same function `given` the goal."""
    (reached, missed), error, side = misses.of_rows[rows].unbind(1), 2 * misses.error[rows], misses.side
    below, values = missed * (side < 0), values.to(F64) + 0 * reached
    if kind == "cdf":
        low, high = given(values)
        slack = error * reached + ROUNDING * (missed > 0) * (below + reached * high)
        ends = (below + reached * low - slack).clamp(0, 1), (below + reached * high + slack).clamp(0, 1)
        return ends[0].masked_fill(values == math.inf, 1.0), ends[1].masked_fill(values == math.inf, 1.0)
    has_atom = missed > 0
    level = (values - below) / reached if kind == "quantile" else values / reached
    level = level.masked_fill(reached == 0, side * math.inf if kind == "quantile" else math.inf)
    slack = (error + ROUNDING * values / reached).nan_to_num(0.0, 0.0) * has_atom
    levels = torch.stack([level - slack, level + slack])
    is_under, is_over = has_atom & (levels <= 0), has_atom & (levels >= 1)
    found = given(levels.masked_fill(is_under | is_over, 0.5))
    if kind == "quantile":
        # Past the end that has no atom, only the support is known.
        ends = found[0][0].masked_fill(is_under[0], -math.inf), found[1][1].masked_fill(is_over[1], math.inf)
        low = torch.where(is_over[0], math.inf if side > 0 else support[0], ends[0])
        high = torch.where(is_under[1], -math.inf if side < 0 else support[1], ends[1])
        return (low.maximum(support[0]), high) if side > 0 else (low, high.minimum(support[1]))
    # Mirrored so that the share is the lowest, and its first part may be as low as `end`.
    sign = -1 if kind == "upper cvar" else 1
    (least, most), end = (found, support[0]) if sign > 0 else ((-found[1], -found[0]), -support[1])
    moved = torch.where(has_atom, slack * end, 0.0)
    low = ((levels[0] * least[0] + moved) / level).masked_fill(is_under[0], -math.inf).masked_fill(is_over[0], math.inf)
    high = ((levels[1] * most[1] - moved) / level).masked_fill(is_over[1], math.inf)
    if side != sign:
        low, high = low.masked_fill(has_atom, -math.inf), high.masked_fill(has_atom, -math.inf)
    return (low, high) if sign > 0 else (-high, -low)
