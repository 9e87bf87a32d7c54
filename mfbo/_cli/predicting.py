"""`mfbo fit` and `mfbo predict`."""

import math
import os
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfbo._campaign.results.result import Result
from mfbo._campaign.storage.ledger import Ledger
from mfbo._campaign.storage.store import is_database
from mfbo._cli.exchange import check_output, deliver
from mfbo._cli.fit_tables import Levels, histories_of, levels_of
from mfbo._cli.replies import Reply, counted
from mfbo._cli.values import dialect_of, position_of
from mfbo.designs._variables import Categorical
from mfbo.tables._columns import Table
from mfbo.tables._files import read_sheet
from mfbo.tables._numbers import looks_numeric, parse_number
from mfbo.tables._sheet import Sheet
from mfbo.tables._text import fold

if TYPE_CHECKING:  # imports torch
    from mfbo._surrogate.inputs import Inputs
    from mfbo._surrogate.surrogate import Surrogate

MOST_DESIGNS = 100_000


def fit(arguments: Namespace) -> Reply:
    """Learn to predict an output from tables of runs, save the surrogate, and say how well it predicts."""
    paths = arguments.tables
    output = arguments.output or paths[-1].with_name(f"{paths[-1].stem}-surrogate.json")
    check_output(output, *paths)
    if output.suffix.lower() != ".json":
        raise ValueError(f"{output} is not written: a surrogate's name must end in .json.")
    expected = [*filter(None, [arguments.histories or arguments.target]), *(arguments.inputs or ())]
    names = [path.stem for path in paths] if len({path.stem for path in paths}) == len(paths) else list(map(str, paths))
    if len(set(names)) < len(names):
        raise ValueError("A table is given twice. Give one for each level.")
    sheets = {name: read_sheet(path, dialect_of(arguments), expected) for name, path in zip(names, paths, strict=True)}
    surrogate, levels = _fitted(arguments, sheets)
    surrogate.save(output)
    reply = validation_of(surrogate)
    notes = [f"skipped {counted(levels.skipped, 'failed or pending row')}"] * bool(levels.skipped)
    notes += [f"ignored the columns {', '.join(levels.ignored)}"] * bool(levels.ignored)
    data = {"path": str(output), "skipped": levels.skipped, "ignored": levels.ignored, **reply.data}
    return Reply(data, "\n".join([surrogate.summary(), *notes, reply.text, f"wrote {output}"]))


def _fitted(arguments: Namespace, sheets: dict[str, Sheet]) -> tuple["Surrogate", Levels]:
    from mfbo._surrogate.surrogate import Surrogate

    options = arguments.target, arguments.inputs, arguments.ignore or []
    if arguments.histories is None:
        if arguments.final_time is not None:
            raise ValueError("--final-time applies to --histories. Leave it out.")
        levels = levels_of(sheets, *options, arguments.levels)
        return Surrogate(levels=list(levels.tables)).fit(list(levels.tables.values()), levels.target), levels
    if len(sheets) > 1:
        raise ValueError("--histories takes one table, with a row for each run.")
    levels, found = histories_of(next(iter(sheets.values())), arguments.tables[0].parent, arguments.histories, *options)
    values, times = [list(each.values()) for each in found], [list(each) for each in found]
    settings = {"times": times, "final_time": arguments.final_time, "output": levels.target}
    return Surrogate().fit_histories(levels.tables[""], values, **settings), levels


def validation_of(surrogate: "Surrogate") -> Reply:
    from mfbo._surrogate.summary import validation_words
    from mfbo._surrogate.surrogate import contents

    runs, importance = contents(surrogate).runs, surrogate.importance()
    ranked = sorted(importance.items(), key=lambda pair: -pair[1])
    lines = ["importance: " + ", ".join(f"{name} {share:.0%}" for name, share in ranked)]
    data = {"output": runs.output, "inputs": runs.inputs.names, "levels": runs.levels, "importance": importance}
    try:
        found = surrogate.cross_validate()
    except ValueError as error:
        return Reply(data | {"validation": None}, "\n".join([*lines, f"not validated: {error}"]))
    found_figures = {"runs": len(found.observed), "rmse": found.rmse, "q2": found.q2, "coverage": found.coverage()}
    figures = {name: value if math.isfinite(value) else None for name, value in found_figures.items()}
    return Reply(data | {"validation": figures}, "\n".join([*lines, validation_words(found)]))


def _surrogates(path: Path, wanted: list[str] | None, level: str | None) -> list["Surrogate"]:
    """A saved one, or one for each of a campaign's `wanted` outputs: by default its objectives and constraints."""
    from mfbo._surrogate.surrogate import Surrogate, contents

    if path.suffix.lower() == ".toml":
        raise ValueError(f"{path} is a problem file. Give its campaign, such as {path.with_suffix('.db')}.")
    if not is_database(path) and path.suffix.lower() != ".db":
        surrogate = Surrogate.load(path)
        for name in wanted or []:
            position_of("--of", name, [contents(surrogate).runs.output])
        return [surrogate]
    snapshot = Ledger.open(path).snapshot()
    result, known = Result(snapshot), snapshot.numeric_outputs
    names = [known[position_of("--of", name, known)] for name in wanted] if wanted else snapshot.problem.outputs
    found = {name: model for name in names if (model := result.surrogate_for(name)) is not None}
    if not found or (wanted and set(found) != set(names)):
        lacking = next(name for name in names if name not in found)
        raise ValueError(f"{path} has no finished runs to predict from: none has reported {lacking}.")
    reported = {name for run in result.history if run.level == snapshot.problem.top for name in run.outputs}
    for name in (name for name in found if level is None and name not in reported):
        warnings.warn(
            f"No top-level run has reported {name}, so its prediction rests on cheaper runs alone.", stacklevel=1
        )
    return list(found.values())


def _is_table(words: list[str]) -> bool:
    return len(words) == 1 and ("=" not in words[0] or os.path.exists(words[0]))


def _typed_design(words: list[str], inputs: "Inputs") -> Sheet:
    """`NAME=VALUE` words as a table of one row."""
    cells: dict[str, str] = {}
    for word in words:
        name, sign, text = (part.strip() for part in word.partition("="))
        if not (sign and text):
            raise ValueError(
                f"Cannot use {word!r}. Give one table, or NAME=VALUE for each of {', '.join(inputs.variables)}."
            )
        name = inputs.names[position_of("A variable", name, inputs.names)]
        if name in cells:
            raise ValueError(f"{name} is given twice. For several designs, give a table.")
        cells[name] = text
    if missing := [name for name in inputs.variables if name not in cells]:
        raise ValueError(f"The design lacks {', '.join(missing)}. Add {missing[0]}=VALUE.")
    return Sheet("the command", list(cells), 1, [""] * len(cells), [(1, list(cells.values()))], ",", ".", exact=True)


def _designs(sheet: Sheet, inputs: "Inputs") -> Table:
    """The inputs' columns, with categories in their known spelling."""
    if not sheet.header_line and len(sheet.header) == len(inputs.names):
        return sheet.table()
    found = {name: at for name in inputs.names if (at := sheet.column(name, inputs.names)) is not None}
    if missing := [name for name in inputs.variables if name not in found]:
        raise sheet.lacks(missing[0], f"It needs {', '.join(inputs.variables)}.")
    choices = {name: each.choices for name, each in inputs.variables.items() if isinstance(each, Categorical)}
    table = sheet.only({name: at for name, at in found.items() if name not in choices}).table()
    mark, columns = sheet.decimal(at for name, at in found.items() if name not in choices), dict(table.columns)
    for name, options in choices.items():
        columns[name] = np.empty(len(sheet.rows), dtype=object)
        for row, (line, cells) in enumerate(sheet.rows):
            try:
                columns[name][row] = options[position_of(name, cells[found[name]], options, mark)]
            except ValueError as error:
                raise ValueError(f"{sheet.title}, line {line}: {error}") from None
    return replace(table, columns=columns, named=True)


def _echoed(sheet: Sheet, designs: Table, inputs: "Inputs", taken: set[str]) -> dict[str, list[Any]]:
    """The table's own columns. One that is called like a prediction gets `_given` after its name."""
    own = {sheet.column(name, inputs.names): name for name in designs.columns}
    mark = sheet.decimal(at for at in own if at is not None)
    columns: dict[str, list[Any]] = {}
    for at, name in enumerate(sheet.names):
        cells: list[Any] = [row[at] or None for _, row in sheet.rows]
        if at in own:
            name, cells = own[at], designs.columns[own[at]].tolist()
        elif all(cell is None or (looks_numeric(cell) and {".": ",", ",": "."}[mark] not in cell) for cell in cells):
            cells = [cell and parse_number(cell, mark) for cell in cells] if not _codes(cells) else cells
        cells = [
            int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell for cell in cells
        ]
        while fold(name) in taken or name in columns:
            name += "_given"
        if name or any(cell is not None for cell in cells):
            columns[name] = [None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in cells]
    return columns


def _codes(cells: list[Any]) -> bool:
    return any(cell and cell.isdigit() and (len(cell) > 15 or (cell[0] == "0" and len(cell) > 1)) for cell in cells)


def predict(arguments: Namespace) -> Reply:
    """Print predictions and their intervals for one design or a table of them, from a campaign or a saved surrogate."""
    tables = [Path(arguments.designs[0])] if _is_table(arguments.designs) else []
    if arguments.output is not None:
        check_output(arguments.output, arguments.model, *tables)
    surrogates = _surrogates(arguments.model, arguments.of, arguments.level)
    from mfbo._surrogate.surrogate import contents

    inputs, predicted = contents(surrogates[0]).runs.inputs, dict[str, list[float]]()
    if tables:
        sheet = read_sheet(tables[0], dialect_of(arguments), inputs.names, MOST_DESIGNS)
    else:
        sheet = _typed_design(arguments.designs, inputs)
    designs = _designs(sheet, inputs)
    if not sheet.rows:
        raise ValueError(f"{sheet.title} has no designs below its header on line {sheet.header_line}.")
    for surrogate in surrogates:
        runs = contents(surrogate).runs
        if arguments.of or surrogate is surrogates[0] or arguments.level in (None, *runs.levels):
            lower, upper = surrogate.interval(designs, arguments.probability, level=arguments.level)
            parts = {"": surrogate.predict(designs, level=arguments.level), "_lower": lower, "_upper": upper}
            predicted |= {runs.output + suffix: values.tolist() for suffix, values in parts.items()}
    columns = _echoed(sheet, designs, inputs, set(map(fold, predicted)) - set(map(fold, inputs.names))) | predicted
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return deliver(arguments, columns, rows, "predictions")
