"""A campaign's settings, in the plain form in which they are stored."""

import json
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mfbo.designs.internal import Box, Pool, variables_from_plain

FUNCTION = "function"
"""Stands for a `model=` that is a function, which cannot be stored."""


@dataclass(frozen=True)
class Problem:
    """What the stored runs mean. It cannot change once a campaign exists."""

    bounds: list[dict[str, Any]] | None
    candidates: dict[str, list[float]] | None
    input_constraints: dict[str, list] | None
    costs: list[float]
    levels: list[str]
    checkpoints: list[int] | None
    objective: str
    maximize: bool
    constraints: list[list[Any]]
    chained: bool

    @cached_property
    def space(self) -> Box | Pool:
        if self.bounds is None:
            return Pool(self.candidates)
        variables = variables_from_plain(self.bounds)
        if self.input_constraints is None:
            return Box(variables)
        A, lower, upper = (np.array(self.input_constraints[key], dtype=float) for key in ("A", "lower", "upper"))
        ends = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        return Box(variables, scipy.optimize.LinearConstraint(A, *ends))

    @property
    def outputs(self) -> list[str]:
        return [self.objective, *(name for name, _, _ in self.constraints)]

    def feasible(self, values: list[float]) -> bool:
        return bool(values) and all(
            (lower is None or value >= lower) and (upper is None or value <= upper)
            for value, (_, lower, upper) in zip(values[1:], self.constraints, strict=True)
        )

    def level(self, level: Any) -> int:
        """The index of a level that is given by its index or its name."""
        if isinstance(level, str) and level in self.levels:
            return self.levels.index(level)
        if not isinstance(level, numbers.Real) or level not in range(len(self.costs)):
            raise ValueError(f"`level` must be from 0 to {len(self.costs) - 1} or one of {self.levels}, got {level!r}.")
        return int(float(level))

    def span(self, level: int) -> tuple[int, int] | tuple[None, None]:
        """The iterations that a design has before and after a run at this level."""
        if self.checkpoints is None:
            return None, None
        return [0, *self.checkpoints][level], self.checkpoints[level]


@dataclass(frozen=True)
class Policy:
    """How the search goes on. It may change from one opening of a campaign to the next."""

    budget: float
    strategy: str
    model: str
    noisy: bool
    initial: list[int] | None
    seed: int


def differences(stored: Problem, given: Problem) -> list[str]:
    """The names of the arguments in which two problems differ."""
    return [
        name
        for name, value in vars(given).items()
        if name != "space" and json.dumps(getattr(stored, name)) != json.dumps(value)
    ]
