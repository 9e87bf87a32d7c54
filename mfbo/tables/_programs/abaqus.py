"""Abaqus's field output reports: a header of two lines over a rule, the rows, and then their minima and totals."""

import re
from collections.abc import Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import stretches
from mfbo.tables._records import Record

SIGN = re.compile(r"(?m)^ *Field Output (Report|reported at)")
TITLE = ("Step:", "Frame:", "Field Output reported")
NAME = re.compile(r"(?:Node|Element) Label|Int Pt|@Loc \d+|\S+\. (?:Prin|In-P)\S*|\S+")


def blocks_of(lines: Sequence[str]) -> list[Block]:
    blocks: list[Block] = []
    title: dict[str, str] = {}  # the step and the frame are stated once for all parts
    for above, rows in stretches(lines):
        title |= {start: record.text for record in above for start in TITLE if record.text.startswith(start)}
        header = _header_lines(above)
        if not header:
            raise ValueError(f"line {rows[0].line}: these rows of the Abaqus report have no header.")
        blocks.append(Block(_names(header, rows[0].width), header[0].line, rows, list(title.values())))
    return blocks


def _header_lines(above: list[Record]) -> list[Record]:
    """The one or two lines directly above the rule."""
    text = [record for record in above if record.text.strip("- ")]
    last_two = [record for record in text[-2:] if record.line >= text[-1].line - 1]
    return [record for record in last_two if not record.text.startswith(TITLE)]


def _names(header: list[Record], width: int) -> list[str]:
    """The lower line completes the last names. `@Loc 1` is kept only where it tells two columns apart."""
    upper = re.split(r"\s{2,}", header[0].text)
    if len(upper) != width:
        upper = NAME.findall(header[0].text)
    lower = NAME.findall(header[1].text) if len(header) > 1 else []
    lower = [""] * (len(upper) - len(lower)) + lower
    names = []
    for name, rest in zip(upper, lower, strict=False):
        needless = rest.startswith("@") and upper.count(name) == 1
        names.append(name if needless else f"{name} {rest}".strip())
    return names
