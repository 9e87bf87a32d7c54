"""Gaussian processes conditioned on data, on float64 tensors.

A point is a design `x` (`batch x q x d`) and a fidelity `s` (`batch x q`), which is a level's index or a time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfbo._kriging.paths import Errors, residual_weights
from mfbo._kriging.regression import Regression


@dataclass(frozen=True)
class Projection:
    """Points with their `batch x q` posterior mean, and what their process needs for their covariances."""

    x: Tensor
    s: Tensor
    mean: Tensor
    parts: Any


class Process(ABC):
    """A posterior Gaussian process."""

    @abstractmethod
    def project(self, x: Tensor, s: Tensor) -> Projection:
        """Do all the work that involves the training data."""

    @abstractmethod
    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """`batch x q_a x q_b`."""

    @abstractmethod
    def variance(self, a: Projection) -> Tensor:
        """The `batch x q` diagonal of `covariance(a, a)`."""

    @abstractmethod
    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        """The `batch x q` noise variance of new observations."""

    @abstractmethod
    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        """The `batch x q` variance that new observations get on top of any noise, to keep them factorisable."""

    @abstractmethod
    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance before conditioning, at the estimated parameters."""

    @abstractmethod
    def errors(self, shape: torch.Size) -> Errors:
        """`shape` random functions with the posterior covariance and no mean."""


def outer(a: Tensor, b: Tensor) -> Tensor:
    """The `batch x n x m` products of `batch x n` and `batch x m` values."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def whiten(factor: Tensor, cross: Tensor) -> Tensor:
    """`cross L^-T` for `batch x q x n` rows."""
    if factor.dim() > 2:
        return torch.linalg.solve_triangular(factor.mT, cross, upper=True, left=False)
    rows = cross.flatten(end_dim=-2)  # one large solve, without a copy of the factor per batch
    return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False).reshape(cross.shape)


@dataclass(frozen=True)
class Kriging:
    """A solved kriging system: the tensors of a `Regression`, at a given variance."""

    factor: Tensor
    basis: Tensor
    residual: Tensor
    coefficients: Tensor
    coefficient_root: Tensor

    @classmethod
    def of(cls, regression: Regression, variance: float) -> "Kriging":
        std = variance**0.5
        return cls(
            torch.from_numpy(regression.factor * std),
            torch.from_numpy(regression.basis / std),
            torch.from_numpy(regression.residual / std),
            torch.from_numpy(regression.coefficients.copy()),
            torch.from_numpy(regression.coefficient_root * std),
        )

    def uncertain_in(self, count: int) -> "Kriging":
        """Treat all but the first `count` coefficients as known."""
        return replace(self, coefficient_root=self.coefficient_root[:, :count])

    def predict(self, cross: Tensor, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Krige points from their `batch x q x n` covariance with the data and their `batch x q x p` regressors.

        Returns:
            The mean, `V` and `U`. The covariance is the prior's, minus `V V'`, plus `U U'` for the coefficients.
        """
        explained = whiten(self.factor, cross)
        mean = basis @ self.coefficients + explained @ self.residual
        return mean, explained, (basis - explained @ self.basis) @ self.coefficient_root


class _ConditionedTerms(NamedTuple):
    base: Projection
    explained: Tensor


class Conditioned(Process):
    """A process given more observations: the next block of its Cholesky factorisation.

    Args:
        base: The process so far.
        x: `batch x k x d` designs.
        s: `batch x k` fidelities.
        y: `sample x batch x k` observations.
        noise: `batch x k` variances, nugget included.
    """

    def __init__(self, base: Process, x: Tensor, s: Tensor, y: Tensor, noise: Tensor) -> None:
        self.base, self._noise = base, noise
        self._observed = base.project(x, s)
        self._factor = torch.linalg.cholesky(base.covariance(self._observed, self._observed) + torch.diag_embed(noise))
        self._residual = whiten(self._factor, (y - self._observed.mean).unsqueeze(-2))

    def project(self, x: Tensor, s: Tensor) -> Projection:
        inner = self.base.project(x, s)
        explained = whiten(self._factor, self.base.covariance(inner, self._observed))
        mean = inner.mean + (explained * self._residual).sum(-1)
        return Projection(x, s, mean, _ConditionedTerms(inner, explained))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.base.covariance(a.parts.base, b.parts.base) - a.parts.explained @ b.parts.explained.mT

    def variance(self, a: Projection) -> Tensor:
        return self.base.variance(a.parts.base) - a.parts.explained.square().sum(-1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self.base.noise(x, s)

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self.base.nugget(x, s)

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.base.prior(x, s)

    def errors(self, shape: torch.Size) -> Errors:
        inner = self.base.errors(shape)
        weights = residual_weights(self._factor, inner(self._observed), self._noise)
        return lambda a: inner(a.parts.base) - (a.parts.explained @ weights).squeeze(-1)


class _RescaledTerms(NamedTuple):
    base: Projection
    scale: Tensor


class Rescaled(Process):
    """A process of standardised outputs in the user's units: `offsets[s] + scales[s] * base`.

    Offsets and scales with one entry apply to every fidelity.
    """

    def __init__(self, base: Process, offsets: Tensor, scales: Tensor) -> None:
        self.base, self._offsets, self._scales = base, offsets, scales

    def units(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x q` offsets and scales."""
        if len(self._scales) == 1:
            return self._offsets.expand(s.shape), self._scales.expand(s.shape)
        return self._offsets[s], self._scales[s]

    def project(self, x: Tensor, s: Tensor) -> Projection:
        inner = self.base.project(x, s)
        offset, scale = self.units(s)
        return Projection(x, s, offset + scale * inner.mean, _RescaledTerms(inner, scale))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return outer(a.parts.scale, b.parts.scale) * self.base.covariance(a.parts.base, b.parts.base)

    def variance(self, a: Projection) -> Tensor:
        return a.parts.scale.square() * self.base.variance(a.parts.base)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self.units(s)[1].square() * self.base.noise(x, s)

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self.units(s)[1].square() * self.base.nugget(x, s)

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self.base.prior(x, s)
        offset, scale = self.units(s)
        return offset + scale * mean, outer(scale, scale) * covariance

    def errors(self, shape: torch.Size) -> Errors:
        inner = self.base.errors(shape)
        return lambda a: a.parts.scale * inner(a.parts.base)
