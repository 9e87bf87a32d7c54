"""The posterior of a kernel's hyperparameters: its evidence, draws from it, and the error that it implies.

Each fit of one kernel, with or without noise, is a mode. A Gaussian around it (Laplace's approximation) proposes
values, and the true posterior weighs or rejects them. The coefficients and the variance are integrated in closed form.

A mode has `k` parameters: the free entries of `theta`, then the log noise if it is noisy. A proposal is
`centre + root @ offset`, with `k` standard normal numbers as its `offset`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from mfbo._kriging import constants
from mfbo._kriging.constants import LOG_NOISE_MEAN, LOG_NOISE_STD, METROPOLIS_MEMORY
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem
from mfbo._kriging.optimiser import short_step
from mfbo._kriging.regression import Regression, expected_variance, solve_lower


@dataclass(frozen=True)
class Draw:
    """A proposal of a mode. `log_weight` is the log of the posterior density over the proposal's."""

    mode: "Mode"
    offset: Array
    hyper: Hyperparameters
    log_weight: float


class Mode:
    """The Gaussian approximation around one fit.

    Attributes:
        size: `k`.
        evidence: The log marginal likelihood, up to a constant that depends on the rows and the regressors' prior.
    """

    def __init__(self, system: KrigingSystem, hyper: Hyperparameters, loss: float) -> None:
        self._system, self.hyper = system, hyper
        self._free = np.flatnonzero(hyper.family.free)
        self._noisy = hyper.noise > 0
        self._centre = hyper.theta[self._free]
        prior_precision = hyper.family.precision()
        if self._noisy:
            self._centre = np.r_[self._centre, np.log(hyper.noise)]
            prior_precision = block_diag(prior_precision, 1 / LOG_NOISE_STD**2)
        self.size = len(self._centre)

        # In units of the prior, where the data can only add curvature.
        prior_root = np.linalg.inv(np.linalg.cholesky(prior_precision)).T
        curvatures, directions = np.linalg.eigh(prior_root.T @ self._hessian() @ prior_root)
        curvatures = curvatures.clip(1.0)
        self._root = prior_root @ (directions / np.sqrt(curvatures)) @ directions.T
        self._log_occam_factor = -float(np.log(curvatures).sum()) / 2
        self.evidence = self._log_occam_factor - loss

        if self._noisy:  # the fit had no prior on the noise, so take one Newton step with it
            score = (self._centre[-1] - LOG_NOISE_MEAN) / LOG_NOISE_STD
            gradient = self._root[-1] * score / LOG_NOISE_STD
            self._centre -= self._root @ gradient
            self.evidence += float(gradient @ gradient - score**2) / 2

    def _hessian(self) -> Array:
        """`k x k`, of minus the log posterior, with the variance following the other parameters."""
        loss = KrigingLoss(self._system, self.hyper, "restricted")
        after_theta = 0 if self.hyper.family.fixed else len(self.hyper.theta)
        moving = np.r_[self._free, np.arange(after_theta, len(loss.origin))]
        steps = constants.CURVATURE_STEP * np.eye(len(loss.origin))[moving]
        steps[: len(self._free)] *= -1  # shorter lengthscales and more noise keep the matrix positive definite
        at_mode, gradient = loss(loss.origin)
        rows = []
        for index, step in enumerate(steps):
            steps[index], moved = short_step(loss, loss.origin, at_mode, step)
            rows.append((moved - gradient)[moving] / steps[index].sum())
        hessian = np.reshape(rows, (len(moving), len(moving)))
        # Each mixed derivative is measured twice. The shorter step has the less rounding in the other's gradient.
        weights = np.abs(steps.sum(1))[:, None] ** -2.0
        hessian = (weights * hessian + (weights * hessian).T) / (weights + weights.T)
        if not self._system.closed_form:  # the log variance is the last parameter, and a Schur complement removes it
            coupling = hessian[-1, :-1]
            curvature = max(hessian[-1, -1], constants.LEAST_VARIANCE_CURVATURE)
            hessian = hessian[:-1, :-1] - np.outer(coupling, coupling) / curvature
        if self._noisy:
            hessian[-1, -1] += LOG_NOISE_STD**-2
        return hessian

    def hyper_at(self, offset: Array) -> Hyperparameters:
        point = self._centre + self._root @ offset
        theta = self.hyper.theta.copy()
        theta[self._free] = point[: len(self._free)]
        return replace(self.hyper, theta=theta, noise=float(np.exp(point[-1])) if self._noisy else 0.0)

    def weigh(self, offset: Array, R: Array | None = None, stretch: float = 1.0) -> tuple[Draw, Regression | None]:
        """The draw at this offset, and its solved system unless that is singular.

        Args:
            R: Its kernel's matrix, if that is at hand.
            stretch: Multiplies the proposal's standard deviations.
        """
        hyper = self.hyper_at(stretch * offset)
        try:
            hyper, loss, regression = self._system.profile(hyper, "restricted", constants.DRAW_PROFILE_STEPS, R)
        except NotPSDError:
            return Draw(self, offset, hyper, -np.inf), None
        if self._noisy:
            loss += ((np.log(hyper.noise) - LOG_NOISE_MEAN) / LOG_NOISE_STD) ** 2 / 2
        log_volume = self._log_occam_factor + self.size * np.log(stretch)
        return Draw(self, offset, hyper, log_volume - loss + float(offset @ offset) / 2), regression


def modes_of(system: KrigingSystem, fits: Sequence[Hyperparameters]) -> list[Mode]:
    """The modes around those fits that are likely enough to count."""
    profiles = [system.profile(hyper, "restricted", steps=0) for hyper in fits]
    limit = min(each.loss for each in profiles) + constants.NEGLIGIBLE_LOSS
    return [Mode(system, each.hyper, each.loss) for each in profiles if each.loss < limit]


@cache
def _quasi_normal(count: int, size: int) -> Array:
    """`count x size` evenly spread normal numbers in opposite pairs, the same on every call."""
    if not size:
        return np.zeros((count, 0))
    half = ndtri(qmc.Sobol(size, rng=0).random_base2(int(np.ceil(np.log2(count)))))
    return np.stack([half, -half], axis=1).reshape(-1, size)[:count]


def _proposals(modes: Sequence[Mode], count: int) -> Iterator[tuple[Mode, Array]]:
    """About `count` offsets. Unlikely modes get more than their due, as their predictions can differ."""
    shares = softmax([mode.evidence / 2 for mode in modes])
    for mode, pairs in zip(modes, np.round(count / 2 * shares).astype(int), strict=True):
        if pairs:
            yield from ((mode, offset) for offset in _quasi_normal(2 * int(pairs), mode.size))


def _importance_weights(draws: Sequence[Draw]) -> Array:
    """They sum to one, and are truncated so that no lucky draw takes over (Ionides, 2008)."""
    if not draws:
        raise NotPSDError("The covariance is singular all around the fitted ranges. Raise `nugget`.")
    of_the_same_mode = [sum(other.mode is draw.mode for other in draws) for draw in draws]
    weights = softmax(np.array([draw.log_weight for draw in draws]) - np.log(of_the_same_mode))
    weights = np.minimum(weights, len(weights) ** -0.5)
    return weights / weights.sum()


def alike_in_noise(best: Hyperparameters, fits: Sequence[Hyperparameters]) -> list[Hyperparameters]:
    """The fits that an inflation averages over, since whether there is noise has been decided."""
    return [hyper for hyper in fits if (hyper.noise > 0) == (best.noise > 0)]


def variance_inflation(
    system: KrigingSystem, best: Hyperparameters, modes: Sequence[Mode], u: Array, H: Array, count: int
) -> float:
    """The factor on the variances of `best` with which its 95% intervals hold 95% of the averaged posterior.

    Args:
        system: The data.
        best: The hyperparameters that will predict.
        modes: The fits to average over.
        u, H: The `q x d` inputs and `q x p` regressors of the points at which to compare.
        count: About how many draws to average.
    """
    n = len(system)
    all_inputs = np.vstack([system.u, u])

    def predict(hyper: Hyperparameters, R: Array, regression: Regression) -> tuple[Array, Array]:
        explained = solve_lower(regression.factor, R[:n, n:]).T
        coefficient_error = (H - explained @ regression.basis) @ regression.coefficient_root
        share = R.diagonal()[n:] - np.square(explained).sum(1) + np.square(coefficient_error).sum(1)
        variance = hyper.variance * (share.clip(0) + hyper.noise + max(system.nugget, constants.LEAST_SHARE))
        return H @ regression.coefficients + explained @ regression.residual, variance

    R = best.matrix(all_inputs)
    best, _, regression = system.profile(best, "restricted", steps=0, R=R[:n, :n])
    best_mean, best_variance = predict(best, R, regression)

    draws, moments = [], []
    for mode, offset in _proposals(modes, count):
        # With few rows the posterior has heavier tails than the Gaussian, and the errors there decide the interval.
        stretch = 1 + constants.PROPOSAL_STRETCH / max(mode.size, 1)
        R = mode.hyper_at(stretch * offset).matrix(all_inputs)
        draw, solved = mode.weigh(offset, R[:n, :n], stretch)
        if solved is not None:
            draws.append(draw)
            moments.append(predict(draw.hyper, R, solved))
    weights = _importance_weights(draws)
    means, variances = np.array(moments).swapaxes(0, 1)

    shape = system.variance_shape(best)
    mean_over_mode = float(expected_variance(shape, 2 * shape))  # of the variance; all draws share it
    standardised_means = (means - best_mean) / np.sqrt(mean_over_mode * best_variance)
    return covering_factor(standardised_means, np.sqrt(variances / best_variance), weights)


def covering_factor(means: Array, stds: Array, weights: Array) -> float:
    """The variance of the centred Gaussian whose 95% interval holds 95% of a mixture, on average over `q` points.

    Args:
        means, stds: `k x q` components.
        weights: `k` shares.
    """

    def excess_missed(log_half_width: float) -> float:
        half_width = np.exp(log_half_width)
        outside = ndtr((means - half_width) / stds) + ndtr((-means - half_width) / stds)
        return float(weights @ outside.mean(1)) - constants.MISSED

    too_narrow = np.log(stds.min())
    too_wide = np.log((np.abs(means) + 3 * stds).max())
    log_half_width = brentq(excess_missed, too_narrow, too_wide, xtol=1e-6)
    return float(np.exp(2 * log_half_width) / ndtri(1 - constants.MISSED / 2) ** 2)


def sample(modes: Sequence[Mode], count: int, sweeps: int) -> list[Hyperparameters]:
    """`count` draws from the posterior: resampled proposals, each then moved by `sweeps` Metropolis steps."""
    offsets = _proposals(modes, max(2 * count, constants.FEWEST_PROPOSALS))
    proposals = [mode.weigh(offset)[0] for mode, offset in offsets]
    proposals = [draw for draw in proposals if np.isfinite(draw.log_weight)]
    picks = np.searchsorted(np.cumsum(_importance_weights(proposals)), (np.arange(count) + 0.5) / count)
    rng = np.random.default_rng(0)
    hypers = []
    for draw in (proposals[pick] for pick in picks):
        for _ in range(sweeps):
            # This step leaves the proposal's Gaussian unchanged, so only the weights enter the acceptance ratio.
            fresh = np.sqrt(1 - METROPOLIS_MEMORY**2) * rng.standard_normal(draw.mode.size)
            moved = draw.mode.weigh(METROPOLIS_MEMORY * draw.offset + fresh)[0]
            if np.log(rng.random()) < moved.log_weight - draw.log_weight:
                draw = moved
        hypers.append(draw.hyper)
    return hypers
