"""The exact optimum for whole rewards without a discount, where those that go on are all costs or all gains.

The budget then moves one way, so one pass over its levels gives the least loss, and one more the law of the return.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from ..kernels.budget_levels import Links, Order, ended_masses, least_losses
from ..laws.distribution import ReturnDistribution
from ..model import graph
from .goals import BELOW, Goal, Level, Shortfall
from .progress import Progress
from .rules import Rules
from .submodel import SubModel

# A block of levels has about this many edges in all, and at most this many levels.
_BLOCK, _MOST_LEVELS = 1 << 20, 256
# The law is followed until this much of it is left.
_LEFT = 1e-11


class Unsettled(Exception):
    """The levels, or the sweeps within one, are beyond the limits on work."""


class Levels:
    """Budgets and rewards are counted in units. Level t of a pass is the budget `first` + t `way`."""

    def __init__(self, submodel: SubModel, unit: float, paid: Tensor, way: int) -> None:
        self.submodel, self.unit, self.way = submodel, unit, way
        edges = submodel.choices.edges
        goes_on = edges.discount > 0
        self.last, kind = paid[~goes_on].unique(return_inverse=True)
        lag = (paid * way).long().masked_scatter_(~goes_on, kind)
        self.links = Links(edges.starts, edges.target.masked_fill(~goes_on, -1), lag, edges.prob)
        self.depth, self.is_free = max(2, int((lag * goes_on).max()) + 1), goes_on & (lag == 0)
        self.block = max(1, min(_MOST_LEVELS, _BLOCK // len(edges)))

    @classmethod
    def of(cls, submodel: SubModel) -> "Levels | None":
        if not submodel.is_episodic or (unit := submodel.unit) is None:
            return None
        edges = submodel.choices.edges
        paid = (edges.rewards.loc / unit).round()
        least, most = (float(x) for x in (paid * (edges.discount > 0)).aminmax())
        if least < 0 < most or (most - least + 2) * len(submodel) > LIMITS.table_entries / 8:
            return None
        found = cls(submodel, unit, paid, 1 if most > 0 else -1)
        return found if found.expected <= found.most else None

    @cached_property
    def expected(self) -> int:
        """About the levels of a pass."""
        ends = self.last[[0, -1]].tolist()
        return math.ceil(
            max(abs(self.submodel.mean / self.unit - end) for end in ends) + self.submodel.scale / self.unit
        )

    @property
    def most(self) -> float:
        return min(4 * LIMITS.levels, LIMITS.budget_levels / len(self.links.prob))

    @cached_property
    def order(self) -> Order:
        own = self.submodel.choices.by_state
        run = graph.in_order(own, self.is_free)
        is_inner = self.is_free & (run[own.source] == run[own.target])
        is_loop = torch.zeros_like(run, dtype=torch.bool).index_fill_(0, run[own.source[is_inner]], True)
        run, states = run.sort(stable=True)
        # States on no loop follow one another in one run.
        key = torch.where(is_loop[run], run, -1)
        first = (key.diff(prepend=key[:1] - 1) != 0).nonzero()[:, 0]
        return Order(states, torch.nn.functional.pad(first, (0, 1), value=len(run)), key[first] >= 0)

    @cached_property
    def is_compiled(self) -> bool:
        sweeps = 1000 if bool(self.order.is_loop.any()) else 4 if bool(self.is_free.any()) else 1
        return self.expected * sweeps * (2e4 + 10 * len(self.links.prob)) >= LIMITS.plain_budget_terms

    def _blocks(self, goal: Goal, weight: float) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The budgets (B,), the least losses (B,) from the start and the choices (B, S), from where they are known."""
        submodel, way, unit = self.submodel, self.way, self.unit
        (usual, mean), cost = submodel.mean_at(0), submodel.cost(0, weight)
        # Below every last reward, gains meet any budget. Above them all, costs meet none.
        first = float(self.last[0] if way > 0 else self.last[-1] + 1)
        before = (first + way * torch.arange(-self.depth, 0, dtype=F64, device=mean.device)) * unit
        ring = before[:, None] - mean if goal.is_shortfall else mean.new_ones(self.depth, len(mean))
        ring, choice = ring * (way < 0), usual.int()
        growth = 0.0 if way < 0 else unit if goal.is_shortfall else 1.0
        level, size = 0, min(self.block, 2)
        while level <= self.most:
            budgets = first + way * torch.arange(level, level + size, dtype=F64, device=mean.device)
            ends = goal.loss((budgets[:, None] - self.last) * unit)
            state = cost, ring, choice, level, ends, growth, submodel.start
            if (found := least_losses(self.links, self.order, *state, LIMITS.level_sweeps, self.is_compiled)) is None:
                break
            yield budgets * unit, *found
            level, size = level + size, min(self.block, 2 * size)
        raise Unsettled

    def _is_past(self, goal: Goal, budget: float, loss: float, best: float) -> bool:
        """True if no budget after this one is a better target."""
        if isinstance(goal, Level):
            return (loss < goal.alpha * BELOW) == (self.way < 0)
        if isinstance(goal, Shortfall):
            # By Jensen's inequality on the way up.
            ahead = budget - (0.0 if self.way < 0 else max(0.0, budget - self.submodel.mean) / goal.alpha)
            return ahead < best - 1e-6 * self.unit and (self.way < 0 or budget >= self.submodel.mean)
        assert goal.target is not None
        is_certain = loss <= 1e-30 if self.way < 0 else loss >= 1
        return self.way * (budget - goal.target) >= 0 or (is_certain and not goal.weight)

    def losses(
        self, goal: Goal, weight: float, progress: Progress, until: float | None = None
    ) -> tuple[Tensor, Tensor, Rules]:
        """Ascending budgets that hold the best target, or `until`; the least losses there; and the rules for them."""
        usual, best = self.submodel.mean_at(0)[0], -math.inf
        budgets, losses, changes, before = [], [], [], usual.int()[None]
        progress.begin("search", self.expected)
        for own, loss, choices in self._blocks(goal, weight):
            earlier, before = torch.cat([before, choices[:-1]]), choices[-1:]
            level, state = (choices != earlier).nonzero().unbind(1)
            above = choices if self.way > 0 else earlier
            changes.append((state, own[level] - self.way * self.unit / 2, above[level, state]))
            budgets.append(own)
            losses.append(loss)
            progress.tick(len(own))
            if isinstance(goal, Shortfall):
                best = max(best, float((own - loss / goal.alpha).max()))
            budget = float(own[-1])
            if (
                self._is_past(goal, budget, float(loss[-1]), best)
                if until is None
                else self.way * (budget - until) >= 0
            ):
                break
        state, floor, choice = (torch.cat(column) for column in zip(*changes))
        states, lowest = torch.arange(len(usual), device=usual.device), usual.int() if self.way > 0 else before[0]
        if self.way > 0:  # beyond the levels, a policy that ends takes over
            state, choice = torch.cat([state, states]), torch.cat([choice, usual.int()])
            floor = torch.cat([floor, (budgets[-1][-1] + self.unit / 2).expand(len(usual))])
        rising = (lambda x: x) if self.way > 0 else (lambda x: x.flip(0))
        state, order = torch.cat([states, rising(state)]).sort(stable=True)
        floor = torch.cat([floor.new_zeros(len(usual)), rising(floor)])[order]
        rules = Rules.of_step(len(usual), state, floor, torch.cat([lowest, rising(choice)])[order])
        return rising(torch.cat(budgets)), rising(torch.cat(losses)), rules

    def law(self, rules: Rules, progress: Progress) -> ReturnDistribution:
        """Of the return under `rules` of one step."""
        submodel, masses, level = self.submodel, [], 0
        ring = torch.nn.functional.pad(submodel.start[None], (0, 0, 0, self.depth - 1))
        progress.begin("law", self.expected + math.ceil(24 * submodel.scale / self.unit))
        size = min(self.block, 8)
        while float(ring.sum()) > _LEFT:
            levels = torch.arange(level, level + size, dtype=F64, device=ring.device)
            state = rules.at(0), ring, level, rules.target - levels * (self.way * self.unit), len(self.last)
            found = ended_masses(self.links, self.order, *state, LIMITS.level_sweeps, self.is_compiled)
            if found is None or level > 8 * self.most:
                raise Unsettled
            row, kind = found.nonzero().unbind(1)
            masses.append((levels[row] * self.way + self.last[kind], found[row, kind]))
            progress.tick(size)
            level, size = level + size, min(4 * self.block, 2 * size)
        totals, index = torch.cat([total for total, _ in masses]).unique(return_inverse=True)
        probs = totals.new_zeros(len(totals)).index_add_(0, index, torch.cat([mass for _, mass in masses]))
        # What is left lies beyond all the rest.
        probs[-1 if self.way > 0 else 0] += ring.sum()
        return ReturnDistribution.unchecked(totals * self.unit + 0.0, probs / probs.sum())
