"""Excel workbooks, as rows of text."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mfbo.tables._extents import Extent, xls_extents, xlsx_extent
from mfbo.tables._header import HEADER_WITHIN, SAMPLED, best_header
from mfbo.tables._records import Record, has_content
from mfbo.tables._text import find

UNPACKED_MEGABYTES = 100
MOST_CELLS = 5_000_000
"""In all the sheets that are read, counting the empty cells up to each one's last."""
FORMULA = re.compile(
    rb"<(?:\w+:)?c\b(?P<attributes>[^<>]*)>\s*<(?:\w+:)?f\b[^<>]*?(?:/>|>[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v>(?P<value>[^<]*))?"
)


def is_workbook(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(path: Path, sheet: str | None, expected: Sequence[str]) -> tuple[str, list[Record]]:
    """The name and the rows of the `sheet`, or else of the one that best fits the `expected` names."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise ImportError(
            f"{path} is a workbook, which needs the `excel` extra: pip install python-calamine. Or save it as CSV.",
            name="python_calamine",
        ) from None
    content = path.read_bytes()
    with _damage_reported(path, CalamineError):
        package = _Package(path, content) if content.startswith(b"PK") else None
        if package is None:  # opening an .xls file loads all its sheets
            _check_extents(path, xls_extents(content), can_choose=False)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None:
            names = [names[position] for position in find(sheet, names)]
        if package is not None:
            _check_extents(path, [xlsx_extent(package.sheet(name)) for name in names], can_choose=len(names) > 1)
        sheets = {name: rows for name in names if (rows := _rows_of(book.get_sheet_by_name(name)))}
        fitting = _best_fitting(sheets, expected)
        if len(fitting) != 1:
            choices = list(sheets) if sheet is None else book.sheet_names
            remedy = f"Name one of {', '.join(choices)} with --sheet." if choices else "All its sheets are empty."
            raise ValueError(f"{path}: it is not clear which sheet to read. {remedy}")
        if package is not None:
            package.check_formulas(fitting[0])
    return fitting[0], sheets[fitting[0]]


@contextmanager
def _damage_reported(path: Path, library_error: type[Exception]) -> Iterator[None]:
    unpacking = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, KeyError)
    try:
        yield
    except (library_error, ElementTree.ParseError, *unpacking) as error:
        raise ValueError(f"{path} cannot be read as a workbook ({error}). Save it again, or as CSV.") from None


class _Package:
    """The XML files inside an `.xlsx` file, for what must be known before a sheet is read or trusted."""

    def __init__(self, path: Path, content: bytes) -> None:
        self._path = path
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        if "xl/workbook.xml" not in self._archive.namelist():
            raise ValueError(f"{path} is an archive or another kind of workbook. Save it as .xlsx or as CSV.")
        if sum(each.file_size for each in self._archive.infolist()) > UNPACKED_MEGABYTES * 2**20:
            raise ValueError(f"{path} unpacks to more than the limit of {UNPACKED_MEGABYTES} MB.")
        self._book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))

    def sheet(self, name: str) -> bytes:
        """A sheet's XML, to which the workbook points through a list of relations."""
        entries = {entry.get("name"): entry for entry in self._book.iterfind(".//{*}sheet")}
        attributes = {key.rpartition("}")[2]: value for key, value in entries[name].attrib.items()}
        relations = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        targets = {relation.get("Id"): relation.get("Target", "") for relation in relations}
        member = posixpath.normpath(posixpath.join("/xl", targets[attributes["id"]])).lstrip("/")
        members = {each.lower(): each for each in self._archive.namelist()}
        return self._archive.read(members[member.lower()])

    def check_formulas(self, name: str) -> None:
        """Libraries that write formulas store no value, or a 0 and a request to calculate them on opening."""
        settings = self._book.find(".//{*}calcPr")
        never_calculated = settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")
        for formula in FORMULA.finditer(self.sheet(name)):
            value = formula["value"] or b""
            is_text = b't="str"' in formula["attributes"]  # which may well be empty
            if (not value and not is_text) or (never_calculated and value in (b"", b"0")):
                cell = re.search(r'\br="(\w+)"', formula["attributes"].decode("ascii", "replace"))
                raise ValueError(
                    f"{self._path}, sheet {name}, cell {cell[1] if cell else '?'}: the formula was never calculated. "
                    "Open the workbook in a spreadsheet program, recalculate it, and save it."
                )


def _check_extents(path: Path, extents: list[Extent], can_choose: bool) -> None:
    cells = sum(extent.cells for extent in extents)
    if cells <= MOST_CELLS:
        return
    largest = max(extents, key=lambda extent: extent.cells)
    remedy = "Name the wanted sheet with --sheet." if can_choose else "Copy the table to a new workbook."
    raise ValueError(
        f"{path} spans {cells:,} cells, and the limit is {MOST_CELLS:,}. A sheet reaches to {largest}. {remedy}"
    )


def _best_fitting(sheets: dict[str, list[Record]], expected: Sequence[str]) -> list[str]:
    """The sheets with most of the expected names, and among those the ones with numbers."""
    fits = {}
    for name, rows in sheets.items():
        header = best_header(rows[: HEADER_WITHIN + SAMPLED], expected, spaced=False)
        fits[name] = (header.score.known, header.score.exact > 0) if header else (0, False)
    return [name for name, fit in fits.items() if fit == max(fits.values())]


def _rows_of(sheet: Any) -> list[Record]:
    rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
    records = (_record(line, row) for line, row in rows if row.count("") < len(row))
    return list(filter(has_content, records))


def _record(line: int, row: list[Any]) -> Record:
    cells = list(map(_text, row))
    text = " ".join(filter(None, cells))
    return Record(line, cells, comment=text.startswith("# ") and text == cells[0], text=text)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, date) else str(cell).strip()
