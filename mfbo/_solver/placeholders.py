"""Filling names in braces into commands and template files."""

import re
import string
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mfbo._campaign.records import Trial
from mfbo._solver.formulas import Formula
from mfbo._solver.settings import RunSpec
from mfbo.designs._rounding import DIGITS

LARGEST_TEMPLATE = 10 * 2**20
"""A larger file, such as a mesh, is copied as it is."""
WIDEST = 20


def values_of(trial: Trial, folder: Path, spec: RunSpec, tolerant: bool = False) -> dict[str, Any]:
    """All that a run can fill in. The user's names come before ours.

    Raises:
        ValueError: If a formula has no value for this design; unless `tolerant`, which puts 1 in its place.
    """
    values = {"id": trial.id, "level": trial.level_name, "level_index": trial.level, "python": sys.executable}
    values |= {"folder": str(folder), "problem_folder": str(spec.home)}
    if trial.start is not None and trial.stop is not None:
        values |= {"start": trial.start, "stop": trial.stop, "iterations": trial.stop - trial.start}
    values |= ({} if trial.index is None else {"index": trial.index}) | trial.labels | trial.params
    for name, value in spec.values.items():
        try:
            values[name] = _short(value(values)) if isinstance(value, Formula) else value
        except ValueError as error:
            if not tolerant:
                raise ValueError(f"{name}: {error}") from None
            values[name] = 1
    return values


def _short(value: Any) -> Any:
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def written(value: Any, form: str) -> str:
    """A number that would overflow a Fortran field loses its last digits here, and not its exponent there."""
    text = format(value, form)
    if isinstance(value, float) and not form and len(text) > WIDEST:
        return next(short for digits in (14, 13) if len(short := f"{value:.{digits}g}") <= WIDEST)
    return text


def fields_in(word: str) -> list[tuple[str, str]]:
    """The name and the format of each placeholder."""
    return [(name, form or "") for _, name, form, _ in string.Formatter().parse(word) if name is not None]


class _ByWholeName(string.Formatter):
    """A name such as `wing.span` is one name, and no way into an object's attributes."""

    def get_field(self, name: str, arguments: Any, values: Mapping[str, Any]) -> tuple[Any, str]:
        return values[name], name

    def format_field(self, value: Any, form: str) -> str:
        return written(value, form)


def filled_word(word: str, values: Mapping[str, Any]) -> str:
    return _ByWholeName().vformat(word, (), values)


def _pattern(names: Collection[str]) -> re.Pattern[bytes]:
    """`{span}`, `{span:.3f}` or `{{ span }}`. Other braces, and a shell's `${span}`, are the file's own."""
    known = b"|".join(re.escape(name.encode()) for name in names)
    field = rb"(%s)(?::([-+<>^#\d.,_]*[deEfFgGs%%]?))?" % known
    return re.compile(rb"(?<!\$)(?:\{\{ ?%s ?\}\}|\{%s\})" % (field, field))


def template_text(path: Path) -> bytes | None:
    """None for a file that cannot hold placeholders."""
    if path.stat().st_size > LARGEST_TEMPLATE:
        return None
    content = path.read_bytes()
    return None if b"\0" in content else content


def _field(found: re.Match[bytes]) -> tuple[str, str]:
    return (found[1] or found[3]).decode(), (found[2] or found[4] or b"").decode()


def fields_in_file(content: bytes, names: Collection[str]) -> list[tuple[str, str]]:
    return [_field(found) for found in _pattern(names).finditer(content)]


def filled_file(content: bytes, values: Mapping[str, Any]) -> bytes:
    def value(found: re.Match[bytes]) -> bytes:
        name, form = _field(found)
        return written(values[name], form).encode()

    return _pattern(values).sub(value, content)
