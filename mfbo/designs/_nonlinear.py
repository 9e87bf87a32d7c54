"""Non-linear constraints on the variables of a box."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfbo.designs._variables import Array

SLACK = 1e-12
"""Relative to a limit: 0.2 times 0.4 is not above 0.08."""


class Rules:
    """`lower <= function(x) <= upper`, from some `scipy.optimize.NonlinearConstraint`."""

    def __init__(self, constraints: Sequence[Any]) -> None:
        self.constraints, self._limits = list(constraints), []
        for each in constraints:
            lower, upper = np.broadcast_arrays(*(np.atleast_1d(end).astype(float) for end in (each.lb, each.ub)))
            if not callable(each.fun) or not (lower < upper).all():
                raise ValueError(
                    "`input_constraints` needs a function, and a lower limit below the upper. For an equality, leave a "
                    "variable out and compute it from the others."
                )
            self._limits.append((each.fun, lower - SLACK * np.abs(lower), upper + SLACK * np.abs(upper)))

    def violation(self, x: Array) -> float:
        """Zero for a design that meets them all. One at which a function gives NaN meets none."""
        total = 0.0
        for function, lower, upper in self._limits:
            values = np.asarray(function(x), dtype=float).ravel()
            if not (values.size and len(lower) in (1, values.size)):
                raise ValueError(f"`input_constraints`: a function gave {values.size} values for {len(lower)} limits.")
            if np.isnan(values).any():
                return math.inf
            nearest = np.clip(values, lower, upper)
            broken = values != nearest
            total += float(np.abs(values[broken] - nearest[broken]).sum())
        return total
