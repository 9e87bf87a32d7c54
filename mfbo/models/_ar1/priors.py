"""`ConjugatePrior`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mfbo._kriging.correlations import Array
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
