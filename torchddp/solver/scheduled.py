"""The paper's solve: choose a grid, project, and stop by steps, a guaranteed tolerance or the method's own rule."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from ..bellman.grid.matrices import forget_operator
from ..bellman.particles.step import BellmanStep
from ..certify.certificate import Certificate
from ..certify.distances import tolerance_metric, towards
from ..certify.solved import Solved
from ..io.saved.states import ScheduleState, SolverState
from ..laws.atoms import Atoms
from ..laws.distribution import ReturnDistribution, largest_change, pin_to_zero
from ..laws.returns import Reading
from ..laws.spacing import ACCURACY, Spacing
from ..methods.base import Plan
from ..methods.plan import Problem, Tick
from .arguments import Task
from .driver import Outcome, Solver

# A refinement aims this far past the tolerance, and multiplies the size by at most this much.
_OVERSHOOT, _MAX_GROWTH = 1.3, 8.0
# If the tolerance would need more memory than there is, refining ends at this many particles moved along edges.
_HOPELESS_WORK = 1 << 20
# A bound that falls by less than this between checks has stalled, which is tolerated this often in a row.
_PROGRESS, _MAX_STALLS = 0.9, 3
# The work of a schedule is judged from the sizes of this many steps.
_SAMPLED_SIZES = 64
TOO_HEAVY = "the rewards' tails are too heavy for any bound"


def unmet(problem: Problem, reason: str, bound: float) -> str:
    metric = tolerance_metric(problem.edges)
    return f"tol={problem.tol:g} was not met: {reason}. The {metric} error bound reached is {bound:.3g}"


def from_particles(
    task: Task, problem: Problem, idle: Tensor, particles: ReturnDistribution, previous: ReturnDistribution | None
) -> Solved:
    """`previous` are the particles one step earlier, if the steps are a horizon."""
    final = None if problem.horizon is None or task.initial is None else task.initial
    return Solved(
        task.mdp,
        task.policy,
        task.scope,
        Atoms.of(pin_to_zero(particles, idle)),
        Reading(Spacing.enough_for(ACCURACY), problem.dtype),
        idle,
        torch.full_like(idle, not (problem.is_horizon and previous is None)),
        Atoms.of(previous or particles),
        problem.horizon,
        final=Atoms(final.atoms.detach(), final.probs.detach()) if final else None,
        options=problem.options,
    )


class Scheduled(Solver):
    """`steps` overrides every rule for stopping."""

    def __init__(self, task: Task, plan: Plan, is_named_horizon: bool, steps: int | None = None) -> None:
        super().__init__(plan.problem)
        self.task, self.plan, self.name, self.steps = task, plan, plan.name, steps
        self.is_named_horizon, self.size_limit = is_named_horizon, plan.problem.largest_size()
        self.particles, self.change = plan.start(), plan.problem.edges.prob.new_zeros(1)
        self.previous: ReturnDistribution | None = None
        self.reason: str | None = None
        self.next_check: int | None = None
        self.bound, self.stalls, self.checked_at = math.inf, 0, -1
        #: The lowest bound seen, with its step.
        self.best: tuple[float, int, Solved] | None = None
        self.certificates: dict[int | None, Certificate] = {}
        #: A step, and `_expected_particles` up to it.
        self.expected = 0, 0

    def check_fits(self) -> None:
        """Refuse a run whose schedule outgrows the memory, unless a time limit or a tolerance may stop it first."""
        problem = self.problem
        last = 1 if problem.time_limit or problem.tol else self.total() or 0
        for k in [*range(last, 0, -max(1, last // 200)), 1]:
            check_size(problem, self.plan.size(k), f"step {k}")

    def total(self) -> int | None:
        if self.problem.iterations is None and not (self.problem.tol or self.problem.time_limit):
            return self.plan.planned_steps
        return self.problem.iterations

    def elements(self) -> float:
        return 4 * self.particles.size * len(self.problem.edges)

    def upcoming(self) -> float | None:
        problem, plan, k = self.problem, self.plan, len(self.history)
        if self.steps is not None:
            is_over = k >= self.steps
        elif problem.tol is not None and problem.horizon is None:
            is_over = self._meets(problem.tol) or self.reason is not None
        elif problem.iterations is not None:
            is_over = k >= problem.iterations
        else:  # as in the paper, a growing schedule uses all the time that it is given
            is_over = k >= plan.planned_steps and not (problem.time_limit and plan.grows(k))
        if not is_over and plan.size(k + 1) > self.size_limit:
            is_over, self.reason = True, "the memory ran out"
        growth = 1.0 if is_over else max(1.0, plan.size(k + 1) / self.particles.size)
        return None if is_over else growth ** (2 if problem.options.kernel == "direct" else 1)

    def _expected_particles(self, k: int) -> float:
        """Edges times particles in all steps, about. If the last step is not known, in those up to step `k`."""
        problem = self.problem
        last = k if problem.time_limit or problem.tol else max(k, self.steps or self.total() or 0)
        if last != self.expected[0]:
            stride = -(-last // _SAMPLED_SIZES)
            sizes = [self.plan.size(step) for step in range(last - stride // 2, 0, -stride)]
            self.expected = last, len(problem.edges) * stride * sum(sizes)
        return self.expected[1]

    def advance(self) -> Tick:
        problem, before = self.problem, self.particles
        k = len(self.history) + 1
        options = replace(problem.options, is_compiled=self._expected_particles(k) >= LIMITS.plain_edge_particles)
        self.particles = self.plan.advance(BellmanStep(problem.edges, before, options), k)
        self.previous, self.change = before if problem.is_horizon else None, largest_change(before, self.particles)
        return Tick(self.particles.size, float(self.change.max()), Atoms.of(self.particles))

    def _solved(self) -> Solved:
        solved = from_particles(self.task, self.problem, self.problem.edges.idle, self.particles, self.previous)
        solved.edges, solved.is_horizon, solved.certificates = (
            self.problem.edges,
            self.is_named_horizon,
            self.certificates,
        )
        return solved

    def outcome(self, interruption: str | None) -> Outcome:
        problem, k, reason = self.problem, len(self.history), interruption or self.reason
        forget_operator(problem.edges)
        if problem.tol is not None and (problem.horizon is None or reason is None):
            self._check(problem.tol)
            assert self.best is not None
            bound, steps, solved = self.best
            del self.history[steps:]
            reason = reason or f"the size of {self.particles.size} is too small for {k} steps; raise it"
            return Outcome(solved, self.name, None if bound <= problem.tol else unmet(problem, reason, bound))
        solved = self._solved()
        if problem.iterations is None and k >= self.plan.planned_steps:
            return Outcome(solved, self.name, self.plan.shortfall)
        if reason is not None:
            solved.steps = None if problem.horizon is None else problem.horizon if problem.is_horizon else k
            reason = f"{reason} after {k} steps, before {'the steps were done' if problem.iterations else 'it settled'}"
        return Outcome(solved, self.name, reason)

    def _meets(self, tol: float) -> bool:
        plan, k = self.plan, len(self.history)
        if self.next_check is None:
            is_due = k >= plan.planned_steps or (plan.grows(k) and plan.size(k + 1) > 64 and k > 0)
        else:
            is_due = k >= self.next_check
        if is_due:
            earlier = self.bound
            if self._check(tol) <= tol:
                return True
            self.stalls = self.stalls + 1 if self.bound > _PROGRESS * earlier else 0
            self.reason = self._plan_more(tol)
        if self.reason is None and k >= (LIMITS.steps if self.problem.iterations is None else self.problem.iterations):
            self.reason = f"the {k} steps ran out"
        return False

    def _check(self, tol: float) -> float:
        if self.checked_at != len(self.history):
            solved = self._solved()
            self.bound, self.checked_at = towards(solved, tol)[0], len(self.history)
            if self.best is None or self.bound <= self.best[0]:
                self.best = self.bound, len(self.history), solved
        return self.bound

    def _plan_more(self, tol: float) -> str | None:
        """Set the next size and the next check; or say why going on is pointless."""
        plan, k, size = self.plan, len(self.history), self.particles.size
        if self.bound == math.inf:
            return TOO_HEAVY
        # The bound falls like 1 / size.
        wanted = size * _OVERSHOOT * self.bound / tol
        if wanted > self.size_limit and 2 * size * len(self.problem.edges) > _HOPELESS_WORK and k >= plan.planned_steps:
            return f"it needs about {wanted:.2g} particles a state, and the memory holds {self.size_limit:.2g}"
        halving = self.problem.outline.steps_to_fade(0.5)
        if plan.grows(k):
            goal, self.next_check = min(wanted / _OVERSHOOT, 4 * size), k + 1
            while plan.size(self.next_check) < goal and self.next_check < k + 8 * halving + 8:
                self.next_check += 1
            return None
        if self.stalls >= _MAX_STALLS:
            return "the bound stopped falling" + ("; use float64" if self.problem.dtype.itemsize < 8 else "")
        # What is left may be the error of earlier, coarser steps, which only time removes.
        self.next_check = k + 2 * halving
        if self.stalls == 1:
            return None
        larger = math.ceil(min(max(wanted, 1.5 * size), _MAX_GROWTH * size, self.size_limit))
        if larger <= size:
            return "the memory ran out"
        if not plan.refine(larger):
            return f"the size is fixed at {size}; raise it, or leave it out" if self.stalls else None
        self.next_check += 2 * halving * math.ceil(math.log2(larger / size))
        return None

    def identity(self) -> list[object]:
        """A schedule does not depend on when it stops, so it may be run further."""
        return [repr(self.plan.method), [self.plan.size(k) for k in range(1, 4)]]

    def state(self) -> SolverState:
        previous = None if self.previous is None else Atoms.of(self.previous)
        chosen_size = self.plan.chosen_size
        return ScheduleState(Atoms.of(self.particles), previous, chosen_size, self.next_check, self.bound, self.stalls)

    def restore(self, state: SolverState) -> None:
        k, problem = len(self.history), self.problem
        if not isinstance(state, ScheduleState):
            raise LookupError("another method")
        if state.chosen_size is None and k and self.plan.size(k) != self.history[-1].size:
            raise LookupError("another schedule")
        if problem.iterations is not None and k > problem.iterations:
            raise ValueError(f"the checkpoint is at step {k}, past iterations={problem.iterations}")
        self.next_check = state.next_check
        self.bound = state.bound
        self.stalls = state.stalls
        self.plan.chosen_size = state.chosen_size
        self.particles = ReturnDistribution.unchecked(*state.particles.lists)
        self.previous = None if state.previous is None else ReturnDistribution.unchecked(*state.previous.lists)


def check_size(problem: Problem, size: int, who: str) -> None:
    if size > (limit := problem.largest_size()):
        raise ValueError(
            f"{who} asks for {float(min(size, 10**300)):.3g} particles for each of {problem.edges.rows} states, "
            f"but the memory of {problem.edges.device} holds about {limit:.3g}; "
            "give a smaller or constant size=, fewer iterations, or dtype=torch.float32"
        )
