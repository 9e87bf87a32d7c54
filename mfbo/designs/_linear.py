"""Linear constraints on the variables of a box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from mfbo.designs._variables import Array, Integer, Numeric, Real, Variable

TOLERANCE = 1e-9


class Polytope:
    """`lower <= A x <= upper`, from some `scipy.optimize.LinearConstraint`.

    Attributes:
        A, lower, upper: As given, in the units of the designs.
        rows, low, high: The same constraints on the features, with rows of unit length.
    """

    def __init__(self, listed: Sequence[Any], variables: Sequence[Variable]) -> None:
        matrices = [each.A.toarray() if scipy.sparse.issparse(each.A) else each.A for each in listed]
        if not all(A.shape[1] == len(variables) and np.isfinite(A).all() and A.any(1).all() for A in matrices):
            raise ValueError(f"`input_constraints` needs {len(variables)} finite coefficients a row, not all zero.")
        self.A = np.vstack(matrices).astype(float)
        self.lower, self.upper = (np.concatenate([getattr(each, end) for each in listed]) for end in ("lb", "ub"))
        origin, blocks = np.zeros(len(self.A)), []
        for variable, column in zip(variables, self.A.T, strict=True):
            if isinstance(variable, Numeric) and not variable.log:
                origin += column * variable._ends[0]
                blocks.append(column[:, None] * (variable._ends[1] - variable._ends[0]))
            elif column.any():
                raise ValueError(
                    "`input_constraints` that are linear cannot involve a log-scaled or categorical variable."
                )
            else:
                blocks.append(np.zeros((len(self.A), variable._width)))
        norms = np.linalg.norm(np.hstack(blocks), axis=1)
        self.rows = np.hstack(blocks) / norms[:, None]
        self.low, self.high = (self.lower - origin) / norms, (self.upper - origin) / norms
        self._variables = variables
        if self._vertex(np.zeros(len(variables))) is None:
            raise ValueError("No design within `bounds` satisfies `input_constraints`. Loosen one or the other.")

    def contains(self, u: Array, tolerance: float = TOLERANCE) -> np.ndarray:
        values, slack = u @ self.rows.T, np.where(self.low == self.high, TOLERANCE, tolerance)
        return ((values >= self.low - slack) & (values <= self.high + slack)).all(1)

    def _vertex(self, direction: Array) -> Array | None:
        """The features of the feasible design that lies furthest along a direction."""
        if np.isnan([self.lower, self.upper]).any():
            return None
        ends = np.array([(v.low, v.high) if isinstance(v, Numeric) else (0, 0) for v in self._variables], dtype=float)
        # Each variable is its lower end plus a number of units, which is a whole number if it has steps.
        steps = [(v.step or float(isinstance(v, Integer))) if isinstance(v, Real) else 0.0 for v in self._variables]
        low, spans = ends[:, 0], np.diff(ends)[:, 0]
        units = np.where(steps, steps, 1.0)
        found = scipy.optimize.milp(
            direction * units / np.where(spans > 0, spans, 1.0),
            integrality=np.array(steps) > 0,
            bounds=scipy.optimize.Bounds(0, np.where(steps, np.floor(spans / units + 1e-9), spans)),
            constraints=scipy.optimize.LinearConstraint(
                self.A * units, self.lower - self.A @ low, self.upper - self.A @ low
            ),
            options={"time_limit": 10.0},
        )
        if found.x is None:
            return None
        return np.hstack([v._encode(x[None])[0] for v, x in zip(self._variables, low + units * found.x, strict=True)])

    def walk(self, u: Array, rng: np.random.Generator) -> Array:
        """Replace the constrained features of `u` by feasible ones, for a region too thin for rejection.

        They are random mixtures of a few vertices each, which also holds for equalities and regions without volume.
        """
        directions = rng.standard_normal((2 * len(self._variables) + 4, len(self._variables)))
        vertices = np.array([vertex for vertex in map(self._vertex, directions) if vertex is not None])
        weights = rng.dirichlet(np.full(len(vertices), 2 / len(vertices)), len(u))
        weights[-len(vertices) :] = np.eye(len(vertices))[: len(u)]  # rounding may spoil a mixture, but not a vertex
        return np.where(self.rows.any(0), weights @ vertices, u)
