"""Steps of log M_s(l) = log of the sum over edges of p E exp(l R) M_s'(gamma l), in logarithms throughout.

`paid` (L, K, J) has the distinct laws' log E exp(l R) at K steps, the deepest first, and `law` (E,) says which is each
edge's. `logs` (S, J) is what the steps start from.
"""

import math

import torch
from torch import Tensor

from ..bellman.pairs import next_states
from ..model.edges import Edges

#: Stands for infinity, so that an edge that does not exist can cancel it.
HUGE = 1e200


def by_loop(edges: Edges, paid: Tensor, law: Tensor, logs: Tensor) -> Tensor:
    goes_on, weights = edges.discount[:, None] > 0, edges.prob.log()[:, None]
    for own in paid.unbind(1):
        terms = torch.where(goes_on, logs[edges.target], 0.0).add_(own[law]).add_(weights)
        logs = log_sums(terms, edges.source, edges.rows)
    return logs


def by_tree(edges: Edges, paid: Tensor, law: Tensor, logs: Tensor) -> Tensor:
    """For few states. One more stands for the end."""
    size = edges.rows + 1
    terms = (paid[law] + edges.prob.log()[:, None, None]).flatten(1)
    steps = log_sums(terms, edges.source * size + next_states(edges, edges.rows), size**2)
    steps[-1] = 0
    steps = steps.view(size, size, *paid.shape[1:])
    while (count := steps.shape[2]) > 1:
        pairs = (steps[:, :, None, 1::2] + steps[None, :, :, : count - 1 : 2]).logsumexp(1)
        steps = torch.cat([pairs, steps[:, :, -1:]], 2) if count % 2 else pairs
    return (steps[:-1, :, 0] + torch.nn.functional.pad(logs, (0, 0, 0, 1))).logsumexp(1)


def log_sums(terms: Tensor, group: Tensor, count: int) -> Tensor:
    """The log of the sum of exp(`terms`) (E, N) in each of `count` groups."""
    top = terms.new_full((count, terms.shape[1]), -math.inf)
    top.scatter_reduce_(0, group[:, None].expand_as(terms), terms, "amax").clamp_(min=-HUGE)
    return torch.zeros_like(top).index_add_(0, group, (terms - top[group]).exp_()).log_().add_(top)
