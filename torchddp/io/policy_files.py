"""Policies from tables of text."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ..model.mdp import MDP
from .model_files import Source, by_text, decimal_of, find_label, parsed
from .numbers import parse_number
from .tables import Notify, Table

#: {state: {action: probability}}
Choices = dict[Hashable, dict[Hashable, float]]
_MAX_STEP = 1 << 20


class BudgetRows(NamedTuple):
    """The table that `optimize` writes: {(step, state): {least budget: action}}, and the return that it aims at."""

    rows: dict[tuple[int, Hashable], dict[float, Hashable]]
    target: float


def read_policy(source: Source, mdp: MDP, decimal: str | None, notify: Notify) -> Choices | list[Choices] | BudgetRows:
    """Columns state, action and, for a random policy, probability. With a column step, one policy for each step."""
    table = _table(source, notify)
    states, actions = by_text(mdp.states), by_text(mdp.actions)
    state = parsed(table, "state", lambda cell: _label(cell, states, "state"))
    action = parsed(table, "action", lambda cell: _label(cell, actions, "action"))
    # Where each state has one step, that column may only describe the states, and the actions do not need it.
    steps = table.columns.get("step", ())
    is_by_step = bool(steps) and ("least_budget" in table.columns or len(set(zip(state, steps))) > len(set(state)))
    step = parsed(table, "step", _step) if is_by_step else [0] * len(state)
    if "least_budget" in table.columns:
        return _budget_rows(table, list(zip(step, state)), action, decimal)
    decimal, probs = decimal_of(table, decimal, "probability"), [1.0] * len(table.lines)
    if "probability" in table.columns:
        probs = parsed(table, "probability", lambda cell: parse_number(cell, decimal))
    if missing := sorted(set(range(max(step))) - set(step)):
        raise ValueError(f"{source.name} has no row for step {missing[0]}; list every step, counting from 0")
    policies = [Choices() for _ in range(max(step) + 1)]
    for row, (when, here, choice, prob) in enumerate(zip(step, state, action, probs)):
        if choice in policies[when].setdefault(here, {}):
            raise ValueError(f"{table.place(row)}: state {here!r}, action {choice!r} is listed twice; remove one")
        policies[when][here][choice] = prob
    return policies if is_by_step else policies[0]


def _table(source: Source, notify: Notify) -> Table:
    """`optimize`'s column target would be taken for a next state, unless it is named as itself."""
    notes: list[str] = []
    table = source.table(
        ("state", "action"), ("probability", "step", "least_budget"), notes.append, unwanted="next_state"
    )
    if "least_budget" in table.columns:
        named = replace(source, columns={"aim": "target", **source.columns})
        table = named.table(("state", "action", "least_budget", "aim"), ("step",), notify)
        return replace(table, columns={**table.columns, "target": table.columns["aim"]})
    for remark in notes:
        notify(remark)
    return table


def _label(cell: str, labels: Mapping[str, Hashable], what: str) -> Hashable:
    """Our own files put an apostrophe before text that a spreadsheet would run."""
    return find_label(cell[1:] if cell.startswith("'") and cell.strip() not in labels else cell, labels, what)


def _step(cell: str) -> int:
    step = parse_number(cell, "," if "," in cell else ".")
    if step % 1 or not 0 <= step <= _MAX_STEP:
        raise ValueError(f"{cell!r} is not a step; give a whole number from 0 to {_MAX_STEP}")
    return int(step)


def _budget_rows(
    table: Table, places: list[tuple[int, Hashable]], actions: list[Hashable], decimal: str | None
) -> BudgetRows:
    decimal = decimal_of(table, decimal, "least_budget", "target")
    least = parsed(table, "least_budget", lambda cell: parse_number(cell, decimal) if cell.strip() else -math.inf)
    targets = parsed(table, "target", lambda cell: parse_number(cell, decimal))
    rows: dict[tuple[int, Hashable], dict[float, Hashable]] = {}
    for row, (place, budget, action, target) in enumerate(zip(places, least, actions, targets)):
        if target != targets[0]:
            raise ValueError(
                f"{table.place(row)}: the target is {target:g}, but {targets[0]:g} above; give one for all"
            )
        if budget in rows.setdefault(place, {}):
            raise ValueError(f"{table.place(row)}: state {place[1]!r} has this step and budget twice; remove one")
        rows[place][budget] = action
    return BudgetRows(rows, targets[0])
