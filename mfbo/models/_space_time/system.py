"""The kriging system of the kept rows, and the second stage of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from mfbo._hierarchy.priors import weak_squares
from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression, training_nugget
from mfbo._kriging.search import minimise
from mfbo.models._space_time.clock import SIZE, Clock

# The converged response's log variance, the log ratio of the error's ranges to its own, and the logit of the share of
# the error that all designs have in common.
SPACE_BOUNDS = np.array([(-25.0, 20.0), (-6.0, 3.0), (-8.0, 8.0)])
SPACE_WIDTH = np.array([np.inf, 1.5, 2.0])


@dataclass(frozen=True)
class Hyper:
    family: Family
    theta: Array
    space: Array
    phi: Array

    @property
    def variance(self) -> float:
        return float(np.exp(self.space[0]))

    @property
    def common(self) -> float:
        return float(expit(self.space[2]))


@dataclass(frozen=True)
class System:
    """`N x d` designs in the unit box, and `n` rows sorted by run: their run, scaled time, value and known noise."""

    clock: Clock
    u: Array
    run: np.ndarray
    t: Array
    y: Array
    known: Array

    @cached_property
    def _grid(self) -> tuple[Tensor, np.ndarray]:
        times, index = np.unique(self.t, return_inverse=True)
        return torch.from_numpy(times), index

    @cached_property
    def _nugget(self) -> float:
        return 100 * training_nugget(None, len(self.y))

    def _per_run(self, matrix: Array) -> Array:
        firsts = np.flatnonzero(np.diff(self.run, prepend=-1))
        return np.add.reduceat(np.add.reduceat(matrix, firsts, axis=0), firsts, axis=1)

    def jitter(self, hyper: Hyper) -> Array:
        phi, t = torch.from_numpy(hyper.phi), torch.from_numpy(self.t)
        noise = self.clock.noise(phi, t) + self._nugget * (hyper.variance + self.clock.covariance(phi, t, t))
        return noise.numpy() + self.known

    @torch.enable_grad()
    def evaluate(self, hyper: Hyper, gradient: bool = True) -> tuple[Regression, float, Array]:
        """The solved system, its loss, and the loss's gradient in `theta`, `space` and `phi`."""
        (times, at), pairs, count = self._grid, np.ix_(self.run, self.run), len(self.u)
        phi = torch.tensor(hyper.phi, requires_grad=gradient)
        T, noise = self.clock.covariance(phi, times.unsqueeze(-1), times), self.clock.noise(phi, times)
        noise = noise + self._nugget * T.diagonal()
        R, pull_response = hyper.family.matrix(self.u, hyper.theta)
        G, pull_error = MATERN52.matrix(self.u * np.exp(-hyper.theta - hyper.space[1]))
        across = (np.eye(count) if self.clock.independent else hyper.common + (1 - hyper.common) * G)[pairs]
        within = T.detach().numpy()[np.ix_(at, at)]
        K = (hyper.variance * R)[pairs] + across * within
        K.flat[:: len(K) + 1] += noise.detach().numpy()[at] + self._nugget * hyper.variance + self.known
        regression = Regression(K, np.ones((len(K), 1)), self.y, Prior.jeffreys(1))
        (cost, pull), time_penalty = hyper.family.penalty(hyper.theta), self.clock.penalty(phi)
        shape, squares = max(0.0, 1.5 - (count - 1) / 2), weak_squares(count) / (2 * hyper.variance)
        scores = hyper.space / SPACE_WIDTH
        loss = (
            regression.loss(1.0) + cost + time_penalty.item() + shape * hyper.space[0] + squares + scores @ scores / 2
        )
        if not gradient:
            return regression, loss, np.zeros(0)
        slope = regression.slope(1.0)
        response = hyper.variance * self._per_run(slope)
        error = self._per_run(slope * within) * (not self.clock.independent) * (1 - hyper.common)
        ranges = pull_error(error)
        variance = np.vdot(response, R) + self._nugget * hyper.variance * slope.trace() + shape - squares
        space = np.array([variance, ranges.sum(), hyper.common * np.vdot(error, 1 - G)]) + scores / SPACE_WIDTH
        dT = np.bincount((at[:, None] * len(T) + at).ravel(), (slope * across).ravel(), T.numel()).reshape(T.shape)
        dnoise = np.bincount(at, slope.diagonal(), len(T))
        total = (T * torch.from_numpy(dT)).sum() + noise @ torch.from_numpy(dnoise) + time_penalty
        return (
            regression,
            loss,
            np.r_[pull_response(response) + ranges + pull, space, torch.autograd.grad(total, phi)[0]],
        )


def starting_point(family: Family, phi: Array) -> Hyper:
    return Hyper(family, family.start, np.array([0.0, -0.5, 0.0]), phi)


def fit_space(system: System, families: Sequence[Family], phi: Array, joint: bool) -> Hyper:
    """Fit the converged response and the error's correlation across designs; with `joint`, the time parameters too."""
    clock_bounds = system.clock.bounds if joint else np.column_stack([phi, phi])
    fits: list[tuple[Hyper, float]] = []
    for family in families:
        start = replace(fits[0][0], family=family) if fits else starting_point(family, phi)
        shifts = (-1.2, -0.6) if fits else (-1.0, 0.0, 1.0)
        starts = [replace(start, theta=np.clip(start.theta + shift, *family.bounds.T)) for shift in shifts]
        start = min(starts, key=lambda hyper: system.evaluate(hyper, gradient=False)[1])
        fits.append(_descend(system, start, np.vstack([family.bounds, SPACE_BOUNDS, clock_bounds])))
    best = min(fits, key=lambda fit: fit[1])[0]
    # From the variance's mode to its mean, after paying an observation for each fitted range.
    seen = max(1.5, (len(system.u) - 1) / 2)
    return replace(best, space=best.space + np.array([np.log(seen / max(0.5, seen - len(best.theta) / 2 - 1)), 0, 0]))


def _descend(system: System, start: Hyper, bounds: Array) -> tuple[Hyper, float]:
    def unpack(point: Array) -> Hyper:
        return Hyper(start.family, *np.split(point, [-SIZE - 3, -SIZE]))

    def objective(point: Array) -> tuple[float, Array]:
        _, loss, gradient = system.evaluate(unpack(point))
        return loss, gradient * (bounds[:, 0] < bounds[:, 1])

    point, loss = minimise(
        objective, np.r_[start.theta, start.space, start.phi], bounds, 1e-2 + len(system.y) * 1e-4, 80
    )
    return unpack(point), loss
