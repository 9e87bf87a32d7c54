"""Filling names in braces into commands and template files."""

import re
import string
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mfbo.campaign.records import Trial

LARGEST_TEMPLATE = 10 * 2**20
"""A larger file, such as a mesh, is copied as it is."""


def values_of(trial: Trial, folder: Path, home: Path) -> dict[str, Any]:
    """The user's names come before ours."""
    own = {"id": trial.id, "level": trial.level_name, "level_index": trial.level, "python": sys.executable}
    own |= {"folder": str(folder), "problem_folder": str(home)}
    if trial.start is not None and trial.stop is not None:
        own |= {"start": trial.start, "stop": trial.stop, "iterations": trial.stop - trial.start}
    return own | ({} if trial.index is None else {"index": trial.index}) | trial.labels | trial.params


def names_in(word: str) -> list[str]:
    return [name for _, name, _, _ in string.Formatter().parse(word) if name is not None]


class _ByWholeName(string.Formatter):
    """A name such as `wing.span` is one name, and no way into an object's attributes."""

    def get_field(self, name: str, arguments: Any, values: Mapping[str, Any]) -> tuple[Any, str]:
        return values[name], name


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


def names_in_file(content: bytes, names: Collection[str]) -> set[str]:
    return {(found[1] or found[3]).decode() for found in _pattern(names).finditer(content)}


def filled_file(content: bytes, values: Mapping[str, Any]) -> bytes:
    def value(found: re.Match[bytes]) -> bytes:
        return format(values[(found[1] or found[3]).decode()], (found[2] or found[4] or b"").decode()).encode()

    return _pattern(values).sub(value, content)
