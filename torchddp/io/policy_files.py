"""Policies from tables of text."""

from typing import Any

from ..model.mdp import MDP
from .model_files import Source, by_text, decimal_of, find_label, parsed
from .numbers import parse_number
from .tables import Notify


def read_policy(source: Source, mdp: MDP, decimal: str | None, notify: Notify) -> dict[Any, dict[Any, float]]:
    """Columns state, action and, for a random policy, probability."""
    table = source.table(("state", "action"), ("probability",), notify, unwanted="next_state")
    states, actions = by_text(mdp.states), by_text(mdp.actions)
    decimal, probs = decimal_of(table, decimal, "probability"), [1.0] * len(table.lines)
    if "probability" in table.columns:
        probs = parsed(table, "probability", lambda cell: parse_number(cell, decimal))
    state = parsed(table, "state", lambda cell: find_label(cell, states, "state"))
    action = parsed(table, "action", lambda cell: find_label(cell, actions, "action"))
    policy: dict[Any, dict[Any, float]] = {}
    for row, (here, choice, prob) in enumerate(zip(state, action, probs)):
        if choice in policy.setdefault(here, {}):
            raise ValueError(f"{table.place(row)}: state {here!r}, action {choice!r} is listed twice; remove one")
        policy[here][choice] = prob
    return policy
