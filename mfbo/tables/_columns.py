"""Users' arrays and data frames as columns of plain values, and errors that say where a bad value is."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Table:
    """Columns of equal length.

    Attributes:
        title: What messages call it.
        columns: Arrays of floats, or of objects with None for a missing value.
        named: Whether the columns came with names. Otherwise they are `x0`, `x1`, ...
        declared: The columns whose type says that they are categories.
        labels: The row labels of a pandas object.
        lines: The line of each row, in a file.
    """

    title: str
    columns: dict[str, np.ndarray]
    named: bool
    declared: frozenset[str] = frozenset()
    labels: list[Any] | None = None
    lines: Sequence[int] | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def place(self, name: str, row: int) -> str:
        if self.lines is not None:
            return f"{self.title}, line {self.lines[row]}, column {name!r}"
        label = "" if self.labels is None or self.labels[row] == row else f" (index {self.labels[row]!r})"
        return f"{self.title}, column {name!r}, row {row}{label}"

    def numbers(self, name: str) -> Array:
        """A column of finite numbers, which may be written as text."""
        values = self.columns[name]
        found = values if values.dtype == float else np.array([as_number(value) for value in values], dtype=float)
        if np.isfinite(found).all():
            return found
        row = int(np.isfinite(found).argmin())
        value = values.tolist()[row]
        fault = "the value is missing (NaN)" if is_missing(value) else f"{value!r} is not a finite number"
        raise ValueError(f"{self.place(name, row)}: {fault}. Correct it, or remove the row.")


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_number(value: Any) -> float:
    """NaN for anything that is not a number."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def as_table(data: Any, title: str, names: Sequence[str] = ()) -> Table:
    """Read a data frame, an array, a dict of columns or a list of dicts.

    Args:
        data: The table. If there are several `names`, it may also be one row.
        title: What messages call it.
        names: The columns that the caller expects, which tell a row from a column.
    """
    if isinstance(data, Table):
        return data
    labels = None
    if nw.dependencies.is_pandas_like_series(data) or nw.dependencies.is_pandas_like_dataframe(data):
        labels = data.index.tolist()
        if data.ndim == 1 and set(names) & set(labels):
            return _from_mapping(data.to_dict(), title)
        if data.ndim == 2 and data.columns.has_duplicates:
            raise ValueError(f"{title} has the column {data.columns[data.columns.duplicated()][0]!r} twice.")
    native = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(native, nw.LazyFrame):
        native = native.collect()
    if isinstance(native, nw.Series):
        if isinstance(native.name, str) and native.name:
            return _from_series({native.name: native}, title, labels)
        data = _plain(native)
    elif isinstance(native, nw.DataFrame):
        return _from_series({series.name: series for series in native.iter_columns()}, title, labels)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        data = {name: [row.get(name) for row in data] for name in dict.fromkeys(k for row in data for k in row)}
    if isinstance(data, Mapping):
        return _from_mapping(data, title)
    return Table(title, _positional(data, title, one_row=len(names) > 1), named=False, labels=labels)


def _plain(series: nw.Series) -> np.ndarray:
    missing = series.is_null().to_numpy()
    if series.dtype.is_numeric() and not missing.any():
        return series.to_numpy().astype(float)
    return _column([None if gap else value for value, gap in zip(series.to_list(), missing, strict=True)])


def _from_series(series: Mapping[Any, nw.Series], title: str, labels: list[Any] | None) -> Table:
    named = list(series) != list(range(len(series)))  # pandas numbers the columns of a bare array
    renamed = {str(name) if named else f"x{name}": each for name, each in series.items()}
    declared = frozenset(name for name, each in renamed.items() if each.dtype in (nw.Categorical, nw.Enum))
    return Table(title, {name: _plain(each) for name, each in renamed.items()}, named, declared, labels)


def _from_mapping(data: Mapping[Any, Any], title: str) -> Table:
    columns = {str(name): _column(np.atleast_1d(_array(values))) for name, values in data.items()}
    longest = max(columns, key=lambda name: len(columns[name]), default="")
    for name, values in columns.items():
        if values.shape != (len(columns[longest]),):
            rows = len(columns[longest])
            raise ValueError(f"{title}: column {name!r} has the shape {values.shape}, and {longest!r} has {rows} rows.")
    return Table(title, columns, named=True)


def _array(data: Any) -> np.ndarray:
    """An array in which numbers beside text stay numbers."""
    data = data.detach().cpu().numpy() if hasattr(data, "detach") else data
    if isinstance(data, np.ma.MaskedArray):
        data = data.tolist()  # with None where a value is masked
    return np.asarray(data) if isinstance(data, np.ndarray) else np.array(data, dtype=object)


def _column(values: Any) -> np.ndarray:
    if not isinstance(values, np.ndarray):
        values = np.fromiter(values, dtype=object)
    if values.dtype.kind in "biuf":
        return values.astype(float)
    if values.dtype.kind in "cmM":  # as text, so that no cast turns them into numbers
        values = values.astype(str)
    if all(value is None or isinstance(value, numbers.Real | np.bool_) for value in values.flat):
        return values.astype(float)
    return values.astype(object)


def _positional(data: Any, title: str, one_row: bool) -> dict[str, np.ndarray]:
    array = _array(data)
    if array.ndim == 0 and not isinstance(array.item(), numbers.Real):
        raise TypeError(f"{title} must be an array or a data frame, got {type(data).__name__}.")
    if array.ndim == 1 and array.dtype == object and any(np.ndim(row) for row in array):
        row = next((k for k, each in enumerate(array) if np.shape(each) != np.shape(array[0])), 0)
        raise ValueError(f"{title}, row {row}: it has {np.size(array[row])} values, and row 0 has {np.size(array[0])}.")
    if array.ndim > 2:
        raise ValueError(f"{title} must have one row per design and one column per input, got shape {array.shape}.")
    if array.ndim < 2:
        array = array.reshape(1, -1) if one_row else array.reshape(-1, 1)
    return {f"x{index}": _column(column) for index, column in enumerate(array.T)}
