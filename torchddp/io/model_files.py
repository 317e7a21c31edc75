"""Files that hold a table, and the labels in it. Nothing here imports torch."""

import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeVar

from .._core.text import Faults, brief, suggestion
from .matrices import MatrixTable, read_matrix
from .numbers import currencies_of, decimal_marks
from .tables import WORKBOOK_MARKS, NoHeader, Notify, Table, cell_fault, decode, read_table
from .workbooks import sheets

T = TypeVar("T")
_MAX_SHOWN = 10
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0{1,2})?", re.ASCII)


def parsed(
    table: Table, column: str, parse: Callable[[str], T], faults: list[str] | None = None, unread: Any = None
) -> list[T]:
    """Each distinct cell is parsed once. Bad ones are added to `faults` and read as `unread`, or else all raised."""
    cells, values, found = table.columns[column], {}, list[str]()
    for cell in dict.fromkeys(cells):
        try:
            if fault := cell_fault(cell):
                raise ValueError(fault)
            values[cell] = parse(cell)
        except ValueError as error:
            values[cell] = unread
            found.append(f"{table.place(cells.index(cell))}, {column}: {error}" if len(found) < _MAX_SHOWN else "")
    if len(found) > _MAX_SHOWN:
        found[_MAX_SHOWN:] = [f"and {len(found) - _MAX_SHOWN} more cells under {column}"]
    if faults is not None:
        faults += found
    elif found:
        raise Faults(found)
    return [values[cell] for cell in cells]


def label_text(cell: str) -> str:
    if not (text := unicodedata.normalize("NFC", cell).strip()):
        raise ValueError("the cell is empty")
    return text


def labels_of(table: Table, *columns: str, faults: list[str] | None = None) -> list[list[Any]]:
    """Whole numbers if every label is one, else text."""
    texts = [parsed(table, column, label_text, faults, "") for column in columns]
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
    cells = set(chain(*(table.columns.get(column, ()) for column in columns)))
    currencies = set(currencies_of(cells))
    if currencies and currencies <= {"$", "US$", "USD", "£", "GBP"} and table.delimiter != ";":
        return "."
    # 1.234 with no other clue is a decimal number, except for money and where decimal commas are the custom.
    has_comma = any(re.fullmatch(r"[-+\d ]+,\d+ ?%?", cell.strip()) for cell in cells)
    return None if table.delimiter == ";" or has_comma or currencies else "."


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

        def read(text: str, name: str, notify: Notify) -> Table:
            is_sought = bool(unwanted) and self.sheet is None and self.data.startswith(WORKBOOK_MARKS)
            table = read_table(text, name, required, (*optional, *[unwanted] * is_sought), notify, self.columns)
            if unwanted in table.columns:
                raise NoHeader(f"{self.name} has no sheet with just the columns {', '.join(required)}")
            return table

        return self.found_by(read, notify)

    def found_by(self, read: Callable[[str, str, Notify], Table], notify: Notify) -> Table:
        """The one table that `read` finds, given the text and the name of the file or of each sheet."""
        if not self.data.startswith(WORKBOOK_MARKS):
            if self.sheet is not None:
                raise ValueError(
                    f"{self.name} is not a workbook, so it has no sheet {self.sheet!r}; leave the sheet out"
                )
            return read(decode(self.data, self.name, self.encoding, notify), self.name, notify)
        found, errors = dict[str, tuple[Table, list[str]]](), list[ValueError]()
        for sheet, text, shows_errors in sheets(self.data, self.name, self.sheet):
            notes = (
                []
                if shows_errors
                else [
                    f"in the format of {self.name}, a cell with an error reads as empty; save it as .xlsx "
                    f"to have them found"
                ]
            )
            try:
                found[sheet] = replace(read(text, f"{self.name}, sheet {sheet!r}", notes.append), is_sheet=True), notes
            except ValueError as error:
                errors.append(error)
        # A list of edges may have a matrix beside it, as a summary.
        found = {sheet: entry for sheet, entry in found.items() if not isinstance(entry[0], MatrixTable)} or found
        if len(found) > 1:
            raise ValueError(
                f"{self.name} has such a table on the sheets {list(found)}; choose one with --sheet or --policy-sheet"
            )
        if not found:
            errors.sort(key=lambda error: -len(error.found) if isinstance(error, NoHeader) else -math.inf)
            raise errors[0] if errors else ValueError(f"{self.name} has no visible sheet")
        ((table, notes),) = found.values()
        for remark in notes:
            notify(remark.replace(f"{table.name}, line ", f"{table.name}, row "))
        return table


def model_table(source: Source, notify: Notify) -> Table:
    """A list of edges with probabilities or with rates, or a matrix."""

    def read(text: str, name: str, notify: Notify) -> Table:
        ends, names = ("state", "next_state"), source.columns
        try:
            return read_table(text, name, (*ends, "probability", "reward"), ("action", "done"), notify, names)
        except NoHeader as error:
            if "probability" not in error.found and ("rate" in names or "rate" in error.found):
                return read_table(
                    text, name, (*ends, "rate"), ("action", "done", "reward", "reward_rate"), notify, names
                )
            if {"state", "nextstate"} <= error.found:
                raise
            if (matrix := read_matrix(text, name, notify, names)) is None:
                raise NoHeader(f"{error}. A matrix needs the same labels across and down", error.found) from None
            return matrix

    return source.found_by(read, notify)
