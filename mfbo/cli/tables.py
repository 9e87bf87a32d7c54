"""CSV files as people save them."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from mfbo.cli.numbers import decimal_mark
from mfbo.cli.text import find, read_text

MEGABYTES, HEADER_WITHIN = 20, 30


@dataclass(frozen=True)
class Table:
    """A header, and the rows below it with their line numbers. Cells are trimmed, and blank rows are gone."""

    path: Path
    delimiter: str
    header: list[str]
    header_line: int
    rows: list[tuple[int, list[str]]]

    def column(self, name: str, rivals: Sequence[str] = ()) -> int | None:
        """The position of a column. One that is exactly another wanted name, such as `T` beside `t`, is not it."""
        found = [i for i in find(name, self.header) if self.header[i] == name or self.header[i] not in rivals]
        if len(found) > 1:
            raise ValueError(f"{self.path}, line {self.header_line}: the column {name!r} is there twice. Remove one.")
        return found[0] if found else None

    def decimal(self, columns: Sequence[int]) -> str:
        try:
            return decimal_mark(((line, cells[i]) for line, cells in self.rows for i in columns), self.delimiter)
        except ValueError as error:
            raise ValueError(f"{self.path}, {error}") from None


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(cells := [cell.replace("\u200b", "").strip() for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Look for a quote that is not closed.") from None


def read_table(path: Path, encoding: str | None, fit: Callable[[list[str]], float], most_rows: int) -> Table:
    """Read a table whose header is the early row, under any usual delimiter, to which `fit` gives the highest score."""
    text = read_text(path, MEGABYTES, encoding)
    try:
        early = [
            (mark, *record) for mark in ",;\t|" for record in islice(_records(text[:100_000], mark), HEADER_WITHIN)
        ]
        if not early:
            raise ValueError("line 1: the file is empty.")
        delimiter, first, header = max(early, key=lambda each: fit(list(map(unguard, each[2]))))
        rows = list(islice((record for record in _records(text, delimiter) if record[0] > first), most_rows + 1))
        if len(rows) > most_rows:
            raise ValueError(f"line {rows[-1][0]}: the limit is {most_rows:,} rows.")
        rows = [(line, cells) for line, cells in rows if cells != header and not _comment(cells)]
        named = max(i for i, name in enumerate(header) if name) + 1
        for line, cells in rows:
            if any(cells[named:]):
                raise ValueError(
                    f"line {line}: more cells than the header on line {first} has. If a comma is a decimal mark, quote "
                    "the numbers or separate the cells with semicolons."
                )
            if any(cell.count("\n") and cell.count(delimiter) >= named - 1 for cell in cells[: named - 1]):
                raise ValueError(f"line {line}: a quote is not closed.")
            cells += [""] * (len(header) - len(cells))
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return Table(path, delimiter, list(map(unguard, header)), first, rows)


def _comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def guard(text: str) -> str:
    """Mark text that a spreadsheet would take for a formula, a number, a date or a truth value."""
    months = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
    dated = text[:3].lower() in months and text[-1:].isdigit()
    return "'" + text if text and (not text[0].isalpha() or dated or text.lower() in ("true", "false")) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and guard(text[1:]) == text else text
