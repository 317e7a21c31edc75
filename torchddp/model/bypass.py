"""A smaller model for the returns of a few states, with whole-number costs and no discount.

State elimination: edges u -> s and s -> v, with probabilities p and q and costs a and b, become one edge u -> v with
probability p q and cost a + b. And of states that have the same edges, one stands for all. Both keep the return of
every state that is left, and nothing is subtracted, so probabilities keep their digits. It runs in NumPy, on the host.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.hashes import hashed
from .._core.tensors import F64
from ..rewards.table import Rewards
from .edges import Edges

# Rounds end once one removes less than this share of the states that are left.
_LEAST_SHARE = 0.02
# An elimination may add this many edges, since many of those then merge with others.
_GROWTH = 32
# 2^32 over the golden ratio. It is odd, so its multiples are distinct in 32 bits.
_GOLDEN = 0x9E3779B1


class Arcs(NamedTuple):
    """Edges (E,), sorted by source. One that ends the return leads to the state S, which has no edges."""

    source: np.ndarray
    target: np.ndarray
    cost: np.ndarray
    prob: np.ndarray

    def at(self, index: np.ndarray) -> "Arcs":
        return Arcs(*(column[index] for column in self))


def bypassed(edges: Edges, cells: Tensor, wanted: Tensor, dearest: int) -> tuple[Edges, Tensor]:
    """The model on the `wanted` states (S,) and those that they still need, and those states (ascending indices).

    Every state has an edge, and each pays its `cells` (E,) and has the discount 1 or 0. No new one pays over `dearest`.
    """
    columns = edges.source.int(), edges.target.masked_fill(edges.discount == 0, edges.rows).int(), cells.int()
    arcs, names = _reduced(Arcs(*(x.cpu().numpy() for x in (*columns, edges.prob))), wanted.cpu().numpy(), dearest)
    source, target, cost, prob, kept = (torch.from_numpy(column).to(edges.device) for column in (*arcs, names[:-1]))
    goes_on, rewards = target < len(kept), Rewards.constant(cost.to(F64))
    return Edges(len(kept), source.long(), target.long() * goes_on, prob, goes_on.to(F64), rewards), kept.long()


def _reduced(arcs: Arcs, wanted: np.ndarray, dearest: int) -> tuple[Arcs, np.ndarray]:
    names, stays, most = np.arange(len(wanted) + 1, dtype=np.int32), np.append(wanted, True), len(arcs.source)
    # Eliminations that add edges wait until no others are left.
    for growth in (0, _GROWTH):
        while True:
            check_time()
            count = len(names)
            goes = _cheap(arcs, stays, dearest, growth, most - len(arcs.source))
            arcs = _renumbered(_around(arcs, goes), goes)
            names, stays = names[~goes], stays[~goes]
            stand_in = _stand_ins(arcs, stays)
            if (goes := stand_in != np.arange(len(stays))).any():
                arcs = arcs.at(np.flatnonzero(~goes[arcs.source]))
                arcs = _renumbered(arcs._replace(target=stand_in[arcs.target]), goes)
                names, stays = names[~goes], stays[~goes]
            if count - len(names) < _LEAST_SHARE * count:
                break
    return arcs, names


def _cheap(arcs: Arcs, stays: np.ndarray, dearest: int, growth: int, room: int) -> np.ndarray:
    """States with no edge between any two of them, which each add at most `growth` edges, and `room` together."""
    source, target = arcs.source, arcs.target
    ins, outs = np.bincount(target, minlength=len(stays)), np.bincount(source, minlength=len(stays))
    added = ins * outs - ins - outs
    may_go = ~stays & (added <= growth)
    is_barred = (source == target) | (2 * np.abs(arcs.cost) > dearest)
    may_go[source[is_barred]] = may_go[target[is_barred]] = False
    goes = _independent(source, target, may_go, added)
    return goes & ((added * goes).clip(min=0).cumsum() * (added > 0) <= room)


def _independent(source: np.ndarray, target: np.ndarray, allowed: np.ndarray, price: np.ndarray) -> np.ndarray:
    """Many of the `allowed` states (S,), with no edge between any two. Of two neighbours, the lower `price` (S,) wins.

    No edge may lead from an allowed state to itself.
    """
    # A scrambled order breaks ties, so that a chain loses a share of its states and not just its first.
    rank = (price.clip(max=1 << 30).astype(np.int64) << 32) + (np.arange(len(allowed)) * _GOLDEN & 0xFFFFFFFF)
    chosen = np.zeros_like(allowed)
    for _ in range(2):
        rivals = np.flatnonzero(allowed[source] & allowed[target])
        source, target, wins = source[rivals], target[rivals], allowed.copy()
        wins[np.where(rank[source] > rank[target], source, target)] = False
        chosen |= wins
        allowed = allowed & ~wins
        allowed[source[wins[target]]] = allowed[target[wins[source]]] = False
    return chosen


def _around(arcs: Arcs, goes: np.ndarray) -> Arcs:
    """The edges of the other states, led on through those that go."""
    outs = np.bincount(arcs.source, minlength=len(goes))
    own = np.flatnonzero(~goes[arcs.source])
    middle = arcs.target[own]
    copies = np.where(goes[middle], outs[middle], 1)
    source, target, cost, prob = arcs.at(np.repeat(own, copies))
    new = np.flatnonzero(goes[target])
    onward = new + np.repeat(outs.cumsum()[middle] - copies.cumsum(), copies)[new]
    target[new] = arcs.target[onward]
    cost[new] += arcs.cost[onward]
    prob[new] *= arcs.prob[onward]
    return Arcs(source, target, cost, prob)


def _renumbered(arcs: Arcs, goes: np.ndarray) -> Arcs:
    """Without the states that go. A state's edges are sorted by target and cost, and like ones are added up."""
    number = np.cumsum(~goes, dtype=np.int32) - 1
    arcs = arcs._replace(source=number[arcs.source], target=number[arcs.target])
    least = int(arcs.cost.min())
    key = (arcs.source.astype(np.int64) * len(goes) + arcs.target) * (int(arcs.cost.max()) - least + 1)
    key += arcs.cost - least
    order = key.argsort(kind="stable")
    key = key[order]
    heads = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    return arcs.at(order[heads])._replace(prob=np.add.reduceat(arcs.prob[order], heads))


def _stand_ins(arcs: Arcs, stays: np.ndarray) -> np.ndarray:
    """For each state, one with exactly the same edges, which may be itself. Hashes only propose it."""
    own = np.arange(len(stays), dtype=np.int32)
    outs = np.bincount(arcs.source, minlength=len(stays))
    starts = outs.cumsum() - outs
    hashes = np.add.reduceat(hashed(arcs.target, arcs.cost, arcs.prob.view(np.int64)), starts[:-1])
    _, heads, kind = np.unique(hashes, return_index=True, return_inverse=True)
    other = np.append(heads[kind], own[-1]).astype(np.int32)
    other = np.where(stays | (outs[other] != outs), own, other)
    mine = np.flatnonzero((other != own)[arcs.source])
    theirs = mine + (starts[other] - starts)[arcs.source[mine]]
    for column in arcs[1:]:
        differs = arcs.source[mine[column[mine] != column[theirs]]]
        other[differs] = differs
    return other
