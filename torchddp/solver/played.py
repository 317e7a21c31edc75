"""The result of a policy that goes by the reward so far, whose law was carried forward and needs no solve."""

import torch

from .._core.tensors import F64
from ..certify.solved import Solved
from ..laws.atoms import Atoms
from ..laws.returns import Reading
from ..laws.spacing import ACCURACY, Spacing
from ..model.mdp import MDP
from .arguments import Settings, Task


class _Estimate(Solved):
    """A law that was carried forward, on which no proof can build."""

    @property
    def model(self) -> MDP:
        raise ValueError(
            "the policy goes by the reward so far, and its outcomes are too many to list, so this result has only "
            ".returns: no bounds, intervals or action returns. Compare it with monte_carlo"
        )


def as_solved(task: Task, settings: Settings) -> Solved:
    """An exact law keeps the model that pays it at once, so that intervals and bounds serve it."""
    edges = task.edges
    order = edges.rewards.loc.argsort(stable=True)
    edges = edges[order[edges.source[order].argsort(stable=True)]]
    starts, columns = edges.starts, torch.arange(int(edges.starts.diff().max()), device=edges.device)
    index, last = starts[:-1, None] + columns, starts[1:, None] - 1
    atoms, probs = (
        edges.rewards.loc[torch.minimum(index, last)],
        edges.prob[torch.minimum(index, last)] * (index <= last),
    )
    law, never = Atoms(atoms.to(settings.dtype), probs.to(settings.dtype)), torch.zeros_like(edges.idle)
    known = task.policy, None, law, Reading(Spacing.enough_for(ACCURACY), settings.dtype), edges.idle, never, law
    if task.played == "estimate":
        return _Estimate(None, *known)
    return Solved(task.mdp, *known, accuracy=never.to(F64), proved=~never)
