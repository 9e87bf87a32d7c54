"""The kriging system of the runs' own forecasts, and its fit.

A forecast is the target, plus an error that similar designs share, plus an error of its own. The target is a constant
with a flat prior, plus a smooth response, plus a part that is idiosyncratic to the design. So the `n` rows of `N` runs
have the covariance

    K = response R(x, x') + (idiosyncratic + excess) [same run]
        + shared a(t) a(t') (COMMON_SHARE + (1 - COMMON_SHARE) G(x, x')) Matern52(log t, log t')
        + own std^2 [same row].

`R` has `d` log lengthscales `theta`, and `G` is Matérn 5/2 with `LENGTHSCALE_RATIO` times those lengthscales. The
amplitude `a(t)` is a typical forecast's std. A final row has no shared error, and its `own` is one. `excess` is for
runs that are far off or restless.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression, training_nugget
from mfbo.models._space_time import constants
from mfbo.models._space_time.constants import COMMON_SHARE, LENGTHSCALE_RATIO, SIZES_PRIOR, SIZES_PRIOR_DOF
from mfbo.models._space_time.search import best_parameters, mode_to_mean

PRIOR_SIZES = np.log(SIZES_PRIOR[:, 0])


@dataclass(frozen=True)
class ForecastParameters:
    """`sizes` are the log stds that `SIZES_PRIOR` lists."""

    family: Family
    theta: Array
    sizes: Array

    @classmethod
    def unpack(cls, family: Family, point: Array) -> "ForecastParameters":
        return cls(family, *np.split(point, [len(family.start)]))

    @property
    def variances(self) -> Array:
        """`response`, `idiosyncratic`, `shared` and `own`."""
        response, relative, shared, own = np.exp(2 * self.sizes[:4])
        return np.array([response, response * relative, shared, own])

    @property
    def excess_weights(self) -> Array:
        """On the two kinds of outlier score."""
        return np.exp(2 * self.sizes[4:])


@dataclass(frozen=True)
class ForecastSystem:
    """`N x d` designs in the unit box, and the `n` rows of a `ForecastTable`, standardised. `amplitude` is `a(t)`."""

    designs: Array
    run: np.ndarray
    log_times: Array
    y: Array
    std: Array
    amplitude: Array
    is_final: np.ndarray
    latest: np.ndarray

    @cached_property
    def outlier_scores(self) -> Array:
        """`2 x N` squares: of how far off each run is, and how restless. Either may make it less like the others."""
        far_off = (self.y[self.latest] ** 2 - constants.OUTLIER_DISTANCE**2).clip(0)
        return np.array([far_off, self.std[self.latest] ** 2])

    def ordinary_runs(self) -> np.ndarray:
        """Those that are not much further off, or more restless, than most."""
        scores = self.outlier_scores.sum(axis=0)
        return scores <= np.quantile(scores, constants.SCALE_QUANTILE) + constants.OUTLIER_DISTANCE**2

    @property
    def variance_inflation(self) -> float:
        """The factor on `K` in predictions."""
        return max(constants.VARIANCE_INFLATION, mode_to_mean(*self.designs.shape))

    @cached_property
    def _across_times(self) -> Array:
        correlation, _ = MATERN52.matrix(self.log_times[:, None] / constants.LOG_TIME_LENGTHSCALE)
        return np.outer(self.amplitude, self.amplitude) * correlation

    @cached_property
    def _membership(self) -> Array:
        """`n x N`, one where a row belongs to a run."""
        return np.eye(len(self.designs))[self.run]

    def _sum_by_run(self, matrix: Array) -> Array:
        return self._membership.T @ matrix @ self._membership

    def excess(self, parameters: ForecastParameters) -> Array:
        """`N` variances."""
        return parameters.excess_weights @ self.outlier_scores

    def noise(self, parameters: ForecastParameters) -> Array:
        """The `n` variances of the rows' own errors, nugget included."""
        response, idiosyncratic, shared, own = parameters.variances
        prior_variance = response + idiosyncratic + self.excess(parameters)[self.run] + shared * self.amplitude**2
        nugget = constants.NUGGET_FACTOR * training_nugget(None, len(self.y))
        return np.where(self.is_final, 1.0, own) * self.std**2 + nugget * prior_variance

    def evaluate(
        self, parameters: ForecastParameters, gradient: bool = True, variance_inflation: float = 1.0
    ) -> tuple[Regression, float, Array]:
        """The solved system, minus the log posterior, and that loss's gradient in `theta` and `sizes`."""
        response, idiosyncratic, shared, own = parameters.variances
        run_pairs = np.ix_(self.run, self.run)
        R, pull_back_R = parameters.family.matrix(self.designs, parameters.theta)
        G, pull_back_G = MATERN52.matrix(self.designs * np.exp(-parameters.theta) / LENGTHSCALE_RATIO)
        targets = response * R + np.diag(idiosyncratic + self.excess(parameters))
        across_runs = COMMON_SHARE + (1 - COMMON_SHARE) * G
        K = targets[run_pairs] + shared * across_runs[run_pairs] * self._across_times
        K.flat[:: len(K) + 1] += self.noise(parameters)
        regression = Regression(variance_inflation * K, np.ones((len(K), 1)), self.y, Prior.jeffreys(1))
        theta_penalty, theta_penalty_slope = parameters.family.penalty(parameters.theta)
        sizes_penalty, sizes_penalty_slope = _student_penalty(parameters.sizes)
        loss = regression.loss(1.0) + (theta_penalty + sizes_penalty)
        if not gradient:
            return regression, loss, np.zeros(0)

        # Each d_name is the loss's derivative in that matrix, or in the logarithm of that variance.
        d_K = regression.slope(1.0)
        d_targets = self._sum_by_run(d_K)
        d_errors = self._sum_by_run(d_K * self._across_times)
        d_idiosyncratic = idiosyncratic * d_targets.trace()
        d_response = response * np.vdot(d_targets, R) + d_idiosyncratic
        d_shared = shared * np.vdot(d_errors, across_runs)
        d_own = own * d_K.diagonal() @ np.where(self.is_final, 0.0, self.std**2)
        d_excess = parameters.excess_weights * (self.outlier_scores @ d_targets.diagonal())
        d_sizes = 2 * np.r_[d_response, d_idiosyncratic, d_shared, d_own, d_excess] + sizes_penalty_slope
        d_theta = pull_back_R(response * d_targets) + pull_back_G(shared * (1 - COMMON_SHARE) * d_errors)
        return regression, loss, np.r_[d_theta + theta_penalty_slope, d_sizes]

    def starting_sizes(self) -> Array:
        """The prior's centre, with a shared error that is large enough for what the long runs showed."""
        latest = self.latest[self.run]
        is_earlier = (latest != np.arange(len(self.y))) & (self.amplitude > 0)
        sizes = PRIOR_SIZES.copy()
        if is_earlier.any():
            misses = np.abs(self.y - self.y[latest])[is_earlier] / self.amplitude[is_earlier]
            sizes[2] = np.log(max(np.median(misses), np.exp(sizes[2])))
        return sizes

    def fit(self, families: Sequence[Family]) -> ForecastParameters:
        return best_parameters(
            self.evaluate,
            ForecastParameters.unpack,
            families,
            start=self.starting_sizes(),
            bounds=SIZES_PRIOR[:, 2:],
            tolerance=constants.TOLERANCE,
        )


def _student_penalty(sizes: Array) -> tuple[float, Array]:
    """Minus the log prior up to a constant, and its gradient."""
    scales = SIZES_PRIOR[:, 1]
    scores = (sizes - PRIOR_SIZES) / scales
    penalty = (SIZES_PRIOR_DOF + 1) / 2 * np.log1p(np.square(scores) / SIZES_PRIOR_DOF).sum()
    weights = (SIZES_PRIOR_DOF + 1) / (SIZES_PRIOR_DOF + np.square(scores))
    return penalty, scores * weights / scales
