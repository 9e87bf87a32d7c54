"""One kriging system, and its loss as a function of the hyperparameters.

For `n` rows, `p` coefficients `c` of which the last `q` are rho's, and a kernel matrix `R(theta)`:

    y ~ N(H c, variance * (R + (noise + nugget) I) + outer(rho, rho) * lower_covariance + diag(known_noise))
    rho = G c[-q:]

Without the last two terms the covariance is proportional to the variance. Then `Regression` gives the variance and rho
in closed form, and only `theta` and the noise are searched. Otherwise they are searched too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from mfbo._kriging import constants
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.optimiser import minimise, minimise_stiff
from mfbo._kriging.regression import Prior, Regression

FitCriterion = Literal["restricted", "concentrated", "leave-one-out"]


@dataclass(frozen=True)
class Hyperparameters:
    """`noise` is a share of `variance`. `rho` holds rho's `q` coefficients."""

    family: Family
    theta: Array
    noise: float
    variance: float
    rho: Array

    def matrix(self, u: Array) -> Array:
        """`R` at `n x d` inputs."""
        return self.family.matrix(u, self.theta)[0]


class Profile(NamedTuple):
    """Hyperparameters whose variance and rho suit the others, with the loss and the solved system there."""

    hyper: Hyperparameters
    loss: float
    regression: Regression


@dataclass(frozen=True)
class KrigingSystem:
    """The data of that model.

    Attributes:
        u: `n x d` inputs in the centred unit box.
        y: `n` standardised outputs.
        H: `n x p` regressors.
        G: `n x q` regressors of rho.
        lower_covariance: `n x n`, of the level below at these inputs; None where that level is known.
        known_noise: `n` variances.
    """

    u: Array
    y: Array
    H: Array
    G: Array
    lower_covariance: Array | None
    known_noise: Array
    prior: Prior
    nugget: float

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: np.ndarray) -> "KrigingSystem":
        lower = None if self.lower_covariance is None else self.lower_covariance[np.ix_(rows, rows)]
        by_row = {name: getattr(self, name)[rows] for name in ("u", "y", "H", "G", "known_noise")}
        return replace(self, lower_covariance=lower, **by_row)

    @cached_property
    def closed_form(self) -> bool:
        return self.lower_covariance is None and not self.known_noise.any()

    def rho_of(self, regression: Regression) -> Array:
        return regression.coefficients[self.H.shape[1] - self.G.shape[1] :]

    def unscaled_covariance(self, rho: Array, rho_root: Array | None = None) -> Array:
        """The terms that the variance does not scale. With a root of rho's covariance, they use `E[rho rho']`."""
        total = np.diag(self.known_noise)
        if self.lower_covariance is not None:
            factors = self.G @ (rho[:, None] if rho_root is None else np.column_stack([rho, rho_root]))
            total += factors @ factors.T * self.lower_covariance
        return total

    def solve(
        self, R: Array, hyper: Hyperparameters, pinned: Array | None = None, rho_root: Array | None = None
    ) -> Regression:
        """`pinned` are values at which to hold the last coefficients."""
        K = R.copy() if self.closed_form else R + self.unscaled_covariance(hyper.rho, rho_root) / hyper.variance
        K.flat[:: len(K) + 1] += hyper.noise + self.nugget
        return Regression(K, self.H, self.y, self.prior, pinned)

    def profile(self, hyper: Hyperparameters, criterion: FitCriterion, steps: int, R: Array | None = None) -> Profile:
        """Move the variance and rho to their estimates: in closed form, or else by `steps` alternations."""
        R = hyper.matrix(self.u) if R is None else R
        if self.closed_form:
            regression = self.solve(R, hyper)
            hyper = self._estimated(hyper, regression)
        else:
            for _ in range(steps):
                hyper = self._estimated(hyper, self.solve(R, hyper))
            regression = self.solve(R, hyper, pinned=None if self.lower_covariance is None else hyper.rho)
        if criterion == "leave-one-out":
            loss = regression.leave_one_out()[0]
        else:
            loss = regression.loss(hyper.variance, restricted=criterion == "restricted")
        return Profile(hyper, loss + hyper.family.penalty(hyper.theta)[0], regression)

    def _estimated(self, hyper: Hyperparameters, regression: Regression) -> Hyperparameters:
        return replace(hyper, variance=regression.best_variance, rho=self.rho_of(regression))

    def variance_shape(self, hyper: Hyperparameters) -> float:
        """Of the variance's inverse-gamma posterior. Without a closed form, each row counts by the variance's share."""
        shape = self.prior.shape_after(len(self))
        if self.closed_form:
            return shape
        R = hyper.matrix(self.u)
        precision = self.solve(R, hyper).projection()[0]
        effective_rows = np.vdot(precision, R) + (hyper.noise + self.nugget) * precision.trace()
        return min(shape, max(constants.LEAST_VARIANCE_SHAPE, self.prior.shape + float(effective_rows) / 2))


class KrigingLoss:
    """The loss and its closed-form gradient at a point: `theta`, the log noise, the log variance, and a step in rho.

    A part that is not free is left out of the point.

    Args:
        system: The data.
        start: Where to start, and the values of what is not free.
        criterion: The loss.
        kernel: Whether `theta` and a non-zero noise are free.
        rho: Whether rho is free. Otherwise the covariance keeps `start.rho`, and the mean takes the estimate.

    Attributes:
        origin: The point of `start`.
    """

    def __init__(
        self,
        system: KrigingSystem,
        start: Hyperparameters,
        criterion: FitCriterion,
        kernel: bool = True,
        rho: bool = False,
    ) -> None:
        self._system, self._start, self._criterion = system, start, criterion
        self._free_theta = kernel and not start.family.fixed
        self._free_noise = kernel and start.noise > 0
        self._free_rho = rho and system.lower_covariance is not None
        self._fixed_R = None if self._free_theta else start.matrix(system.u)
        parts = [(np.zeros(0), np.zeros((0, 2)))]
        if self._free_theta:
            parts.append((start.theta, start.family.bounds))
        if self._free_noise:
            parts.append((np.log([start.noise]), np.array([constants.LOG_NOISE_BOUNDS])))
        if not system.closed_form:
            parts.append((np.log([start.variance]), np.array([constants.LOG_VARIANCE_BOUNDS])))
        if self._free_rho:
            # Rho moves in standard errors, which can be a million times smaller than a step in a log lengthscale.
            q = len(start.rho)
            root = system.solve(start.matrix(system.u), start).coefficient_root
            self._rho_unit = root[-q:, -q:] * start.variance**0.5
            parts.append((np.zeros(q), np.tile([-constants.RHO_REACH, constants.RHO_REACH], (q, 1))))
        self.origin, self._bounds = map(np.concatenate, zip(*parts, strict=True))

    def _hyper_at(self, point: Array) -> Hyperparameters:
        start = self._start
        theta, noise, variance, rho = start.theta, start.noise, start.variance, start.rho
        if self._free_theta:
            theta, point = point[: len(theta)].copy(), point[len(theta) :]
        if self._free_noise:
            noise, point = float(np.exp(point[0])), point[1:]
        if not self._system.closed_form:
            variance, point = float(np.exp(point[0])), point[1:]
        if self._free_rho:
            rho = rho + self._rho_unit @ point
        return Hyperparameters(start.family, theta, noise, variance, rho)

    def __call__(self, point: Array) -> tuple[float, Array]:
        system = self._system
        hyper = self._hyper_at(point)
        if self._fixed_R is None:
            R, pullback = hyper.family.matrix(system.u, hyper.theta)
        else:
            R = self._fixed_R
        regression = system.solve(R, hyper, pinned=hyper.rho if self._free_rho else None)
        variance = regression.best_variance if system.closed_form else hyper.variance

        if self._criterion == "leave-one-out":
            loss, d_K = regression.leave_one_out()
            d_log_variance = 0.0
        else:
            restricted = self._criterion == "restricted"
            loss = regression.loss(variance, restricted)
            d_K = regression.slope(variance, restricted)
            d_log_variance = regression.shape - regression.squares / (2 * variance)

        gradient = [np.zeros(0)]
        if self._free_theta:
            penalty, d_penalty = hyper.family.penalty(hyper.theta)
            loss += penalty
            gradient.append(pullback(d_K) + d_penalty)
        if self._free_noise:
            gradient.append(np.array([hyper.noise * d_K.trace()]))
        if not system.closed_form:
            through_K = np.vdot(d_K, system.unscaled_covariance(hyper.rho)) / variance
            gradient.append(np.array([d_log_variance - through_K]))
        if self._free_rho and system.lower_covariance is not None:
            d_factors = (d_K + d_K.T) * system.lower_covariance @ (system.G @ hyper.rho)
            through_mean = regression.coefficient_slope(variance)[-len(hyper.rho) :]
            gradient.append((system.G.T @ d_factors / variance + through_mean) @ self._rho_unit)
        return loss, np.concatenate(gradient)

    def minimum(self, tolerance: float, stiff: bool = False) -> Hyperparameters:
        """The local one that a search from the start finds; with `stiff`, a search by `minimise_stiff`."""
        if not len(self.origin):
            return self._start
        search = minimise_stiff if stiff else minimise
        return self._hyper_at(search(self, self.origin, self._bounds, tolerance)[0])
