"""A search space of bounded variables."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from mfbo.designs._linear import Polytope
from mfbo.designs._nonlinear import Rules
from mfbo.designs._samplers import Sampler, latin_hypercube
from mfbo.designs._space import NamedDesign, Space
from mfbo.designs._variables import Array, Categorical, Numeric, Real, Variable

Bounds = Sequence[Any] | Mapping[str, Any] | Array


class Box(Space):
    """Bounded variables, under SciPy's linear constraints (`polytope`) and non-linear ones (`rules`)."""

    def __init__(self, bounds: Bounds, constraints: Any = None) -> None:
        entries = bounds.tolist() if hasattr(bounds, "tolist") else bounds
        if not isinstance(entries, Mapping | list | tuple) or not len(entries):
            raise ValueError(f"`bounds` must be a list of (low, high) pairs, or a dict of them by name: {bounds!r}.")
        if isinstance(entries, Mapping):
            named = {name: (each, each) if isinstance(each, numbers.Real) else each for name, each in entries.items()}
        else:
            named = {f"x{i}": entry for i, entry in enumerate(entries)}
        if not all(isinstance(name, str) and name.strip() for name in named):
            raise ValueError(f"The names in `bounds` must be non-empty strings, got {list(named)}.")
        super().__init__({name: _variable(entry) for name, entry in named.items()})
        linear, nonlinear = split_constraints(constraints)
        self.polytope = Polytope(linear, self.variables) if linear else None
        self.rules = Rules(nonlinear) if nonlinear else None
        self._feasible: Array | None = None

    def decode(self, u: Array) -> Array:
        return np.column_stack([v._decode(u[:, at]) for v, at in zip(self.variables, self._columns, strict=True)])

    def variables_among(self, features: np.ndarray) -> list[str]:
        """The names of the variables that have any of the features that this mask marks."""
        return [name for name, at in zip(self.names, self._columns, strict=True) if features[at].any()]

    def snap(self, u: Array) -> Array:
        """Move features to those of the nearest design."""
        u = u.clip(0, 1)
        return np.where(self.discrete, self.encode(self.decode(u)), u) if self.discrete.any() else u

    def _within(self, u: Array) -> np.ndarray:
        """Which features meet all but the non-linear constraints."""
        inside = np.asarray((np.abs(self.snap(u) - u) < 1e-9).all(1))
        return inside if self.polytope is None else inside & self.polytope.contains(u)

    def _violations(self, u: Array) -> Array:
        """By how much features break the non-linear constraints. The functions only get designs within the bounds."""
        found = np.where(self._within(u), 0.0, np.inf)
        if self.rules is not None:
            designs = self.decode(u[found == 0])
            found[found == 0] = [self.rules.violation(NamedDesign.of(x, self.params(x))) for x in designs]
        return found

    def allows(self, u: Array) -> np.ndarray:
        return self._violations(u) == 0

    def _strictly_allows(self, u: Array) -> np.ndarray:
        """With no more tolerance than rounding needs, since a search along the border would use it up."""
        return self.allows(u) & (self.polytope is None or self.polytope.contains(u, 1e-15))

    def objection(self, x: Array) -> str | None:
        u = self.encode(x[None])
        if self.allows(u)[0]:
            return None
        for name in self.variables_among(np.abs(self.snap(u) - u)[0] >= 1e-9):
            variable = self.named[name]
            assert isinstance(variable, Numeric)
            return f"{name} is {self.params(x)[name]:g}, and should be {variable._describe()}"
        return "it breaks the input constraints"

    def from_uniform(self, uniform: Array) -> Array:
        return np.column_stack([v._from_uniform(c) for v, c in zip(self.variables, uniform.T, strict=True)])

    def _random(self, count: int, rng: np.random.Generator) -> Array:
        """Features that meet the linear constraints, or enough of which do."""
        u = self.encode(self.from_uniform(rng.random((8 * count + 64, len(self.names)))))
        if self.polytope is not None and self._within(u).sum() < count:
            return self.snap(self.polytope.walk(u[: min(4 * count + 32, 512)], rng))
        return u

    def sample(self, count: int, rng: np.random.Generator, sampler: Sampler = latin_hypercube) -> Array:
        u = self.encode(self.from_uniform(sampler(count, len(self.names), rng)))
        u = _distinct(u[self.allows(u)])
        if len(u) == count:
            return u
        more = self._random(count, rng)
        u = _distinct(np.vstack([u, more[self.allows(more)]]))[:count]
        if len(u) < count and self.rules is not None and len(known := np.vstack([u, self._some_feasible()])):
            inner = known[rng.integers(len(known), size=2 * count)]
            edge = self.pull_back(inner, more[rng.integers(len(more), size=2 * count)])
            between = self.snap(inner + rng.random((2 * count, 1)) * (edge - inner))
            u = _distinct(np.vstack([u, between[self.allows(between)], known]))[:count]
        return u

    def pull_back(self, inner: Array, outer: Array, halvings: int = 10) -> Array:
        """`outer` where it is allowed, and elsewhere the last allowed features on the way there from `inner`."""
        result, rows = outer.copy(), np.flatnonzero(~self._strictly_allows(outer))
        good, bad = inner[rows], outer[rows]
        for _ in range(halvings if len(rows) else 0):
            middle = self.snap((good + bad) / 2)
            allowed = self._strictly_allows(middle)[:, None]
            good, bad = np.where(allowed, middle, good), np.where(allowed, bad, middle)
        result[rows] = good
        return result

    def _some_feasible(self) -> Array:
        """Allowed features, by a differential evolution that reaches regions too small for random sampling."""
        if self._feasible is None:
            rng = np.random.default_rng(0)
            u = self._random(24, rng)
            violations = self._violations(u)
            for _ in range(200):
                if (violations == 0).sum() >= 32:
                    break
                first, second, base = u[rng.integers(len(u), size=(3, len(u)))]
                tried = self.snap(base + rng.random((len(u), 1)) * (first - second))
                found = self._violations(tried)
                better = found < violations
                u[better], violations[better] = tried[better], found[better]
            self._feasible = _distinct(u[violations == 0])
        return self._feasible


def split_constraints(constraints: Any) -> tuple[list[Any], list[Any]]:
    """The linear and the non-linear ones among `input_constraints`."""
    if constraints is None:
        return [], []
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    linear = [each for each in listed if isinstance(each, scipy.optimize.LinearConstraint)]
    nonlinear = [each for each in listed if isinstance(each, scipy.optimize.NonlinearConstraint)]
    if len(linear) + len(nonlinear) < len(listed):
        raise ValueError(
            "`input_constraints` must be a scipy.optimize.LinearConstraint or NonlinearConstraint, or a list of them."
        )
    return linear, nonlinear


def _variable(entry: Any) -> Variable:
    if isinstance(entry, Numeric | Categorical):
        return entry
    pair = entry.tolist() if hasattr(entry, "tolist") else entry
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError(
            f"`bounds` has the entry {entry!r}. Give one (low, high) pair, Real, Integer, Ordered or Categorical per "
            "variable; transpose BoTorch's 2 x d bounds."
        )
    return Real(*pair)


def _distinct(u: Array) -> Array:
    return u[np.sort(np.unique(u, axis=0, return_index=True)[1])]
