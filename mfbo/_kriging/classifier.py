"""Where runs fail: a Gaussian process classifier, fitted by expectation propagation (EP).

A run succeeds if a latent process plus standard normal noise is positive. The latent covariance is
`LATENT_VARIANCE * (1 + R)`, with a Matérn 5/2 `R`; the one stands for an unknown mean. EP replaces each run's
likelihood by a Gaussian *site*, held as its precision and its precision times its mean. The formulas are those of
Rasmussen and Williams, *Gaussian Processes for Machine Learning*, section 3.6, with all sites updated at once.
"""

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from mfbo._kriging import constants
from mfbo._kriging.constants import EP_DAMPING, EP_STEP, LATENT_VARIANCE
from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.families import Stationary
from mfbo._kriging.optimiser import minimise
from mfbo._kriging.regression import cholesky, solve_lower


class SuccessClassifier:
    """The probability that a run succeeds, from `n x d` features in the unit box and whether each run did."""

    def __init__(self, u: Array, succeeded: np.ndarray) -> None:
        # The latest runs of each kind, which are where the search is.
        latest = [np.flatnonzero(succeeded == kind)[-constants.CLASSIFIER_ROWS :] for kind in (False, True)]
        rows = np.concatenate(latest)
        self._u = u[rows] - 0.5
        self._signs = np.where(succeeded[rows], 1.0, -1.0)
        self._family = Stationary(MATERN52, u.shape[1])
        self._site_precisions = np.zeros(len(rows))
        self._site_shifts = np.zeros(len(rows))

        theta = self._family.start
        self._update_sites(theta)
        for _ in range(constants.EP_ROUNDS):
            bounds = np.column_stack([theta - EP_STEP, theta + EP_STEP])
            theta, _ = minimise(self._loss, theta, bounds, constants.EP_TOLERANCE, constants.EP_EVALUATIONS)
            self._update_sites(theta)

        self._kernel = self._family.at(theta)
        inverse, weights, _ = self._solve(self._latent_covariance(theta))
        self._inverse = torch.from_numpy(inverse)
        self._weights = torch.from_numpy(weights)

    def _latent_covariance(self, theta: Array) -> Array:
        return LATENT_VARIANCE * (1 + self._family.matrix(self._u, theta)[0])

    def _solve(self, K: Array) -> tuple[Array, Array, float]:
        """The inverse of `K` plus the sites' variances, the weights of the mean, and half a log determinant."""
        roots = np.sqrt(self._site_precisions)
        factor = cholesky(np.eye(len(K)) + roots[:, None] * K * roots)
        half = solve_lower(factor, np.diag(roots))
        inverse = half.T @ half
        weights = self._site_shifts - inverse @ (K @ self._site_shifts)
        return inverse, weights, float(np.log(factor.diagonal()).sum())

    def _loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log posterior of the lengthscales at the present sites, up to a constant, and its gradient."""
        R, pullback = self._family.matrix(self._u, theta)
        K = LATENT_VARIANCE * (1 + R)
        inverse, weights, half_log_determinant = self._solve(K)
        penalty, d_penalty = self._family.penalty(theta)
        loss = half_log_determinant - float(self._site_shifts @ K @ weights) / 2 + penalty
        d_R = LATENT_VARIANCE * (inverse - np.outer(weights, weights)) / 2
        return loss, pullback(d_R) + d_penalty

    def _update_sites(self, theta: Array) -> None:
        """Move each site towards the one that matches the moments of its true likelihood."""
        K = self._latent_covariance(theta)
        for _ in range(constants.EP_SWEEPS):
            inverse, weights, _ = self._solve(K)
            mean = K @ weights
            variance = K.diagonal() - (K @ inverse * K).sum(1)
            # The cavity is a latent value's distribution given all the other sites.
            cavity_variance = 1 / (1 / variance - self._site_precisions)
            cavity_mean = cavity_variance * (mean / variance - self._site_shifts)
            # The first two derivatives, in the cavity's mean, of the log probability of the run's outcome.
            std = np.sqrt(1 + cavity_variance)
            z = self._signs * cavity_mean / std
            density_over_cdf = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
            slope = self._signs * density_over_cdf / std
            curvature = density_over_cdf * (z + density_over_cdf) / std**2

            precisions = curvature / (1 - cavity_variance * curvature)
            shifts = (slope + cavity_mean * curvature) / (1 - cavity_variance * curvature)
            self._site_precisions += EP_DAMPING * (precisions - self._site_precisions)
            self._site_shifts += EP_DAMPING * (shifts - self._site_shifts)

    def log_probability(self, u: Tensor) -> Tensor:
        """`batch` values at `batch x d` features."""
        points = u.reshape(-1, u.shape[-1]) - 0.5
        cross = LATENT_VARIANCE * (1 + self._kernel.between(points, torch.from_numpy(self._u)))
        variance = (2 * LATENT_VARIANCE - (cross @ self._inverse * cross).sum(-1)).clamp_min(0)
        return torch.special.log_ndtr(cross @ self._weights / (1 + variance).sqrt()).view(u.shape[:-1])
