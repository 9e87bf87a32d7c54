"""From a file to a sheet."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from mfbo.tables._header import (
    HEADER_WITHIN,
    SAMPLED,
    Candidate,
    best_header,
    has_units_row,
    split_unit,
    with_components,
)
from mfbo.tables._numbers import looks_numeric
from mfbo.tables._records import DELIMITERS, SPACES, Record, records, without_keywords
from mfbo.tables._sheet import Sheet
from mfbo.tables._text import find, read_text, unguard
from mfbo.tables._workbooks import is_workbook, read_workbook

MEGABYTES, MOST_ROWS, MOST_CELLS = 20, 500_000, 10_000_000


@dataclass(frozen=True)
class Dialect:
    """What the user has said of a file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> dict[str, np.ndarray]:
    """The columns of a CSV file, a solver's table or an Excel workbook, by name.

    The result can be given to `candidates=`, `Surrogate.fit` or a data frame's constructor. Numbers come as floats,
    with NaN for an empty cell. Units are left out of the names, and columns without a header are `x0`, `x1`, ...

    Args:
        path: A file of at most 20 MB.
        encoding: Needed only if it is neither UTF-8, UTF-16 nor Windows-1252.
        decimal: `"."` or `","`, needed only if all numbers look like `1,234`.
        sheet: The name of a workbook's sheet, if it has several.

    Raises:
        ValueError: With the line, if the file is no table or is ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', got {decimal!r}.")
    try:
        return read_sheet(Path(path), Dialect(encoding, decimal, sheet)).table().columns
    except ValueError as error:
        raise ValueError(re.sub(r"--(encoding|decimal|sheet)\b", r"`\1`", str(error))) from None


def read_sheet(
    path: Path,
    dialect: Dialect,
    expected: Sequence[str] = (),
    most_rows: int = MOST_ROWS,
    megabytes: int = MEGABYTES,
    growing: bool = False,
) -> Sheet:
    """Read a table whose header probably has the `expected` names. A `growing` one may end in half a line."""
    if is_workbook(path):
        if path.stat().st_size > megabytes * 2**20:
            raise ValueError(f"{path} is larger than the limit of {megabytes} MB.")
        title, rows = _chosen_sheet(path, dialect.sheet, expected)
        header = best_header(rows[: HEADER_WITHIN + SAMPLED], expected, spaced=False)
        return _sheet(title, rows, header, "\t", dialect.decimal or ".", most_rows)
    text = without_keywords(read_text(path, megabytes, dialect.encoding))
    if stated := re.match(r"(?i)sep=([,;\t|])\n", text):  # Excel's hint
        text = text[stated.end() - 1 :]
    delimiter, header = _layout(text, [stated[1]] if stated else DELIMITERS, expected)
    if growing and header and not text.endswith("\n"):
        whole, _, last = text.rpartition("\n")
        text = whole if any(record.width < header.record.width for record in records(last, delimiter)) else text
    return _sheet(str(path), records(text, delimiter), header, delimiter, dialect.decimal, most_rows)


def _chosen_sheet(path: Path, name: str | None, expected: Sequence[str]) -> tuple[str, list[Record]]:
    sheets = read_workbook(path)
    names = list(sheets)
    if name is not None:
        names = [names[k] for k in find(name, names)]
    elif len(names) > 1:
        headers = {each: best_header(sheets[each][: HEADER_WITHIN + SAMPLED], expected, False) for each in names}
        fits = {
            each: (header.score[0], header.score[1] > 0) if header else (0, False) for each, header in headers.items()
        }
        names = [each for each in names if fits[each] == max(fits.values())]
    if len(names) != 1:
        remedy = f"Name one of {', '.join(sheets)} with --sheet." if sheets else "All its sheets are empty."
        raise ValueError(f"{path}: it is not clear which sheet to read. {remedy}")
    return f"{path}, sheet {names[0]}", sheets[names[0]]


def _early(text: str, delimiter: str) -> list[Record]:
    found: list[Record] = []
    with suppress(ValueError):  # if this is the delimiter after all, reading the whole text reports it
        found.extend(islice(records(text, delimiter), HEADER_WITHIN + SAMPLED))
    return found


def _layout(text: str, delimiters: Sequence[str], expected: Sequence[str]) -> tuple[str, Candidate | None]:
    """The delimiter, and the header if there is one."""
    start = text[:200_000]
    early = {mark: _early(start, mark) for mark in delimiters}
    headers = {mark: header for mark in delimiters if (header := best_header(early[mark], expected, mark == SPACES))}
    best = max(headers, key=lambda mark: headers[mark].score[:4], default=None)
    if best is not None and (headers[best].score[0] or headers[best].score[2]):
        return best, headers[best]

    def numbers(mark: str) -> tuple[float, bool]:
        cells = [cell for record in early[mark] if not record.comment for cell in record.cells if cell]
        return sum(map(looks_numeric, cells)) / max(len(cells), 1), mark == ","

    bare = max(delimiters, key=numbers)
    first = next((record for record in early[bare] if not record.comment), None)
    if first is not None and not all(looks_numeric(cell) for cell in first.cells if cell):
        if numbers(bare)[0] or best is None:  # a header that is too short, or that has numbers among its names
            return bare, Candidate((), first)
        return best, headers[best]
    return bare, None


def _sheet(
    title: str, found: Iterable[Record], header: Candidate | None, delimiter: str, mark: str | None, most_rows: int
) -> Sheet:
    line = header.record.line if header else 0
    try:
        rows = list(islice((each for each in found if each.line > line and not each.comment), most_rows + 1))
        if header is None and not rows:
            raise ValueError("line 1: the file is empty.")
        names = [f"x{k}" for k in range(rows[0].width)] if header is None else list(header.record.cells)
        if len(rows) > most_rows or len(rows) * len(names) > MOST_CELLS:
            raise ValueError(f"line {rows[-1].line}: the limit is {most_rows:,} rows, and {MOST_CELLS:,} cells.")
        names = names[: Record(line, names).width]
        rows = [row for row in rows if not _repeats(row, names)]
        units = [split_unit(name, spaced=True)[1] for name in names]
        if header and has_units_row(rows):
            units = [unit.strip("[]()") for unit in rows.pop(0).cells] + [""] * len(names)
        if delimiter == SPACES and header and rows:
            names = with_components(names, rows[0].width)
        for row in rows:
            _check(row, len(names), line, delimiter)
    except ValueError as error:
        raise ValueError(f"{title}, {error}") from None
    blank = [""] * len(names)
    cells = [(row.line, [unguard(cell) for cell in row.cells[: len(names)]] + blank[len(row.cells) :]) for row in rows]
    return Sheet(title, list(map(unguard, names)), line, (units + blank)[: len(names)], cells, delimiter, mark)


def _repeats(row: Record, names: list[str]) -> bool:
    """A restarted solver writes its header again."""
    return row.cells[:1] == names[:1] and row.cells[: row.width] == names


def _check(row: Record, width: int, header_line: int, delimiter: str) -> None:
    above = f"the header on line {header_line}" if header_line else "the first row"
    if any(row.cells[width:]):
        remedy = "If a comma is a decimal mark, quote the numbers or separate the cells with semicolons."
        raise ValueError(f"line {row.line}: more cells than {above} has. {remedy * (delimiter == ',')}".strip())
    if delimiter == SPACES and len(row.cells) < width:
        raise ValueError(f"line {row.line}: fewer cells than {above} has. Write nan for one that is missing.")
    if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row.cells[: width - 1]):
        raise ValueError(f"line {row.line}: a quote is not closed.")
