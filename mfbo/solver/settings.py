"""The `[solver]` table, checked before anything runs."""

import os
import re
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfbo.campaign.driver import check_timeouts
from mfbo.campaign.records import Trial
from mfbo.campaign.settings import Problem
from mfbo.designs.internal import is_constant
from mfbo.solver import placeholders
from mfbo.solver.toml_keys import Mistake, keys

SHARED = ("command", "template", "stdin", "env", "values", "outputs", "fail_on", "ignore_exit_code", "timeout")
MERGED = ("env", "values", "outputs")


@dataclass(frozen=True)
class Source:
    """Where an output comes from: a `column` of a `file`, a `pattern` in a file or the log, or else a printed line.

    Attributes:
        last: How many of the last values are averaged.
    """

    file: str | None = None
    column: str | int | None = None
    pattern: str | None = None
    last: int = 1


@dataclass(frozen=True)
class RunSpec:
    """How one level is run. `commands` follow each other, and `home` is the problem file's folder."""

    home: Path
    commands: list[list[str]]
    template: Path | None
    stdin: str | None
    env: dict[str, str]
    values: dict[str, Any]
    outputs: dict[str, Source]
    fail_on: str | None
    ignore_exit_code: bool
    timeout: float | None

    def template_files(self) -> dict[Path, Path]:
        """Each file and folder of the template, by its place in a run's folder."""
        if self.template is None:
            return {}
        if self.template.is_file():
            return {Path(self.template.name): self.template}
        return {path.relative_to(self.template): path for path in sorted(self.template.rglob("*"))}


def read_solver(table: Any, problem: Problem, home: Path) -> tuple[list[RunSpec], str | None]:
    """A spec for each level, and the folder for the runs if the table names one."""
    if table is None:
        raise Mistake(
            "", 'There is no [solver] table. Add one, with a line such as command = ["./solve.sh", "{level}"].'
        )
    given = keys("solver", table, [*SHARED, "levels", "folder"])
    levels = given.get("levels", {})
    if not isinstance(levels, dict) or not set(levels) <= set(problem.levels):
        raise Mistake("solver.levels", f"Write [solver.levels.NAME], with a name from: {', '.join(problem.levels)}.")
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
    return RunSpec(
        home=home,
        commands=[list(map(str, each)) for each in commands if each],
        template=None if template is None else home / template,
        stdin=_text(table, "stdin"),
        env={name: str(value) for name, value in table["env"].items()},
        values=table["values"],
        outputs={name: _source(name, each) for name, each in table["outputs"].items()},
        fail_on=_pattern(table, "fail_on"),
        ignore_exit_code=table.get("ignore_exit_code", False),
        timeout=timeout,
    )


def _source(name: str, entry: Any) -> Source:
    given = keys(name, entry, ["file", "column", "pattern", "last"])
    source = Source(
        _text(given, "file"), given.get("column"), _pattern(given, "pattern", groups=1), given.get("last", 1)
    )
    if type(source.last) is not int or source.last < 1:
        raise Mistake("last", f"`last` must be a number of rows, got {source.last!r}.")
    numbered = type(source.column) is int and source.column >= 1
    if source.column is not None and (
        source.pattern or not source.file or not (numbered or isinstance(source.column, str))
    ):
        raise Mistake(name, "`column` needs a `file` and no `pattern`, and is a name or a number counted from 1.")
    if source.file and (Path(source.file).is_absolute() or ".." in Path(source.file).parts):
        raise Mistake(name, "`file` must lie within the run's folder, so that runs cannot read each other's results.")
    return source


def check_spec(spec: RunSpec, example: Trial, folder: Path, local: bool) -> set[str]:
    """Try the placeholders on an example, and if runs are `local`, look for the programs. Returns the names in use."""
    values, used = placeholders.values_of(example, folder, spec.home) | spec.values, set[str]()
    if spec.template and spec.template.resolve() in (folder.resolve(), *folder.resolve().parents):
        raise Mistake(
            "template", f"The template holds the runs' own folder, {folder}. Give the case a folder of its own."
        )
    files = [source.file for source in spec.outputs.values() if source.file]
    for word in [*(word for command in spec.commands for word in command), *spec.env.values(), *files]:
        try:
            placeholders.filled_word(word, values)
        except KeyError as error:
            known = ", ".join(f"{{{name}}}" for name in values)
            raise Mistake(
                "command", f"{word!r} has the unknown name {error}. Use {known}, or {{{{ for a brace."
            ) from None
        except ValueError as error:
            raise Mistake("command", f"{word!r} cannot be filled in: {error}.") from None
        used.update(placeholders.names_in(word))
    for path in (path for path in spec.template_files().values() if path.is_file()):
        content = placeholders.template_text(path) or b""
        try:
            placeholders.filled_file(content, values)
        except ValueError as error:
            raise Mistake("template", f"{path} cannot be filled in: {error}.") from None
        used |= placeholders.names_in_file(content, values)
    if spec.stdin and Path(spec.stdin) not in spec.template_files() and not (spec.home / spec.stdin).is_file():
        raise Mistake("stdin", f"{spec.stdin} is neither in the template nor beside the problem file.")
    if local:
        _check_program(spec, placeholders.filled_word(spec.commands[0][0], values))
    return used


def _check_program(spec: RunSpec, program: str) -> None:
    """Only the first, as that may build the others."""
    path = spec.template_files().get(Path(program), spec.home / program)
    if shutil.which(program, path=spec.env.get("PATH")) and not os.path.dirname(program):
        return
    if not path.is_file():
        raise Mistake("command", f"The program {program!r} is not on the PATH, in the template or beside this file.")
    if not os.access(path, os.X_OK):
        raise Mistake("command", f"{path} is not executable. Run chmod +x on it, or name its interpreter before it.")


def warn_of_unused(problem: Problem, used: set[str]) -> None:
    varying = [name for name, variable in problem.space.named.items() if not is_constant(variable)]
    if (unused := [name for name in varying if name not in used]) and not used & {"index", *problem.label_names}:
        warnings.warn(
            f"Neither the command nor the template has {', '.join(f'{{{name}}}' for name in unused)}. Unless the "
            "solver reads trial.json, it does not get those variables.",
            stacklevel=1,
        )
