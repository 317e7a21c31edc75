"""Sheets of Excel and OpenDocument workbooks, as the text that the table reader takes."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator

from .._core.extras import require

# A workbook is compressed, and its sheets are held as full rectangles.
MAX_UNPACKED_BYTES, MAX_CELLS = 1 << 29, 30_000_000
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


def sheets(data: bytes, name: str, wanted: str | None) -> Iterator[tuple[str, str]]:
    """The name and the text of the sheet `wanted`, or else of each visible one."""
    calamine = require("python_calamine", "excel", f"open {name} and save it as CSV")
    try:
        _check_size(data, name)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(f"{name} has no sheet {wanted!r}; its sheets are {book.sheet_names}")
        for sheet in names if wanted is None else [wanted]:
            text, rows = io.StringIO(), book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            csv.writer(text, quoting=csv.QUOTE_ALL).writerows([_text(cell) for cell in row] for row in rows)
            yield sheet, text.getvalue()
    except (calamine.CalamineError, zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"{name} is not a workbook that can be read ({error}); save it as CSV, or as .xlsx without a password"
        ) from None
