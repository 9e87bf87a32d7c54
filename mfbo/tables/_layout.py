"""Where the next table starts, what separates its cells, and which line names its columns."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple

from mfbo.tables._header import HEADER_WITHIN, SAMPLED, Candidate, best_header, is_setting, names_for
from mfbo.tables._numbers import looks_numeric
from mfbo.tables._prose import is_statement, without_numbers
from mfbo.tables._records import SPACES, Record, RecordSource

LONGEST_PREAMBLE = 5000
"""In lines. Further down, a first table is not looked for."""
LONGEST_SETTINGS = 3
"""Above the first table, up to this many lines of a word and a number are settings, and no table of their own."""


class Layout(NamedTuple):
    """`line` is that of the `header`, or without one that of the first row."""

    delimiter: str
    header: Record | None
    line: int

    @classmethod
    def under(cls, header: Record, delimiter: str) -> "Layout":
        return cls(delimiter, header, header.line)


class Opening(NamedTuple):
    """The first row of numbers of some table, as one delimiter splits it."""

    delimiter: str
    row: Record


def plain_layout(source: RecordSource) -> Layout | None:
    """That of a file which starts with a header and a row, as most CSV files do. Its text cells may hold anything."""
    found = []
    for delimiter in source.delimiters:
        first_two = _sample(source, delimiter, 1, None, most=2) if delimiter != SPACES else []
        if len(first_two) < 2:
            continue
        header, row = first_two
        is_header = header.width > 2 and not header.numbers and header.text[0] not in "#%@" and not header.comment
        fits = len(row.cells) == len(header.cells) and looks_numeric(row.cells[0]) and not row.comment
        if is_header and fits and not is_statement(header.text):
            found.append((header.width, Layout.under(header, delimiter)))
    return max(found, key=lambda each: each[0])[1] if found else None


def first_layout(source: RecordSource, expected: Sequence[str]) -> Layout:
    if plain := plain_layout(source):
        return plain
    opening = _next_opening(source, 1, LONGEST_PREAMBLE, first=True)
    if opening is not None and opening.row.line <= HEADER_WITHIN:
        return _layout_at(source, 1, opening, expected)
    # A table with few numbers shows no opening, or one only far down among its rows.
    start = _near_end_of_comments(source)
    layout = _likeliest({mark: _sample(source, mark, start, None) for mark in source.delimiters}, expected)
    if opening is None and layout.header is not None and is_statement(layout.header.text):
        opening = _next_opening(source, 1, HEADER_WITHIN, first=False)
    if layout.header is not None and layout.header.width == 1:
        _report_stray_quote(source, layout.header)
    if opening is None or _holds_throughout(source, layout):
        return layout
    return _layout_at(source, 1, opening, expected)


def next_layout(source: RecordSource, start: int, expected: Sequence[str]) -> Layout | None:
    """That of a further table, from line `start` on."""
    opening = _next_opening(source, start, source.last_line + 1, first=False)
    return None if opening is None else _layout_at(source, start, opening, expected)


def short_table_above(source: RecordSource, layout: Layout) -> Opening | None:
    """Words and numbers under a header, too few to have counted as the first table."""
    title = _sample(source, layout.delimiter, 1, layout.line, most=None)
    for at, row in enumerate(title):
        if row.others and _opens_table(title, at, first=False):
            return Opening(layout.delimiter, row)
    for delimiter in source.delimiters:
        if delimiter == layout.delimiter or delimiter.isspace():  # any sentence has spaces
            continue
        for header, row in pairwise(_sample(source, delimiter, 1, layout.line, most=None)):
            is_row = row.numbers and not row.comment and not is_statement(row.text)
            if is_row and not header.numbers and header.width == row.width > 1:
                return Opening(delimiter, row)
    return None


def _sample(
    source: RecordSource, delimiter: str, start: int, stop: int | None, most: int | None = HEADER_WITHIN + SAMPLED
) -> list[Record]:
    found: list[Record] = []
    with suppress(ValueError):  # if this is the delimiter after all, reading the rows reports it
        found.extend(islice(source.records(delimiter, start, stop), most))
    return found


def _near_end_of_comments(source: RecordSource) -> int:
    """The line from which to look for a header, which may be the last of very many comments."""
    lines = _sample(source, source.delimiters[-1], 1, LONGEST_PREAMBLE, most=HEADER_WITHIN)
    if len(lines) < HEADER_WITHIN or not all(record.comment for record in lines):
        return 1
    lines = _sample(source, source.delimiters[-1], 1, LONGEST_PREAMBLE, most=None)
    return next((record.line - SAMPLED for record in lines if not record.comment), 1)


def _report_stray_quote(source: RecordSource, header: Record) -> None:
    """One that breaks the reading by the true delimiter leaves what looks like a single column."""
    for delimiter in source.delimiters:
        if delimiter in header.text:
            list(islice(source.records(delimiter, header.line), HEADER_WITHIN))


def _holds_throughout(source: RecordSource, layout: Layout) -> bool:
    """Whether most lines below the header have its cells, which those of a log do not."""
    if layout.header is None:
        return False
    rows = _sample(source, layout.delimiter, layout.line, None, most=HEADER_WITHIN)
    alike = [row for row in rows if len(row.cells) == len(layout.header.cells) > 1 and not row.comment]
    return len(alike) > 0.8 * len(rows) and not is_statement(layout.header.text)


def _next_opening(source: RecordSource, start: int, limit: int, first: bool) -> Opening | None:
    """It looks ever further, so that a file of many short blocks is not read to its end for each."""
    reach = 8
    while True:
        stop = min(start + reach, limit)
        found = []
        for delimiter in source.delimiters:
            records = _sample(source, delimiter, start, stop, most=None)
            rows = (row for at, row in enumerate(records) if _opens_table(records, at, first))
            if (row := next(rows, None)) is not None:
                found.append(Opening(delimiter, row))
        earliest = min(found, key=lambda each: (each.row.line, -each.row.numbers), default=None)
        if stop >= min(limit, source.last_line + 1):
            return earliest
        if earliest is not None and earliest.row.line + LONGEST_SETTINGS < stop:
            return earliest
        reach *= 4


def _opens_table(records: list[Record], at: int, first: bool) -> bool:
    """Above the `first` table more evidence is needed, since titles and settings hold numbers too."""
    row = records[at]
    if row.comment or not row.numbers or is_statement(row.text):
        return False
    alike = 1
    for below in records[at + 1 : at + 1 + LONGEST_SETTINGS]:
        if below.comment or _pattern(below) != _pattern(row) or is_statement(below.text):
            break
        alike += 1
    above = records[at - 1] if at else None
    if not row.others and (alike > 1 or not first or _is_titled_twice(records[max(at - 1, 0) : at + 2])):
        return True
    if above is None or above.numbers or above.width != row.width or row.width < 2 or is_statement(above.text):
        return False
    if row.numbers > row.others:
        return True
    may_be_settings = first and row.numbers == 1 and not looks_numeric(row.cells[0])
    return alike > (LONGEST_SETTINGS if may_be_settings else 1)


def _is_titled_twice(around: list[Record]) -> bool:
    """Whether a single row stands between two titles such as `Time = 0.1` and `Time = 0.2`."""
    if len(around) < 3 or not is_statement(around[0].text):
        return False
    return without_numbers(around[0].text) == without_numbers(around[2].text)


def _pattern(record: Record) -> list[bool]:
    return [looks_numeric(cell) for cell in record.cells[: record.width]]


def _layout_at(source: RecordSource, start: int, opening: Opening, expected: Sequence[str]) -> Layout:
    """Only the lines down to the end of the opening's rows are weighed, so that no later table can win."""
    first_row = opening.row
    stop = first_row.line + 1
    for row in _sample(source, opening.delimiter, first_row.line, None, most=SAMPLED):
        if row.comment or not row.numbers or (row.others and len(row.cells) != len(first_row.cells)):
            break
        stop = row.line + 1
    start_near = max(start, first_row.line - HEADER_WITHIN + 1)
    layout = _likeliest({mark: _sample(source, mark, start_near, stop) for mark in source.delimiters}, expected)
    if layout.header is not None and not first_row.others and _is_title(layout, opening, later=start > 1):
        return Layout(opening.delimiter, None, first_row.line)
    return layout


def _is_title(layout: Layout, opening: Opening, later: bool) -> bool:
    """Whether the best candidate for a header is rather the title of bare numbers."""
    header, row = layout.header, opening.row
    if header is None or (is_setting(header) and not _has_names(layout)):
        return True
    if layout.delimiter != SPACES or len(names_for(header, row.width)) == row.width:
        return False
    return later or bool(header.numbers)  # at the top, it is more often a header that lacks a name, which is refused


def _has_names(layout: Layout) -> bool:
    """`Mach=0.3,Mach=0.5` is a header, for all its equals signs."""
    return layout.header is not None and layout.delimiter != SPACES and layout.header.width > 1


def _likeliest(samples: dict[str, list[Record]], expected: Sequence[str]) -> Layout:
    """The layout that best fits the same lines, as each delimiter splits them."""
    headers: dict[str, Candidate] = {}
    for delimiter, records in samples.items():
        if header := best_header(records, expected, spaced=delimiter == SPACES):
            headers[delimiter] = header
    best = max(headers, key=lambda delimiter: headers[delimiter].score[:4], default=None)
    if best is not None and headers[best].is_convincing:
        return Layout.under(headers[best].record, best)

    bare = max(samples, key=lambda delimiter: (_share_of_numbers(samples[delimiter]), delimiter == ","))
    first = next((record for record in samples[bare] if not record.comment), None)
    if first is None or not first.others:
        return Layout(bare, None, first.line if first else 1)
    if best is None or _share_of_numbers(samples[bare]):
        return Layout.under(first, bare)  # a header that is too short, or that has numbers among its names
    return Layout.under(headers[best].record, best)


def _share_of_numbers(records: list[Record]) -> float:
    cells = [cell for record in records if not record.comment for cell in record.cells if cell]
    return sum(map(looks_numeric, cells)) / max(len(cells), 1)
