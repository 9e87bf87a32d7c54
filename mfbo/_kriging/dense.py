"""A process with one covariance matrix for all its data, and cross-validation from that matrix's inverse."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import Array
from mfbo._kriging.paths import Errors, Field, normal, residual_weights
from mfbo._kriging.process import Kriging, Process, Projection
from mfbo._kriging.regression import Regression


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
        mean, explained, doubtful = self.kriging.predict(*self.against_data(x, s))
        return Projection(x, s, mean, (explained, doubtful))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.kernel(a.x, a.s, b.x, b.s) - a.parts[0] @ b.parts[0].mT + a.parts[1] @ b.parts[1].mT

    def variance(self, a: Projection) -> Tensor:
        return self.diagonal(a.x, a.s) - a.parts[0].square().sum(-1) + a.parts[1].square().sum(-1)

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.against_data(x, s)[1] @ self.kriging.coefficients, self.kernel(x, s, x, s)

    def errors(self, shape: torch.Size) -> Errors:
        field, doubt = self.field(shape), normal(*shape, self.kriging.spread.shape[1], 1)
        weights = residual_weights(self.kriging.factor, field(self.x, self.s), self.jitter)
        return lambda a: field(a.x, a.s) + (a.parts[1] @ doubt - a.parts[0] @ weights).squeeze(-1)


def held_out(regression: Regression, blocks: Sequence[np.ndarray]) -> list[tuple[Array, Array]]:
    """The errors and variances of each block of rows, predicted from all other rows with the trend estimated anew."""
    precision, weights = regression.projection()
    covariances = [np.linalg.inv(precision[rows[:, None], rows]) for rows in blocks]
    return [(each @ weights[rows], each.diagonal()) for each, rows in zip(covariances, blocks, strict=True)]
