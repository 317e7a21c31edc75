"""`Auto`, and how it picks a strategy."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ... import sizes
from ...bellman.particles.step import BellmanStep
from ...model.outline import MAX_STEPS
from ...particles import ReturnDistribution
from ..base import Method
from ..plan import Plan, Problem
from .per_state import Outcomes, PerState, Quantiles
from .shared_grid import SharedGrid, resolves
from .whole_numbers import WholeNumbers, common_unit

# Work is counted in particles moved along an edge by "quantiles", about a microsecond each on a CPU core. The counts
# depend on the model alone, so the choice is the same on every machine.
_STEP_OVERHEAD = {"quantiles": 2500, "outcomes": 500}
_PARTICLE_WORK = {"quantiles": 1.5, "outcomes": 0.08}
# What each outcome of a discrete law adds to an edge under "quantiles", where a Normal edge counts 1.
_OUTCOME_COST = 0.03
# Per-state atoms are the more robust choice, and are taken outright up to about the first amount of work. Up to the
# second, they take over from a shared grid that does not reach its accuracy.
_CHEAP, _AFFORDABLE = 3e6, 1.5e8
_SIZES = {"quantiles": (2048, 1024), "outcomes": (4096, 2048, 1024, 512, 256)}
# The exact lattice is used up to this many weights moved in all.
_LATTICE_WORK = 1e12
_MAX_LISTED = 1 << 24


class Auto(Method):
    """The default method. It picks a representation from the model and stops by itself; `Result.strategy` says which.

    | strategy | for | how |
    |---|---|---|
    | integers | gamma = 1 and rewards that are multiples of a unit | the exact probability of each outcome |
    | outcomes | fixed and finite rewards | lists the outcomes, and merges neighbours keeping three moments |
    | quantiles | any rewards, small models | cells that follow each state's quantiles far into the tails |
    | shared grid | large models | one grid, a matrix or a spectrum for each law, refined until it stops moving |

    Args:
        size: the final particles a state, as an int or a function of the step. Chosen from the model by default.
    """

    def _plan(self, problem: Problem, gamma: float) -> Plan:
        return AutoPlan(problem, sizes.as_function(self.size))


def _work(plan: PerState) -> float:
    edges = plan.problem.edges
    count: float = edges.rewards.listed_size
    if not isinstance(plan, Outcomes):
        count = float(edges.rewards.flag("cost").sum()) + _OUTCOME_COST * min(count, plan.final_size * len(edges))
    sample = range(plan.steps, 0, -max(1, plan.steps // 50))
    size = sum(plan.size(k) for k in sample) / max(1, len(sample))
    overhead = _STEP_OVERHEAD[plan.name] * (1 if isinstance(plan, Outcomes) else len(edges.rewards.groups))
    return plan.steps * (overhead + _PARTICLE_WORK[plan.name] * count * size)


def _per_state(problem: Problem, size: int | None, schedule: Callable[[int], int] | None, budget: float) -> PerState:
    """The per-state strategy, at the largest size within `budget`, or else at its smallest."""
    edges = problem.edges
    listable = edges.is_discrete and edges.rewards.listed_size <= min(_MAX_LISTED + len(edges), 256 * len(edges) + 1024)
    plan = (Outcomes if listable else Quantiles)(problem, size or 0, schedule)
    for candidate in [size] if size else _SIZES[plan.name]:
        plan.final_size = candidate
        if _work(plan) <= budget:
            break
    return plan


def _whole_numbers(problem: Problem, size: int | None) -> WholeNumbers | None:
    edges = problem.edges
    if edges.gamma < 1 or not edges.is_discrete or problem.initial or edges.rewards.listed_size > _MAX_LISTED:
        return None
    unit = common_unit(edges.listed)
    if unit is None:
        return None
    plan, (low, high) = WholeNumbers(problem, unit), problem.outline.span(8.0, 0.0)
    cells = (max(high, 0) - min(low, 0)) / unit + plan.size(0)
    is_quick = plan.steps < MAX_STEPS and plan.steps * cells * (len(plan.edges) + 10 * edges.rows) <= _LATTICE_WORK
    return plan if is_quick and cells <= min(size or cells, plan.largest_size()) else None


def _outright_budget(own: PerState, size: int | None) -> float:
    """The work up to which per-state atoms are taken without trying a shared grid."""
    edges = own.problem.edges
    if size or own.problem.horizon is not None:
        return _AFFORDABLE / 5  # a size that is asked for is a wish for good particles; a horizon has no levels
    if isinstance(own, Outcomes):
        return _CHEAP
    # An episode that ends on a discrete reward may leave an atom, which a shared grid would smear over a cell.
    ends_on_atom = (edges.rewards.flag("discrete") & (edges.discount == 0) & ~edges.idle[edges.source]).any()
    return 3 * _CHEAP if bool(ends_on_atom) else _CHEAP / 5


def _choose(problem: Problem, schedule: Callable[[int], int] | None) -> Plan:
    size = schedule.size if isinstance(schedule, sizes.Constant) else None
    if schedule is not None and size is None:
        return _per_state(problem, 1, schedule, _CHEAP)
    if exact := _whole_numbers(problem, size):
        return exact
    own = _per_state(problem, size, None, _CHEAP / 3)
    if _work(own) <= _outright_budget(own, size):
        return own
    if shared := SharedGrid.where_possible(problem, size):
        # A shared grid checks its own accuracy, so it is worth trying unless whole returns would fit in one cell.
        is_checked = problem.horizon is None and not isinstance(own, Outcomes)
        is_checked = is_checked and (problem.outline.heavy or shared.cells_needed() <= (size or shared.size_limit()))
        if is_checked or resolves(problem, size or min(1024, shared.size_limit())):
            return shared
    # Too large for the usual sizes: fewer particles still keep the mean, and "outcomes" keeps the variance too.
    while not size and own.final_size > (32 if isinstance(own, Outcomes) else 256) and _work(own) > _AFFORDABLE / 10:
        own.final_size //= 2
    if not size and own.final_size < 1024 and isinstance(own, Quantiles) and not problem.outline.heavy:
        own.final_size = 1024
    return own


class AutoPlan(Plan):
    """Passes everything on to the current strategy, and changes it when a shared grid does not do."""

    def __init__(self, problem: Problem, schedule: Callable[[int], int] | None) -> None:
        super().__init__(problem)
        self.schedule = schedule
        self._use(_choose(problem, schedule))

    def _use(self, plan: Plan) -> None:
        self.plan, self.name, self.copies = plan, plan.name, plan.copies
        self.shortfall = plan.shortfall

    def start(self) -> ReturnDistribution:
        return self.plan.start()

    def size(self, k: int) -> int:
        return self.plan.size(k)

    def planned_steps(self) -> int | None:
        return self.plan.planned_steps()

    def settled(self, k: int) -> bool:
        return self.plan.settled(k)

    def grid_of(self, particles: ReturnDistribution) -> Tensor | None:
        return self.plan.grid_of(particles)

    def advance(self, step: BellmanStep, k: int) -> tuple[ReturnDistribution, Tensor | None]:
        plan = self.plan
        self._use(plan)
        particles, change = plan.advance(step, k)
        self.shortfall = plan.shortfall
        if isinstance(plan, SharedGrid) and plan.falls_short:
            own = _per_state(self.problem, None, None, _CHEAP)
            if isinstance(own, Quantiles) and _work(own) <= _AFFORDABLE / (10 if plan.has_discrete_rewards else 1):
                own.steps += k
                self.plan, self.shortfall = own, own.shortfall
        return particles, change

    def refine(self, size: int, particles: ReturnDistribution) -> bool:
        if self.schedule is not None:
            return False
        if isinstance(self.plan, SharedGrid):
            if not self.problem.outline.heavy:
                return self.plan.refine(size, particles)
            self.plan = _per_state(self.problem, size, None, _CHEAP)
        return self.plan.refine(size, particles)

    def state(self) -> dict[str, Any]:
        return {"strategy": self.plan.name, **self.plan.state()}

    def restore(self, state: dict[str, Any]) -> None:
        plan = self.plan if state["strategy"] == self.plan.name else _per_state(self.problem, None, None, _CHEAP)
        plan.restore(state)
        self._use(plan)
