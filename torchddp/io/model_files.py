"""Models from tables of text."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeVar

from .._core.tensors import brief, to_tensor
from .._core.text import suggestion
from ..model import adapters
from ..model.mdp import MDP
from .numbers import decimal_marks, parse_number
from .reward_text import LawCollector, parse_reward
from .tables import WORKBOOK_MARKS, Notify, Table, decode, parse_flag, read_table
from .workbooks import sheets

T = TypeVar("T")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0{1,2})?", re.ASCII)


def parsed(table: Table, column: str, parse: Callable[[str], T]) -> list[T]:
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
    texts = [parsed(table, column, _text) for column in columns]
    matches = {text: _WHOLE.fullmatch(text) for text in set(chain(*texts))}
    numbers = {text: int(match[1]) for text, match in matches.items() if match}
    return [[numbers[text] for text in column] for column in texts] if len(numbers) == len(matches) else texts


def decimal_of(table: Table, given: str | None, *columns: str) -> str | None:
    """The file's decimal mark: as given, as its unambiguous numbers show, or as usual for its delimiter."""
    if given:
        return given
    if table.is_sheet and "," not in "".join(chain(*(table.columns.get(column, ()) for column in columns))):
        return "."
    marks = decimal_marks(set(chain(*(table.columns.get(column, ()) for column in columns))))
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # 1.234 with no other clue is a decimal number, except where decimal commas are the custom.
    has_comma = any(re.fullmatch(r"[-+\d ]+,\d+ ?%?", cell.strip()) for cell in set(table.columns.get(columns[-1], ())))
    return None if table.delimiter == ";" or has_comma else "."


def _unspaced(text: str) -> str:
    return text.replace(" ", "").strip("()")


def find_label(written: Any, labels: Mapping[str, Hashable], what: str) -> Hashable:
    """The label that `written` stands for. `labels` maps each label's text to it."""
    text = _text(str(written))
    if text not in labels and ("," in text or "=" in text):  # a tuple or a valuation may be typed with other spaces
        text = next(
            (known for known in labels if known[:1] == "(" or "=" in known if _unspaced(known) == _unspaced(text)), text
        )
    if text not in labels and (whole := _WHOLE.fullmatch(text)):
        text = whole[1]
    if text not in labels:
        hint = suggestion(text, list(labels)) if len(labels) <= 20 else f"they are {brief(list(labels))}"
        raise ValueError(f"the model has no {what} {text!r}; {hint}")
    return labels[text]


def by_text(labels: Iterable[Hashable]) -> dict[str, Hashable]:
    return {str(label): label for label in labels}


@dataclass(frozen=True)
class Source:
    """A CSV file or a workbook, and what the user has said about it."""

    name: str
    data: bytes
    encoding: str | None = None
    sheet: str | None = None
    columns: Mapping[Any, str] = field(default_factory=dict)

    def table(self, required: Sequence[str], optional: Sequence[str], notify: Notify, unwanted: str = "") -> Table:
        """Of a workbook's sheets, the one that has the `required` columns, and not the column `unwanted`."""
        if not self.data.startswith(WORKBOOK_MARKS):
            if self.sheet is not None:
                raise ValueError(
                    f"{self.name} is not a workbook, so it has no sheet {self.sheet!r}; leave the sheet out"
                )
            return read_table(
                decode(self.data, self.name, self.encoding, notify), self.name, required, optional, notify, self.columns
            )
        found, errors = dict[str, tuple[Table, list[str]]](), list[ValueError]()
        for sheet, text in sheets(self.data, self.name, self.sheet):
            notes: list[str] = []
            try:
                table = read_table(
                    text,
                    f"{self.name}, sheet {sheet!r}",
                    required,
                    (*optional, *[unwanted] * bool(unwanted)),
                    notes.append,
                    self.columns,
                )
            except ValueError as error:
                errors.append(error)
                continue
            if unwanted not in table.columns or self.sheet is not None:
                found[sheet] = replace(table, is_sheet=True), notes
        if len(found) > 1:
            raise ValueError(
                f"{self.name} has such a table on the sheets {list(found)}; choose one with --sheet or --policy-sheet"
            )
        if not found:
            errors.sort(key=lambda error: "has no header" in str(error))
            raise (
                errors[0] if errors else ValueError(f"{self.name} has no sheet with the columns {', '.join(required)}")
            )
        ((table, notes),) = found.values()
        for remark in notes:
            notify(remark)
        return table


def model_table(source: Source, notify: Notify) -> Table:
    return source.table(("state", "next_state", "probability", "reward"), ("action", "done"), notify)


def _spellings(table: Table, *columns: str) -> str:
    """For an error message: a label that the table seems to spell in two ways."""
    seen: dict[str, str] = {}
    cells = list(chain.from_iterable(zip(*(table.columns[column] for column in columns))))
    for cell in dict.fromkeys(cells):
        text = _text(cell)
        key = re.sub(
            r"[\s_]|(?<=\w)-|[\u0300-\u036f\u200b-\u200d]|\.$", "", unicodedata.normalize("NFKD", text).casefold()
        )
        if _text(seen.setdefault(key, cell)) != text:
            both = (f"{_text(x)!r} ({table.place(cells.index(x) // len(columns))})" for x in (seen[key], cell))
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

    state, next_state = _labels(table, "state", "next_state")
    action = _labels(table, "action")[0] if "action" in table.columns else [0] * count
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
