"""The noise in histories, measured from how they zigzag.

A bend is a value's distance from the line through its two neighbours. A smooth history bends the same way at
neighbouring times, and independent noise bends it in opposite ways. So minus the product of neighbouring bends measures
the noise variance, whatever the curve underneath does.
"""

from dataclasses import replace

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.histories import Histories


def with_measured_noise(histories: Histories) -> Histories:
    """The histories with each run's noise variance, or unchanged if most are smooth."""
    estimates = [variance_estimates(t, y) for t, y in histories]
    counts = np.array([len(each) for each in estimates])
    if counts.sum() < constants.FEWEST_BENDS or np.mean(np.concatenate(estimates) > 0) <= 0.5:
        return histories
    sums = np.array([each.sum() for each in estimates])
    typical = max(0.0, float(np.median(sums.repeat(counts) / counts.repeat(counts))))
    variances = (sums.clip(0) + constants.BORROWED_BENDS * typical) / (counts + constants.BORROWED_BENDS)
    return replace(histories, data=replace(histories.data, noise=variances.repeat(histories.counts)))


def variance_estimates(t: Array, y: Array) -> Array:
    """A number from each pair of neighbouring bends in a run's later half. Their mean estimates the noise variance."""
    first = min(len(t) // 2, len(t) - constants.FEWEST_FOR_NOISE)
    is_used = (np.arange(len(t)) >= first) & (t < CONVERGED)
    t, y = t[is_used], y[is_used]
    position = (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])  # of each time between its neighbours
    bends = y[1:-1] - y[:-2] - position * (y[2:] - y[:-2])
    products = -bends[:-1] * bends[1:]
    expected_at_unit_variance = 1 + position[:-1] - position[1:]
    return products / expected_at_unit_variance.mean() if len(products) else products
