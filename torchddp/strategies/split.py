"""Episodes that may end soon or last long, with rewards whose densities jump or bend.

The sum of a few such rewards has sharp detail in many places, which defeats the spectrum. That of many is smooth, but
takes particles as many steps. So each gets its part, as a model of its own: particles the episodes that end within K
steps, and the spectrum the others. A state of those models is a state of the job with the number of steps still to go.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from ..laws.atoms import Atoms
from ..laws.base import all_particles
from ..laws.combined import Mixed, Stitched
from ..laws.spacing import FARTHEST_LEVEL, Spacing
from ..model import graph, linear
from ..model.edges import Edges
from .base import Answer, Job, Slot, Steps, Strategy, without_drafts
from .general import GeneralProgress, accuracy_for, solve_by_particles
from .parts import PartsProgress, solve_in_parts

# K, if every step is noisy. A density that jumps has a characteristic function like 1 / t, and a sum of K + 1 of them
# its power. That has died out once each factor is as small as the second figure.
_SHORT, _FACTOR = 8, 0.12
# The short episodes' particles look continuous over this share of their bulk.
_BLUR = 0.02


@dataclass
class SplitProgress:
    long: Slot[PartsProgress] = field(default_factory=Slot)
    short: Slot[GeneralProgress] = field(default_factory=Slot)
    #: K.
    steps: int = _SHORT


class Split(Strategy[SplitProgress]):
    name = "split"

    def __init__(self, smooth: Strategy) -> None:
        self.smooth = smooth

    def may_apply(self, job: Job) -> bool:
        is_long = job.horizon is None or (job.horizon > 4 * _SHORT and job.initial is None)
        return is_long and job.size is None and not job.edges.is_discrete

    def applies(self, job: Job) -> Tensor:
        # Particles start from the solved states, so only the time among the open ones counts.
        edges, solved = job.edges, job.nowhere() if job.solved is None else job.solved
        if not edges.has_ends:
            return job.nowhere()
        stays = edges.ending_in(solved)
        stays = stays.where(graph.reached_from(stays, job.wanted)[edges.source])
        if linear.steps_to_fade(stays, 1.0, job.accuracy, 4 * _SHORT) < 4 * _SHORT:
            return job.nowhere()
        is_stepped = stays.total((stays.discount > 0).to(F64)) > 0
        for rows in graph.layers_above_loops(stays, edges.rows):
            is_stepped[rows] = False
        return self.smooth.applies(job) & is_stepped.any()

    def solve(self, job: Job, slot: Slot[SplitProgress]) -> Steps[Answer | None]:
        state = slot.value = slot.value or SplitProgress(steps=_short_steps(job))
        own, rows, long_share = _given(job, job.wanted, state.steps, is_short=False)
        own = replace(own, horizon=job.horizon)
        long = yield from without_drafts(solve_in_parts(own, [self.smooth], state.long, None, keeps_last=False))
        is_solved = job.wanted & (long.error[rows] <= job.accuracy)
        if not bool(is_solved.any()):
            return None
        own, short_rows, share = _given(job, is_solved, state.steps, is_short=True)
        own = replace(own, accuracy=accuracy_for(job.accuracy, float(share[is_solved].max())))
        short = yield from without_drafts(solve_by_particles(own, state.short))
        states = is_solved.nonzero()[:, 0]
        found = all_particles(short.solution[short_rows[states]], Spacing.enough_for(own.accuracy))
        weight = (long_share / (long_share + share))[states, None]
        atoms = Atoms(found.atoms, found.probs)
        width = atoms.quantiles(weight.new_tensor([0.1, 0.9]).repeat(len(states), 1)).diff(dim=1)
        blur = (_BLUR * width).masked_fill_(width <= 0, torch.inf)
        mixed = Mixed(atoms, long.solution[rows[states]].compacted(), weight, blur)
        place = torch.searchsorted(states, job.states()).clamp_(max=len(states) - 1)
        error = torch.maximum(long.error[rows], short.error[short_rows] * share).masked_fill_(~is_solved, torch.inf)
        solution = Stitched((mixed,), place * 0, place)
        # An exact step reads the short episodes' density best. It needs the laws of all next states.
        is_whole = job.horizon is None and bool((is_solved | job.edges.idle).all())
        return Answer(solution, error, FARTHEST_LEVEL, solution if is_whole else None, work=short.work)


def _short_steps(job: Job) -> int:
    """Where some steps pay fixed rewards, it takes more of them to sum as many densities, if that is affordable."""
    edges, enough = job.edges, 1.01 * _FACTOR**_SHORT
    goes_on = (edges.discount > 0).to(F64)
    # Beyond half of an episode, particles might as well take all of it.
    room = LIMITS.table_entries // (16 * Spacing.enough_for(job.accuracy).size * edges.rows)
    most = linear.steps_to_fade(edges, 1.0, FARTHEST_LEVEL, min(2 * room, job.horizon or LIMITS.steps)) // 2
    if most <= _SHORT:
        return _SHORT
    fading = replace(edges, discount=torch.where(edges.rewards.flag("discrete"), goes_on, goes_on * _FACTOR))
    steps = linear.steps_to_fade(fading, 1.0, enough, most)
    return steps if _SHORT < steps < most else _SHORT


def _given(job: Job, wanted: Tensor, short: int, is_short: bool) -> tuple[Job, Tensor, Tensor]:
    """The model, given that the episode is short or that it is not; and the row and the chance (S,) of each state."""
    edges, count = job.edges, job.edges.rows
    goes_on, chance = edges.discount > 0, edges.prob.new_full((count,), float(not is_short))
    layers = [replace(edges, rows=count * (short + 1))]
    for steps in range(1, short + 1):
        ahead = torch.where(goes_on, chance[edges.target], float(is_short)).to(F64)
        chance = edges.total(ahead)
        source, target = edges.source + steps * count, edges.target + (steps - 1) * count
        layer = replace(layers[0], source=source, target=target, prob=edges.prob * ahead / chance[edges.source])
        layers.append(layer.where(layer.prob > 0))
    whole = Edges.joined(layers)
    whole = whole.with_stops(whole.starts.diff() == 0)
    is_asked = torch.nn.functional.pad(wanted, (short * count, 0))
    kept = graph.reached_from(whole, is_asked).nonzero()[:, 0]
    rows = torch.searchsorted(kept, job.states() + short * count).clamp_(max=len(kept) - 1)
    return Job(whole.restricted(kept), is_asked[kept], job.accuracy, options=job.options), rows, chance
