"""Writing columns in the format that a file's name says."""

import csv
import io
import os
import re
import stat
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from mfbo.tables._text import guard, unguard

DELIMITED = {".csv": ",", ".tsv": "\t", ".txt": ",", "": ","}
Columns = Mapping[str, Sequence[Any]]


def _rows(columns: Columns) -> list[list[Any]]:
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return [[cell.isoformat() if isinstance(cell, datetime) else cell for cell in row] for row in rows]


def _as_cell(text: str) -> str:
    """The csv module does not quote a lone carriage return, which would start a new row that has no guard."""
    return guard(re.sub(r"\r\n?", "\n", text))


def as_csv(columns: Columns, delimiter: str = ",") -> str:
    text = io.StringIO()
    guarded = ([_as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in _rows(columns))
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(guarded)
    return text.getvalue()


def _as_workbook(columns: Columns) -> bytes:
    try:
        import xlsxwriter
    except ImportError:
        raise ImportError(
            "Writing a workbook needs the `excel` extra: pip install xlsxwriter", name="xlsxwriter"
        ) from None
    content = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "nan_inf_to_errors": True, "in_memory": True}
    with xlsxwriter.Workbook(content, options) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(_rows(columns)):
            for position, cell in enumerate(row):
                if isinstance(cell, str) and unguard(cell) != cell:  # a reader would take off its own apostrophe
                    cell = guard(cell)
                if (sheet.write_string if isinstance(cell, str) else sheet.write)(number, position, cell):
                    raise ValueError(f"Row {number + 1} has more than a workbook can hold. Write CSV instead.")
    return content.getvalue()


def write_table(columns: Columns, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        write_whole(_as_workbook(columns), path)
    elif suffix in DELIMITED:  # the byte-order mark is how a spreadsheet knows UTF-8
        write_whole(as_csv(columns, DELIMITED[suffix]).encode("utf-8-sig"), path)
    else:
        raise ValueError(f"{path} is not written: a table's name must end in .csv, .tsv, .xlsx or .json.")


def write_whole(content: bytes, path: Path) -> None:
    """Replace a file in one step, so that an interruption leaves the old one whole. Its permissions stay."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    if path.is_symlink() or (path.exists() and not path.is_file()):  # such as /dev/stdout
        path.write_bytes(content)
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            if path.exists():  # before the content, which may be private
                _copy_permissions(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    before = old.stat()
    if hasattr(os, "chown"):  # not on Windows
        with suppress(OSError):  # only a member may give a file to a group
            os.chown(new, -1, before.st_gid)
    with suppress(PermissionError):  # some file systems, such as FAT, have no modes
        new.chmod(stat.S_IMODE(before.st_mode))
