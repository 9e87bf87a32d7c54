"""Where runs fail: a Gaussian process classifier, fitted by expectation propagation.

A run succeeds if a latent process plus standard normal noise is positive. The formulas are those of Rasmussen and
Williams, *Gaussian Processes for Machine Learning*, section 3.6, with all sites updated at once.
"""

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.families import Stationary
from mfbo._kriging.regression import cholesky, solve_lower
from mfbo._kriging.search import minimise

SIGNAL = 100.0
"""The variance of the latent process and of its mean. It dwarfs the noise, as most solvers fail the same way twice."""
MOST_ROWS = 200
ROUNDS, SWEEPS, DAMPING = 3, 8, 0.6


class SuccessClassifier:
    """The probability that a run succeeds, from `n x d` features and whether each run did."""

    def __init__(self, u: Array, succeeded: np.ndarray) -> None:
        # The latest runs of each kind, which are where the search is.
        kinds = (np.flatnonzero(succeeded == kind)[-MOST_ROWS // 2 :] for kind in (False, True))
        rows = np.concatenate(list(kinds))
        self._u, self._signs = u[rows] - 0.5, np.where(succeeded[rows], 1.0, -1.0)
        self._family = Stationary(MATERN52, u.shape[1])
        self._precisions, self._shifts = np.zeros(len(rows)), np.zeros(len(rows))
        theta = self._family.start
        self._propagate(theta)
        for _ in range(ROUNDS):
            theta = minimise(self._loss, theta, np.column_stack([theta - 0.7, theta + 0.7]), 0.05, 6)[0]
            self._propagate(theta)
        self._kernel = self._family.at(theta)
        inverse, weights, _ = self._solve(self._prior(theta))
        self._inverse, self._weights = torch.from_numpy(inverse), torch.from_numpy(weights)

    def _prior(self, theta: Array) -> Array:
        return SIGNAL * (1 + self._family.matrix(self._u, theta)[0])

    def _solve(self, K: Array) -> tuple[Array, Array, float]:
        """The inverse of `K` plus the sites' variances, the weights of the mean, and half a log determinant."""
        roots = np.sqrt(self._precisions)
        factor = cholesky(np.eye(len(K)) + roots[:, None] * K * roots)
        half = solve_lower(factor, np.diag(roots))
        inverse = half.T @ half
        return inverse, self._shifts - inverse @ (K @ self._shifts), float(np.log(factor.diagonal()).sum())

    def _loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log posterior of the ranges at the present sites, up to a constant, and its gradient."""
        R, pullback = self._family.matrix(self._u, theta)
        K = SIGNAL * (1 + R)
        (inverse, weights, determinant), (penalty, pull) = self._solve(K), self._family.penalty(theta)
        slope = SIGNAL * (inverse - np.outer(weights, weights)) / 2
        return determinant - float(self._shifts @ K @ weights) / 2 + penalty, pullback(slope) + pull

    def _propagate(self, theta: Array) -> None:
        """Move each run's Gaussian site towards the one that matches the moments of its true likelihood."""
        K = self._prior(theta)
        for _ in range(SWEEPS):
            inverse, weights, _ = self._solve(K)
            mean, variance = K @ weights, K.diagonal() - (K @ inverse * K).sum(1)
            others_variance = 1 / (1 / variance - self._precisions)
            others_mean = others_variance * (mean / variance - self._shifts)
            width = np.sqrt(1 + others_variance)
            z = self._signs * others_mean / width
            ratio = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
            slope, curvature = self._signs * ratio / width, ratio * (z + ratio) / width**2
            precisions = curvature / (1 - others_variance * curvature)
            shifts = (slope + others_mean * curvature) / (1 - others_variance * curvature)
            self._precisions += DAMPING * (precisions - self._precisions)
            self._shifts += DAMPING * (shifts - self._shifts)

    def log_probability(self, u: Tensor) -> Tensor:
        """`batch` values at `batch x d` features."""
        cross = SIGNAL * (1 + self._kernel.between(u.reshape(-1, u.shape[-1]) - 0.5, torch.from_numpy(self._u)))
        variance = (2 * SIGNAL - (cross @ self._inverse * cross).sum(-1)).clamp_min(0)
        return torch.special.log_ndtr(cross @ self._weights / (1 + variance).sqrt()).view(u.shape[:-1])
