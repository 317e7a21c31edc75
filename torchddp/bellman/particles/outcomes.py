"""A Bellman step with fixed rewards, as the sorted list of its outcomes, and projections of that list."""

import math

import torch
from torch import Tensor

from ..._core.tensors import F64
from ...kernels import merge
from ...kernels.condense import Rule, condensed
from ...kernels.merge import Lists, Reducer
from ...laws.distribution import ReturnDistribution
from ...laws.spacing import Spacing
from ...model.edges import Edges
from ...rewards.table import Rewards


class Outcomes:
    """Lists each row's outcomes along `edges`, whose rewards are all fixed."""

    def __init__(self, edges: Edges) -> None:
        self.prob = edges.prob
        self.runs = merge.Runs(edges.starts, edges.target, edges.rewards.loc, edges.discount)

    @classmethod
    def standing(cls, rows: int, device: torch.device) -> "Outcomes":
        """Each row has its own particles as its outcomes."""
        own, one = torch.arange(rows, device=device), torch.ones(rows, dtype=F64, device=device)
        return cls(Edges(rows, own, own, one, one, Rewards.constant(one * 0)))

    def reduced(self, later: ReturnDistribution, reducer: Reducer) -> ReturnDistribution:
        """Apply `reducer` to each row's sorted outcomes and weights (R, K), in float64."""
        return ReturnDistribution.unchecked(
            *merge.reduced(self.runs, self.prob, (later.atoms, later.probs), None, reducer)
        )

    def condensed(
        self,
        later: ReturnDistribution,
        rule: Rule,
        is_compiled: bool,
        prob: Tensor | None = None,
        more: Lists | None = None,
    ) -> tuple[ReturnDistribution, bool]:
        """Each row's particles, and whether all are exact.

        `prob` (E,) stands in for the edges' own. `more` has further sorted outcomes and weights (rows, N).
        """
        prob = self.prob if prob is None else prob
        atoms, probs, is_exact = merge.merged(self.runs, prob, (later.atoms, later.probs), more, rule, is_compiled)
        return ReturnDistribution.unchecked(atoms, probs), is_exact


def rule_for(spacing: Spacing, limit: int | None, unit: float, device: torch.device, room: float = 1.0) -> Rule:
    """Two particles a cell of `spacing`, or at most `limit`. A row may take the share `room` of that to stay exact."""
    size = 2 * spacing.size if limit is None else limit
    bounds = spacing.resized(size // 2).bounds(device) if size > 1 else torch.zeros(0, device=device)
    return Rule(bounds, math.ceil(room * size), limit is None, unit)


def condense(values: Tensor, weights: Tensor, spacing: Spacing, limit: int | None = None, unit: float = 0.0) -> Lists:
    """The particles of `rule_for`, for rows of sorted outcomes."""
    return condensed(values, weights, rule_for(spacing, limit, unit, values.device))[:2]
