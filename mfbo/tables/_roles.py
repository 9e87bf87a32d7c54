"""What a column is for: numbers, categories, or labels that only tell the rows apart."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfbo.tables._columns import Table, as_number, is_missing
from mfbo.tables._text import fold

LABEL_ROWS = 8
"""From this many rows on, text that differs in nearly every row is a label and no category."""
LABEL_NAME = re.compile(
    r"|#|unnamed:_\d+(_level_\d+)?|(.*_)?(id|uid|uuid|idx|no|nr|name|label|serial)\.?|(row_|sample_|run_)?index"
    r"|(row|run|case|sample|design|candidate|trial|specimen|experiment|eval|item|part|serial)_?(id|no|nr|num|number|#)?"
)
REMARKS = re.compile("(remark|note|comment|description)s?")


def category(value: Any) -> Any:
    """Spaces around a word, which spreadsheets hide, do not make another category."""
    return value.strip() if isinstance(value, str) else value


def is_categorical(name: str, tables: Sequence[Table]) -> bool:
    """Text is a category, unless it is a column of numbers that was stored as text or has a typo."""
    if any(name in table.declared for table in tables):
        return True
    text = [table.columns[name] for table in tables if table.columns[name].dtype != float]
    if not text:
        return False
    values = {value for column in text for value in column.tolist() if isinstance(value, str | numbers.Real)}
    numeric = [number for value in values if math.isfinite(number := as_number(str(value).replace(",", ".")))]
    measured = len(text) < len(tables) or len(numeric) >= LABEL_ROWS or any(number % 1 for number in numeric)
    return not (measured and 2 * len(numeric) > len(values))


def categories(name: str, tables: Sequence[Table]) -> list[Any]:
    """The distinct values of a column, sorted."""
    found = set()
    for table in tables:
        for row, value in enumerate(table.columns[name].tolist()):
            if is_missing(value) or not isinstance(value, str | numbers.Real):
                fault = "the value is missing" if is_missing(value) else f"{value!r} is neither a number nor text"
                raise ValueError(f"{table.place(name, row)}: {fault}. Correct it, or drop the row or the column.")
            found.add(category(value))
    return sorted(found, key=str)


def near_twins(choices: Sequence[Any]) -> tuple[str, str] | None:
    """Two words that differ only in case, spacing or stray marks, and so are probably one."""
    seen: dict[str, str] = {}
    for word in (each for each in choices if isinstance(each, str)):
        if seen.setdefault(fold(word).strip(".,;:*\0"), word) != word:
            return seen[fold(word).strip(".,;:*\0")], word
    return None


def mostly_distinct(values: np.ndarray) -> bool:
    return len(set(map(str, values.tolist()))) > 0.9 * len(values)


def is_label(name: str, table: Table) -> bool:
    """Whether a column names its rows. Numbers do so only under a name such as `id`, since a sweep counts up too."""
    values = table.columns[name]
    named_so = bool(LABEL_NAME.fullmatch(fold(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))))
    if REMARKS.fullmatch(fold(name)) and (values.dtype != float or np.isnan(values).all()):
        return True
    if values.dtype == float:
        return named_so and len(table.columns) > 1 and not (values % 1).any() and mostly_distinct(values)
    if not mostly_distinct(values) or not (named_so or is_categorical(name, [table])):
        return False
    codes = all(re.search(r"\d", str(value)) for value in values.tolist())
    return named_so or (name not in table.declared and (codes or len(values) >= LABEL_ROWS))
