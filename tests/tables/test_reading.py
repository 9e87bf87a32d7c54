import csv
import io
import warnings
import zipfile

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from mfbo.tables import read_table

NAMES = st.lists(
    st.sampled_from(["span", "drag", "höhe", "x1", "T", "Cd", "areaAverage(p)", "rms[Rho]"]),
    min_size=2,
    max_size=5,
    unique=True,
)
NUMBERS = st.floats(-1e12, 1e12).map(lambda value: float(f"{value:.12g}")) | st.integers(-999, 999).map(float)


def delimited(names, rows, delimiter=",", mark=".", **options):
    text = io.StringIO()
    cells = [[f"{value:.11e}".replace(".", mark) for value in row] for row in rows]
    csv.writer(text, delimiter=delimiter, lineterminator="\n", **options).writerows([names, *cells])
    return text.getvalue()


def body(rows, gap=" "):
    return "".join(gap.join(f"{value!r:>18}" for value in row) + "\n" for row in rows)


def quoted(names, gap=" "):
    return gap.join(f'"{name}"' for name in names)


FORMS = {
    "csv": delimited,
    "semicolons": lambda names, rows: delimited(names, rows, ";", ","),
    "quoted decimal commas": lambda names, rows: delimited(names, rows, ",", ",", quoting=csv.QUOTE_ALL),
    "tabs": lambda names, rows: delimited(names, rows, "\t"),
    "title": lambda names, rows: "Wing study, 2024\n\n" + delimited(names, rows),
    "units in the header": lambda names, rows: delimited([f"{name} [m/s]" for name in names], rows),
    "row of units": lambda names, rows: (
        delimited(names, []) + ",".join(["kg/m^3", "-", "(N)", "", "mm"][: len(names)]) + "\n" + body(rows, ",")
    ),
    "markdown": lambda names, rows: (
        " | ".join(names) + "\n" + "|".join(["---"] * len(names)) + "\n" + body(rows, " | ")
    ),
    "dakota": lambda names, rows: "%" + "   ".join(names) + "\n" + body(rows),
    "savetxt": lambda names, rows: "# " + " ".join(names) + "\n" + body(rows),
    "savetxt with commas": lambda names, rows: "# " + ",".join(names) + "\n" + body(rows, ","),
    "openfoam": lambda names, rows: (
        "# Force coefficients\n# dragDir : (1 0 0)\n# lRef : 1.0\n#\n# " + "  \t".join(names) + "\n" + body(rows, "\t")
    ),
    "su2": lambda names, rows: quoted(names, "   ,    ") + "\n" + body(rows, ", "),
    "tecplot": lambda names, rows: (
        f'TITLE = "SU2"\nVARIABLES = {quoted(names, ",")}\nZONE T= "history"\n' + body(rows, ", ")
    ),
    "fluent": lambda names, rows: f'"drag-rfile"\n"Iteration" "drag etc.."\n({quoted(names)})\n' + body(rows),
    "xfoil": lambda names, rows: (
        " XFOIL Version 6.99\n\n Mach = 0.000  Re = 0.5 e 6\n\n "
        + "  ".join(names)
        + "\n"
        + " ------" * len(names)
        + "\n"
        + body(rows)
    ),
    "restarted": lambda names, rows: delimited(names, rows[:1]) + delimited(names, rows[1:]),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


@pytest.mark.parametrize("form", [*FORMS, "workbook"])
@settings(max_examples=25)
@given(names=NAMES, data=st.data())
def test_a_table_in_any_form_reads_back_the_same(form, path, names, data):
    rows = data.draw(st.lists(st.tuples(*[NUMBERS] * len(names)), min_size=1, max_size=5))
    if form == "workbook":
        with xlsxwriter.Workbook(path) as book:
            book.add_worksheet("Notes").write("A1", "From the wind tunnel")
            sheet = book.add_worksheet("Runs")
            for number, row in enumerate([["A title"], [], names, *rows]):
                sheet.write_row(number, 0, row)
    else:
        text = FORMS[form](names, rows).replace("\n", data.draw(st.sampled_from(["\n", "\r\n"])))
        path.write_bytes(text.encode(data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))))
    found = {name: values.tolist() for name, values in read_table(path).items()}
    assert found == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


@settings(max_examples=600)
@given(st.text(' ,;\t|\n\n"#%()[]-.e01xy\x00=') | st.text() | st.binary().map(lambda raw: raw.decode("latin-1")))
def test_arbitrary_text_gives_a_table_or_names_a_line(path, text):
    path.write_bytes(text.encode("utf-8", "replace"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcome = len({len(values) for values in read_table(path).values()})
        except ValueError as error:
            outcome = str(error)
    assert all(f"{path}, line" in str(each.message) for each in caught)
    assert outcome == 1 or f"{path}, line " in outcome or "workbook" in outcome


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2\n3 4\n", {"x0": [1, 3], "x1": [2, 4]}),
        ("a\n0,5\n1,25\n", {"a": [0.5, 1.25]}),
        (",name,a\n0,007,1\n1,A B,\n", {"Unnamed: 0": [0, 1], "name": ["007", "A B"], "a": [1, np.nan]}),
        ("# Time (total_x total_y) c\n1 (2 3) 4\n", {"Time": [1], "total_x": [2], "total_y": [3], "c": [4]}),
        ("# Time\tmean(U)\n1\t(2 3 4)\n", {"Time": [1], "mean(U)_x": [2], "mean(U)_y": [3], "mean(U)_z": [4]}),
        ("span [m]  drag (N)\n1 2\n", {"span": [1], "drag": [2]}),
        ("%eval_id interface x1\n1 NO_ID 0.5\n", {"eval_id": [1], "interface": ["NO_ID"], "x1": [0.5]}),
        ("skin,finish\nwood,oil\nsteel,paint\n", {"skin": ["wood", "steel"], "finish": ["oil", "paint"]}),
        ("sep=;\na;b\n1;#DIV/0!\n", {"a": [1], "b": [np.nan]}),
        ("#,%Cr\n1,2\n", {"#": [1], "%Cr": [2]}),
    ],
)
def test_particular_tables(text, expected, path):
    path.write_text(text)
    np.testing.assert_equal({name: values.tolist() for name, values in read_table(path).items()}, expected)


def test_a_word_among_numbers_stays_and_gets_a_warning(path):
    path.write_text("skin,drag\nwood,diverged\nsteel,2\nglass,3\n")
    with pytest.warns(UserWarning, match="line 2, column 'drag': 'diverged' is not a number"):
        table = read_table(path)
    assert (table["skin"].tolist(), table["drag"].tolist()) == (["wood", "steel", "glass"], ["diverged", 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\n1 2\n3\n", "line 3: fewer cells"),
        ("a,b\n1,2\n3,4,5\n", "line 3: more cells"),
        ('a,b\n"1,234",2\n', "line 2: '1,234' may have .* `decimal`"),
        ('a,b\n1.5,2\n"1,234.5",2\n', "line 3: a: '1,234.5' is not a number"),
        ("a,a\n1,2\n", "line 1: the column 'a' is there twice"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_line(text, message, path):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(path)


def test_workbooks_that_are_vast_or_unclear_are_refused(path):
    def written(*sheets):
        with xlsxwriter.Workbook(path) as book:
            for cells in sheets:
                sheet = book.add_worksheet()
                for place, value in cells.items():
                    sheet.write(place, value)
        return path

    with pytest.raises(ValueError, match="row 1,048,576 and column XFD"):
        read_table(written({"A1": "a", "XFD1048576": 1}))
    with pytest.raises(ValueError, match="Name one of Sheet1, Sheet2 with `sheet`"):
        read_table(written({"A1": "a", "A2": 1}, {"A1": "a", "A2": 2}))
    assert read_table(path, sheet="sheet2")["a"] == [2]
    whole = path.read_bytes()
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(101 * 2**20))
    with pytest.raises(ValueError, match="unpacks to more than the limit of 100 MB"):
        read_table(path)
    path.write_bytes(whole[:2000])
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        read_table(path)
