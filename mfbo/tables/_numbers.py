"""Numbers as people and solvers write them."""

import re
from collections.abc import Iterable

NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
THOUSANDS = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
LOOSE = re.compile(
    r"[+\-\u2212]?((\d+([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
# Fortran leaves out the E to make room for a third digit. Its mantissa is normalised and its exponent is one that a
# double can have, which tells 0.1234-101 from ranges such as 1.5-200 and 0.001-100.
WITHOUT_E = re.compile(
    r"(?P<mantissa>[+\-\u2212]?(0?[.,][1-9]\d{2,}|[1-9][.,]\d{3,}))(?P<exponent>[+-]([12]\d\d|3[0-2]\d))", re.ASCII
)
BLANKS = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "none", "null", "<na>", "?"}
ERRORS = re.compile(r"#(N/A|NV|DIV/0!|VALUE!|WERT!|NUM!|ZAHL!|REF!|NAME\?|NULL!)")


def looks_numeric(text: str) -> bool:
    """With either decimal mark."""
    return bool(LOOSE.fullmatch(text) or WITHOUT_E.fullmatch(text))


def is_blank(text: str) -> bool:
    """Whether a cell is empty, says so, or holds a spreadsheet's error."""
    return text.lower() in BLANKS or bool(ERRORS.fullmatch(text))


def parse_number(text: str, decimal: str = ".") -> float:
    """Read a number that may have a typographic minus or one of Fortran's exponents, but no thousands separator."""
    if decimal == "." and NUMBER.fullmatch(text):
        return float(text)
    plain = re.sub(r"(?<=[\d.,])[dD](?=[+-]?\d)", "e", text.strip().replace("\u2212", "-"))
    if fortran := WITHOUT_E.fullmatch(plain):
        plain = f"{fortran['mantissa']}e{fortran['exponent']}"
    other = "," if decimal == "." else "."
    if other in plain or not NUMBER.fullmatch(plain := plain.replace(decimal, ".")):
        raise ValueError(
            f"{text[:40]!r} is not a number. Write it as 1234{decimal}5, with no unit and no thousands separator."
        )
    return float(plain)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of a table, from its numeric cells and their lines.

    Raises:
        ValueError: If the only evidence is a cell such as 1,234, which may as well be a whole number.
    """
    usual, ambiguous = "," if delimiter == ";" else ".", None
    for line, cell in cells:
        marks = re.findall("[.,]", cell)
        if len(marks) == 1 and not THOUSANDS.fullmatch(cell):
            return marks[0]
        if len(marks) == 1 and marks[0] != usual:
            ambiguous = ambiguous or (line, cell)
    if ambiguous:
        raise ValueError(
            f"line {ambiguous[0]}: {ambiguous[1]!r} may have a decimal mark or a thousands separator. Name the decimal "
            "mark with --decimal, or remove the separators."
        )
    return usual
