"""Conjugate priors on a level's scale factor, trend and variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mfbo._hierarchy.priors import weak_shape, weak_squares
from mfbo._hierarchy.regressors import Regressors
from mfbo._kriging.correlations import Array
from mfbo._kriging.regression import Prior
from mfbo.models._options import number


@dataclass(frozen=True, kw_only=True)
class ConjugatePrior:
    """An informative prior for one level of `RecursiveAR1GP`, in the user's units.

    The coefficients are `N(mean, variance * covariance)`, and the variance is `InverseGamma(shape, scale)`.

    Args:
        mean: Rho's coefficients (none at the lowest level), then the trend's.
        covariance: A positive definite matrix in the same order, or its diagonal.
        shape: Positive; alpha in Le Gratiet's papers.
        scale: Positive; gamma in the papers.
    """

    mean: Sequence[float] | Tensor | Array
    covariance: Sequence[float] | Sequence[Sequence[float]] | Tensor | Array
    shape: float
    scale: float

    def __post_init__(self) -> None:
        number("shape", self.shape)
        number("scale", self.scale)
        mean, covariance = self._arrays()
        if mean.ndim != 1 or not np.isfinite(mean).all():
            raise ValueError(f"`mean` must be a list of finite numbers, got {self.mean!r}.")
        usable = covariance.shape == (len(mean),) * 2 and np.isfinite(covariance).all()
        if not usable or not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance)[0] <= 0:
            raise ValueError(
                f"`covariance` must be a positive definite {len(mean)} x {len(mean)} matrix or its diagonal, as `mean` "
                f"has {len(mean)} entries."
            )

    def _arrays(self) -> tuple[Array, Array]:
        covariance = np.asarray(self.covariance, dtype=float)
        return np.asarray(self.mean, dtype=float), np.diag(covariance) if covariance.ndim == 1 else covariance


def standardised(prior: ConjugatePrior, matrix: Array, origin: Array, unit: float) -> Prior:
    """The same prior on internal coefficients `c`, where the user's are `matrix @ c + origin`."""
    mean, covariance = prior._arrays()
    precision = matrix.T @ np.linalg.solve(covariance, matrix) / unit**2
    return Prior(np.linalg.solve(matrix, mean - origin).astype(float), precision, prior.shape, prior.scale / unit**2)


def weak(trend: Regressors, rho: Regressors, rows: int, coverage: float) -> Prior:
    """The default prior, for standardised outputs. It keeps intervals wide at a few points, and fades with more.

    Args:
        trend: The intercept and the user's own regressors get a flat prior, if there are rows to determine them.
        rho: Centred on zero, so that the sign of a level does not matter.
        rows: The number of observations.
        coverage: The spread of the level below at these rows, relative to its spread overall. Rows that cover little
            of it understate their own level's spread.
    """
    mean = np.zeros(trend.size + rho.size)
    shape, squares = weak_shape(rows), weak_squares(rows)
    if rho.size and rows > 2:
        # A flat prior on rho would use up a row, and a tight one none. This one is between, and has a lower floor.
        shape, squares = -0.25, 0.4 * squares
    if rows > 1:
        squares = squares / float(np.clip(coverage, 0.2, 1.0)) ** 2
        precision = np.full(len(mean), 0.1 * squares)
    else:
        # Nothing tells this level's units, so it is taken to resemble the level below.
        precision = np.ones(len(mean))
        if rho.degree is not None and rho.size:
            mean[trend.size] = 1.0
    flat = trend.size if trend.degree is None else 1
    flat = flat if rows >= flat else 0
    precision[:flat] = 0.0
    return Prior(mean, np.diag(precision), shape, squares / 2)
