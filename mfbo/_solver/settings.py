"""The `[solver]` table."""

import difflib
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfbo._campaign.minimize import check_timeouts
from mfbo._campaign.state.settings import Problem
from mfbo._solver.attempt import RECORDS
from mfbo._solver.formulas import Formula, in_order
from mfbo._solver.toml_keys import Mistake, keys
from mfbo.designs._pool import Pool

SHARED = ("command", "template", "stdin", "env", "values", "outputs", "fail_on", "ignore_exit_code", "timeout")
MERGED = ("env", "values", "outputs")
REDUCTIONS: dict[str, Callable[[np.ndarray], Any]] = {
    "last": lambda values: values[-1],
    "first": lambda values: values[0],
    "min": np.min,
    "max": np.max,
    "max_abs": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "sum": np.sum,
}
OWN_NAMES = ("id", "level", "level_index", "python", "folder", "problem_folder")
"""What every run can fill in, beside the user's names."""


@dataclass(frozen=True)
class OutputSource:
    """Where an output comes from: a `column` of a `file`, a `pattern` in a file or the log, a `formula`, or a line.

    Attributes:
        table: A part of the title of the column's table, in a file that holds several.
        last: How many of the last values are used. By default one, or with `reduce` all.
        reduce: How they become one number. By default it is their mean.
    """

    file: str | None = None
    column: str | int | None = None
    table: str | None = None
    pattern: str | None = None
    formula: Formula | None = None
    last: int | None = None
    reduce: str | None = None


@dataclass(frozen=True)
class RunSpec:
    """How one level is run. `commands` follow each other, and `home` is the problem file's folder.

    Attributes:
        values, outputs: A formula comes after those that it needs.
    """

    home: Path
    commands: list[list[str]]
    template: Path | None
    stdin: str | None
    env: dict[str, str]
    values: dict[str, Any]
    outputs: dict[str, OutputSource]
    fail_on: str | None
    ignore_exit_code: bool
    timeout: float | None

    def template_files(self) -> dict[Path, Path]:
        """Each file and folder of the template, by its place in a run's folder."""
        if self.template is None:
            return {}
        if self.template.is_file():
            return {Path(self.template.name): self.template}
        places = (path.relative_to(self.template) for path in sorted(self.template.rglob("*")))
        # A template may be a copy of an earlier run's folder, whose records are not this run's.
        return {place: self.template / place for place in places if RECORDS not in place.parts}


def read_solver(table: Any, problem: Problem, home: Path) -> tuple[list[RunSpec], str | None]:
    """A spec for each level, and the folder for the runs if the table names one."""
    if table is None:
        raise Mistake(
            "", 'There is no [solver] table. Add one, with a line such as command = ["./solve.sh", "{level}"].'
        )
    given = keys("solver", table, [*SHARED, "levels", "folder"])
    levels = levels_of("solver", given, problem)
    try:
        timeouts = check_timeouts(given.get("timeout"), problem.levels, len(problem.levels))
    except ValueError as error:
        raise Mistake("timeout", str(error)) from None
    specs = []
    for name, timeout in zip(problem.levels, timeouts, strict=True):
        own = keys(f"solver.levels.{name}", levels.get(name, {}), SHARED)
        merged = {key: _table(key, given.get(key, {})) | _table(key, own.get(key, {})) for key in MERGED}
        specs.append(_spec(given | {"timeout": timeout} | own | merged, problem, home))
    return specs, _text(given, "folder")


def levels_of(owner: str, table: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """What a table sets for single levels, by their names."""
    levels = table.get("levels", {})
    if not isinstance(levels, dict) or not set(levels) <= set(problem.levels):
        raise Mistake(f"{owner}.levels", f"Write [{owner}.levels.NAME], with a name from: {', '.join(problem.levels)}.")
    return levels


def _table(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Mistake(key, f"`{key}` must be a table, such as {key} = {{name = ...}}.")
    return value


def _text(table: dict[str, Any], key: str) -> str | None:
    if not isinstance(table.get(key, "-"), str) or not table.get(key, "-"):
        raise Mistake(key, f"`{key}` must be text in quotes, got {table[key]!r}.")
    return table.get(key)


def _pattern(table: dict[str, Any], key: str, groups: int | None = None) -> str | None:
    pattern = _text(table, key)
    try:
        if pattern is not None and groups not in (None, re.compile(pattern).groups):
            raise re.error("put one pair of brackets around the number")
        re.compile(pattern or "")
    except re.error as error:
        raise Mistake(key, f"`{key}` is no usable regular expression: {error}.") from None
    return pattern


def _spec(table: dict[str, Any], problem: Problem, home: Path) -> RunSpec:
    command = table.get("command")
    commands = command if isinstance(command, list) and command and isinstance(command[0], list) else [command]
    if not all(
        isinstance(each, list) and each and all(isinstance(w, str | int | float) for w in each) for each in commands
    ):
        raise Mistake(
            "command",
            '`command` must be a list of words, such as ["./solve.sh", "{level}"], since no shell is involved. For '
            "several commands in a row, give a list of such lists.",
        )
    template = _text(table, "template")
    if template is not None and not (home / template).exists():
        raise Mistake("template", f"The template {home / template} does not exist.")
    if not isinstance(table.get("ignore_exit_code", False), bool):
        raise Mistake("ignore_exit_code", "`ignore_exit_code` must be true or false.")
    if clash := set(table["values"]) & set(problem.space.names):
        raise Mistake("values", f"`values` sets {min(clash)}, which is a variable.")
    try:
        (timeout,) = check_timeouts(table["timeout"], None, 1)
    except ValueError as error:
        raise Mistake("timeout", str(error)) from None
    known = [*problem.space.names, *problem.label_names, *OWN_NAMES, *table["values"]]
    known += ["start", "stop", "iterations"] if problem.checkpoints else []
    known += ["index"] if isinstance(problem.space, Pool) else []
    return RunSpec(
        home=home,
        commands=[list(map(str, each)) for each in commands if each],
        template=None if template is None else home / template,
        stdin=_text(table, "stdin"),
        env={name: str(value) for name, value in table["env"].items()},
        values=_values(table["values"], known),
        outputs=_outputs(table["outputs"], problem, known),
        fail_on=_pattern(table, "fail_on"),
        ignore_exit_code=table.get("ignore_exit_code", False),
        timeout=timeout,
    )


def _formula(name: str, table: dict[str, Any]) -> Formula:
    if set(table) != {"formula"} or not isinstance(table["formula"], str):
        raise Mistake(name, f'Write {name} = {{formula = "..."}}, with no other key.')
    try:
        return Formula(table["formula"])
    except ValueError as error:
        raise Mistake(name, f"`{name}`: {error}.") from None


def _ordered(formulas: dict[str, Formula]) -> list[str]:
    try:
        return in_order(formulas)
    except ValueError as error:
        raise Mistake(next(iter(formulas)), f"`formula`: {error}.") from None


def _values(table: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    formulas = {
        name: _formula(name, keys(name, each, ["formula"])) for name, each in table.items() if isinstance(each, dict)
    }
    for name, formula in formulas.items():
        if unknown := formula.unknown(known):
            raise Mistake(name, f"The formula of `{name}` has the unknown name {unknown[0]}. Use {', '.join(known)}.")
    plain = {name: each for name, each in table.items() if name not in formulas}
    return plain | {name: formulas[name] for name in _ordered(formulas)}


def _outputs(table: dict[str, Any], problem: Problem, inputs: Collection[str]) -> dict[str, OutputSource]:
    """The problem's outputs, the listed ones, and the printed ones that formulas need."""
    sources = {name: OutputSource() for name in problem.outputs} | {
        name: _source(name, each) for name, each in table.items()
    }
    formulas = {name: each.formula for name, each in sources.items() if each.formula is not None}
    known = [*inputs, *sources]
    for name, formula in formulas.items():
        for unknown in formula.unknown(known):
            if close := difflib.get_close_matches(unknown, known, 1, cutoff=0.75):
                raise Mistake(
                    name,
                    f"The formula of `{name}` has the unknown name {unknown}. Write {close[0]}; or if the solver "
                    f"prints {unknown}, add the output {unknown} = {{}}.",
                )
            sources[unknown] = OutputSource()
    read = {name: each for name, each in sources.items() if name not in formulas}
    return read | {name: sources[name] for name in _ordered(formulas)}


def _source(name: str, entry: Any) -> OutputSource:
    given = keys(name, entry, ["file", "column", "table", "pattern", "formula", "last", "reduce"])
    if "formula" in given:
        return OutputSource(formula=_formula(name, given))
    source = OutputSource(
        file=_text(given, "file"),
        column=given.get("column"),
        table=_text(given, "table"),
        pattern=_pattern(given, "pattern", groups=1),
        last=given.get("last"),
        reduce=_text(given, "reduce"),
    )
    if source.last is not None and (type(source.last) is not int or source.last < 1):
        raise Mistake("last", f"`last` must be a number of rows, got {source.last!r}.")
    if source.reduce not in (None, *REDUCTIONS):
        raise Mistake(name, f"`reduce` must be one of {', '.join(REDUCTIONS)}; got {source.reduce!r}.")
    numbered = type(source.column) is int and source.column >= 1
    if source.column is not None and not (numbered or isinstance(source.column, str)):
        raise Mistake(name, "`column` is a name, or a number counted from 1.")
    if (source.column is not None or source.table) and (source.pattern or not source.file):
        raise Mistake(name, f"`{'table' if source.table else 'column'}` needs a `file` and no `pattern`.")
    if source.file and (Path(source.file).is_absolute() or ".." in Path(source.file).parts):
        raise Mistake(name, "`file` must lie within the run's folder, so that runs cannot read each other's results.")
    return source
