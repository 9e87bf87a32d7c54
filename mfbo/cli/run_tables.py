"""Runs to and from CSV."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfbo.campaign.campaign import MAX_RUNS, Campaign
from mfbo.campaign.records import Row, Run
from mfbo.campaign.settings import Problem
from mfbo.cli.numbers import parse_number
from mfbo.cli.tables import guard, read_table, unguard
from mfbo.cli.text import find, fold
from mfbo.designs.internal import Box, Categorical


def _own_columns(problem: Problem) -> dict[str, str]:
    """The columns that are not variables or outputs. One whose name the user has taken gets `run_` in front."""
    taken, names = set(map(fold, [*problem.space.names, *problem.outputs])), {}
    for key in ("id", "level", "status", "cost", "history", "reason"):
        names[key] = key
        while names[key] in taken:
            names[key] = "run_" + names[key]
    return names


def write_runs(problem: Problem, runs: Sequence[Run]) -> str:
    own, text = _own_columns(problem), io.StringIO()
    tail = ["cost", "history", "reason"] if problem.checkpoints else ["cost", "reason"]
    rows: list[list[Any]] = [[own["id"], own["level"], own["status"], *problem.space.names, *problem.outputs]]
    rows[0] += [own[key] for key in tail]
    for run in runs:
        history = " ".join("nan" if value is None else repr(value) for value in run.curve)
        level, last = (
            run.level if run.level_name == str(run.level) else run.level_name,
            {**vars(run), "history": history},
        )
        rows.append([run.id, level, run.status, *run.params.values(), *map(run.outputs.get, problem.outputs)])
        rows[-1] += [last[key] for key in tail]
    csv.writer(text, lineterminator="\n").writerows(
        [guard(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    return text.getvalue()


def read_runs(
    campaign: Campaign, path: Path, level: str | None, charge: bool, encoding: str | None, decimal: str | None
) -> list[Row]:
    """All finished runs in a file, checked. Columns that the campaign does not know are ignored."""
    problem, own = campaign._problem, _own_columns(campaign._problem)
    needed = [*problem.space.names, *problem.outputs] + [own["level"]] * (level is None and len(problem.levels) > 1)
    table = read_table(path, encoding, lambda header: sum(bool(find(name, header)) for name in needed), MAX_RUNS)
    at = {name: i for name in [*needed, *own.values()] if (i := table.column(name, needed)) is not None}
    if missing := [name for name in needed if name not in at]:
        remedy = "Add it, or give --level." if missing == [own["level"]] else f"It needs {', '.join(needed)}."
        raise ValueError(f"{path}, line {table.header_line}: the header has no column {missing[0]!r}. {remedy}")
    if level is not None and own["level"] in at:
        raise ValueError(f"{path} has a level column. Leave out --level.")
    if not table.rows:
        raise ValueError(f"{path} has no runs below its header on line {table.header_line}.")
    variables = (
        dict(zip(problem.space.names, problem.space.variables, strict=True)) if isinstance(problem.space, Box) else {}
    )
    choices = {name: each.choices for name, each in variables.items() if isinstance(each, Categorical)}
    numeric = [
        name for name in needed if name != own["level"] and not any(isinstance(c, str) for c in choices.get(name, ()))
    ]
    reader = _RowReader(campaign, own, choices, decimal or table.decimal([at[name] for name in numeric]), level, charge)
    rows = []
    for line, cells in table.rows:
        try:
            rows += reader.read({name: unguard(cells[i]) for name, i in at.items()})
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {str(error).removeprefix('`x`: ')} Nothing was added.") from None
    return rows


class _RowReader:
    def __init__(
        self,
        campaign: Campaign,
        own: dict[str, str],
        choices: dict[str, Sequence],
        decimal: str,
        level: str | None,
        charge: bool,
    ) -> None:
        self._campaign, self._own, self._choices = campaign, own, choices
        self._decimal, self._level, self._charge = decimal, level or "0", charge

    def _number(self, name: str, text: str) -> float:
        if not text:
            raise ValueError(f"{name} is empty. Give a number; for an output of a run that failed, write nan.")
        try:
            return parse_number(text, self._decimal)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def _position(self, name: str, text: str, options: Sequence, numbered: bool = False) -> int:
        """Find a cell among names, then among the numbers that are options, or that are positions if `numbered`."""
        found = find(text, list(map(str, options)))
        if not found and text[:1] in "+-.0123456789" and text[-1:].isdigit():
            value = self._number(name, text)
            found = [i for i, option in enumerate(options) if value == (i if numbered else option)]
        if len(found) != 1:
            raise ValueError(f"{name} must be one of {', '.join(map(str, options))}; got {text[:40]!r}.")
        return found[0]

    def read(self, cells: dict[str, str]) -> list[Row]:
        problem, own = self._campaign._problem, {key: cells.get(name, "") for key, name in self._own.items()}
        if fold(own["status"]) == "pending":
            return []
        text = own["level"] if self._own["level"] in cells else self._level
        level = self._position("level", text, problem.levels, numbered=not any(map(str.isdigit, problem.levels)))
        x = [
            self._position(name, cells[name], self._choices[name])
            if name in self._choices
            else self._number(name, cells[name])
            for name in problem.space.names
        ]
        failed = fold(own["status"]) == "failed"
        y: dict[str, Any] = {name: math.nan if failed else self._number(name, cells[name]) for name in problem.outputs}
        if problem.checkpoints and own["history"] and not failed:
            y[problem.objective] = [self._number("history", part) for part in own["history"].split()]
        cost = 0.0 if not self._charge else self._number("cost", own["cost"]) if own["cost"] else problem.costs[level]
        row = self._campaign._added(x, level, y, cost)
        return [replace(row, reason=own["reason"] or "failed") if failed else row]
