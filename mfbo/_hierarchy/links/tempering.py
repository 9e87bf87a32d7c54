"""Sequential Monte Carlo for a likelihood under a standard normal prior.

Particles start as draws from the prior. The likelihood is raised to a power that grows from zero to one, in steps that
each leave a share of the particles effective. After each step they are resampled, and parted again by Metropolis moves
that are reversible under a Gaussian fitted to them (preconditioned Crank-Nicolson).
"""

from collections.abc import Callable

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.optimize import brentq
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from mfbo._hierarchy.links import constants
from mfbo._kriging.correlations import Array


def prior_particles(count: int, size: int) -> Array:
    """`count x size` evenly spread standard normal numbers. `count` is a power of two."""
    return ndtri(qmc.Sobol(size, rng=0).random(count))


def posterior_particles(log_likelihood: Callable[[Array], Array], count: int, size: int) -> Array:
    """`count x size` equally weighted draws, the same on every call. `log_likelihood` maps them to `count` values."""
    rng = np.random.default_rng(0)
    particles = prior_particles(count, size)
    logs = log_likelihood(particles)
    if not np.isfinite(logs).any():
        raise NotPSDError("The covariance is singular at every draw of the link between two levels.")
    power = 0.0
    stride = constants.FIRST_STRIDE
    for steps_left in reversed(range(constants.MOST_STEPS)):
        left = 1 - power
        step = _next_step(logs[np.isfinite(logs)], left) if steps_left else left
        power += step
        weights = softmax(step * logs)
        mean = weights @ particles
        std = constants.PROPOSAL_WIDENING * np.sqrt(weights @ (particles - mean) ** 2) + constants.LEAST_PROPOSAL_STD
        rows = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
        particles, logs = particles[rows], logs[rows]

        for _ in range(constants.SWEEPS):
            scores = (particles - mean) / std
            moved_scores = np.sqrt(1 - stride**2) * scores + stride * rng.standard_normal(scores.shape)
            moved = mean + std * moved_scores
            moved_logs = log_likelihood(moved)
            log_prior_ratio = (particles**2 - moved**2).sum(1) / 2
            log_proposal_ratio = (moved_scores**2 - scores**2).sum(1) / 2
            accepted = np.log(rng.random(count)) < power * (moved_logs - logs) + log_prior_ratio + log_proposal_ratio
            particles[accepted] = moved[accepted]
            logs[accepted] = moved_logs[accepted]
            stride = min(1.0, stride * np.exp(2 * (accepted.mean() - constants.ACCEPTANCE)))
        if step == left:
            break
    return particles


def _next_step(logs: Array, left: float) -> float:
    """The rise in the power, of at most `left`, that leaves `EFFECTIVE_SHARE` of these particles effective."""

    def surplus(log_step: float) -> float:
        weights = softmax(np.exp(log_step) * logs)
        return float(1 / (weights @ weights)) - constants.EFFECTIVE_SHARE * len(logs)

    if surplus(np.log(left)) >= 0:
        return left
    harmless = np.log(0.1 / np.ptp(logs))  # no weight changes by more than a tenth
    return float(np.exp(brentq(surplus, harmless, np.log(left), xtol=0.01)))
