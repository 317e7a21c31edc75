"""A step forward on particles of state and reward so far, along edges of fixed reward, under a policy's rules.

A place that gets few outcomes keeps them all. Otherwise those in one cell merge into their mean. The cells are even
near the place's centre and double in width with the distance, so that outcomes of any size keep their digits.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import ragged, row_ids
from . import compiled

# Totals are the same if they agree to this share of their size.
_SAME = 1e-13


class Particles(NamedTuple):
    """Sorted by `place`, and then by `total`. All are (M,)."""

    place: Tensor
    total: Tensor
    mass: Tensor


class Routes(NamedTuple):
    """Choice c has the edges from `starts`[c] on. With `prob`[e], edge e pays `reward`[e] and leads to `place`[e]."""

    starts: Tensor
    place: Tensor
    reward: Tensor
    prob: Tensor


class Cells(NamedTuple):
    """`density` cells lie within `reach` of each place's `centre` on either side, and as many in each doubling of that.

    A place with at most `few` outcomes needs none. Particles of at most the mass `negligible` are dropped.
    """

    centre: Tensor
    reach: float
    density: int
    few: int
    negligible: float


def moved(
    now: Particles,
    rules: tuple[Tensor, Tensor, Tensor],
    target: float,
    factor: float,
    routes: Routes,
    cells: Cells,
    is_compiled: bool,
) -> tuple[Particles, bool]:
    """The particles after rewards times `factor`, and whether no cell was needed.

    `rules` are the starts, floors and choices of this step, for the budget (`target` - total) / `factor`.
    """
    if is_compiled and (loop := compiled.loop("totals", "moved", now.total)):
        arrays = [compiled.array(x) for x in (*now, *rules, *routes, cells.centre)]
        *columns, is_exact = loop(*arrays, target, factor, *cells[1:])
        return Particles(*map(torch.from_numpy, columns)), is_exact
    width = (len(routes.starts) - 1) // (len(cells.centre) - 1)
    choice = rules[2][entries_at(rules[0], rules[1], now.place, (target - now.total) / factor)]
    origin, edge = ragged(routes.starts, now.place * width + choice)
    place, mass = routes.place[edge], now.mass[origin] * routes.prob[edge]
    total = now.total[origin] + factor * routes.reward[edge]
    is_many = (torch.bincount(place, minlength=len(cells.centre)) > cells.few)[place]
    away = total - cells.centre[place]
    fraction, power = torch.frexp(away.abs() / cells.reach + 1)
    cell = ((2 * fraction + (power - 2)) * cells.density).floor_()
    fraction, power = torch.frexp(total)
    same = torch.ldexp((fraction / _SAME).round_() * _SAME, power)
    group, heads = row_ids(place, torch.where(is_many, torch.where(away < 0, -1 - cell, cell), same))
    base = total[heads]
    sums = mass.new_zeros(2, len(heads)).index_add_(1, group, torch.stack([mass, mass * (total - base[group])]))
    kept = (sums[0] > cells.negligible).nonzero()[:, 0]
    return Particles(place[heads][kept], (base + sums[1] / sums[0])[kept], sums[0][kept]), not bool(is_many.any())


def entries_at(starts: Tensor, floor: Tensor, rows: Tensor, budget: Tensor) -> Tensor:
    """The last entry of each of `rows` whose `floor` the `budget` reaches, by bisection. The two broadcast."""
    low, high, budget = torch.broadcast_tensors(starts[rows], starts[rows + 1], budget)
    for _ in range((int((starts[rows + 1] - starts[rows]).max()) - 1).bit_length() if rows.numel() else 0):
        middle = (low + high) >> 1
        is_reached = floor[middle] <= budget
        low, high = torch.where(is_reached, middle, low), torch.where(is_reached, high, middle)
    return low
