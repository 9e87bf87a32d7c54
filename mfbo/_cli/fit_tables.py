"""An analyst's tables as the levels of a surrogate."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfbo._cli.exported_tables import Exported, as_exported
from mfbo._solver.histories import files_of, read_series
from mfbo.tables._columns import Table
from mfbo.tables._numbers import looks_numeric
from mfbo.tables._roles import is_label
from mfbo.tables._sheet import Sheet
from mfbo.tables._status import Status, is_failure
from mfbo.tables._text import find, fold


@dataclass(frozen=True)
class Levels:
    """A table for each level, with the inputs and the `target`; how many rows were `skipped`; the columns `ignored`."""

    tables: dict[str, Table]
    target: str
    skipped: int
    ignored: list[str]


def levels_of(
    sheets: dict[str, Sheet], target: str | None, inputs: list[str] | None, ignore: list[str], order: list[str] | None
) -> Levels:
    """`sheets` are named after their files. A single one may hold all the levels."""
    top = list(sheets.values())[-1]
    exported = as_exported(top)
    names = _candidates(top, [*(inputs or ()), *filter(None, [target])])
    for name in [*filter(None, [target]), *(inputs or ()), *ignore]:
        if top.header_line and top.column(name) is None:
            raise top.lacks(name, "Correct the option.")
    ignored = {top.column(name) for name in ignore}
    names = [name for name in names if top.names.index(name) not in ignored]
    if not names:
        raise ValueError(f"{top.title}, line {top.header_line}: there are no columns left to learn from.")
    outputs = [] if exported is None else _exported_outputs(top, exported, target, warn=inputs is None and not ignore)
    target = target or next((name for name in outputs if name in names), names[-1])
    kept = {name: _finished(sheet, target, inputs or []) for name, sheet in sheets.items()}
    skipped = sum(len(sheets[name].rows) - len(sheet.rows) for name, sheet in kept.items())
    one_for_all = len(kept) == 1 and _level_column(top, inputs or []) is not None
    parts = _split(next(iter(kept.values())), order) if one_for_all else kept
    if inputs is None:
        others = {name: top.names.index(name) for name in names if top.names.index(name) != _position(top, target)}
        best = list(parts.values())[-1].only(others | {target: _position(top, target) or 0}).table()
        inputs = [name for name in others if name in best.columns and name not in outputs]
        if exported is None:  # an export has its labels elsewhere
            inputs = [name for name in inputs if not is_label(name, best)]
    if parts is kept and order is not None:
        if len(order) != len(kept):
            raise ValueError(f"--levels has {len(order)} names for {len(kept)} tables.")
        parts = dict(zip(order, kept.values(), strict=True))
    _check_units(list(parts.values()), [*inputs, target])
    tables = {name: _table(sheet, [*inputs, target]) for name, sheet in parts.items()}
    _warn_of_outputs(list(tables.values()), inputs)
    used = {_position(top, name) for name in [*inputs, target]}
    return Levels(tables, target, skipped, [name for name in names if top.names.index(name) not in used])


def _candidates(sheet: Sheet, wanted: list[str]) -> list[str]:
    """The columns that may be inputs or the output."""
    if exported := as_exported(sheet):
        return [sheet.names[at] for at in exported.measured]
    skipped = {*_status(sheet, wanted).columns, _level_column(sheet, wanted)}
    trimmed_export = {"status", "cost", "reason"} <= set(sheet.names)  # which lists all else from `cost` on
    listed = sheet.names[: sheet.names.index("cost")] if trimmed_export else sheet.names
    return [name for at, name in enumerate(listed) if name and at not in skipped]


def _exported_outputs(sheet: Sheet, exported: Exported, target: str | None, warn: bool) -> list[str]:
    """An export of mfbo 0.2.0 does not name its outputs. They come last, and are empty where a run has failed."""
    if exported.outputs:
        return [sheet.names[at] for at in exported.outputs]
    with_gaps = [at for at in exported.measured if not all(cells[at] for _, cells in sheet.rows)]
    known = [at for at in exported.measured if at in with_gaps or (target and at == _position(sheet, target))]
    first = min(known, default=exported.measured.stop - 1)
    outputs = sheet.names[first : exported.measured.stop]
    has_empty_run = any(not any(cells[first : exported.measured.stop]) for _, cells in sheet.rows)
    if warn and not has_empty_run and first > exported.measured.start + 1:
        warnings.warn(
            f"{sheet.title} does not name its outputs, so all columns before {outputs[0]} are taken for inputs. If "
            "one is an output, give --inputs, or export the campaign again.",
            stacklevel=1,
        )
    return outputs


def _status(sheet: Sheet, taken: list[str]) -> Status:
    exported = as_exported(sheet)
    return Status(sheet, "status", taken, only=exported.status if exported else None)


def _position(sheet: Sheet, name: str) -> int | None:
    """Columns without a header go by their default names."""
    if name in sheet.names and sheet.names.count(name) == 1:
        return sheet.names.index(name)
    return sheet.column(name)


def _finished(sheet: Sheet, target: str, inputs: list[str]) -> Sheet:
    """Without the rows of failed and pending runs."""
    if (at := _position(sheet, target)) is None:
        raise sheet.lacks(target, "Every table needs the output.")
    status, rows = _status(sheet, [*inputs, target]), []
    for line, cells in sheet.rows:
        try:
            verdict = status.of(cells)[0]
        except ValueError as error:
            raise ValueError(f"{sheet.title}, line {line}: {error}") from None
        infinite = fold(cells[at]).lstrip("+") in ("nan", "inf", "infinity")
        if verdict in (None, "done") and not is_failure(cells[at]) and not infinite:
            rows.append((line, cells))
    if not rows:
        raise ValueError(f"{sheet.title} has no finished runs below line {sheet.header_line}.")
    return replace(sheet, rows=rows)


def _level_column(sheet: Sheet, inputs: list[str]) -> int | None:
    if exported := as_exported(sheet):
        return exported.level
    found = [sheet.column(name) for name in ("level", "fidelity") if name not in inputs]
    return next((at for at in found if at is not None), None)


def _split(sheet: Sheet, order: list[str] | None) -> dict[str, Sheet]:
    at = _level_column(sheet, []) or 0
    counts = Counter(cells[at] for _, cells in sheet.rows)
    if order is None:
        numbered = all(map(looks_numeric, counts))
        order = sorted(counts, key=lambda name: float(name.replace(",", ".")) if numbered else -counts[name])
        if not numbered and len(set(counts.values())) < len(counts):
            raise ValueError(f"{sheet.title}: give --levels with {', '.join(order)} from least to most accurate.")
        if not numbered and len(order) > 1:
            warnings.warn(f"The levels are taken in the order {', '.join(order)}. --levels sets another.", stacklevel=1)
    for line, cells in sheet.rows:
        if not cells[at] or not find(cells[at], order):
            raise ValueError(f"{sheet.title}, line {line}: the level {cells[at]!r} is none of {', '.join(order)}.")
    parts = {name: [row for row in sheet.rows if order[find(row[1][at], order)[0]] == name] for name in order}
    return {name: replace(sheet, rows=rows) for name, rows in parts.items()}


def _check_units(sheets: list[Sheet], names: list[str]) -> None:
    for name in names:
        units = {
            sheet.units[at]: sheet for sheet in sheets if (at := _position(sheet, name)) is not None and sheet.units[at]
        }
        if len(units) > 1:
            found = ", and ".join(f"in {unit} in {sheet.title}" for unit, sheet in units.items())
            raise ValueError(f"{name} is {found}. Convert one of them.")


def _table(sheet: Sheet, names: list[str]) -> Table:
    """A cheap level may lack inputs."""
    found = {name: at for name in names if (at := _position(sheet, name)) is not None}
    if lacking := [name for name in names if name not in found]:
        warnings.warn(f"{sheet.title} has no column {lacking[0]!r}, so its level is taken to ignore it.", stacklevel=1)
    return replace(sheet.only(found).table(), named=True)


def _warn_of_outputs(tables: list[Table], inputs: list[str]) -> None:
    """Levels often share designs. A column that alone keeps all of them from matching is another output."""
    if len(tables) < 2 or not all(name in table.columns for table in tables for name in inputs):
        return
    lower, upper = tables[0].columns, tables[-1].columns
    shared = {name: np.isin(upper[name].astype(str), lower[name].astype(str)).mean() for name in inputs}
    continuous = [name for name in inputs if len(set(upper[name].tolist())) > 0.9 * len(upper[name]) > 2]
    if any(shared[name] > 0.9 for name in continuous) and (odd := [name for name in continuous if shared[name] < 0.1]):
        warnings.warn(
            f"{', '.join(odd)} differs between the levels where the other inputs agree, as an output would. If it is "
            f"one, give --ignore {','.join(odd)}.",
            stacklevel=1,
        )


def histories_of(
    sheet: Sheet, folder: Path, column: str, target: str | None, inputs: list[str] | None, ignore: list[str]
) -> tuple[Levels, list[dict[float, float]]]:
    """The designs of a table in which a column names each run's file, and that file's `target` by iteration."""
    if target is None or (at := sheet.column(column)) is None:
        raise (
            sheet.lacks(column, "Correct --histories.")
            if target
            else ValueError("--histories needs --target, the column to read in those files.")
        )
    status, rows, histories = Status(sheet, "status", inputs or []), [], []
    for line, cells in sheet.rows:
        try:
            if status.of(cells)[0] == "failed":
                continue
            if not cells[at] or not (paths := files_of(folder, cells[at])):
                raise ValueError(f"there is no file {cells[at]!r} in {folder}.")
            history = read_series(paths, target).by_counter()
        except ValueError as error:
            raise ValueError(f"{sheet.title}, line {line}: {error}") from None
        if np.isfinite(list(history.values())[-1:] or np.nan).all():
            rows.append((line, cells))
            histories.append(history)
    others = {name: k for k, name in enumerate(sheet.names) if name and k not in (at, *status.columns)}
    table = replace(sheet, rows=rows).only(others).table()
    chosen = inputs or [name for name in table.columns if name not in (*ignore, target) and not is_label(name, table)]
    if missing := [name for name in chosen if name not in table.columns]:
        raise sheet.lacks(missing[0], "Correct --inputs.")
    designs = replace(table, columns={name: table.columns[name] for name in chosen})
    unused = [name for name in others if name not in chosen]
    return Levels({"": designs}, target, len(sheet.rows) - len(rows), unused), histories
