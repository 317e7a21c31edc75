"""Edges with the same next state and the same reward law move a law in the same way, so a step moves it once."""

from typing import NamedTuple

from torch import Tensor

from .._core.tensors import row_ids
from ..model.edges import Edges


class Pairs(NamedTuple):
    """The P distinct pairs of next state and law."""

    #: Each edge's pair (E,).
    of_edge: Tensor
    #: Each pair's first edge (P,).
    first_edge: Tensor


def next_states(edges: Edges, end: int) -> Tensor:
    """Where each edge (E,) leads, with `end` for all that end the return."""
    return edges.target.masked_fill(edges.discount == 0, end)


def by_next_state(edges: Edges, place: Tensor, *more: Tensor) -> Pairs:
    """Sorted by `place` (E,). Edges that differ in one of `more` (E,) stay apart."""
    pairs = Pairs(*row_ids(place, *more))
    # Most models have one law for each next state, and then the laws need no sorting.
    if edges.rewards.agree(pairs.first_edge[pairs.of_edge]):
        return pairs
    return Pairs(*row_ids(pairs.of_edge, edges.rewards.distinct[0]))


def by_law(law: Tensor, place: Tensor) -> Pairs:
    """Sorted by `law` (E,), which is any number that tells the laws apart, for steps that take one law at a time."""
    return Pairs(*row_ids(law, place))
