"""Files with repeated headers, closing lines, or several tables."""

import pytest

from mfbo.tables import read_table
from mfbo.tables._files import Dialect, read_sheet

pytestmark = pytest.mark.filterwarnings("error")
WHOLE = {"a": [1, 3, 5], "b": [2, 4, 6]}


@pytest.fixture(params=[" ", ",", "\t"], ids=["spaces", "commas", "tabs"])
def write(request, tmp_path):
    """Write a file in which each `~` is the delimiter."""

    def write(text):
        (tmp_path / "out").write_text(text.replace("~", request.param))
        return tmp_path / "out"

    return write


def columns(path, expected=(), growing=False, **dialect):
    table = read_sheet(path, Dialect(**dialect), expected, growing=growing).table()
    return {name: values.tolist() for name, values in table.columns.items()}


@pytest.mark.parametrize("lengths", [(30, 20), (1, 20), (20, 1), (0, 5), (99, 40), (3, 3, 150), (1,) * 30])
@pytest.mark.parametrize("header", ["a~b", "# a~b", "Time = 0.5\na~b", "a~b\nm~N"])
def test_a_repeated_header_loses_no_rows(write, header, lengths):
    counts = iter(range(sum(lengths)))
    text = "".join(header + "\n" + "".join(f"{next(counts)}~0.5\n" for _ in range(length)) for length in lengths)
    assert columns(write(text)) == {"a": list(range(sum(lengths))), "b": [0.5] * sum(lengths)}


@pytest.mark.parametrize(
    "text",
    [
        "a~b\n1~2\n3~4\n5~6\nRun finished\n",
        "a~b\n1~2\n3~4\n5~6\n\nSimulation ended normally after 12.5 s\nGoodbye\n",
        "a~b\n1~2\n3~4\n5~6\nTotal time: 12.5\n",
        "a~b\n1~2\n3~4\n5~6\n3 rows written\n",
        "a~b\n1~2\n3~4\n5~6\n*** END ***\n",
        "a~b\n1~2\nWARNING: the time step was cut\n3~4\n5~6\n",
        "Wing study\n\na~b\n1~2\nRestarting\na~b\n3~4\n5~6\n",
        "Step 1\na~b\n1~2\nStep 2\na~b\n3~4\n5~6\n",
        "# Started Mon Mar 3 10:15\n# a~b\n1~2\n# Started Tue Mar 4 09:00\n# a~b\n3~4\n5~6\n",
        "Area~1.5\nSpeed~20\n\na~b\n1~2\n3~4\n5~6\n",
        "# a setting\n" * 300 + "a~b\n1~2\n3~4\n5~6\n",
    ],
    ids=lambda text: text[-40:],
)
def test_text_around_and_among_the_rows(write, text):
    assert columns(write(text)) == WHOLE


def test_bare_numbers_under_a_repeated_title(write):
    assert columns(write("Time = 0.1\n1~2~3\nTime = 0.2\n4~5~6\n7~8~9\n"))["x0"] == [1, 4, 7]


def test_a_first_row_without_numbers_is_no_header(write):
    assert columns(write("skin~drag\nwood~diverged\nsteel~2\nglass~3\n"))["drag"] == ["diverged", 2, 3]


def test_settings_that_may_be_a_table_get_a_warning_unless_names_decide(write):
    path = write("Operator~Kim\nArea~1.5\nSpeed~20\n\na~b~c\n1~2~3\n")
    with pytest.warns(UserWarning, match="line 2: this is taken for a setting"):
        assert columns(path) == {"a": [1], "b": [2], "c": [3]}
    assert columns(path, ["a"])["a"] == [1]


def test_a_short_table_with_another_delimiter_is_no_preamble(tmp_path):
    (tmp_path / "out").write_text("skin;drag\nwood;1\n\nu v\n1 2\n3 4\n")
    with pytest.raises(ValueError, match="line 2: this looks like a row of another table"):
        read_table(tmp_path / "out")


def test_names_with_equals_signs_are_a_header(write):
    assert list(columns(write("alpha~Re=1e5~Re=2e5\n1~2~3\n4~5~6\n"))) == ["alpha", "Re=1e5", "Re=2e5"]


def test_a_row_of_failures_is_no_header(write):
    assert columns(write("skin~x~y\nwood~1~2\n\nsteel~error~error\nglass~3~4\n"))["x"] == [1, "error", 3]


def test_first_rows_that_are_short_are_no_decimal_commas(tmp_path):
    (tmp_path / "out").write_text("a,b,c\n1,2\n3,4\n5,6,7\n")
    assert columns(tmp_path / "out")["b"] == [2, 4, 6]


def test_a_row_of_totals_is_left_out_with_a_warning(write):
    with pytest.warns(UserWarning, match="line 5: 'Total.*closing line"):
        assert columns(write("a~b\n1~2\n3~4\n5~6\nTotal~12\n")) == WHOLE


@pytest.mark.parametrize("second", ["c~d\n7~8\n", "c~d~e\n" + "7~8~9\n" * 40, "c|d\n7|8\n"], ids=len)
def test_different_tables_are_listed_or_picked(write, second):
    path = write("Forces\na~b\n1~2\n3~4\n5~6\n\nProbe values\n" + second)
    with pytest.raises(ValueError, match=r"(?s)`sheet`.*line 2: Forces; columns: a, b.*line 8: Probe values"):
        read_table(path)
    assert columns(path, ["b"]) == columns(path, sheet="forces") == WHOLE
    assert columns(path, ["d"]) == columns(path, sheet="probe")
    assert set(columns(path, ["d"])["d"]) == {8}


@pytest.mark.parametrize(
    "text",
    [
        "Wing A\na~b\n1~2\n\nWing B\na~b\n3~4\n",
        "# inlet\n# a~b\n1~2\n# outlet\n# a~b\n3~4\n",
        "a~b\n1~2\nb~a\n4~3\n",
        "a~b\n1~2\n3~4\nSolver paused\n5~6\n",
        "a~b\n1~2\n3~4\n\nSolver paused\n5~6\n",
        "1~2\na~b\n3~4\n",
    ],
)
def test_a_part_is_never_taken_for_the_whole(write, text):
    with pytest.raises(ValueError, match=r"out, line \d"):
        columns(write(text), ["a", "b"])


def test_a_title_picks_the_blocks_that_continue_it(write):
    assert columns(write("Wing A\na~b\n1~2\nRestarting\na~b\n3~4\n5~6\nWing B\na~b\n7~8\n"), sheet="wing a") == WHOLE


@pytest.mark.parametrize("end", ["7", "a~b\n7", "Step 2\na~b\n7"])
def test_a_growing_table_drops_half_a_row(write, end):
    assert columns(write("a~b\n1~2\n3~4\n5~6\n" + end), ["a"], growing=True) == WHOLE


def test_a_file_that_was_cut_off_gets_a_warning(tmp_path):
    (tmp_path / "out").write_text("a,b\n1,2\n3")
    with pytest.warns(UserWarning, match="line 3: only the last row lacks cells"):
        assert columns(tmp_path / "out")["a"] == [1, 3]


def test_a_closing_line_that_tells_of_a_breakdown_is_heeded(write):
    path = write("a~b\n1~2\n3~4\n5~6\nThe solution has diverged\n")
    with pytest.raises(ValueError, match="line 5: the table is followed by 'The solution has diverged'"):
        columns(path, growing=True)
    with pytest.warns(UserWarning, match="line 5: the table is followed by"):
        assert columns(path) == WHOLE


@pytest.mark.parametrize("rows", ['1,"x\n2,y\n3,z\n', '1,"x\n2,"y\n3,z\n', '1,"\n2,"\n3,z\n'])
def test_a_stray_quote_swallows_no_rows(write, rows):
    with pytest.raises(ValueError, match="line 2: a quote is not closed"):
        read_table(write("a,note\n" + rows))
