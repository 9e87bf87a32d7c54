"""A process with one covariance matrix for all its data, and cross-validation from that matrix's inverse."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import Array
from mfbo._kriging.paths import Errors, Field, normal, residual_weights
from mfbo._kriging.process import Kriging, Process, Projection
from mfbo._kriging.regression import Regression


class _Terms(NamedTuple):
    """`V` and `U` of `Kriging.predict`."""

    explained: Tensor
    coefficient_error: Tensor


class Dense(Process):
    """Universal kriging. A subclass gives the kernel and the regressors.

    Attributes:
        x, s: The `n` training points.
        jitter: Their noise variances, nugget included.
        kriging: The solved system.
    """

    x: Tensor
    s: Tensor
    jitter: Tensor
    kriging: Kriging

    @abstractmethod
    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        """The `batch x n x m` prior covariance."""

    @abstractmethod
    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        """The `batch x q` prior variance."""

    @abstractmethod
    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x q x n` covariance with the training points, and the `batch x q x p` regressors."""

    @abstractmethod
    def field(self, shape: torch.Size) -> Field:
        """Random functions with the prior covariance."""

    def project(self, x: Tensor, s: Tensor) -> Projection:
        mean, explained, coefficient_error = self.kriging.predict(*self.against_data(x, s))
        return Projection(x, s, mean, _Terms(explained, coefficient_error))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        simple = self.kernel(a.x, a.s, b.x, b.s) - a.parts.explained @ b.parts.explained.mT
        return simple + a.parts.coefficient_error @ b.parts.coefficient_error.mT

    def variance(self, a: Projection) -> Tensor:
        simple = self.diagonal(a.x, a.s) - a.parts.explained.square().sum(-1)
        return simple + a.parts.coefficient_error.square().sum(-1)

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        _, regressors = self.against_data(x, s)
        return regressors @ self.kriging.coefficients, self.kernel(x, s, x, s)

    def errors(self, shape: torch.Size) -> Errors:
        field = self.field(shape)
        coefficients = normal(*shape, self.kriging.coefficient_root.shape[1], 1)
        residual = residual_weights(self.kriging.factor, field(self.x, self.s), self.jitter)

        def error_at(a: Projection) -> Tensor:
            correction = a.parts.coefficient_error @ coefficients - a.parts.explained @ residual
            return field(a.x, a.s) + correction.squeeze(-1)

        return error_at


def held_out(regression: Regression, blocks: Sequence[np.ndarray]) -> list[tuple[Array, Array]]:
    """The errors and variances of each block of rows, predicted from all other rows with the trend estimated anew."""
    precision, weights = regression.projection()
    covariances = [np.linalg.inv(precision[rows[:, None], rows]) for rows in blocks]
    return [(each @ weights[rows], each.diagonal()) for each, rows in zip(covariances, blocks, strict=True)]
