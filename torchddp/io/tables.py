"""Reading and writing CSV: the one place that knows encodings, delimiters, titles and headers."""

import codecs
import csv
import difflib
import io
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._core.files import atomic_writer
from .._core.text import brief
from .cell_faults import UNCOMPUTED

MAX_TABLE_BYTES = 1 << 30
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
DELIMITERS = ",;\t|"
MAX_TITLE_LINES, _MAX_HEAD = 100, 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SYNONYMS = {
    "from": "state", "fromstate": "state", "to": "nextstate", "tostate": "nextstate", "next": "nextstate",
    "p": "probability", "prob": "probability", "terminated": "done", "terminal": "done",
}  # fmt: skip
# These may as well head a column of notes, so they count only where no other heading has their meaning.
_WEAK_SYNONYMS = {
    **dict.fromkeys(
        (
            "idstatefrom",
            "statefrom",
            "source",
            "sourcestate",
            "src",
            "s",
            "origin",
            "currentstate",
            "idstate",
            "stateid",
        ),
        "state",
    ),
    **dict.fromkeys(
        ("idstateto", "stateto", "target", "targetstate", "destination", "dst", "successor", "snext", "newstate"),
        "nextstate",
    ),
    **dict.fromkeys(("idaction", "actionid", "a", "decision"), "action"),
    **dict.fromkeys(("r", "payoff", "rewards"), "reward"),
    **dict.fromkeys(("transitionrate", "intensity", "hazard", "hazardrate", "lambda"), "rate"),
    **dict.fromkeys(("costrate", "rateofreward"), "rewardrate"),
    **dict.fromkeys(("transitionprobability", "pr", "chance", "probabilities"), "probability"),
}
TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sums?|summe|gesamt\w*|somme|suma|Σ)\W*", re.IGNORECASE)
_FOOTNOTE = re.compile(r"\W{0,2}(notes?|sources?|footnotes?|n\.?b)\.? ?\d*[:.]", re.IGNORECASE)
_MARKER = re.compile(r"[*†‡§¹²³⁴]|[(\[]\w[)\]]|\w\) ")
_FAULT = re.compile(
    r"(#(?:REF!|DIV/0!|N/A|NAME\?|NULL!|NUM!|VALUE!|SPILL!|CALC!)|Err:\d{3}|#\S+(?= in cell ))(?: in (cell [A-Z]+\d+))?"
)
_STEP = re.compile(r"(time|model)?(step|cycle|year|period|age|month)s?(number|no|index|band|group|inyears)?")
_NUMBERS = ("probability", "rate", "reward", "reward_rate")
#: Tells the user of a guess that was made.
Notify = Callable[[str], None]


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    with open(path, "rb") as file:
        data = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
        if max(len(data), os.fstat(file.fileno()).st_size) > limit:
            raise ValueError(
                f"{os.fspath(path)} is larger than the limit of {limit >> 20} MB; build the model in Python"
            )
    return data


def decode(data: bytes, name: str, encoding: str | None, notify: Notify) -> str:
    if data.startswith(WORKBOOK_MARKS):
        raise ValueError(f"{name} is a workbook or an archive, not text; save it as UTF-8")
    encoding = next((known for mark, known in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as cp1251 or shift_jis") from error
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{name} is not valid {encoding} ({error}); save it as UTF-8") from error
        # Bytes that Windows-1252 leaves undefined stay apart, so that two labels never merge.
        text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = codecs.charmap_decode(data, "strict", text)[0]
        notify(f"{name} is not UTF-8, and was read as Windows-1252; if labels look wrong, give its encoding")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file; save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a")


@dataclass
class Table:
    name: str
    delimiter: str
    columns: dict[str, list[str]]
    lines: Sequence[int]
    #: True for a sheet of a workbook, whose numbers are written with a point.
    is_sheet: bool = False

    #: The cells of the other columns, by heading.
    ignored: dict[str, list[str]] = field(default_factory=dict)
    #: What the file calls each of the `columns`.
    headings: dict[str, str] = field(default_factory=dict)

    def place(self, row: int, whole_row: bool = False) -> str:
        """`whole_row` matters where several rows come from one line."""
        return f"{self.name}, {'row' if self.is_sheet else 'line'} {self.lines[row]}"

    def with_columns(self, columns: dict[str, list[str]]) -> "Table":
        return replace(self, columns=self.columns | columns)

    def only(self, rows: Sequence[int]) -> "Table":
        columns, ignored = (
            {name: [cells[row] for row in rows] for name, cells in part.items()}
            for part in (self.columns, self.ignored)
        )
        return replace(self, columns=columns, ignored=ignored, lines=[self.lines[row] for row in rows])


class NoHeader(ValueError):
    """No line has all the headings that are needed. The nearest has those in `found`."""

    def __init__(self, message: str, found: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.found = set(found)


def cell_fault(cell: str) -> str | None:
    """What to say of a cell that holds a spreadsheet's error."""
    if not cell.startswith(("#", "Err:")) or not (fault := _FAULT.fullmatch(cell.strip())):
        return None
    if fault[1] == UNCOMPUTED:
        return f"{fault[2]} holds a formula without a stored value; open the workbook in a spreadsheet, and save it"
    return f"{fault[2] or 'the cell'} holds the error {fault[1]}; mend its formula"


def _bare(cell: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", cell).lower())


def meanings(cells: Sequence[str], names: Mapping[str, str]) -> list[str]:
    """What each heading means. `names` has the user's own headings."""
    own = {_bare(heading): _bare(column) for column, heading in names.items()}
    # A unit may follow, as in "reward (EUR)". A per cent sign may not, since it changes the numbers.
    # That of a rate is applied to them.
    plain = [_bare(re.sub(r"(?<=\w)\s*[(\[].*[)\]]\s*$", "", cell)) for cell in cells]
    keys = [
        _bare(cell) if _bare(cell) in own or ("%" in cell and _WEAK_SYNONYMS.get(key, key) != "rate") else key
        for cell, key in zip(cells, plain)
    ]
    keys = [
        own.get(key) or _SYNONYMS.get(key, key) + " (other)" * (_SYNONYMS.get(key, key) in own.values()) for key in keys
    ]
    keys = [key if _WEAK_SYNONYMS.get(key) in keys else _WEAK_SYNONYMS.get(key, key) for key in keys]
    return keys if "reward" in keys else ["reward" if key in ("cost", "costs") else key for key in keys]


def is_step_heading(heading: str) -> bool:
    return bool(_STEP.fullmatch(meanings([heading], {})[0]))


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, name: str, required: Sequence[str], names: Mapping[str, str]) -> tuple[int, str, list[str]]:
    """The index of the header's line, the delimiter and the header's cells."""
    best: list[str] = []
    found = 0
    for number, line in zip(range(MAX_TITLE_LINES), io.StringIO(text[:_MAX_HEAD], newline=None)):
        for delimiter in DELIMITERS:
            cells: list[str] = next(_reader(line[:50_000], delimiter), [])
            count = len(set(meanings(cells, names)) & set(map(_bare, required)))
            if count == len(required):
                return number, delimiter, cells
            if count > found:
                best, found = cells, count
    if not best:
        raise NoHeader(
            f"{name} has no header in its first {MAX_TITLE_LINES} lines; it needs {', '.join(required)}, or --columns"
        )
    keys = {key: cell.strip() for key, cell in zip(meanings(best, names), best)}
    missing = [column for column in required if _bare(column) not in keys]
    unknown = set(keys) - set(map(_bare, required))
    close = [keys[key] for column in missing for key in difflib.get_close_matches(_bare(column), unknown, 1)]
    hint = f"rename {' and '.join(map(repr, close))}" if close else f"it needs {', '.join(required)}"
    raise NoHeader(
        f"{name} has no column {' and no '.join(repr(names.get(column, column)) for column in missing)}; {hint}, "
        f"or name it with --columns {' '.join(f'{column}=HEADING' for column in missing)}",
        keys,
    )


def read_table(
    text: str, name: str, required: Sequence[str], optional: Sequence[str], notify: Notify, names: Mapping[str, str]
) -> Table:
    """`names` maps some of the columns to the headings that the file has for them."""
    names = {column: heading for column, heading in names.items() if column in (*required, *optional)}
    start, delimiter, header = _find_header(text, name, required, names)
    keys, known = meanings(header, names), {_bare(column): column for column in (*required, *optional)}
    if lost := [heading for column, heading in names.items() if _bare(column) not in keys]:
        raise ValueError(f"{name}, line {start + 1}: no column is headed {lost[0]!r}; the headings are {brief(header)}")
    for cell, key in zip(header, keys):
        if fault := cell_fault(cell):
            raise ValueError(f"{name}, line {start + 1}: {fault}")
        if key in known and keys.count(key) > 1:
            raise ValueError(f"{name}, line {start + 1}: two columns mean {known[key]!r}; remove one")
        if key and key not in known:
            if close := difflib.get_close_matches(key, set(known) - set(keys), 1, 0.7):
                raise ValueError(
                    f"{name}, line {start + 1}: unknown column {cell!r}; did you mean {known[close[0]]!r}?"
                )
            # Whether a model goes by such a column shows only in its rows.
            if "next_state" not in required or not is_step_heading(cell):
                notify(f"{name}: the column {cell.strip()!r} is ignored")
    columns: dict[str, list[str]] = {known[key]: [] for key in keys if key in known}
    wanted = [(index, columns[known[key]].append) for index, key in enumerate(keys) if key in known]
    others = {cell.strip(): index for index, (cell, key) in enumerate(zip(header, keys)) if key and key not in known}
    ignored: dict[str, list[str]] = {heading: [] for heading in others}
    wanted += [(index, ignored[heading].append) for heading, index in others.items()]
    width = max(index for index, key in enumerate(keys) if key) + 1
    lines, too_long = list[int](), list[tuple[int, int]]()
    for line, cells in rows_of(text, name, start, delimiter):
        if len(cells) != width or cells[0].startswith("#") or not cells[0].strip():
            if not "".join(cells).strip() or (cells[0].startswith(("#", "```")) and len(cells) < len(required)):
                continue
            cells = _rejoined(cells, delimiter)
            if "".join(cells[width:]).strip():
                too_long.append((line, len(cells)))
            cells += [""] * (width - len(cells))
        if cells == header:
            continue
        lines.append(line)
        for index, append in wanted:
            append(cells[index])
    headings = {known[key]: cell.strip() for cell, key in zip(header, keys) if key in known}
    table = Table(name, delimiter, columns, lines, ignored=ignored, headings=headings)
    while len(lines) > 1 and (found := _not_data(table, lines[-1] in dict(too_long))) is not None:
        row, what = found
        notify(f"{table.place(row)} is read as {what}, and left out")
        del lines[row]
        for cells in (*columns.values(), *ignored.values()):
            del cells[row]
    if too_long and lines and too_long[0][0] <= lines[-1]:
        raise ValueError(
            f"{name}, line {too_long[0][0]}: {too_long[0][1]} cells under {width} headings; "
            f"put quotes around a cell that holds {delimiter!r}"
        )
    if not lines:
        raise ValueError(f"{name} has a header but no rows")
    return table


def _not_data(table: Table, is_last_too_long: bool) -> tuple[int, str] | None:
    """The first row if it holds units, or the last if it holds totals or a footnote; and which."""
    first, last = ({column: cells[row].strip() for column, cells in table.columns.items()} for row in (0, -1))
    numbers = [first[column] for column in _NUMBERS if column in first]
    is_wordy = not re.search(r"\d", re.sub(r"0-1|0\.\.1|1 ?/(?= ?[a-z])", "", " ".join(numbers)))
    if is_wordy and not any(map(cell_fault, first.values())) and not _has_known_label(table, first, slice(1, None)):
        has_names = (
            "next_state" in first and all(re.fullmatch(r"[A-Za-z_]\w*", x) for x in numbers) and all(first.values())
        )
        if (numbers and not has_names) or all(re.fullmatch(r"|-|[(\[].*[)\]]", cell) for cell in first.values()):
            return 0, "units"
    labels = [last[column] for column in ("state", "action", "next_state") if column in last]
    if all(not label or TOTAL.fullmatch(label) for label in labels) and not all(labels):
        return -1, "totals"
    text, weight = " ".join(last.values()).strip(), last.get("probability", last.get("rate", ""))
    is_prose = len(text.split()) > 2 and not re.fullmatch(r"[\d.,/% ]+", weight)
    is_prose = is_prose and not all(
        last.get(column, "-") for column in ("state", "next_state" if "next_state" in last else "action", *_NUMBERS[:2])
    )
    is_apart = table.lines[-1] > table.lines[-2] + 1 or ("next_state" in last and " " in text)
    is_lone = is_apart and sum(map(bool, last.values())) == 1
    is_footnote = _FOOTNOTE.match(text) or _MARKER.match(text) or is_prose or is_lone
    is_footnote = (
        is_footnote and not any(map(cell_fault, labels)) and (is_last_too_long or not _is_complete(table, last))
    )
    return (-1, "a footnote") if is_footnote and not _has_known_label(table, last, slice(-1)) else None


def _is_complete(table: Table, last: Mapping[str, str]) -> bool:
    """True if the last row has all that a row needs. Its state and action may be left to the row above."""
    needed = ("next_state", "probability", "rate") if "next_state" in last else ("action",)
    weights = [(last[key], table.columns[key][:-1]) for key in _NUMBERS[:2] if last.get(key)]
    is_weighed = all(re.search(r"\d", cell) or cell in map(str.strip, above) for cell, above in weights)
    return is_weighed and all(last.get(key, "-") for key in needed)


def _has_known_label(table: Table, row: Mapping[str, str], others: slice) -> bool:
    columns = [column for column in ("state", "next_state") if column in row]
    return any(row[own] and row[own] in table.columns[column][others] for own in columns for column in columns)


def rows_of(text: str, name: str, start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    stream = io.StringIO(text, newline=None)
    for _ in range(start + 1):
        stream.readline()
    reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), start + 2
    try:
        for cells in reader:
            if len(cells) > 1 and "(" in cells[-2] and ")" not in cells[-2]:
                cells = _rejoined(cells, delimiter)
            yield line, cells or [""]
            line = start + 2 + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{name}, line {line}: {error}; look for a quote that is not closed") from error


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Undo the split of an unquoted cell such as normal(5, 1.4)."""
    joined: list[list[str]] = []
    depth = 0
    for cell in cells:
        if depth > 0:
            joined[-1].append(cell)
        else:
            joined.append([cell])
        depth = max(0, depth + cell.count("(") - cell.count(")"))
    return cells if depth else [f"{delimiter} ".join(parts) for parts in joined]


def as_cell(value: Any) -> str:
    """A value as CSV text. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, float):
        # A spreadsheet takes -inf for a formula too.
        return "" if math.isnan(value) else f"{value:.10g}" if value != -math.inf else "'-inf"
    if value is None or isinstance(value, bool | int):
        return "" if value is None else str(value).lower()
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def write_table(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_writer(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(map(as_cell, header))
        writer.writerows(map(as_cell, row) for row in rows)


def parse_flag(text: str) -> bool:
    word = text.strip().lower()
    if word in ("true", "t", "yes", "y", "1", "1.0", "1,0", "x", "wahr", "vrai", "verdadero", "ja", "oui"):
        return True
    if word in ("", "false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso", "nein", "non"):
        return False
    raise ValueError(f"{brief(text)} is not true or false")
