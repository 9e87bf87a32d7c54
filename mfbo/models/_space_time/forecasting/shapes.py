"""Where a run is heading, from the shape of its own history: a trend, ringing and noise.

With time `t` in units of the run's length, the `n` later values of a history are a constant plus a Gaussian process.
Its covariance is a variance times one of the `k` members of a fixed bank,

    trend(t, t') + ringing_variance ringing(t, t') + noise,
    trend(t, t')   = exp(-decay (t + t' - 2)) Matern52((t - t') / lengthscale),
    ringing(t, t') = exp(-decay (t + t' - 2)) exp(-(BANDWIDTH phase)^2 / 2) cos(phase), phase = 2 pi frequency (t - t').

Each member forecasts the constant plus the trend. Its constant and variance are integrated out, and the members'
forecasts are averaged. `r` histories of the same `n` are treated at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import softmax

from mfbo._kriging.correlations import Array
from mfbo.models._space_time import constants
from mfbo.models._space_time.constants import RINGS, START_UP, TRENDS

_PLAIN = product(range(len(TRENDS)), [0], [0], constants.PLAIN_NOISES)
_RINGING = product(constants.RINGING_TRENDS, range(len(RINGS)), constants.RINGING_VARIANCES, constants.RINGING_NOISES)
# For each member: its rows of TRENDS and RINGS, and its two relative variances.
_TREND, _RING, _RINGING_VARIANCE, _NOISE = map(np.array, zip(*_PLAIN, *_RINGING, strict=True))


@dataclass(frozen=True)
class ShapeForecasts:
    """For each history: its present `level` without ringing and noise, its `forecast`, and that forecast's `std`.

    The std is NaN for a history that is too short to have a shape.
    """

    level: Array
    forecast: Array
    std: Array


def forecast_from_shapes(histories: Sequence[tuple[Array, Array]], target: float) -> ShapeForecasts:
    """Forecast the value at the time `target` of each pair of times and values, which end at or before it."""
    counts = np.zeros(len(histories), dtype=int)
    horizons = np.zeros(len(histories))
    offsets = []
    for index, (t, y) in enumerate(histories):
        values, origin = later_values(t, y)
        counts[index] = len(values)
        horizons[index] = min(max((target - origin) / (t[-1] - origin), 1), constants.FARTHEST_HORIZON)
        offsets.append(values - y[-1])
    # Each history is in units of its own movement, since one may be 1e16 and the next 1e-6.
    units = np.array([np.abs(each).max() for each in offsets])
    has_shape = counts >= constants.FEWEST_VALUES
    moves = has_shape & (units > 0)
    found = np.zeros((3, len(histories)))
    for count in np.unique(counts[moves]):
        alike = np.flatnonzero(moves & (counts == count))
        for batch in np.array_split(alike, math.ceil(len(alike) / constants.HISTORIES_AT_ONCE)):
            values = np.array([offsets[index] / units[index] for index in batch])
            found[:, batch] = _average_over_bank(values, horizons[batch])
    level, forecast, std = units * found
    last_values = np.array([y[-1] for _, y in histories])
    return ShapeForecasts(last_values + level, last_values + forecast, np.where(has_shape, std, np.nan))


def later_values(t: Array, y: Array) -> tuple[Array, float]:
    """Up to `MOST_VALUES` evenly spaced values after the start-up, and the time from which the run is counted."""
    if len(t) == 1:
        return y, t[0] - 1
    steps = np.diff(t)
    origin = t[0] - steps[0]
    start = origin + START_UP * (t[-1] - origin)
    step = (t[-1] - start) / np.count_nonzero(t > start)
    if np.ptp(steps) < constants.EVEN_STEPS * step:
        step = float(np.median(steps))
    count = int((t[-1] - start) / step + 1e-9)  # rounding must not lose a whole step
    block = math.ceil(count / constants.MOST_VALUES)
    times = t[-1] - step * np.arange(count // block * block)[::-1]
    return np.interp(times, t, y).reshape(-1, block).mean(axis=1), origin


def _trend(t1: Array, t2: Array) -> Array:
    """Each member's trend covariance between two lists of times."""
    decay, lengthscale = TRENDS.T[..., None, None]
    distance = np.sqrt(5) * np.abs(t1[:, None] - t2) / lengthscale
    return (np.exp(-decay * (t1[:, None] + t2 - 2) - distance) * (1 + distance + distance * distance / 3))[_TREND]


def _ringing(t: Array) -> Array:
    """Each member's ringing covariance."""
    decay, frequency = RINGS.T[..., None, None]
    phase = 2 * np.pi * frequency * (t[:, None] - t)
    return (np.exp(-decay * (t[:, None] + t - 2) - (constants.BANDWIDTH * phase) ** 2 / 2) * np.cos(phase))[_RING]


@dataclass(frozen=True)
class _Bank:
    """All members at `n` times, factorised as `L L'`.

    Attributes:
        whitening: `k x n x n`, `L^-1`.
        ones: `k x n`, `L^-1 1`.
        information: The constant's `k` precisions, `|L^-1 1|^2`.
        log_determinant: Half the log determinants of the covariance and of that precision.
    """

    times: Array
    whitening: Array
    ones: Array
    information: Array
    log_determinant: Array
    log_prior: Array


@lru_cache(maxsize=constants.MOST_VALUES)
def _bank(count: int) -> _Bank:
    t = START_UP + (1 - START_UP) * np.arange(1, count + 1) / count
    identity = np.eye(count)
    noise = _NOISE * np.maximum(_RINGING_VARIANCE, 1)
    K = _trend(t, t) * (1 + constants.TREND_NUGGET * identity) + _RINGING_VARIANCE[:, None, None] * _ringing(t)
    factors = np.linalg.cholesky(K + noise[:, None, None] * identity)
    whitening = np.linalg.inv(factors)
    ones = whitening.sum(axis=2)
    information = np.square(ones).sum(axis=1)
    log_determinant = np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1) + np.log(information) / 2
    # The members without ringing weigh as much as those whose ringing the times resolve.
    is_plain = _RINGING_VARIANCE == 0
    _, frequency = RINGS[_RING].T
    is_resolved = ~is_plain & (frequency * (1 - START_UP) < count / constants.VALUES_PER_PERIOD)
    log_prior = np.full(len(K), -np.inf)
    for group in (is_plain, is_resolved):
        log_prior[group] = -np.log(group.sum())
    return _Bank(t, whitening, ones, information, log_determinant, log_prior)


def _average_over_bank(values: Array, horizons: Array) -> tuple[Array, Array, Array]:
    """The `r` levels, forecasts and stds of `r x n` values, each at its own horizon."""
    count = values.shape[1]
    bank = _bank(count)
    whitened = (values @ bank.whitening.reshape(-1, count).T).reshape(len(values), -1, count)
    intercepts = np.einsum("rkn,kn->rk", whitened, bank.ones) / bank.information
    residuals = whitened - intercepts[..., None] * bank.ones
    squares = np.einsum("rkn,rkn->rk", residuals, residuals) + 1e-200  # an exact fit must still have a logarithm

    def krige(horizon: float, which: np.ndarray | slice) -> tuple[Array, Array]:
        """Each member's mean and variance of the constant plus the trend, for some of the histories."""
        time = np.array([horizon])
        cross = np.einsum("kij,kj->ki", bank.whitening, _trend(time, bank.times)[:, 0])
        unexplained = _trend(time, time).ravel() - np.square(cross).sum(axis=1)
        unexplained += (1 - (cross * bank.ones).sum(axis=1)) ** 2 / bank.information
        mean = intercepts[which] + np.einsum("rkn,kn->rk", residuals[which], cross)
        return mean, squares[which] / (count - 1) * unexplained.clip(constants.LEAST_FORECAST_VARIANCE)

    levels, _ = krige(1.0, slice(None))
    forecasts = np.zeros_like(squares)
    variances = np.zeros_like(squares)
    for horizon in np.unique(horizons):
        which = horizons == horizon
        forecasts[which], variances[which] = krige(horizon, which)
    log_likelihood = -bank.log_determinant - (count - 1) / 2 * np.log(squares)
    # Dividing by its std gives an unsure member little say, however wild its forecast.
    weights = softmax(constants.TEMPERING * log_likelihood + bank.log_prior - np.log(variances) / 2, axis=1)
    forecast = (weights * forecasts).sum(axis=1)
    variance = (weights * (variances + np.square(forecasts - forecast[:, None]))).sum(axis=1)
    return (weights * levels).sum(axis=1), forecast, np.sqrt(variance)
