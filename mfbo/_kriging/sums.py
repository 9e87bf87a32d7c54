"""Sums of kernels, whose terms have fitted weights."""

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import expit

from mfbo._kriging.constants import WEIGHT_LOGIT_BOUNDS
from mfbo._kriging.correlations import Array, Pullback
from mfbo._kriging.families import Covariance, Family


class Polynomial(Family):
    """A random plane (`degree` 1) or quadratic form (2) over the inputs `used`, of about unit variance in the box."""

    name = "polynomial"
    fixed = proper = True
    start = np.zeros(0)
    bounds = np.zeros((0, 2))
    scaled = np.zeros(0, dtype=bool)

    def __init__(self, used: np.ndarray, degree: int) -> None:
        self._used, self._degree = used, degree
        self._weights = used * 12 / used.sum()  # a column of the box has a variance of 1/12

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        return (u * self._weights @ u.T) ** self._degree, lambda slope: np.zeros(0)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(0)

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        return self._used[:dim]

    def at(self, theta: Array) -> Covariance:
        weights = torch.from_numpy(self._weights)
        degree = self._degree
        return Covariance(lambda a, b: (a * weights @ b.mT) ** degree, lambda a: (a.square() @ weights) ** degree)


class KernelSum(Family):
    """`(1 - weight) * first + weight * second`. `theta` holds the first's, the second's, and the weight's logit.

    That logit has a normal prior with this mean and standard deviation.
    """

    proper = True

    def __init__(self, first: Family, second: Family, logit_mean: float, logit_std: float) -> None:
        self._first, self._second = first, second
        self._logit_mean, self._logit_std = logit_mean, logit_std
        self.name = first.name
        self.shifts = first.shifts
        self.start = np.r_[first.start, second.start, logit_mean]
        self.bounds = np.vstack([first.bounds, second.bounds, WEIGHT_LOGIT_BOUNDS])
        self.scaled = np.r_[first.scaled, second.scaled, False]

    def _split(self, theta: Array) -> tuple[Array, Array, float]:
        size = len(self._first.start)
        return theta[:size], theta[size:-1], float(expit(theta[-1]))

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        first_theta, second_theta, weight = self._split(theta)
        first, first_pullback = self._first.matrix(u, first_theta)
        second, second_pullback = self._second.matrix(u, second_theta)

        def pullback(slope: Array) -> Array:
            d_logit = weight * (1 - weight) * (np.vdot(slope, second) - np.vdot(slope, first))
            return np.concatenate([(1 - weight) * first_pullback(slope), weight * second_pullback(slope), [d_logit]])

        return (1 - weight) * first + weight * second, pullback

    def penalty(self, theta: Array) -> tuple[float, Array]:
        first_theta, second_theta, _ = self._split(theta)
        first, d_first = self._first.penalty(first_theta)
        second, d_second = self._second.penalty(second_theta)
        score = (theta[-1] - self._logit_mean) / self._logit_std
        return first + second + score**2 / 2, np.concatenate([d_first, d_second, [score / self._logit_std]])

    def precision(self) -> Array:
        return block_diag(self._first.precision(), self._second.precision(), self._logit_std**-2)

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        first_theta, second_theta, _ = self._split(theta)
        return self._first.uses(first_theta, dim) | self._second.uses(second_theta, dim)

    def at(self, theta: Array) -> Covariance:
        first_theta, second_theta, weight = self._split(theta)
        first = self._first.at(first_theta)
        second = self._second.at(second_theta)
        return Covariance(
            lambda a, b: (1 - weight) * first.between(a, b) + weight * second.between(a, b),
            lambda a: (1 - weight) * first.diagonal(a) + weight * second.diagonal(a),
        )
