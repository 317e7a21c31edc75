"""Smaller or shorter models with exactly the same returns."""

from dataclasses import replace

import torch
from torch import Tensor

from .._core.tensors import F64, row_ids
from ..linalg.systems import System
from . import graph, linear
from .edges import Edges

# Loops that pay nothing are solved out if they have at most this many states, and hold a path for longer than this.
_LOOP_STATES, _LONG_STAY = 32, 4.0
_LUMPING_ROUNDS = 48
# Odd 64-bit multipliers that mix the bits of a hash.
_MIXERS = (-0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15)


def simplified(edges: Edges) -> Edges:
    """For the whole return: states whose return is certain end it, and no loop that pays nothing is slow to leave."""
    if not any(family.fixed for family, _ in edges.rewards.groups):
        return edges
    return _without_free_loops(edges) if edges.gamma == 1 else _ending_where_certain(edges)


def _ending_where_certain(edges: Edges) -> Edges:
    """Absorbing states that pay a fixed amount for ever leave atoms, like an end."""
    certain = ~graph.can_take(edges, ~edges.rewards.flag("fixed") | (edges.starts.diff() > 1)[edges.source])
    cut = certain[edges.target] & (edges.discount > 0)
    if not bool(cut.any()):
        return edges
    own = certain[edges.source]
    value = linear.solve(edges, edges.prob * edges.discount * own, edges.total(edges.rewards.loc * own))
    rewards = replace(edges.rewards, loc=edges.rewards.loc + edges.discount * value[edges.target] * cut)
    return replace(edges, discount=edges.discount * ~cut, rewards=rewards).merged()


def _without_free_loops(edges: Edges) -> Edges:
    """Without a discount, a state in such a loop takes the loop's ways out directly."""
    free = edges.rewards.flag("fixed") & (edges.rewards.loc == 0) & (edges.discount == 1)
    if not bool(free.any()):
        return edges
    loop = graph.components(edges, free)
    sizes = torch.bincount(loop)
    inside = free & (loop[edges.source] == loop[edges.target]) & (sizes[loop] <= _LOOP_STATES)[edges.source]
    if not bool(inside.any()):
        return edges
    members, first = loop.argsort(stable=True), sizes.cumsum(0) - sizes
    seat = members.argsort() - first[loop]
    seats = torch.arange(int(seat[edges.source[inside]].max()) + 1, device=edges.device)
    visits = System(edges, edges.prob * inside).solve_directly((seat[:, None] == seats).to(F64))
    is_slow = visits.sum(1) > _LONG_STAY
    state, column = ((visits > 0) & is_slow[:, None]).nonzero().unbind(1)
    exits = edges.where(~inside).select(members[first[loop[state]] + column])
    prob, source = exits.prob * visits[state, column][exits.source], state[exits.source]
    direct = replace(exits, rows=edges.rows, source=source, prob=prob)
    return Edges.joined([edges.where(~is_slow[edges.source]), direct]).merged() if len(state) else edges


def bisimulation_classes(edges: Edges, marks: Tensor) -> tuple[Tensor, Tensor]:
    """Classes of states with the same return: the same edges into the same classes, and equal `marks` (S,).

    Returns each state's class, and each class's first state. Rows are compared by 64-bit hashes.
    """

    def mixed(bits: Tensor, more: Tensor) -> Tensor:
        for multiplier in _MIXERS:
            bits = (bits + more) * multiplier
            bits = bits ^ ((bits >> 29) & ((1 << 35) - 1))
        return bits

    own = mixed(mixed(edges.rewards.distinct[0] + 1, edges.prob.view(torch.int64)), edges.discount.view(torch.int64))
    classes, heads = row_ids(marks)
    for _ in range(_LUMPING_ROUNDS):
        terms = mixed(own, classes[edges.target] * (edges.discount > 0))
        count, (classes, heads) = (
            len(heads),
            row_ids(mixed(classes, classes * 0 + 1).index_add_(0, edges.source, terms)),
        )
        if len(heads) == count:
            return classes, heads
        if len(heads) == edges.rows:
            break
    alone = torch.arange(edges.rows, device=edges.device)
    return alone, alone
