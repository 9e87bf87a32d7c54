"""One level's data as a kriging system, given the levels below, and that system solved."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from botorch.exceptions import InputDataError
from scipy.special import gammainccinv
from torch import Tensor

from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import KrigingSystem
from mfbo._kriging.process import Kriging, Process, Projection, Rescaled
from mfbo._kriging.recursion import Recursion, Stage, StageTerms, with_lower
from mfbo._kriging.regression import Prior, Regression, expected_variance, later_nugget, training_nugget
from mfbo._kriging.sums import roughened
from mfbo.models._ar1.options import LevelOptions
from mfbo.models._ar1.state import Fitted, Frame

PROBES = 32


class Level:
    """A level's observations in the units of `frame`, on top of the solved levels `below`.

    With `slopes` the link is non-linear: the level below is an input of the kernel. Where that level is uncertain, its
    variance times the squared slope counts as noise.
    """

    def __init__(
        self,
        options: LevelOptions,
        data: Observations,
        frame: Frame,
        below: Sequence["Solved"],
        slopes: Array | None = None,
    ) -> None:
        self.options, self.data, self.frame, self.below = options, data, frame, tuple(below)
        self._centre, self._width = torch.from_numpy(frame.centre), torch.from_numpy(frame.width)
        self.u, self._F, self.G = (part.numpy() for part in self.regressors(torch.from_numpy(data.x)))
        self.shift, self.lower, self.rows_below = 0.0, np.zeros(len(data)), np.zeros(0, dtype=int)
        self.carried: Array | None = None
        self.steps_below: Sequence[StageTerms] | None = None
        self.known, self.lower_variance = data.noise / frame.scale**2, np.zeros(len(data))
        if below:
            self._read_below(below[-1])
        if slopes is not None:
            self.u = with_lower(torch.from_numpy(self.u), torch.from_numpy(self.lower)).numpy()
            self.known = self.known + slopes**2 * self.lower_variance
            self.carried = self.steps_below = None

    def _read_below(self, solved: "Solved") -> None:
        """Find the level below at these designs: its own exact runs if it has them all, and otherwise its posterior."""
        under, x = solved.level, self.data.x
        if not self.options.trend.spans(self.options.rho):
            self.shift = under.frame.offset / under.frame.scale
        exact = np.flatnonzero((under.data.noise == 0) & (solved.noise == 0))
        matches = match_rows(x[:, solved.used], under.data.x[exact][:, solved.used])
        if (matches >= 0).all():
            self.rows_below = exact[matches]
            self.lower = (under.data.y[self.rows_below] - under.frame.offset) / under.frame.scale
            return
        process, points = solved.project(torch.from_numpy(x))
        self.lower, self.steps_below = points.mean.numpy(), points.parts
        # The nugget covers the rounding of a covariance that is a difference of large numbers.
        self.carried = process.covariance(points, points).numpy() + solved.stage.nugget * np.eye(len(x))
        self.lower_variance = self.carried.diagonal().clip(0)

    def regressors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`batch x q x d` designs in the unit box, and the regressors of the trend and of rho."""
        u = (x - self._centre) / self._width
        return u, self.options.trend(x, u), self.options.rho(x, u)

    def probes(self) -> tuple[Array, Array]:
        """The inputs and regressors of points between the designs, with the level below at its predicted values.

        Real designs often fill a small part of their box, and the doubt about the ranges matters most near them.
        """
        designs = np.vstack([self.data.x, *(solved.level.data.x for solved in self.below)])
        rng = np.random.default_rng(0)
        first = np.resize(rng.permutation(len(designs)), PROBES)
        second = (first + rng.integers(1, len(designs), PROBES)) % len(designs)
        apart = (designs[first] != designs[second]).any(1)  # at a design itself, a variance is all rounding
        x = torch.from_numpy((0.7 * designs[first] + 0.3 * designs[second])[apart if apart.any() else slice(None)])
        u, F, G = (part.numpy() for part in self.regressors(x))
        lower = self.below[-1].project(x)[1].mean.numpy() if self.below else np.zeros(len(x))
        H = np.column_stack([F, G * (lower + self.shift)[:, None]])
        defined = np.isfinite(H).all(1)  # the user's regressors may hold on a part of the box only
        return u[defined], H[defined]

    def system(self, prior: Prior) -> KrigingSystem:
        H = np.column_stack([self._F, self.G * (self.lower + self.shift)[:, None]])
        self._check_determined(H, prior)
        y, nugget = (self.data.y - self.frame.offset) / self.frame.scale, training_nugget(self.options.nugget, len(H))
        return KrigingSystem(self.u, y, H, self.G, self.carried, self.known, prior, nugget)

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
        variance: The variance that predictions use: its posterior mean, unless `given` or a `quantile` is.
        noise: The share of that variance that is noise.
        shape: The shape of the variance's inverse-gamma posterior.
    """

    def __init__(
        self,
        level: Level,
        fitted: Fitted,
        given: Given | None = None,
        R: Array | None = None,
        quantile: float | None = None,
    ) -> None:
        self.level, self.fitted, self._given = level, fitted, given
        system = self.system = level.system(fitted.prior)
        hyper, size = fitted.hyper, level.options.rho.size
        R = hyper.family.matrix(system.u, hyper.theta)[0] if R is None else R
        self._doubt = np.zeros((size, 0))
        self.shape, self.noise = fitted.degrees, 0.0 if fitted.rough else hyper.noise

        def variance(squares: float) -> float:
            if quantile is None:
                return fitted.widening * float(expected_variance(self.shape, squares))
            return squares / 2 / float(gammainccinv(self.shape, quantile))

        if given is not None:
            self.variance = given.variance
            hyper = replace(hyper, variance=given.variance, rho=given.coefficients[len(given.coefficients) - size :])
            self.regression = system.solve(R, hyper, given.coefficients)
        elif system.closed_form:
            self.regression = system.solve(R, hyper)
            self.shape = self.regression.shape
            self.variance = variance(max(self.regression.squares, 1e-300))
            self._doubt = self._rho_root(self.regression)
        else:
            self.variance = variance(2 * self.shape * hyper.variance)
            hyper = replace(hyper, variance=self.variance)
            self.regression = system.solve(R, hyper)
            self._doubt = self._rho_root(self.regression)
            if (
                system.lower_covariance is not None
            ):  # rho's uncertainty times the level below's is part of the covariance
                self.regression = system.solve(R, hyper, hyper.rho, self._doubt)

    @cached_property
    def used(self) -> np.ndarray:
        """Which inputs this level depends on, itself or through those below."""
        hyper, options = self.fitted.hyper, self.level.options
        own = hyper.family.uses(hyper.theta, options.trend.dim) | (options.trend.degree != 0 or options.rho.degree != 0)
        return own | self.level.below[-1].used if self.level.below else own

    @property
    def factor(self) -> tuple[float, float]:
        """A constant rho and its standard error, in the units of the two levels' data."""
        units = self.level.frame.scale / self.level.below[-1].level.frame.scale
        return units * float(self._rho[0, 0]), units * float(np.linalg.norm(self._rho[0, 1:]))

    def project(self, x: Tensor) -> tuple[Recursion, Projection]:
        """The posterior given the data up to this level, and this level's points at `q x d` designs."""
        process = Recursion([solved.stage for solved in (*self.level.below, self)])
        return process, process.project(x, torch.full((len(x),), len(self.level.below)))

    def predict(self, x: Array) -> Array:
        """This level's mean at `q x d` designs, in the units of its data."""
        return self.level.frame.offset + self.level.frame.scale * self.project(torch.from_numpy(x))[1].mean.numpy()

    @torch.enable_grad()
    def link_slopes(self) -> Array:
        """The derivative of a non-linear link's mean in the level below, at each row."""
        level, stage = self.level, self.stage
        lower = torch.tensor(level.lower, requires_grad=True)
        cross = self.variance * stage.covariance.between(with_lower(stage.u[:, :-1], lower), stage.u)
        through_kernel = stage.kriging.predict(cross, torch.from_numpy(self.system.H))[0]
        return torch.autograd.grad(through_kernel.sum(), lower)[0].numpy() + level.G @ self._rho[:, 0]

    def shocked(self, shock: float) -> "Solved":
        """This non-linear level, with the level below that many standard deviations from its mean."""
        other = copy.copy(self)
        other.stage = replace(self.stage, lower_score=shock)
        return other

    def _rho_root(self, regression: Regression) -> Array:
        first = self.level.options.trend.size
        return regression.coefficient_root[first:, first:] * self.variance**0.5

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
        level, hyper, known = self.level, self.fitted.hyper, self.system.known_noise
        covariance, stated = hyper.family.at(hyper.theta), level.data.noise / level.frame.scale**2
        if self.fitted.rough:
            covariance = roughened(covariance, hyper.noise, self.used)
        kriging = Kriging.of(self.regression, self.variance)
        if self._given is not None:
            kriging = kriging.uncertain_in(self.system.H.shape[1] - len(self._given.coefficients))
        return Stage(
            level.regressors,
            covariance,
            self.variance,
            kriging,
            level.shift,
            torch.from_numpy(self._rho),
            torch.from_numpy(level.u),
            level.steps_below,
            torch.from_numpy(level.G @ self._rho),
            training_noise=torch.from_numpy((self.noise + self.system.nugget) * self.variance + known),
            noise=self.noise * self.variance + (float(stated.mean()) if len(known) else 0.0),
            nugget=later_nugget(level.options.nugget, len(known), self.prior_variance),
            lower_score=None if self.fitted.slopes is None else 0.0,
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
