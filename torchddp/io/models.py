"""From a table of text to a model."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from .._core.tensors import to_tensor
from ..model import adapters
from ..model.mdp import MDP
from .model_files import by_text, decimal_of, find_label, label_text, labels_of, parsed
from .numbers import parse_number
from .reward_text import LawCollector, parse_reward
from .tables import Notify, Table, parse_flag


def _spellings(table: Table, *columns: str) -> str:
    """For an error message: a label that the table seems to spell in two ways."""
    seen: dict[str, str] = {}
    cells = list(chain.from_iterable(zip(*(table.columns[column] for column in columns))))
    for cell in dict.fromkeys(cells):
        text = label_text(cell)
        key = re.sub(
            r"[\s_]|(?<=\w)-|[\u0300-\u036f\u200b-\u200d]|\.$", "", unicodedata.normalize("NFKD", text).casefold()
        )
        if label_text(seen.setdefault(key, cell)) != text:
            both = (f"{label_text(x)!r} ({table.place(cells.index(x) // len(columns))})" for x in (seen[key], cell))
            return f"{' and '.join(both)} count as different labels; if they are one, spell them alike"
    return ""


def build_model(
    table: Table,
    gamma: float,
    decimal: str | None,
    terminal: Sequence[Any],
    names: Mapping[str, float],
    normalize: bool,
    notify: Notify,
) -> MDP:
    decimal, laws, count = decimal_of(table, decimal, "probability", "reward"), LawCollector(), len(table.lines)

    def probability(cell: str) -> float:
        terms = parse_reward(cell, decimal, names) if any(name in cell for name in names) else None
        if terms and (len(terms) > 1 or not terms[0].family.fixed):
            raise ValueError("it must be a number, not a law")
        return terms[0].loc if terms else parse_number(cell, decimal)

    state, next_state = labels_of(table, "state", "next_state")
    action = labels_of(table, "action")[0] if "action" in table.columns else [0] * count
    prob = to_tensor(parsed(table, "probability", probability), "probability")
    member = parsed(table, "reward", lambda cell: laws.add(parse_reward(cell, decimal, names)))
    done = parsed(table, "done", parse_flag) if "done" in table.columns else [False] * count
    known = by_text(dict.fromkeys(chain(state, next_state))) if terminal else {}
    ends = [find_label(label, known, "state") for label in terminal]
    data = adapters.from_labels(
        state, action, next_state, prob, done, laws.laws(), member, ends, lambda row: f"{table.place(row)}: "
    )
    twice = _spellings(table, "state", "next_state") if isinstance(state[0], str) else ""
    twice = twice or (_spellings(table, "action") if isinstance(action[0], str) else "")
    try:
        mdp = MDP.from_data(data, gamma, normalize)
    except ValueError as error:
        stray = next((label for label in data.states if f"state {label!r} has no transitions" in str(error)), None)
        close = (
            difflib.get_close_matches(stray, [x for x in set(state) if x != stray], 1, 0.75)
            if isinstance(stray, str)
            else []
        )
        twice = twice or (f"if {stray!r} and {close[0]!r} are one state, spell them alike" if close else "")
        raise ValueError(f"{error}. Note that {twice}" if twice else str(error)) from None
    if twice:
        notify(twice)
    return mdp
