"""One level's data as a kriging system, given the levels below, and that system solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from mfbo.kriging.correlations import Array
from mfbo.kriging.likelihood import System
from mfbo.kriging.process import Kriging, Process, Rescaled
from mfbo.kriging.recursion import Recursion, Stage
from mfbo.kriging.regression import Prior, Regression, expected_variance, later_nugget, training_nugget
from mfbo.models._ar1.options import LevelOptions
from mfbo.models._ar1.state import Fitted, Frame
from mfbo.models._data import Observations, match_rows


class Level:
    """A level's observations in the units of `frame`, on top of the solved levels `below`."""

    def __init__(self, options: LevelOptions, data: Observations, frame: Frame, below: Sequence["Solved"]) -> None:
        self.options, self.data, self.frame, self.below = options, data, frame, tuple(below)
        self._centre, self._width = torch.from_numpy(frame.centre), torch.from_numpy(frame.width)
        x = torch.from_numpy(data.x)
        self.u, self._F, self.G = (part.numpy() for part in self.regressors(x))
        self.shift, self.lower, self.rows_below = 0.0, np.zeros(len(data)), np.zeros(0, dtype=int)
        self.carried, self.steps_below = None, None
        if not below:
            return
        under = below[-1].level
        if not options.trend.spans(options.rho):
            self.shift = under.frame.offset / under.frame.scale
        exact = np.flatnonzero((under.data.noise == 0) & (below[-1].fitted.hyper.noise == 0))
        matches = match_rows(data.x, under.data.x[exact])
        if (matches >= 0).all():
            self.rows_below = exact[matches]
            self.lower = (under.data.y[self.rows_below] - under.frame.offset) / under.frame.scale
            return
        process = Recursion([solved.stage for solved in below])
        points = process.project(x, torch.full((len(x),), len(below) - 1))
        self.lower, self.steps_below = points.mean.numpy(), points.parts
        # The nugget covers the rounding of a covariance that is a difference of large numbers.
        self.carried = process.covariance(points, points).numpy() + below[-1].stage.nugget * np.eye(len(x))

    def regressors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`batch x q x d` designs in the unit box, and the regressors of the trend and of rho."""
        u = (x - self._centre) / self._width
        return u, self.options.trend(x, u), self.options.rho(x, u)

    def system(self, prior: Prior) -> System:
        H = np.column_stack([self._F, self.G * (self.lower + self.shift)[:, None]])
        self._check_determined(H, prior)
        y, known = (self.data.y - self.frame.offset) / self.frame.scale, self.data.noise / self.frame.scale**2
        return System(self.u, y, H, self.G, self.carried, known, prior, training_nugget(self.options.nugget, len(y)))

    def _check_determined(self, H: Array, prior: Prior) -> None:
        flat = H[:, prior.precision.diagonal() == 0]
        determined = prior.shape_after(len(H)) > 0 and len(H) >= prior.flat
        if determined and prior.flat:
            norms = np.linalg.norm(flat, axis=0)
            determined = bool(norms.all()) and np.linalg.matrix_rank(flat / norms, tol=1e-7) == prior.flat
        if not determined:
            raise InputDataError(
                f"The {len(H)} rows of level {len(self.below)} cannot determine its variance and {prior.flat} "
                "coefficients under a flat prior. Add rows, use fewer regressors in `trend` and `rho`, or fit with "
                "prior='weak'."
            )

    def to_user(self) -> tuple[Array, Array]:
        """`(A, b)`, where `A c + b` are rho's and then the trend's coefficients in the user's units."""
        frame, trend, rho = self.frame, self.options.trend, self.options.rho
        matrix, origin = np.zeros((trend.size + rho.size,) * 2), np.zeros(trend.size + rho.size)
        matrix[rho.size :, : trend.size] = frame.scale * trend.to_user(frame.centre, frame.width)
        origin[rho.size] = frame.offset
        if self.below:
            under = self.below[-1].level.frame
            scaling = frame.scale / under.scale * rho.to_user(frame.centre, frame.width)
            matrix[: rho.size, trend.size :] = scaling
            if trend.spans(rho):
                matrix[rho.size : 2 * rho.size, trend.size :] = -under.offset * scaling
        return matrix, origin


@dataclass(frozen=True)
class Given:
    """Values that replace a level's estimates: the variance, and the last coefficients (rho's at least)."""

    variance: float
    coefficients: Array


class Solved:
    """A level conditioned on its data, at fitted hyperparameters.

    Attributes:
        variance: The variance that predictions use: its posterior mean, unless `given`.
        shape: The shape of the variance's inverse-gamma posterior.
    """

    def __init__(self, level: Level, fitted: Fitted, given: Given | None = None, R: Array | None = None) -> None:
        self.level, self.fitted, self._given = level, fitted, given
        system = self.system = level.system(fitted.prior)
        hyper, size = fitted.hyper, level.options.rho.size
        R = hyper.family.matrix(system.u, hyper.theta)[0] if R is None else R
        self._doubt = np.zeros((size, 0))
        self.shape = fitted.degrees
        if given is not None:
            self.variance = given.variance
            hyper = replace(hyper, variance=given.variance, rho=given.coefficients[len(given.coefficients) - size :])
            self.regression = system.solve(R, hyper, given.coefficients)
        elif system.closed:
            self.regression = system.solve(R, hyper)
            self.shape = self.regression.shape
            self.variance = float(expected_variance(self.shape, max(self.regression.squares, 1e-300)))
            self._doubt = self._rho_root(self.regression)
        else:
            self.variance = float(expected_variance(self.shape, 2 * self.shape * hyper.variance))
            hyper = replace(hyper, variance=self.variance)
            self.regression = system.solve(R, hyper)
            self._doubt = self._rho_root(self.regression)
            if system.carried is not None:  # rho's uncertainty times the level below's is part of the covariance
                self.regression = system.solve(R, hyper, hyper.rho, self._doubt)

    def _rho_root(self, regression: Regression) -> Array:
        first = self.level.options.trend.size
        return regression.spread[first:, first:] * self.variance**0.5

    @cached_property
    def prior_variance(self) -> float:
        """The level's total variance before conditioning, roughly: what rounding errors are proportional to."""
        if not self.level.below:
            return self.variance
        G = self.level.G if len(self.level.G) else np.eye(1, len(self._doubt))
        growth = np.square(G @ self._rho).sum(1).mean()
        return self.variance + float(growth) * self.level.below[-1].prior_variance

    @property
    def _rho(self) -> Array:
        return np.column_stack([self.system.rho_of(self.regression), self._doubt])

    @cached_property
    def stage(self) -> Stage:
        level, hyper, known = self.level, self.fitted.hyper, self.system.known
        kriging = Kriging.of(self.regression, self.variance)
        if self._given is not None:
            kriging = kriging.uncertain_in(self.system.H.shape[1] - len(self._given.coefficients))
        return Stage(
            level.regressors,
            hyper.family.at(hyper.theta),
            self.variance,
            kriging,
            level.shift,
            torch.from_numpy(self._rho),
            torch.from_numpy(level.u),
            level.steps_below,
            torch.from_numpy(level.G @ self._rho),
            jitter=torch.from_numpy((hyper.noise + self.system.nugget) * self.variance + known),
            noise=hyper.noise * self.variance + (float(known.mean()) if len(known) else 0.0),
            nugget=later_nugget(level.options.nugget, len(known), self.prior_variance),
        )


def process_of(levels: Sequence[Solved]) -> Process:
    """The joint posterior in the user's units."""
    offsets, scales = np.array([(solved.level.frame.offset, solved.level.frame.scale) for solved in levels]).T
    return Rescaled(Recursion([solved.stage for solved in levels]), torch.tensor(offsets), torch.tensor(scales))


def at_values(levels: Sequence[Solved], values: Sequence[Given], matrices: Sequence[Array | None]) -> Process:
    """The exact posterior given these values of each level's parameters, and its correlation matrix if at hand."""
    below: list[Solved] = []
    for solved, given, R in zip(levels, values, matrices, strict=True):
        level = Level(solved.level.options, solved.level.data, solved.level.frame, below)
        below.append(Solved(level, solved.fitted, given, R))
    return process_of(below)
