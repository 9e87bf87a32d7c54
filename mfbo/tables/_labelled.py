"""Single rows that carry their own labels, such as a pandas Series."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def labelled(row: Any) -> dict[str, Any] | None:
    """The values by label of a Series, a named tuple, a NumPy record or a data frame; None for anything else.

    A frame of several rows gives a list for each label.
    """
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if isinstance(row, np.void | np.ndarray) and row.dtype.names:
        columns = {name: np.atleast_1d(row[name]).tolist() for name in row.dtype.names}
    elif hasattr(row, "columns") and hasattr(row, "to_dict"):
        columns = {name: row[name].to_numpy().tolist() for name in row.columns}
    elif hasattr(row, "index") and hasattr(row, "items"):
        columns = {}
        for name, value in row.items():
            columns.setdefault(name, []).append(value)
    else:
        return None
    if not any(isinstance(name, str) for name in columns):
        return None
    return {name: values[0] if len(values) == 1 else values for name, values in columns.items()}


def by_label(row: Any, names: Sequence[str], title: str, numbered: bool = False) -> Mapping[str, Any] | None:
    """A row's values by name, or None if they must be taken in their order.

    Args:
        row: A dict, something that `labelled` reads, or plain values.
        names: Those that the caller expects.
        title: What a warning calls the row.
        numbered: Whether `names` are only defaults, so that other labels are no surprise.
    """
    if isinstance(row, Mapping):
        return row
    values = labelled(row)
    if values is None or set(values) & set(names):
        return values
    if len(names) > 1 and not numbered:
        warnings.warn(
            f"{title} has the labels {list(values)}, and is read as {list(names)} in that order.", stacklevel=4
        )
    return None
