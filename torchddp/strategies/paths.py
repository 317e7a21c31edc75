"""Fixed and finite rewards where likely paths make heavy atoms, as under a policy that explores only now and then.

The outcomes of episodes of 1, 2, ... steps are listed exactly, each length from the one before, and those that become
too light are set aside. What is not listed obeys a Bellman equation of its own, whose edges that end are the outcomes
set aside. Particles solve that, and may be as much coarser as it is unlikely.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, snapped
from ..bellman.particles.listing import Listing
from ..kernels import merge
from ..kernels.condense import Rule
from ..laws.atoms import Atoms
from ..laws.base import Solution, all_particles
from ..laws.combined import Stitched
from ..laws.spacing import Spacing
from ..methods.plan import Tick
from ..model import linear
from ..model.edges import Edges
from ..model.simplify import bisimulation_classes
from ..rewards.table import Rewards
from .base import Answer, Job, Slot, Steps, Strategy, without_drafts
from .general import SHORT_RUN, GeneralProgress, accuracy_for, solve_once
from .heavy_outcomes import LIGHTEST, missing_atoms
from .kinds import heavy_atoms, only_listed, reward_unit

# A step counts for at least this many outcomes.
_STEP_WORK = 4000
# A horizon that only this share of the episodes reach changes nothing.
_STILL_RUNNING = 1e-15
_STEPS_A_TICK = 8
# The particles that follow move at least about this many along each edge.
_OUTCOMES_AN_EDGE = 4000


@dataclass
class PathsProgress:
    """Tensors are (R,), for one state of each bisimulation class."""

    classes: tuple[Tensor, Tensor]
    #: The outcomes of the episodes of the next length.
    front: Listing
    #: The mass that was set aside, and all that is not listed.
    dropped: Tensor
    left: Tensor
    listed: list[Listing] = field(default_factory=list)
    aside: list[Listing] = field(default_factory=list)
    work: int = 0
    rest: GeneralProgress = field(default_factory=GeneralProgress)


class Paths(Strategy[PathsProgress]):
    name = "paths"
    is_for_discrete = merges = True

    def applies(self, job: Job) -> Tensor:
        listed = only_listed(job.edges) & job.wanted
        if job.size is not None or not bool(listed.any()):
            return job.nowhere()
        edges = job.edges.listed
        if len(edges) <= SHORT_RUN and _ends_within(edges, SHORT_RUN, 1e-300):
            return job.nowhere()
        if job.horizon is not None and not _ends_within(edges, job.horizon, _STILL_RUNNING):
            return job.nowhere()
        # The states on the way to heavy atoms are solved in any case, so all are taken or none.
        return listed & (heavy_atoms(edges, job.accuracy, None, 256)[0] & listed).any()

    def solve(self, job: Job, slot: Slot[PathsProgress]) -> Steps[Answer | None]:
        edges = job.edges.listed
        classes, heads = slot.value.classes if slot.value else bisimulation_classes(edges, job.states() * 0)
        edges = edges.select(heads)
        edges = replace(edges, target=classes[edges.target])
        onward = edges.where(edges.discount > 0)
        if slot.value is None:
            zero = edges.prob.new_zeros(edges.rows)
            slot.value = PathsProgress((classes, heads), Listing.of(edges.where(edges.discount == 0)), zero, zero + 1)
        state = slot.value
        if not (yield from _list(job, state, onward)):
            return None
        is_compiled = _is_compiled(state, onward)
        listed, aside = (Listing.joined(parts, edges.rows, is_compiled) for parts in (state.listed, state.aside))
        left, unit = state.left, reward_unit(edges)
        accuracy = accuracy_for(job.accuracy, float(left.max()))
        own = Job(_remainder(onward, aside, left), left >= 0, accuracy, options=job.options)
        state.rest.classes = state.rest.classes or (own.states(), own.states())
        rest = yield from without_drafts(solve_once(own, state.rest, unit * job.accuracy / accuracy))
        solution, error = _together(listed, rest.solution, left, unit, is_compiled), rest.error * left
        error = torch.where(left > 0, error, 0.0)
        if _lengths_meet(listed, Listing.joined([listed, aside], edges.rows, is_compiled), job.accuracy):
            whole = Job(edges, own.wanted, job.accuracy)
            error = torch.maximum(error, 2 * missing_atoms(whole, solution, state.rest.work / 4))
        spread = Stitched((solution,), classes * 0, classes)
        return Answer(spread, error[classes] + ROUNDING, rest.resolved, work=rest.work)


def _is_compiled(state: PathsProgress, onward: Edges) -> bool:
    return max(state.work, _OUTCOMES_AN_EDGE * len(onward)) >= LIMITS.plain_listed


def _ends_within(edges: Edges, steps: int, running: float) -> bool:
    return linear.steps_to_fade(edges, 1e-9, running, steps + 1) <= steps


def _list(job: Job, state: PathsProgress, onward: Edges) -> Steps[bool]:
    """Lists the outcomes of one length after another. False if they are too many."""
    # A checkpoint of format version 2 holds it in any order.
    state.front = state.front.merged()
    while len((front := state.front).state):
        is_kept = front.weight >= LIGHTEST * job.accuracy
        kept, aside = front.where(is_kept), front.where(~is_kept)
        state.work += max(_STEP_WORK, kept.size_after(onward))
        if state.work > LIMITS.path_outcomes:
            return False
        state.listed.append(kept)
        state.aside.append(aside)
        # A sum, since 1 minus the listed mass would lose a rare outcome.
        state.dropped = state.dropped + aside.total(onward.rows)
        state.left = onward.total(state.left[onward.target]) + state.dropped
        state.front = kept.after(onward, _is_compiled(state, onward))
        if len(state.listed) % _STEPS_A_TICK == 0:
            yield Tick(len(kept.state) // onward.rows + 1, float(kept.total(onward.rows).max()))
    return True


def _lengths_meet(listed: Listing, whole: Listing, accuracy: float) -> bool:
    """True if an outcome that was set aside is heavy enough to list, with those of other lengths that equal it."""
    return bool(whole.where(whole.weight >= LIGHTEST * accuracy).weight.sum() > (1 + 1e-12) * listed.weight.sum())


def _remainder(onward: Edges, aside: Listing, left: Tensor) -> Edges:
    """The model, given that the outcome is not listed."""
    zero = torch.zeros_like(aside.weight)
    ends = Edges(onward.rows, aside.state, aside.state * 0, aside.weight, zero, Rewards.constant(aside.value))
    edges = Edges.joined([replace(onward, prob=onward.prob * left[onward.target]), ends])
    edges = edges.where(edges.prob > 0)
    total = edges.total(torch.ones_like(edges.prob))
    return replace(edges, prob=edges.prob / total[edges.source]).with_stops(total == 0)


def _together(listed: Listing, rest: Solution, left: Tensor, unit: float, is_compiled: bool) -> Atoms:
    found = all_particles(rest, Spacing.enough_for(1.0), F64)
    place, states = (listed.state, listed.places()), torch.arange(len(left) + 1, device=left.device)
    shape = len(left), int(place[1].max()) + 1 if len(listed.state) else 1
    values = left.new_full(shape, -torch.inf).index_put_(place, snapped(listed.value, listed.value.abs() + unit))
    more = values.cummax(1).values.nan_to_num_(neginf=0.0), left.new_zeros(shape).index_put_(place, listed.weight)
    runs = merge.Runs(states, states[:-1], torch.zeros_like(left), torch.ones_like(left))
    keep_all = Rule(left.new_tensor([0.0, 1.0]), found.size + shape[1], False, unit)
    is_compiled = is_compiled or 8 * found.probs.numel() >= LIMITS.plain_outcomes
    return Atoms(*merge.merged(runs, left, (found.atoms, found.probs), more, keep_all, is_compiled)[:2])
