"""Excel workbooks, as rows of text."""

import re
import zipfile
import zlib
from datetime import date
from pathlib import Path
from typing import Any

from mfbo.tables._records import Record, has_content

UNPACKED_MEGABYTES, MOST_CELLS = 100, 5_000_000
REFERENCE = re.compile(rb"""\br\s*=\s*["']([A-Za-z]{0,7})(\d{1,12})["']""")
UNCALCULATED = re.compile(rb"""<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*</f>(<v\s*/>|<v></v>)?</c>""")


def is_workbook(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _check_size(path: Path) -> None:
    """Before it is opened, since a small file can unpack to gigabytes, and one far cell makes a sheet vast."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(f"{path} is an archive or another kind of workbook. Save it as .xlsx or as CSV.")
        if sum(each.file_size for each in archive.infolist()) > UNPACKED_MEGABYTES * 2**20:
            raise ValueError(f"{path} unpacks to more than the limit of {UNPACKED_MEGABYTES} MB.")
        for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
            text, rows, letters = archive.read(name), 0, {b"A"}
            for found in REFERENCE.finditer(text):
                rows = max(rows, int(found[2]))
                letters.add(found[1])
            last = max(letters, key=lambda each: (len(each), each.upper())).upper()
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
            if rows * columns > MOST_CELLS:
                raise ValueError(
                    f"{path} has a sheet that reaches to row {rows:,} and column {last.decode()}, and the limit is "
                    f"{MOST_CELLS:,} cells. Copy the table to a new workbook."
                )
            if formula := UNCALCULATED.search(text):
                raise ValueError(
                    f"{path}, cell {formula[1].decode()}: the formula has no stored value. Open the workbook in a "
                    "spreadsheet program, and save it."
                )


def read_workbook(path: Path) -> dict[str, list[Record]]:
    """The rows of each sheet that has any."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise ImportError(
            f"{path} is a workbook, which needs the `excel` extra: pip install python-calamine. Or save it as CSV.",
            name="python_calamine",
        ) from None
    try:
        with path.open("rb") as file:
            if file.read(2) == b"PK":
                _check_size(path)
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be read as a workbook ({error}). Save it again, or as CSV.") from None
    found = {name: [_record(k, row) for k, row in enumerate(rows, 1)] for name, rows in sheets.items()}
    return {name: kept for name, rows in found.items() if (kept := [row for row in rows if has_content(row)])}


def _record(line: int, row: list[Any]) -> Record:
    cells = list(map(_text, row))
    text = " ".join(filter(None, cells))
    return Record(line, cells, comment=text.startswith("# ") and text == cells[0], text=text)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, date) else str(cell).strip()
