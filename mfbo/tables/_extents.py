"""How far a workbook's sheets reach, found without opening them: one far cell makes a sheet vast in memory."""

import re
import struct
from typing import NamedTuple

REFERENCE = re.compile(rb"""\br\s*=\s*["']([A-Za-z]{0,7})(\d{1,12})["']""")
# The record types of the binary format. Each record is a type, a length, and that many bytes.
START_OF_SHEET = re.compile(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x10\x00")
END_OF_SHEET = 0x000A
BEGINNING = 0x0809
SEVERAL_NUMBERS = 0x00BD
ONE_CELL = {0x0006, 0x00D6, 0x00FD, 0x0203, 0x0204, 0x0205, 0x027E}  # formulas, text, numbers and errors


class Extent(NamedTuple):
    rows: int
    columns: int

    @property
    def cells(self) -> int:
        return self.rows * self.columns

    def __str__(self) -> str:
        letters = ""
        rest = self.columns
        while rest:
            rest, place = divmod(rest - 1, 26)
            letters = chr(ord("A") + place) + letters
        return f"row {self.rows:,} and column {letters}"


def xlsx_extent(sheet: bytes) -> Extent:
    """From the references, such as `r="B7"`, in a sheet's XML."""
    rows = 0
    columns = {b"A"}
    for found in REFERENCE.finditer(sheet):
        rows = max(rows, int(found[2]))
        columns.add(found[1])
    return Extent(rows, max(map(_column_number, columns)))


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number


def xls_extents(content: bytes) -> list[Extent]:
    """One for each sheet of an `.xls` file. Programs store a sheet's records in one piece, so they can be followed."""
    extents = []
    position = 0
    while found := START_OF_SHEET.search(content, position):
        extent, position = _follow_records(content, found.start())
        extents.append(extent)
    return extents


def _follow_records(content: bytes, position: int) -> tuple[Extent, int]:
    """A sheet's extent, and the position of its end."""
    rows = columns = depth = 0
    while position + 4 <= len(content):
        kind, length = struct.unpack_from("<HH", content, position)
        body = content[position + 4 : position + 4 + length]
        position += 4 + length
        depth += (kind == BEGINNING) - (kind == END_OF_SHEET)  # a chart has a beginning and an end within its sheet
        if not depth:
            break
        if (kind in ONE_CELL or kind == SEVERAL_NUMBERS) and len(body) >= 6:
            row, column = struct.unpack_from("<HH", body)
            if kind == SEVERAL_NUMBERS:
                column = int.from_bytes(body[-2:], "little")
            rows = max(rows, row + 1)
            columns = max(columns, column + 1)
    return Extent(rows, columns), position
