"""The kriging system of the runs' own forecasts, and its fit.

A forecast is the target, plus an error that similar designs share, plus an error of its own. The target is a smooth
response plus a part that is peculiar to the design.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression, training_nugget
from mfbo._kriging.search import minimise

COMMON, RANGE_RATIO, TIME_RANGE = 0.3, 0.6, 0.7
"""Of the shared error: the part that all designs have, its ranges over the response's, and its range in log time."""
ORDINARY = 3.0
"""Beyond this many scales from the median, a run's value is its own affair, and does not bend the response."""
WIDENING = 2.0
"""On all standard deviations. A few full runs fix the errors' sizes only roughly, and the errors have heavy tails."""
# Log deviations: the response; its peculiar part, relative to it; the shared error and the own one, relative to the
# doubts; and the factors on the two kinds of `oddities`. The priors are Student's, with four degrees of freedom.
CENTRE, WIDTH = np.log([1.0, 0.1, 0.5, 0.7, 0.5, 0.5]), np.array([2.0, 1.5, 1.0, 0.4, 1.5, 1.0])
BOUNDS = np.array([(-12.0, 10.0), (-12.0, 3.0), (-6.0, 20.0), (-3.0, 6.0), (-8.0, 1.0), (-8.0, 2.0)])


@dataclass(frozen=True)
class Sizes:
    family: Family
    theta: Array
    logs: Array

    @property
    def variances(self) -> Array:
        """Of the response and of its peculiar part; and the factors on the squared doubts, shared and own."""
        response, peculiar, shared, own = np.exp(2 * self.logs[:4])
        return np.array([response, response * peculiar, shared, own])


@dataclass(frozen=True)
class OutlookSystem:
    """`N x d` designs in the unit box, and `n` standardised rows.

    Attributes:
        typical: A typical run's doubt at each row's time.
        latest: Each run's last row.
    """

    u: Array
    run: np.ndarray
    log_times: Array
    y: Array
    doubt: Array
    typical: Array
    final: np.ndarray
    latest: np.ndarray

    @cached_property
    def amplitude(self) -> Array:
        return self.typical * ~self.final

    @cached_property
    def oddities(self) -> Array:
        """`2 x N` squares: of how far off each run is, and how restless. Either may make it less like the others."""
        return np.array([(self.y[self.latest] ** 2 - ORDINARY**2).clip(0), self.doubt[self.latest] ** 2])

    def excess(self, sizes: Sizes) -> Array:
        """What that adds to each run's peculiar variance."""
        return np.exp(2 * sizes.logs[4:]) @ self.oddities

    @cached_property
    def _in_time(self) -> Array:
        return np.outer(self.amplitude, self.amplitude) * MATERN52.matrix(self.log_times[:, None] / TIME_RANGE)[0]

    @cached_property
    def _membership(self) -> Array:
        return np.equal.outer(self.run, np.arange(len(self.u))).astype(float)

    def jitter(self, sizes: Sizes) -> Array:
        response, peculiar, shared, own = sizes.variances
        prior = response + peculiar + self.excess(sizes)[self.run] + shared * self.amplitude**2
        return np.where(self.final, 1.0, own) * self.doubt**2 + 100 * training_nugget(None, len(self.y)) * prior

    def evaluate(self, sizes: Sizes, widening: float = 1.0) -> tuple[Regression, float, Array]:
        """The solved system, its loss, and the loss's gradient in `theta` and `logs`."""
        (response, peculiar, shared, own), pairs = sizes.variances, np.ix_(self.run, self.run)
        R, pull_response = sizes.family.matrix(self.u, sizes.theta)
        G, pull_error = MATERN52.matrix(self.u * np.exp(-sizes.theta) / RANGE_RATIO)
        across = COMMON + (1 - COMMON) * G
        K = (response * R + np.diag(peculiar + self.excess(sizes)))[pairs] + shared * across[pairs] * self._in_time
        K.flat[:: len(K) + 1] += self.jitter(sizes)
        regression = Regression(widening * K, np.ones((len(K), 1)), self.y, Prior.jeffreys(1))
        slope = regression.slope(1.0)
        per_run, errors = (self._membership.T @ each @ self._membership for each in (slope, slope * self._in_time))
        apart = peculiar * per_run.trace()
        changes = [response * np.vdot(per_run, R) + apart, apart, shared * np.vdot(errors, across)]
        changes.append(own * slope.diagonal() @ (self.doubt**2 * ~self.final))
        changes.extend(np.exp(2 * sizes.logs[4:]) * (self.oddities @ per_run.diagonal()))
        (cost, pull), scores = sizes.family.penalty(sizes.theta), (sizes.logs - CENTRE) / WIDTH
        cost += 2.5 * np.log1p(np.square(scores) / 4).sum()
        scores *= 5 / (4 + np.square(scores))
        ranges = pull_response(response * per_run) + pull_error(shared * (1 - COMMON) * errors) + pull
        return regression, regression.loss(1.0) + cost, np.r_[ranges, 2 * np.array(changes) + scores / WIDTH]


def fit_sizes(system: OutlookSystem, families: Sequence[Family]) -> Sizes:
    fits: list[tuple[Sizes, float]] = []
    for family in families:
        start = replace(fits[0][0], family=family) if fits else Sizes(family, family.start, _first_logs(system))
        shifts = (-1.2, -0.6) if fits else (-1.0, 0.0, 1.0)
        starts = [replace(start, theta=np.clip(start.theta + shift, *family.bounds.T)) for shift in shifts]
        fits.append(_descend(system, min(starts, key=lambda sizes: system.evaluate(sizes)[1])))
    return min(fits, key=lambda fit: fit[1])[0]


def _first_logs(system: OutlookSystem) -> Array:
    """The shared error starts large enough for what the long runs showed."""
    earlier = np.flatnonzero((system.latest[system.run] != np.arange(len(system.y))) & (system.amplitude > 0))
    misses = np.abs(system.y - system.y[system.latest[system.run]])[earlier] / system.amplitude[earlier]
    return np.r_[
        CENTRE[:2], np.log(max(float(np.median(misses)) if len(misses) else 0.0, np.exp(CENTRE[2]))), CENTRE[3:]
    ]


def _descend(system: OutlookSystem, start: Sizes) -> tuple[Sizes, float]:
    def unpack(point: Array) -> Sizes:
        return Sizes(start.family, point[: -len(CENTRE)], point[-len(CENTRE) :])

    bounds, first = np.vstack([start.family.bounds, BOUNDS]), np.r_[start.theta, start.logs]
    point, loss = minimise(lambda point: system.evaluate(unpack(point))[1:], first, bounds, 1e-2, 80)
    return unpack(point), loss


def widening(runs: int, dim: int) -> float:
    """The factor on all variances. With few runs it is that from the variance's mode to its mean, if that is more."""
    seen = max(1.5, (runs - 1) / 2)
    return max(WIDENING**2, seen / max(0.5, seen - dim / 2 - 1))
