import pytest

from mfbo.tables import read_table
from mfbo.tables._numbers import looks_numeric, parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1234-101", 0.1234e-101),
        ("0.1234+101", 0.1234e101),
        ("-.1234-101", -0.1234e-101),
        ("-9.876543-308", -9.876543e-308),
        ("0.1234D-101", 0.1234e-101),
    ],
)
def test_fortrans_long_exponents(text, value, tmp_path):
    assert looks_numeric(text)
    assert parse_number(text) == parse_number(text.replace(".", ","), ",") == value
    (tmp_path / "fort.7").write_text(f"step residual\n1 0.5\n2 {text}\n")
    assert read_table(tmp_path / "fort.7")["residual"].tolist() == [0.5, value]


@pytest.mark.parametrize(
    "text", ["2024-101", "1-100", "1.5-200", "0.25-100", "0.001-100", "10.125-200", "0.1234-10", "0.1234-500"]
)
def test_dates_and_ranges_are_no_numbers(text):
    assert not looks_numeric(text)
    with pytest.raises(ValueError, match="is not a number"):
        parse_number(text)


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("cell", ["(0.5)", "0.5-", "5%", "<0.1", "1.5mm", "\u20130.5"])
@pytest.mark.parametrize("repeats", [1, 5])
def test_a_number_in_another_notation_gets_a_warning_with_its_line(delimiter, cell, repeats, tmp_path):
    text = "a b\n1 1.5\n2 2.5\n" + f"3 {cell}\n" * repeats
    (tmp_path / "runs").write_text(text.replace(" ", delimiter), encoding="utf-8")
    with pytest.warns(UserWarning, match="line 4, column 'b': .* is not a number"):
        assert read_table(tmp_path / "runs")["b"].tolist()[2:] == [cell] * repeats


@pytest.mark.filterwarnings("error")
def test_labels_get_no_warning(tmp_path):
    (tmp_path / "pool").write_text("code,grade,date\n007,316L,2024-01-31\n12,S355,2024-02-01\n")
    assert read_table(tmp_path / "pool")["code"].tolist() == ["007", "12"]
