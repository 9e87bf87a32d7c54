"""The cache of a search, whose runs arrive one at a time.

A level's choices and hyperparameters are renewed only now and then, and in between the model is conditioned on the new
runs. When they are renewed depends on the runs alone, so a campaign that is reloaded gets the same model.
"""

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfbo._hierarchy import constants
from mfbo._hierarchy.choice import Chain
from mfbo._hierarchy.fit import Cache
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.links.posterior import sample_links
from mfbo._hierarchy.observations import Observations, match_rows


@dataclass
class StoredFit:
    """The chains up to one level, under their digest."""

    digest: int
    chains: list[Chain]

    @cached_property
    def links(self) -> list[LinkDraws]:
        return sample_links(self.chains[0].fits)


StoredFits = dict[tuple, StoredFit]


class SearchCache(Cache):
    """For observations in the order of their runs, of which the largest outputs matter most.

    Args:
        runs: Those to be fitted.
        stored: The latest fits, which it reads and updates.
        names: One for each level. Hierarchies whose lowest levels have the same names share those levels' fits.
    """

    def __init__(self, runs: Observations, stored: StoredFits, names: Sequence[Hashable]) -> None:
        self._stored = stored
        self._keys = [tuple(names[: level + 1]) for level in range(len(names))]
        # A level is also due whenever one below it is.
        self._runs_then = np.maximum.accumulate([last_renewal(runs, level) for level in range(len(names))])

    def rows_to_fit(self, data: Observations, level: int) -> Observations:
        return thinned(data[np.arange(self._runs_then[level])], level)

    def rows_to_keep(self, data: Observations) -> Observations:
        return thinned(data, None)

    def fingerprint(self, rows: Observations, level: int) -> bytes:
        return rows.tobytes()

    def recall(self, level: int, digest: int, rows: Observations, below: Chain) -> list[Chain] | None:
        stored = self._stored.get(self._keys[level])
        return stored.chains if stored and stored.digest == digest else None

    def store(self, level: int, digest: int, chains: list[Chain]) -> None:
        self._stored[self._keys[level]] = StoredFit(digest, chains)

    def links(self) -> list[LinkDraws]:
        """After a fit, the members of its links. They are renewed with the top level."""
        return self._stored[self._keys[-1]].links


def last_renewal(data: Observations, level: int) -> int:
    """How many runs there were when this level was last due for a fit."""
    rows = np.flatnonzero(data.s == level)
    if not len(rows):
        return 0 if level else len(data)
    x, y = data.x[rows], data.y[rows]
    counts = np.arange(1, len(rows) + 1)
    more_rows = np.diff(np.floor(np.log(counts) / np.log(constants.GROWTH)), prepend=-1) > 0
    spans = np.maximum.accumulate(y) - np.minimum.accumulate(y)
    needed = np.where(counts > constants.FEW_ROWS, (constants.GROWTH - 1) * spans, 0)
    wider_span = np.diff(spans, prepend=0) > needed
    # An input that starts to vary can no longer be ignored, and a repeated design can show noise.
    varying_inputs = np.logical_or.accumulate(x != x[0]).sum(1)
    new_input = np.diff(varying_inputs, prepend=0) > 0
    return int(rows[more_rows | wider_span | new_input | _repeats(x)][-1]) + 1


def _repeats(x: np.ndarray) -> np.ndarray:
    """Marks the rows that equal an earlier one."""
    return ~np.isin(np.arange(len(x)), np.unique(x, axis=0, return_index=True)[1])


def thinned(data: Observations, fitted_level: int | None) -> Observations:
    """Sorted observations with at most `FITTED_ROWS` at the level being fitted, and `KEPT_ROWS` at the others.

    A level keeps its two extremes first, then its repeats, its best third and the designs of the levels above, and then
    a random rest.
    """
    keep = np.ones(len(data), dtype=bool)
    levels = np.unique(data.s)
    for level in levels[::-1]:
        rows = np.flatnonzero(data.s == level)
        limit = constants.FITTED_ROWS if level == fitted_level else constants.KEPT_ROWS
        if level > levels[0]:
            limit = min(limit, constants.KEPT_UPPER_ROWS // (len(levels) - 1))
        if len(rows) <= limit:
            continue
        x = data.x[rows]
        ranked = data.y[rows].argsort(kind="stable")
        priority = np.array([zlib.crc32(design.tobytes()) for design in x]) / 2**32  # random, yet a design's own
        priority[ranked[-limit // 3 :]] += 1
        priority[match_rows(x, data.x[keep & (data.s > level)]) >= 0] += 1
        priority[match_rows(x, x[_repeats(x)]) >= 0] += 2
        priority[ranked[[0, -1]]] += 5
        keep[rows[priority.argsort()[:-limit]]] = False
    return data[keep].distinct()[0]
