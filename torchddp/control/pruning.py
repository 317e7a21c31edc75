"""Rules without the entries that cannot occur, and without the steps that say the same.

The totals that can occur are carried forward as intervals: single points while they are few, and else each state's
range. So an entry that can occur is never dropped.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import ragged, row_ids
from ..kernels.totals import entries_at
from ..model import graph
from .rules import Rules
from .submodel import SubModel

# A step keeps this many intervals apart. The last step's rules are followed for this many steps, and then taken to
# meet every budget that lies ahead.
_MOST_INTERVALS, _FOLLOWED = 4096, 64
# Budgets are known to this share of their size.
_BLUR = 1e-9


class _Visits(NamedTuple):
    """At `step` in `state`, the budgets from `low` to `high` can occur, and make the `choice`."""

    step: Tensor
    state: Tensor
    low: Tensor
    high: Tensor
    choice: Tensor


def pruned(submodel: SubModel, rules: Rules) -> tuple[Rules, Tensor]:
    """Rules that act the same from the start, and the rows (T, S) of them that it can reach. The others are kept."""
    if submodel.final is not None and submodel.horizon is not None:
        rules = rules.until(submodel.horizon - 1)
    if submodel.choices is not submodel.given:  # to rest is in truth to go round a loop
        round_it = submodel.given.free_loops[0].byte().argmax(1)[rules.row % rules.states]
        rules = replace(rules, choice=rules.choice.where(rules.choice < submodel.given.width, round_it))
    visits, count = _visits(submodel, rules), rules.states
    low, high = 0, min(rules.steps - 1, int(visits.step.max()))
    while low < high:  # the first step from which one set of rows serves all
        middle = (low + high) // 2
        later = _Visits(*(column[visits.step >= middle] for column in visits))
        low, high = (low, middle) if _entries(later, later.state)[3] else (middle + 1, high)
    row, floor, choice, _ = _entries(visits, visits.step.clamp(max=high) * count + visits.state)
    if submodel.gamma < 1 and len(row) > len(row.unique_consecutive()):
        # With a discount, a rule for one step reads more simply than one for all. So merging must save a rule.
        last = min(rules.steps - 1, int(visits.step.max()))
        apart = _entries(visits, visits.step.clamp(max=last) * count + visits.state)
        high, (row, floor, choice) = (last, apart[:3]) if len(apart[0]) == len(row) else (high, (row, floor, choice))
    is_reached = torch.zeros((high + 1) * count, dtype=torch.bool, device=row.device).index_fill_(0, row, True)
    old = rules.until(high + 1)
    if len(row) == int(is_reached.sum()) and not old.is_plain:
        old = Rules.plain(torch.stack([submodel.mean_at(step)[0] for step in range(high + 1)]))
    is_kept = ~is_reached[old.row]
    row, order = torch.cat([row, old.row[is_kept]]).sort(stable=True)
    floor, choice = torch.cat([floor, old.floor[is_kept]])[order], torch.cat([choice, old.choice[is_kept]])[order]
    found = Rules.of_step(len(is_reached), row, floor, choice)
    return replace(found, states=count, target=rules.target), is_reached.view(-1, count)


def _entries(visits: _Visits, row: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The rows, floors and choices that serve the `visits` in their `row`; and whether none contradicts another."""
    values, rank = torch.cat([visits.low, visits.high]).unique(return_inverse=True)
    low, order = (row * len(values) + rank[: len(row)]).sort()
    high = (row * len(values) + rank[len(row) :])[order].cummax(0).values.roll(1)
    row, choice = row[order], visits.choice[order]
    is_first = row.diff(prepend=row[:1] - 1) != 0
    changes = ~is_first & (choice != choice.roll(1))
    above, below = values[low % len(values)], values[high % len(values)]
    floor = torch.maximum(above / 2 + below / 2, torch.nextafter(below, above))
    kept = is_first | changes
    return row[kept], floor[kept], choice[kept], not bool((changes & (low <= high)).any())


def _visits(submodel: SubModel, rules: Rules) -> _Visits:
    choices, gamma = submodel.choices, submodel.gamma
    ceilings = rules.floor.roll(-1).index_fill_(0, rules.starts[1:] - 1, math.inf)
    ceilings = torch.nextafter(ceilings, ceilings.new_tensor(-math.inf)).where(ceilings.isfinite(), ceilings)
    state = submodel.start.nonzero()[:, 0]
    least = most = submodel.start[state] * 0
    horizon, found = submodel.own_horizon, []
    is_last_plain = bool((rules.at(rules.steps)[0].diff() == 1).all())
    for step in range(horizon or rules.steps + (0 if is_last_plain else _FOLLOWED)):
        edges = submodel.at(step).edges
        ends = edges.rewards.tail_quantiles(0.0)
        starts, factor = rules.at(step)[0], max(gamma**step, 1e-300)
        blur = _BLUR * (abs(rules.target) + submodel.scale) / factor
        low, high = rules.budget(most, step, gamma), rules.budget(least, step, gamma)
        first, last = entries_at(starts, rules.floor, state, torch.stack([low - blur / 1e3, high + blur / 1e3]))
        origin = torch.repeat_interleave(last - first + 1)
        entry = torch.arange(len(origin), device=state.device) + (last + 1 - (last - first + 1).cumsum(0))[origin]
        floor, ceiling, state = rules.floor[entry], ceilings[entry], state[origin]
        low, high = (low[origin] - blur).clamp_(floor, ceiling), (high[origin] + blur).clamp_(floor, ceiling)
        found.append(_Visits(torch.full_like(state, step), state, low, high, rules.choice[entry]))
        least = torch.maximum(least[origin], rules.target - factor * ceiling)
        most = torch.maximum(least, torch.minimum(most[origin], rules.target - factor * floor))
        origin, edge = edges.entries(state * choices.width + rules.choice[entry])
        goes_on = (edges.discount[edge] > 0).nonzero()[:, 0]
        origin, edge = origin[goes_on], edge[goes_on]
        paid = factor * ends[edge]
        state, least, most = _merged(edges.target[edge], least[origin] + paid[:, 0], most[origin] + paid[:, 1])
        if not len(state):
            break
    if len(state) and not horizon:
        low, high = rules.budget(most, step + 1, gamma), rules.budget(least, step + 1, gamma)
        # Beyond these budgets, every reward that goes on moves the budget farther out.
        bottom, top = (float(x) for x in ends[edges.discount > 0].aminmax())
        falls, rises = (1 - gamma) * high <= bottom, (1 - gamma) * low >= top
        for group, has_high, has_low in (
            (falls, True, False),
            (rises & ~falls, False, True),
            (~rises & ~falls, False, False),
        ):
            if bool(group.any()):
                lowest = float(low[group].min()) if has_low else -math.inf
                highest = float(high[group].max()) if has_high else math.inf
                found.append(_ever_after(submodel, rules, ceilings, state[group], lowest, highest))
    return _Visits(*(torch.cat(column) for column in zip(*found)))


def _merged(state: Tensor, least: Tensor, most: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Intervals that hold the given ones."""
    if not len(state):
        return state, least, most
    states, group = state.unique(return_inverse=True)
    if len(states) < len(state) <= _MOST_INTERVALS and torch.equal(least, most):
        group, heads = row_ids(group, (least / (_BLUR / 1e4 * least.abs().max() + 1e-300)).round())
        return state[heads], least[heads], least[heads]
    empty = least.new_empty(len(states))
    least = empty.scatter_reduce(0, group, least, "amin", include_self=False)
    return states, least, empty.scatter_reduce(0, group, most, "amax", include_self=False)


def _ever_after(submodel: SubModel, rules: Rules, ceilings: Tensor, states: Tensor, low: float, high: float) -> _Visits:
    """The visits from `states` on under the last step's rules, if budgets stay between `low` and `high`."""
    choices = submodel.choices
    state, entry = ragged(rules.at(rules.steps)[0], torch.arange(rules.states, device=states.device))
    is_met = (ceilings[entry] >= low) & (rules.floor[entry] <= high)
    state, entry = state[is_met], entry[is_met]
    is_made = (
        torch.zeros_like(choices.allowed).flatten().index_fill_(0, state * choices.width + rules.choice[entry], True)
    )
    seeds = torch.zeros_like(choices.allowed[:, 0]).index_fill_(0, states, True)
    is_met = graph.reached_from(choices.by_state, seeds, is_made[choices.edges.source])[state]
    state, entry = state[is_met], entry[is_met]
    budgets = rules.floor[entry].clamp(min=low), ceilings[entry].clamp(max=high)
    return _Visits(torch.full_like(state, rules.steps), state, *budgets, rules.choice[entry])
