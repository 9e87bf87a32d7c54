"""One level's data as a kriging system, given the levels below, and that system solved.

In the level's standardised units, with `lower` the level below at the `n` designs,

    y = F beta + (G rho) * (lower + lower_shift) + delta + noise.

`F` and `G` are the regressors of the trend and of rho, so the system's are `H = [F, G * (lower + lower_shift)]`. Where
the level below has an exact run at every design, `lower` is those runs. Otherwise it is that level's posterior mean,
and its posterior covariance enters the system.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from botorch.exceptions import InputDataError
from scipy.special import gammainccinv
from torch import Tensor

from mfbo._hierarchy.constants import PROBE_WEIGHTS, PROBES, RANK_TOLERANCE
from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._hierarchy.parameters import Frame, KnownValues, LevelParameters
from mfbo._hierarchy.spec import LevelSpec
from mfbo._kriging.constants import TINY
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import KrigingSystem
from mfbo._kriging.process import Kriging, Process, Projection, Rescaled
from mfbo._kriging.recursion import Recursion, Stage, StageTerms, with_lower
from mfbo._kriging.regression import Prior, expected_variance, later_nugget, training_nugget
from mfbo._kriging.roughness import roughened, shared_roughness


class Level:
    """A level's warped observations in the units of `frame`, on top of the solved levels `below`.

    With `slopes` the link is non-linear: the level below is an input of the kernel. Where that level is uncertain, its
    variance times the squared slope counts as noise.

    Attributes:
        lower, lower_variance: The `n` means and variances of the level below at these designs.
        lower_shift: Gives the level below its own zero back, unless the trend can absorb it.
        rows_below: Its rows at these designs, if it has exact runs at all of them.
    """

    def __init__(
        self,
        spec: LevelSpec,
        data: Observations,
        frame: Frame,
        below: Sequence["SolvedLevel"],
        slopes: Array | None = None,
    ) -> None:
        self.spec, self.data, self.frame, self.below = spec, data, frame, tuple(below)
        self._centre = torch.from_numpy(frame.centre)
        self._width = torch.from_numpy(frame.width)
        self.u, self._F, self.G = (part.numpy() for part in self.regressors(torch.from_numpy(data.x)))
        self.stated_noise = self._known_noise = data.noise / frame.scale**2
        self.lower = self.lower_variance = np.zeros(len(data))
        self.lower_shift = 0.0
        self.rows_below = np.zeros(0, dtype=int)
        self.terms_below: Sequence[StageTerms] | None = None
        self._lower_covariance: Array | None = None
        if below:
            self._read_below(below[-1])
        if slopes is not None:
            self.u = with_lower(torch.from_numpy(self.u), torch.from_numpy(self.lower)).numpy()
            self._known_noise = self.stated_noise + slopes**2 * self.lower_variance
            self._lower_covariance = self.terms_below = None

    def _read_below(self, below: "SolvedLevel") -> None:
        x, runs = self.data.x, below.level.data
        if not self.spec.trend.spans(self.spec.rho):
            self.lower_shift = below.frame.offset / below.frame.scale
        exact = np.flatnonzero((runs.noise == 0) & (below.noise == 0))
        matches = match_rows(x[:, below.used], runs.x[exact][:, below.used])
        if (matches >= 0).all():
            self.rows_below = exact[matches]
            self.lower = below.frame.standardised(runs.y[self.rows_below])
            return
        process, points = below.project(torch.from_numpy(x))
        self.lower = points.mean.numpy()
        self.terms_below = points.parts
        # The nugget covers the rounding of a covariance that is a difference of large numbers.
        self._lower_covariance = process.covariance(points, points).numpy() + below.stage.nugget * np.eye(len(x))
        self.lower_variance = self._lower_covariance.diagonal().clip(0)

    def regressors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`batch x q x d` designs in the unit box, and `F` and `G` there."""
        u = (x - self._centre) / self._width
        return u, self.spec.trend(x, u), self.spec.rho(x, u)

    def _basis(self, F: Array, G: Array, lower: Array) -> Array:
        return np.column_stack([F, G * (lower + self.lower_shift)[:, None]])

    def system(self, prior: Prior) -> KrigingSystem:
        H = self._basis(self._F, self.G, self.lower)
        self._check_determined(H, prior)
        y = self.frame.standardised(self.data.y)
        nugget = training_nugget(self.spec.nugget, len(H))
        return KrigingSystem(self.u, y, H, self.G, self._lower_covariance, self._known_noise, prior, nugget)

    def _check_determined(self, H: Array, prior: Prior) -> None:
        determined = prior.shape_after(len(H)) > 0 and len(H) >= prior.flat
        if determined and prior.flat:
            flat = H[:, prior.precision.diagonal() == 0]
            norms = np.linalg.norm(flat, axis=0)
            determined = bool(norms.all()) and np.linalg.matrix_rank(flat / norms, tol=RANK_TOLERANCE) == prior.flat
        if not determined:
            raise InputDataError(
                f"The {len(H)} rows of level {len(self.below)} cannot determine its variance and {prior.flat} "
                "coefficients under a flat prior. Add rows, use fewer regressors in `trend` and `rho`, or fit with "
                "prior='weak'."
            )

    def probes(self) -> tuple[Array, Array]:
        """`u` and `H` at points between the designs, with the level below at its predicted values.

        Real designs often fill a small part of their box, and the uncertainty of the lengthscales matters most there.
        """
        designs = np.vstack([self.data.x, *(solved.level.data.x for solved in self.below)])
        rng = np.random.default_rng(0)
        first = np.resize(rng.permutation(len(designs)), PROBES)
        second = (first + rng.integers(1, len(designs), PROBES)) % len(designs)
        between = PROBE_WEIGHTS[0] * designs[first] + PROBE_WEIGHTS[1] * designs[second]
        apart = (designs[first] != designs[second]).any(1)  # at a design itself, a variance is all rounding
        x = torch.from_numpy(between[apart] if apart.any() else between)
        u, F, G = (part.numpy() for part in self.regressors(x))
        lower = self.below[-1].project(x)[1].mean.numpy() if self.below else np.zeros(len(x))
        H = self._basis(F, G, lower)
        defined = np.isfinite(H).all(1)  # the user's regressors may hold on a part of the box only
        return u[defined], H[defined]

    def to_user(self) -> tuple[Array, Array]:
        """`(A, b)`, where `A c + b` are rho's and then the trend's coefficients in the user's units."""
        frame, trend, rho = self.frame, self.spec.trend, self.spec.rho
        origin = np.zeros(trend.size + rho.size)
        origin[rho.size] = frame.offset
        matrix = np.zeros((len(origin), len(origin)))
        matrix[rho.size :, : trend.size] = frame.scale * trend.to_user(frame.centre, frame.width)
        if self.below:
            lower_frame = self.below[-1].frame
            rho_matrix = frame.scale / lower_frame.scale * rho.to_user(frame.centre, frame.width)
            matrix[: rho.size, trend.size :] = rho_matrix
            if trend.spans(rho):  # the trend has absorbed rho times the offset of the level below
                matrix[rho.size : 2 * rho.size, trend.size :] = -lower_frame.offset * rho_matrix
        return matrix, origin


class SolvedLevel:
    """A level conditioned on its data, at fitted parameters.

    Args:
        known: Values to take in place of the estimated variance and coefficients.
        R: The kernel's matrix, if it is at hand.
        quantile: Takes the variance at this quantile of its posterior, in place of its mean.

    Attributes:
        variance: The variance that predictions use.
        variance_shape: Of the variance's inverse-gamma posterior.
        noise: The share of the variance that is noise.
    """

    def __init__(
        self,
        level: Level,
        parameters: LevelParameters,
        known: KnownValues | None = None,
        R: Array | None = None,
        quantile: float | None = None,
    ) -> None:
        if parameters.known:
            known = KnownValues(parameters.hyper.variance, parameters.hyper.rho)
        self.level, self.parameters, self._known = level, parameters, known
        self.frame = level.frame
        self.hyper = hyper = parameters.hyper
        self.system = system = level.system(parameters.prior)
        self.variance_shape = parameters.variance_shape
        self.noise = 0.0 if parameters.rough else hyper.noise
        R = hyper.matrix(system.u) if R is None else R
        if parameters.rough:
            R = R + hyper.noise * shared_roughness(system.u, self.used, parameters.rough_length)

        if known is not None:
            self.variance = known.variance
            rho = known.coefficients[len(known.coefficients) - level.spec.rho.size :]
            self.regression = system.solve(R, replace(hyper, variance=known.variance, rho=rho), known.coefficients)
            self._rho_root = np.zeros((len(rho), 0))
        elif system.closed_form:
            self.regression = system.solve(R, hyper)
            self.variance_shape = self.regression.shape
            self.variance = self._variance_at(quantile)
            self._rho_root = self._root_of_rho()
        else:
            self.variance = self._variance_at(quantile)
            hyper = replace(hyper, variance=self.variance)
            self.regression = system.solve(R, hyper)
            self._rho_root = self._root_of_rho()
            if system.lower_covariance is not None:  # rho's variance times the level below's is part of the covariance
                self.regression = system.solve(R, hyper, hyper.rho, self._rho_root)

    @property
    def squares(self) -> float:
        """Before inflation, the variance's posterior is `InverseGamma(variance_shape, squares / 2)`."""
        if self.system.closed_form:
            return max(self.regression.squares, TINY)
        return 2 * self.variance_shape * self.hyper.variance

    def _variance_at(self, quantile: float | None) -> float:
        if quantile is None:
            return self.parameters.variance_inflation * float(expected_variance(self.variance_shape, self.squares))
        return self.squares / 2 / float(gammainccinv(self.variance_shape, quantile))

    def _root_of_rho(self) -> Array:
        first = self.level.spec.trend.size
        return self.regression.coefficient_root[first:, first:] * self.variance**0.5

    @property
    def _rho(self) -> Array:
        """Rho's coefficients as a column, then a root of their covariance."""
        return np.column_stack([self.system.rho_of(self.regression), self._rho_root])

    @property
    def scale_factor(self) -> tuple[float, float]:
        """A constant rho and its standard error, in the units of the two levels' data."""
        units = self.frame.scale / self.level.below[-1].frame.scale
        return units * float(self._rho[0, 0]), units * float(np.linalg.norm(self._rho[0, 1:]))

    @cached_property
    def used(self) -> np.ndarray:
        """Which inputs this level depends on, itself or through those below."""
        spec = self.level.spec
        in_regressors = spec.trend.degree != 0 or spec.rho.degree != 0
        own = self.hyper.family.uses(self.hyper.theta, spec.trend.dim) | in_regressors
        return own | self.level.below[-1].used if self.level.below else own

    @cached_property
    def prior_variance(self) -> float:
        """The level's total variance before conditioning, roughly: what rounding errors are proportional to."""
        if not self.level.below:
            return self.variance
        G = self.level.G if len(self.level.G) else np.eye(1, self.level.spec.rho.size)
        mean_squared_rho = np.square(G @ self._rho).sum(1).mean()
        return self.variance + float(mean_squared_rho) * self.level.below[-1].prior_variance

    @cached_property
    def stage(self) -> Stage:
        """The form for prediction."""
        level, system = self.level, self.system
        covariance = self.hyper.family.at(self.hyper.theta)
        if self.parameters.rough:
            covariance = roughened(covariance, self.hyper.noise, self.used, self.parameters.rough_length)
        kriging = Kriging.of(self.regression, self.variance)
        if self._known is not None:
            kriging = kriging.uncertain_in(system.H.shape[1] - len(self._known.coefficients))
        usual_stated_noise = float(level.stated_noise.mean()) if len(system) else 0.0
        return Stage(
            regressors=level.regressors,
            covariance=covariance,
            variance=self.variance,
            kriging=kriging,
            lower_shift=level.lower_shift,
            rho_coefficients=torch.from_numpy(self._rho),
            u=torch.from_numpy(level.u),
            below=level.terms_below,
            rho=torch.from_numpy(level.G @ self._rho),
            training_noise=torch.from_numpy((self.noise + system.nugget) * self.variance + system.known_noise),
            noise=self.noise * self.variance + usual_stated_noise,
            nugget=later_nugget(level.spec.nugget, len(system), self.prior_variance),
            lower_score=None if self.parameters.slopes is None else 0.0,
        )

    def project(self, x: Tensor) -> tuple[Recursion, Projection]:
        """The posterior given the data up to this level, and this level's points at `q x d` designs."""
        process = Recursion([solved.stage for solved in (*self.level.below, self)])
        return process, process.project(x, torch.full((len(x),), len(self.level.below)))

    def predict(self, x: Array) -> Array:
        """This level's mean at `q x d` designs, in the units of its warped data."""
        _, points = self.project(torch.from_numpy(x))
        return self.frame.offset + self.frame.scale * points.mean.numpy()

    @torch.enable_grad()
    def link_slopes(self) -> Array:
        """The derivative of this level's mean in the level below, at each row."""
        through_rho = self.level.G @ self._rho[:, 0]
        if self.parameters.slopes is None:
            return through_rho
        stage = self.stage
        lower = torch.tensor(self.level.lower, requires_grad=True)
        cross = self.variance * stage.covariance.between(with_lower(stage.u[:, :-1], lower), stage.u)
        mean, _, _ = stage.kriging.predict(cross, torch.from_numpy(self.system.H))
        through_kernel = torch.autograd.grad(mean.sum(), lower)[0].numpy()
        return through_kernel + through_rho

    def with_lower_score(self, score: float) -> "SolvedLevel":
        """This non-linear level, with the level below that many standard deviations from its mean."""
        other = copy.copy(self)
        other.stage = replace(self.stage, lower_score=score)
        return other


def process_of(levels: Sequence[SolvedLevel]) -> Process:
    """The joint posterior in the units of the warped data."""
    offsets = torch.tensor([solved.frame.offset for solved in levels], dtype=torch.float64)
    scales = torch.tensor([solved.frame.scale for solved in levels], dtype=torch.float64)
    return Rescaled(Recursion([solved.stage for solved in levels]), offsets, scales)


def process_at(
    levels: Sequence[SolvedLevel], values: Sequence[KnownValues], matrices: Sequence[Array | None]
) -> Process:
    """The same given these values of each level's parameters, and its kernel's matrix if at hand."""
    below: list[SolvedLevel] = []
    for solved, known, R in zip(levels, values, matrices, strict=True):
        level = Level(solved.level.spec, solved.level.data, solved.frame, below)
        below.append(SolvedLevel(level, solved.parameters, known, R))
    return process_of(below)
