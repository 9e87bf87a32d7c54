"""Programs write rows of numbers, and text between them."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from mfbo.tables._numbers import looks_numeric
from mfbo.tables._prose import ENDING, SUMMARY, is_remark, is_statement
from mfbo.tables._records import Record

STARTS_WITH_NUMBER = re.compile(r"[-+]?\.?\d|\*+\s+[-+.\d]")  # Fortran writes stars for a number that does not fit


class Stretch(NamedTuple):
    """Rows that follow each other, and the lines of text `above` them."""

    above: list[Record]
    rows: list[Record]


def stretches(lines: Sequence[str], split: Callable[[str], list[str]] = str.split) -> Iterator[Stretch]:
    """Blank lines are skipped, and so is the text below the last row."""
    current = Stretch([], [])
    for number, line in enumerate(lines, 1):
        text = line.strip()
        cells = split(text)
        if not any(cells):
            continue
        record = Record(number, cells, text.startswith(("#", "%")), text)
        if is_row(record):
            current.rows.append(record)
        elif current.rows and _is_damaged_row(record, current.rows[-1]):
            raise ValueError(f"line {number}: {text[:60]!r} is neither a row of numbers nor a line of text.")
        elif current.rows:
            yield current
            current = Stretch([record], [])
        else:
            current.above.append(record)
    if current.rows:
        yield current


def is_row(record: Record) -> bool:
    if looks_numeric(record.cells[0]) and looks_numeric(record.cells[-1]):
        return True
    starts_so = looks_numeric(record.cells[0]) or STARTS_WITH_NUMBER.match(record.text)
    return bool(starts_so) and not ENDING.search(record.text)


def check_remarks(lines: Iterable[Record]) -> None:
    """Text between rows that is not the program's own may be the header of some other table."""
    for record in lines:
        if not (record.comment or is_remark(record.text)):
            raise ValueError(f"line {record.line}: it is not clear whether {record.text[:60]!r} ends the table.")


def _is_damaged_row(record: Record, previous: Record) -> bool:
    """Whether a line that starts with a word is otherwise like the row above it."""
    explained = SUMMARY.match(record.text) or is_statement(record.text) or is_remark(record.text)
    if explained or record.comment or record.text.startswith("@"):
        return False
    return record.line == previous.line + 1 and record.width == previous.width and record.numbers >= record.others
