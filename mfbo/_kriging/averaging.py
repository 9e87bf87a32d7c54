"""The posterior of a kernel's hyperparameters: its evidence, draws from it, and the error that it implies.

Each fit of one kernel, with or without noise, is a mode. A Gaussian around it (Laplace's approximation) proposes
values, and the true posterior weighs or rejects them. The coefficients and the variance are integrated in closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem
from mfbo._kriging.regression import Regression, expected_variance, solve_lower

NOISE_CENTRE, NOISE_WIDTH = float(np.log(0.01)), 3.0
"""The normal prior on the logarithm of the noise's share of the variance."""
STEP = 0.05
"""Of the finite differences that give the curvature. It is long, since gradients carry rounding noise."""
NEGLIGIBLE = 10.0
"""The nats by which a fit may trail the best and still be averaged over."""
MEMORY = 0.75
"""The share of its offset from the mode that a Metropolis proposal keeps."""


@dataclass(frozen=True)
class Draw:
    """Hyperparameters from a mode, `offset` standard deviations from its centre.

    `log_weight` is the log of the posterior density over the proposal's.
    """

    mode: "Mode"
    offset: Array
    hyper: Hyperparameters
    log_weight: float


class Mode:
    """The Gaussian approximation around one fit, in the free kernel parameters and the log noise.

    Attributes:
        size: The number of those parameters.
        evidence: The log marginal likelihood, up to a constant that depends on the rows and the regressors' prior.
    """

    def __init__(self, system: KrigingSystem, hyper: Hyperparameters, loss: float) -> None:
        self._system, self.hyper = system, hyper
        self._free = np.flatnonzero(hyper.family.free)
        self._noisy = hyper.noise > 0
        prior = block_diag(hyper.family.precision(), np.eye(int(self._noisy)) / NOISE_WIDTH**2)
        self.size = len(prior)
        self._centre = np.r_[hyper.theta[self._free], np.log([hyper.noise] * self._noisy)]
        # In units of the prior, where the data can only add curvature.
        unit = np.linalg.inv(np.linalg.cholesky(prior)).T
        curvatures, directions = np.linalg.eigh(unit.T @ self._curvature() @ unit)
        curvatures = curvatures.clip(1.0)
        self._root = unit @ (directions / np.sqrt(curvatures)) @ directions.T
        self._volume = -float(np.log(curvatures).sum()) / 2
        self.evidence = self._volume - loss
        if self._noisy:  # the fit had no prior on the noise, so take one Newton step with it
            score = (self._centre[-1] - NOISE_CENTRE) / NOISE_WIDTH
            pull = self._root[-1] * score / NOISE_WIDTH
            self._centre -= self._root @ pull
            self.evidence += float(pull @ pull - score**2) / 2

    def _curvature(self) -> Array:
        """The Hessian of minus the log posterior, with the variance following the other parameters."""
        search = KrigingLoss(self._system, self.hyper, "restricted")
        first = 0 if self.hyper.family.fixed else len(self.hyper.theta)
        moving = np.r_[self._free, np.arange(first, len(search.origin))]
        steps = STEP * np.eye(len(search.origin))[moving]
        steps[: len(self._free)] *= -1  # shorter ranges and more noise keep the matrix positive definite
        gradient = search(search.origin)[1]
        rows = [(search(search.origin + step)[1] - gradient)[moving] / step.sum() for step in steps]
        hessian = np.reshape(rows, (len(moving), len(moving)))
        hessian = (hessian + hessian.T) / 2
        if not self._system.closed:
            hessian = hessian[:-1, :-1] - np.outer(hessian[-1, :-1], hessian[-1, :-1]) / max(hessian[-1, -1], 0.5)
        if self._noisy:
            hessian[-1, -1] += NOISE_WIDTH**-2
        return hessian

    def hyper_at(self, offset: Array) -> Hyperparameters:
        point, theta = self._centre + self._root @ offset, self.hyper.theta.copy()
        theta[self._free] = point[: len(self._free)]
        return replace(self.hyper, theta=theta, noise=float(np.exp(point[-1])) if self._noisy else 0.0)

    def weigh(self, offset: Array, R: Array | None = None) -> tuple[Draw, Regression | None]:
        """The draw at this offset, and its solved system unless that is singular. `R` is its matrix, if at hand."""
        hyper = self.hyper_at(offset)
        try:
            hyper, loss, regression = self._system.settled(hyper, "restricted", steps=2, R=R)
        except NotPSDError:
            return Draw(self, offset, hyper, -np.inf), None
        if self._noisy:
            loss += ((np.log(hyper.noise) - NOISE_CENTRE) / NOISE_WIDTH) ** 2 / 2
        return Draw(self, offset, hyper, self._volume - loss + float(offset @ offset) / 2), regression


def modes_of(system: KrigingSystem, fits: Sequence[Hyperparameters]) -> list[Mode]:
    """The modes around those fits that are likely enough to count."""
    settled = [system.settle(hyper, "restricted", steps=0) for hyper in fits]
    least = min(loss for _, loss in settled)
    return [Mode(system, hyper, loss) for hyper, loss in settled if loss < least + NEGLIGIBLE]


@cache
def _quasi_normal(count: int, size: int) -> Array:
    """`count x size` evenly spread normal numbers in opposite pairs, the same on every call."""
    if not size:
        return np.zeros((count, 0))
    half = ndtri(qmc.Sobol(size, rng=0).random_base2(int(np.ceil(np.log2(count)))))
    return np.stack([half, -half], axis=1).reshape(-1, size)[:count]


def _shares(modes: Sequence[Mode], count: int) -> list[tuple[Mode, int]]:
    """How many proposals each mode gets. Unlikely ones get more than their due, as their predictions can differ."""
    counts = 2 * np.round(count / 2 * softmax([mode.evidence / 2 for mode in modes])).astype(int)
    return [(mode, int(each)) for mode, each in zip(modes, counts, strict=True) if each]


def _weights(draws: Sequence[Draw]) -> Array:
    """Importance weights that sum to one, truncated so that no lucky draw takes over (Ionides, 2008)."""
    counts = [sum(other.mode is draw.mode for other in draws) for draw in draws]
    weights = softmax(np.array([draw.log_weight for draw in draws]) - np.log(counts))
    weights = np.minimum(weights, len(weights) ** -0.5)
    return weights / weights.sum()


def widening(
    system: KrigingSystem, best: Hyperparameters, modes: Sequence[Mode], u: Array, H: Array, count: int
) -> float:
    """The factor on the variances of `best` with which its 95% intervals hold 95% of the averaged posterior.

    Args:
        system: The data.
        best: The hyperparameters that will predict.
        modes: The fits to average over.
        u, H: The inputs and regressors of the points at which to compare.
        count: About how many draws to average.
    """
    rows, both = len(system), np.vstack([system.u, u])

    def predict(hyper: Hyperparameters, R: Array, regression: Regression) -> tuple[Array, Array]:
        explained = solve_lower(regression.factor, R[:rows, rows:]).T
        doubtful = (H - explained @ regression.basis) @ regression.spread
        share = R.diagonal()[rows:] - np.square(explained).sum(1) + np.square(doubtful).sum(1)
        variance = hyper.variance * (share.clip(0) + hyper.noise + max(system.nugget, 1e-14))
        return H @ regression.coefficients + explained @ regression.residual, variance

    R = best.family.matrix(both, best.theta)[0]
    best, _, regression = system.settled(best, "restricted", steps=0, R=R[:rows, :rows])
    centre, own = predict(best, R, regression)
    degrees = system.degrees(best)
    excess = float(expected_variance(degrees, 2 * degrees))  # the variance's mean over its mode, common to all draws
    draws, moments = [], []
    for mode, share in _shares(modes, count):
        for offset in _quasi_normal(share, mode.size):
            R = mode.hyper.family.matrix(both, mode.hyper_at(offset).theta)[0]
            draw, solved = mode.weigh(offset, R[:rows, :rows])
            if solved is not None:
                draws.append(draw)
                moments.append(predict(draw.hyper, R, solved))
    if not draws:
        raise NotPSDError("The covariance is singular all around the fitted ranges. Raise `nugget`.")
    means, variances = np.array(moments).swapaxes(0, 1)
    return covering_factor((means - centre) / np.sqrt(excess * own), np.sqrt(variances / own), _weights(draws))


def covering_factor(means: Array, deviations: Array, weights: Array) -> float:
    """The variance of the centred Gaussian whose 95% interval holds 95% of a mixture, on average over `q` points.

    Args:
        means, deviations: `k x q` components.
        weights: `k` shares.
    """

    def missed(log_reach: float) -> float:
        reach = np.exp(log_reach)
        outside = ndtr((means - reach) / deviations) + ndtr((-means - reach) / deviations)
        return float(weights @ outside.mean(1)) - 0.05

    farthest = np.log((np.abs(means) + 3 * deviations).max())
    return float(np.exp(2 * brentq(missed, np.log(deviations.min()), farthest, xtol=1e-6)) / ndtri(0.975) ** 2)


def sample(modes: Sequence[Mode], count: int, sweeps: int) -> list[Hyperparameters]:
    """`count` draws from the posterior: resampled proposals, each then moved by `sweeps` Metropolis steps."""
    proposals = [
        mode.weigh(offset)[0] for mode, share in _shares(modes, 2 * count) for offset in _quasi_normal(share, mode.size)
    ]
    proposals = [draw for draw in proposals if np.isfinite(draw.log_weight)]
    if not proposals:
        raise NotPSDError("The covariance is singular all around the fitted ranges.")
    picks = np.searchsorted(np.cumsum(_weights(proposals)), (np.arange(count) + 0.5) / count)
    rng, hypers = np.random.default_rng(0), []
    for draw in (proposals[pick] for pick in picks):
        for _ in range(sweeps):
            # This step leaves the proposal's Gaussian unchanged, so only the weights enter the acceptance ratio.
            offset = MEMORY * draw.offset + np.sqrt(1 - MEMORY**2) * rng.standard_normal(draw.mode.size)
            moved = draw.mode.weigh(offset)[0]
            if np.log(rng.random()) < moved.log_weight - draw.log_weight:
                draw = moved
        hypers.append(draw.hyper)
    return hypers
