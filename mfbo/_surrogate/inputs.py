"""A surrogate's inputs: finding them in the training tables, and encoding any table as features."""

import numbers
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo.designs._box import Box
from mfbo.designs._space import MAX_FEATURES
from mfbo.designs._variables import Categorical, Real, Variable, two_readings
from mfbo.tables._columns import Table, as_number, as_table, is_missing
from mfbo.tables._roles import LABEL_ROWS, categories, category, is_categorical, mostly_distinct


@dataclass(frozen=True)
class Inputs:
    """The columns that a surrogate reads.

    Attributes:
        names: All of them, in the order that an array must have.
        variables: Those that vary, with their ranges or categories.
        constants: The value of each of the others.
        named: Whether the user gave the names.
        positions: Whether a number in an array is a category's position, as in a campaign's `x`.
    """

    names: Sequence[str]
    variables: Mapping[str, Variable]
    constants: Mapping[str, Any]
    named: bool = True
    positions: bool = False

    @cached_property
    def box(self) -> Box:
        return Box(self.variables)

    def designs(self, table: Table, optional: Collection[str] = ()) -> Array:
        """The `n x len(variables)` values, with categories as positions. An `optional` column may be absent."""
        by_position = self.positions and not table.named
        table = self.matched(table)
        for name in self.names:
            if name not in table.columns and name not in optional and name in self.variables:
                raise ValueError(f"{table.title} has no column {name!r}. Its columns are {list(table.columns)}.")
        columns: list[Array] = []
        for name, variable in self.variables.items():
            if name in optional:
                columns.append(np.full(len(table), self.middle[len(columns)]))
            elif isinstance(variable, Categorical):
                columns.append(_positions(table, name, variable.choices, by_position))
            else:
                columns.append(table.numbers(name))
                if variable.log and (columns[-1] <= 0).any():
                    raise ValueError(f"{table.place(name, int(columns[-1].argmin()))}: the value must be positive.")
        return np.column_stack(columns)

    def ambiguities(self, table: Table, designs: Array) -> Iterator[str]:
        """A warning for each input whose numbers were read as positions, and could be its categories as well."""
        for (name, variable), column in zip(self.variables.items(), designs.T, strict=True):
            if self.positions and not table.named and isinstance(variable, Categorical):
                yield from islice(filter(None, (two_readings(name, variable, each) for each in np.unique(column))), 1)

    def design(self, x: Any) -> Array:
        """The same for one design."""
        designs = self.designs(as_table(x, "`x`", self.names))
        if len(designs) != 1:
            raise ValueError(f"`x` must be one design with {len(self.names)} values, got {len(designs)} rows.")
        return designs[0]

    @cached_property
    def middle(self) -> Array:
        """The design that stands in for the inputs that a level lacks."""
        return self.box.from_uniform(np.full((1, len(self.variables)), 0.5))[0]

    def matched(self, table: Table) -> Table:
        """The table under these names: by name if both sides have names, and otherwise by position."""
        if table.named and (self.named or set(self.names) <= set(table.columns)):
            return table
        return renamed(table, self.names)


def renamed(table: Table, names: Sequence[str]) -> Table:
    if len(table.columns) != len(names):
        raise ValueError(
            f"{table.title} has {len(table.columns)} columns, and the inputs are the {len(names)} of {list(names)}. "
            "Give them all in that order. A level that lacks some needs data frames, which name their columns."
        )
    declared = frozenset(new for old, new in zip(table.columns, names, strict=True) if old in table.declared)
    return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)), declared=declared)


def _positions(table: Table, name: str, choices: Sequence[Any], by_position: bool) -> Array:
    known = {category(choice): position for position, choice in enumerate(choices)}
    # A table in which every category happens to be a number stores them as numbers.
    known = {as_number(choice): position for choice, position in known.items()} | known
    if by_position:
        known = {choice: k for choice, k in known.items() if isinstance(choice, str)}
        known |= {k: k for k in range(len(choices))}
    positions = np.zeros(len(table))
    for row, value in enumerate(table.columns[name].tolist()):
        if is_missing(value):
            raise ValueError(f"{table.place(name, row)}: the value is missing. Correct it, or remove the row.")
        if not isinstance(value, str | numbers.Real) or category(value) not in known:
            raise ValueError(f"{table.place(name, row)}: {value!r} is not one of the categories {list(choices)}.")
        positions[row] = known[category(value)]
    return positions


def find_inputs(tables: Sequence[Table]) -> tuple[Inputs, list[Table], list[list[str]]]:
    """The inputs of the levels' tables, those tables under the inputs' names, and the inputs that each lacks."""
    reference = next((table for table in reversed(tables) if table.named), tables[-1])
    tables = [table if table.named else renamed(table, list(reference.columns)) for table in tables]
    names = list(tables[-1].columns)
    lacking = []
    for table in tables[:-1]:
        filled = [name for name, values in table.columns.items() if not all(map(is_missing, values.tolist()))]
        if extra := [name for name in filled if name not in names]:
            raise ValueError(
                f"{table.title} has the column {extra[0]!r}, which the top level lacks: it has {names}. Rename that "
                "column or drop it."
            )
        if not filled:
            raise ValueError(f"{table.title} has no values in any of the columns {names}.")
        lacking.append([name for name in names if name not in filled])
    lacking.append([])
    variables: dict[str, Variable] = {}
    constants = {}
    for name in names:
        having = [table for table, absent in zip(tables, lacking, strict=True) if name not in absent]
        if is_categorical(name, having):
            values = _categories(name, having)
            variable: Variable | None = Categorical(values) if len(values) > 1 else None
        else:
            values = np.unique(np.concatenate([table.numbers(name) for table in having])).tolist()
            variable = Real(values[0], values[-1]) if len(values) > 1 else None
        if variable is None:
            constants[name] = values[0]
        else:
            variables[name] = variable
    if not variables:
        raise ValueError(f"None of the inputs {names} varies. Give runs of at least two different designs.")
    inputs = Inputs(names, variables, constants, named=reference.named)
    if inputs.box.width > MAX_FEATURES:
        raise ValueError(f"There are {inputs.box.width} inputs and categories; the limit is {MAX_FEATURES}.")
    return inputs, tables, lacking


def _categories(name: str, tables: Sequence[Table]) -> list[Any]:
    found = categories(name, tables)
    largest = max(tables, key=len)
    if len(largest) >= LABEL_ROWS and mostly_distinct(largest.columns[name]):
        raise ValueError(
            f"{largest.title}, column {name!r}: nearly every row has another text, such as "
            f"{largest.columns[name].tolist()[0]!r} in row 0. That is a label and no input, so drop the column."
        )
    return found
