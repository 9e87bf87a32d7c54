"""Sums of kernels, whose terms have fitted weights."""

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import expit
from torch import Tensor

from mfbo._kriging.correlations import Array, Pullback
from mfbo._kriging.families import Covariance, Family

LOGIT_BOUNDS = (-25.0, 15.0)


class Polynomial(Family):
    """A random plane (`degree` 1) or quadratic form (2) over the inputs `used`, of about unit variance in the box."""

    name, fixed, proper = "polynomial", True, True
    start, bounds, scaled = np.zeros(0), np.zeros((0, 2)), np.zeros(0, dtype=bool)

    def __init__(self, used: np.ndarray, degree: int) -> None:
        self._used, self._degree, self._weights = used, degree, used * 12 / used.sum()

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        return (u * self._weights @ u.T) ** self._degree, lambda slope: np.zeros(0)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(0)

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        return self._used[:dim]

    def at(self, theta: Array) -> Covariance:
        weights, degree = torch.from_numpy(self._weights), self._degree
        return Covariance(lambda a, b: (a * weights @ b.mT) ** degree, lambda a: (a.square() @ weights) ** degree)


class KernelSum(Family):
    """`(1 - weight) * first + weight * second`. `theta` holds the first's, the second's, and the weight's logit.

    That logit has a normal prior with this `centre` and `width`.
    """

    proper = True

    def __init__(self, first: Family, second: Family, centre: float, width: float) -> None:
        self.name, self.shifts = first.name, first.shifts
        self._first, self._second, self._centre, self._width = first, second, centre, width
        self.start = np.r_[first.start, second.start, centre]
        self.bounds = np.vstack([first.bounds, second.bounds, LOGIT_BOUNDS])
        self.scaled = np.r_[first.scaled, second.scaled, False]

    def _split(self, theta: Array) -> tuple[Array, Array, float]:
        size = len(self._first.start)
        return theta[:size], theta[size:-1], float(expit(theta[-1]))

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        a, b, weight = self._split(theta)
        (first, pull_first), (second, pull_second) = self._first.matrix(u, a), self._second.matrix(u, b)

        def pullback(slope: Array) -> Array:
            balance = weight * (1 - weight) * (np.vdot(slope, second) - np.vdot(slope, first))
            return np.concatenate([(1 - weight) * pull_first(slope), weight * pull_second(slope), [balance]])

        return (1 - weight) * first + weight * second, pullback

    def penalty(self, theta: Array) -> tuple[float, Array]:
        a, b, _ = self._split(theta)
        (first, pull_first), (second, pull_second) = self._first.penalty(a), self._second.penalty(b)
        score = (theta[-1] - self._centre) / self._width
        return first + second + score**2 / 2, np.concatenate([pull_first, pull_second, [score / self._width]])

    def precision(self) -> Array:
        return block_diag(self._first.precision(), self._second.precision(), self._width**-2)

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        a, b, _ = self._split(theta)
        return self._first.uses(a, dim) | self._second.uses(b, dim)

    def at(self, theta: Array) -> Covariance:
        a, b, weight = self._split(theta)
        first, second = self._first.at(a), self._second.at(b)

        return Covariance(
            lambda y, z: (1 - weight) * first.between(y, z) + weight * second.between(y, z),
            lambda z: (1 - weight) * first.diagonal(z) + weight * second.diagonal(z),
        )


def roughened(smooth: Covariance, share: float, used: np.ndarray) -> Covariance:
    """A kernel plus variation that is independent between any two designs that differ in the inputs `used`."""
    columns = torch.from_numpy(np.flatnonzero(used))

    def between(a: Tensor, b: Tensor) -> Tensor:
        same = torch.cdist(a.detach()[..., columns], b.detach()[..., columns], p=1) < 1e-9
        return smooth.between(a, b) + share * same.to(a)

    return Covariance(between, lambda a: smooth.diagonal(a) + share)
