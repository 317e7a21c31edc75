"""Auto's solve: its strategies in order, and again more finely while a tolerance is not met."""

import math
from dataclasses import replace

import torch

from .. import sizes
from .._core.deadline import TimeIsUp, deadline
from .._core.tensors import F64, block_size, slices
from ..bellman.particles.outcomes import condense
from ..certify.audit import audit
from ..certify.distances import towards
from ..certify.solved import Solved
from ..io.saved.states import AutoState, SolverState
from ..laws.atoms import Atoms
from ..laws.base import Solution, all_particles, padded, read
from ..laws.combined import stitched
from ..laws.distribution import ReturnDistribution
from ..laws.returns import Reading
from ..laws.spacing import ACCURACY, Spacing
from ..methods.auto import Auto
from ..methods.plan import Problem, Tick
from ..model import linear
from ..model.outline import Outline
from ..model.simplify import simplified
from ..rewards.real_line import NORMAL
from ..strategies.base import Job, Slot, Steps
from ..strategies.ordered import STRATEGIES
from ..strategies.parts import PartsProgress, Whole, so_far, solve_in_parts
from .arguments import Task
from .driver import Outcome, Solver, StepRecord, grace
from .scheduled import TOO_HEAVY, check_size, unmet

# A round for a tolerance aims this far past it, and is at most this much finer than the last.
_OVERSHOOT, _MAX_GROWTH = 1.5, 16.0
_PROGRESS, _OUTLINE_SIZE = 0.8, 64
# A sketch takes at most this many steps, and this many along edges.
_SKETCHED_STEPS, _SKETCHED_EDGES = 2000, 10_000_000


def from_parts(
    task: Task, problem: Problem, whole: Whole, spacing: Spacing, idle: torch.Tensor, is_met: bool
) -> Solved:
    final = problem.initial if problem.horizon is not None else None
    return Solved(
        task.mdp,
        task.policy,
        task.scope,
        whole.solution,
        Reading(spacing, problem.dtype, whole.resolved),
        idle,
        whole.stepped,
        whole.later,
        problem.horizon,
        final=Atoms(final.atoms, final.probs) if final else None,
        accuracy=whole.error,
        proved=whole.proved,
        is_met=is_met,
        is_merged=is_met and whole.merges,
        options=problem.options,
    )


class Automatic(Solver):
    name = "Auto"

    def __init__(self, task: Task, problem: Problem, method: Auto, is_named_horizon: bool) -> None:
        super().__init__(problem)
        self.task, self.is_named_horizon, self.is_to_prove = task, is_named_horizon, method.prove
        self.size, self.accuracy = sizes.as_function(method.size), method.accuracy or ACCURACY
        self.is_promised = self.size is None or method.accuracy is not None
        edges = problem.edges if problem.horizon is not None else simplified(problem.edges)
        wanted = torch.ones_like(edges.idle)
        if task.scope is not None and not task.needs_grad and problem.tol is None and problem.horizon is None:
            wanted = (~wanted).index_fill_(0, task.scope.shown, True)
        self.job = Job(edges, wanted, self.accuracy, problem.horizon, problem.initial, self.size, problem.options)
        #: How finely the solution is listed, and the bound before that, while a tolerance is sought.
        self.listing, self.bound = self.accuracy, math.inf
        self.progress = Slot[PartsProgress]()
        self.draft: Solution | None = None
        self.solved: Solved | None = None
        self.reason: str | None = None
        self.work = self._steps()

    def check_fits(self) -> None:
        if self.size is not None:
            check_size(self.problem, self.size(self.problem.horizon or 1), "size=")

    def elements(self) -> float:
        return len(self.job.edges) * (max(1, self.history[-1].size // 64) if self.history else 1)

    def upcoming(self) -> float | None:
        limit = self.problem.iterations if self.problem.horizon is None else None
        if limit is not None and len(self.history) >= limit:
            self.reason = f"the {limit} steps ran out"
            return None
        return 0.0

    def advance(self) -> Tick | None:
        tick = next(self.work, None)
        self.draft = tick and tick.draft
        return tick

    def _steps(self) -> Steps[None]:
        problem = self.problem
        # A schedule of sizes speaks of steps, which only the general strategy takes.
        strategies = STRATEGIES if self.size is None or isinstance(self.size, sizes.Constant) else STRATEGIES[-1:]
        while True:
            self.whole = yield from solve_in_parts(
                self.job, strategies if problem.horizon != 0 else (), self.progress, audit
            )
            solved = self._solved(self.whole if problem.horizon != 0 else self._unsolved())
            if problem.tol is None:
                self.solved = solved
                return
            solved.certificates = self.solved.certificates if self.solved else {}
            earlier, (bound, proof) = self.bound, towards(solved, problem.tol)
            if self.solved is None or bound <= earlier:
                self.solved, self.bound = solved, bound
            if bound <= problem.tol:
                return
            own = max(bound - proof, 0.0)
            finer = self.listing / min(_MAX_GROWTH, max(2.0, _OVERSHOOT * own / problem.tol))
            self.reason = self._obstacle(bound, earlier, Spacing.enough_for(finer).size)
            if self.reason is not None:
                return
            self.listing = finer
            if not self.whole.is_seamless:
                self.job = replace(self.job, accuracy=finer)
                self.progress = Slot()
            yield Tick(solved.returns().size, bound)

    def _obstacle(self, bound: float, earlier: float, size: int) -> str | None:
        if bound == math.inf:
            return TOO_HEAVY
        if self.size is not None:
            return "the size is fixed; raise it, or leave it out"
        if size > (limit := self.problem.largest_size()):
            return f"it needs over {size:.2g} particles a state, and the memory holds {limit:.2g}"
        if bound > _PROGRESS * earlier and self.solved is not None and earlier != bound:
            return "the bound stopped falling" + ("; use float64" if self.problem.dtype != F64 else "")
        return "the bound stopped falling" if self.listing < 1e-8 else None

    def _unsolved(self) -> Whole:
        """Where the work stands. A state that it has not reached has its start, or a Normal law like its own."""
        problem, job = self.problem, self.job
        progress = self.progress.value or PartsProgress(job.wanted)
        rest: Solution = Atoms.of((problem.initial or problem.point_masses(0.0)).to(dtype=F64))
        if problem.horizon == 0:
            return so_far(job, progress.parts, rest)._replace(
                error=job.edges.prob.new_zeros(job.edges.rows), proved=~job.nowhere()
            )
        centre, spread = _rough_bulk(problem)
        levels = (torch.arange(_OUTLINE_SIZE, dtype=F64, device=centre.device) + 0.5) / _OUTLINE_SIZE
        atoms = centre[:, None] + spread[:, None] * NORMAL.icdf(levels)
        rest = Atoms(atoms, torch.full_like(atoms, 1 / _OUTLINE_SIZE))
        if self.draft is not None and progress.states is not None:
            rest = stitched(len(atoms), [(job.states(), rest), (progress.states, self.draft)])
        return so_far(job, progress.parts, rest)

    def _solved(self, whole: Whole) -> Solved:
        problem, edges = self.problem, self.problem.edges
        spacing = Spacing.enough_for(self.listing)
        if problem.horizon is not None and not problem.is_horizon:
            # With iterations=, `.smoothed` is one step past `.returns`, as for the paper's methods.
            whole = whole._replace(stepped=torch.ones_like(whole.stepped), later=whole.solution)
        elif edges.is_discrete:
            whole = whole._replace(stepped=torch.zeros_like(whole.stepped))
        is_met = bool((whole.error <= self.job.accuracy).all())
        solved = from_parts(self.task, problem, whole, spacing, edges.idle, is_met)
        solved.edges, solved.is_horizon, solved.is_to_prove = edges, self.is_named_horizon, self.is_to_prove
        if problem.horizon is None:
            solved.endless_edges = self.job.edges
        if self.size is not None:
            is_constant = isinstance(self.size, sizes.Constant)
            size = self.size(1) if is_constant else whole.solution.size(spacing)
            solved.listed = _listed(whole.solution, spacing.resized(size), problem.dtype)
            loss = _loss_by_listing(whole.solution, solved.listed)
            solved.accuracy = whole.error + loss
            solved.proved = whole.proved & (loss == 0)
        return solved

    def outcome(self, interruption: str | None) -> Outcome:
        problem, reason = self.problem, interruption or self.reason
        is_cut = self.solved is None
        whole = self._unsolved() if is_cut or problem.horizon == 0 else self.whole
        solved, name = self.solved or self._solved(whole), ", ".join(whole.names) or ("none" if is_cut else "constant")
        if problem.tol is not None:
            bound = _bound_soon(solved, problem) if is_cut else self.bound
            return Outcome(solved, name, None if bound <= problem.tol else unmet(problem, reason or "", bound))
        if is_cut:
            return Outcome(solved, name, f"{reason} after {len(self.history)} steps, so the result is only a sketch")
        if problem.horizon is not None and not self.is_named_horizon:
            self._count_steps(solved)
        return Outcome(solved, name, self._doubt(whole, solved) if self.is_promised else None)

    def _doubt(self, whole: Whole, solved: Solved) -> str | None:
        errors = whole.error[solved.shown]
        if solved.listed is not None:
            shortage = Spacing.enough_for(self.accuracy).size / solved.listed.width
            if shortage > 1 and whole.solution.size(solved.reading.spacing) > solved.listed.width:
                errors = errors.clamp(min=shortage * self.accuracy)
        if (worst := float(errors.max())) <= self.accuracy:
            return None
        label, count = self.task.label(int(solved.shown[errors.argmax()])), int((errors > self.accuracy).sum())
        reached = f"an accuracy of about {worst:.2g}" if worst < 1 else "no useful accuracy"
        mend = (
            "raise size="
            if self.size
            else "solve fewer states with start=, lower gamma, or ask for less with Auto(accuracy=)"
        )
        others = f" (and {count - 1} more)" if count > 1 else ""
        return f"state {label!r}{others} reached {reached}, not {self.accuracy:g}, within the limit on work; {mend}"

    def _count_steps(self, solved: Solved) -> None:
        """With iterations=, the history has one record a Bellman step, also where a strategy took them all at once."""
        steps, edges = self.problem.horizon or 0, self.problem.edges
        if len(self.history) == steps:
            return
        seconds, size = sum(record.time for record in self.history) / max(1, steps), solved.returns().size
        paid, onward = (
            edges.total(edges.rewards.quantile(0.5) if self.problem.outline.heavy else edges.rewards.mean),
            edges.matrix(edges.prob * edges.discount),
        )
        start = (self.problem.initial or self.problem.point_masses(0.0)).mean.to(F64)
        move, changes = torch.addmv(paid, onward, start) - start, []
        for _ in range(steps):
            changes.append(move.abs().max())
            move = onward @ move
        moves = torch.stack(changes).tolist() if steps else []
        self.history[:] = [StepRecord(k, size, change, seconds) for k, change in enumerate(moves, 1)]

    def identity(self) -> list[object]:
        return [self.problem.far_horizon or self.problem.iterations, self.problem.tol]

    def state(self) -> SolverState:
        return AutoState(self.job.accuracy, self.listing, self.progress, self.problem.far_horizon)

    def restore(self, state: SolverState) -> None:
        if isinstance(state, AutoState):
            self.job = replace(self.job, accuracy=state.accuracy)
            self.listing = state.listing
            # Format version 2 steps through any horizon. The whole return is quicker than the rest of those steps.
            if state.far_horizon == self.problem.far_horizon:
                self.progress = state.progress
            return
        # Format version 1 holds the particles of a strategy that is gone. They serve as a guess.
        self.history.clear()
        if self.problem.horizon is None:
            self.job = replace(self.job, initial=ReturnDistribution.unchecked(*state.particles.lists))


def _bound_soon(solved: Solved, problem: Problem) -> float:
    """The bound of an unfinished solve; inf if its time is too short to prove one."""
    assert problem.tol is not None
    try:
        with deadline(grace(problem.time_limit)):
            return towards(solved, problem.tol)[0]
    except TimeIsUp:
        return math.inf


def _rough_bulk(problem: Problem) -> tuple[torch.Tensor, torch.Tensor]:
    """A centre and a spread (S,), soon. Later steps of a long horizon are taken to pay as the first ones did."""
    edges, horizon = problem.edges, problem.horizon
    steps = max(16, min(_SKETCHED_STEPS, _SKETCHED_EDGES // len(edges)))
    if horizon is None or horizon <= steps:
        return problem.outline.bulk
    centre, spread = Outline(edges, steps).bulk
    left = linear.accumulate(
        edges, edges.prob * edges.discount, torch.zeros_like(centre), steps, torch.ones_like(centre)
    )
    repeats = torch.where(left < 1 - 1e-9, (1 - left ** (horizon / steps)) / (1 - left), horizon / steps)
    return centre * repeats, spread * repeats.sqrt()


def _loss_by_listing(solution: Solution, listed: Atoms) -> torch.Tensor:
    """The largest gap (S,) between the two CDFs. It lies beside an atom of `listed`."""

    def gaps(part: Solution, atoms: torch.Tensor, probs: torch.Tensor) -> torch.Tensor:
        x = atoms.to(F64)
        margin = x.abs() * (0 if atoms.dtype == F64 else torch.finfo(atoms.dtype).eps)
        x = torch.cat([torch.nextafter(x - margin, x.new_tensor(-math.inf)), x + margin], 1)
        return (part.cdf(x) - Atoms(atoms.to(F64), probs).cdf(x)).abs_().amax(1)

    return read(solution, gaps, *listed.lists)


def _listed(solution: Solution, spacing: Spacing, dtype: torch.dtype) -> Atoms:
    """With at most `spacing.size` particles a state."""
    own, parts = solution.size(spacing), []
    for rows in slices(len(solution), own, block_size(solution.device)):
        found = all_particles(solution[rows], spacing)
        if own > spacing.size:
            found = ReturnDistribution.unchecked(*condense(found.atoms, found.probs, spacing, spacing.size))
        parts.append(padded(found, min(own, spacing.size)).to(dtype=dtype))
    return Atoms(torch.cat([part.atoms for part in parts]), torch.cat([part.probs for part in parts]))
