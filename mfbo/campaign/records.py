"""What a campaign hands out, and what it remembers."""

from dataclasses import dataclass, field
from typing import Any

from mfbo.designs.internal import Array
from mfbo.strategies.situation import Origin, Status


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """A run to make.

    Attributes:
        id: Identifies it in `tell` and `fail`.
        x: The design, with a categorical variable as its position in the choices.
        params: The same by name, with integers and choices as such.
        level: Counted from 0, the cheapest.
        level_name: Its name, or its number as text.
        index: The row of `candidates`, in a pool.
        start, stop: With `checkpoints`, the iterations already made for this design and those to have made afterwards.
    """

    id: int
    x: Array
    params: dict[str, Any] = field(repr=False)
    level: int
    level_name: str = field(repr=False)
    index: int | None = field(repr=False)
    start: int | None = field(repr=False)
    stop: int | None = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and type(other) is type(self) and plain(self) == plain(other)

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Trial):
    """A trial and what became of it.

    Attributes:
        status: `"pending"`, `"done"` or `"failed"`.
        origin: `"initial"` for the initial design, `"chosen"` by the strategy, or `"added"` by the user.
        y: The objective, if the run is done.
        outputs: The objective and the constrained outputs by name.
        feasible: Whether the run is done and meets the outcome constraints.
        curve: With `checkpoints`, the objective at the iterations up to `stop` that this run returned.
        cost: What it was charged, or for a pending run what is held for it.
        reason: Why it failed.
    """

    status: Status
    origin: Origin = field(repr=False)
    y: float | None
    outputs: dict[str, float] = field(repr=False)
    feasible: bool = field(repr=False)
    curve: tuple[float | None, ...] = field(repr=False)
    cost: float
    reason: str | None = field(repr=False)


def plain(trial: Trial) -> dict[str, Any]:
    """The fields of a trial or a run, with `x` as a list."""
    return {**vars(trial), "x": trial.x.tolist()}


@dataclass(frozen=True)
class Row:
    """A run as it is stored. `values` are the objective and the constrained outputs; `curve` has None for NaN."""

    id: int
    x: list[float]
    level: int
    status: Status
    origin: Origin
    cost: float
    values: list[float] = field(default_factory=list)
    curve: list[float | None] = field(default_factory=list)
    reason: str | None = None
