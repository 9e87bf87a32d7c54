"""A campaign's settings."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mfbo.designs._box import Box
from mfbo.designs._pool import Pool

FUNCTION = "function"
"""Stands for a `model=` that is a function, which cannot be stored."""
ERROR_SUFFIXES = ("_se", "_sem", "_stderr")
"""After an output's name, each of these names its standard error."""


@dataclass(frozen=True)
class Objective:
    """`worst` is the worst acceptable value, if the user gave one."""

    name: str
    maximize: bool
    worst: float | None = None

    @property
    def sign(self) -> int:
        """Strategies maximise the objective times this."""
        return 1 if self.maximize else -1


@dataclass(frozen=True, eq=False)
class Problem:
    """What the stored runs mean. Only a revision changes it.

    Attributes:
        rules: The number of non-linear input constraints. A file cannot hold their functions, so `space` may lack them.
        fidelities: Each level's place on a numeric scale, such as its mesh size.
        constraints: The lower and upper limit of each constrained output.
    """

    space: Box | Pool
    rules: int
    costs: list[float]
    levels: list[str]
    checkpoints: list[int] | None
    fidelities: list[float] | None
    objectives: list[Objective]
    constraints: dict[str, tuple[float | None, float | None]]
    chained: bool

    @property
    def top(self) -> int:
        return len(self.costs) - 1

    @property
    def objective(self) -> str:
        """The name of the first objective, which is usually the only one."""
        return self.objectives[0].name

    @property
    def outputs(self) -> list[str]:
        """The objectives, and then the constrained outputs."""
        return [*(each.name for each in self.objectives), *self.constraints]

    @property
    def distances(self) -> list[float] | None:
        """How far each level is from perfection: a falling size itself, or the inverse of a growing count."""
        if self.fidelities is None:
            return None
        first, *_, last = [self.fidelities[0], *self.fidelities]
        if min(self.fidelities) <= 0 or first < last <= 1:  # a share, as in BoTorch, which is perfect at the top
            return [abs(last - each) for each in self.fidelities]
        return [each if last < first else 1 / each for each in self.fidelities]

    @property
    def label_names(self) -> list[str]:
        return list(self.space.labels) if isinstance(self.space, Pool) else []

    @property
    def lacks_rules(self) -> bool:
        return bool(self.rules) and isinstance(self.space, Box) and self.space.rules is None

    def meets_limits(self, level: int, outputs: Mapping[str, Any]) -> bool:
        """Whether a run meets the constraints that it reports. At the top level it must report every output."""
        reported = {name: outputs[name] for name in self.outputs if isinstance(outputs.get(name), float)}
        if len(reported) < (len(self.outputs) if level == self.top else 1):
            return False
        return all(
            (lower is None or reported[name] >= lower) and (upper is None or reported[name] <= upper)
            for name, (lower, upper) in self.constraints.items()
            if name in reported
        )

    def error_names(self, output: str) -> list[str]:
        return [output + suffix for suffix in ERROR_SUFFIXES if output + suffix not in self.outputs]

    def level(self, level: Any) -> int:
        """The index of a level that is given by its index or its name."""
        if isinstance(level, str) and level in self.levels:
            return self.levels.index(level)
        if self.fidelities and not isinstance(level, numbers.Integral) and level in self.fidelities:
            return self.fidelities.index(level)
        if not isinstance(level, numbers.Real) or level not in range(len(self.costs)):
            raise ValueError(f"`level` must be from 0 to {self.top} or one of {self.levels}, got {level!r}.")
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


def plain_ends(ends: Any) -> list[float | None]:
    return [float(end) if math.isfinite(end) else None for end in ends]


def numbered_levels(count: int) -> list[str]:
    return [str(level) for level in range(count)]
