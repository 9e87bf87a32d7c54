"""COMSOL's exports: lines of `% Key: value`, and last a line such as `% L (m)    Temperature (K)`."""

import csv
import re
from collections.abc import Iterator, Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import stretches
from mfbo.tables._records import SPACES, spaced_record

SIGN = re.compile(r"\A\s*% *(\w[\w ]*:\s|Model[,;])")
SETTING = re.compile(r"\w+( \w+){0,3}:(\s|$)|(Model|Version|Date|Table|Description|Length unit)[,;]")
GAP = r"\s{2,}|\t"
AFTER_A_UNIT = r"(?<=\)) (?=\w)"
AFTER_A_PARAMETER = r"(?<=\d) (?=[^\W\d][\w.]* [(@])"


def blocks_of(lines: Sequence[str]) -> list[Block]:
    first_row = next((line for line in lines if line.strip() and not line.lstrip().startswith("%")), "")
    delimiter = next((mark for mark in ";\t," if mark in first_row), SPACES)
    if delimiter == "," and re.search(r"\d +[-\d]", first_row):  # those are decimal commas
        delimiter = SPACES
    blocks: list[Block] = []
    for above, rows in stretches(lines, lambda text: _cells(text, delimiter)):
        if not above or not all(record.comment for record in above):
            return []  # another program's file, with a header that is no comment
        *title, header = [record.text.lstrip("% ") for record in above]
        if SETTING.match(header):
            blocks.append(Block([], 0, rows, [*title, header], delimiter))
            continue
        readings = list(_readings(header, delimiter))
        names = next((each for each in readings if len(each) == len(rows[0].cells)), readings[0])
        blocks.append(Block(names, above[-1].line, rows, title, delimiter))
    return blocks


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return text.split()
    return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]


def _readings(header: str, delimiter: str) -> Iterator[list[str]]:
    """Ways to split a header, from the surest on. After a name that fills its column there is only one space."""
    if delimiter != SPACES:
        yield _cells(header, delimiter)
    yield re.split(GAP, header)
    yield re.split(f"{GAP}|{AFTER_A_UNIT}", header)
    yield re.split(f"{GAP}|{AFTER_A_UNIT}|{AFTER_A_PARAMETER}", header)
    yield spaced_record(0, header).cells
