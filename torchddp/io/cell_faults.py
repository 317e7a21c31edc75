"""The cells of a workbook that hold an error, or a formula that was never computed. Its reader shows both as empty."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

#: How the text of a sheet shows a formula without a value.
UNCOMPUTED = "#FORMULA"
_MAY_HAVE_ONE = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]""")
#: A cell's row and column, from 0, and what it holds.
Fault = tuple[int, int, str]


def cell_name(row: int, column: int) -> str:
    letters, column = "", column + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def faults_of(data: bytes, sheet: str) -> list[Fault] | None:
    """None for a format that cannot be looked into: .xls and .xlsb."""
    if not data.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" in archive.namelist():
            return list(_in_open_document(archive.read("content.xml"), sheet))
        return list(_in_excel(archive, sheet)) if "xl/workbook.xml" in archive.namelist() else None


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _in_excel(archive: zipfile.ZipFile, sheet: str) -> Iterator[Fault]:
    book, links = (ElementTree.fromstring(archive.read(x)) for x in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
    identity = {entry.get("name"): _attributes(entry).get("id") for entry in book.findall(".//{*}sheet")}[sheet]
    target = {link.get("Id"): link.get("Target", "") for link in links}[identity]
    content = archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])
    if not _MAY_HAVE_ONE.search(content):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = (
                sum((ord(x) - 64) * 26**power for power, x in enumerate(letters[::-1])) - 1 if letters else column + 1
            )
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield row, column, value or "#N/A"
            # A formula may give an empty text, which is then stored as one.
            elif not value and cell.find("{*}f") is not None and (value is None or cell.get("t") != "str"):
                yield row, column, UNCOMPUTED
        element.clear()


def _in_open_document(content: bytes, sheet: str) -> Iterator[Fault]:
    if b"formula=" not in content and b'"error"' not in content:
        return
    for table in ElementTree.fromstring(content).findall(".//{*}table"):
        row = 0
        for line in table.findall(".//{*}table-row") if _attributes(table).get("name") == sheet else ():
            column = 0
            for cell in line:
                facts, shown = _attributes(cell), "".join(cell.itertext()).strip()
                if "error" in (value for name, value in cell.attrib.items() if _local(name) == "value-type"):
                    yield row, column, shown or "#N/A"
                elif "formula" in facts and "value-type" not in facts and not len(cell):
                    yield row, column, UNCOMPUTED
                column += int(facts.get("number-columns-repeated", 1))
            row += int(_attributes(line).get("number-rows-repeated", 1))
