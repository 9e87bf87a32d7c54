"""Generalised least squares under a conjugate prior, with the restricted likelihood and its derivative.

The model is `y = H c + e`, with `e ~ N(0, variance * K)`. With `P` the prior's precision, the posterior is

    c | variance ~ N(A^-1 (H' K^-1 y + P mean), variance * A^-1),  A = H' K^-1 H + P
    variance ~ InverseGamma(shape, squares / 2)

where `squares` adds up the prior's, those of the whitened residuals, and those of `c - mean` under `P`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.linalg import blas, lapack
from scipy.special import ndtri, stdtrit

from mfbo._kriging import constants
from mfbo._kriging.correlations import Array
from mfbo._kriging.progress import tick


@dataclass(frozen=True)
class Prior:
    """`c ~ N(mean, variance / precision)` and `variance ~ InverseGamma(shape, scale)`.

    A zero on the diagonal of `precision` makes that coefficient's prior flat. All zeros are Jeffreys' prior. The
    posterior's shape is kept at `least_shape` or more, however few the observations. Only saved models of format 1
    have such a floor.
    """

    mean: Array
    precision: Array
    shape: float = 0.0
    scale: float = 0.0
    least_shape: float = 0.0

    @classmethod
    def jeffreys(cls, size: int) -> "Prior":
        return cls(np.zeros(size), np.zeros((size, size)))

    def shape_after(self, rows: float) -> float:
        """The shape of the variance's posterior."""
        return max(self.least_shape, self.shape + (rows - self.flat) / 2)

    @cached_property
    def flat(self) -> int:
        """The number of coefficients with a flat prior, each of which uses up one observation."""
        return int((self.precision.diagonal() == 0).sum())


def training_nugget(stated: float | None, rows: int) -> float:
    """The share of the variance on the diagonal. By default it just covers the rounding errors of a factorisation."""
    if stated is not None:
        return stated
    return constants.NUGGET_EPSILONS * max(rows, 4) * float(np.finfo(float).eps)


def later_nugget(stated: float | None, rows: int, variance: Any) -> Any:
    """The same as a variance, for standardised points added later, whose covariance is a difference of large terms."""
    if stated is not None:
        return stated * variance
    return (constants.LATER_NUGGET + training_nugget(None, rows)) * variance + constants.LEAST_LATER_NUGGET


def cholesky(matrix: Array) -> Array:
    """Factorise a symmetric matrix in place, returning the lower triangle in Fortran order."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        raise NotPSDError(f"A {len(matrix)} x {len(matrix)} matrix is not positive definite at row {failed - 1}.")
    return factor


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """Solve with a lower triangular matrix or its transpose."""
    if not right.size:
        return right.copy()
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transposed))[0]


class Regression:
    """The posterior of the coefficients and the variance, from one factorisation.

    Args:
        K: `n x n`. It is overwritten.
        H: `n x p` regressors.
        y: `n` observations.
        prior: The prior of the `p` coefficients and the variance.
        pinned: Values at which to hold the last coefficients, in place of their estimates.

    Attributes:
        factor: `L`, with `L L' = K`.
        basis: `L^-1 H`.
        residual: `L^-1 (y - H coefficients)`.
        coefficient_root: Upper triangular `S`, where the coefficients' covariance is `variance * S S'`.
        shape, squares: The variance's posterior is `InverseGamma(shape, squares / 2)`.
    """

    def __init__(self, K: Array, H: Array, y: Array, prior: Prior, pinned: Array | None = None) -> None:
        tick()
        self.prior = prior
        self.factor = cholesky(K)
        whitened = solve_lower(self.factor, np.column_stack([H, y]))
        self.basis = whitened[:, :-1]
        targets = whitened[:, -1]
        self.information = cholesky(self.basis.T @ self.basis + prior.precision)
        self.coefficient_root = lapack.dtrtri(self.information, lower=1)[0].T
        scores = (targets @ self.basis + prior.precision @ prior.mean) @ self.coefficient_root
        if pinned is not None and len(pinned):
            scores[-len(pinned) :] = pinned @ self.information[-len(pinned) :, -len(pinned) :]
        self.coefficients = self.coefficient_root @ scores
        self.residual = targets - self.basis @ self.coefficients
        self._offset = self.coefficients - prior.mean
        self.shape = prior.shape_after(len(y))
        self.squares = float(
            2 * prior.scale + self.residual @ self.residual + self._offset @ prior.precision @ self._offset
        )

    @property
    def best_variance(self) -> float:
        """The variance that minimises `loss`: the restricted maximum-likelihood estimate under Jeffreys' prior."""
        return max(self.squares, constants.TINY) / (2 * self.shape)

    def loss(self, variance: float, restricted: bool = True) -> float:
        """Minus the log of the likelihood times the priors, with the coefficients integrated out, up to a constant.

        Without `restricted`, the determinant of the coefficients' information is left out.
        """
        determinant = np.log(self.factor.diagonal()).sum()
        if restricted:
            determinant += np.log(self.information.diagonal()).sum()
        return float(determinant + self.shape * np.log(variance) + self.squares / (2 * variance))

    def slope(self, variance: float, restricted: bool = True) -> Array:
        """The derivative of `loss` in `K`, in one triangle: `d loss = sum(slope * dK)` for symmetric `dK`."""
        columns = self.residual[:, None] / np.sqrt(variance)
        if restricted:
            columns = np.column_stack([columns, self.basis @ self.coefficient_root])
        columns = solve_lower(self.factor, columns, transposed=True)
        slope = lapack.dpotri(self.factor, lower=1)[0]
        slope = blas.dsyrk(-1.0, columns, beta=1.0, c=slope, lower=1, overwrite_c=1).T
        slope.flat[:: len(slope) + 1] *= 0.5
        return slope

    def coefficient_slope(self, variance: float) -> Array:
        """The derivative of `loss` in the coefficients, which is zero unless they are pinned."""
        return (self.prior.precision @ self._offset - self.residual @ self.basis) / variance

    def inverse(self) -> Array:
        """`K^-1`."""
        triangle = lapack.dpotri(self.factor, lower=1)[0]
        return triangle + np.tril(triangle, -1).T

    def projection(self) -> tuple[Array, Array]:
        """The `n x n` precision of `y` with the coefficients integrated out, and the `n` kriging weights."""
        columns = solve_lower(self.factor, self.basis @ self.coefficient_root, transposed=True)
        return self.inverse() - columns @ columns.T, solve_lower(self.factor, self.residual, transposed=True)

    def leave_one_out(self) -> tuple[float, Array]:
        """`n / 2` times the log of the sum of squared leave-one-out errors, and its derivative in `K`."""
        precision, weights = self.projection()
        errors = weights / precision.diagonal()
        total = max(float(errors @ errors), constants.TINY)
        d_weights = len(errors) / total * errors / precision.diagonal()
        slope = (precision * (d_weights * errors)) @ precision - np.outer(precision @ d_weights, weights)
        return len(errors) / 2 * float(np.log(total)), slope


def expected_variance(shape: Array | float, squares: Array | float) -> Array:
    """The mean of `InverseGamma(shape, squares / 2)`.

    It exists only for `shape > 1`. Otherwise this is the variance that gives a Gaussian the same 95% interval as the
    predictive Student distribution has.
    """
    shape = np.asarray(shape)
    upper = 1 - constants.MISSED / 2
    inflation = (stdtrit(2 * shape, upper) / ndtri(upper)) ** 2
    return squares / (2 * np.where(shape > 1, shape - 1, shape / inflation))
