"""One kriging system, its loss as a function of the hyperparameters, and a local search on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression
from mfbo._kriging.search import minimise

FitCriterion = Literal["restricted", "concentrated", "leave-one-out"]

LOG_NOISE_BOUNDS = (np.log(1e-11), np.log(1e3))
LOG_VARIANCE_BOUNDS = (np.log(1e-14), np.log(1e10))


@dataclass(frozen=True)
class Hyperparameters:
    """Hyperparameters. `noise` is a share of `variance`; `variance` and `rho` count only without a closed form."""

    family: Family
    theta: Array
    noise: float
    variance: float
    rho: Array


@dataclass(frozen=True)
class KrigingSystem:
    """`y ~ N(H c, variance * (R + (noise + nugget) I) + rho rho' * carried + diag(known))`, with `rho = G c[-q:]`.

    Attributes:
        u: `n x d` inputs in the centred unit box.
        H: `n x p` regressors, the last `q` of them for rho.
        G: `n x q`.
        carried: The `n x n` covariance of the level below at these inputs, or None where that level is known.
        known: `n` noise variances.
    """

    u: Array
    y: Array
    H: Array
    G: Array
    carried: Array | None
    known: Array
    prior: Prior
    nugget: float

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: np.ndarray) -> "KrigingSystem":
        carried = None if self.carried is None else self.carried[np.ix_(rows, rows)]
        parts = (self.u[rows], self.y[rows], self.H[rows], self.G[rows], carried, self.known[rows])
        return KrigingSystem(*parts, self.prior, self.nugget)

    @cached_property
    def closed(self) -> bool:
        """Whether the covariance is proportional to the variance, which then has a closed form, as rho has."""
        return self.carried is None and not self.known.any()

    def rho_of(self, regression: Regression) -> Array:
        return regression.coefficients[self.H.shape[1] - self.G.shape[1] :]

    def foreign(self, rho: Array, doubt: Array | None = None) -> Array:
        """The part of the covariance that the variance does not scale. `doubt` is a root of rho's covariance."""
        total = np.diag(self.known)
        if self.carried is not None:
            factors = self.G @ (rho[:, None] if doubt is None else np.column_stack([rho, doubt]))
            total += factors @ factors.T * self.carried
        return total

    def solve(
        self, R: Array, hyper: Hyperparameters, pinned: Array | None = None, doubt: Array | None = None
    ) -> Regression:
        K = R.copy() if self.closed else R + self.foreign(hyper.rho, doubt) / hyper.variance
        K.flat[:: len(K) + 1] += hyper.noise + self.nugget
        return Regression(K, self.H, self.y, self.prior, pinned)

    def settle(self, hyper: Hyperparameters, criterion: FitCriterion, steps: int = 3) -> tuple[Hyperparameters, float]:
        """Move the variance and rho to their conditional estimates, and return the loss there."""
        return self.settled(hyper, criterion, steps)[:2]

    def settled(
        self, hyper: Hyperparameters, criterion: FitCriterion, steps: int, R: Array | None = None
    ) -> tuple[Hyperparameters, float, Regression]:
        """`settle`, with the solved system too. `R` is the kernel's matrix, if that is at hand."""
        R = hyper.family.matrix(self.u, hyper.theta)[0] if R is None else R
        for _ in range(0 if self.closed else steps):
            regression = self.solve(R, hyper)
            hyper = replace(hyper, variance=regression.best_variance, rho=self.rho_of(regression))
        regression = self.solve(R, hyper, None if self.carried is None else hyper.rho)
        if self.closed:
            hyper = replace(hyper, variance=regression.best_variance, rho=self.rho_of(regression))
        if criterion == "leave-one-out":
            loss = regression.leave_one_out()[0]
        else:
            loss = regression.loss(hyper.variance, criterion == "restricted")
        return hyper, loss + hyper.family.penalty(hyper.theta)[0], regression

    def degrees(self, hyper: Hyperparameters) -> float:
        """The shape of the variance's posterior. Without a closed form, each row counts by the variance's share."""
        shape = self.prior.shape_after(len(self))
        if self.closed:
            return shape
        R = hyper.family.matrix(self.u, hyper.theta)[0]
        precision = self.solve(R, hyper).projection()[0]
        share = np.vdot(precision, R) + (hyper.noise + self.nugget) * precision.trace()
        # The mean of the variance has a pole at a shape of one, which a whole number of rows steps over.
        return min(shape, max(1.5, self.prior.shape + float(share) / 2))


class KrigingLoss:
    """The loss of a system in those hyperparameters that are free, with its closed-form gradient.

    Args:
        system: The data.
        start: Where to start, and the values of what is not free.
        criterion: The loss.
        kernel: Whether the kernel's parameters and a non-zero noise are free.
        rho: Whether rho is free. Otherwise the covariance keeps `start.rho`, and the mean takes the estimate.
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
        self._theta = kernel and not start.family.fixed
        self._noise = kernel and start.noise > 0
        self._rho = rho and system.carried is not None
        self._R = None if self._theta else start.family.matrix(system.u, start.theta)[0]
        blocks = [(start.theta, start.family.bounds)] if self._theta else []
        if self._noise:
            blocks.append((np.log([start.noise]), np.array([LOG_NOISE_BOUNDS])))
        if not system.closed:
            blocks.append((np.log([start.variance]), np.array([LOG_VARIANCE_BOUNDS])))
        if self._rho:
            # Rho moves in standard errors, which can be a million times smaller than a step in a log range.
            size = len(start.rho)
            spread = system.solve(start.family.matrix(system.u, start.theta)[0], start).spread
            self._steps = spread[-size:, -size:] * start.variance**0.5
            blocks.append((np.zeros(size), np.tile([-1e3, 1e3], (size, 1))))
        self.origin = np.concatenate([np.zeros(0), *(values for values, _ in blocks)])
        self._bounds = np.concatenate([np.zeros((0, 2)), *(bounds for _, bounds in blocks)])

    def _unpack(self, point: Array) -> Hyperparameters:
        start = self._start
        at = len(start.theta) if self._theta else 0
        theta = point[:at].copy() if self._theta else start.theta
        noise = float(np.exp(point[at])) if self._noise else start.noise
        variance = start.variance if self._system.closed else float(np.exp(point[at + self._noise]))
        rho = start.rho + self._steps @ point[-len(start.rho) :] if self._rho else start.rho
        return Hyperparameters(start.family, theta, noise, variance, rho)

    def __call__(self, point: Array) -> tuple[float, Array]:
        system, hyper = self._system, self._unpack(point)
        if self._R is None:
            R, pullback = hyper.family.matrix(system.u, hyper.theta)
        else:
            R = self._R
        regression = system.solve(R, hyper, hyper.rho if self._rho else None)
        variance = regression.best_variance if system.closed else hyper.variance
        if self._criterion == "leave-one-out":
            (loss, slope), direct = regression.leave_one_out(), 0.0
        else:
            restricted = self._criterion == "restricted"
            loss, slope = regression.loss(variance, restricted), regression.slope(variance, restricted)
            direct = regression.shape - regression.squares / (2 * variance)
        gradient = []
        if self._theta:
            penalty, pull = hyper.family.penalty(hyper.theta)
            loss += penalty
            gradient.append(pullback(slope) + pull)
        if self._noise:
            gradient.append(np.array([hyper.noise * slope.trace()]))
        if not system.closed:
            gradient.append(np.array([direct - np.vdot(slope, system.foreign(hyper.rho)) / variance]))
        if self._rho and system.carried is not None:
            through_covariance = system.G.T @ ((slope + slope.T) * system.carried @ (system.G @ hyper.rho)) / variance
            through_mean = regression.coefficient_slope(variance)[-len(hyper.rho) :]
            gradient.append((through_covariance + through_mean) @ self._steps)
        return loss, np.concatenate([np.zeros(0), *gradient])

    def run(self, tolerance: float) -> Hyperparameters:
        if not len(self.origin):
            return self._start
        return self._unpack(minimise(self, self.origin, self._bounds, tolerance)[0])
