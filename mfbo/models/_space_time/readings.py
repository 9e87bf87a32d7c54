"""Histories as a few rows each: what the run's own shape said of its target at that time, and how sure it was."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time.histories import Runs
from mfbo.models._space_time.shapes import BURN_IN, FEWEST, Outlooks, outlooks

LONG_RUNS, STOPS = 12, 4
"""So many of the longest runs are also read at earlier times: at up to so many of those at which the others stop."""
KNOTS = np.array([0.06, 0.12, 0.2, 0.3, 0.45, 0.65, 1.0])
"""Shares of the longest length at which the typical doubt is measured."""
TRUST = (0.7, 0.3)
"""The prior mean and deviation of the share of a run's own extrapolation that comes true."""


def have_shapes(runs: Runs) -> bool:
    """Whether a typical run that is not among the longest has enough values to be read."""
    sizes = np.diff(runs.edges)
    shorter = runs.stops < runs.stops.max()
    return bool(np.median(sizes[shorter] if shorter.any() else sizes) * (1 - BURN_IN) >= FEWEST + 1)


@dataclass(frozen=True)
class Readings:
    """Rows that are sorted by run and time.

    Attributes:
        kept: Their positions among the runs' observations.
        final: Whether a row shows the target itself, so that only its noise is in doubt.
        latest: Each run's last row.
        knots, typical: Some times, and a typical run's doubt at each.
    """

    kept: np.ndarray
    run: np.ndarray
    times: Array
    final: np.ndarray
    latest: np.ndarray
    level: Array
    extrapolation: Array
    doubt: Array
    knots: Array
    typical: Array

    def values(self, trust: float) -> Array:
        return self.level + trust * self.extrapolation

    def trust(self) -> float:
        """The posterior mean of that share, from how the long runs turned out.

        Their errors are the rows' doubts and an offset for each time, each times a factor that is integrated out.
        """
        ends = self.latest[self.run]
        rows = np.flatnonzero(1.5 * self.times <= self.times[ends])
        if not len(rows) or not (unit := float(np.median(self.doubt[rows]))):
            return TRUST[0]
        shares = np.linspace(TRUST[0] - 3 * TRUST[1], TRUST[0] + 3 * TRUST[1], 37)
        gaps = (self.values(1.0)[ends[rows]] - self.level[rows] - shares[:, None] * self.extrapolation[rows]) / unit
        own, end = ((self.doubt[each] / unit).clip(1e-6, 1e60) for each in (rows, ends[rows]))
        together = (self.times[rows, None] == self.times[rows]) + 0.1 * np.eye(len(rows))
        scores = []
        for factor in np.geomspace(0.1, 1e4, 16):
            for offset in (0.0, factor):
                K = np.diag((min(factor, 10) * own) ** 2 + end**2) + offset**2 * together
                root = np.linalg.cholesky(K)
                squares = np.square(np.linalg.solve(root, gaps.clip(-1e100, 1e100).T)).sum(0)
                scores.append(-np.log(root.diagonal()).sum() - squares / 2 - np.log1p(np.log(factor) ** 2))
        return float(softmax(np.array(scores) - ((shares - TRUST[0]) / TRUST[1]) ** 2 / 2).sum(0) @ shares)


def read(runs: Runs, converged: np.ndarray, target: float) -> Readings:
    """`converged` marks the runs that the user has declared so."""
    finite = np.array([max(1, int((runs.of_run(run)[0] < CONVERGED).sum())) for run in range(len(runs))])
    before = np.array([max(1, int((runs.of_run(run)[0] <= target).sum())) for run in range(len(runs))])
    ends, lengths = runs.edges[:-1] + before - 1, runs.data.s[runs.edges[:-1] + np.minimum(before, finite) - 1]
    longest = np.argsort(-lengths, kind="stable")[:LONG_RUNS].tolist()
    earlier = [_rows_at(runs, run, _stops(lengths), 0.9 * lengths[run]) for run in longest]
    kept = np.unique(np.concatenate([ends, *earlier]))
    run, times = np.searchsorted(runs.edges, kept, side="right") - 1, runs.data.s[kept]
    latest = np.searchsorted(kept, ends)
    settled = np.isin(np.arange(len(kept)), latest[converged & (ends == runs.lasts)]) | (times >= CONVERGED)
    found = _outlooks_at(runs, kept, ~settled, target)
    extrapolation = found.forecast - found.level
    own = np.hypot(found.doubt, TRUST[1] * extrapolation)
    knots, typical = _typical(
        runs, [each for each in longest if lengths[each] > 0.6 * lengths.max()][:5], lengths, target
    )
    shapeless = np.isnan(own)
    own[shapeless] = _movement(runs, longest, times[shapeless])
    final = settled | (times >= target)
    if (open_rows := latest[~final[latest] & ~shapeless[latest] & (own[latest] > 0)]).size:
        ratios = np.log(own[open_rows]) - np.interp(times[open_rows], knots, np.log(typical))
        typical = typical * np.exp(np.median(ratios))
    doubt = np.sqrt(np.where(final & shapeless, 0.0, own).clip(0, 1e150) ** 2 + runs.data.noise[kept])
    times = np.where(settled, np.maximum(times, target), times)
    return Readings(kept, run, times, final, latest, found.level, extrapolation, doubt, knots, typical)


def _stops(lengths: Array) -> Array:
    """Runs can be compared only at common times. With no short runs, these are where some might stop."""
    short = lengths[lengths < 0.9 * lengths.max()]
    if len(np.unique(short)) > STOPS:
        return np.quantile(short, (np.arange(STOPS - 1) + 0.5) / (STOPS - 1), method="nearest")
    return np.unique(short) if len(short) else lengths.max() * KNOTS[2:5]


def _rows_at(runs: Runs, run: int, times: Array, below: float) -> np.ndarray:
    rows = runs.nearest(run, times[times < below])
    return rows[runs.data.s[rows] < below]


def _outlooks_at(runs: Runs, rows: np.ndarray, wanted: np.ndarray, target: float) -> Outlooks:
    """From each row's run up to that row. One that is not `wanted` is its own value, beyond doubt."""
    parts = np.array([runs.data.y[rows], runs.data.y[rows], np.zeros(len(rows))])
    firsts = runs.edges[np.searchsorted(runs.edges, rows, side="right") - 1]
    spans = [slice(first, row + 1) for first, row in zip(firsts[wanted], rows[wanted], strict=True)]
    if spans:
        found = outlooks([(runs.data.s[span], runs.data.y[span]) for span in spans], target)
        parts[:, wanted] = found.level, found.forecast, found.doubt
    return Outlooks(*parts)


def _movement(runs: Runs, longest: list[int], times: Array) -> Array:
    """How far the long runs still moved after these times."""
    gaps = [np.interp(times, *runs.of_run(run)) - runs.data.y[runs.lasts[run]] for run in longest]
    return np.quantile(np.abs(gaps), 0.75, axis=0)


def _typical(runs: Runs, chosen: list[int], lengths: Array, target: float) -> tuple[Array, Array]:
    """The median doubt of some long runs, at times over their whole length. It never grows with time."""
    knots = np.unique(np.r_[lengths.max() * KNOTS, _stops(lengths)])
    rows = np.array([runs.nearest(run, np.minimum(knots, lengths[run])) for run in chosen or [int(lengths.argmax())]])
    found = _outlooks_at(runs, rows.ravel(), runs.data.s[rows.ravel()] < CONVERGED, target)
    doubts = np.median(np.hypot(found.doubt, TRUST[1] * (found.forecast - found.level)).reshape(rows.shape), axis=0)
    doubts = np.where(np.isnan(doubts), _movement(runs, chosen or [int(lengths.argmax())], knots), doubts)
    floor = 1e-9 * (doubts.max() or np.abs(runs.data.y).max() or 1.0)
    return knots, np.maximum.accumulate(doubts[::-1])[::-1].clip(floor)
