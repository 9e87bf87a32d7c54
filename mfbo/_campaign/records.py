"""What a campaign hands out, and what it remembers."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from mfbo._strategies.state import Origin, Status
from mfbo.designs._variables import Array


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
        labels: That row's labels, such as a sample's name.
    """

    id: int
    x: Array
    params: dict[str, Any] = field(repr=False)
    level: int
    level_name: str = field(repr=False)
    index: int | None = field(repr=False)
    start: int | None = field(repr=False)
    stop: int | None = field(repr=False)
    labels: dict[str, Any] = field(default_factory=dict, repr=False)

    def __eq__(self, other: object) -> bool:
        untimed = {"started": None, "ended": None}
        return (
            isinstance(other, Trial) and type(other) is type(self) and plain(self) | untimed == plain(other) | untimed
        )

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Trial):
    """A trial and what became of it. Two runs that differ only in their times are equal.

    Attributes:
        status: `"pending"`, `"done"` or `"failed"`.
        origin: `"initial"` for the initial design, `"chosen"` by the strategy, or `"added"` by the user.
        y: The objective, if the run is done and reported it; of several objectives, the first.
        outputs: All that it reported, by name.
        feasible: Whether the run is done, lies in the search space, and meets the constraints that its level reports.
        curve: With `checkpoints`, the objective at the iterations up to `stop` that this run returned.
        cost: What it was charged, or for a pending run what is held for it.
        reason: Why it failed.
        started, ended: In UTC. With ask and tell, they are the times of those calls. An added run has neither.
    """

    status: Status
    origin: Origin = field(repr=False)
    y: float | None
    outputs: dict[str, Any] = field(repr=False)
    feasible: bool = field(repr=False)
    curve: tuple[float | None, ...] = field(repr=False)
    cost: float
    reason: str | None = field(repr=False)
    started: datetime | None = field(default=None, repr=False)
    ended: datetime | None = field(default=None, repr=False)


class Params(dict[str, Any]):
    """A candidate's variables by name. Its labels are not listed, but can be looked up like its other columns."""

    def __init__(self, variables: Any = (), labels: dict[str, Any] | None = None) -> None:
        super().__init__(variables)
        self._labels = labels or {}

    def __missing__(self, name: str) -> Any:
        return self._labels[name]


@dataclass(frozen=True)
class Amendment:
    """A change to what a campaign had recorded.

    Attributes:
        time: In UTC.
        action: `"correct"`, `"remove"`, `"retry"`, `"revise"`, or `"tell"` with another design than the one asked for.
            From the commands also `"reread"`, `"set aside"`, and `"solver"` for a change to the solver.
        id: The trial's, or None for a change to the problem or the solver.
        before: What was replaced: the fields of the `Run`, or the settings that changed.
    """

    time: datetime
    action: str
    id: int | None
    before: dict[str, Any]


def plain(record: Trial | Amendment) -> dict[str, Any]:
    """The fields as JSON can hold them."""
    fields = {name: value.isoformat() if isinstance(value, datetime) else value for name, value in vars(record).items()}
    return fields | {"x": record.x.tolist()} if isinstance(record, Trial) else fields


@dataclass(frozen=True)
class Row:
    """A run as it is stored.

    Attributes:
        stated: Its level's stated cost at the time.
        curves: Each objective's history, with None for NaN.
        start: With checkpoints, the iterations that the design had before.
        attempts: How often `minimize` has started it and not seen its end.
        queued: Whether it is pending again, and the next ask must hand it out.
        breaks_rules: The verdict of the non-linear input constraints, for readers that lack their functions.
        folder: Where `mfbo run` made it; from the campaign file's folder, if it lies under that.
        attempt: The token of its latest attempt there.
        solver: The digest of the solver that made it.
    """

    id: int
    x: list[float]
    level: int
    status: Status
    origin: Origin
    cost: float
    stated: float
    outputs: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, list[float | None]] = field(default_factory=dict)
    reason: str | None = None
    start: int | None = None
    started: str | None = None
    ended: str | None = None
    attempts: int = 0
    queued: bool = False
    breaks_rules: bool = False
    folder: str | None = None
    attempt: str | None = None
    solver: str | None = None
