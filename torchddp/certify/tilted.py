"""Steps of log M_s(l) = log of the sum over edges of p E exp(l R) M_s'(gamma l), in logarithms throughout.

`paid` (L, K, J) has the distinct laws' log E exp(l R) at K steps, the deepest first, and `law` (E,) says which is each
edge's. `logs` (S, J) is what the steps start from.
"""

import torch
from torch import Tensor

from ..bellman.pairs import next_states
from ..kernels.tilts import log_sums, stepped
from ..model.edges import Edges


def by_loop(edges: Edges, paid: Tensor, law: Tensor, logs: Tensor, is_compiled: bool) -> Tensor:
    return stepped(edges.source, next_states(edges, edges.rows), edges.prob, law, paid, logs, is_compiled)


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
