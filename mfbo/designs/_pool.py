"""A search space that is a finite list of designs."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mfbo.designs._samplers import Sampler, latin_hypercube
from mfbo.designs._space import MAX_FEATURES, Space
from mfbo.designs._variables import ROUNDING, Array, Categorical, Real, Variable
from mfbo.tables._columns import Table, as_table, is_missing
from mfbo.tables._labelled import labelled
from mfbo.tables._roles import categories, category, is_categorical, is_label, near_twins

MAX_POOL = 100_000


class Pool(Space):
    """Equal rows count as one design, under the first one's index.

    Args:
        names: Of the variables.
        x: The `n x d` designs, with categories as positions.
        choices: Those of each variable that is a category.
        labels: Columns that name the rows and are no variables.
    """

    def __init__(
        self, names: Sequence[str], x: Array, choices: Mapping[str, Sequence], labels: Mapping[str, Sequence]
    ) -> None:
        variables: dict[str, Variable] = {}
        for name, low, high in zip(names, x.min(0).tolist(), x.max(0).tolist(), strict=True):
            variables[name] = Categorical(choices[name]) if name in choices else Real(low, high)
        super().__init__(variables)
        self.x, self.choices, self.labels = np.ascontiguousarray(x) + 0.0, dict(choices), dict(labels)

    @cached_property
    def _all(self) -> Array:
        return self.encode(self.x)

    @cached_property
    def _features(self) -> dict[bytes, int]:
        return _first_rows(self._all)

    @cached_property
    def _designs(self) -> dict[bytes, int]:
        return _first_rows(self.x)

    @cached_property
    def u(self) -> Array:
        """The features of the distinct designs."""
        return self._all[sorted(self._features.values())]

    def index(self, x: Array) -> int | None:
        """The row of one design, if it is in the pool."""
        return self._designs.get((x + 0.0).tobytes())

    def labels_of(self, index: int | None) -> dict[str, Any]:
        return {} if index is None else {name: column[index] for name, column in self.labels.items()}

    def decode(self, u: Array) -> Array:
        return self.x[scipy.spatial.distance.cdist(u, self._all, "sqeuclidean").argmin(1)]

    def sample(self, count: int, rng: np.random.Generator, sampler: Sampler = latin_hypercube) -> Array:
        return self.u[rng.permutation(len(self.u))[:count]]

    def allows(self, u: Array) -> np.ndarray:
        return np.array([row.tobytes() in self._features for row in u + 0.0], dtype=bool)

    def objection(self, x: Array) -> str | None:
        return "it is none of the candidates" if self.index(x) is None else None

    def design(self, x: Any, others: Collection[str] = ()) -> Array:
        """A design that is a candidate but for rounding becomes that candidate."""
        design = super().design(x, [*others, *self.labels])
        if self.index(design) is not None:
            return design
        rows = np.arange(len(self.x))
        for column, value in zip(self.x.T, design, strict=True):
            rows = rows[np.abs(column[rows] - value) <= 10 * ROUNDING * abs(value)]
        spans = np.ptp(self.x, axis=0) if len(rows) else 0.0
        rows = rows[(np.abs(self.x[rows] - design) <= 1e-3 * spans).all(1)]
        return self.x[rows[np.abs(self.x[rows] - design).sum(1).argmin()]].copy() if len(rows) else design


def _first_rows(table: Array) -> dict[bytes, int]:
    keys = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")[::-1, 0].tolist()
    return dict(zip(keys, range(len(keys) - 1, -1, -1), strict=True))


def has_names(candidates: Any) -> bool:
    """Whether a pool comes as a dict or a data frame with named columns."""
    if isinstance(candidates, np.ndarray):
        return bool(candidates.dtype.names)
    if isinstance(candidates, list | tuple):
        return bool(candidates) and isinstance(candidates[0], Mapping)
    if hasattr(candidates, "columns") and hasattr(candidates, "head"):
        return labelled(candidates.head(1)) is not None
    return isinstance(candidates, Mapping | Table)


def read_pool(candidates: Any, labels: Sequence[str] | None = None) -> Pool:
    """A pool from an array, a dict of columns or a data frame. `labels` are found from the columns, unless given."""
    if has_names(candidates):
        return _from_table(as_table(candidates, "`candidates`"), labels)
    if labels:
        raise ValueError("`labels` names columns of `candidates`, which must then be a data frame or a dict.")
    try:
        x = np.array(candidates.tolist() if hasattr(candidates, "detach") else candidates, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("`candidates` must be an n x d array of numbers, a data frame or a dict of columns.") from None
    if x.ndim != 2 or not x.size or len(x) > MAX_POOL:
        raise ValueError(f"`candidates` must be n x d with 1 to {MAX_POOL:,} rows, got shape {x.shape}.")
    if not np.isfinite(x).all():
        row = np.isfinite(x).all(1).argmin()
        raise ValueError(f"`candidates` has NaN or infinity in row {row}. Remove that row, or correct the value.")
    return Pool([f"x{i}" for i in range(x.shape[1])], x, {}, {})


def _from_table(table: Table, labels: Sequence[str] | None) -> Pool:
    if not 0 < len(table) <= MAX_POOL:
        raise ValueError(f"{table.title} must have 1 to {MAX_POOL:,} rows, got {len(table):,}.")
    guessed = labels is None
    if labels is None:
        labels = [name for name in table.columns if is_label(name, table)]
    elif not isinstance(labels, list | tuple) or not all(name in table.columns for name in labels):
        raise ValueError(f"`labels` must be a list of some of the columns {list(table.columns)}, got {labels!r}.")
    columns, choices = {}, {}
    for name in (name for name in table.columns if name not in labels):
        if is_categorical(name, [table]):
            choices[name] = list(map(_shown, categories(name, [table])))
            if len(choices[name]) > MAX_FEATURES:
                raise ValueError(f"{table.title} has {len(choices[name]):,} kinds of {name!r}. Name it in `labels`.")
            if twins := near_twins(choices[name]):
                row = list(map(category, table.columns[name].tolist())).index(twins[0])
                message = f"{table.place(name, row)}: {twins[0]!r} and {twins[1]!r} are taken for different categories."
                warnings.warn(message, stacklevel=5)
            positions = {choice: position for position, choice in enumerate(choices[name])}
            columns[name] = np.array([positions[category(value)] for value in table.columns[name].tolist()], float)
        else:
            columns[name] = table.numbers(name)
    if not columns:
        raise ValueError(f"{table.title} has only labels, {list(labels)}. Add columns that describe each candidate.")
    shown = {name or "row": list(map(_shown, table.columns[name].tolist())) for name in labels}
    if table.labels is not None and table.labels != list(range(len(table))):
        shown.setdefault("index", list(map(_shown, table.labels)))
    pool = Pool(list(columns), np.column_stack(list(columns.values())), choices, shown)
    if guessed:
        _warn_of_columns(pool, table, labels)
    return pool


def _shown(value: Any) -> Any:
    """A cell as JSON can hold it."""
    if is_missing(value):
        return None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int) or (isinstance(value, float) and np.isfinite(value)) else str(value).strip()


def _warn_of_columns(pool: Pool, table: Table, labels: Sequence[str]) -> None:
    first = pool.x[:, 0]
    if len(pool.names) > 1 and len(first) >= 20 and first[0] in (0, 1) and (np.diff(first) == 1).all():
        warnings.warn(
            f"{table.title}: {pool.names[0]!r} counts the rows, and is taken for a variable. If it is only a label, "
            "name it in `labels`; an empty list there confirms that it is none.",
            stacklevel=6,
        )
    if labels and len(pool._designs) < len(pool.x):
        row = next(row for row, x in enumerate(pool.x) if pool.index(x) != row)
        warnings.warn(
            f"{table.place(labels[0], row)}: it differs from an earlier row only in the labels {list(labels)}, and "
            f"will not be run. There are {len(pool.x) - len(pool._designs)} such rows. `labels` sets which are labels.",
            stacklevel=6,
        )
