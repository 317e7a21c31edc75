"""The law of the return under rules whose first reward is noisy: masses on one even grid of totals, carried forward.

A reward is split between the two nodes beside it, which keeps its mean. The variance that this adds is taken out again
by a second difference, so the error does not grow with the steps.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ragged, sparse
from ..bellman.pairs import by_next_state, next_states
from ..kernels.masses import Runs, carried
from ..laws.distribution import ReturnDistribution
from ..model.edges import Edges
from ..rewards.table import Rewards
from .progress import Progress
from .rules import Rules
from .submodel import SubModel

# Nodes to the spread of the return: this many on all edges, within these limits.
_WORK, _PER_SPREAD = 2e5, (48, 128)
# Nodes to the interquartile range of a first reward whose density is Lipschitz, and of any other.
_PER_NOISE = {True: 6, False: 64}
_MAX_NODES, _NEGLIGIBLE, _FAR_LEVEL = 1 << 14, 1e-11, 1e-12
# The rest of a return is replaced by its mean once it has this share of a cell as its spread, or hardly any mass.
_LEFT_SPREAD, _LEFT_MASS = 0.5, 1e-9
# The result has this many atoms a cell.
_ATOMS = 32


def play_on_grid(submodel: SubModel, rules: Rules, progress: Progress) -> ReturnDistribution | None:
    """None if the return may have an atom, or needs too many nodes."""
    choices, gamma, states = submodel.at(0), submodel.gamma, submodel.start.nonzero()[:, 0]
    edges, mass, first, step = choices.edges, submodel.start[states, None], 0, 0
    opening = edges.rewards[edges.entries(states * choices.width + rules.choose(states, 0, mass[:, 0] * 0, gamma))[1]]
    if submodel.choices.edges.rewards.tail_power <= 2 or not bool(opening.peak.isfinite().all()):
        return None
    noise = min(float(opening.tail_quantiles(0.25).diff(dim=1).min()), 0.54 / float(opening.peak.max()))
    nodes = max(_PER_SPREAD[0], min(_PER_SPREAD[1], _WORK / len(edges)))
    cell = min(submodel.scale / nodes, noise / _PER_NOISE[bool((opening.holder >= 1).all())])
    ended: list[tuple[int, Tensor]] = []
    arrivals = {id(stage): _Arrivals(stage.edges, len(stage)) for stage in submodel.stages}
    progress.begin("law", submodel.horizon or submodel.outline.steps_to_fade(_LEFT_SPREAD * cell / submodel.spread))
    live, work = torch.tensor([[0, 1]], device=mass.device).repeat(len(states), 1), 0.0
    while len(states) and step < (submodel.horizon or LIMITS.steps):
        if gamma**step * submodel.spread <= _LEFT_SPREAD * cell or (step % 8 == 0 and float(mass.sum()) <= _LEFT_MASS):
            break
        choices, work = submodel.at(step), work + mass.numel()
        totals = torch.arange(first, first + mass.shape[1], dtype=F64, device=mass.device) * cell
        rows, runs = _by_choice(rules, states, step, rules.budget(totals, step, gamma), live, choices.width)
        factor, is_compiled = max(gamma**step, 1e-200) / cell, work >= LIMITS.plain_particles
        if (found := arrivals[id(choices)].after(rows, runs, mass, factor, is_compiled)) is None:
            return None
        states, mass, live, shift = found
        if int(states[-1]) == len(choices):
            ended.append((first + shift, mass[-1].clone()))
            states, mass, live = states[:-1], mass[:-1], live[:-1]
        low, high = (int(live[:, 0].min()), int(live[:, 1].max())) if len(states) else (0, 0)
        states = states if high > low else states[:0]
        mass, live, first, step = mass[:, low:high], live - low, first + shift + low, step + 1
        progress.tick()
    if step == LIMITS.steps and submodel.horizon is None:
        return None
    if len(states):
        rest = Rewards.constant(submodel.mean_at(step)[1][states] * gamma**step / cell)
        shift, kernels = _kernels(rest, *_reach(rest))
        size = mass.shape[1] + kernels.shape[1] - 1
        waves = (torch.fft.rfft(mass, size) * torch.fft.rfft(kernels, size)).sum(0)
        ended.append((first + shift, torch.fft.irfft(waves, size)))
    return _as_particles(ended, cell)


def _by_choice(
    rules: Rules, states: Tensor, step: int, budgets: Tensor, live: Tensor, width: int
) -> tuple[Tensor, Runs]:
    """The choices (R,) that are made, as rows of the edges, and the run of `live` (B, 2) nodes that makes each.

    The `budgets` (N,) fall, so an entry of the rules holds on a run of nodes.
    """
    starts, floor, choice = rules.at(step)
    origin, entry = ragged(starts, states)
    stop = torch.searchsorted(-budgets, -floor[entry], right=True)
    start = stop.roll(-1).masked_fill_(entry + 1 == starts[states + 1][origin], 0)
    start, stop = torch.maximum(start, live[origin, 0]), torch.minimum(stop, live[origin, 1])
    used = (start < stop).nonzero()[:, 0]
    return (states[origin] * width + choice[entry])[used], Runs(origin[used], start[used], stop[used])


class _Arrivals:
    """Edges that bring one law to one place share a convolution. Place `count` is the end."""

    def __init__(self, edges: Edges, count: int) -> None:
        law, self.laws = edges.rewards.distinct
        place = next_states(edges, count)
        self.edges, (self.arrival, heads) = edges, by_next_state(edges, place)
        self.place, self.law = place[heads], law[heads]

    def after(
        self, rows: Tensor, runs: Runs, mass: Tensor, factor: float, is_compiled: bool
    ) -> tuple[Tensor, Tensor, Tensor, int] | None:
        """The places (B,), their masses and live nodes, and the move of the first node, after the choices `rows` (R,).

        A reward of 1 is `factor` cells.
        """
        origin, edge = self.edges.entries(rows)
        used, pair = self.arrival[edge].unique(return_inverse=True)
        (kinds, kind), (places, goal) = (x[used].unique(return_inverse=True) for x in (self.law, self.place))
        laws = self.laws[kinds]
        laws = replace(laws, loc=laws.loc * factor, scale=laws.scale * factor)
        low, high = _reach(laws)
        if not mass.shape[1] + high - low <= _MAX_NODES:
            return None
        shift, kernels = _kernels(laws, low, high)
        mixing = sparse(pair, origin, self.edges.prob[edge], (len(used), len(rows)))
        return places, *carried(mass, runs, mixing, goal, kernels, kind, _NEGLIGIBLE / 100, is_compiled), shift


def _reach(laws: Rewards) -> tuple[float, float]:
    low, high = torch.stack(laws.tail_quantiles(_FAR_LEVEL).aminmax()).tolist()
    return low, high


def _kernels(laws: Rewards, low: float, high: float) -> tuple[int, Tensor]:
    """The first of the whole numbers that hold `laws`, and weights (L, K) on them with their means and variances."""
    first = math.floor(low) - 2
    lags = torch.arange(first - 1, math.ceil(high) + 4, dtype=F64, device=laws.loc.device)
    weights = laws.stop_loss(lags.expand(len(laws), -1), None).diff(n=2, dim=1)
    added = (weights * (lags[1:-1] - laws.mean[:, None]) ** 2).sum(1) - laws.variance
    return first, weights - added.clamp_(0, 0.25)[:, None] / 2 * torch.nn.functional.pad(weights, (1, 1)).diff(
        n=2, dim=1
    )


def _as_particles(parts: list[tuple[int, Tensor]], cell: float) -> ReturnDistribution:
    first = min(start for start, _ in parts)
    mass = parts[0][1].new_zeros(max(start + len(part) for start, part in parts) - first)
    for start, part in parts:
        mass[start - first : start - first + len(part)] += part
    # The density is linear between the nodes, which adds the variance 1 / 6; that is taken out first.
    mass = torch.nn.functional.pad(mass, (1, 1))
    mass = (mass - torch.nn.functional.pad(mass, (1, 1)).diff(n=2) / 12).clamp_(min=0)
    shares = (torch.arange(_ATOMS, dtype=F64, device=mass.device) + 0.5) / _ATOMS
    probs = torch.lerp(mass[:-1, None], mass[1:, None], shares).flatten()
    atoms = (torch.arange(len(probs), dtype=F64, device=mass.device) + 0.5) / _ATOMS + (first - 1)
    is_kept = probs > _NEGLIGIBLE / 100
    return ReturnDistribution.unchecked(atoms[is_kept] * cell, probs[is_kept] / probs[is_kept].sum())
