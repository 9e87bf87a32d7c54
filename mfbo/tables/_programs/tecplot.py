"""Tecplot's text files, which SU2 writes too: `VARIABLES = "a", "cl"`, perhaps a `ZONE` line, and the points."""

import re
from collections.abc import Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import check_remarks, stretches
from mfbo.tables._records import Record

SIGN = re.compile(r"(?im)\A(\s*(#|TITLE|FILETYPE).*\n){0,200}\s*VARIABLES\s*=|^[ \t]*VARIABLES\s*=\s*\\?\s*\"")
VARIABLES = re.compile(r"(?i)VARIABLES\s*=")
KEYWORD = re.compile(r"(?i)(ZONE|TITLE|FILETYPE|DATASETAUXDATA|VARAUXDATA|TEXT|GEOMETRY)\b")
NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,\\]+)""")
BY_VARIABLE = re.compile(r"(?i)\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK")
NODES = re.compile(r"(?i)\b(?:N|NODES)\s*=\s*(\d+)")
ELEMENTS = re.compile(r"(?i)\b(E|ELEMENTS)\s*=\s*\d")
ZONE_TITLE = re.compile(r'(?i)\bT\s*=\s*("[^"]*"|[^\s,]+)')


def blocks_of(lines: Sequence[str]) -> list[Block]:
    blocks: list[Block] = []
    names: list[str] = []
    header_line = 0
    for above, rows in stretches(lines, lambda text: re.split(r"\s*,\s*|\s+", text.rstrip(","))):
        text = [record for record in above if not record.comment]
        for position, record in enumerate(text):
            if VARIABLES.match(record.text):
                names = _names(text[position:])
                header_line = record.line
        if not names:
            return []
        zone = _zone(text)
        if not zone and header_line < above[0].line:
            check_remarks(text)
        blocks.append(Block(names, header_line, _points(rows, zone), ZONE_TITLE.findall(zone)))
    return blocks


def _names(lines: list[Record]) -> list[str]:
    """The list may go on over several lines."""
    listed = VARIABLES.sub("", lines[0].text, count=1)
    for record in lines[1:]:
        if KEYWORD.match(record.text):
            break
        listed += " " + record.text
    return ["".join(groups).strip() for groups in NAME.findall(listed)]


def _zone(lines: list[Record]) -> str:
    """The zone's settings, which may go on over several lines too."""
    starts = [position for position, record in enumerate(lines) if record.text[:4].upper() == "ZONE"]
    return " ".join(record.text for record in lines[starts[-1] :]) if starts else ""


def _points(rows: list[Record], zone: str) -> list[Record]:
    settings = ZONE_TITLE.sub("", zone)
    if BY_VARIABLE.search(settings):
        raise ValueError(f"line {rows[0].line}: this zone lists one variable after another. Save it in POINT format.")
    if ELEMENTS.search(settings) and (nodes := NODES.search(settings)):
        return rows[: int(nodes[1])]  # the rest lists the corners of each element
    return rows
