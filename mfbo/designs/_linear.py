"""Linear constraints on the variables of a box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from mfbo.designs._variables import Array, Integer, Real, Variable

TOLERANCE = 1e-9


class Polytope:
    """`lower <= A x <= upper`, from one or several `scipy.optimize.LinearConstraint`.

    Attributes:
        A, lower, upper: As given, in the units of the designs.
        rows, low, high: The same constraints on the features, with rows of unit length.
    """

    def __init__(self, constraints: Any, variables: Sequence[Variable]) -> None:
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        if not listed or not all(isinstance(each, scipy.optimize.LinearConstraint) for each in listed):
            raise ValueError("`input_constraints` must be a scipy.optimize.LinearConstraint, or a list of them.")
        matrices = [each.A.toarray() if scipy.sparse.issparse(each.A) else each.A for each in listed]
        if not all(A.shape[1] == len(variables) and np.isfinite(A).all() and A.any(1).all() for A in matrices):
            raise ValueError(f"`input_constraints` needs {len(variables)} finite coefficients a row, not all zero.")
        self.A = np.vstack(matrices).astype(float)
        self.lower, self.upper = (np.concatenate([getattr(each, end) for each in listed]) for end in ("lb", "ub"))
        origin, blocks = np.zeros(len(self.A)), []
        for variable, column in zip(variables, self.A.T, strict=True):
            if isinstance(variable, Real) and not variable.log:
                origin += column * variable._ends[0]
                blocks.append(column[:, None] * (variable._ends[1] - variable._ends[0]))
            elif column.any():
                raise ValueError("`input_constraints` cannot involve a log-scaled or categorical variable.")
            else:
                blocks.append(np.zeros((len(self.A), variable._width)))
        norms = np.linalg.norm(np.hstack(blocks), axis=1)
        self.rows = np.hstack(blocks) / norms[:, None]
        self.low, self.high = (self.lower - origin) / norms, (self.upper - origin) / norms
        self._variables = variables
        if self._vertex(np.zeros(len(variables))) is None:
            raise ValueError("No design within `bounds` satisfies `input_constraints`. Loosen one or the other.")

    def contains(self, u: Array) -> np.ndarray:
        values = u @ self.rows.T
        return ((values >= self.low - TOLERANCE) & (values <= self.high + TOLERANCE)).all(1)

    def _vertex(self, direction: Array) -> Array | None:
        """The features of the feasible design that lies furthest along a direction."""
        if np.isnan([self.lower, self.upper]).any():
            return None
        ends = np.array([(v.low, v.high) if isinstance(v, Real) else (0, 1) for v in self._variables], dtype=float)
        found = scipy.optimize.milp(
            direction / np.diff(ends)[:, 0],
            integrality=[isinstance(variable, Integer) for variable in self._variables],
            bounds=scipy.optimize.Bounds(*ends.T),
            constraints=scipy.optimize.LinearConstraint(self.A, self.lower, self.upper),
            options={"time_limit": 10.0},
        )
        if found.x is None:
            return None
        return np.hstack([v._encode(x[None])[0] for v, x in zip(self._variables, found.x, strict=True)])

    def walk(self, u: Array, rng: np.random.Generator) -> Array:
        """Replace the constrained features of `u` by feasible ones, for a region too thin for rejection.

        They are random mixtures of a few vertices each, which also holds for equalities and regions without volume.
        """
        directions = rng.standard_normal((2 * len(self._variables) + 4, len(self._variables)))
        vertices = np.array([vertex for vertex in map(self._vertex, directions) if vertex is not None])
        weights = rng.dirichlet(np.full(len(vertices), 2 / len(vertices)), len(u))
        weights[-len(vertices) :] = np.eye(len(vertices))[: len(u)]  # rounding may spoil a mixture, but not a vertex
        return np.where(self.rows.any(0), weights @ vertices, u)
