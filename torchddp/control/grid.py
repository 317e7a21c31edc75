"""A grid of budgets: its cells and windows at each step, and the losses that a pass on it starts from."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from ..kernels.budgets import Closure, Losses, lowered
from ..model import graph
from .budget_step import BudgetStep, Frame, TooMuch
from .goals import Expected, Goal
from .submodel import SubModel

# A utility is bounded from this many points a cell.
_POINTS = 64


@dataclass(frozen=True)
class Grid:
    """Nodes `cell` apart at the first step, for targets from `low` to `high`."""

    submodel: SubModel
    goal: Goal
    cell: float
    low: float
    high: float
    #: The steps to search; the mean-optimal policy follows them. None if the rules do not depend on the step.
    steps: int | None
    #: The loss that all that is cut off may add up to, and the probability of a reward beyond the budgets that matter.
    slack: float
    chance: float
    is_compiled: bool

    @property
    def is_exact(self) -> bool:
        """True if every return is a node."""
        return self.submodel.unit is not None and self.cell <= self.submodel.unit

    def cell_at(self, step: int) -> float:
        """Late steps have narrow windows, and take finer cells: in proportion to the root of the discount."""
        halvings = -step * math.log2(max(self.submodel.gamma, 1 / 16)) / 2
        return self.cell / 2 ** min(int(halvings), 30)

    def frames(self) -> list[Frame]:
        """The budgets that can occur at each step. Random rewards add up like independent ones."""
        submodel, edges, frames = self.submodel, self.submodel.choices.edges, []
        goes_on, middle = edges.discount > 0, submodel.typical(submodel.choices)
        least, most = (float(x) for x in middle[goes_on].aminmax()) if bool(goes_on.any()) else (0.0, 0.0)
        away = (edges.rewards.tail_quantiles(self._negligible) - middle[:, None]).abs_() * goes_on[:, None]
        below, above = away.amax(0).tolist()
        depth, power = graph.depths(submodel.choices.by_state, submodel.start > 0), self._power
        deepest, plain, powers, margin = int(depth.max()), 0.0, 0.0, 0.0
        for step in range((self.steps or 0) + 1):
            factor, cell, width = max(submodel.gamma**step, 1e-200), self.cell_at(step), powers ** (1 / power)
            # A node depends on its neighbours, both in a step and where the cells change.
            margin += 3 * cell * (step == 0 or least != 0 or most != 0 or not submodel.is_fixed)
            margin += 8 * cell * (cell < self.cell_at(max(0, step - 1)))
            low = self.low - plain * most - width * above - margin
            high = self.high - plain * least + width * below + margin
            low, high = (max(-1e15, min(1e15, x / cell)) for x in (low, high))
            frames.append(Frame(factor, cell, math.floor(low) - 2, math.ceil(high) + 2, None))
            frames[-1] = frames[-1]._replace(reached=depth <= step) if step < deepest else frames[-1]
            plain, powers = plain + factor, powers + factor**power
        return frames

    @property
    def _power(self) -> float:
        return 2.0 if self.submodel.is_fixed else min(2.0, self.submodel.choices.edges.rewards.tail_power)

    @property
    def _negligible(self) -> float:
        """A probability that may be left out. For a step loss that makes going on look safer than ending, so under
        light tails it is far below the regret that breaks ties."""
        is_light = self.submodel.is_fixed or not self.submodel.choices.edges.rewards.is_heavy
        return min(self.chance, 1e-11) if self.goal.is_step and is_light else self.chance

    @cached_property
    def stages(self) -> dict[int, BudgetStep]:
        level = max(1e-15, self._negligible / 100)
        return {id(stage): BudgetStep(stage, level) for stage in self.submodel.stages}

    def closure(self, step: int, cell: float, weight: float) -> Closure:
        submodel, each = self.submodel, self.slack / (self.steps or 100)
        mean = submodel.mean_at(step)[1] * (submodel.gamma**step / cell)
        # The regret that breaks ties must outlast the cut.
        left = min(each, 1e-3 * weight * submodel.scale * submodel.gamma**step) if weight else each
        return Closure(mean, cell * self.goal.is_shortfall, left, left if self.goal.is_step else each)

    def last(self, step: int, frame: Frame, is_end: bool) -> Losses:
        """The loss at an end, as one row; or else what no policy can go below from each state at `step`."""
        submodel, goal, cell = self.submodel, self.goal, frame.cell
        rows = submodel.start.new_zeros(1 if is_end else len(submodel))
        if goal.is_shortfall:
            mean = rows if is_end else submodel.mean_at(step)[1] * (frame.factor / cell)
            values = torch.stack([rows, rows, (mean.ceil() + 1 - mean) * cell], 1)
            return Losses.of_rows(values, mean.ceil().long() - 1, cell)
        top, share = (0.0, 1.0) if is_end else (frame.factor * submodel.ceiling(0.0), 1.0)
        if top == math.inf:
            chance = self.chance if self.steps is None else self._negligible
            top, share = frame.factor * submodel.ceiling(chance), 1 - chance
        if top == math.inf:
            return Losses.of_rows(rows[:, None], rows.long(), 0.0)
        if isinstance(goal, Expected):
            first, values = self._utility(goal, frame, top, is_end)
        else:
            first, values = math.ceil(top / cell), rows.new_tensor([0.0, 1.0])
        same = rows.long()
        return Losses(values * share, same, same + first, same + len(values), rows)

    def _utility(self, goal: Expected, frame: Frame, top: float, is_end: bool) -> tuple[int, Tensor]:
        """The first node and the nodes of a bound on the loss where `top` is still to come."""
        cell, submodel = frame.cell, self.submodel
        stages = [stage.edges for stage in (submodel.choices, submodel.final) if stage and is_end]
        ends = [edges.rewards.tail_quantiles(self.chance / 100)[edges.discount == 0] for edges in stages]
        ends += [submodel.choices.edges.rewards.tail_quantiles(self.chance / 100)] * (
            is_end and not submodel.is_episodic
        )
        least, most = (
            frame.factor * float(x) for x in torch.cat([goal.top[None] * 0, *map(torch.flatten, ends)]).aminmax()
        )
        first = max(math.floor((top - float(goal.top)) / cell), frame.low - math.ceil(most / cell)) - 3
        size = max(2, frame.high - math.floor(least / cell) + 4 - first)
        if size > LIMITS.budgets:
            raise TooMuch
        points = 1 if self.is_exact else max(2, min(_POINTS, (1 << 18) // size))
        places = torch.arange(points * (size - 1) + 1, dtype=F64, device=submodel.device) / points + first
        fine = goal.loss(places * cell - top, 1e-9 * cell)
        goal.check_rises((top - places * cell).flip(0), goal.utility(goal.top) - fine.flip(0))
        values = fine[::points].clone()
        if not self.is_exact:
            # Up to the next point, a rising function is at least its value at the last.
            shares = torch.arange(1, points + 1, dtype=F64, device=fine.device) / points
            chords = torch.lerp(values[:-1, None], values[1:, None], shares)
            values = lowered(values[None], (chords - fine[:-1].view(-1, points)).amax(1).clamp_(min=0)[None])[0]
        values[0] = 0
        return first, values

    def from_start(self, losses: Losses, frame: Frame) -> tuple[Tensor, Tensor]:
        states = self.submodel.start.nonzero()[:, 0]
        lowest, highest = math.floor(self.low / frame.cell), math.ceil(min(self.high / frame.cell, 1e15))
        low = min(max(lowest, int(losses.first[states].min())), highest - 1)
        high = max(min(highest, int((losses.first + losses.size)[states].max())), low + 1)
        if self.goal.target is not None:
            low = math.floor(self.goal.target / frame.cell) - 1
            high = low + 3
        if high - low > LIMITS.budgets:
            raise TooMuch
        nodes = torch.arange(low, high + 1, device=states.device)
        parts = states.split(max(1, LIMITS.budgets // len(nodes)))
        found = sum(self.submodel.start[part] @ losses.read(part, nodes.expand(len(part), -1)) for part in parts)
        assert isinstance(found, Tensor)
        return nodes.to(F64) * frame.cell, found

    @property
    def work(self) -> float:
        """The nodes times edges of all passes so far."""
        return sum(step.work for step in self.stages.values())
