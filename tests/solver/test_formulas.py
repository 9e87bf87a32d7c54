import math

import pytest

from mfbo._solver.formulas import Formula, in_order

VALUES = {
    "a": 3,
    "b": 0.5,
    "wing.span": 8.0,
    "lambda": 2.0,
    "flow rate": 4.0,
    "skin": "steel",
    "\u00b5": 7,
    "bad": math.nan,
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a / b + 1", 7.0),
        ("2 * a^2", 18),
        ("-a ** 2", -9),
        ("2^-1 + 1e-3 + 1.5E+2", 150.501),
        ("7 // 2 + 7 % 4", 6),
        ("wing.span / lambda + `flow rate` + \u00b5", 15.0),
        ("sqrt(wing.span * 2) + hypot(a, 4) + max(a, b, 1) - min(a, b)", 11.5),
        ("sin(pi / 6) + log(e) + log10(1000) + degrees(atan2(1, 1))", 49.5),
        ("ceil(a / 2) + round(2.6) + floor(-b)", 4),
        ("7850 if skin == 'steel' else 1 / 0", 7850),
        ("'C3D8' if 0 < b < 1 and not (a > 5 or a != 3) else 'C3D20'", "C3D8"),
        ("a +\n  1", 4),
    ],
)
def test_values(text, expected):
    result = Formula(text)(VALUES)
    assert result == pytest.approx(expected)
    assert type(result) is type(expected)  # a count must not be written as 18.0


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').system('true')", "open('f')", "(1).real", "a[0]", "[1] * 9", "lambda: 1", "f'{a}'"),
        *("sum(x for x in a)", "max(*a, 1)", "round(a, ndigits=2)", "sqrt(1, 2)", "1 << 99", "1j", "(a := 1)"),
        *(
            "",
            "a b",
            "2a",
            "a +",
            "a # b",
            "a, b",
            "1,5",
            "(" * 900 + "1" + ")" * 900,
            "-" * 1500 + "1",
            "1+" * 5000 + "1",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_unevaluated(text):
    with pytest.raises(ValueError, match=r"formula|function|argument"):
        Formula(text)


@pytest.mark.parametrize(
    "text",
    [
        "9^9^9^9",
        "skin * 10^9",
        "1 / (a - 3)",
        "sqrt(-a)",
        "(-a)^b",
        "1 / (1e308 * 10)",
        "min(1, bad)",
        "round(1, -10^9)",
    ],
)
def test_a_formula_without_a_finite_value_says_so(text):
    with pytest.raises(ValueError, match="has no value"):
        Formula(text)(VALUES)


def test_a_users_name_comes_before_a_constant():
    assert Formula("e * 2")({"e": 5}) == 10
    assert Formula("e * pi * x").unknown(["y"]) == ["x"]


def test_formulas_are_ordered_by_what_they_need():
    assert in_order({"c": Formula("b + a"), "b": Formula("a * x"), "a": Formula("x")}) == ["a", "b", "c"]
    with pytest.raises(ValueError, match="need each other"):
        in_order({"a": Formula("b"), "b": Formula("a")})
