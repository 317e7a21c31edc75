"""Steps of log M_s = log of the sum over edges of p M_reward M_next, in logarithms throughout, in J lanes."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import row_starts
from . import compiled

#: Stands for infinity, so that an edge that does not exist can cancel it.
HUGE = 1e200


def stepped(
    source: Tensor, target: Tensor, prob: Tensor, law: Tensor, paid: Tensor, logs: Tensor, is_compiled: bool
) -> Tensor:
    """`logs` (S, J) after K steps along E edges, which are sorted by `source`. The `target` S ends the return.

    `paid` (L, K, J) has the logarithms of L laws at each step, and `law` says which is each edge's.
    """
    (states, lanes), weights = logs.shape, prob.log()
    logs = torch.nn.functional.pad(logs, (0, 0, 0, 1))
    if is_compiled and (loop := compiled.loop("tilts", "steps", logs)):
        edges = map(compiled.array, (row_starts(source, states), target, weights, law))
        own, first = (compiled.padded(x.numpy(), compiled.whole_vectors(lanes)) for x in (paid.transpose(0, 1), logs))
        return torch.from_numpy(loop(*edges, own, first, np.zeros_like(first), HUGE)[:states, :lanes])
    for step in paid.unbind(1):
        logs[:states] = log_sums(logs[target].add_(step[law]).add_(weights[:, None]), source, states)
    return logs[:states]


def log_sums(terms: Tensor, group: Tensor, count: int) -> Tensor:
    """The log of the sum of exp(`terms`) (E, N) in each of `count` groups."""
    top = terms.new_full((count, terms.shape[1]), -math.inf)
    top.scatter_reduce_(0, group[:, None].expand_as(terms), terms, "amax").clamp_(min=-HUGE)
    return torch.zeros_like(top).index_add_(0, group, (terms - top[group]).exp_()).log_().add_(top)
