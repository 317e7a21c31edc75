"""Sheets of Excel and OpenDocument workbooks, as the text that the table reader takes; and writing a workbook."""

import csv
import io
import math
import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

from .._core.extras import require
from .._core.files import atomic_writer
from .._core.text import printable
from .cell_faults import Fault, cell_name, faults_of

# A workbook is compressed, and its sheets are held as full rectangles.
MAX_UNPACKED_BYTES, MAX_CELLS = 1 << 29, 30_000_000
_MAX_ROWS, _MAX_TEXT = 1 << 20, 32_767
_CELL = re.compile(rb"""<(?:\w+:)?c [^>]*?r=["']([A-Z]{1,3})(\d+)["']""")


def _check_size(data: bytes, name: str) -> None:
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"{name} unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB; save the sheet as CSV")
        for entry in archive.infolist():
            rows = columns = 0
            for cell in _CELL.finditer(archive.read(entry) if "worksheets/" in entry.filename else b""):
                rows, columns = max(rows, int(cell[2])), max(columns, 26 ** (len(cell[1]) - 1) * (cell[1][0] - 63))
            if rows * columns > MAX_CELLS:
                raise ValueError(
                    f"{name} has a sheet that spans {rows} rows and about {columns} columns; delete its stray cells"
                )


def _text(cell: object) -> str:
    if isinstance(cell, float):
        # A fourth decimal keeps 1.234 from being read with a thousands separator.
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return " ".join(str(cell).splitlines())


def _cells(sheet: Any, faults: Sequence[Fault]) -> list[list[str]]:
    rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    height = max([len(rows), *(row + 1 for row, _, _ in faults)])
    width = max([len(rows[0]) if rows else 0, *(column + 1 for _, column, _ in faults)])
    if height * width > MAX_CELLS:
        raise RuntimeError("a sheet has stray cells far from its table")
    rows = [row + [""] * (width - len(row)) for row in rows] + [[""] * width for _ in range(height - len(rows))]
    for row, column, held in faults:
        rows[row][column] = f"{held} in cell {cell_name(row, column)}"
    budget = MAX_CELLS
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if top < height and left < width and budget > 0:
            # Text that spans columns is a title or a footnote, and counts once.
            span = min(right + 1, width) - left if re.fullmatch(r"[-+.\de]+", value := rows[top][left]) else 1
            for cells in rows[top : bottom + 1]:
                cells[left : left + span], budget = [value] * span, budget - span
    return rows


def sheets(data: bytes, name: str, wanted: str | None) -> Iterator[tuple[str, str, bool]]:
    """The name and the text of the sheet `wanted`, or else of each visible one; and whether its errors would show."""
    calamine = require("python_calamine", "excel", f"open {name} and save it as CSV")
    try:
        _check_size(data, name)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(f"{name} has no sheet {wanted!r}; its sheets are {book.sheet_names}")
        for sheet in names if wanted is None else [wanted]:
            text, faults = io.StringIO(), faults_of(data, sheet)
            csv.writer(text, quoting=csv.QUOTE_ALL).writerows(_cells(book.get_sheet_by_name(sheet), faults or ()))
            yield sheet, text.getvalue(), faults is not None
    except (calamine.CalamineError, zipfile.BadZipFile, RuntimeError, KeyError, ElementTree.ParseError) as error:
        raise ValueError(
            f"{name} is not a workbook that can be read ({error}); save it as CSV, or as .xlsx without a password"
        ) from None


def write_workbook(path: str | os.PathLike[str], tables: Mapping[str, Sequence[Sequence[object]]]) -> None:
    """A sheet for each table, whose first row has its headings. Text is stored as text, never as a formula."""
    openpyxl = require("openpyxl", "excel")
    book, bold = openpyxl.Workbook(write_only=True), openpyxl.styles.Font(bold=True)

    def cell(sheet: Any, value: object, is_heading: bool) -> object:
        if isinstance(value, float) and not math.isinf(value):
            return None if math.isnan(value) else value
        if type(value) is int and abs(value) < 10**15:
            return value
        made = openpyxl.cell.WriteOnlyCell(sheet, printable(value)[:_MAX_TEXT])
        made.data_type = "s"
        if is_heading:
            made.font = bold
        return made

    for title, rows in tables.items():
        if len(rows) > _MAX_ROWS:
            raise ValueError(f"{os.fspath(path)}: a sheet holds {_MAX_ROWS:,} rows, not {len(rows):,}; write .csv")
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for index, column in enumerate(zip(*rows[:200]), 1):
            width = max(12, *(len(str(value)) + 2 for value in column if not isinstance(value, float)))
            sheet.column_dimensions[openpyxl.utils.get_column_letter(index)].width = min(width, 100)
        for number, row in enumerate(rows):
            sheet.append([cell(sheet, value, number == 0) for value in row])
    with atomic_writer(path) as file:
        book.save(file)
