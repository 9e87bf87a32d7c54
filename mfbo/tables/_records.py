"""Splitting a table's text into cells."""

import csv
import re
import threading
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from mfbo.tables._numbers import looks_numeric

SPACES = " "
DELIMITERS = (",", ";", "\t", "|", SPACES)
WORD = re.compile(r'"([^"]*)"|(\S+)')
RULE = re.compile(r"[-=_+:*\s]*")
_FIELD_LIMIT_LOCK = threading.Lock()


class Record(NamedTuple):
    """A row of trimmed cells, and its `text`. A `comment` began with `#` or `%`, which neither has any longer."""

    line: int
    cells: list[str]
    comment: bool = False
    text: str = ""

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    @property
    def numbers(self) -> int:
        """How many of its cells are numbers."""
        return sum(map(looks_numeric, self.cells))

    @property
    def others(self) -> int:
        """How many of its cells are neither numbers nor empty."""
        return sum(map(bool, self.cells)) - self.numbers


class RecordSource(Protocol):
    """Lines, counted from 1, that one of the `delimiters` splits into cells."""

    delimiters: Sequence[str]
    last_line: int

    def records(self, delimiter: str, start: int, stop: int | None = None) -> Iterator[Record]:
        """The rows from line `start` up to, but without, line `stop`."""


class TextSource:
    """The lines of a text file. Blank ones and rules of dashes give no record."""

    def __init__(self, text: str) -> None:
        self.lines = text.split("\n")
        self.last_line = len(self.lines)
        self.delimiters: Sequence[str] = DELIMITERS
        if stated := re.fullmatch(r"(?i)sep=([,;\t|])", self.lines[0]):  # Excel's hint
            self.lines[0] = ""
            self.delimiters = [stated[1]]

    def records(self, delimiter: str, start: int, stop: int | None = None) -> Iterator[Record]:
        numbers = range(start, min(stop or self.last_line + 1, self.last_line + 1))
        if delimiter == SPACES:
            found: Iterator[Record] = (spaced_record(line, self.lines[line - 1]) for line in numbers)
        else:
            found = self._delimited(numbers, delimiter)
        return filter(has_content, found)

    def _delimited(self, numbers: range, delimiter: str) -> Iterator[Record]:
        lines = (self.lines[line - 1] + "\n" for line in numbers)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        line = numbers.start
        try:
            for cells in reader:
                following = numbers.start + reader.line_num
                if following > line + 1:
                    _check_quotes(self.lines[line - 1 : following - 1], cells, delimiter)
                yield _delimited_record(line, cells, self.lines[line - 1])
                line = following
        except csv.Error:
            raise ValueError(f"line {line}: a quote is not closed.") from None


class SheetSource:
    """The rows of a workbook's sheet, which come in cells already."""

    def __init__(self, rows: list[Record]) -> None:
        self._rows = rows
        self.delimiters: Sequence[str] = ["\t"]
        self.last_line = rows[-1].line if rows else 0

    def records(self, delimiter: str, start: int, stop: int | None = None) -> Iterator[Record]:
        first = bisect_left(self._rows, start, key=lambda row: row.line)
        end = bisect_left(self._rows, stop or self.last_line + 1, key=lambda row: row.line)
        return (self._rows[position] for position in range(first, end))


@contextmanager
def long_cells() -> Iterator[None]:
    """Let the csv module read a cell that holds a whole history. Its limit is global, so it is put back."""
    with _FIELD_LIMIT_LOCK:
        before = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def has_content(record: Record) -> bool:
    joined = "".join(record.cells)
    is_rule = ("---" in joined or "===" in joined) and RULE.fullmatch(joined)
    return bool(joined) and not is_rule


def _check_quotes(lines: list[str], cells: list[str], delimiter: str) -> None:
    """A cell may run over several lines, but a stray quote must not swallow the rows below it."""
    text = [line + "\n" for line in lines]
    next(csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True))
    # Two ditto marks make valid CSV. They leave lines that would each be a whole row.
    whole_rows = all(line.count(delimiter) == len(cells) - 1 for line in lines)
    if whole_rows and any("\n" in cell and cell[0] in (delimiter, "\n") for cell in cells):
        raise csv.Error


def _delimited_record(line: int, cells: list[str], text: str) -> Record:
    cells = [cell.replace("\u200b", "").strip() for cell in cells] or [""]
    if not _starts_comment(cells):
        return Record(line, cells, False, text.strip())
    return Record(line, [cells[0].lstrip("#").strip(), *cells[1:]], True, text.strip().lstrip("#").strip())


def _starts_comment(cells: list[str]) -> bool:
    """`#1` may be a label, and `#DIV/0!` is a spreadsheet's error."""
    first = cells[0]
    if not first.startswith("#"):
        return False
    if first.startswith("# "):
        return True
    marked = first.startswith(("#\t", "##")) or not any(cells[1:])
    return marked and not first.endswith(("!", "?", "N/A"))


def spaced_record(line: int, text: str) -> Record:
    text = text.strip()
    comment = text.startswith(("#", "%"))
    if comment:
        text = text.lstrip("#%").strip()
    if text.startswith('("') and text.endswith(")"):  # Fluent's header
        text = text[1:-1]
    return Record(line, _words(text) if re.search(r'["(\[]', text) else text.split(), comment, text)


def _words(text: str) -> list[str]:
    """Quotes join words, a unit in brackets belongs to the name before it, and vectors are opened."""
    if '"' not in text:
        text = re.sub(r"(?<![^\s(])\(+([^()]*\s[^()]*)\)+(?![^\s])", r"\1", text)
    words: list[str] = []
    for quoted, bare in WORD.findall(text):
        if words and _is_unit_of(words[-1], bare):
            words[-1] += f" {bare}"
        else:
            words.append(quoted.strip() or bare)
    return words


def _is_unit_of(name: str, word: str) -> bool:
    if not re.fullmatch(r"\[.*\]|\(.*\)", word) or name.endswith(("]", ")")) or looks_numeric(name):
        return False
    return word[1:-1] == "1" or not looks_numeric(word[1:-1])  # accountants write -0.5 as (0.5)
