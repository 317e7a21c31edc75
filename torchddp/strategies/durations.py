"""Every step that goes on pays the same, as in a maze: the return depends only on when and how the episode ends.

The probability of ending at step k with each last reward is one sparse product with that of step k - 1. Exact.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, mix, snapped
from ..laws.atoms import Atoms
from ..methods.plan import Tick
from ..model import graph
from ..model.edges import Edges
from .base import Answer, Job, Slot, Steps, Strategy
from .kinds import only_listed

# Steps go on until this share of the episodes still runs, or the discount has made all later returns the same float.
_STILL_RUNNING, _FORGOTTEN = 1e-12, 1e-17


def _step_reward(edges: Edges) -> Tensor:
    """The commonest fixed reward of the edges that go on."""
    paid = edges.rewards.loc[(edges.discount > 0) & edges.rewards.flag("fixed")]
    values, counts = paid.unique(return_counts=True)
    return values[counts.argmax()] if len(values) else paid.new_zeros(())


@dataclass
class DurationsProgress:
    #: (S, K + 1): the probability of ending at step `count` with each of K last rewards, and of running on.
    front: Tensor
    #: The first K columns of all fronts so far.
    blocks: list[Tensor]
    count: int
    #: The largest probability of running on.
    left: float


class Durations(Strategy[DurationsProgress]):
    name = "durations"
    is_for_discrete = is_seamless = True

    def applies(self, job: Job) -> Tensor:
        edges, listed = job.edges, only_listed(job.edges)
        if not bool(listed.any()) or (job.horizon is not None and job.initial is not None):
            return job.nowhere()
        paid = _step_reward(edges.where((listed & job.wanted)[edges.source]))
        differs = (edges.discount > 0) & ((edges.rewards.loc != paid) | ~edges.rewards.flag("fixed"))
        return listed & ~graph.can_take(edges, differs)

    def solve(self, job: Job, slot: Slot[DurationsProgress]) -> Steps[Answer | None]:
        edges, gamma = job.edges.listed, job.edges.gamma
        paid, ending = _step_reward(edges), edges.where(edges.discount == 0)
        lasts, kind = ending.rewards.loc.unique(return_inverse=True)
        if len(lasts) > LIMITS.duration_ends:
            return None
        onward = edges.matrix(edges.prob * (edges.discount > 0))
        limit = math.inf if gamma == 1 else math.ceil(math.log(_FORGOTTEN) / math.log(max(gamma, _FORGOTTEN)))
        limit = min(limit, job.horizon or math.inf)
        if slot.value is None:
            # The last column is the probability that the episode still runs.
            front = edges.prob.new_zeros(edges.rows, len(lasts) + 1)
            front.index_put_((ending.source, kind), ending.prob, accumulate=True)
            front[:, -1] = edges.total((edges.discount > 0).to(F64))
            slot.value = DurationsProgress(front, [front[:, :-1]], 1, float(front[:, -1].max()))
        state = slot.value
        while state.count < limit and state.left > _STILL_RUNNING:
            count, front, rows = state.count, state.front, []
            more = int(min(limit - count, 32 + count // 4))
            if count + more > LIMITS.durations or (count + more) * front.numel() > LIMITS.table_entries:
                return None
            for _ in range(more):
                check_time()
                front = torch.threshold_(mix(onward, front), 1e-250, 0.0)  # denormal numbers are slow
                rows.append(front[:, :-1])
            state.blocks.append(torch.cat(rows, 1))
            state.front = front
            state.count += more
            state.left = float(front[:, -1].max())
            yield Tick(state.count * len(lasts) + 1, state.left)
        steps = torch.arange(state.count + 1, dtype=F64, device=edges.device)
        weight = gamma**steps
        so_far = paid * (steps if gamma == 1 else torch.nn.functional.pad(weight[:-1].cumsum(0), (1, 0)))
        atoms = torch.cat([(so_far[:-1, None] + weight[:-1, None] * lasts).flatten(), so_far[-1:]])
        sizes = torch.cat([(so_far[:-1, None].abs() + weight[:-1, None] * lasts.abs()).flatten(), so_far[-1:].abs()])
        atoms, place = (snapped(atoms, sizes) + 0.0).unique(return_inverse=True)
        probs = torch.cat([*state.blocks, state.front[:, -1:]], 1)
        probs = probs.new_zeros(edges.rows, len(atoms)).index_add_(1, place, probs)
        is_used = probs.amax(0) > 0
        # Episodes that still run at the limit have their exact return, to the last digit.
        error = state.front[:, -1] * (state.count < limit) + ROUNDING * state.count
        solution, work = Atoms(atoms[is_used], probs[:, is_used]), state.count * len(edges) * (len(lasts) + 1)
        return Answer(solution, error, 0.0, proved=~job.nowhere(), work=work)
