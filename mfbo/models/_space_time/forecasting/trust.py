"""The share of a run's own extrapolation that comes true, from how the long runs turned out.

For each of `m` earlier rows, the run's last forecast is `level + trust extrapolation + error`. The errors have the
covariance

    diag((factor std)^2 + last_std^2) + offset^2 (same_time + OFFSET_NUGGET I),

in units of the median std. The offset is zero or the factor, each as probable, and the factor's logarithm has a Cauchy
prior. Both are summed out on a grid, as is the trust.
"""

import numpy as np
from scipy.special import softmax

from mfbo.models._space_time import constants
from mfbo.models._space_time.constants import TRUST_GRID, TRUST_MEAN, TRUST_STD
from mfbo.models._space_time.forecasting.table import ForecastTable


def estimate_trust(table: ForecastTable) -> float:
    """Its posterior mean."""
    latest = table.latest[table.run]
    rows = np.flatnonzero(constants.OUTCOME_RATIO * table.times <= table.times[latest])
    unit = float(np.median(table.std[rows])) if len(rows) else 0.0
    if not unit:
        return TRUST_MEAN
    outcomes = table.forecasts(1.0)[latest[rows]]
    errors = (outcomes - table.level[rows] - TRUST_GRID[:, None] * table.extrapolation[rows]) / unit
    errors = errors.clip(-constants.LARGEST_MISS, constants.LARGEST_MISS)
    stds = (table.std / unit).clip(constants.LEAST_RELATIVE_STD, constants.LARGEST)
    offsets = np.equal.outer(table.times[rows], table.times[rows]) + constants.OFFSET_NUGGET * np.eye(len(rows))
    log_weights = []
    for factor in constants.ERROR_FACTORS:
        variances = (min(factor, constants.LARGEST_OWN_FACTOR) * stds[rows]) ** 2 + stds[latest[rows]] ** 2
        for offset in (0.0, factor):
            root = np.linalg.cholesky(np.diag(variances) + offset**2 * offsets)
            squares = np.square(np.linalg.solve(root, errors.T)).sum(axis=0)
            log_weights.append(-np.log(root.diagonal()).sum() - squares / 2 - np.log1p(np.log(factor) ** 2))
    log_prior = -(((TRUST_GRID - TRUST_MEAN) / TRUST_STD) ** 2) / 2
    return float(softmax(np.array(log_weights) + log_prior).sum(axis=0) @ TRUST_GRID)
