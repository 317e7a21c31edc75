"""The exact optimum where the pairs of state and reward so far are few enough to list."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import block_size, mix, row_ids, slices, sparse
from ..risk import CVaR, Threshold
from .goals import Goal, best_budget
from .rules import Rules
from .submodel import SubModel

# Totals are the same if they agree to this share of the largest.
_SAME = 1e-13


class _Level(NamedTuple):
    """The nodes (state, total) before a step, and the matrix from their choices to the next nodes and then the ends."""

    state: Tensor
    total: Tensor
    matrix: Tensor
    ends: Tensor


class Tree:
    def __init__(self, submodel: SubModel, levels: list[_Level]) -> None:
        self.submodel, self.levels = submodel, levels
        self.outcomes = torch.cat([level.ends for level in levels]).unique()
        self.slack = 4 * _SAME * float(self.outcomes.abs().max())

    @classmethod
    def of(cls, submodel: SubModel) -> "Tree | None":
        """None if the tree is too large, or has no end."""
        choices = submodel.choices
        if not (choices.edges.is_discrete and choices.edges.is_listable):
            return None
        edges, slots = choices.edges.listed, torch.arange(choices.width, device=submodel.start.device)
        state, levels, count = submodel.start.nonzero()[:, 0], list[_Level](), 0
        total = submodel.start[state] * 0
        for step in range(submodel.horizon or min(LIMITS.tree_depth, len(choices) + 1)):
            rows = (state[:, None] * choices.width + slots).flatten()
            if (count := count + int(edges.starts.diff()[rows].sum())) > LIMITS.tree_edges:
                return None
            row, edge = edges.entries(rows)
            after = total[row // choices.width] + submodel.gamma**step * edges.rewards.loc[edge]
            is_end = (edges.discount[edge] == 0) | (step + 1 == submodel.horizon)
            place = edges.target[edge].masked_fill(is_end, len(choices))
            node, heads = row_ids(place, (after / (_SAME * after.abs().max() + 1e-300)).round())
            live = heads[~is_end[heads]]
            matrix = sparse(row, node, edges.prob[edge], (len(rows), len(heads)))
            levels.append(_Level(state, total, matrix, after[heads[len(live) :]]))
            state, total = place[live], after[live]
            if not len(live):
                tree = cls(submodel, levels)
                return tree if count * len(tree.outcomes) <= LIMITS.tree_terms else None
        return None

    def _backward(self, budgets: Tensor, is_shortfall: bool, rules: list[Rules] | None = None) -> Tensor:
        """The least loss (N,) from the start. With `rules`, those for the one budget are put there, last step first."""
        submodel, losses = self.submodel, budgets.new_zeros(0, len(budgets))
        for step, level in reversed(list(enumerate(self.levels))):
            gap = budgets - level.ends[:, None]
            last = gap.clamp_(min=0) if is_shortfall else (gap > self.slack).to(gap.dtype)
            options = mix(level.matrix, torch.cat([losses, last])).view(len(level.state), -1, len(budgets))
            losses = options.masked_fill_(~submodel.choices.allowed[level.state, :, None], math.inf).amin(1)
            if rules is not None:
                rules.append(self._rules(step, options[:, :, 0], losses, float(budgets[0])))
        return submodel.start[self.levels[0].state] @ losses

    def _rules(self, step: int, options: Tensor, least: Tensor, target: float) -> Rules:
        level, usual = self.levels[step], self.submodel.mean_at(step)[0]
        is_best = options <= least * (1 + 1e-12)
        own = usual[level.state]
        choice = torch.where(is_best.gather(1, own[:, None])[:, 0], own, is_best.byte().argmax(1))
        # Budgets rise as totals fall. A state that the tree does not reach at this step keeps its usual choice.
        budget = ((target - level.total) / max(self.submodel.gamma**step, 1e-300)).flip(0)
        floor = (budget + budget.roll(1)) / 2
        others = torch.ones_like(usual, dtype=torch.bool).index_fill_(0, level.state, False).nonzero()[:, 0]
        state, order = torch.cat([level.state.flip(0), others]).sort(stable=True)
        floor, choice = torch.cat([floor, floor.new_zeros(len(others))]), torch.cat([choice.flip(0), usual[others]])
        return Rules.of_step(len(usual), state, floor[order], choice[order])

    def losses(self, is_shortfall: bool) -> Tensor:
        """The least loss at each of `outcomes`."""
        cost, budget = max(max(level.matrix.shape) for level in self.levels), 4 * block_size(self.outcomes.device)
        return torch.cat(
            [self._backward(self.outcomes[part], is_shortfall) for part in slices(len(self.outcomes), cost, budget)]
        )

    def solve(self, goal: Goal) -> tuple[float, Rules]:
        is_shortfall, rules = isinstance(goal, CVaR), list[Rules]()
        target = goal.x if isinstance(goal, Threshold) else 0.0
        if not isinstance(goal, Threshold):
            bound, target = best_budget(goal, self.outcomes, self.losses(is_shortfall), is_exact=True)
        loss = float(self._backward(self.outcomes.new_tensor([target]), is_shortfall, rules))
        return 1 - loss if isinstance(goal, Threshold) else bound, Rules.joined(rules[::-1], target)
