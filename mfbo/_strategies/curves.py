"""What a checkpoint campaign reads from its runs' histories: which of them diverge. Larger values are better."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfbo._strategies.constants import FAR_BEHIND, MIN_PEERS, SPREAD_QUANTILE, STEP_GROWTH
from mfbo._strategies.state import Entry
from mfbo.designs._variables import Array


def with_divergence(entries: Sequence[Entry], checkpoints: Sequence[int]) -> list[Entry]:
    """Mark the unfinished runs that clearly diverge. Each counts with its worst recent value, however it swings."""
    top = len(checkpoints) - 1
    judged = {
        row: each
        for row, each in enumerate(entries)
        if each.status == "done" and each.level < top and not np.isnan(each.values[0])
    }
    runs = list(judged.values())
    limits = [_far_behind(np.array([each.values[0] for each in runs if each.level == level])) for level in range(top)]
    marked = list(entries)
    for (row, entry), history in zip(judged.items(), _whole_histories(runs, checkpoints), strict=True):
        if (worst := _diverged_value(history, limits[entry.level])) is not None:
            marked[row] = replace(
                entry, values=[worst, *entry.values[1:]], curves=[[], *entry.curves[1:]], abandoned=True
            )
    return marked


def _far_behind(values: Array) -> float:
    """The value below which a run is far behind those at its level."""
    if len(values) < MIN_PEERS:
        return -np.inf
    median = np.median(values)
    return median - FAR_BEHIND * np.quantile(np.abs(values - median), SPREAD_QUANTILE, method="lower")


def _whole_histories(entries: Sequence[Entry], checkpoints: Sequence[int]) -> list[Array]:
    """For each finished run, its design's values from all its runs, up to that run's checkpoint."""
    by_design: dict[bytes, dict[int, float]] = {}
    for entry in sorted(entries, key=lambda each: each.level):
        curve = entry.curves[0] or [entry.values[0]]
        first = checkpoints[entry.level] - len(curve) + 1
        by_design.setdefault(entry.u.tobytes(), {}).update(enumerate(curve, first))
    return [
        np.array([value for t, value in sorted(by_design[each.u.tobytes()].items()) if t <= checkpoints[each.level]])
        for each in entries
    ]


def _diverged_value(history: Array, limit: float) -> float | None:
    """The worst value of the last third, if it is far behind and a record, and the steps grow.

    Growing steps alone would not do, as many solvers start slowly, and a late drop begins with them too.
    """
    steps = np.abs(np.diff(history))
    third = len(steps) // 3
    if third < 2:
        return None
    worst = float(history[-third:].min())
    growing = np.median(steps[-third:]) > STEP_GROWTH * np.median(steps[-2 * third : -third])
    return worst if growing and worst < min(limit, history[:-third].min()) else None
