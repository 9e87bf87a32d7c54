"""A table's cells as text, each row with its line."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfbo.tables._columns import Table
from mfbo.tables._header import matches, split_unit
from mfbo.tables._numbers import decimal_mark, is_blank, looks_numeric, parse_number

DIGITS = r"\d*[.,]?\d+([eE][-+]?\d+)?"
NEARLY_A_NUMBER = re.compile(
    rf"\({DIGITS}\)|{DIGITS} ?[-+\u2212%*]|[<>~\u2248\u2013$\u20ac\xa3] ?-?{DIGITS}|-?\d+[.,]\d+ ?[^\W\d][\w/^]{{0,5}}"
)
"""As accountants and people write them: (0.5), 0.5-, 5%, <0.1 or 1.5 mm."""


@dataclass(frozen=True)
class Sheet:
    """Cells are trimmed, and every row is as long as the header.

    Attributes:
        title: What messages call it.
        header_line: Zero if it has no header. Its columns are then `x0`, `x1`, ...
        units: One for each column, from its name or the row below; empty where there is none.
        delimiter: A semicolon suggests decimal commas.
        mark: The decimal mark, if it is known.
        exact: Whether the header holds the names as they are.
    """

    title: str
    header: list[str]
    header_line: int
    units: list[str]
    rows: list[tuple[int, list[str]]]
    delimiter: str
    mark: str | None
    exact: bool = False

    def column(self, name: str, rivals: Sequence[str] = ()) -> int | None:
        """The position of a column. One that is exactly another wanted name, such as `T` beside `t`, is not it."""
        others = set(rivals) - {name}
        found = [i for i in matches(name, self.header) if not {self.header[i], split_unit(self.header[i])[0]} & others]
        if len(found) > 1:
            raise ValueError(f"{self.title}, line {self.header_line}: the column {name!r} is there twice. Remove one.")
        return found[0] if found and self.header_line else None

    def lacks(self, name: str, remedy: str) -> ValueError:
        if not self.header_line:
            return ValueError(f"{self.title}, line 1: there is no header, and so no column {name!r}. {remedy}")
        shown = ", ".join(name[:30] for name in self.header[:15] if name)
        return ValueError(
            f"{self.title}, line {self.header_line}: the header has no column {name!r}, only: {shown}. {remedy}"
        )

    def decimal(self, columns: Iterable[int]) -> str:
        """The decimal mark of these columns."""
        positions = list(columns)
        cells = ((line, row[i]) for line, row in self.rows for i in positions if looks_numeric(row[i]))
        try:
            return self.mark or decimal_mark(cells, self.delimiter)
        except ValueError as error:
            raise ValueError(f"{self.title}, {error}") from None

    @property
    def names(self) -> list[str]:
        """The header without its units, where those are not all that tells two columns apart."""
        bare = [name if self.exact else split_unit(name, spaced=True)[0] for name in self.header]
        counts = Counter(bare)
        return [short if counts[short] == 1 else whole for short, whole in zip(bare, self.header, strict=True)]

    def only(self, columns: Mapping[str, int]) -> "Sheet":
        """Some of its columns, under new names."""
        rows = [(line, [cells[at] for at in columns.values()]) for line, cells in self.rows]
        return replace(
            self, header=list(columns), units=[self.units[at] for at in columns.values()], rows=rows, exact=True
        )

    def table(self) -> Table:
        """Columns of numbers, with NaN for an empty cell, and columns of text."""
        names = self.names
        used = [i for i, name in enumerate(names) if name or any(row[i] for _, row in self.rows)]
        if twice := [name for name, count in Counter(names[i] for i in used).items() if count > 1 and name]:
            raise ValueError(f"{self.title}, line {self.header_line}: the column {twice[0]!r} is there twice.")
        measured = {i for i in used if self._mostly_numbers(i)}
        mark = self.decimal(sorted(measured))
        columns = {
            names[i] or f"Unnamed: {i}": self._values(i, mark) if i in measured else self._words(i) for i in used
        }
        return Table(self.title, columns, bool(self.header_line), lines=[line for line, _ in self.rows])

    def warnings(self, table: Table) -> Iterator[str]:
        """A warning for each column of this sheet's `table` that seems to be of numbers, and has turned to text."""
        for name, values in table.columns.items():
            if values.dtype == float:
                continue
            cells = values.tolist()
            kept_numbers = any(isinstance(cell, float) for cell in cells)
            for row, cell in enumerate(cells):
                if isinstance(cell, str) and (kept_numbers or NEARLY_A_NUMBER.fullmatch(cell)):
                    yield f"{table.place(name, row)}: {cell[:40]!r} is not a number, so the column holds text."
                    break

    def _mostly_numbers(self, column: int) -> bool:
        """Codes such as 007 are text."""
        cells = [row[column] for _, row in self.rows if not is_blank(row[column])]
        numeric = sum(map(looks_numeric, cells))
        return 2 * numeric >= len(cells) and not any(re.fullmatch(r"0\d+", cell) for cell in cells)

    def _words(self, column: int) -> np.ndarray:
        return np.array([row[column] or None for _, row in self.rows], dtype=object)

    def _values(self, column: int, mark: str) -> np.ndarray:
        """A word among the numbers stays, for the caller to judge. A number in another notation is refused."""
        values: list[float | str] = []
        for line, row in self.rows:
            try:
                values.append(math.nan if is_blank(row[column]) else parse_number(row[column], mark))
            except ValueError as error:
                if (
                    re.fullmatch(r"[-+\u2212]?[\d.,' \xa0\u202f]+([eE][-+]?\d+)?", row[column])
                    and row[column].count(".") < 2
                ):
                    raise ValueError(f"{self.title}, line {line}: {self.header[column]}: {error}") from None
                values.append(row[column])
        return np.array(values, dtype=object if any(isinstance(value, str) for value in values) else float)
