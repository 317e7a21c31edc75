"""The general strategy: each state has its own particles, in cells that follow its quantiles, for any rewards.

No cell holds more than the accuracy, or than an eighth of its level in a tail, and an outcome as heavy as a cell stays
exact. Coarse steps forget the start; full ones then go on until the laws stop moving. The estimate of the error is the
largest of the cells' size, the last movement, and any mass that a convolution left in one lump. If a heavy outcome
was lost because the paths to it were light (`heavy_outcomes.py`), the solve is repeated with finer cells.
"""

import functools
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.memory import total_memory
from .._core.tensors import F64, ROUNDING, any_on_host, whole_number
from ..bellman.particles.general import GeneralStep
from ..kernels import reading
from ..kernels.condense import widened
from ..laws.atoms import Atoms
from ..laws.base import Solution, all_particles, padded
from ..laws.combined import Stitched
from ..laws.distribution import ReturnDistribution
from ..laws.spacing import FARTHEST_LEVEL, USUAL_TAILS, Spacing, Tails
from ..methods.plan import Tick
from ..model import graph, linear
from ..model.edges import Edges
from ..model.outline import Outline
from ..model.simplify import bisimulation_classes
from .base import Answer, Job, Slot, Steps, Strategy
from .heavy_outcomes import missing_atoms
from .kinds import blending, heavy_atoms, reward_unit

# A step counts for at least this many outcomes.
_STEP_WORK = 8000
# Coarse steps towards the whole return are reported only once they add up to this many.
_TICK_WORK = 2_000_000
# In torch, a layer of its own takes as long as this many.
_LAYER_WORK = 25_000
# Sorting an outcome takes as long as moving this many numbers along an edge.
_SORT_WORK = 8
# Coarse steps leave this share of a reward's unit of the start's error. Full ones go on at most until the second.
_WARM, _EXACT = 1e-4, 1e-7
# Where lumps even out, a start with the right mean leaves an error of second order, so this much may remain;
# and in a far tail the second figure.
_WARM_BLENDED, _WARM_TAIL = 3e-3, 0.02
_COARSEST, _COPIES = 24, 6
#: With at most this many edges and steps, every outcome may fit, so no step is coarse.
SHORT_RUN = 64
# With noise, at least this many full steps are taken.
_LEAST_NOISY = 4
# Lumps count as evened out when one sequence of rewards carries at most this share of them.
_BLENDED = 0.03
# A cell in the middle of a bell is this wide, in standard deviations times its mass.
_CELL_WIDTH, _MARGIN = 2.5, 6
# If this many steps are full, their errors add up, so their cells are halved where that is affordable.
_MANY_FULL = 128
# A step that one sequence of rewards carries with a weight of 2^-k may follow its tails 2^k times less far, and have
# cells 2^k times as large, up to the first figure. Past the second, k counts half, since the steps' errors add up.
_ROUGHEST, _DROP = 0.06, 3
# If one sequence keeps the weight of the farthest level for more steps than this, their errors add up in the tails.
_LONG_RUN = 48
# Where episodes end, a far tail may be as steep as that of a bell with this many times less variance.
_STEEP = 10
# The movement is measured every so many steps, after a sideways shift of this share of what the promise allows.
_LOOK, _SHIFT = 2, 0.02
# In cells: the movement at which the laws count as settled (cutting a law anew moves it by up to about 1), and the
# lump that is still within the accuracy.
_SETTLED, _LUMP = 1.05, 1.8
# Far out in a heavy tail that noise can reach the first figure. It shows by not falling for this many looks.
_NOISE, _PLATEAU = 1.25, 3
# Each repeat has cells this much finer, up to the second figure in all.
_FINER, _FINEST = 3, 9
_LOOSEST = 0.02
# A step's change is measured on this many slices of a law.
_SLICES = 32
# Heavy outcomes leave most cells empty, so merged rows are short, but all are as wide as the longest exact one. Once
# the laws are no longer exact, such a row may take only this share of the size.
_ROOM = 0.125


@dataclass
class Run:
    """One solve with one size of cells, after `step` steps. Tensors are (R,), for the rows that it solves."""

    now: Atoms
    before: Atoms
    #: The laws at the last look, and how many cells they had moved by then.
    seen: Atoms
    moved: Tensor
    #: The most cells that one convolved particle stands for.
    lump: Tensor
    cells: int
    #: The share of the paths that are left, if the edges' rows sum to less than 1.
    mass: Tensor | None
    step: int = 0
    work: float = 0.0
    #: The largest movement at each look.
    looks: list[float] = field(default_factory=list)
    has_merged: bool = False
    is_done: bool = False


@dataclass
class GeneralProgress:
    #: How many times finer than the accuracy the cells are.
    finer: int = 1
    #: The bisimulation classes are kept, since sums on a device may round otherwise in another run.
    classes: tuple[Tensor, Tensor] | None = None
    run: Run | None = None

    @property
    def work(self) -> float:
        return self.run.work if self.run else 0.0


class General(Strategy[GeneralProgress]):
    name = "particles"
    merges = True

    def efforts(self, job: Job) -> int:
        return 2 if job.size else 4

    def applies(self, job: Job) -> Tensor:
        return job.wanted

    def solve(self, job: Job, slot: Slot[GeneralProgress]) -> Steps[Answer | None]:
        return (yield from solve_by_particles(job, slot))


@dataclass(frozen=True)
class _Model:
    """What is left to solve of a job: one of each bisimulation class, with solved states standing still."""

    edges: Edges
    #: Each of its rows as a state of the job, and each state of the job as a row.
    states: Tensor
    row: Tensor
    frozen: Tensor

    @classmethod
    def of(cls, job: Job, progress: GeneralProgress) -> "_Model":
        edges, frozen = job.edges, job.nowhere() if job.known is None or job.horizon else ~job.wanted
        if any_on_host(frozen, otherwise=True):
            edges = edges.where(~frozen[edges.source]).with_stops(frozen)
        live = graph.reached_from(edges, job.wanted).nonzero()[:, 0]
        edges = edges.restricted(live)
        is_marked = frozen[live] | (job.horizon is not None and job.initial is not None)
        progress.classes = progress.classes or bisimulation_classes(edges, (live + 1) * is_marked)
        classes, heads = progress.classes
        edges, row = edges.select(heads), torch.zeros_like(job.states())
        row[live] = classes
        return cls(replace(edges, target=classes[edges.target]), live[heads], row, frozen[live[heads]].nonzero()[:, 0])

    def spread(self, particles: ReturnDistribution) -> Solution:
        return Stitched((Atoms(particles.atoms, particles.probs),), torch.zeros_like(self.row), self.row)


@dataclass(frozen=True)
class _Schedule:
    """`warm` coarse steps; then between `least` and `most` full ones. The start's error halves in `halving` steps."""

    warm: int
    least: int
    most: int
    halving: float
    #: The doublings of the cells that a step may have, by the number of steps after it; and how they go on.
    doublings: tuple[float, ...]
    rate: float
    is_discrete: bool
    unit: float
    #: With each step after it, a law's share of the variance falls by this factor, and episodes end at this rate.
    kept: float
    ending: float

    @classmethod
    def of(cls, job: Job, edges: Edges, outline: Outline, unit: float) -> "_Schedule":
        fading, horizon = Outline(edges), job.horizon
        ratio = min(1.0, unit / max(float(outline.bulk[1].max()), 1e-300))
        most = fading.steps_to_fade(max(1e-16, _EXACT * ratio / 10), horizon or LIMITS.steps)
        most = horizon if horizon is not None and job.initial is not None else most
        listed = edges.listed if edges.is_listable else edges
        # An end does not help to forget a tail, which is made of the paths that do not end.
        halving = math.inf if edges.gamma == 1 else max(1.0, math.log(0.5) / math.log(max(edges.gamma, 1e-9)))
        longest = heavy_atoms(listed, job.accuracy / 4, horizon, horizon or fading.steps_to_fade(1e-17))[1]
        most, is_discrete = max(most, longest), edges.is_discrete
        # A step may be as much coarser as the steps after it even out its lumps.
        outcomes = most * len(listed) * 2 * Spacing.enough_for(job.accuracy).size
        is_unfaded = horizon is not None and is_discrete and edges.gamma**most > _BLENDED
        if job.effort or (is_unfaded and outcomes <= LIMITS.full_outcomes):
            carried = [1.0] * most
        else:
            felt = max(longest, fading.steps_to_fade(max(1e-16, _BLENDED * ratio), most))
            width = _CELL_WIDTH * job.accuracy * math.sqrt(min(most, 1 / max(1 - edges.gamma**2, 1e-300)))
            # Under a horizon no last steps show whether the coarse ones were forgotten, so there is a margin.
            carried = blending(listed, _BLENDED, felt, width * (1 if horizon is None else _MARGIN), horizon is not None)
        doublings = tuple(-math.log2(max(weight, 1e-9)) for weight in carried)
        rate = max(1e-3, doublings[-1] / max(1, len(doublings) - 1))
        least = max(2, sum(x < 1 for x in doublings)) if is_discrete else max(len(doublings) + 1, _LEAST_NOISY)
        if is_discrete and longest > 0 and most <= SHORT_RUN and len(listed) <= SHORT_RUN:
            least = most
        is_fading = is_discrete and edges.has_ends
        lasting = linear.steps_to_fade(edges, 1e-9, FARTHEST_LEVEL, 2 * most) if is_fading else math.inf
        ending = -math.log(FARTHEST_LEVEL) / lasting
        common = halving, doublings, rate, is_discrete, unit, edges.gamma**2, ending
        if horizon is not None:
            least = min(most, least)
            return cls(horizon - least, least, least, *common)
        level = _WARM if outline.heavy or carried[-1] > _BLENDED else _WARM_BLENDED
        warm = most if edges.gamma == 1 else max(longest, fading.steps_to_fade(max(1e-16, level * ratio)))
        if 0 < edges.gamma < 1:  # a far tail is made of the episodes that go on, so only the discount fades it
            discounted = math.ceil(math.log(_WARM if is_discrete else _WARM_TAIL) / math.log(edges.gamma))
            # Towards the end of a support, levels fall with each further step of one sequence, however little it adds.
            unlikely = -math.log2(_WARM_TAIL * FARTHEST_LEVEL) / rate if is_discrete else 0
            longer = max(discounted, math.ceil(min(unlikely, math.log(ROUNDING) / math.log(edges.gamma))))
            warm = max(warm, fading.steps_to_fade(_WARM_TAIL * FARTHEST_LEVEL, longer))
        return cls(max(0, warm - least), least, max(most, least), *common)

    def finest(self, accuracy: float, layers: int = 0) -> Spacing:
        is_long = min(self.most, -math.log2(FARTHEST_LEVEL) / self.rate) + layers > _LONG_RUN
        return Spacing.enough_for(accuracy, Tails(USUAL_TAILS.share / (1 + is_long)))

    def spacing(self, k: int, full: Spacing) -> Spacing:
        """The size falls with the weight that a step's error still has at the end."""
        if k > self.warm:
            return full
        after, last = self.warm + self.least - k, len(self.doublings) - 1
        doublings = min(30, int(self.doublings[min(after, last)] + max(0, after - last) * self.rate))
        # Merging keeps three moments, but a convolution only the mean, so its errors take longer to forget.
        drop = min(doublings, (doublings + _DROP) // 2 if self.is_discrete else _DROP)
        accuracy = min(full.accuracy * 2**drop, _ROUGHEST)
        # Many sequences make a far tail together. This law's own level in them rises only as its share falls.
        depth = math.log(full.tails.floor)
        depth = max(depth + self.ending * after, depth * min(1.0, (_STEEP if self.ending else 1) * self.kept**after))
        floor = min(full.tails.floor * 2**doublings, math.exp(min(depth, 0))) if self.is_discrete else full.tails.floor
        coarse = Spacing.enough_for(max(accuracy, full.accuracy), Tails(full.tails.share, min(floor, 0.1)))
        size = coarse.size * full.size // Spacing.enough_for(full.accuracy, full.tails).size
        # Until no single sequence of rewards has the weight of the farthest level, the discount fades nothing.
        faded = max(0.0, min(after + math.log2(FARTHEST_LEVEL) / self.rate, self.warm - k))
        halvings = min(30, int(faded / (2 * self.halving) + (min(2, faded / 2) if self.is_discrete else 0)))
        return coarse.resized(max(min(_COARSEST // 3, full.size), size >> halvings))

    def expected_steps(self, accuracy: float) -> float:
        """As full steps."""
        full, stride = self.finest(accuracy), 1 + self.warm // 64
        sizes = [self.spacing(k, full).size for k in range(self.warm, 0, -stride)]
        return self.least + min(stride * sum(sizes) / full.size, 40)


def accuracy_for(accuracy: float, share: float) -> float:
    """For a part of a law that has at most `share` of the mass: the rarer it is, the less exact it need be."""
    return min(_LOOSEST, 0.9 * accuracy / max(share, 1e-300))


def solve_by_particles(job: Job, slot: Slot[GeneralProgress], is_partial: bool = False) -> Steps[Answer]:
    """With `is_partial`, rows of a horizon's edges may sum to less than 1, and the laws are those of the paths left."""
    unit = reward_unit(job.edges)
    while True:
        progress = slot.value = slot.value or GeneralProgress(_FINER ** max(0, job.effort - 1))
        finer = progress.finer
        answer = yield from solve_once(replace(job, accuracy=job.accuracy / finer), progress, unit, is_partial)
        if answer.resolved == 0 or bool((answer.error > job.accuracy).all()):
            return answer
        lost = 2 * missing_atoms(job, answer.solution, progress.work / 4, is_partial)
        may_repeat = finer < _FINEST and job.size is None and bool((answer.error <= job.accuracy / finer).all())
        if not may_repeat or bool((lost <= job.accuracy).all()):
            return answer._replace(error=torch.maximum(answer.error, lost))
        slot.value = GeneralProgress(finer * _FINER)


def solve_once(job: Job, progress: GeneralProgress, unit: float, is_partial: bool = False) -> Steps[Answer]:
    """Without the check for lost atoms. The laws may be shifted by the accuracy times `unit`."""
    model = _Model.of(job, progress)
    outline = Outline(job.edges, job.horizon, job.initial)
    edges = model.edges
    # States that no loop leads to take one step each, after the others have settled.
    is_layered = job.horizon is None and job.size is None
    layers = graph.layers_above_loops(edges, 2 * Outline(edges).steps_to_fade(_EXACT)) if is_layered else []
    above = torch.cat([model.row[:0], *layers])
    inner = torch.ones_like(edges.idle).index_fill_(0, above, False).nonzero()[:, 0]
    core = edges.restricted(inner)
    # A layer whose rows each have one fixed reward only moves the laws below it.
    mixes = (edges.starts.diff() > 1) | (edges.total((~edges.rewards.flag("fixed")).to(F64)) > 0)
    depth = int(torch.stack([mixes[rows].any() for rows in layers]).sum()) if layers else 0
    step, schedule = GeneralStep(core, job.options), _Schedule.of(job, core, outline, unit)
    needed = schedule.finest(job.accuracy, depth)
    a_cell = 2 * step.work * max(1.0, schedule.expected_steps(job.accuracy)) + 2 * (len(edges) - len(core))
    outcomes = a_cell * needed.size + _STEP_WORK * (schedule.warm + schedule.least)
    step.expect(math.inf if job.edges.rows >= LIMITS.plain_states else outcomes)
    affordable = min(
        LIMITS.sorted_outcomes / a_cell,
        total_memory(edges.device) / (32 * _COPIES * edges.rows),
    )
    finer = 2 if schedule.least + depth > _MANY_FULL and 8 * needed.size <= affordable else 1
    cells = max(_COARSEST, min(finer * needed.size, int(affordable)))
    step.finest = needed.resized(cells) if job.size is None else None
    frozen = torch.searchsorted(inner, model.frozen)
    known = None if job.known is None or not len(frozen) else job.known[model.states[model.frozen]]

    @functools.lru_cache(maxsize=1)
    def listed(size: int) -> ReturnDistribution | None:
        return None if known is None else all_particles(known, needed.resized(2 * size))

    def advance(step: GeneralStep, later: ReturnDistribution, k: int) -> tuple[ReturnDistribution, Tensor, Spacing]:
        limit = None if job.size is None else whole_number(job.size(k), f"the size at step {k}")
        full = cells if limit is None else max(1, limit // 2)
        spacing = schedule.spacing(k, needed.resized(full))
        limit = limit if k > schedule.warm else None
        room = _ROOM if run.has_merged and limit is None else 1.0
        found = step(later, spacing, limit, k > schedule.warm, run.mass, room)
        run.has_merged |= step.has_merged
        return *found, spacing

    # A checkpoint of an earlier release may have had more rows in its run.
    if progress.run is None or len(progress.run.now) != core.rows:
        start = _start(job, outline, model.states[inner], step, needed.resized(cells))
        mass = core.prob.new_ones(core.rows) if is_partial else None
        zero = core.prob.new_zeros(core.rows)
        progress.run = Run(start, start, start, zero, zero, cells, mass)
    run, sums, shown = progress.run, None, progress.run.work
    levels = torch.linspace(0, 1, _SLICES + 1, dtype=F64, device=edges.device)
    while not run.is_done:
        k = run.step + 1
        # A coarse step reads the solved states as coarsely.
        fixed = listed(schedule.spacing(k, needed.resized(cells)).size) if len(frozen) else None
        before = _with_rows(run.now.particles(needed), frozen, fixed)
        now, lump, spacing = advance(step, before, k)
        if run.mass is not None:
            run.mass = core.total(torch.where(core.discount > 0, run.mass[core.target], 1.0))
        run.now = Atoms(now.atoms, now.probs)
        run.before = Atoms(before.atoms, before.probs)
        run.step = k
        run.lump = lump
        run.cells = spacing.size
        run.work += max(_STEP_WORK, step.work * now.size)
        _judge(job, run, schedule, spacing, step.is_compiled)
        if job.horizon is None and job.size is None and k < schedule.warm and run.work - shown < _TICK_WORK:
            sums = None
            continue
        now, shown = _with_rows(now, frozen, fixed), run.work
        draft = None if layers else model.spread(now)
        earlier = _slice_sums(before, levels, step.is_compiled) if sums is None else sums
        sums = _slice_sums(now, levels, step.is_compiled)
        yield Tick(now.size, float((sums - earlier).abs_().sum(1).max()), draft)

    now, later, lump = run.now.particles(needed), run.before.particles(needed), run.lump
    moved, fixed = run.moved, listed(cells)
    now = step.tidied(now)
    if layers:
        settled = _lists(_with_rows(now, frozen, fixed))
        atoms, probs = (x.new_zeros(edges.rows, x.shape[1]).index_copy_(0, inner, x) for x in settled)
        lump, moved = lump.new_zeros(edges.rows).index_copy_(0, inner, lump), moved.max().expand(edges.rows)
        for rows in layers:
            check_time()
            own = edges.select(rows)
            targets, target = own.target.unique(return_inverse=True)
            layer = GeneralStep(replace(own, target=target), job.options)
            layer.expect(a_cell * needed.size + _LAYER_WORK * len(layers))
            later = ReturnDistribution.unchecked(atoms[targets], probs[targets])
            found, lump[rows], _ = advance(layer, later, max(run.step, schedule.warm) + 1)
            if found.size > atoms.shape[1]:
                atoms, probs = widened(atoms, probs, found.size + (len(layers) > 1) * found.size // 16)
            atoms[rows], probs[rows] = _lists(padded(layer.tidied(found), atoms.shape[1]))
            run.work += max(_STEP_WORK, layer.work * found.size)
        now = later = ReturnDistribution.unchecked(atoms, probs)
    elif job.horizon is None:
        later = _with_rows(now, frozen, fixed)
    is_exact = fixed is None and not schedule.warm and not run.has_merged
    is_faded = job.horizon is None and run.step - schedule.warm >= schedule.most
    error = torch.maximum(moved * (not is_faded) / _SETTLED, lump / _LUMP).mul_(job.accuracy)
    error.clamp_(min=ROUNDING * run.step)
    if not is_exact:
        # A Gauss rule's CDF is off by less than its heaviest weight (Chebyshev, Markov and Stieltjes).
        cell = needed.resized(run.cells).bounds(edges.device).diff().max()
        coarseness = needed.size / run.cells
        error = torch.maximum(error * max(1.0, coarseness), now.probs.amax(1).clamp(max=cell) * finer)
        # Too few cells break the promise in the tails, whatever the middle looks like.
        error = error.clamp_(min=coarseness * job.accuracy * (coarseness > 1))
    resolved = 0.0 if is_exact and (job.horizon or not bool(run.moved.any())) else FARTHEST_LEVEL
    proved = torch.full_like(job.wanted, is_exact and job.horizon is not None)
    work = _SORT_WORK * run.work
    return Answer(model.spread(now), error[model.row], resolved, model.spread(later), proved, work)


def _start(job: Job, outline: Outline, states: Tensor, step: GeneralStep, spacing: Spacing) -> Atoms:
    centre = outline.bulk[0][states]
    if job.initial is None:
        return Atoms.points(centre if job.horizon is None else torch.zeros_like(centre))
    given = job.initial[states].to(dtype=F64)
    # A guess is moved to the right place, which would otherwise take longest to find.
    shift = 0.0 if job.horizon is not None else (centre - (given.median if outline.heavy else given.mean))[:, None]
    return Atoms(given.atoms + shift, given.probs.contiguous())


def _slice_sums(particles: ReturnDistribution, levels: Tensor, is_compiled: bool) -> Tensor:
    """The integrals (R, K) of the quantile functions over the slices between even `levels`."""
    _, sums, middle = reading.cells(particles.atoms, particles.probs, levels, is_compiled)
    return (sums[:, 1:] - sums[:, :-1]).add_(middle, alpha=1 / _SLICES)


def _lists(particles: ReturnDistribution) -> tuple[Tensor, Tensor]:
    return particles.atoms, particles.probs


def _with_rows(particles: ReturnDistribution, rows: Tensor, own: ReturnDistribution | None) -> ReturnDistribution:
    if own is None:
        return particles
    particles, own = (padded(x, max(particles.size, own.size)) for x in (particles, own))
    atoms, probs = particles.atoms.index_copy(0, rows, own.atoms), particles.probs.index_copy(0, rows, own.probs)
    return ReturnDistribution.unchecked(atoms, probs)


def _judge(job: Job, run: Run, schedule: _Schedule, spacing: Spacing, is_compiled: bool) -> None:
    """Decide whether the step that was just taken is the last."""
    full = run.step - schedule.warm
    if job.horizon is not None:
        run.is_done = run.step >= job.horizon
        return
    is_spent = run.work > 2 * LIMITS.sorted_outcomes or run.step >= LIMITS.steps
    if full >= schedule.most and schedule.most < LIMITS.steps:
        run.is_done = True
        run.moved = run.moved.clamp(max=_SETTLED)
    elif is_spent and full < schedule.least:
        run.is_done = True
        run.moved = torch.full_like(run.moved, math.inf)
    elif full == schedule.least - 1:
        run.seen = run.now
    elif full >= schedule.least and ((full - schedule.least) % _LOOK == 0 or is_spent):
        slack = _SHIFT * job.accuracy * schedule.unit
        bounds = spacing.bounds(run.now.device)
        moved = reading.movement(run.now.lists, run.seen.lists, bounds, FARTHEST_LEVEL / 4, slack, is_compiled)
        looks = run.looks = [*run.looks, float(moved.max())]
        if len(looks) > _PLATEAU and looks[-1] <= _NOISE and min(looks[-_PLATEAU:]) > 0.9 * min(looks[:-_PLATEAU]):
            moved = moved.clamp(max=_SETTLED)
        run.seen = run.now
        run.moved = moved
        run.is_done = float(moved.max()) <= _SETTLED or is_spent
