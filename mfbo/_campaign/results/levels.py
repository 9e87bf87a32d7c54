"""What each level cost, and what it was worth."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from mfbo._campaign.state.snapshot import Snapshot
from mfbo._strategies.state import SearchState, exact_cost

if TYPE_CHECKING:  # it imports torch
    from mfbo._strategies.models import Models

Interval = tuple[float, float]


@dataclass(frozen=True)
class LevelReport:
    """What one level cost, and what it was worth.

    The correlation and the worth are the search model's medians, each with a 90% interval. They are None for the top
    level, and until this level and the top each have three runs that are not all equal.

    Attributes:
        runs: Its finished runs, the `failed` ones included.
        correlation: Pearson's, between its values and the top level's, over the whole space.
        dropped: Whether `strategy="auto"` has stopped using it, for lack of evidence that it predicts the levels above.
        worth: How many times larger the median error of the top level's predictions over the whole space would be, if
            the model were fitted without this level's runs; 1 means that they add nothing to the other levels', as far
            as the objective goes. It is not a saving of cost.
        correlations, correlation_intervals: The same for each of several objectives, by name. The others are then the
            first objective's.
    """

    name: str
    runs: int
    failed: int
    cost: float
    correlation: float | None
    dropped: bool
    worth: float | None = None
    correlations: dict[str, float | None] = field(default_factory=dict, compare=False)
    correlation_interval: Interval | None = None
    worth_interval: Interval | None = None
    correlation_intervals: dict[str, Interval | None] = field(default_factory=dict, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases had no intervals, and 0.1.0 knew one objective."""
        vars(self).update({"correlations": {}, "correlation_intervals": {}} | state)


def level_report(snapshot: Snapshot, level: int) -> LevelReport:
    """The parts of a level's report that need no model."""
    rows = [row for row in snapshot.rows if row.level == level and row.status != "pending"]
    failed = sum(row.status == "failed" for row in rows)
    cost = float(sum(exact_cost(row.cost) for row in rows))
    dropped = level in snapshot.notes["dropped"]
    return LevelReport(snapshot.problem.levels[level], len(rows), failed, cost, None, dropped)


def judged_report(snapshot: Snapshot, level: int, state: SearchState, models: "Models") -> LevelReport:
    """The whole report."""
    from mfbo._strategies.level_figures import correlation_with_top, level_worth

    names = [each.name for each in snapshot.problem.objectives]
    found = {name: correlation_with_top(state, models, level, output) for output, name in enumerate(names)}
    correlations = {name: None if each is None else each.value for name, each in found.items()}
    intervals = {name: None if each is None else each.interval for name, each in found.items()}
    worth = level_worth(state, models, level)
    return replace(
        level_report(snapshot, level),
        correlation=correlations[names[0]],
        correlation_interval=intervals[names[0]],
        correlations=correlations,
        correlation_intervals=intervals,
        worth=None if worth is None else worth.value,
        worth_interval=None if worth is None else worth.interval,
    )


def correlation_words(level: LevelReport) -> str:
    """Empty if there is none yet."""
    parts = []
    for name, value in level.correlations.items():
        if value is not None:
            objective = f" in {name}" if len(level.correlations) > 1 else ""
            parts.append(f"{value:z.2f}{objective}{_probably(level.correlation_intervals.get(name), 'z.2f')}")
    return " and ".join(parts)


def worth_words(level: LevelReport) -> str:
    """Empty if there is none yet."""
    if level.worth is None:
        return ""
    if min(level.worth_interval or [level.worth]) > 100:
        return "over 100 times as large"
    return f"{level.worth:,.1f} times as large{_probably(level.worth_interval, ',.1f')}"


def _probably(interval: Interval | None, style: str) -> str:
    return "" if interval is None else f" (probably {interval[0]:{style}} to {interval[1]:{style}})"
