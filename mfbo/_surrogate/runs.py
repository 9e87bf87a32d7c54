"""From the arguments of `Surrogate.fit` to checked observations, with a warning for whatever looks like a mistake."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._kriging.correlations import Array
from mfbo._surrogate.constants import FAR, FEWEST_USUAL, MOST_LOWEST, STRAY_GAP, STRAY_MARGIN
from mfbo._surrogate.inputs import Inputs, find_inputs
from mfbo.designs._box import Box
from mfbo.designs._variables import Categorical, Real
from mfbo.models._constants import MAX_ROWS
from mfbo.tables._columns import Table, as_number, as_table
from mfbo.tables._roles import near_twins


@dataclass(frozen=True)
class Runs:
    """What a surrogate learns from.

    Attributes:
        output: The output's name.
        levels: The levels' names, from least to most accurate.
        numbers: Their positions as the user counts them, since a campaign may have levels without runs.
        lacking: The inputs that each level does not have.
        data: The features, fidelities and outputs, in the user's order.
    """

    inputs: Inputs
    output: str
    levels: Sequence[str]
    numbers: Sequence[int]
    lacking: Sequence[Sequence[str]]
    data: Observations


def read_runs(X: Any, y: Any, levels: Sequence[str] | None) -> tuple[Runs, list[str]]:
    """The runs, and the warnings about them."""
    designs, outputs = _per_level(X, y)
    if levels is not None and len(levels) != len(designs):
        raise ValueError(f"`levels` has {len(levels)} names, and `X` has {len(designs)} levels.")
    names = [str(k) for k in range(len(designs))] if levels is None else list(levels)
    pairs = [_read_level(*each) for each in zip(designs, outputs, names, strict=True)]
    sizes = [len(table) for table, _ in pairs]
    for where, rows, limit in (("at", sum(sizes[:1]), MOST_LOWEST), ("above", sum(sizes[1:]), MAX_ROWS)):
        if rows > limit:
            raise ValueError(
                f"`X` has {rows:,} rows {where} its lowest level, and the limit is {limit:,}. Fit a subset."
            )
    inputs, tables, lacking = find_inputs([table for table, _ in pairs])
    x = [inputs.designs(table, absent) for table, absent in zip(tables, lacking, strict=True)]
    values = np.concatenate([column.numbers(*column.columns) for _, column in pairs])
    s = np.repeat(np.arange(len(x)), list(map(len, x)))
    top = pairs[-1][1]
    data = Observations(inputs.box.encode(np.vstack(x)), s, values, np.zeros(len(s)))
    cautions = [*_reversed_levels(tables), *_strays(inputs, tables, lacking), *_misspelt(inputs, tables, lacking)]
    return Runs(inputs, next(iter(top.columns)), names, list(range(len(names))), lacking, data), cautions


def _per_level(X: Any, y: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    listed = isinstance(X, list | tuple)
    if listed and not len(X):
        raise ValueError("`X` is empty. Give a table of designs for each level, from least to most accurate.")
    if isinstance(y, str):
        return (X, [y] * len(X)) if listed else ([X], [y])
    several = isinstance(y, list | tuple) and len(y) and (isinstance(y[0], str) or hasattr(y[0], "__len__"))
    if not several or (not listed and np.size(y[0]) == 1 and not isinstance(y[0], str)):
        if listed and getattr(X[0], "ndim", 2 * hasattr(X[0], "columns")) == 2:
            raise ValueError(f"`X` has {len(X)} levels, so `y` must be a list with the outputs of each.")
        return [X], [y]
    if not listed or len(X) != len(y):
        found = f"has {len(X)}" if listed else "is not a list"
        raise ValueError(f"`y` has {len(y)} levels, and `X` {found}. Give two lists with an entry per level.")
    return X, y


def _read_level(X: Any, y: Any, level: str) -> tuple[Table, Table]:
    """A level's designs, and its outputs as a table of one column."""
    table = as_table(X, f"`X` of level {level}")
    if isinstance(y, str):
        if y not in table.columns:
            raise ValueError(f"{table.title} has no column {y!r}. Its columns are {list(table.columns)}.")
        outputs = replace(table, columns={y: table.columns[y]})
        table = replace(table, columns={name: values for name, values in table.columns.items() if name != y})
    else:
        outputs = as_table(y, f"`y` of level {level}")
    if not len(table):
        raise ValueError(f"{table.title} has no rows or no inputs. Give at least one run, or leave the level out.")
    if len(outputs.columns) != 1:
        raise ValueError(f"{outputs.title} has {len(outputs.columns)} columns. Fit one `Surrogate` for each output.")
    if len(outputs) != len(table):
        raise ValueError(f"{outputs.title} has {len(outputs)} rows, and `X` has {len(table)}. Give one for each run.")
    ((name, values),) = outputs.columns.items()
    if outputs.named and name in table.columns and np.array_equal(values, table.columns[name]):
        raise ValueError(f"{table.title} has the output {name!r} among its columns. Drop that column.")
    if table.labels and outputs.labels and table.labels != outputs.labels and set(table.labels) == set(outputs.labels):
        row = next(k for k, pair in enumerate(zip(table.labels, outputs.labels, strict=True)) if pair[0] != pair[1])
        raise ValueError(
            f"{outputs.place(name, row)}: `X` has the index {table.labels[row]!r} there. Sort both in the same way, "
            "or pass y.to_numpy() to match them by position."
        )
    return table, outputs if outputs.named else replace(outputs, columns={"y": values})


def check_repeats(runs: Runs, noise: Sequence[str]) -> None:
    """Refuse two outputs for one design at a level that is declared free of noise."""
    for level in (level for level, option in enumerate(noise) if option == "none"):
        rows = runs.data[runs.data.s == level]
        others = match_rows(rows.x, rows.x)
        if (rows.y != rows.y[others]).any():
            row = int((rows.y != rows.y[others]).argmax())
            raise ValueError(
                f"Level {runs.levels[level]}, rows {row} and {others[row]}: one design has two values of "
                f"{runs.output!r}. Remove one of them, or use noise='auto'."
            )


def _reversed_levels(tables: Sequence[Table]) -> Iterator[str]:
    for below, above in pairwise(tables):
        if len(below) < len(above):
            yield (
                f"{below.title} has {len(below)} rows, and {above.title} has {len(above)}. The levels may be in "
                "reversed order: the least accurate comes first."
            )


def _strays(inputs: Inputs, tables: Sequence[Table], lacking: Sequence[Sequence[str]]) -> Iterator[str]:
    """Values that look mistyped, or in other units than the rest."""
    for name in (name for name, variable in inputs.variables.items() if isinstance(variable, Real)):
        having = [table for table, absent in zip(tables, lacking, strict=True) if name not in absent]
        columns = [table.numbers(name) for table in having]
        values = np.unique(np.concatenate(columns))
        gap = int(np.diff(values).argmax()) + 1
        usual = max(values[:gap], values[gap:], key=len)
        if len(usual) < FEWEST_USUAL or values[gap] - values[gap - 1] < STRAY_GAP * np.ptp(usual):
            usual = np.unique(max(columns, key=len))
            apart = [len(np.unique(c)) > 2 and (c.max() < usual[0] or c.min() > usual[-1]) for c in columns]
            if len(usual) < FEWEST_USUAL or not any(apart):
                continue
        for table, column in zip(having, columns, strict=True):
            distances = np.maximum(usual[0] - column, column - usual[-1])
            if distances.max() > STRAY_MARGIN * np.ptp(usual):
                row = int(distances.argmax())
                yield (
                    f"{table.place(name, row)}: {column[row]:g} is far outside the other runs, which lie between "
                    f"{usual[0]:g} and {usual[-1]:g}. Check the value and its units."
                )


def _misspelt(inputs: Inputs, tables: Sequence[Table], lacking: Sequence[Sequence[str]]) -> Iterator[str]:
    for name, variable in inputs.variables.items():
        if isinstance(variable, Categorical) and (twins := near_twins(variable.choices)):
            table, row = next(
                (table, row)
                for table, absent in zip(tables, lacking, strict=True)
                for row, value in enumerate([] if name in absent else table.columns[name])
                if str(value).strip() == twins[0]
            )
            yield f"{table.place(name, row)}: {twins[0]!r} and {twins[1]!r} are taken for different categories."


def far_outside(inputs: Inputs, table: Table, designs: Array) -> Iterator[str]:
    """A warning for each input in which a table's `n x len(variables)` designs lie far outside the data."""
    table = inputs.matched(table)
    for (name, variable), column in zip(inputs.variables.items(), designs.T, strict=True):
        if isinstance(variable, Real):
            distances = np.abs(Box([variable]).encode(column[:, None])[:, 0] - 0.5) - 0.5
            if count := int((distances > FAR).sum()):
                row = int((distances > FAR).argmax())
                yield (
                    f"{table.place(name, row)}: {column[row]:g} is far outside the data, which lie between "
                    f"{variable.low:g} and {variable.high:g}. Do not rely on the prediction for such rows ({count})."
                )
    for name, constant in inputs.constants.items():
        for row, value in enumerate(table.columns.get(name, np.zeros(0)).tolist()):
            if str(value).strip() != str(constant) and as_number(value) != as_number(constant):
                yield (
                    f"{table.place(name, row)}: {value!r} is outside the data, in which it is always {constant!r}. "
                    "The prediction ignores this column."
                )
                break
