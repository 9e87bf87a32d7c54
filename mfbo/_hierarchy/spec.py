"""What is fixed about each level of a hierarchy, and what is left to the fit."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from gpytorch.kernels import Kernel

from mfbo._hierarchy.constants import CHOICE_TOLERANCE
from mfbo._hierarchy.regressors import Regressors
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import FitCriterion
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import Noise


class Link(StrEnum):
    """How a level depends on the one below."""

    LINEAR = "linear"
    NONLINEAR = "nonlinear"
    AVERAGED = "averaged"  # fitted as a linear one, for its warp; then drawn from the posterior in `links`


@dataclass(frozen=True)
class StatedPrior:
    """In the user's units, `c ~ N(mean, variance * covariance)` and `variance ~ InverseGamma(shape, scale)`."""

    mean: Array
    covariance: Array
    shape: float
    scale: float

    def standardised(self, matrix: Array, origin: Array, unit: float) -> Prior:
        """The same for outputs over `unit`, and for coefficients `c` where the user's are `matrix @ c + origin`."""
        mean = np.linalg.solve(matrix, self.mean - origin).astype(float)
        precision = matrix.T @ np.linalg.solve(self.covariance, matrix) / unit**2
        return Prior(mean, precision, self.shape, self.scale / unit**2)


@dataclass(frozen=True)
class LevelSpec:
    """The model of one level. The defaults leave only the kernel and the noise to choose, as in `RecursiveAR1GP`.

    Attributes:
        kernels: The names of the correlations to compare, roughest first; or the user's kernel.
        tolerance: The gain in log likelihood at which a search stops.
        lengthscales: `d` values to hold fixed, in the units of the designs.
        prior: On the coefficients and the variance: `"weak"`, `"jeffreys"`, or a stated one.
        polynomial: Whether the kernel includes a random polynomial.
        inflate_variance: Whether the variance is raised to stand for the average over kernels and lengthscales.
        sparse: Whether a lowest level of very many rows is approximated.
        links: Those to compare.
        tails: Which tails a warp may draw in: -1 for the low values, 1 for the high ones.
        shares_roughness: Whether what looks like noise in the level below may be roughness that this level has too.
        repeatable: For the top level, whether what looks like noise is roughness. No level above can show that.
    """

    trend: Regressors
    rho: Regressors
    kernels: Sequence[str] | Kernel
    noise: Noise = "auto"
    tolerance: float = CHOICE_TOLERANCE
    lengthscales: Array | None = None
    lengthscale_prior: bool = True
    criterion: FitCriterion = "restricted"
    prior: str | StatedPrior = "weak"
    nugget: float | None = None
    polynomial: bool = False
    inflate_variance: bool = False
    sparse: bool = False
    links: Sequence[str] = (Link.LINEAR,)
    tails: Sequence[int] = ()
    shares_roughness: bool = False
    repeatable: bool = field(default=False, repr=False)  # it acts after the fit, so it is no part of the fingerprint

    @property
    def has_choices(self) -> bool:
        return bool(self.tails) or tuple(self.links) != (Link.LINEAR,) or self.shares_roughness

    def fingerprint(self) -> bytes:
        """Equal for specs that give the same fit."""
        if isinstance(self.kernels, Kernel) or self.trend.function or self.rho.function:
            return np.random.default_rng().bytes(16)  # there is no telling whether the user's objects have changed
        with np.printoptions(precision=17, threshold=sys.maxsize):
            return repr(self).encode()


@dataclass(frozen=True)
class Choices:
    """The specs of an automatic hierarchy, in the short form that a saved surrogate holds. `noise` is by level."""

    tails: tuple[int, ...]
    links: tuple[str, ...]
    kernels: tuple[str, ...]
    noise: Sequence[Noise]
    repeatable: bool = False

    def specs(self, dim: int) -> list[LevelSpec]:
        """For `dim` inputs. The trends and rho are constants, under the weak prior."""
        return [
            LevelSpec(
                trend=Regressors.constant(dim),
                rho=Regressors.constant(dim) if level else Regressors.none(dim),
                kernels=self.kernels,
                noise=noise,
                polynomial=True,
                sparse=True,
                links=self.links,
                tails=self.tails,
                shares_roughness=True,
                repeatable=self.repeatable,
            )
            for level, noise in enumerate(self.noise)
        ]
