"""Finding a table's header among titles, comments and units, and finding a column in it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mfbo.tables._numbers import looks_numeric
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


class Candidate(NamedTuple):
    """A row that may be the header. Of two, the one with the larger `score` is likelier."""

    score: tuple[int, ...]
    record: Record


def best_header(early: Sequence[Record], expected: Sequence[str], spaced: bool) -> Candidate | None:
    """The row that has most of the `expected` names, and then the most numbers in rows of its own width below it."""
    numbers = [sum(map(looks_numeric, record.cells)) for record in early]
    widths = [record.width for record in early]
    sample = [k for k, record in enumerate(early) if not record.comment and numbers[k]][-SAMPLED:]
    found = []
    for k, record in enumerate(early[:HEADER_WITHIN]):
        names = list(map(unguard, record.cells))
        known = sum(bool(matches(name, names)) for name in expected) if numbers[k] < widths[k] or not k else 0
        if numbers[k] and not known:
            continue
        below = [j for j in sample if j > k]
        width = len(with_components(names, widths[below[0]])) if spaced and below else widths[k]
        exact = sum(numbers[j] for j in below if widths[j] <= width <= len(early[j].cells))
        loose = sum(numbers[j] for j in below if widths[j] <= width)
        alike = sum(widths[j] == widths[k] for j in range(k + 1, min(k + SAMPLED, len(early))) if not early[j].comment)
        # Titles come before a header, and rows of text after it. Only among spaces can a title be as wide by chance.
        late = (spaced or record.comment) and exact > 0 and not is_units(record)
        shape = (exact, loose, widths[k] * bool(alike) if not loose else 0, -widths[k] * (not exact and loose > 0))
        found.append(Candidate((known, *shape, not record.comment, late, k if late else -k), record))
    return max(found, key=lambda each: each.score, default=None)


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
