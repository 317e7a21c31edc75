"""Models and policies from tables of text."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar

from .._tensors import brief, to_tensor
from ..model import adapters
from ..model.mdp import MDP
from .numbers import decimal_marks, parse_number
from .reward_text import LawCollector, parse_reward, suggestion
from .tables import Notify, Table, parse_flag, read_table

T = TypeVar("T")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0{1,2})?", re.ASCII)


def _parsed(table: Table, column: str, parse: Callable[[str], T]) -> list[T]:
    """Each distinct cell is parsed once."""
    cells, values = table.columns[column], {}
    for cell in dict.fromkeys(cells):
        try:
            values[cell] = parse(cell)
        except ValueError as error:
            raise ValueError(f"{table.place(cells.index(cell))}, {column}: {error}") from None
    return [values[cell] for cell in cells]


def _text(cell: str) -> str:
    if not (text := unicodedata.normalize("NFC", cell).strip()):
        raise ValueError("the cell is empty")
    return text


def _labels(table: Table, *columns: str) -> list[list[Any]]:
    """Whole numbers if every label is one, else text."""
    texts = [_parsed(table, column, _text) for column in columns]
    matches = {text: _WHOLE.fullmatch(text) for text in set(chain(*texts))}
    numbers = {text: int(match[1]) for text, match in matches.items() if match}
    return [[numbers[text] for text in column] for column in texts] if len(numbers) == len(matches) else texts


def _decimal(table: Table, given: str | None, *columns: str) -> str | None:
    """The file's decimal mark: as given, as its unambiguous numbers show, or as usual for its delimiter."""
    if given:
        return given
    marks = decimal_marks(set(chain(*(table.columns.get(column, ()) for column in columns))))
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # 1.234 with no other clue is a decimal number, except where decimal commas are the custom.
    has_comma = any(re.fullmatch(r"[-+\d ]+,\d+ ?%?", cell.strip()) for cell in set(table.columns.get(columns[-1], ())))
    return None if table.delimiter == ";" or has_comma else "."


def find_label(written: Any, labels: Mapping[str, Hashable], what: str) -> Hashable:
    """The label that `written` stands for. `labels` maps each label's text to it."""
    text = _text(str(written))
    if text not in labels and (whole := _WHOLE.fullmatch(text)):
        text = whole[1]
    if text not in labels:
        hint = suggestion(text, list(labels)) if len(labels) <= 20 else f"they are {brief(list(labels))}"
        raise ValueError(f"the model has no {what} {text!r}; {hint}")
    return labels[text]


def by_text(labels: Iterable[Hashable]) -> dict[str, Hashable]:
    return {str(label): label for label in labels}


def model_table(text: str, name: str, notify: Notify) -> Table:
    return read_table(text, name, ("state", "next_state", "probability", "reward"), ("action", "done"), notify)


def build_model(
    table: Table,
    gamma: float,
    decimal: str | None,
    terminal: Sequence[Any],
    names: Mapping[str, float],
    normalize: bool,
) -> MDP:
    decimal, laws, count = _decimal(table, decimal, "probability", "reward"), LawCollector(), len(table.lines)

    def probability(cell: str) -> float:
        terms = parse_reward(cell, decimal, names) if any(name in cell for name in names) else None
        if terms and (len(terms) > 1 or not terms[0].family.fixed):
            raise ValueError("it must be a number, not a law")
        return terms[0].loc if terms else parse_number(cell, decimal)

    state, next_state = _labels(table, "state", "next_state")
    action = _labels(table, "action")[0] if "action" in table.columns else [0] * count
    prob = to_tensor(_parsed(table, "probability", probability), "probability")
    member = _parsed(table, "reward", lambda cell: laws.add(parse_reward(cell, decimal, names)))
    done = _parsed(table, "done", parse_flag) if "done" in table.columns else [False] * count
    known = by_text(dict.fromkeys(chain(state, next_state))) if terminal else {}
    ends = [find_label(label, known, "state") for label in terminal]
    data = adapters.from_labels(
        state, action, next_state, prob, done, laws.laws(), member, ends, lambda row: f"{table.place(row)}: "
    )
    return MDP.from_data(data, gamma, normalize)


def read_policy(text: str, name: str, mdp: MDP, decimal: str | None, notify: Notify) -> dict[Any, dict[Any, float]]:
    """Columns state, action and, for a random policy, probability."""
    table = read_table(text, name, ("state", "action"), ("probability",), notify)
    states, actions = by_text(mdp.states), by_text(mdp.actions)
    decimal, probs = _decimal(table, decimal, "probability"), [1.0] * len(table.lines)
    if "probability" in table.columns:
        probs = _parsed(table, "probability", lambda cell: parse_number(cell, decimal))
    state = _parsed(table, "state", lambda cell: find_label(cell, states, "state"))
    action = _parsed(table, "action", lambda cell: find_label(cell, actions, "action"))
    policy: dict[Any, dict[Any, float]] = {}
    for row, (here, choice, prob) in enumerate(zip(state, action, probs)):
        if choice in policy.setdefault(here, {}):
            raise ValueError(f"{table.place(row)}: state {here!r}, action {choice!r} is listed twice; remove one")
        policy[here][choice] = prob
    return policy
