"""What a checkpoint campaign reads from its runs' histories."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfbo._strategies.state import Entry

FAR_BEHIND, PEERS = 10.0, 5
"""A run is far behind once it is this many spreads worse than the median of at least so many at its level."""
GROWTH = 2.0
"""A diverging run's steps are this many times larger in its last third than in the third before."""


def _whole_curves(entries: Sequence[Entry], checkpoints: Sequence[int]) -> list[dict[int, float]]:
    """For each finished run, its design's values by iteration, up to that run's checkpoint."""
    known: dict[bytes, dict[int, float]] = {}
    for entry in sorted(entries, key=lambda each: each.level):
        curve, stop = entry.curves[0] or [entry.values[0]], checkpoints[entry.level]
        known.setdefault(entry.u.tobytes(), {}).update(zip(range(stop - len(curve) + 1, stop + 1), curve, strict=True))
    return [
        {t: value for t, value in sorted(known[each.u.tobytes()].items()) if t <= checkpoints[each.level]}
        for each in entries
    ]


def with_divergence(entries: Sequence[Entry], checkpoints: Sequence[int]) -> list[Entry]:
    """Mark the unfinished runs that are clearly diverging. Each counts with its worst recent value, however it swings.

    Growing steps alone would not do, as many solvers start slowly, and a late drop begins with them too.
    """
    found = list(entries)
    rows = [k for k, each in enumerate(found) if each.status == "done" and each.level < len(checkpoints) - 1]
    rows = [k for k in rows if not np.isnan(found[k].values[0])]
    values = {
        level: np.array([found[k].values[0] for k in rows if found[k].level == level])
        for level in range(len(checkpoints))
    }
    limits = {}
    for level, own in ((level, own) for level, own in values.items() if len(own) >= PEERS):
        spread = np.quantile(np.abs(own - np.median(own)), 0.75, method="lower")
        limits[level] = np.median(own) - FAR_BEHIND * spread
    for row, curve in zip(rows, _whole_curves([found[k] for k in rows], checkpoints), strict=True):
        entry, history = found[row], np.array(list(curve.values()))
        third = (len(history) - 1) // 3
        if third > 1 and (worst := history[-third:].min()) < min(
            limits.get(entry.level, -np.inf), history[:-third].min()
        ):
            steps = np.abs(np.diff(history))
            if np.median(steps[-third:]) > GROWTH * np.median(steps[-2 * third : -third]):
                values_now, curves = [float(worst), *entry.values[1:]], [[], *entry.curves[1:]]
                found[row] = replace(entry, values=values_now, curves=curves, abandoned=True)
    return found
