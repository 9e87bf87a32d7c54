"""The kriging system of Picheny and Ginsbourger's model, and the second stage of its fit (their sections 4 and 5).

The `n` kept rows of `N` runs have a constant mean with a flat prior, and the covariance

    K = variance R(x, x') + (common_share + (1 - common_share) G(x, x')) T(t, t') + noise.

`R` is the response's correlation, with `d` log lengthscales `theta`. `G` is Matérn 5/2 with a multiple of those
lengthscales, and `T` is the `TimeCovariance` at `phi`. For a Monte Carlo error, the factor on `T` is one within a run
and zero between runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from mfbo._hierarchy.priors import weak_squares
from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression, training_nugget
from mfbo.models._space_time import constants
from mfbo.models._space_time.search import best_parameters, mode_to_mean
from mfbo.models._space_time.time_covariance import TimeCovariance


@dataclass(frozen=True)
class PichenyParameters:
    """`space` is the log of `variance`, the log of `G`'s lengthscales over `R`'s, and the logit of `common_share`."""

    family: Family
    theta: Array
    space: Array
    phi: Array

    @classmethod
    def unpack(cls, family: Family, point: Array) -> "PichenyParameters":
        dim = len(family.start)
        return cls(family, *np.split(point, [dim, dim + len(constants.SPACE_START)]))

    @property
    def variance(self) -> float:
        return float(np.exp(self.space[0]))

    @property
    def log_lengthscale_ratio(self) -> float:
        return self.space[1]

    @property
    def common_share(self) -> float:
        return float(expit(self.space[2]))

    @property
    def error_inverse_lengthscales(self) -> Array:
        return np.exp(-self.theta - self.log_lengthscale_ratio)


@dataclass(frozen=True)
class PichenySystem:
    """`N x d` designs in the unit box, and `n` rows sorted by run, with scaled times and standardised outputs."""

    time_covariance: TimeCovariance
    designs: Array
    run: np.ndarray
    t: Array
    y: Array
    known_noise: Array

    @cached_property
    def _distinct_times(self) -> tuple[Tensor, np.ndarray]:
        """Runs share their times, so `T` is computed on these. Also each row's position among them."""
        times, position = np.unique(self.t, return_inverse=True)
        return torch.from_numpy(times), position

    @cached_property
    def _nugget(self) -> float:
        return constants.NUGGET_FACTOR * training_nugget(None, len(self.y))

    def _sum_by_run(self, matrix: Array) -> Array:
        """From `n x n` to `N x N`."""
        firsts = np.searchsorted(self.run, np.arange(len(self.designs)))
        return np.add.reduceat(np.add.reduceat(matrix, firsts, axis=0), firsts, axis=1)

    def noise(self, parameters: PichenyParameters) -> Array:
        """The `n` variances on the diagonal of `K`, nugget included."""
        phi = torch.from_numpy(parameters.phi)
        t = torch.from_numpy(self.t)
        prior_variance = parameters.variance + self.time_covariance(phi, t, t)
        return (self.time_covariance.noise(phi, t) + self._nugget * prior_variance).numpy() + self.known_noise

    @torch.enable_grad()
    def evaluate(self, parameters: PichenyParameters, gradient: bool = True) -> tuple[Regression, float, Array]:
        """The solved system, minus the log posterior, and that loss's gradient in `theta`, `space` and `phi`."""
        runs = len(self.designs)
        variance = parameters.variance
        common_share = parameters.common_share
        times, position = self._distinct_times
        run_pairs = np.ix_(self.run, self.run)

        phi = torch.tensor(parameters.phi, requires_grad=gradient)
        T = self.time_covariance(phi, times.unsqueeze(-1), times)
        time_noise = self.time_covariance.noise(phi, times) + self._nugget * T.diagonal()
        R, pull_back_R = parameters.family.matrix(self.designs, parameters.theta)
        G, pull_back_G = MATERN52.matrix(self.designs * parameters.error_inverse_lengthscales)
        if self.time_covariance.independent_runs:
            share_of_G = 0.0
            across_runs = np.eye(runs)[run_pairs]
        else:
            share_of_G = 1 - common_share
            across_runs = (common_share + share_of_G * G)[run_pairs]
        across_times = T.detach().numpy()[np.ix_(position, position)]
        K = (variance * R)[run_pairs] + across_runs * across_times
        K.flat[:: len(K) + 1] += time_noise.detach().numpy()[position] + self._nugget * variance + self.known_noise
        regression = Regression(K, np.ones((len(K), 1)), self.y, Prior.jeffreys(1))

        # The variance's prior is inverse gamma, with what shape the runs lack.
        prior_shape = max(0.0, constants.LEAST_SHAPE - (runs - 1) / 2)
        prior_squares = weak_squares(runs) / (2 * variance)
        scores = parameters.space / constants.SPACE_PRIOR_STD
        theta_penalty, theta_penalty_slope = parameters.family.penalty(parameters.theta)
        phi_penalty = self.time_covariance.penalty(phi)
        loss = regression.loss(1.0) + theta_penalty + phi_penalty.item()
        loss = loss + prior_shape * parameters.space[0] + prior_squares + scores @ scores / 2
        if not gradient:
            return regression, loss, np.zeros(0)

        # Each d_name is the loss's derivative in that quantity.
        d_K = regression.slope(1.0)
        d_R = variance * self._sum_by_run(d_K)
        d_G = self._sum_by_run(d_K * across_times) * share_of_G
        d_error_lengthscales = pull_back_G(d_G)
        d_theta = pull_back_R(d_R) + d_error_lengthscales + theta_penalty_slope
        d_variance = np.vdot(d_R, R) + self._nugget * variance * d_K.trace() + prior_shape - prior_squares
        d_common_share = common_share * np.vdot(d_G, 1 - G)
        d_space = (
            np.array([d_variance, d_error_lengthscales.sum(), d_common_share]) + scores / constants.SPACE_PRIOR_STD
        )
        time_pairs = np.add.outer(position * len(T), position).ravel()
        d_T = np.bincount(time_pairs, (d_K * across_runs).ravel()).reshape(T.shape)
        d_time_noise = np.bincount(position, d_K.diagonal())
        linearised = (T * torch.from_numpy(d_T)).sum() + time_noise @ torch.from_numpy(d_time_noise) + phi_penalty
        (d_phi,) = torch.autograd.grad(linearised, phi)
        return regression, loss, np.r_[d_theta, d_space, d_phi]

    def fit(self, families: Sequence[Family], phi: Array, joint: bool) -> PichenyParameters:
        """Fit the response and the error's correlation across designs; with `joint`, `phi` too."""
        phi_bounds = self.time_covariance.bounds if joint else np.column_stack([phi, phi])
        best = best_parameters(
            self.evaluate,
            PichenyParameters.unpack,
            families,
            start=np.r_[constants.SPACE_START, phi],
            bounds=np.vstack([constants.SPACE_BOUNDS, phi_bounds]),
            tolerance=constants.TOLERANCE + len(self.y) * constants.TOLERANCE_PER_ROW,
        )
        log_variance, *others = best.space
        return replace(best, space=np.r_[log_variance + np.log(mode_to_mean(*self.designs.shape)), others])
