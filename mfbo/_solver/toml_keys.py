"""Checks on the tables of a TOML file, whose errors can be traced to a line."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

from mfbo.tables._text import fold

SPELLINGS = {"maximise": "maximize", "minimum": "min", "maximum": "max"}


class Mistake(ValueError):
    """A wrong entry. The arguments are its key, by which its line is found, and the message."""


def where(key: str, text: str) -> str:
    """The first line that sets the key, as written or else in another case."""
    pattern = rf"(?m)^[^#\n]*?(?<!\w){re.escape(key)}[\"']?\s*[=\].]"
    found = key and (re.search(pattern, text) or re.search(pattern, text, re.IGNORECASE))
    return f", line {text[: found.end()].count(chr(10)) + 1}" if found else ""


def keys(owner: str, table: Any, known: Sequence[str]) -> dict[str, Any]:
    """A table with its keys in their usual spelling."""
    if not isinstance(table, dict):
        raise Mistake(owner, f"`{owner}` must be a table with keys from: {', '.join(known)}.")
    usual = {key: SPELLINGS.get(fold(key), fold(key)) for key in table}
    for key, name in usual.items():
        if name not in known or list(usual.values()).count(name) > 1:
            close = difflib.get_close_matches(name, known, 1)
            remedy = f"Write `{close[0]}`, once." if close else f"The keys are: {', '.join(known)}."
            raise Mistake(key, f"`{key}` is not a key of {owner}. {remedy}")
    return {usual[key]: value for key, value in table.items()}
