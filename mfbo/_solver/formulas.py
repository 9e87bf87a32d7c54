"""Arithmetic on named values, for a problem file's `formula`.

Python's parser makes the tree, and this module walks it. There are no loops, and no number outgrows a float, so the
time that a formula takes is bounded by its length.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

LONGEST, DEEPEST = 2000, 200
LARGEST_WHOLE = 2**53
"""Larger whole numbers become floats."""
CONSTANTS = {"pi": math.pi, "e": math.e}


def _power(base: float, exponent: float) -> float:
    result = math.pow(base, exponent)
    whole = isinstance(base, int) and isinstance(exponent, int) and exponent >= 0
    return base**exponent if whole and abs(result) <= LARGEST_WHOLE else result


def _round(value: float, decimals: int | None = None) -> float:
    if decimals is not None and abs(decimals) > 300:
        raise ValueError("too many decimals")
    return round(value, decimals)


_OF_ONE = "sqrt exp log2 log10 sin cos tan asin acos atan sinh cosh tanh radians degrees floor ceil erf"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(math, name), 1, 1) for name in _OF_ONE.split()},
    "abs": (abs, 1, 1),
    "int": (int, 1, 1),
    "log": (math.log, 1, 2),
    "round": (_round, 1, 2),
    "atan2": (math.atan2, 2, 2),
    "pow": (_power, 2, 2),
    "hypot": (math.hypot, 2, math.inf),
    "min": (min, 2, math.inf),
    "max": (max, 2, math.inf),
}
"""Each with the fewest and the most arguments that it takes."""
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_WORDS = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*') | `(?P<quoted>[^`]+)` | (?P<number>\.?\d[\w.]*)
      | (?P<name>[^\W\d][\w.]*+)(?P<call>\s*\()? | \^ | \s""",
    re.VERBOSE,
)


class Formula:
    """A checked formula, to be called with the values of its `names`.

    Raises:
        ValueError: If the text is no formula.
    """

    def __init__(self, text: str) -> None:
        if len(text) > LONGEST:
            raise ValueError(f"a formula may have {LONGEST:,} characters. Give its parts names of their own")
        self.text = text
        self.names: list[str] = []
        try:
            if "#" in re.sub(r"""".*?"|'.*?'|`.*?`""", "", text):  # Python would drop the rest
                raise SyntaxError
            self._tree = ast.parse(_WORDS.sub(self._in_python, text).strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"{text[:80]!r} is no formula. Check its brackets and signs") from None
        _check(self._tree, DEEPEST)

    def _in_python(self, word: re.Match[str]) -> str:
        """Names are numbered, so that `lambda`, `wing.span` and any name in backticks can be used."""
        name = word["quoted"] or word["name"]
        if name is None:
            return word["text"] or word["number"] or ("**" if word[0] == "^" else " ")
        if word["call"] or word["name"] in ("if", "else", "and", "or", "not"):
            return word[0]
        if name not in self.names:
            self.names.append(name)
        return f" _{self.names.index(name)} "

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """A finite number, or one of the formula's own texts. Raises `ValueError` if there is none."""
        given = {
            f"_{number}": values[name] if name in values else CONSTANTS[name] for number, name in enumerate(self.names)
        }
        try:
            result = _evaluate(self._tree, given)
        except (ArithmeticError, ValueError, TypeError) as error:
            shown = ", ".join(f"{name} = {values[name]!r}" for name in self.names if name in values)
            raise ValueError(f"{self.text} has no value{f' for {shown}' if shown else ''} ({error}).") from None
        return int(result) if isinstance(result, bool) else result

    def unknown(self, known: Collection[str]) -> list[str]:
        return [name for name in self.names if name not in known and name not in CONSTANTS]


def in_order(formulas: Mapping[str, Formula]) -> list[str]:
    """The names of formulas that may use each other, each after those that it needs."""
    needs = {name: [each for each in formula.names if each in formulas] for name, formula in formulas.items()}
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise ValueError(f"these formulas need each other: {', '.join(error.args[1][1:])}") from None


def _check(node: ast.AST, depth: int) -> None:
    if not depth:
        raise ValueError("the formula is too long a chain. Give its parts names of their own")
    children = [each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)]
    match node:
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS:
                raise ValueError(f"there is no function {name}. There are: {', '.join(sorted(FUNCTIONS))}")
            if not FUNCTIONS[name][1] <= len(arguments) <= FUNCTIONS[name][2]:
                raise ValueError(f"{name} does not take {len(arguments)} argument{'s' * (len(arguments) != 1)}")
            children = arguments
        case ast.BinOp(op=sign) | ast.UnaryOp(op=sign) if type(sign) in OPERATORS:
            pass
        case ast.Compare(ops=signs) if all(type(sign) in OPERATORS for sign in signs):
            pass
        case ast.Constant(value=int() | float() | str()) | ast.Name() | ast.IfExp() | ast.BoolOp():
            pass
        case _:
            raise ValueError("a formula can only have numbers, names, arithmetic, functions and `A if TEST else B`")
    for child in children:
        _check(child, depth - 1)


def _evaluate(node: ast.AST, values: Mapping[str, Any]) -> Any:
    def number(child: ast.AST) -> float:
        value = _evaluate(child, values)
        if not isinstance(value, int | float):
            raise TypeError(f"{value!r} is not a number")
        return value

    result: Any
    match node:
        case ast.Constant(value=result):
            pass
        case ast.Name(id=name):
            result = values[name]
        case ast.UnaryOp(op=sign, operand=operand):
            result = OPERATORS[type(sign)](number(operand))
        case ast.BinOp(left=left, op=sign, right=right):
            result = OPERATORS[type(sign)](number(left), number(right))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            result = FUNCTIONS[name][0](*map(number, arguments))
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            result = _evaluate(body if number(test) else otherwise, values)
        case ast.BoolOp(op=sign, values=parts):
            result = (all if isinstance(sign, ast.And) else any)(map(number, parts))
        case ast.Compare(left=left, ops=signs, comparators=others):
            terms = [_evaluate(each, values) for each in [left, *others]]
            result = all(OPERATORS[type(sign)](a, b) for sign, a, b in zip(signs, terms, terms[1:], strict=False))
    if isinstance(result, int) and abs(result) > LARGEST_WHOLE:
        result = float(result)
    # At every step, since min(1, nan) and 1 / inf would hide it.
    if isinstance(result, float) and not math.isfinite(result):
        raise ValueError(f"a part of it is {result}")
    return result
