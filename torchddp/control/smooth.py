"""The law of the return under rules whose first reward is noisy: masses on one even grid of totals, carried forward.

A reward is split between the two nodes beside it, which keeps its mean. The variance that this adds is taken out again
by a second difference, so the error does not grow with the steps.
"""

import math
from dataclasses import replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, block_size, mix, slices, sparse
from .._core.threads import side_by_side, threads_for
from ..bellman.pairs import by_next_state, next_states
from ..laws.distribution import ReturnDistribution
from ..model.edges import Edges
from ..rewards.table import Rewards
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


def play_on_grid(submodel: SubModel, rules: Rules) -> ReturnDistribution | None:
    """None if the return may have an atom, or needs too many nodes."""
    choices, gamma, states = submodel.choices, submodel.gamma, submodel.start.nonzero()[:, 0]
    edges, mass, first, step = choices.edges, submodel.start[states, None], 0, 0
    opening = edges.rewards[edges.entries(states * choices.width + rules.choose(states, 0, mass * 0, gamma)[:, 0])[1]]
    can_rest = gamma == 1 and submodel.horizon is None and bool(choices.free_loops[0].any())
    if can_rest or edges.rewards.tail_power <= 2 or not bool(opening.peak.isfinite().all()):
        return None
    noise = min(float(opening.tail_quantiles(0.25).diff(dim=1).min()), 0.54 / float(opening.peak.max()))
    nodes = max(_PER_SPREAD[0], min(_PER_SPREAD[1], _WORK / len(edges)))
    cell = min(submodel.scale / nodes, noise / _PER_NOISE[bool((opening.holder >= 1).all())])
    ended: list[tuple[int, Tensor]] = []
    arrivals, spread = (
        _Arrivals(edges.listed if edges.is_listable else edges, len(choices)),
        float(submodel.outline.bulk[1].max()),
    )
    while len(states) and step < (submodel.horizon or LIMITS.steps):
        is_faded = gamma**step * max(spread, submodel.scale) <= _LEFT_SPREAD * cell or float(mass.sum()) <= _LEFT_MASS
        if is_faded and submodel.horizon is None:
            break
        with threads_for(0):
            totals = torch.arange(first, first + mass.shape[1], dtype=F64, device=mass.device) * cell
            choice = rules.choose(states, step, totals.repeat(len(states), 1), gamma)
            shares = mass.new_zeros(len(states), choices.width).scatter_add_(1, choice, mass.abs())
            row, slot = (shares > _NEGLIGIBLE / 100).nonzero().unbind(1)
            taken = mass.index_select(0, row).mul_(choice.index_select(0, row) == slot[:, None])
            found = arrivals.after(states[row] * choices.width + slot, taken, max(gamma**step, 1e-200) / cell)
        if found is None:
            return None
        states, mass, shift = found
        if int(states[-1]) == len(choices):
            ended.append((first + shift, mass[-1].clone()))
            states, mass = states[:-1], mass[:-1]
        used = (mass.abs().sum(0) > _NEGLIGIBLE).nonzero()[:, 0]
        low, high = used[[0, -1]].tolist() if len(used) else (0, 0)
        mass, first, step = mass[:, low : high + 1], first + shift + low, step + 1
    if step == LIMITS.steps and submodel.horizon is None:
        return None
    if len(states):
        rest = Rewards.constant(submodel.mean_at(step)[1][states] * gamma**step / cell)
        shift, kernels = _kernels(rest, *_reach(rest))
        size = mass.shape[1] + kernels.shape[1] - 1
        waves = (torch.fft.rfft(mass, size) * torch.fft.rfft(kernels, size)).sum(0)
        ended.append((first + shift, torch.fft.irfft(waves, size)))
    return _as_particles(ended, cell)


class _Arrivals:
    """Edges that bring one law to one place share a convolution. Place `count` is the end."""

    def __init__(self, edges: Edges, count: int) -> None:
        law, self.laws = edges.rewards.distinct
        place = next_states(edges, count)
        self.edges, (self.arrival, heads) = edges, by_next_state(edges, place)
        self.place, self.law = place[heads], law[heads]

    def after(self, rows: Tensor, mass: Tensor, factor: float) -> tuple[Tensor, Tensor, int] | None:
        """The places (B,), their masses, and the move of the first node, after `rows` (R,) with `mass` (R, N).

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
        size = mass.shape[1] + kernels.shape[1] - 1
        length, mixed = (
            next_fast_len(size, True),
            mix(sparse(pair, origin, self.edges.prob[edge], (len(used), len(rows))), mass),
        )
        spectra, out = torch.fft.rfft(kernels, length), mass.new_zeros(len(places), size)

        def convolved(part: slice) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(mixed[part], length).mul_(spectra[kind[part]]), length)[:, :size]

        parts = list(slices(len(used), length, block_size(mass.device) // 8))
        for part, found in zip(parts, side_by_side(convolved, parts, mass.device)):
            out.index_add_(0, goal[part], found)
        return places, out, shift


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
