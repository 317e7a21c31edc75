"""Long models without loops, such as one that changes with the step: one backward pass, a layer of states at a time.

Only the laws that a higher layer still needs are held. Outcomes merge as in `general.py`. Once any have merged, the
likely ones are also listed exactly, to see that no heavy outcome of light paths is lost.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import ROUNDING, snapped_in_order
from ..bellman.particles.listing import Listing
from ..bellman.particles.outcomes import rule_for
from ..kernels import merge
from ..kernels.condense import widened
from ..laws.atoms import Atoms
from ..laws.combined import Stitched
from ..laws.spacing import FARTHEST_LEVEL, USUAL_TAILS, Spacing, Tails
from ..methods.plan import Tick
from ..model import graph
from ..model.edges import Edges
from .base import Answer, Job, Slot, Steps, Strategy
from .heavy_outcomes import LIGHTEST, lacking
from .kinds import only_listed

# With fewer layers, or with more than this share of the states asked for, the other strategies do as well.
_LEAST_LAYERS, _WANTED_SHARE = 24, 0.1
_LAYERS_A_TICK = 32
# Each further answer has cells this much finer.
_FINER = 2.5
# A layer counts for at least so many outcomes, each of which takes as long as moving so many numbers along an edge.
_LAYER_WORK, _SORT_WORK = 10_000, 8


@dataclass
class LayersProgress:
    """The first of the `laws` is a point at 0, and the others are those of the states `held`."""

    held: Tensor
    laws: Atoms
    #: The likely outcomes of `laws`; None while those are exact.
    likely: Listing | None = None
    done: int = 0
    work: float = 0.0


class Layers(Strategy[LayersProgress]):
    name = "layers"
    is_for_discrete = True

    def may_apply(self, job: Job) -> bool:
        return job.horizon is None and job.edges.rows >= _LEAST_LAYERS and super().may_apply(job)

    def efforts(self, job: Job) -> int:
        return 3

    def applies(self, job: Job) -> Tensor:
        if float(job.wanted.sum()) > _WANTED_SHARE * job.edges.rows or _layers(job.edges) is None:
            return job.nowhere()
        return only_listed(job.edges)

    def solve(self, job: Job, slot: Slot[LayersProgress]) -> Steps[Answer | None]:
        if (layer := _layers(job.edges)) is None:
            return None
        order, device = layer.argsort(stable=True), layer.device
        edges = job.edges.listed.select(order)
        # A state is held until the highest layer that leads to it is done.
        last_use = torch.where(job.wanted, len(layer), layer)
        onward = edges.where(edges.discount > 0)
        last_use.scatter_reduce_(0, onward.target, layer[order][onward.source], "amax")
        rows = torch.nn.functional.pad(layer.bincount().cumsum(0), (1, 0))
        spans = list(zip(pairwise(rows.tolist()), pairwise(edges.starts[rows].tolist())))
        sizes = edges.rewards.loc.abs()
        unit = float(sizes.masked_fill(sizes == 0, sizes.max()).min())
        spacing = Spacing.enough_for(job.accuracy / _FINER**job.effort, Tails(USUAL_TAILS.share / 2))
        rule = rule_for(spacing, None, unit, device)
        is_compiled = 2 * spacing.size * len(edges) >= LIMITS.plain_outcomes
        zero, place = edges.prob.new_zeros(1), torch.zeros_like(layer)
        state = slot.value = slot.value or LayersProgress(order[:0], Atoms.points(zero))
        for number, ((first, stop), (start, end)) in enumerate(spans[state.done :], state.done):
            check_time()
            place[state.held] = torch.arange(1, len(state.held) + 1, device=device)
            discount, prob = edges.discount[start:end], edges.prob[start:end]
            target = place[edges.target[start:end]] * (discount > 0)
            runs = merge.Runs(edges.starts[first : stop + 1] - start, target, edges.rewards.loc[start:end], discount)
            atoms, probs, is_exact = merge.merged(runs, prob, state.laws.lists, None, rule, is_compiled)
            likely = state.likely if is_exact or state.likely is not None else _all_outcomes(state.laws)
            kept = (last_use[state.held] > number).nonzero()[:, 0]
            state.work += max(_LAYER_WORK, len(prob) * state.laws.width)
            state.held, kept = torch.cat([state.held[kept], order[first:stop]]), torch.cat([place[:1] * 0, kept + 1])
            if likely is not None:
                found = likely.along(runs, prob, len(state.laws), is_compiled)
                state.likely = _joined(likely, kept, found.where(found.weight >= LIGHTEST * job.accuracy))
            width = max(atoms.shape[1], state.laws.width if len(kept) > 1 else 1)
            older = state.laws[kept].lists if len(kept) > 1 else Atoms.points(zero).lists
            state.laws = Atoms(*(torch.cat(x) for x in zip(widened(*older, width), widened(atoms, probs, width))))
            state.done = number + 1
            if state.done % _LAYERS_A_TICK == 0:
                yield Tick(width, 1 - state.done / len(spans))
        return _answer(job, state, spacing, unit)


def _layers(edges: Edges) -> Tensor | None:
    """Each state's layer (S,), counted from the bottom. None if there is a loop, or the layers are few."""
    above = graph.layers_above_loops(edges, LIMITS.steps)
    goes_on = edges.discount > 0
    if len(above) < _LEAST_LAYERS or sum(map(len, above)) < len(edges.source[goes_on].unique_consecutive()):
        return None
    sizes = edges.source.new_tensor([len(rows) for rows in above])
    layer = torch.full_like(edges.starts[1:], len(above) + 1)
    layer[torch.cat(above)] = torch.repeat_interleave(sizes) + 1
    # A state that only ends is put just below the lowest that leads to it.
    return layer.scatter_reduce(0, edges.target[goes_on], layer[edges.source[goes_on]] - 1, "amin").unique(
        return_inverse=True
    )[1]


def _all_outcomes(laws: Atoms) -> Listing:
    row, column = (laws.probs > 0).nonzero().unbind(1)
    return Listing(row, laws.lists[0][row, column], laws.probs[row, column])


def _joined(older: Listing, kept: Tensor, new: Listing) -> Listing:
    """The states `kept` (ascending) of `older`, numbered from 0, and after them those of `new`."""
    older = older.take(slice(1)) if len(kept) == 1 else older.where(torch.isin(older.state, kept))
    older = older._replace(state=torch.searchsorted(kept, older.state))
    return Listing(*(torch.cat(x) for x in zip(older, new._replace(state=new.state + len(kept)))))


def _answer(job: Job, state: LayersProgress, spacing: Spacing, unit: float) -> Answer:
    row = torch.zeros_like(job.states()).index_copy_(0, state.held, torch.arange(1, len(state.held) + 1).to(state.held))
    atoms, probs = state.laws.lists
    laws = Atoms(snapped_in_order(atoms, unit), probs)
    error = probs.new_full((len(probs),), ROUNDING * state.done)
    if state.likely is not None:
        # A Gauss rule's CDF is off by less than its heaviest weight.
        error = probs.amax(1).clamp_(max=spacing.bounds(probs.device).diff().max())
        heavy = state.likely.where(state.likely.weight >= job.accuracy)
        error = torch.maximum(error, 2 * lacking(heavy, laws, job.edges.listed))
    solution, is_exact = Stitched((laws,), torch.zeros_like(row), row), state.likely is None
    error = error[row].masked_fill_(row == 0, torch.inf)
    proved, work = torch.full_like(job.wanted, is_exact), _SORT_WORK * state.work
    return Answer(solution, error, 0.0 if is_exact else FARTHEST_LEVEL, None, proved, work)
