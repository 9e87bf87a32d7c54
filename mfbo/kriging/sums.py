"""Sums of kernels, whose terms have fitted weights."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import expit
from torch import Tensor

from mfbo.kriging.correlations import Array, Pullback
from mfbo.kriging.families import Covariance, Family
from mfbo.kriging.paths import normal

LOGIT_BOUNDS = (-25.0, 15.0)


class Linear(Family):
    """A random plane over the inputs `used`, with a variance of about one in the unit box."""

    name, fixed, proper = "linear", True, True
    start, bounds, scaled = np.zeros(0), np.zeros((0, 2)), np.zeros(0, dtype=bool)

    def __init__(self, used: np.ndarray) -> None:
        self._used, self._slopes = used, used * np.sqrt(12 / used.sum())

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        z = u * self._slopes
        return z @ z.T, lambda slope: np.zeros(0)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(0)

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        return self._used[:dim]

    def at(self, theta: Array) -> Covariance:
        slopes = torch.from_numpy(self._slopes)

        def draw(shape: torch.Size) -> Callable[[Tensor], Tensor]:
            coefficients = normal(*shape, len(slopes), 1)
            return lambda a: ((a * slopes) @ coefficients).squeeze(-1)

        return Covariance(lambda a, b: (a * slopes**2) @ b.mT, lambda a: (a * slopes).square().sum(-1), draw)


class Sum(Family):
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

        def draw(shape: torch.Size) -> Callable[[Tensor], Tensor]:
            one, other = first.draw(shape), second.draw(shape)
            return lambda z: (1 - weight) ** 0.5 * one(z) + weight**0.5 * other(z)

        return Covariance(
            lambda y, z: (1 - weight) * first.between(y, z) + weight * second.between(y, z),
            lambda z: (1 - weight) * first.diagonal(z) + weight * second.diagonal(z),
            draw,
        )


def roughened(smooth: Covariance, share: float, used: np.ndarray) -> Covariance:
    """A kernel plus variation that is independent between any two designs that differ in the inputs `used`."""
    columns = torch.from_numpy(np.flatnonzero(used))

    def between(a: Tensor, b: Tensor) -> Tensor:
        same = torch.cdist(a.detach()[..., columns], b.detach()[..., columns], p=1) < 1e-9
        return smooth.between(a, b) + share * same.to(a)

    def draw(shape: torch.Size) -> Callable[[Tensor], Tensor]:
        raise NotImplementedError("A rough level has no continuous sample paths.")

    return Covariance(between, lambda a: smooth.diagonal(a) + share, draw)
