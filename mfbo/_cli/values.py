"""Values that are typed as words: outputs, designs and levels."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from mfbo._campaign.state.settings import Problem
from mfbo.designs._variables import Categorical
from mfbo.tables._files import Dialect
from mfbo.tables._numbers import parse_number
from mfbo.tables._text import find


def dialect_of(arguments: Namespace) -> Dialect:
    return Dialect(arguments.encoding, arguments.decimal, arguments.sheet)


def outputs_from(problem: Problem, words: Sequence[str]) -> dict[str, Any]:
    """A value without a name is the objective."""
    outputs: dict[str, Any] = {}
    for word in words:
        name, _, text = word.rpartition("=")
        name, text = name or problem.objective, text.strip()
        if name in outputs:
            raise ValueError(f"Cannot use {word!r}. Give NAME=NUMBER once for each of: {', '.join(problem.outputs)}.")
        if name in problem.space.names:
            raise ValueError(f"{name} is a variable. To record another value of it, write --design {word}.")
        parts = text.replace(",", " ").split() if problem.checkpoints else [text]
        try:
            outputs[name] = [parse_number(part) for part in parts] if text else None
        except ValueError as error:
            if name in problem.outputs or text[:1] in "+-.0123456789":
                raise ValueError(f"{name}: {error}") from None
            outputs[name] = text
    return outputs


def position_of(name: str, text: str, options: Sequence, decimal: str = ".", first: int | None = None) -> int:
    """Find a word among names, then among the numbers that are options, or that count them from `first`."""
    found = find(text, list(map(str, options)))
    if not found and text[:1] in "+-.0123456789" and text[-1:].isdigit():
        try:
            value = parse_number(text, decimal)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        found = [i for i, option in enumerate(options) if value == (option if first is None else first + i)]
    if len(found) != 1:
        raise ValueError(f"{name} must be one of {', '.join(map(str, options))}; got {text[:40]!r}.")
    return found[0]


def value_of(problem: Problem, name: str, text: str, decimal: str = ".") -> Any:
    """A variable's value: a number, or one of its choices."""
    variable = problem.space.named[name]
    if isinstance(variable, Categorical):
        return variable.choices[position_of(name, text, variable.choices, decimal)]
    if not text:
        raise ValueError(f"{name} is empty. Give a number.")
    try:
        return parse_number(text, decimal)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def design_changes(problem: Problem, words: Sequence[str]) -> dict[str, Any]:
    changes = {}
    for word in words:
        name, _, text = word.partition("=")
        if name not in problem.space.names:
            raise ValueError(
                f"Cannot use --design {word}. Give NAME=VALUE for one of: {', '.join(problem.space.names)}."
            )
        changes[name] = value_of(problem, name, text)
    return changes
