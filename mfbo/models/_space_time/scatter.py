"""The noise in histories, measured from how they zigzag."""

from dataclasses import replace

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time.histories import Runs

EVIDENCE = 20
"""The fewest pairs of bends, over all runs, from which noise is measured."""
BORROWED = 4
"""A run's own estimate is averaged with this many pairs' worth of the typical one."""


def with_scatter(runs: Runs) -> Runs:
    """The runs with their measured noise variances, or unchanged if most histories are smooth.

    A smooth history bends the same way at neighbouring times, and independent noise bends it in opposite ways. So the
    products of neighbouring bends measure the noise, whatever the curve underneath does.
    """
    estimates = [_estimates(*runs.of_run(run)) for run in range(len(runs))]
    counts, sums = np.array([(len(each), each.sum()) for each in estimates]).T
    if counts.sum() < EVIDENCE or np.mean(np.concatenate(estimates) > 0) <= 0.5:
        return runs
    typical = max(0.0, float(np.median(np.repeat(sums / counts.clip(1), counts.astype(int)))))
    variances = (sums.clip(0) + BORROWED * typical) / (counts + BORROWED)
    return replace(runs, data=replace(runs.data, noise=np.repeat(variances, np.diff(runs.edges))))


def _estimates(t: Array, y: Array) -> Array:
    """From each pair of neighbouring bends in a run's later half, a number. Their mean estimates the noise variance."""
    later = (t < CONVERGED) & (np.arange(len(t)) >= min(len(t) // 2, len(t) - 6))
    t, y = t[later], y[later]
    share = (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
    bends = y[1:-1] - y[:-2] - share * (y[2:] - y[:-2])
    weights = 1 + share[:-1] - share[1:]  # one at even times
    return -bends[:-1] * bends[1:] / (weights.mean() if len(weights) else 1.0)
