"""Stationary correlation functions of inputs that are already divided by their lengthscales.

Each has a form on tensors for prediction, and a form on arrays for fitting. The latter also returns a *pullback*, which
turns the derivative of a loss in the matrix into its derivative in the log lengthscales.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from torch import Tensor

from mfbo._kriging.constants import LARGEST_EXPONENT, LEAST_SQUARED_DISTANCE
from mfbo._kriging.paths import product_spectrum, spectrum

Array = NDArray[np.float64]
Pullback = Callable[[Array], Array]
"""Maps the derivative of a loss in a matrix to its derivative in the parameters of that matrix."""

ROOT5 = 5.0**0.5


class Correlation(ABC):
    """A family of correlation functions, in a form for prediction and a form for fitting."""

    name: str

    @abstractmethod
    def __call__(self, z1: Tensor, z2: Tensor) -> Tensor:
        """Correlate `batch x n x d` and `batch x m x d` points, giving `batch x n x m`."""

    @abstractmethod
    def matrix(self, z: Array) -> tuple[Array, Pullback]:
        """Return the `n x n` matrix of `n x d` points, and its pullback to the `d` log lengthscales."""

    @abstractmethod
    def spectrum(self, dim: int) -> tuple[Tensor, Tensor]:
        """Random frequencies and their weights, for sample paths."""


def _squared_distances(z1: Tensor, z2: Tensor) -> Tensor:
    norms = z1.square().sum(-1, keepdim=True) + z2.square().sum(-1).unsqueeze(-2)
    return norms - 2 * (z1 @ z2.mT)


def _weighted_squares(weights: Array, z: Array) -> Array:
    """Sum `weights[i, j] * (z[i, k] - z[j, k])^2` over all pairs, without an `n x n x d` array."""
    np.fill_diagonal(weights, 0.0)  # the largest entries, which would only cancel
    totals = weights.sum(0) + weights.sum(1)
    return totals @ (z * z) - 2 * np.einsum("ik,ik->k", z, weights @ z)


def matern52(r: Tensor) -> Tensor:
    """Matérn 5/2 at `r`, which is sqrt(5) times the scaled distance."""
    return (1 + r * (1 + r / 3)) * torch.exp(-r)


class Gaussian(Correlation):
    """`exp(-d^2 / 2)`, as GPyTorch's `RBFKernel`."""

    name = "gaussian"

    def __call__(self, z1: Tensor, z2: Tensor) -> Tensor:
        return torch.exp(-0.5 * _squared_distances(z1, z2))

    def matrix(self, z: Array) -> tuple[Array, Pullback]:
        values = cdist(z, z, "sqeuclidean")
        values *= -0.5
        np.maximum(values, -LARGEST_EXPONENT, out=values)
        np.exp(values, out=values)
        return values, lambda slope: _weighted_squares(slope * values, z)

    def spectrum(self, dim: int) -> tuple[Tensor, Tensor]:
        return spectrum(dim, gaussian=True)


class Matern52(Correlation):
    """Matérn 5/2 of the Euclidean distance, as GPyTorch's `MaternKernel`."""

    name = "matern52"

    def __call__(self, z1: Tensor, z2: Tensor) -> Tensor:
        return matern52((5 * _squared_distances(z1, z2)).clamp_min(LEAST_SQUARED_DISTANCE).sqrt())

    def matrix(self, z: Array) -> tuple[Array, Pullback]:
        r = cdist(ROOT5 * z, ROOT5 * z)
        np.minimum(r, LARGEST_EXPONENT, out=r)
        # In place, since these arrays are most of a fit's time.
        linear = np.exp(-r)
        values = r * linear
        linear += values  # (1 + r) exp(-r)
        values *= r
        values /= 3
        values += linear  # (1 + r + r^2 / 3) exp(-r)
        return values, lambda slope: 5 / 3 * _weighted_squares(slope * linear, z)

    def spectrum(self, dim: int) -> tuple[Tensor, Tensor]:
        return spectrum(dim, gaussian=False)


class Matern92(Correlation):
    """Matérn 9/2, for the many functions that are smoother than Matérn 5/2 says and rougher than the Gaussian does."""

    name = "matern92"

    def __call__(self, z1: Tensor, z2: Tensor) -> Tensor:
        r = (9 * _squared_distances(z1, z2)).clamp_min(LEAST_SQUARED_DISTANCE).sqrt()
        return (1 + r * (1 + r * (45 + r * (10 + r)) / 105)) * torch.exp(-r)

    def matrix(self, z: Array) -> tuple[Array, Pullback]:
        r = cdist(3 * z, 3 * z)
        np.minimum(r, LARGEST_EXPONENT, out=r)
        decay = np.exp(-r)
        values = (1 + r * (1 + r * (45 + r * (10 + r)) / 105)) * decay
        return values, lambda slope: 9 / 105 * _weighted_squares(slope * (15 + r * (15 + r * (6 + r))) * decay, z)

    def spectrum(self, dim: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("The models that draw sample paths do not offer Matérn 9/2.")


class TensorMatern52(Correlation):
    """The product of one Matérn 5/2 per input."""

    name = "matern52-tensor"

    def __call__(self, z1: Tensor, z2: Tensor) -> Tensor:
        values = z1.new_ones(())
        for a, b in zip(z1.unbind(-1), z2.unbind(-1), strict=True):
            values = values * matern52(ROOT5 * (a.unsqueeze(-1) - b.unsqueeze(-2)).abs())
        return values

    def matrix(self, z: Array) -> tuple[Array, Pullback]:
        def gaps(column: Array) -> Array:
            return ROOT5 * np.abs(column[:, None] - column)

        logs = np.zeros((len(z), len(z)))
        for r in map(gaps, z.T):
            logs += np.log1p(r * (1 + r / 3)) - r
        values = np.exp(np.maximum(logs, -LARGEST_EXPONENT))

        def pullback(slope: Array) -> Array:
            weights = slope * values
            return np.array([np.vdot(weights, r * r * (1 + r) / (3 + r * (3 + r))) for r in map(gaps, z.T)])

        return values, pullback

    def spectrum(self, dim: int) -> tuple[Tensor, Tensor]:
        return product_spectrum([1] * dim)


MATERN52 = Matern52()
MATERN92 = Matern92()
GAUSSIAN = Gaussian()
# Saved models store a position in this tuple: append, never reorder.
FAMILIES: tuple[Correlation, ...] = (MATERN52, GAUSSIAN, TensorMatern52())
NAMES = [family.name for family in FAMILIES]
BY_NAME = {family.name: family for family in FAMILIES}
