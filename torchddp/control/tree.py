"""The exact optimum where the pairs of state and reward so far are few enough to list."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import block_size, mix, row_ids, slices, sparse
from ..model import graph
from .goals import Expected, Goal, Shortfall
from .rules import Rules
from .submodel import SubModel

# Totals are the same if they agree to this share of the largest.
_SAME = 1e-13
# A choice is as safe as the best if its loss is within this share of that, or of the size of the budgets.
_TIE = 1e-13


class _Level(NamedTuple):
    """The nodes (state, total) before a step, and the matrix from their choices to the next nodes and then the ends."""

    state: Tensor
    total: Tensor
    matrix: Tensor
    ends: Tensor


class Tree:
    def __init__(self, submodel: SubModel, levels: list[_Level], edges: int) -> None:
        self.submodel, self.levels = submodel, levels
        self.outcomes = torch.cat([level.ends for level in levels]).unique()
        self.slack = 4 * _SAME * float(self.outcomes.abs().max())
        self.serves_all_targets = edges * len(self.outcomes) <= LIMITS.tree_terms

    @classmethod
    def of(cls, submodel: SubModel) -> "Tree | None":
        """None if the tree is too large, or has no end."""
        if not submodel.is_fixed or (submodel.horizon is None and _has_loop(submodel)):
            return None
        state, levels, count = submodel.start.nonzero()[:, 0], list[_Level](), 0
        total = submodel.start[state] * 0
        for step in range(min(submodel.horizon or len(submodel) + 1, LIMITS.tree_depth)):
            check_time()
            edges, width = submodel.at(step).edges, submodel.at(step).width
            rows = (state[:, None] * width + torch.arange(width, device=state.device)).flatten()
            size = int(edges.starts.diff()[rows].sum())
            # A horizon's later steps are seldom smaller.
            ahead = min(submodel.horizon - step - 1, 16) * size if submodel.horizon and not edges.has_ends else 0
            if (count := count + size) + ahead > LIMITS.tree_edges:
                return None
            row, edge = edges.entries(rows)
            after = total[row // width] + submodel.gamma**step * edges.rewards.loc[edge]
            is_end = (edges.discount[edge] == 0) | (step + 1 == submodel.horizon)
            place = edges.target[edge].masked_fill(is_end, len(submodel))
            node, heads = row_ids(place, (after / (_SAME * after.abs().max() + 1e-300)).round())
            live = heads[~is_end[heads]]
            matrix = sparse(row, node, edges.prob[edge], (len(rows), len(heads)))
            levels.append(_Level(state, total, matrix, after[heads[len(live) :]]))
            state, total = place[live], after[live]
            if not len(live):
                return cls(submodel, levels, count)
        return None

    def _options(self, goal: Goal, budgets: Tensor, step: int, later: Tensor) -> Tensor:
        """The loss (nodes, K, N) of each choice at `step`, from the least losses `later` of the next nodes."""
        level = self.levels[step]
        if isinstance(goal, Expected):
            last = -goal.checked(level.ends)[:, None]
        else:
            last = goal.loss(budgets - level.ends[:, None], self.slack)
        options = mix(level.matrix, torch.cat([later, last])).view(len(level.state), -1, len(budgets))
        if goal.weight:
            return options.add_(self.submodel.cost(step, goal.weight)[level.state, :, None])
        return options.masked_fill_(~self.submodel.at(step).allowed[level.state, :, None], math.inf)

    def losses(self, goal: Goal, budgets: Tensor) -> Tensor:
        """The least loss at each of `budgets`."""
        cost, parts = max(max(level.matrix.shape) for level in self.levels), []
        for part in slices(len(budgets), cost, 4 * block_size(budgets.device)):
            losses = budgets.new_zeros(0, part.stop - part.start)
            for step in reversed(range(len(self.levels))):
                check_time()
                losses = self._options(goal, budgets[part], step, losses).amin(1)
            parts.append(self.submodel.start[self.levels[0].state] @ losses)
        return torch.cat(parts)

    def _safest(self, goal: Goal, target: float) -> tuple[float, float, list[Tensor]]:
        """The least loss at `target`, the least regret among the policies that have it, and each node's choice."""
        submodel, budget, picks = self.submodel, self.outcomes.new_tensor([target]), []
        losses = regrets = budget.new_zeros(0, 1)
        noise = self.slack / 4 * goal.is_shortfall
        for step, level in reversed(list(enumerate(self.levels))):
            options = self._options(goal, budget, step, losses)[:, :, 0]
            losses, usual = options.amin(1, keepdim=True), submodel.mean_at(step)[0][level.state, None]
            later = mix(level.matrix, torch.cat([regrets, budget.new_zeros(len(level.ends), 1)])).view(options.shape)
            later += submodel.cost(step, 1.0)[level.state]
            regrets, choice = later.masked_fill_(options > losses + _TIE * losses.abs() + noise, math.inf).min(1, True)
            picks.append(usual.where(later.gather(1, usual) <= regrets * (1 + _TIE), choice)[:, 0])
        start = submodel.start[self.levels[0].state]
        return float(start @ losses), float(start @ regrets), picks[::-1]

    def _rules(self, step: int, choice: Tensor, target: float) -> Rules:
        level, usual = self.levels[step], self.submodel.mean_at(step)[0]
        # Budgets rise as totals fall. A state that the tree does not reach at this step keeps its usual choice.
        budget = ((target - level.total) / max(self.submodel.gamma**step, 1e-300)).flip(0)
        floor = (budget + budget.roll(1)) / 2
        others = torch.ones_like(usual, dtype=torch.bool).index_fill_(0, level.state, False).nonzero()[:, 0]
        state, order = torch.cat([level.state.flip(0), others]).sort(stable=True)
        floor, choice = torch.cat([floor, floor.new_zeros(len(others))]), torch.cat([choice.flip(0), usual[others]])
        return Rules.of_step(len(usual), state, floor[order], choice[order])

    def solve(self, goal: Goal) -> tuple[float, Rules]:
        """The optimum; and of the policies that reach it, one with the best mean."""
        mean, targets = self.submodel.mean, [goal.target or 0.0]
        if goal.target is None:
            losses = self.losses(goal, self.outcomes)
            bound, targets[0] = goal.best(self.outcomes, losses, mean, is_exact=True)
            if isinstance(goal, Shortfall):
                # A policy that is best for several targets is so for its own quantile, so all of them are tried.
                is_best = goal.values(self.outcomes, losses, mean) >= bound - goal.risk_weight * self.slack / goal.alpha
                targets = self.outcomes[is_best][: LIMITS.tree_targets].tolist()
        target, (loss, _, picks) = min(((x, self._safest(goal, x)) for x in targets), key=lambda found: found[1][1])
        if goal.target is not None:
            budget = self.outcomes.new_tensor([target])
            bound = -loss if isinstance(goal, Expected) else goal.best(budget, budget.new_tensor([loss]), mean, True)[0]
        return bound, Rules.joined([self._rules(step, choice, target) for step, choice in enumerate(picks)], target)


def _has_loop(submodel: SubModel) -> bool:
    edges = submodel.choices.by_state
    loop = graph.components(edges)
    return bool(((loop[edges.source] == loop[edges.target]) & (edges.discount > 0)).any())
