"""The table that `mfbo export` writes, and how `add` and `fit` know it again."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mfbo._campaign.records import Run
from mfbo._campaign.results.frames import columns_of
from mfbo._campaign.state.settings import Problem
from mfbo.tables._sheet import Sheet
from mfbo.tables._text import fold, read_text

OUTPUTS = "outputs"
"""The last column names the outputs, since nothing else tells them from the variables."""
SEPARATOR = "; "


def exported_columns(problem: Problem, runs: Sequence[Run], front: Sequence[Run]) -> dict[str, list[Any]]:
    columns = columns_of(problem, runs, front)
    taken = set(map(fold, columns))
    name = OUTPUTS
    while fold(name) in taken:
        name = "run_" + name
    return columns | {name: [SEPARATOR.join(problem.outputs)] * len(runs)}


@dataclass(frozen=True)
class Exported:
    """The positions of an exported table's columns.

    Attributes:
        measured: The variables, and then the outputs.
        outputs: Those among them. Empty if the table does not say, like those of mfbo 0.2.0.
        list_of_outputs: The column that says so.
    """

    level: int
    status: int
    measured: range
    outputs: list[int]
    list_of_outputs: int | None


def as_exported(sheet: Sheet) -> Exported | None:
    """None for any other table. An own column has `run_` in front if a variable or an output has taken its name."""
    keys = [re.sub("^(run_)+", "", name) for name in sheet.header]
    start = _position(keys, ["id", "level", "status"])
    end = _position(keys, ["cost", "reason", "feasible"]) or _position(keys, ["cost", "history", "reason", "feasible"])
    if start is None or end is None:
        return None
    measured = range(start + 3, end)
    listing = next((at for at in reversed(range(end, len(keys))) if keys[at] == OUTPUTS), None)
    listed = SEPARATOR + sheet.rows[0][1][listing] + SEPARATOR if listing is not None and sheet.rows else ""
    outputs = [at for at in measured if SEPARATOR + sheet.header[at] + SEPARATOR in listed]
    return Exported(start + 1, start + 2, measured, outputs, listing)


def _position(keys: list[str], wanted: list[str]) -> int | None:
    return next((at for at in range(len(keys)) if keys[at : at + len(wanted)] == wanted), None)


def is_json(path: Path) -> bool:
    """By its content, since `--json` writes it under other names too."""
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return bool(re.match(rb'(\xef\xbb\xbf)?\s*\[\s*(\{\s*"|\]\s*$)', file.read(100)))


def sheet_of_json(problem: Problem, path: Path, megabytes: int) -> Sheet:
    """Exported JSON as the table of the same runs. A run's place in the list stands for its line."""
    text = read_text(path, megabytes)
    try:
        runs: list[Any] = [SimpleNamespace(**entry) for entry in json.loads(text)]
        columns = columns_of(problem, runs, [])
    except KeyError as error:
        raise ValueError(f"{path} has a run without the variable {error}.") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a list of runs as `mfbo export` writes it ({error}).") from None
    rows = [["" if cell is None else str(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
    return Sheet(str(path), list(columns), 1, [""] * len(columns), list(enumerate(rows, 1)), ",", ".")
