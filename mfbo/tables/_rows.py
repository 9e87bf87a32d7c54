"""Telling a table's rows from the text that follows them, by what its columns have held so far."""

from mfbo.tables._header import SAMPLED
from mfbo.tables._numbers import is_blank, looks_numeric
from mfbo.tables._prose import SUMMARY, is_remark, is_statement, is_word, says_failure
from mfbo.tables._records import SPACES, Record


class Shape:
    """The width of a table, and which of its columns hold numbers. In doubt a line is a row, which is then checked."""

    def __init__(self, width: int, delimiter: str) -> None:
        self.width = width
        self.numeric: set[int] = set()
        self._spaced = delimiter == SPACES
        self._worded: set[int] = set()
        self._longest_label = 0
        self._seen = 0

    def learn(self, row: Record) -> None:
        """From the first rows, and from any later one that starts with a word where a number is usual."""
        if self._seen >= SAMPLED and (0 not in self.numeric or looks_numeric(row.cells[0])):
            return
        if not self.numeric and not row.numbers:  # perhaps a row of units
            return
        self._seen += 1
        self._worded |= {at for at, cell in enumerate(row.cells) if is_word(cell)}
        self.numeric |= {at for at, cell in enumerate(row.cells) if looks_numeric(cell)}
        self.numeric -= self._worded
        self._longest_label = max(self._longest_label, len(row.cells[0].split()))

    def is_text(self, record: Record, following: Record | None = None, apart: bool = False) -> bool:
        """Whether a line is no row. It stands `apart` if there is a blank line above it."""
        if not self.numeric:
            return False
        if self._is_plain_row(record):
            return False
        if following is not None and self._is_header(record, following, apart):
            return True
        if self._spaced:
            return self._is_text_among_spaces(record, following)
        return self._is_text_among_cells(record, apart or following is None)

    def _is_plain_row(self, record: Record) -> bool:
        cells = record.cells
        if not self._spaced:
            return looks_numeric(cells[0])
        return len(cells) == self.width and looks_numeric(cells[0]) and looks_numeric(cells[-1])

    def _under_numbers(self, record: Record) -> list[str]:
        return [cell for at, cell in enumerate(record.cells) if at in self.numeric]

    def _is_header(self, record: Record, following: Record, apart: bool) -> bool:
        """Whether it has names where this table has numbers, and numbers below them."""
        if record.numbers or following.width != record.width or not following.numbers:
            return False
        names = list(filter(None, self._under_numbers(record)))
        distinct = len(set(names)) == len(names)  # unlike `error, error`
        return distinct and all(map(is_word, names)) and (apart or len(names) > 1)

    def _is_text_among_spaces(self, record: Record, following: Record | None) -> bool:
        cells = record.cells
        fits = len(cells) == self.width
        misplaced = sum(map(is_word, set(self._under_numbers(record))))
        if not any(map(is_word, cells)) or (fits and not misplaced):
            return False
        if looks_numeric(cells[0]):  # such as `200 iterations done`
            all_numbers = len(self.numeric) == self.width
            return all_numbers and is_remark(record.text) and (misplaced > 1 or not fits)
        if is_remark(record.text) or is_statement(record.text):
            return True
        if 0 not in self.numeric:
            return not record.numbers and len(cells) > 1 and (misplaced > 1 or not fits)
        if fits and record.others == 1 and not SUMMARY.match(cells[0]):  # one word among numbers
            return following is None or following.width != self.width or not following.numbers
        return is_word(cells[0]) or not record.numbers

    def _is_text_among_cells(self, record: Record, outside: bool) -> bool:
        """A line is `outside` if no row stands directly above it, or none below."""
        first = record.cells[0]
        if is_blank(first) or says_failure(first):
            return False
        alone = record.width == 1 and self.width > 1
        cut_short = len(record.cells) < self.width
        announces = is_remark(first) or is_statement(first)
        if 0 not in self.numeric:
            is_sentence = len(first.split()) > self._longest_label + (0 if cut_short else 1)
            return alone and (is_sentence or is_remark(first) or (cut_short and (outside or announces)))
        if announces or SUMMARY.fullmatch(first.rstrip(":")):
            return True
        if not is_word(first) or any(map(looks_numeric, self._under_numbers(record))):
            return False
        if " " in first:
            return record.width != self.width or len(self.numeric) > 1
        return alone and (cut_short or len(self.numeric) > 1)
