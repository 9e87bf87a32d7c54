"""A table of runs as a campaign's rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mfbo._campaign.records import Row
from mfbo._campaign.results.frames import label_columns, own_columns
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.storage.ledger import added_row, outside_note
from mfbo._cli.exported_tables import as_exported
from mfbo._cli.values import position_of, value_of
from mfbo.designs._pool import Pool
from mfbo.designs._variables import Categorical, is_constant
from mfbo.tables._numbers import is_blank, looks_numeric, parse_number
from mfbo.tables._sheet import Sheet
from mfbo.tables._status import Status, is_failure

MOST_WARNINGS = 5


@dataclass(frozen=True)
class RowOptions:
    """How to read the rows: the `level` of all, whether to `charge` them, and whether to keep `extra` columns."""

    level: str | None = None
    charge: bool = False
    extra: bool = False


@dataclass
class RunTable:
    """The finished runs by their lines, the number of `unfinished` rows, and the columns that were `ignored`."""

    rows: dict[int, Row] = field(default_factory=dict)
    unfinished: int = 0
    ignored: list[str] = field(default_factory=list)


def expected_columns(problem: Problem) -> list[str]:
    return [*problem.space.names, *problem.outputs, *problem.label_names, own_columns(problem)["level"]]


def read_runs(problem: Problem, sheet: Sheet, options: RowOptions) -> RunTable:
    """All of the runs, checked."""
    reader = _Reader(problem, sheet, options)
    table = RunTable(ignored=reader.ignored)
    for line, cells in sheet.rows:
        try:
            row = reader.read(cells)
        except ValueError as error:
            raise ValueError(f"{sheet.title}, line {line}: {error} Nothing was added.") from None
        if row is None:
            table.unfinished += 1
        else:
            table.rows[line] = row
    return table


def warn_of_outsiders(problem: Problem, title: str, rows: dict[int, Row]) -> None:
    notes = [(line, note) for line, row in rows.items() if (note := outside_note(problem, row))]
    for line, note in notes[:MOST_WARNINGS]:
        warnings.warn(f"{title}, line {line}: run {rows[line].id} {note} Check its units.", stacklevel=1)
    if rest := notes[MOST_WARNINGS:]:
        warnings.warn(f"{title}: so are {len(rest)} more runs, up to line {rest[-1][0]}.", stacklevel=1)


class _Reader:
    def __init__(self, problem: Problem, sheet: Sheet, options: RowOptions) -> None:
        self._problem, self._sheet, self._options, self._own = problem, sheet, options, own_columns(problem)
        taken = [*problem.space.names, *problem.outputs]
        self._errors = [name for output in problem.outputs for name in problem.error_names(output)]
        wanted = [*taken, *self._own.values(), *self._errors]
        self._at = {name: at for name in wanted if (at := sheet.column(name, taken)) is not None}
        lacks_level = self._own["level"] not in self._at and options.level is None and problem.top
        if lacks_level and "fidelity" not in taken and (at := sheet.column("fidelity")) is not None:
            self._at[self._own["level"]] = at
        self._exported = exported = as_exported(sheet)
        self._status = Status(sheet, self._own["status"], taken, only=exported.status if exported else None)
        self._by_label = self._candidates_by_label()
        self._check_header()
        labels = [sheet.column(name) for name in label_columns(problem).values()]
        used = {*self._at.values(), *self._status.columns, *labels, exported.list_of_outputs if exported else None}
        others = {name: at for at, name in enumerate(sheet.names) if name and at not in used}
        self._extra, self.ignored = (others, []) if options.extra else ({}, list(others))
        words = [name for name, each in problem.space.named.items() if isinstance(each, Categorical)]
        words = [name for name in words if any(isinstance(c, str) for c in problem.space.named[name].choices)]  # type: ignore[union-attr]
        self._decimal = sheet.decimal(self._at[name] for name in taken if name in self._at and name not in words)
        self._first_level = self._how_levels_count()
        self._reported = {
            (self._level_text(cells), name)
            for _, cells in sheet.rows
            for name in problem.outputs
            if not is_blank(self._cell(cells, name))
        }

    def _candidates_by_label(self) -> tuple[int, dict[str, int]] | None:
        """In a pool, a label that differs in every row can stand in for the variables."""
        space = self._problem.space
        if not isinstance(space, Pool) or all(name in self._at for name in space.names):
            return None
        for name, shown in reversed(label_columns(self._problem).items()):
            rows = {str(label): row for row, label in enumerate(space.labels[name])}
            at = self._sheet.column(shown) if self._sheet.column(shown) is not None else self._sheet.column(name)
            if at is not None and len(rows) == len(space.x):
                return at, rows
        return None

    def _check_header(self) -> None:
        problem, sheet, level = self._problem, self._sheet, self._own["level"]
        varying = [name for name, variable in problem.space.named.items() if not is_constant(variable)]
        needed = [*([] if self._by_label else varying), *problem.outputs]
        top_rows = any(self._level_text(cells) in (problem.levels[-1], str(problem.top)) for _, cells in sheet.rows)
        optional = [] if top_rows or not problem.top else list(problem.constraints)
        if missing := [name for name in needed if name not in self._at and name not in optional]:
            raise sheet.lacks(missing[0], f"It needs {', '.join(needed)}.")
        if level not in self._at and self._options.level is None and problem.top:
            raise sheet.lacks(level, "Add it, or give --level.")
        if level in self._at and self._options.level is not None:
            raise ValueError(f"{sheet.title} has a level column. Leave out --level.")
        if not sheet.rows and not self._exported:
            raise ValueError(f"{sheet.title} has no runs below its header on line {sheet.header_line}.")

    def _cell(self, cells: Sequence[str], name: str) -> str:
        return cells[self._at[name]] if name in self._at else ""

    def _level_text(self, cells: Sequence[str]) -> str:
        return cells[self._at[self._own["level"]]] if self._own["level"] in self._at else self._options.level or "0"

    def _how_levels_count(self) -> int | None:
        """The number of the cheapest level, if numbers stand for named levels. How they are read is said aloud."""
        levels = self._problem.levels
        if any(map(looks_numeric, levels)):
            return None
        texts = {self._level_text(cells).replace(",", ".") for _, cells in self._sheet.rows}
        numbers = {float(text) for text in texts if text.replace(".", "", 1).isdecimal()}
        first = int(len(levels) in numbers and 0 not in numbers)
        meant = [f"{k + first} as {name}" for k, name in enumerate(levels) if k + first in numbers]
        if meant and 0 not in numbers:
            warnings.warn(
                f"{self._sheet.title}: the levels are counted from {first}, so it reads {', '.join(meant)}. If that is "
                "wrong, remove these runs, and give the levels by name.",
                stacklevel=1,
            )
        return first

    def _level(self, cells: Sequence[str]) -> int:
        return position_of("level", self._level_text(cells), self._problem.levels, self._decimal, self._first_level)

    def _number(self, name: str, text: str) -> float:
        try:
            return parse_number(text, self._decimal)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def _design(self, cells: Sequence[str]) -> dict[str, Any]:
        problem, space = self._problem, self._problem.space
        if self._by_label is not None and isinstance(space, Pool):
            at, rows = self._by_label
            if cells[at] not in rows:
                raise ValueError(f"{self._sheet.header[at]} {cells[at][:40]!r} is none of the candidates.")
            return space.params(space.x[rows[cells[at]]])
        given = {
            name: value_of(problem, name, cells[self._at[name]], self._decimal)
            for name in space.names
            if name in self._at
        }
        constants = {name: each for name, each in space.named.items() if name not in given}
        return given | {
            name: each.choices[0] if isinstance(each, Categorical) else each.low for name, each in constants.items()
        }

    def _outputs(self, cells: Sequence[str], level: int, declared_done: bool) -> tuple[dict[str, Any], str | None]:
        """The outputs, or why the run has failed. An empty cell is a failure, unless that level never fills it."""
        problem, y = self._problem, dict[str, Any]()
        for name in problem.outputs:
            text = self._cell(cells, name)
            optional = name in problem.constraints or len(problem.objectives) > 1
            silent = optional and (self._level_text(cells), name) not in self._reported
            if is_blank(text) and level < problem.top and (silent or declared_done):
                y[name] = None
            elif is_failure(text):
                return {}, f"{name} is {text or 'empty'}"
            else:
                y[name] = self._number(name, text)
        if all(value is None for value in y.values()):
            return {}, f"{problem.objective} is empty"
        if problem.checkpoints and (history := self._cell(cells, self._own["history"])):
            y[problem.objective] = [
                parse_number(part) if "," not in part else self._number("history", part) for part in history.split()
            ]
        y |= {name: self._number(name, text) for name in self._errors if not is_blank(text := self._cell(cells, name))}
        for name, text in ((name, cells[at]) for name, at in self._extra.items() if cells[at]):
            y[name] = self._number(name, text) if looks_numeric(text) else text
        return y, None

    def read(self, cells: list[str]) -> Row | None:
        """None for a run that has not finished."""
        problem, (verdict, word) = self._problem, self._status.of(cells)
        if verdict == "pending":
            return None
        level, x = self._level(cells), self._design(cells)
        y, failure = ({}, word) if verdict == "failed" else self._outputs(cells, level, verdict == "done")
        cost = 0.0
        if self._options.charge:
            stated = self._cell(cells, self._own["cost"])
            cost = self._number("cost", stated) if stated else problem.costs[level]
        row = added_row(problem, x, level, y or dict.fromkeys(problem.outputs, math.nan), cost)
        return (
            row
            if failure is None
            else replace(row, reason=self._cell(cells, self._own["reason"]) or failure, curves={})
        )
