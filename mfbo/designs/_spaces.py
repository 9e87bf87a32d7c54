"""Search spaces. Users see designs `x`; models and strategies see features `u` in the unit cube."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from mfbo.designs._linear import Polytope
from mfbo.designs._samplers import Sampler, latin_hypercube
from mfbo.designs._variables import Array, Categorical, Integer, Real, Variable

Bounds = Sequence[Any] | Mapping[str, Any] | Array
MAX_POOL, MAX_FEATURES = 100_000, 200


class Space(ABC):
    """`len(names)` variables, encoded as `width` features."""

    names: list[str]
    width: int

    @abstractmethod
    def encode(self, x: Array) -> Array:
        """`n x d` designs to `n x width` features."""

    @abstractmethod
    def decode(self, u: Array) -> Array:
        """Features to the nearest designs."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator, sampler: Sampler = latin_hypercube) -> Array:
        """The features of up to `count` distinct feasible designs."""

    @abstractmethod
    def allows(self, u: Array) -> np.ndarray:
        """Which of these features belong to designs that may be proposed."""

    @abstractmethod
    def design(self, x: Any) -> Array:
        """Check one design from the user: `d` numbers, or values by name."""

    def params(self, x: Array) -> dict[str, Any]:
        """One design's values by name."""
        return dict(zip(self.names, x.tolist(), strict=True))

    def _listed(self, x: Any) -> list[Any]:
        if isinstance(x, Mapping):
            if set(x) != set(self.names):
                raise ValueError(f"`x` must have exactly the variables {self.names}, got {list(x)}.")
            return [x[name] for name in self.names]
        values = x.tolist() if hasattr(x, "tolist") else x
        values = list(values) if isinstance(values, list | tuple) else [values]
        if len(values) != len(self.names):
            raise ValueError(f"`x` must have one value per variable ({len(self.names)}), got {len(values)}.")
        return values


class Box(Space):
    """Bounded variables, under optional linear constraints."""

    def __init__(self, bounds: Bounds, constraints: Any = None) -> None:
        entries = bounds.tolist() if hasattr(bounds, "tolist") else bounds
        if not isinstance(entries, Mapping | list | tuple) or not len(entries):
            raise ValueError(f"`bounds` must be a list of (low, high) pairs, or a dict of them by name: {bounds!r}.")
        named = entries if isinstance(entries, Mapping) else {f"x{i}": entry for i, entry in enumerate(entries)}
        if not all(isinstance(name, str) and name.strip() for name in named):
            raise ValueError(f"The names in `bounds` must be non-empty strings, got {list(named)}.")
        self.names, self.variables = list(named), [_variable(entry) for entry in named.values()]
        edges = np.cumsum([0, *(variable._width for variable in self.variables)])
        self.width, self._columns = int(edges[-1]), list(map(slice, edges[:-1], edges[1:]))
        kinds = np.repeat([type(variable) for variable in self.variables], np.diff(edges))
        self.one_hot, self.discrete = kinds == Categorical, kinds != Real
        self.polytope = None if constraints is None else Polytope(constraints, self.variables)

    def encode(self, x: Array) -> Array:
        return np.hstack([variable._encode(column) for variable, column in zip(self.variables, x.T, strict=True)])

    def decode(self, u: Array) -> Array:
        return np.column_stack([v._decode(u[:, at]) for v, at in zip(self.variables, self._columns, strict=True)])

    def variables_among(self, features: np.ndarray) -> list[str]:
        """The names of the variables that have any of the features that this mask marks."""
        return [name for name, at in zip(self.names, self._columns, strict=True) if features[at].any()]

    def snap(self, u: Array) -> Array:
        """Move features to those of the nearest design."""
        u = u.clip(0, 1)
        return np.where(self.discrete, self.encode(self.decode(u)), u) if self.discrete.any() else u

    def allows(self, u: Array) -> np.ndarray:
        inside = np.asarray((np.abs(self.snap(u) - u) < 1e-9).all(1))
        return inside if self.polytope is None else inside & self.polytope.contains(u)

    def from_uniform(self, uniform: Array) -> Array:
        return np.column_stack([v._from_uniform(c) for v, c in zip(self.variables, uniform.T, strict=True)])

    def sample(self, count: int, rng: np.random.Generator, sampler: Sampler = latin_hypercube) -> Array:
        u = self.encode(self.from_uniform(sampler(count, len(self.names), rng)))
        u = _distinct(u[self.allows(u)])
        if len(u) == count:
            return u
        more = self.encode(self.from_uniform(rng.random((8 * count + 64, len(self.names)))))
        if self.polytope is not None and self.allows(more).sum() < count:
            more = self.snap(self.polytope.walk(more[: min(4 * count + 32, 512)], rng))
        return _distinct(np.vstack([u, more[self.allows(more)]]))[:count]

    def design(self, x: Any) -> Array:
        numbers = []
        for name, variable, value in zip(self.names, self.variables, self._listed(x), strict=True):
            if isinstance(variable, Categorical) and (isinstance(x, Mapping) or isinstance(value, str)):
                if value not in variable.choices:
                    raise ValueError(f"`x`: {name} must be one of {list(variable.choices)}, got {value!r}.")
                value = variable.choices.index(value)
            try:
                numbers.append(variable._number(value))
            except ValueError as error:
                raise ValueError(f"`x`: {name} {error}.") from None
        return np.array(numbers)

    def params(self, x: Array) -> dict[str, Any]:
        return {name: v._value(number) for name, v, number in zip(self.names, self.variables, x, strict=True)}


class Pool(Space):
    """A finite list of designs. Equal rows count as one design, under the first one's index."""

    def __init__(self, candidates: Any) -> None:
        names = list(candidates) if isinstance(candidates, Mapping) else None
        try:
            table = candidates if names is None else np.column_stack(list(candidates.values()))
            self.x = np.array(table.tolist() if hasattr(table, "detach") else table, dtype=float, order="C") + 0.0
        except (TypeError, ValueError):
            raise ValueError("`candidates` must be an n x d array of numbers. Encode other values first.") from None
        if self.x.ndim != 2 or not self.x.size or len(self.x) > MAX_POOL:
            raise ValueError(f"`candidates` must be n x d with 1 to {MAX_POOL:,} rows, got shape {self.x.shape}.")
        if not np.isfinite(self.x).all():
            row = np.isfinite(self.x).all(1).argmin()
            raise ValueError(f"`candidates` has NaN or infinity in row {row}. Remove that row, or correct the value.")
        self.width = self.x.shape[1]
        self.names = names or [f"x{i}" for i in range(self.width)]
        self._low, spans = self.x.min(0), np.ptp(self.x, axis=0)
        self._span = np.where(spans > 0, spans, 1.0)
        self._all = self.encode(self.x)
        self._index = {row.tobytes(): index for index, row in reversed(list(enumerate(self._all)))}
        self.u = self._all[sorted(self._index.values())]

    def encode(self, x: Array) -> Array:
        return (x - self._low) / self._span + 0.0

    def index(self, x: Array) -> int | None:
        """The row of one design, if it is in the pool."""
        return self._index.get(self.encode(x).tobytes())

    def decode(self, u: Array) -> Array:
        return self.x[scipy.spatial.distance.cdist(u, self._all, "sqeuclidean").argmin(1)]

    def sample(self, count: int, rng: np.random.Generator, sampler: Sampler = latin_hypercube) -> Array:
        return self.u[rng.permutation(len(self.u))[:count]]

    def allows(self, u: Array) -> np.ndarray:
        return np.array([row.tobytes() in self._index for row in u], dtype=bool)

    def design(self, x: Any) -> Array:
        values = self._listed(x)
        if not all(isinstance(value, int | float | np.number) and np.isfinite(value) for value in values):
            raise ValueError(f"`x` must be {self.width} finite numbers, got {x!r}.")
        return np.array(values, dtype=float)


def _variable(entry: Any) -> Variable:
    if isinstance(entry, Real | Integer | Categorical):
        return entry
    pair = entry.tolist() if hasattr(entry, "tolist") else entry
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError(
            f"`bounds` has the entry {entry!r}. Give one (low, high) pair, Real, Integer or Categorical per variable; "
            "transpose BoTorch's 2 x d bounds."
        )
    return Real(*pair)


def _distinct(u: Array) -> Array:
    return u[np.sort(np.unique(u, axis=0, return_index=True)[1])]
