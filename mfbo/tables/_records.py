"""Splitting a table's text into cells."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

SPACES = " "
DELIMITERS = (",", ";", "\t", "|", SPACES)
WORD = re.compile(r'"([^"]*)"|(\S+)')
RULE = re.compile(r"[-=_+:*\s]*")
TECPLOT = re.compile(r"(?im)^[ \t]*(VARIABLES\s*=\s*\\?|(TITLE\s*=|ZONE\s+\w+\s*=).*)")


class Record(NamedTuple):
    """A row of trimmed cells. A `comment` began with `#` or `%`, which its first cell no longer has."""

    line: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        return max((position + 1 for position, cell in enumerate(self.cells) if cell), default=0)


def without_keywords(text: str) -> str:
    """Tecplot's layout, which SU2 writes too, becomes a plain table with the same line numbers."""
    if not re.search(r'(?im)^[ \t]*VARIABLES\s*=\s*\\?\s*"', text[:10_000]):
        return text
    return TECPLOT.sub(lambda found: "\n" * found[0].count("\n"), text)


def records(text: str, delimiter: str) -> Iterator[Record]:
    """The rows that are neither blank nor a rule of dashes."""
    for record in _spaced(text) if delimiter == SPACES else _delimited(text, delimiter):
        joined = "".join(record.cells)
        if joined and not ("---" in joined or "===" in joined) * bool(RULE.fullmatch(joined)):
            yield record


def _delimited(text: str, delimiter: str) -> Iterator[Record]:
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            cells = [cell.replace("\u200b", "").strip() for cell in cells] or [""]
            # `#1` may be a label, and `%Cr` a name.
            comment = cells[0].startswith(("# ", "#\t", "##")) or (cells[0][:1] == "#" and not any(cells[1:]))
            comment = comment and not (cells[0][:2] != "# " and cells[0].endswith(("!", "?", "N/A")))
            yield Record(line, [cells[0].lstrip("#").strip(), *cells[1:]] if comment else cells, comment)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Look for a quote that is not closed.") from None


def _spaced(text: str) -> Iterator[Record]:
    for line, raw in enumerate(io.StringIO(text), 1):
        plain = raw.strip()
        comment = plain.startswith(("#", "%"))
        plain = plain.lstrip("#%") if comment else plain
        if plain.startswith('("') and plain.endswith(")"):  # Fluent's header
            plain = plain[1:-1]
        yield Record(line, _words(plain) if re.search(r'["(\[]', plain) else plain.split(), comment)


def _words(text: str) -> list[str]:
    """Quotes join words, a unit in brackets belongs to the name before it, and OpenFOAM's vectors are opened."""
    text = re.sub(r"(?<![^\s(])\(+([^()]*\s[^()]*)\)+(?![^\s])", r"\1", text) if '"' not in text else text
    words: list[str] = []
    for quoted, bare in WORD.findall(text):
        if words and re.fullmatch(r"\[.*\]|\(.*\)", bare) and not words[-1].endswith(("]", ")")):
            words[-1] += f" {bare}"
        else:
            words.append(quoted.strip() or bare)
    return words
