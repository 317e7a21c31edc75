"""State-action returns: the action is fixed for one step, and the policy followed after it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.memory import check_memory
from .._core.tensors import F64
from .._core.threads import threads_for
from .._core.warnings import warn
from ..bellman.pairs import by_next_state, next_states
from ..bellman.particles.general import GeneralStep
from ..certify.solved import Solved
from ..certify.solving import solve_at_once
from ..laws.atoms import Atoms
from ..laws.base import Solution
from ..laws.combined import stitched
from ..laws.distribution import ReturnDistribution, pin_to_zero
from ..laws.returns import Reading, Returns
from ..model import graph
from ..model.checks import mend_for_endless
from ..model.edges import Edges
from ..model.policy import policy_edges
from ..model.scope import Scope, Start
from ..model.simplify import simplified
from ..rewards.table import Rewards
from ..strategies.base import Job
from .differentiable import Differentiable, LastStep
from .mixtures import is_smooth, mixtures
from .smoothed import fine_steps

# Small models get at least this many particles a pair, so that a coarse solve is not made coarser by this step.
_LEAST_SIZE, _SMALL_WORK = 4096, 1 << 20


def action_returns(solved: Solved) -> ReturnDistribution:
    """Batch shape (states shown, A). NaN for an action that does not exist in its state."""
    mdp, scope, device = solved.model, solved.scope, solved.device
    if scope is not None and scope.start.weights is not None:
        raise ValueError("a start distribution has no actions of its own; solve with start= as a list of states")
    states = solved.shown if scope is None else scope.start.states
    pairs = (states[:, None] * mdp.num_actions + torch.arange(mdp.num_actions, device=device)).flatten()
    raw = mdp.action_edges().to(device).select(pairs)
    is_listed = solved.reading.resolved is None and bool(solved.stepped.any())
    is_stepped = scope is None and (is_listed or solved.is_merged)
    with torch.no_grad(), threads_for(16 * len(raw)):
        solution, reading = _by_step(solved, raw) if is_stepped else _by_arrivals(solved, raw)
    missing = (~mdp.available & ~mdp.terminal[:, None]).to(device).reshape(-1)[pairs].nonzero()[:, 0]
    rows, tracked = torch.arange(len(pairs), device=device), solved.tracked
    if len(missing):
        solution = stitched(
            len(pairs), [(rows, solution), (missing, Atoms.points(raw.prob.new_full(missing.shape, math.nan)))]
        )
    returns = Returns(solution, rows.view(len(states), -1), reading)
    if not (tracked and torch.is_grad_enabled()):
        return returns
    if scope is not None:
        raw = replace(raw, target=torch.searchsorted(scope.kept, raw.target).clamp_(max=len(scope.kept) - 1))
    return Differentiable(returns, rows.view(len(states), -1), LastStep(solution, raw.listed, tracked.later))


def _by_step(solved: Solved, raw: Edges) -> tuple[Solution, Reading]:
    edges, own = raw.ending_in(solved.idle).merged(), solved.later.size(solved.reading.spacing)
    # Twice the size leaves room for the outcomes of a lattice that the rewards shift both ways.
    size = max(own if solved.is_met else 2 * own, min(_LEAST_SIZE, _SMALL_WORK // len(edges)), 48)
    check_memory(32 * size * edges.rows, edges.device, "action_returns()", "solve with a smaller size=")
    size = max(size, 2 * solved.reading.spacing.size) if solved.is_met and solved.listed is None else size
    pieces, spacing = [], solved.reading.spacing.resized(size // 2)
    for rows, step in fine_steps(solved, edges, 8 * size, F64):
        advance = GeneralStep(step.edges, solved.options)
        found = pin_to_zero(advance.tidied(advance(step.previous, spacing, refines=True)[0]), step.edges.idle)
        pieces.append((torch.arange(rows.start, rows.stop, device=edges.device), Atoms(found.atoms, found.probs)))
    return stitched(edges.rows, pieces), Reading(spacing, solved.reading.dtype)


def _by_arrivals(solved: Solved, raw: Edges) -> tuple[Solution, Reading]:
    """Where few edges differ in their next state or their reward, only those are solved, and pairs mix them."""
    if raw.rows < LIMITS.mixed_pairs or 2 * int(is_smooth(solved.solution).sum()) < len(solved.solution):
        return _by_solve(solved, raw)
    raw = raw.where(raw.prob > 0)
    arrival, heads = by_next_state(raw, next_states(raw, -1))
    if 2 * len(heads) > raw.rows:
        return _by_solve(solved, raw)
    rows = torch.arange(len(heads), device=raw.device)
    arrivals = replace(raw[heads], rows=len(rows), source=rows, prob=raw.prob.new_ones(len(rows)))
    edges = replace(raw, target=arrival)
    chain = _chain_of(solved, arrivals, edges) if solved.steps is None and solved.scope is None else None
    laws, reading = _by_solve(solved, arrivals) if chain is None else _solved_at(solved, chain, rows)
    lower, upper = map(min, solved.edges.rewards.tail_powers, raw.rewards.tail_powers)
    pieces = mixtures(laws, edges, (lower, upper), reading.spacing.accuracy)
    resolved = None if reading.resolved is None else edges.extreme(reading.resolved[arrival], largest=True)
    is_left = torch.ones_like(raw.idle).index_fill_(0, torch.cat([rows[:0], *(own for own, _ in pieces)]), False)
    if len(left := is_left.nonzero()[:, 0]):
        laws, own = _by_solve(solved, raw.select(left))
        pieces.append((left, laws))
        if resolved is not None and own.resolved is not None:
            resolved[left] = own.resolved
    return stitched(raw.rows, pieces), replace(reading, resolved=resolved)


def _chain_of(solved: Solved, arrivals: Edges, pairs: Edges) -> Edges | None:
    """The `arrivals` as a model of their own: each pays its reward, and goes on to those of the state that it enters.

    `pairs` has a row for each state and action, whose targets are arrivals. None if that is much larger than the model
    with the arrivals added to it, as where many lead to a state that has many edges.
    """
    actions, zero = solved.model.num_actions, torch.zeros_like(pairs.prob)
    prob = pairs.prob * solved.policy.detach().to(pairs.device).reshape(-1)[pairs.source]
    onward = Edges(pairs.rows // actions, pairs.source // actions, pairs.target, prob, zero + 1, Rewards.constant(zero))
    arrivals = arrivals.ending_in(solved.idle)
    going = arrivals.where(arrivals.discount > 0)
    onward = onward.merged()
    if int(onward.starts.diff()[going.target].sum()) > 2 * (len(onward) + len(arrivals)):
        return None
    later = onward.select(going.target)
    going = replace(going[later.source], target=later.target, prob=later.prob)
    ending = arrivals.where(arrivals.discount == 0)
    return Edges.joined([going, replace(ending, target=ending.source)]).merged()


def _by_solve(solved: Solved, raw: Edges) -> tuple[Solution, Reading]:
    """The pairs join the model as states that nothing leads to."""
    mdp, steps = solved.model, solved.steps
    own = policy_edges(mdp, solved.policy, checked=True, has_final=solved.final is not None).to(solved.device)
    rows = own.rows + raw.rows
    edges = Edges.joined(
        [replace(own, rows=rows), replace(raw.ending_in(own.idle), source=raw.source + own.rows)]
    ).merged()
    scope = Scope.of(edges, Start(torch.arange(own.rows, rows, device=own.device)))
    edges, final = scope.applied(edges), None
    if steps is not None and not solved.is_horizon and mdp.gamma < 1:
        steps += 1  # with iterations=, every reading but `.returns` is one step further
    if steps is not None and solved.final is not None:
        if solved.scope is not None and not bool(torch.isin(scope.kept[: -raw.rows], solved.scope.kept).all()):
            raise ValueError("other actions lead beyond what start= reaches, and need initial= there; leave start= out")
        place = scope.kept if solved.scope is None else torch.searchsorted(solved.scope.kept, scope.kept)
        final = solved.final[place.clamp(max=len(solved.final) - 1)].particles(solved.reading.spacing)
    if steps == 0:
        return Atoms.points(raw.prob.new_zeros(raw.rows)), replace(solved.reading, resolved=None)
    return _solved_at(solved, edges, scope.shown, steps, final)


def _solved_at(
    solved: Solved, edges: Edges, shown: Tensor, steps: int | None = None, final: ReturnDistribution | None = None
) -> tuple[Solution, Reading]:
    """The rows `shown` of another model, as finely as `solved`."""
    mdp, accuracy = solved.model, solved.reading.spacing.accuracy
    if steps is None:
        if mdp.gamma == 1 and bool(graph.never_ends(edges).any()):
            mend = mend_for_endless(mdp.is_continuous)
            raise ValueError(f"gamma is 1, but after another action this policy may never end; {mend}")
        edges = simplified(edges)
    wanted = torch.zeros_like(edges.idle).index_fill_(0, shown, True)
    whole = solve_at_once(Job(edges, wanted, accuracy, steps, final, options=solved.options))
    if (error := float(whole.error[wanted].max())) > accuracy and solved.listed is None:
        warn(
            f"action_returns() reached an accuracy of about {error:.2g}, not {accuracy:g}; solve "
            "fewer states with start="
        )
    return whole.solution[shown], replace(solved.reading, resolved=whole.resolved[shown])
