"""The best policy on a grid of budgets, made finer or wider until the gap is small."""

import math
from dataclasses import dataclass, replace

from .._core.limits import LIMITS
from ..laws.distribution import ReturnDistribution
from .budget_step import TooMuch
from .forward import play
from .goals import BELOW, Expected, Goal, Level, Shortfall
from .grid import Grid
from .passes import CALL_WORK, Pass, Purpose, sweep
from .progress import Progress
from .rules import Rules
from .submodel import SubModel

# The first grid has about this many nodes times edges in all its steps, and this many cells to a spread: at least,
# without and with a time limit; and at most, with fixed rewards and with others.
_FIRST_WORK, _LEAST_CELLS, _MOST_CELLS = 2e7, {False: 40, True: 8}, {True: 2048, False: 48}
# A step loss under random rewards needs about this many times the cells of a shortfall.
_STEP_CELLS = 4
# A round makes the cells this much finer, at least and at most. It aims at this share of the tolerance.
_FINER, _AIM = (1.4, 8.0), 0.7
_MAX_ROUNDS, _MAX_MISSES = 24, 5
# This many cells cannot show the spread of a return.
_BLURRED = 4
# Returns that span at most this many units get a node on each.
_MAX_LATTICE = 1 << 15


@dataclass
class Found:
    """The best policy so far, with its `value` and the `law` of its return if that is known; and the `bound`."""

    bound: float
    value: float = -math.inf
    rules: Rules | None = None
    law: ReturnDistribution | None = None

    def offer(self, rules: Rules, value: float, law: ReturnDistribution | None) -> None:
        if self.rules is None or value > self.value:
            self.rules, self.value, self.law = rules, value, law

    @property
    def gap(self) -> float:
        return self.bound - self.value


def is_lattice(submodel: SubModel) -> bool:
    """True if returns have a unit that is not far below their range."""
    if submodel.unit is None:
        return False
    low, high = submodel.outline.span(6.0, 1e-6)
    return (max(high, 0) - min(low, 0)) / submodel.unit <= _MAX_LATTICE


class Search:
    def __init__(self, submodel: SubModel, goal: Goal, tol: float, found: Found, progress: Progress) -> None:
        self.submodel, self.goal, self.tol, self.found, self.progress = submodel, goal, tol, found, progress
        self.edges, self.scale = submodel.choices.edges, submodel.scale
        self.is_smooth = bool(self.edges.rewards.flag("continuous").all())
        #: The tolerance as a loss, and as a return.
        self.room = goal.as_loss(tol, self.scale)
        unit = goal.spread if isinstance(goal, Expected) else 1.0
        self.shift = self.room / goal.alpha if isinstance(goal, Shortfall) else self.room / unit * self.scale
        self.shift = tol if isinstance(goal, Level) else self.shift
        self.chance = min(1e-4, max(1e-14, 1e-3 * self.room / (self.scale if goal.is_shortfall else unit)))
        #: How many times as far as at first the search looks: in steps, and in budgets without a discount.
        self.reach = 1.0
        #: The last pass for a bound.
        self.last: Pass | None = None
        #: No target that the search leaves out gives a CVaR above this.
        self.floor = self._targets()[0]

    def _targets(self) -> tuple[float, float]:
        """Where the best target lies: above the mean-optimal policy's CVaR, by Cantelli's inequality."""
        goal, mean = self.goal, self.submodel.mean
        if goal.target is not None:
            return goal.target, goal.target
        assert isinstance(goal, Shortfall | Level)
        far = self.reach * (1 / goal.alpha if self.submodel.outline.heavy else 1.01 * math.sqrt(1 / goal.alpha))
        low = mean - far * self.scale
        if isinstance(goal, Shortfall):
            # Beyond this, Jensen's inequality puts the objective below that at `low`.
            return low, (mean - goal.alpha * low) / (1 - goal.alpha)
        above = 6 * self.reach * self.submodel.spread / math.sqrt(1 - goal.alpha)
        return low, min(self.found.bound + self.scale / 8, mean + above)

    def _window(self, cell: float) -> tuple[float, float]:
        """The budgets of a search without steps."""
        submodel, (low, high) = self.submodel, self.submodel.outline.span(6.0, 1e-4)
        marks = [low, high, 0.0, *self._targets(), *(float(x) for x in submodel.by_mean[1].aminmax())]
        if isinstance(self.goal, Expected):
            marks = [-float(self.goal.top), 0.0, high - low]
        low, high = min(marks), max(marks)
        margin = (self.reach - 0.9) * (high - low) + self.scale + (submodel.unit or 0.0)
        if not self.goal.is_shortfall and (top := submodel.ceiling(self.chance)) < math.inf:
            high = max(high, min(top, high + self.reach * max(32 * (high - low), 1024 * cell)))
        return low - margin, high + margin

    def _depth(self, cell: float) -> int:
        """The steps after which what is left of the return matters no more than the cells do."""
        submodel, goal = self.submodel, self.goal
        if submodel.gamma == 1:
            return submodel.horizon or 1
        width, left = submodel.spread, cell / 2 if self.is_smooth else cell / 8
        if not goal.is_shortfall:
            width += min(submodel.ceiling(self.chance) - float(submodel.by_mean[1].min()), 1e9 * width)
            left = min(left, max(cell**2 / self.scale, self.shift / 10))
        level = min(0.5, left / width / self.reach)
        most = math.ceil(math.log(level) / math.log(max(submodel.gamma, 1e-3)))
        if self.edges.has_ends and most > 100:
            most = min(most, math.ceil(2 * self.reach * submodel.outline.steps_to_fade(level * 1e-2, most)) + 20)
        return min(most, submodel.horizon or LIMITS.steps)

    def _grid(self, cell: float, targets: tuple[float, float]) -> Grid:
        submodel = self.submodel
        if submodel.unit is not None:  # whole rewards then stay on nodes as long as they can
            cell = submodel.unit * 2 ** max(0, round(math.log2(cell / submodel.unit)))
        low, high = self._window(cell) if submodel.is_episodic else targets
        steps = None if submodel.is_episodic else self._depth(cell)
        grid = Grid(submodel, self.goal, cell, low, high, steps, 0.02 * self.room, self.chance / self.reach, False)
        calls = steps or submodel.outline.steps_to_fade(1e-9, 1000)
        return replace(grid, is_compiled=self._work(cell) + CALL_WORK * calls >= LIMITS.plain_budget_terms)

    def _work(self, cell: float) -> float:
        """A guess at the nodes times edges of a pass."""
        submodel, (low, high) = self.submodel, self.submodel.outline.span(6.0, 1e-4)
        steps = min(submodel.horizon or math.inf, 2 / max(1 - submodel.gamma, 1e-9))
        steps = submodel.outline.steps_to_fade(1e-6, _MAX_LATTICE) if submodel.is_episodic else steps
        width = high - low + self.scale
        return len(self.edges) * steps * (width if submodel.is_episodic else min(width, 24 * submodel.spread)) / cell

    def _first_cell(self) -> float:
        if is_lattice(self.submodel):
            return self.submodel.unit or 0.0
        at_one, finest = self._work(1.0), self.scale / _MOST_CELLS[self.submodel.is_fixed]
        if self.goal.is_step and not self.submodel.is_fixed:
            at_one, finest = at_one / _STEP_CELLS, finest / _STEP_CELLS
        cell = min(max(at_one / _FIRST_WORK, finest), self.scale / _LEAST_CELLS[self.progress.is_timed])
        return max(cell, 16 * at_one / LIMITS.budget_terms)

    def _bound(self, grid: Grid) -> tuple[Pass, bool]:
        """Lowers the bound. Returns the pass, and whether its rules break ties by the regret."""
        submodel, goal = self.submodel, self.goal
        # Without a limit on the steps, nothing limits the regret of the policy with the best chance.
        is_pure = goal.weight or grid.is_exact or (submodel.is_episodic and not goal.is_shortfall)
        tie = 0.0 if is_pure else self._tie(grid)
        found = self.last = sweep(grid, goal.weight + tie, self.progress)
        losses = found.losses if goal.is_shortfall or not tie else (found.losses - tie * self._most_regret(grid))
        bound = goal.best(found.budgets, losses.clamp(min=0), submodel.mean, grid.is_exact)[0]
        if isinstance(goal, Shortfall):
            bound = max(bound, goal.mean_weight * submodel.mean + goal.risk_weight * self.floor)
            # The best policy's regret is at most the best mean less its CVaR (lemma 22).
            bound += tie / (goal.alpha + tie) * max(0.0, goal.ceiling(submodel.mean) - bound)
        elif isinstance(goal, Level) and float(losses[-1]) < goal.alpha * BELOW:
            bound = math.inf
        self.found.bound = min(self.found.bound, bound)
        return found, bool(tie or goal.weight)

    def _most_regret(self, grid: Grid) -> float:
        submodel, steps = self.submodel, range(grid.steps or 0)
        if submodel.horizon is None:
            return float(submodel.regret(0).max()) * sum(submodel.gamma**step for step in steps)
        return sum(submodel.gamma**step * float(submodel.regret(step).max()) for step in steps)

    def _tie(self, grid: Grid) -> float:
        """The weight of the regret that makes the mean decide between choices that are about as safe."""
        if grid.is_exact:
            return self.goal.exact_tie(self.scale)
        return 0.01 * self.room / max(self.scale, 0.0 if self.goal.is_shortfall else self._most_regret(grid))

    def _try(self, grid: Grid, found: Pass, is_cautious: bool = False) -> None:
        goal, submodel = self.goal, self.submodel
        target = goal.best(found.budgets, found.losses, submodel.mean, grid.is_exact or is_cautious)[1]
        if isinstance(goal, Level) and not (grid.is_exact or is_cautious):
            # At the bound itself, the rules would just miss their level.
            target -= min(0.8 * self.tol, 4 * grid.cell)
        rules = Rules.joined(
            self._telling(grid, found.rules), target if goal.target is None or grid.is_exact else goal.target
        )
        law, _, running = play(submodel, rules, self.progress, is_sharp=goal.is_step)
        # On cells far wider than a step's cost, rules may take to a loop.
        if running <= self.chance or submodel.gamma < 1:
            self.found.offer(rules, goal.score(law), law)

    def _telling(self, grid: Grid, rules: list[Rules]) -> list[Rules]:
        """Once what is left of a return fits in a few cells, a shortfall's choices tell only how it was rounded."""
        submodel, usual = self.submodel, self.submodel.by_mean[0]
        if self.goal.is_shortfall and submodel.gamma < 1:
            for step in range(1, grid.steps or 0):
                if submodel.gamma**step * submodel.spread <= _BLURRED * grid.cell_at(step):
                    return [*rules[:step], Rules.plain(usual[min(step, len(usual) - 1) :])]
        return rules

    def _round(self, grid: Grid) -> float:
        """Returns the work of a pass, or inf if a larger one is of no use."""
        found, has_ties = self._bound(grid)
        work = grid.work if found.is_settled else math.inf
        if self.found.gap > self.tol:
            weight = self.goal.weight or self._tie(grid)
            self._try(grid, found if has_ties else sweep(grid, weight, self.progress, Purpose.RULES))
            if self.found.gap > self.tol and self.goal.is_step and not (grid.is_exact or self.is_smooth):
                self._try(grid, sweep(grid, weight, self.progress, Purpose.CAUTIOUS), is_cautious=True)
        return work

    def _narrowed(self, grid: Grid) -> tuple[float, float]:
        """The targets that may still beat the best policy. The bound of all others is at most `floor`."""
        goal, found, (low, high) = self.goal, self.found, self._targets()
        if isinstance(goal, Level):
            return max(min(low, found.value), found.value - self.tol) if found.rules else low, high
        if not isinstance(goal, Shortfall) or self.last is None or self.submodel.is_episodic:
            return low, high
        level = (found.value - goal.mean_weight * self.submodel.mean) / goal.risk_weight - self.shift
        budgets = self.last.budgets
        open_ = budgets[budgets - self.last.losses / goal.alpha >= level]
        if level < self.floor or not len(open_):
            self.floor = min(level, low)
            return self.floor, (self.submodel.mean - goal.alpha * self.floor) / (1 - goal.alpha)
        self.floor = level
        # The pass says nothing of the targets beyond its own budgets.
        high = min(grid.high, (self.submodel.mean - goal.alpha * level) / (1 - goal.alpha))
        return level, high if open_[-1] == budgets[-1] else float(open_[-1]) + grid.cell

    def run(self) -> None:
        found, cell, targets = self.found, self._first_cell(), self._targets()
        order, misses, finer = 2.0, 0, 1.0
        for _ in range(_MAX_ROUNDS):
            grid, before = self._grid(cell, targets), found.gap
            try:
                work = self._round(grid)
            except TooMuch:
                if found.rules is not None:
                    return
                cell *= _FINER[1]
                continue
            self.progress.remark = f"gap {found.gap:.3g}"
            misses = 0 if found.gap < 0.95 * before else misses + 1
            if found.gap <= self.tol or misses >= _MAX_MISSES:
                return
            if finer > 1 and before < math.inf:
                order = math.log(before / found.gap) / math.log(finer)
            is_short = grid.is_exact or order < 0.5 or found.gap == math.inf
            growth = 2.0 if is_short else 1.0
            finer = 1.0 if grid.is_exact else (found.gap / (_AIM * self.tol)) ** (1 / min(2.0, max(1.0, order)))
            power = 1 if self.submodel.is_fixed else 1.5
            room = (LIMITS.budget_terms / (work * growth + 1)) ** (1 / power)
            if room < (1 if grid.is_exact else _FINER[0]):
                return
            finer = 1.0 if grid.is_exact else min(max(finer, 2.0 if self.submodel.unit else _FINER[0]), _FINER[1], room)
            self.reach, cell = self.reach * growth, grid.cell / finer
            targets = self._narrowed(grid)

    def at_all_targets(self) -> Pass:
        """After `run`: a pass for the bound alone, on its last cells, over all targets above its first."""
        cell = self._first_cell() if self.last is None else float(self.last.budgets[1] - self.last.budgets[0])
        while True:
            try:
                return sweep(self._grid(cell, (self._targets()[0], math.inf)), 0.0, self.progress)
            except TooMuch:
                cell *= 4
