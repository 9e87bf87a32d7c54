"""Splitting a file of no particular program into blocks of rows. No line that may be a row is dropped in silence."""

import re
import warnings
from collections.abc import Sequence
from itertools import chain, pairwise

from mfbo.tables._block import Block
from mfbo.tables._header import count_known, has_units_row, is_units, names_for
from mfbo.tables._layout import Layout, first_layout, next_layout, short_table_above
from mfbo.tables._prose import INTERRUPTION, SUMMARY, is_remark, is_statement, is_word
from mfbo.tables._records import SPACES, Record, RecordSource
from mfbo.tables._rows import Shape
from mfbo.tables._text import fold

SENTENCE = re.compile(r"[A-Z][a-z]+( [a-z]{2,})+|.*[.!]")


def blocks_of(source: RecordSource, name: str, expected: Sequence[str], most_rows: int) -> list[Block]:
    """The blocks from top to bottom. `name` is what warnings call the source."""
    layout = first_layout(source, expected)
    title = list(source.records(layout.delimiter, 1, layout.line))
    reader = _BlockReader(source, layout, title, most_rows)
    _check_preamble(title, reader.block)
    _check_rival_header(source, reader.block, expected)
    if not count_known(reader.block.names, expected):
        _check_settings(source, layout, name)
    blocks = [reader.block]
    while (end := reader.end) is not None:
        # A few of the last names suffice to know a repeated header, even one with numbers among its names.
        following = next_layout(source, end, [*expected, *reader.block.names[:5]])
        between = list(source.records(reader.block.delimiter, end, following.line if following else None))
        reader.check_left_out(between)
        if following is None:
            reader.warn_of_closing(between, name)
            break
        reader = _BlockReader(source, following, between, most_rows)
        blocks[-1].may_go_on = _may_continue(source, blocks[-1], reader.block)
        blocks.append(reader.block)
    return blocks


class _BlockReader:
    """Reads one `block`. Its `end` is the first line after it, or None if the file ends with it."""

    def __init__(self, source: RecordSource, layout: Layout, title: list[Record], most_rows: int) -> None:
        self._header = header = layout.header
        names = header.cells[: header.width] if header else []
        self.block = Block(names, header.line if header else 0, [], [each.text for each in title], layout.delimiter)
        self._shape = Shape(len(names), layout.delimiter)
        self.end = self._read_rows(source, layout, most_rows)
        self._take_units()

    def _read_rows(self, source: RecordSource, layout: Layout, most_rows: int) -> int | None:
        rows = self.block.rows
        skipped: list[Record] = []  # the comments and remarks since the last row
        previous_line = layout.line
        for record, following in pairwise(chain(source.records(layout.delimiter, layout.line), [None])):
            assert record is not None
            apart = record.line > previous_line + 1
            previous_line = record.line
            if self._repeats_heading(record):
                if not self._shape.numeric and all(map(_is_heading, rows)):  # restarted before its first row
                    rows.clear()
                if rows and not all(is_remark(each.text) for each in skipped):
                    return skipped[0].line  # under a title of its own
                skipped.clear()
            elif record.comment or self._is_setting_above_rows(record):
                skipped.append(record)
            elif self._shape.is_text(record, following, apart):
                skipped.append(record)
                if not INTERRUPTION.search(record.text):
                    return skipped[0].line
            elif rows and skipped and self._is_commented_header(skipped, record):
                return skipped[0].line
            else:
                skipped.clear()
                self._add(record)
                if len(rows) > most_rows + 1:  # one may be of units
                    break
        return None

    def _add(self, row: Record) -> None:
        block = self.block
        is_first_with_numbers = not self._shape.numeric and row.numbers
        if self._header and block.delimiter == SPACES and is_first_with_numbers:
            block.names = names_for(self._header, row.width)
        block.rows.append(row)
        self._shape.width = block.width
        self._shape.learn(row)

    def _repeats_heading(self, record: Record) -> bool:
        """A restarted solver writes its header again, and its row of units."""
        if self._header is None:
            return False
        header = self._header
        if record.cells[0] == header.cells[0] and record.cells[: record.width] == header.cells[: header.width]:
            return True
        rows = self.block.rows
        return len(rows) > 1 and record.cells == rows[0].cells and bool(self._shape.numeric) and has_units_row(rows)

    def _is_setting_above_rows(self, record: Record) -> bool:
        return not self._shape.numeric and record.width != self.block.width and is_statement(record.text)

    def _is_commented_header(self, comments: list[Record], row: Record) -> bool:
        """Whether the comments above a row name other columns."""
        names = next((each for each in reversed(comments) if not is_units(each)), comments[-1])
        if names.numbers or is_statement(names.text) or is_remark(names.text):
            return False
        spaced = self.block.delimiter == SPACES
        if (len(names_for(names, row.width)) if spaced else names.width) != row.width:
            return False
        return row.width != self.block.width or (self._header is not None and self._header.comment)

    def _take_units(self) -> None:
        block = self.block
        if block.names and has_units_row(block.rows):
            block.units = [unit.strip("[]()") for unit in block.rows.pop(0).cells]
        if block.names and len(block.rows) > 1 and len(self._shape.numeric) == block.width > 1:
            first = block.rows[0]
            if first.width == block.width and all(is_word(cell) and fold(cell) != "error" for cell in first.cells):
                raise _two_headers(first.line, block)

    def check_left_out(self, lines: list[Record]) -> None:
        """The text below the rows must hold no more of them."""
        for record in lines:
            if record.comment or not record.numbers or self._repeats_heading(record) or _explains_itself(record):
                continue
            if record.numbers >= record.others or not self._shape.is_text(record):
                first = next(each for each in lines if not each.comment)
                raise ValueError(
                    f"line {first.line}: it is not clear whether {first.text[:60]!r} ends the table. Correct it if it "
                    "is a row, or else start it with #."
                )

    def warn_of_closing(self, lines: list[Record], name: str) -> None:
        """A closing line that could pass for a row is named."""
        for record in lines:
            if record.comment or self._repeats_heading(record) or is_remark(record.text) or is_statement(record.text):
                continue
            if record.width == self.block.width or 0 not in self._shape.numeric:
                warnings.warn(
                    f"{name}, line {record.line}: {record.text[:60]!r} is taken for a closing line, and left out.",
                    stacklevel=2,
                )
                return


def _is_heading(record: Record) -> bool:
    return is_units(record) or is_statement(record.text) or is_remark(record.text)


def _explains_itself(record: Record) -> bool:
    """Whether a line with numbers says that it is no row."""
    return is_word(record.cells[0]) and bool(
        SUMMARY.match(record.text) or is_statement(record.text) or is_remark(record.text)
    )


def _check_preamble(title: list[Record], block: Block) -> None:
    for record in title:
        if not record.comment and not record.others and record.width == block.width:
            raise ValueError(
                f"line {record.line}: this looks like a row, but the table starts on line {block.line}. Move it, or "
                "start it with #."
            )


def _check_settings(source: RecordSource, layout: Layout, name: str) -> None:
    """A few words and numbers above a table are usually its settings. With another delimiter, that is unlikely."""
    if (found := short_table_above(source, layout)) is None:
        return
    line = found.row.line
    if found.delimiter != layout.delimiter:
        raise ValueError(f"line {line}: this looks like a row of another table than that on line {layout.line}.")
    warnings.warn(
        f"{name}, line {line}: this is taken for a setting, and the table is read from line {layout.line} on.",
        stacklevel=2,
    )


def _check_rival_header(source: RecordSource, block: Block, expected: Sequence[str]) -> None:
    """A title of as many words as there are columns may stand above a header that is a comment."""
    if block.delimiter != SPACES or not block.names or not block.rows or count_known(block.names, expected):
        return
    header, *comments = source.records(SPACES, block.header_line, block.rows[0].line)
    if header.comment or not comments:
        return
    reads_as_title = SENTENCE.fullmatch(header.text) or comments[0].line > header.line + 1
    for record in comments if reads_as_title else []:
        is_names = not (record.numbers or is_units(record) or is_statement(record.text) or record.cells == block.names)
        if is_names and len(names_for(record, block.width)) == block.width:
            raise _two_headers(record.line, block)


def _two_headers(line: int, block: Block) -> ValueError:
    return ValueError(
        f"line {line}: it is not clear whether this or line {block.header_line} is the header. Remove one."
    )


def _may_continue(source: RecordSource, block: Block, following: Block) -> bool:
    """Whether the rows of the `following` block may belong to this one, and its heading be a mere remark."""
    if not block.names or not following.rows:
        return False
    first_row = next(source.records(block.delimiter, following.rows[0].line), following.rows[0])
    if first_row.width != block.width:
        return False
    if len(following.names) != block.width or following.delimiter != block.delimiter:
        return True
    if set(following.names) & set(block.names):
        return False
    apart = bool(block.rows) and following.header_line > block.rows[-1].line + 1
    has_labels = bool(block.rows and block.rows[0].others)  # then a row may be all words
    return not apart or has_labels or bool(SENTENCE.fullmatch(" ".join(following.names)))
