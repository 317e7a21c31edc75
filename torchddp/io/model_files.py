"""Files that hold a table, and the labels in it. Nothing here imports torch."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeVar

from .._core.text import brief, suggestion
from .numbers import decimal_marks
from .tables import WORKBOOK_MARKS, Notify, Table, decode, read_table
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


def label_text(cell: str) -> str:
    if not (text := unicodedata.normalize("NFC", cell).strip()):
        raise ValueError("the cell is empty")
    return text


def labels_of(table: Table, *columns: str) -> list[list[Any]]:
    """Whole numbers if every label is one, else text."""
    texts = [parsed(table, column, label_text) for column in columns]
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
    text = label_text(str(written))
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
