"""The priors on a standardised level's coefficients, the trend's and then rho's, and on its variance.

All are conjugate: `c ~ N(mean, variance / precision)` and `variance ~ InverseGamma(shape, squares / 2)`.
"""

import numpy as np

from mfbo._hierarchy import constants
from mfbo._hierarchy.level import Level
from mfbo._hierarchy.observations import std_of
from mfbo._hierarchy.regressors import Regressors
from mfbo._kriging.regression import Prior


def prior_of(level: Level) -> Prior:
    spec = level.spec
    if not isinstance(spec.prior, str):
        return spec.prior.standardised(*level.to_user(), level.frame.scale)
    if spec.prior == "jeffreys":
        return Prior.jeffreys(spec.trend.size + spec.rho.size)
    return weak_prior(spec.trend, spec.rho, len(level.data), std_of(level.lower) if level.below else 1.0)


def weak_squares(rows: int) -> float:
    """What the default prior of every model adds to a standardised level's sum of squares."""
    return constants.WEAK_SQUARES / (rows - 1) ** 3 if rows > 1 else 1.0


def weak_shape(rows: int) -> float:
    """That prior's shape. It is zero unless the rows are too few to say anything about a variance."""
    return 0.0 if rows > 1 else constants.ONE_ROW_SHAPE


def weak_prior(trend: Regressors, rho: Regressors, rows: int, coverage: float) -> Prior:
    """The default prior.

    Args:
        trend: The intercept and the user's own regressors get a flat prior, if there are rows to determine them.
        rho: Centred on zero, so that the sign of a level does not matter.
        rows: The number of observations.
        coverage: The standard deviation of the level below at these rows, relative to that over all of its own.
    """
    mean = np.zeros(trend.size + rho.size)
    shape = weak_shape(rows)
    squares = weak_squares(rows)
    if rho.size and rows > 2:
        shape = constants.LINKED_SHAPE
        squares = constants.LINKED_SQUARES * squares
    if rows > 1:
        squares = squares / float(np.clip(coverage, constants.LEAST_COVERAGE, 1.0)) ** 2
        precision = np.full(len(mean), constants.COEFFICIENT_PRECISION * squares)
    else:
        # Nothing tells this level's units, so it is taken to resemble the level below.
        precision = np.ones(len(mean))
        if rho.degree is not None and rho.size:
            mean[trend.size] = 1.0
    flat = trend.size if trend.degree is None else 1
    if rows >= flat:
        precision[:flat] = 0.0
    return Prior(mean, np.diag(precision), shape, squares / 2)
