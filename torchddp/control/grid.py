"""The best CVaR, quantile or threshold on a grid of budgets, made finer or wider until the gap is small."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.memory import total_memory
from .._core.threads import threads_for
from ..laws.distribution import ReturnDistribution
from ..model.ceiling import ceiling
from ..risk import CVaR, Threshold
from ..strategies.kinds import common_unit
from .budget_step import Budgets, BudgetStep
from .forward import play
from .goals import Goal, best_budget, score
from .rules import Rules
from .submodel import SubModel

# The first grid has about this many nodes on all edges, within these limits a state.
_FIRST_WORK, _FIRST_SIZES = 1 << 17, (128, 2048)
# Returns that span at most this many units get a node on each.
_MAX_LATTICE = 1 << 15
_COPIES, _MAX_EPISODE = 6, 4000
_CHANCES = [10 ** (-k / 2) for k in (24, 22, 20, 18, 16, 14, 12, 10, 8, 7, 6, 5, 4, 3, 2, 1)]


def lattice_unit(submodel: SubModel) -> float | None:
    """The unit of all returns, if they have one and it is not far below their range."""
    edges = submodel.choices.edges
    if submodel.gamma < 1 or not (edges.is_discrete and edges.is_listable):
        return None
    unit, (low, high) = common_unit(edges.listed.rewards.loc), submodel.outline.span(6.0, 1e-6)
    return float(unit) if unit and (max(high, 0) - min(low, 0)) / unit <= _MAX_LATTICE else None


class Search:
    """`losses` (S, N) is a lower bound of the least loss at the first step, at every moment."""

    def __init__(self, submodel: SubModel, goal: Goal, tol: float, tick: Callable[[], object]) -> None:
        self.submodel, self.goal, self.tol, self.tick = submodel, goal, tol, tick
        self.device, edges = submodel.start.device, submodel.choices.edges
        low, high = submodel.outline.span(6.0, 1e-4 if submodel.outline.heavy else 1e-6)
        marks = [
            low,
            high,
            *torch.stack(submodel.by_mean[1].aminmax()).tolist(),
            goal.x if isinstance(goal, Threshold) else low,
        ]
        marks += [0.0] * (submodel.horizon is not None or bool((edges.discount == 0).any()))
        low, high = min(marks), max(marks)
        margin = 0.1 * (high - low) + submodel.scale
        self.has_ceiling = submodel.horizon is None and not isinstance(goal, CVaR)
        self.ceilings = {chance: ceiling(edges, chance, submodel.scale) for chance in _CHANCES * self.has_ceiling}
        if (top := self.ceilings.get(_CHANCES[6], math.inf)) < math.inf:
            high = max(high, min(top, high + 6 * (high - low)))
        size, unit = max(_FIRST_SIZES[0], min(_FIRST_SIZES[1], _FIRST_WORK // len(edges))), lattice_unit(submodel)
        cell = unit or (high - low + 2 * margin) / size
        first = math.floor((low - margin) / cell) - 1
        self.grid = Budgets(
            first, math.ceil((high + margin) / cell) + 3 - first, cell, float(isinstance(goal, CVaR)), bool(unit)
        )
        self.losses: Tensor | None = None
        self.steps, self.sure = submodel.horizon or 1, 0.0

    def _closed(self, losses: Tensor, step: int) -> Tensor:
        """Make the continuations on both sides true bounds."""
        losses[:, 0] = 0
        if self.grid.slope:  # by Jensen's inequality
            top = (self.grid.first + self.grid.size - 1) * self.grid.cell
            losses[:, -1] = torch.minimum(losses[:, -1], top - self.submodel.mean_at(step)[1])
        else:
            losses[:, -1].clamp_(min=self.sure)
        return losses

    def _start(self, older: Budgets) -> Tensor:
        submodel, grid, nodes = self.submodel, self.grid, self.grid.nodes(self.device)
        self.sure = 1 - min((chance for chance, top in self.ceilings.items() if top <= float(nodes[-2])), default=1.0)
        if submodel.horizon is not None:
            return grid.at_end(self.device).repeat(len(submodel.start), 1)
        if self.losses is not None:
            return older.read(self.losses, nodes)
        mean = (submodel.by_mean[1][0] / grid.cell).ceil()[:, None] * grid.cell
        return self._closed((nodes - mean).clamp_(min=0) * grid.slope, 0)

    def _sweep(self, losses: Tensor, is_cautious: bool) -> tuple[Tensor, list[Rules]]:
        submodel, grid = self.submodel, self.grid
        step, at_rest, rules = BudgetStep(submodel, grid, is_cautious), grid.at_end(self.device), list[Rules]()
        floors = grid.nodes(self.device) - grid.cell * (1.0 if is_cautious else 0.5)

        def advance(losses: Tensor, k: int, wants_choice: bool) -> Tensor:
            with threads_for(step.held.numel()):
                least, choice = submodel.pick(step(losses), at_rest, k, wants_choice)
            if wants_choice and choice is not None:
                rules.append(Rules.of_table(floors, choice))
            self.tick()
            return self._closed(least, k)

        if submodel.horizon is not None:
            for k in reversed(range(submodel.horizon)):
                losses = advance(losses, k, True)
            return losses, rules[::-1]
        gamma, weight = submodel.gamma, self.goal.alpha if isinstance(self.goal, CVaR) else 1.0
        halving = 4 if gamma == 1 else math.ceil(math.log(0.5) / math.log(max(gamma, 0.1)))
        # The first sweep must carry the ceiling all the way down.
        least, bound, self.steps = halving * (8 if self.losses is None and self.has_ceiling else 1), math.inf, 0
        while self.steps < (_MAX_EPISODE if gamma == 1 else LIMITS.steps):
            before = losses
            for _ in range(halving):
                losses = advance(losses, 0, False)
            self.steps += halving
            earlier, bound = bound, self.bound(losses)[0]
            if gamma == 1:
                still = 1e-3 * self.tol * weight if grid.slope else 1e-13 if grid.is_exact else 1e-6
                is_settled = float((losses - before).abs().max()) <= max(still, 1e-15 * float(losses.max()))
            else:
                is_settled = self.steps > least and (abs(earlier - bound) <= self.tol / 10 or self.steps > 40 * halving)
            if is_settled:
                break
        return advance(losses, 0, True), rules

    def bound(self, losses: Tensor) -> tuple[float, float]:
        budgets, own = self.grid.nodes(self.device), self.submodel.average(losses)
        bound, target = best_budget(self.goal, budgets, own, self.grid.is_exact)
        return math.inf if target == float(budgets[-1]) and not self.grid.slope else bound, target

    def _policy(self, rules: list[Rules]) -> tuple[float, Rules, ReturnDistribution]:
        grid, losses = self.grid, self.losses
        assert losses is not None
        if not (grid.slope or grid.is_exact or bool(self.submodel.choices.edges.rewards.flag("continuous").all())):
            losses, rules = self._sweep(self._start(grid), is_cautious=True)
        target = self.bound(losses)[1]
        policy = Rules.joined(
            rules, target if grid.slope or grid.is_exact or isinstance(self.goal, Threshold) else target - grid.cell
        )
        returns = play(self.submodel, policy, is_sharp=not grid.slope)
        return score(self.goal, returns), policy, returns

    def _changed(self, is_wider: bool) -> Budgets | None:
        """The next grid, which has all the nodes of this one. None if it would be too much."""
        grid, edges = self.grid, self.submodel.choices.edges
        size = 2 * grid.size - 1
        room = total_memory(self.device) / (8 * _COPIES * max(edges.rows, len(edges) // 4))
        if size > min(LIMITS.budgets, room) or size * (len(edges) + 300) * self.steps > LIMITS.budget_terms / (
            1 if len(edges) > 5000 else 30
        ):
            return None
        if is_wider:
            return replace(grid, first=grid.first - grid.size // 2, size=size)
        return replace(grid, first=2 * grid.first, size=size, cell=grid.cell / 2)

    def run(self) -> tuple[float, float, Rules, ReturnDistribution]:
        """The value, the bound, the rules and the law of their return."""
        bound, older, is_wider, misses = math.inf, self.grid, self.grid.is_exact, 0
        best: tuple[float, Rules, ReturnDistribution] | None = None
        while True:
            self.losses, rules = self._sweep(self._start(older), is_cautious=False)
            earlier, bound = bound, min(bound, self.bound(self.losses)[0])
            gain = earlier - bound if earlier < math.inf else math.inf if bound < math.inf else 0.0
            is_last = self._changed(is_wider) is None
            # Playing a policy out costs as much as a sweep, so it waits until the bound has nearly settled: at
            # second order, a third of the last gain is still to come.
            if is_last or self.grid.is_exact or gain <= 3 * self.tol:
                if best is None or bound - best[0] > self.tol:
                    found = self._policy(rules)
                    gain += 0.0 if best is None else max(0.0, found[0] - best[0])
                    best = found if best is None or found[0] > best[0] else best
                gap = bound - best[0]
                if is_slow := gain < 0.2 * gap:
                    is_wider = self.grid.is_exact or not is_wider
                misses = misses + 1 if gain < 0.02 * gap and is_slow else 0
                if is_last or gap <= self.tol or misses >= 4:
                    return best[0], bound, *best[1:]
            older, self.grid = self.grid, self._changed(is_wider) or self.grid
