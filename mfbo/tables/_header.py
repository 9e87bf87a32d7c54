"""Finding a table's header among titles, comments and units, and finding a column in it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mfbo.tables._numbers import is_blank, looks_numeric
from mfbo.tables._prose import is_statement, says_failure
from mfbo.tables._records import Record
from mfbo.tables._text import find, unguard

HEADER_WITHIN, SAMPLED = 100, 20
"""A header lies within this many rows, and is judged by this many rows of data."""
SUFFIX = re.compile(r"(.*?\S)(\s*)(?:\[([^\[\]]*)\]|\(([^()]*)\))")
METRIC = "[kMGcmunµμ]?(m|g|s|N|Pa|K|W|J|V|A|Hz|l|L|bar|mol|rad|Nm)"
SYMBOL = rf"({METRIC}|°?[CF]|°|deg|in|ft|lbf?|psi|rpm|h|min|%)(\^?-?\d|[²³])?"

UNIT = re.compile(rf"|-+|\[.*\]|\(.*\)|(1/)?{SYMBOL}([/*·. ]{SYMBOL})*")


def split_unit(name: str, spaced: bool = False) -> tuple[str, str]:
    """`span [m]` as `span` and `m`. If the unit must be `spaced`, `rms[Rho]` stays whole."""
    found = SUFFIX.fullmatch(name) if len(name) < 200 else None
    if not found or (spaced and not found[2]):
        return name, ""
    return found[1], found[3] or found[4] or ""


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The positions of the columns that can be meant: by whole names, or else without a unit or comment mark."""
    if found := find(name, list(header)):
        return found
    return find(name, [split_unit(each.lstrip("#%"))[0] for each in header])


class Score(NamedTuple):
    """The evidence that a row is the header, from the weightiest down.

    Attributes:
        known: How many of the expected names it has.
        exact, loose: How many numbers stand below it in rows of its width, and in rows of at most its width.
        breadth: Breaks a tie: of a table of text the widest row wins, and over short rows the narrowest.
        late: Whether the last of equal candidates is the header, and not the first.
    """

    known: int
    exact: int
    loose: int
    breadth: int
    uncommented: bool
    late: bool
    position: int


class Candidate(NamedTuple):
    """A row that may be the header. Of two, the one with the larger `score` is likelier."""

    score: Score
    record: Record

    @property
    def is_convincing(self) -> bool:
        return bool(self.score.known or self.score.loose)


def best_header(early: Sequence[Record], expected: Sequence[str], spaced: bool) -> Candidate | None:
    """The row that has most of the `expected` names, and then the most numbers in rows of its own width below it."""
    numbers = [record.numbers for record in early]
    sample = [k for k, record in enumerate(early) if not record.comment and numbers[k]][-SAMPLED:]
    found = []
    for k, record in enumerate(early[:HEADER_WITHIN]):
        below = [j for j in sample if j > k]
        names = names_for(record, early[below[0]].width) if spaced and below else record.cells[: record.width]
        known = count_known(names, expected) if numbers[k] < record.width or not k else 0
        if (spaced or record.comment) and is_setting(record):
            continue
        if any(map(looks_numeric, names)) and not known:
            continue
        narrower = [j for j in below if early[j].width <= len(names)]
        exact = sum(numbers[j] for j in narrower if len(names) <= len(early[j].cells))
        loose = sum(numbers[j] for j in narrower)
        if loose:
            breadth = 0 if exact else -record.width
        else:
            has_rows = any(row.width == record.width and not row.comment for row in early[k + 1 : k + SAMPLED])
            breadth = record.width if has_rows else 0
        late = exact > 0 and _may_follow_a_title(early, k, spaced)
        score = Score(known, exact, loose, breadth, not record.comment, late, k if late else -k)
        found.append(Candidate(score, record))
    if not found:
        return None
    best = max(found, key=lambda each: each.score)
    first = next(record for record in early if record.cells == best.record.cells)  # a restart writes it again
    return Candidate(best.score, first)


def is_setting(record: Record) -> bool:
    """Such as `Mach = 0.3` or `# Re=1e5 Ma=0.3`. In `alpha Re=1e5 Re=2e5`, the equals signs are part of names."""
    if not is_statement(record.text):
        return False
    cells = record.cells[: record.width]
    if record.numbers or len(cells) == 1 or any(cell.endswith((":", "=")) for cell in cells):
        return True
    return record.comment and all("=" in cell or ":" in cell for cell in cells)


def count_known(names: Sequence[str], expected: Sequence[str]) -> int:
    """How many of the `expected` names are among these."""
    plain = list(map(unguard, names))
    return sum(bool(matches(name, plain)) for name in expected)


def _may_follow_a_title(early: Sequence[Record], position: int, spaced: bool) -> bool:
    """Titles come before a header, and units and rows of text after it. Among spaces, a title is easily as wide."""
    record = early[position]
    apart = position > 0 and record.line > early[position - 1].line + 1
    if is_units(record) or any(says_failure(cell) or (cell and is_blank(cell)) for cell in record.cells[1:]):
        return False
    if spaced or record.comment:
        return True
    return apart and position + 1 < len(early) and not early[position + 1].others


def names_for(header: Record, width: int) -> list[str]:
    """The names in a line that spaces separate, for rows of this width. Wider gaps may part names of several words."""
    names = with_components(header.cells, width)
    phrases = re.split(r"\s{2,}|\t", header.text)
    return phrases if len(names) != width == len(phrases) > 1 else names


def with_components(names: list[str], width: int) -> list[str]:
    """OpenFOAM writes `areaAverage(U)` over three numbers."""
    vectors = [bool(re.search(r"\(U\w*\)$", name)) for name in names]
    if len(names) + 2 * sum(vectors) != width:
        return names
    parts = [("_x", "_y", "_z") if vector else ("",) for vector in vectors]
    return [name + part for name, each in zip(names, parts, strict=True) for part in each]


def is_units(record: Record) -> bool:
    return all(UNIT.fullmatch(cell) for cell in record.cells)


def has_units_row(rows: Sequence[Record]) -> bool:
    """Whether the first row has no number where the next ones have, and looks like units everywhere else."""
    if len(rows) < 2 or any(map(looks_numeric, rows[0].cells)):
        return False
    numeric = {k for row in rows[1:SAMPLED] for k, cell in enumerate(row.cells) if looks_numeric(cell)}
    others = [cell for k, cell in enumerate(rows[0].cells) if k not in numeric]
    return bool(numeric) and all(map(UNIT.fullmatch, others)) and any(UNIT.fullmatch(c) for c in rows[0].cells if c)
