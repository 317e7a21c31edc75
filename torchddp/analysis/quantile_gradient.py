"""Gradients of quantiles and their integrals, through one step on fine nodes of the rewards.

With q the quantile at the level a, the integral of the quantile function up to a changes by E[dG; G <= q] where
rewards or discounts move the return G, and by -d E(q - G)+ where probabilities change (Rockafellar and Uryasev). A
quantile changes as that integral does across a narrow window of levels. An atom only moves.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64, block_size
from ..certify.solved import Perturbed
from ..model.edges import Edges
from . import nodes
from .deferred import deferred
from .gradients import atoms_before

# A window reaches this far to either side of its level, or in a tail this share of what lies beyond the level.
_WINDOW, _TAIL_SHARE = 0.01, 0.2
# Nodes a reward are as many as keep edges * nodes within the budget, between these limits.
_BUDGET, _NODES = 1 << 15, (128, 2048)
# A particle of this weight is an atom wherever the model allows one, even if a method has moved it.
_HEAVY_ATOM = 0.05
# Outcomes within this share of their size are the same, in float64 and in float32.
_SAME = {F64: 1e-11, torch.float32: 1e-6}


class Reader(NamedTuple):
    """The laws of some rows, as functions of (rows, N).

    With `is_smoothed`, atoms that are narrower than a window count as a density.
    """

    cdf: Callable[[Tensor], Tensor]
    quantiles: Callable[[Tensor], Tensor]
    #: What they tell outcomes apart in.
    dtype: torch.dtype
    is_smoothed: bool = False


class _Window(NamedTuple):
    """Around each level's quantile `x`, all (rows, N): the `jump` there, and the `mass` from `low` to `high`."""

    x: Tensor
    slack: Tensor
    jump: Tensor
    low: Tensor
    high: Tensor
    mass: Tensor
    is_wide: Tensor


class _Below(NamedTuple):
    """Of the return up to some points: its `mass`, E[dG; below], and what probabilities add to its mass and moment."""

    mass: Tensor
    flow: Tensor
    gain: Tensor
    moment: Tensor


class _Around(NamedTuple):
    """A window, what lies below its quantile, its two ends and everything, and how fast its quantile moves."""

    window: _Window
    before: _Below
    low: _Below
    high: _Below
    every: _Below
    is_atom: Tensor
    velocity: Tensor


def quantile_change(edges: Edges, later: Perturbed, reader: Reader, levels: Tensor, name: str = "quantiles") -> Tensor:
    """Zeros with the gradient of the reading `name` at `levels` (rows, N), one step along `edges` from `later`."""

    def changes(edges: Edges, later: Perturbed, levels: Tensor) -> Iterator[tuple[slice, Tensor]]:
        levels = 1 - levels if name == "integrated_upper_quantile" else levels
        for rows, around in _blocks(edges, later, reader, levels):
            yield rows, _change(around, levels[rows], name)

    return deferred(changes, edges, later, levels.detach().to(F64))


@torch.no_grad()
def is_in_atom(edges: Edges, later: Perturbed, reader: Reader, levels: Tensor) -> Tensor:
    """Which of the quantiles at `levels` (rows, N) are real atoms."""
    return torch.cat([around.is_atom for _, around in _blocks(edges, later, reader, levels)])


def _blocks(edges: Edges, later: Perturbed, reader: Reader, levels: Tensor) -> Iterator[tuple[slice, _Around]]:
    whole = _window(reader, levels, max(_SAME[later.particles.dtype], _SAME[reader.dtype]))
    drawn = int((~edges.rewards.flag("fixed")).sum())
    count = max(_NODES[0], min(_NODES[1], _BUDGET // max(1, drawn)))
    cost = later.particles.size + 5 * levels.shape[1] * (count if drawn else 1)
    for rows, part, states in edges.blocks(cost, block_size(edges.device)):
        yield rows, _around(part, later.of(states), count, _Window(*(column[rows] for column in whole)))


@torch.no_grad()
def _window(reader: Reader, levels: Tensor, same: float) -> _Window:
    def quantiles(levels: Tensor) -> Tensor:
        return reader.quantiles(levels.clamp(1e-12, 1 - 1e-12)).to(F64).nan_to_num(0.0)

    def sides(x: Tensor) -> Tensor:
        return (
            reader.cdf(torch.cat([x - slack, x + slack], 1)).to(F64).nan_to_num(0.0).unflatten(1, (2, -1)).movedim(1, 0)
        )

    x, tail = quantiles(levels), torch.minimum(levels, 1 - levels)
    size = quantiles(levels.new_tensor([0.1, 0.9]).expand(len(x), 2)).abs().amax(1, keepdim=True)
    slack = same * (x.abs() + size) + 1e-300
    jump, reach = sides(x).diff(dim=0)[0], (_TAIL_SHARE * tail).clamp(max=_WINDOW)
    is_wide = jump > (2 * reach if reader.is_smoothed else 0.0)
    reach = torch.maximum(reach, 1.01 * jump)
    low, high = quantiles(levels - reach), quantiles(levels + reach)
    # Half of a particle at an end lies within, but nothing of an atom that is wider than the window.
    (before_low, after_low), (before_high, after_high) = sides(low), sides(high)
    first = torch.where(after_low - before_low > 2 * reach, after_low, (before_low + after_low) / 2)
    last = torch.where(after_high - before_high > 2 * reach, before_high, (before_high + after_high) / 2)
    low, high = torch.minimum(low + slack, x - slack), torch.maximum(high - slack, x + slack)
    return _Window(x, slack, jump, low, high, last - first, is_wide)


def _around(edges: Edges, later: Perturbed, count: int, window: _Window) -> _Around:
    x = window.x
    points = [x - window.slack, x + window.slack, window.low, window.high, torch.full_like(x[:, :1], torch.inf)]
    found = _below(edges, later, count, torch.cat(points, 1)).split(x.shape[1], 2)
    before, after, low, high, every = (_Below(*part) for part in found)

    # A real atom is one that the step brings forth again.
    is_repeated = window.is_wide & (after.mass - before.mass > window.jump / 2)
    may_have_atoms = atoms_before(edges, later.has_atoms)[:, None]
    is_atom = may_have_atoms & (is_repeated | (window.jump > _HEAVY_ATOM))
    is_exact = may_have_atoms & is_repeated
    flow = torch.where(is_exact, after.flow - before.flow, high.flow - low.flow)
    mass = torch.where(is_exact, after.mass - before.mass, high.mass - low.mass)
    velocity = torch.where(mass > 1e-14, flow / mass.clamp(min=1e-14), every.flow)
    return _Around(window, before, low, high, every, is_atom, velocity)


def _change(around: _Around, levels: Tensor, name: str) -> Tensor:
    window, before, low, high, every, is_atom, velocity = around
    x = window.x
    if name == "quantiles":
        shortfall = (window.high * high.gain - high.moment) - (window.low * low.gain - low.moment)
        return velocity - shortfall * torch.where(~is_atom & (window.mass > 0), 1 / window.mass, 0.0)
    lower = before.flow + (levels - before.mass) * velocity + before.moment - x * before.gain
    return lower if name == "integrated_quantile" else every.flow + every.moment - x * every.gain - lower


def _below(edges: Edges, later: Perturbed, count: int, points: Tensor) -> Tensor:
    """The columns of `_Below` at `points` (rows, N): shape (4, rows, N)."""
    atoms, probs = later.particles.atoms.to(F64), later.particles.probs.to(F64)
    terms = probs, probs * atoms, probs * later.velocity, later.gain, later.gain * atoms + probs * later.shift
    sums = [torch.nn.functional.pad(term, (1, 0)).cumsum(1) for term in terms]
    out = points.new_zeros(4, *points.shape)
    for part, values, weights, goes_on in nodes.split(edges, count, count):
        prob, discount, fixed = part.prob[:, None], part.discount[:, None], values.detach()
        room = points[part.source, :, None] - fixed[:, None]
        if goes_on:
            room = room.div_(discount.detach()[:, :, None]).flatten(1)
            index = torch.searchsorted(atoms[part.target], room, right=True).view(len(part), -1, len(weights))
        else:
            index = (room >= 0) * atoms.shape[1]
        index += part.target[:, None, None] * (atoms.shape[1] + 1)

        def mean(table: Tensor, factor: Tensor, index: Tensor = index) -> Tensor:
            return (table.take(index) * factor.unsqueeze(-2)).sum(2)

        mass, moment = mean(sums[0], weights), mean(sums[1], weights)
        paid = mean(sums[0], values * weights)
        flow, gain = torch.zeros_like(mass), prob * mass
        gained = prob * (paid + discount * moment).detach()
        if later.velocity.requires_grad:
            flow = discount.detach() * mean(sums[2], weights)
        if later.gain.requires_grad:
            gain = gain + prob.detach() * mean(sums[3], weights)
            gained = gained + prob.detach() * (
                mean(sums[3], fixed * weights) + discount.detach() * mean(sums[4], weights)
            )
        flow = prob.detach() * (flow + paid + discount * moment)
        out = out.index_add(1, part.source, torch.stack([prob.detach() * mass, flow, gain, gained]))
    return out
