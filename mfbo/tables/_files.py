"""From a file to a sheet."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfbo.tables._block import Block
from mfbo.tables._choice import chosen_table, topics_of
from mfbo.tables._header import split_unit
from mfbo.tables._layout import plain_layout
from mfbo.tables._programs import blocks_of_program
from mfbo.tables._prose import BREAKDOWN, is_statement
from mfbo.tables._records import SPACES, Record, SheetSource, TextSource, long_cells
from mfbo.tables._sheet import Sheet
from mfbo.tables._splitting import blocks_of
from mfbo.tables._text import read_text, unguard
from mfbo.tables._workbooks import is_workbook, read_workbook

MEGABYTES = 20
MOST_ROWS = 500_000
MOST_CELLS = 10_000_000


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
    Text among a column's numbers stays as it is, with a warning that names its line.

    Args:
        path: A file of at most 20 MB.
        encoding: Needed only if it is neither UTF-8, UTF-16 nor Windows-1252.
        decimal: `"."` or `","`, needed only if all numbers look like `1,234`.
        sheet: The name of a workbook's sheet, if it has several. Of several tables in a text file, a piece of the
            title or header of the one to read.

    Raises:
        ValueError: With the line, if the file is no table or is ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', got {decimal!r}.")
    try:
        found = read_sheet(Path(path), Dialect(encoding, decimal, sheet))
        table = found.table()
    except ValueError as error:
        raise ValueError(re.sub(r"--(encoding|decimal|sheet)\b", r"`\1`", str(error))) from None
    for message in found.warnings(table):
        warnings.warn(message, stacklevel=2)
    return table.columns


def read_sheet(
    path: Path,
    dialect: Dialect,
    expected: Sequence[str] = (),
    most_rows: int = MOST_ROWS,
    megabytes: int = MEGABYTES,
    growing: bool = False,
) -> Sheet:
    """Read a table whose header probably has the `expected` names.

    Of several tables in a file, those names or `dialect.sheet` must single out one. A `growing` table is a solver's:
    it may end in half a line, and is refused if the lines below it say that the solver broke down.
    """
    if is_workbook(path):
        if path.stat().st_size > megabytes * 2**20:
            raise ValueError(f"{path} is larger than the limit of {megabytes} MB.")
        name, rows = read_workbook(path, dialect.sheet, expected)
        title = f"{path}, sheet {name}"
        with _errors_of(title):
            table = chosen_table(blocks_of(SheetSource(rows), title, expected, most_rows), None, expected)
            return _sheet(title, table, dialect.decimal or ".", most_rows)
    text = read_text(path, megabytes, dialect.encoding)
    with _errors_of(str(path)), long_cells():
        blocks = _text_blocks(text, str(path), expected, most_rows, growing)
        return _sheet(
            str(path), chosen_table(blocks, dialect.sheet, expected, strict=growing), dialect.decimal, most_rows
        )


@contextmanager
def _errors_of(title: str) -> Iterator[None]:
    """Put the file's name before an error that starts with a line."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{title}, {error}") from None


def _text_blocks(text: str, name: str, expected: Sequence[str], most_rows: int, growing: bool) -> list[Block]:
    source = TextSource(text)
    blocks = None if plain_layout(source) else blocks_of_program(text)
    blocks = blocks or blocks_of(source, name, expected, most_rows)
    if growing:
        _drop_unfinished_row(blocks, source.last_line)
    else:
        _warn_if_cut_off(blocks[-1], name)
    _heed_breakdown(source, blocks[-1], name, growing)
    return blocks


def _drop_unfinished_row(blocks: list[Block], last_line: int) -> None:
    """A row is unfinished if it lacks both its line end and some cells."""
    block = blocks[-1]
    if not block.rows or block.rows[-1].line != last_line:
        return
    # Where the first row sets a block's width, only an earlier block of the same kind shows that it is short.
    alike = [each for each in blocks if topics_of(each) == topics_of(block)] if len(block.rows) == 1 else [block]
    if block.rows[-1].width < max(each.width for each in alike):
        block.rows.pop()
    if not block.rows and len(blocks) > 1:
        blocks.pop()


def _warn_if_cut_off(block: Block, name: str) -> None:
    """Where a delimiter marks the cells, a row may leave out empty ones. If only the last does, that is suspect."""
    if block.delimiter == SPACES or len(block.rows) < 2 or len(block.rows[-1].cells) >= block.width:
        return
    if all(len(row.cells) >= block.width for row in block.rows[:-1]):
        line = block.rows[-1].line
        warnings.warn(f"{name}, line {line}: only the last row lacks cells. Was the file cut off?", stacklevel=2)


def _heed_breakdown(source: TextSource, last: Block, name: str, growing: bool) -> None:
    """A closing line such as `Solution diverged` says that the last rows are no result."""
    if not last.rows:
        return
    try:
        closing = list(source.records(last.delimiter, last.rows[-1].line))[1:]
    except ValueError:  # a stray quote in a program's closing text
        closing = list(source.records(SPACES, last.rows[-1].line + 1))
    for record in closing:
        is_setting = record.comment and is_statement(record.text.lstrip("#%!@/ "))  # such as `# diverged: no`
        if BREAKDOWN.search(record.text) and not is_setting:
            message = f"line {record.line}: the table is followed by {record.text[:80]!r}."
            if growing:
                raise ValueError(message)
            warnings.warn(f"{name}, {message}", stacklevel=2)
            return


def _sheet(title: str, table: Block, mark: str | None, most_rows: int) -> Sheet:
    rows = table.rows
    if not table.names and not rows:
        raise ValueError("line 1: the file is empty.")
    names = table.names or [f"x{k}" for k in range(table.width)]
    width = len(names)
    if len(rows) > most_rows or len(rows) * width > MOST_CELLS:
        raise ValueError(f"line {rows[-1].line}: the limit is {most_rows:,} rows, and {MOST_CELLS:,} cells.")
    for row in rows:
        _check_width(row, width, table)

    def padded(cells: list[str]) -> list[str]:
        return cells[:width] + [""] * (width - len(cells))

    units = table.units or [split_unit(name, spaced=True)[1] for name in names]
    cells = [(row.line, list(map(unguard, padded(row.cells)))) for row in rows]
    return Sheet(title, list(map(unguard, names)), table.header_line, padded(units), cells, table.delimiter, mark)


def _check_width(row: Record, width: int, table: Block) -> None:
    if len(row.cells) == width:
        return
    above = f"the header on line {table.header_line}" if table.header_line else "the first row"
    if any(row.cells[width:]):
        remedy = " If a comma is a decimal mark, quote the numbers or separate the cells with semicolons."
        raise ValueError(f"line {row.line}: more cells than {above} has.{remedy if table.delimiter == ',' else ''}")
    if table.delimiter == SPACES and len(row.cells) < width:
        raise ValueError(f"line {row.line}: fewer cells than {above} has. Write nan for one that is missing.")
