"""The average over a kernel's parameters, against sums over a grid of them."""

import numpy as np
import pytest
import torch
from scipy.special import gamma, kv, logsumexp
from scipy.stats import norm

from mfbo._hierarchy.kernels import automatic_family
from mfbo._kriging.averaging import modes_of, sample, variance_inflation
from mfbo._kriging.correlations import MATERN52, MATERN92
from mfbo._kriging.families import Stationary
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import Selection
from tests.helpers import correlation, finite_differences

FAMILY, ROWS = Stationary(MATERN52, 2), 8
AXIS = np.linspace(-4, 3, 36)
GRID = np.array(np.meshgrid(AXIS, AXIS)).reshape(2, -1).T


def system_of(u, y):
    return KrigingSystem(u, y, np.ones((len(y), 1)), np.zeros((len(y), 0)), None, 0 * y, Prior.jeffreys(1), 0.0)


def dense(u, y, probes, theta):
    """The log posterior of the log ranges, and the mean and variance of ordinary kriging with them."""
    inverse, cross = (
        np.linalg.inv(correlation("matern52", u, u, np.exp(theta))),
        correlation("matern52", probes, u, np.exp(theta)),
    )
    information, mean = inverse.sum(), (inverse @ y).sum() / inverse.sum()
    squares = (y - mean) @ inverse @ (y - mean)
    density = np.linalg.slogdet(inverse)[1] / 2 - np.log(information) / 2 - (ROWS - 1) / 2 * np.log(squares)
    share = 1 - (cross @ inverse * cross).sum(1) + (1 - (cross @ inverse).sum(1)) ** 2 / information
    return (
        density - FAMILY.penalty(theta)[0],
        mean + cross @ inverse @ (y - mean),
        share.clip(1e-12) * squares / (ROWS - 3),
    )


@pytest.fixture(scope="module", params=range(3))
def problem(request):
    rng = np.random.default_rng(request.param)
    u, probes = rng.random((ROWS, 2)) - 0.5, rng.random((40, 2)) - 0.5
    y = np.linalg.cholesky(correlation("matern52", u, u, [0.4, 0.8])) @ rng.normal(size=ROWS)
    system = system_of(u, y)
    best = Selection([FAMILY], "none", "restricted", 1e-6).fit(system)[0]
    densities, means, variances = map(np.array, zip(*(dense(u, y, probes, theta) for theta in GRID), strict=True))
    return system, best, probes, densities, means, variances


def test_draws_have_the_posteriors_moments(problem):
    system, best, _, densities, _, _ = problem
    weights = np.exp(densities - logsumexp(densities))
    mean = weights @ GRID
    deviation = np.sqrt(weights @ (GRID - mean) ** 2)
    draws = np.array([hyper.theta for hyper in sample(modes_of(system, [best]), 256, 8)])
    assert (np.abs(draws.mean(0) - mean) < 0.25 * deviation).all()  # four standard errors
    np.testing.assert_allclose(draws.std(0), deviation, rtol=0.2)


def test_the_evidence_is_the_integral_over_the_ranges(problem):
    system, best, probes, densities, _, _ = problem
    (mode,) = modes_of(system, [best])
    prior_mass = logsumexp([-FAMILY.penalty(theta)[0] for theta in GRID])
    over_peak = logsumexp(densities) - prior_mass - dense(system.u, system.y, probes, best.theta)[0]
    assert mode.evidence + system.profile(best, "restricted", 0).loss == pytest.approx(over_peak, abs=0.3)


def test_the_inflated_interval_holds_95_percent_of_the_average(problem):
    system, best, probes, densities, means, variances = problem
    weights, (_, centre, own) = np.exp(densities - logsumexp(densities)), dense(system.u, system.y, probes, best.theta)

    def held(factor):
        ends = centre + np.array([-1.96, 1.96])[:, None, None] * np.sqrt(factor * own)
        return weights @ np.diff(norm.cdf(ends, means, np.sqrt(variances)), axis=0)[0].mean(1)

    found = variance_inflation(system, best, modes_of(system, [best]), probes, np.ones((40, 1)), 256)
    assert held(1.0) < 0.93  # so that leaving the average out would fail
    assert held(found) == pytest.approx(0.95, abs=0.015)


def test_matern_nine_halves_is_the_bessel_form():
    z = np.random.default_rng(0).random((6, 2))
    r = 3 * np.linalg.norm(z[:1] - z[1:], axis=1)
    np.testing.assert_allclose(MATERN92.matrix(z)[0][0, 1:], 2**-3.5 / gamma(4.5) * r**4.5 * kv(4.5, r))


@pytest.mark.parametrize("link", [None, "linear", "nonlinear"])
def test_sums_of_kernels_have_the_right_gradient_and_one_formula(link):
    rng, family = np.random.default_rng(0), automatic_family("matern92", np.array([True, False, True]), link)
    u = rng.random((12, 3 + (link == "nonlinear"))) - 0.5
    search = KrigingLoss(
        system_of(u, rng.normal(size=12)), Hyperparameters(family, family.start, 0.05, 1.0, np.zeros(0)), "restricted"
    )
    point = search.origin + 0.3
    np.testing.assert_allclose(search(point)[1], finite_differences(lambda p: search(p)[0], point), atol=1e-6)
    covariance, matrix = family.at(point[:-1]), family.matrix(u, point[:-1])[0]
    np.testing.assert_allclose(covariance.between(torch.tensor(u), torch.tensor(u)), matrix, atol=1e-12)
    np.testing.assert_allclose(covariance.diagonal(torch.tensor(u)), matrix.diagonal())
