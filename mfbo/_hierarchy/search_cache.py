"""The hierarchy for a search, whose runs arrive one at a time.

A level's choices and hyperparameters are renewed only now and then, and in between the model is conditioned on the new
runs. When they are renewed depends on the runs alone, so a campaign that is reloaded gets the same model.
"""

import hashlib
import zlib

import numpy as np

from mfbo._hierarchy.choice import Chain, Choices, add_level, with_top_read
from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._kriging.threads import threads_for

GROWTH = 1.15
"""A level is fitted again once the number or the range of its values has grown by about this factor."""
FEW_ROWS = 50
"""Up to this many, any value beyond all the others renews the fit, as it can change the warp."""
FITTED_ROWS, KEPT_ROWS = 120, 600
"""The most runs of one level that its hyperparameters are fitted to, and that the search is conditioned on."""


class SearchCache:
    """Fits hierarchies, and remembers the latest fits of each."""

    def __init__(self) -> None:
        self._known: dict[tuple, tuple[bytes, list[Chain]]] = {}

    def fit(self, name: tuple, data: Observations, options: Choices) -> tuple[LevelFit, ...]:
        """Fit observations that are in the order of their runs, and whose `s` counts the levels from zero.

        Args:
            name: Tells the hierarchies apart. It has an entry for each level, after any that they share.
            data: Larger outputs are the ones that matter most.
            options: What may be chosen.
        """
        chains, digest, moment, count = [Chain()], hashlib.blake2b(), 0, len(options.noise)
        with threads_for(min(len(data), KEPT_ROWS)):
            for level in range(count):
                moment = max(moment, _last_renewal(data, level))
                then = _thinned(data[np.arange(moment)], level, FITTED_ROWS)
                digest.update(repr((options.tails, options.links, options.kernels, options.noise[level])).encode())
                digest.update(b"".join(part.tobytes() for part in (then.x, then.s, then.y, then.noise)))
                key = name[: len(name) - count + level + 1]
                if key not in self._known or self._known[key][0] != digest.digest():
                    conditioned = [chain.given(then) for chain in chains]
                    self._known[key] = digest.digest(), add_level(conditioned, then, options)
                chains = self._known[key][1]
            return with_top_read(chains[0].given(_thinned(data, count, KEPT_ROWS)).fits, options)


def _last_renewal(data: Observations, level: int) -> int:
    """How many runs there were when this level was last due for a fit."""
    rows = np.flatnonzero(data.s == level)
    if not len(rows):
        return len(data)
    y, counts = data.y[rows], np.arange(1, len(rows) + 1)
    grown = np.diff(np.floor(np.log(counts) / np.log(GROWTH)), prepend=-1) > 0
    widths = np.maximum.accumulate(y) - np.minimum.accumulate(y)
    record = np.diff(widths, prepend=0) > np.where(counts > FEW_ROWS, (GROWTH - 1) * widths, 0)
    # A repeated design can show noise, and an input that starts to vary can no longer be ignored.
    x = data.x[rows]
    varies = np.diff(np.logical_or.accumulate(x != x[0]).sum(1), prepend=0) > 0
    return int(rows[grown | record | varies | _repeats(x)][-1]) + 1


def _repeats(x: np.ndarray) -> np.ndarray:
    """Marks the rows that equal an earlier one."""
    return ~np.isin(np.arange(len(x)), np.unique(x, axis=0, return_index=True)[1])


def _thinned(data: Observations, level: int, most: int) -> Observations:
    """Sorted observations with at most `most` rows at `level`, and `KEPT_ROWS` at the others.

    A level keeps the designs of the levels above, its extremes, repeats and best third, and a random rest.
    """
    keep = np.ones(len(data), dtype=bool)
    for index in np.unique(data.s)[::-1]:
        rows, limit = np.flatnonzero(data.s == index), most if index == level else KEPT_ROWS
        if len(rows) > limit:
            x, ranked = data.x[rows], data.y[rows].argsort(kind="stable")
            priority = np.array([zlib.crc32(design.tobytes()) for design in x]) / 2**32
            priority[ranked[-limit // 3 :]] += 1
            priority[match_rows(x, data.x[keep & (data.s > index)]) >= 0] += 1
            priority[match_rows(x, x[_repeats(x)]) >= 0] += 2
            priority[ranked[[0, -1]]] += 5
            keep[rows[priority.argsort()[:-limit]]] = False
    return data[keep].distinct()[0]
