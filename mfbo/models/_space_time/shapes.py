"""Where a run is heading, from the shape of its own history: a trend, ringing and noise.

The later part of a history is a constant plus a Gaussian process, with one of many covariances that are all fixed in
units of the run's length. Each one's constant and variance are integrated out, and the forecasts are averaged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import softmax

from mfbo._kriging.correlations import Array

BURN_IN = 0.25
"""The share of a history that is start-up, and is left out."""
FEWEST, MOST = 3, 24
"""A history with fewer later values has no shape. One with more is averaged in blocks."""
TEMPER = 0.4
"""The power of the likelihood. No real history is one of these processes, so none may win outright."""

# A trend has a rate of decay and a time range; ringing has a rate of decay, zero for a limit cycle, and a frequency.
TRENDS = np.array(list(product((0.5, 1.5, 4, 10), (0.15, 0.6, 3, 20))))
RINGS = np.array(list(product((0, 1.5, 5), np.geomspace(1.2, 12, 8))))
# A covariance is a trend, a ringing, the ringing's variance over the trend's, and the noise's over the larger of them.
PLAIN = list(product(range(len(TRENDS)), [0], [0], (1e-8, 1e-5, 1e-3, 0.03, 1, 100)))
RINGING = list(product(range(1, len(TRENDS), 2), range(len(RINGS)), (0.01, 1, 1e3), (1e-6, 1e-3, 0.1)))
MEMBERS = np.array(PLAIN + RINGING)
TREND, RING = MEMBERS[:, 0].astype(int), MEMBERS[:, 1].astype(int)


@dataclass(frozen=True)
class Outlooks:
    """For each history: its present `level` without ringing and noise, its `forecast`, and that forecast's `doubt`.

    The doubt is a standard deviation, and NaN for a history that is too short to have a shape.
    """

    level: Array
    forecast: Array
    doubt: Array


def _trend(a: Array, b: Array) -> Array:
    """Each trend's covariance between two lists of times, which is one at time 1."""
    rate, length = TRENDS.T[..., None, None]
    r = np.sqrt(5) * np.abs(a[:, None] - b) / length
    return np.exp(-rate * (a[:, None] + b - 2) - r) * (1 + r + r * r / 3)


@dataclass(frozen=True)
class _Bank:
    """All covariances at `n` times: their `k x n x n` inverse factors, those times ones, and their prior weights."""

    times: Array
    whitening: Array
    ones: Array
    log_scale: Array
    log_prior: Array


@lru_cache(maxsize=MOST)
def _bank(count: int) -> _Bank:
    t = BURN_IN + (1 - BURN_IN) * np.arange(1, count + 1) / count
    rate, frequency = RINGS.T[..., None, None]
    phase = 2 * np.pi * frequency * (t[:, None] - t)
    rings = np.exp(-rate * (t[:, None] + t - 2) - (0.15 * phase) ** 2 / 2) * np.cos(phase)  # the bands fill the grid
    ringing, noise = MEMBERS[:, 2:].T[..., None, None]
    K = _trend(t, t)[TREND] * (1 + 1e-10 * np.eye(count)) + ringing * rings[RING]
    factors = np.linalg.cholesky(K + noise * np.maximum(ringing, 1) * np.eye(count))
    whitening = np.linalg.inv(factors)
    ones = whitening.sum(2)
    log_scale = np.log(factors.diagonal(axis1=1, axis2=2)).sum(1) + np.log(np.square(ones).sum(1)) / 2
    plain = MEMBERS[:, 2] == 0
    resolved = ~plain & (RINGS[RING, 1] * (1 - BURN_IN) < count / 3)
    log_prior = np.select([plain, resolved], [-np.log(plain.sum()), -np.log(max(resolved.sum(), 1))], -np.inf)
    return _Bank(t, whitening, ones, log_scale, log_prior)


def _later_values(t: Array, y: Array) -> tuple[Array, float]:
    """Up to `MOST` evenly spaced values, and the time from which the run is counted."""
    origin = t[0] - (t[1] - t[0] if len(t) > 1 else 1.0)
    start = origin + BURN_IN * (t[-1] - origin)
    step = (t[-1] - start) / max(int((t > start).sum()), 1)
    step = float(np.median(np.diff(t))) if len(t) > 1 and np.ptp(np.diff(t)) < 1e-6 * step else step
    count = int((t[-1] - start) / step + 1e-9)
    block = -(-count // MOST) or 1
    values = np.interp(t[-1] - step * np.arange(count // block * block)[::-1], t, y)
    return values.reshape(-1, block).mean(1), origin


def _members(values: Array, horizons: Array) -> tuple[Array, Array, Array, Array]:
    """Under each covariance, `r x k` levels, forecasts, variances and log weights of `r x n` histories."""
    count = values.shape[1]
    bank = _bank(count)
    information = np.square(bank.ones).sum(1)
    whitened = (values @ bank.whitening.reshape(-1, count).T).reshape(len(values), -1, count)
    constants = np.einsum("rkn,kn->rk", whitened, bank.ones) / information
    residuals = whitened - constants[..., None] * bank.ones
    squares = np.einsum("rkn,rkn->rk", residuals, residuals) + 1e-200

    def at(horizon: float, rows: np.ndarray | slice) -> tuple[Array, Array]:
        time = np.array([horizon])
        cross = np.einsum("kij,kj->ki", bank.whitening, _trend(time, bank.times)[TREND, 0])
        left = _trend(time, time)[TREND, 0, 0] - np.square(cross).sum(1)
        left += (1 - (cross * bank.ones).sum(1)) ** 2 / information
        variances = squares[rows] / (count - 1) * left.clip(1e-12)
        return constants[rows] + np.einsum("rkn,kn->rk", residuals[rows], cross), variances

    forecasts, variances = np.zeros_like(squares), np.zeros_like(squares)
    for horizon in np.unique(horizons):
        forecasts[horizons == horizon], variances[horizons == horizon] = at(horizon, horizons == horizon)
    fits = -bank.log_scale - (count - 1) / 2 * np.log(squares)
    return at(1.0, slice(None))[0], forecasts, variances, TEMPER * fits + bank.log_prior


def outlooks(histories: Sequence[tuple[Array, Array]], target: float) -> Outlooks:
    """Forecast the value at the time `target` of each pair of times and values, which end at or before it."""
    windows = [_later_values(t, y) for t, y in histories]
    counts, last = np.array([len(values) for values, _ in windows]), np.array([y[-1] for _, y in histories])
    lengths = np.array([t[-1] - origin for (t, _), (_, origin) in zip(histories, windows, strict=True)])
    horizons = np.clip((target - np.array([origin for _, origin in windows])) / lengths, 1, 1e3)
    # Each history is in units of its own movement, since one may be 1e16 and the next 1e-6.
    units = np.array([np.abs(values - end).max(initial=0) for (values, _), end in zip(windows, last, strict=True)])
    found = np.zeros((3, len(windows)))
    shaped = (counts >= FEWEST) & (units > 0)
    for count in np.unique(counts[shaped]):
        same = np.flatnonzero(shaped & (counts == count))
        for rows in np.array_split(same, -(-len(same) // 32)):
            values = np.array([(windows[row][0] - last[row]) / units[row] for row in rows])
            found[:, rows] = _averaged(*_members(values, horizons[rows]))
    level, forecast, doubt = units * found
    return Outlooks(last + level, last + forecast, np.where(counts >= FEWEST, doubt, np.nan))


def _averaged(levels: Array, forecasts: Array, variances: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """A member that is unsure has little to say, however wild its forecast."""
    weights = softmax(log_weights - np.log(variances) / 2, axis=1)
    level, forecast = (weights * levels).sum(1), (weights * forecasts).sum(1)
    return level, forecast, np.sqrt((weights * (variances + np.square(forecasts - forecast[:, None]))).sum(1))
