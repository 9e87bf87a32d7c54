import re
import struct
import zipfile

import pytest
import xlsxwriter

from mfbo.tables import read_table


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book"


def write_xlsx(path, *sheets):
    """Each sheet is a dict by cell. A tuple is a formula and its stored value."""
    with xlsxwriter.Workbook(path) as book:
        for cells in sheets:
            sheet = book.add_worksheet()
            for place, value in cells.items():
                if isinstance(value, tuple):
                    sheet.write_formula(place, value[0], None, value[1])
                else:
                    sheet.write(place, value)
    return path


def rewrite(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(pattern, replacement, content))
    return path


def write_xls(path, *sheets):
    """The least that makes a binary workbook. Each sheet is a dict of numbers by row and column."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def part(kind, records):
        return record(0x0809, struct.pack("<HH12x", 0x0600, kind)) + b"".join(records) + record(0x000A)

    def book(offsets):
        entries = [struct.pack("<IHBB2s", at, 0, 2, 0, b"S%d" % k) for k, at in enumerate(offsets)]
        return part(0x0005, [record(0x0085, entry) for entry in entries])

    parts = [
        part(0x0010, [record(0x0203, struct.pack("<HHHd", *place, 0, value)) for place, value in cells.items()])
        for cells in sheets
    ]
    offsets = [len(book([0] * len(parts))) + sum(map(len, parts[:k])) for k in range(len(parts))]
    stream = (book(offsets) + b"".join(parts)).ljust(4096, b"\0")

    # The container has sectors of 512 bytes: one that chains the others, one of names, and eight of the stream.
    def entry(name, kind, child, start, size):
        fields = name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, child, start, size
        return struct.pack("<64sHBBiii36xiQ", *fields)

    header = struct.pack("<8s16x5H10x", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3, 0xFFFE, 9, 6)
    header += struct.pack("<9i", 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    names = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    path.write_bytes(header.ljust(512, b"\xff") + chain.ljust(512, b"\xff") + names.ljust(512, b"\0") + stream)
    return path


TABLE = {"A1": "a", "B1": "b", "A2": 3}


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v></v>", b"<v/>", b""])
@pytest.mark.parametrize("formula", [b"<f>A2*2</f>", b'<f t="shared" si="0"/>'])
def test_formulas_that_were_never_calculated_are_refused(path, formula, stored):
    write_xlsx(path, TABLE | {"B2": "=A2*2"})
    rewrite(path, rb"<f>.*</f><v>0</v>", formula + stored)
    with pytest.raises(ValueError, match="sheet Sheet1, cell B2: the formula was never calculated"):
        read_table(path)


def test_formulas_with_a_value_are_read(path):
    assert read_table(write_xlsx(path, TABLE | {"B2": ("=A2*2", 6)}))["b"] == [6]
    write_xlsx(path, TABLE | {"B2": "=A2*0"})
    assert read_table(rewrite(path, b' fullCalcOnLoad="1"', b""))["b"] == [0]  # as a spreadsheet program saves it


def test_only_the_wanted_sheet_counts(path):
    write_xlsx(path, {"A1": "=1+1"}, {"XFD1048576": 1}, TABLE)
    assert read_table(path, sheet="Sheet3")["a"] == [3]


def test_the_limit_holds_for_all_sheets_together(path):
    sparse = TABLE | {"ALL4900": 1}
    write_xlsx(path, *[sparse] * 12, TABLE)
    with pytest.raises(ValueError, match=r"spans 58,800,004 cells.*Name the wanted sheet with `sheet`"):
        read_table(path)
    assert read_table(path, sheet="Sheet13")["a"] == [3]


def test_binary_workbooks_are_read_within_the_same_limit(path):
    small = {(0, 0): 1.5, (0, 1): 2.5}
    assert read_table(write_xls(path, small, {(0, 0): 7}), sheet="S0") == {"x0": [1.5], "x1": [2.5]}
    with pytest.raises(ValueError, match="row 65,536 and column IV"):
        read_table(write_xls(path, small | {(65535, 255): 1}))
    with pytest.raises(ValueError, match="spans 12,000,000 cells"):
        read_table(write_xls(path, *[small | {(19999, 199): 1}] * 3), sheet="S0")
