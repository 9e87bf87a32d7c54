"""The average over a kernel's parameters, against sums over a grid of them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import gamma, kv, logsumexp, softmax
from scipy.stats import norm

from mfbo._hierarchy.kernels import automatic_family
from mfbo._kriging import averaging, constants
from mfbo._kriging.averaging import covering_factor, modes_of, sample, variance_inflation
from mfbo._kriging.correlations import MATERN52, MATERN92
from mfbo._kriging.families import Stationary
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import Selection
from tests.helpers import correlation, finite_differences

FAMILY = Stationary(MATERN52, 2)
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
    density = np.linalg.slogdet(inverse)[1] / 2 - np.log(information) / 2 - (len(y) - 1) / 2 * np.log(squares)
    share = 1 - (cross @ inverse * cross).sum(1) + (1 - (cross @ inverse).sum(1)) ** 2 / information
    return (
        density - FAMILY.penalty(theta)[0],
        mean + cross @ inverse @ (y - mean),
        share.clip(1e-12) * squares / (len(y) - 3),
    )


def problem_of(rows, seed):
    rng = np.random.default_rng(seed)
    u, probes = rng.random((rows, 2)) - 0.5, rng.random((40, 2)) - 0.5
    y = np.linalg.cholesky(correlation("matern52", u, u, [0.4, 0.8])) @ rng.normal(size=rows)
    system = system_of(u, y)
    best = Selection([FAMILY], "none", "restricted", 1e-6).fit(system)[0]
    densities, means, variances = map(np.array, zip(*(dense(u, y, probes, theta) for theta in GRID), strict=True))
    return system, best, probes, densities, means, variances


@pytest.fixture(scope="module", params=range(3))
def problem(request):
    """With enough rows for one clear peak. With fewer, white noise is a rival that no Gaussian around it reaches."""
    return problem_of(16, request.param)


def test_draws_are_spread_as_the_posterior_is(problem):
    system, best, _, densities, _, _ = problem
    weights = softmax(densities).reshape(len(AXIS), len(AXIS))
    draws = np.array([hyper.theta for hyper in sample(modes_of(system, [best]), 256, 8)])
    for k in range(2):
        uniform = np.interp(draws[:, k], AXIS + 0.1, weights.sum(k).cumsum())  # each node stands for a cell of 0.2
        # Four standard errors of the mean and the standard deviation of 256 uniform numbers.
        assert (uniform.mean(), uniform.std()) == (pytest.approx(0.5, abs=0.072), pytest.approx(12**-0.5, abs=0.033))


def test_the_evidence_is_the_integral_over_the_ranges(problem):
    system, best, probes, densities, _, _ = problem
    (mode,) = modes_of(system, [best])
    prior_mass = logsumexp([-FAMILY.penalty(theta)[0] for theta in GRID])
    over_peak = logsumexp(densities) - prior_mass - dense(system.u, system.y, probes, best.theta)[0]
    assert mode.evidence + system.profile(best, "restricted", 0).loss == pytest.approx(over_peak, abs=0.3)


def coverages(seed):
    """Of the exact average: by the best fit's 95% interval, and by that interval inflated from 16 draws."""
    system, best, probes, densities, means, variances = problem_of(8, seed)
    weights, (_, centre, own) = np.exp(densities - logsumexp(densities)), dense(system.u, system.y, probes, best.theta)

    def held(factor):
        ends = centre + np.array([-1.96, 1.96])[:, None, None] * np.sqrt(factor * own)
        return weights @ np.diff(norm.cdf(ends, means, np.sqrt(variances)), axis=0)[0].mean(1)

    found = variance_inflation(system, best, modes_of(system, [best]), probes, np.ones((40, 1)), 16)
    return held(1.0), held(found)


def test_the_inflated_interval_holds_95_percent_of_the_average():
    plain, inflated = np.mean([coverages(seed) for seed in range(12)], axis=0)
    assert plain < 0.9  # so that leaving the average out would fail
    assert inflated == pytest.approx(
        0.95, abs=0.02
    )  # one data set varies by about 0.02, so this is 3.5 standard errors


def test_the_inflation_is_the_covering_factor_of_its_weighted_draws():
    """Two draws, each kriged densely. The variances are posterior means, as those of the predicting model are."""
    system, best, probes, *_ = problem_of(8, 0)
    (mode,) = modes_of(system, [best])
    offsets = averaging._quasi_normal(2, 2)
    draws = [dense(system.u, system.y, probes, mode.hyper_at(1.75 * offset).theta) for offset in offsets]
    densities, means, variances = map(np.array, zip(*draws, strict=True))
    weights = softmax(densities).clip(max=2**-0.5)  # opposite offsets have the same proposal density
    _, centre, own = dense(system.u, system.y, probes, best.theta)
    expected = covering_factor((means - centre) / own**0.5, (variances / own) ** 0.5, weights / weights.sum())
    assert variance_inflation(system, best, [mode], probes, np.ones((40, 1)), 2) == pytest.approx(expected, rel=1e-4)


def noisy_problem(known):
    """One input and clear noise, of which a part may be known, so that the variance has no closed form."""
    u = np.linspace(-0.5, 0.5, 60)[:, None]
    y = np.sin(14 * u[:, 0]) + 0.3 * np.random.default_rng(0).normal(size=60)
    system = replace(system_of(u, y), known_noise=np.full(60, known))
    return system, Selection([Stationary(MATERN52, 1)], "learn", "restricted", 1e-8).fit(system)[0]


def log_posterior(system, family, log_lengthscale, log_noise):
    """With the intercept integrated out, the variance at its best, and the prior on the noise."""
    R = correlation("matern52", system.u, system.u, np.exp(log_lengthscale)) + np.exp(log_noise) * np.eye(60)
    values, vectors = np.linalg.eigh(R)
    y, ones = system.y @ vectors, vectors.sum(0)

    def loss(log_variance):
        variances = np.exp(log_variance) * values + system.known_noise
        information = ones @ (ones / variances)
        squares = y @ (y / variances) - (ones @ (y / variances)) ** 2 / information
        return (np.log(variances).sum() + np.log(information) + squares) / 2

    prior = family.penalty(np.array([log_lengthscale]))[0] + ((log_noise - np.log(0.01)) / 3) ** 2 / 2
    return -minimize_scalar(loss, bounds=(-8, 8), method="bounded").fun - prior


@pytest.mark.parametrize("known", [0.0, 0.01])
def test_a_noisy_mode_is_laplaces_approximation_and_weighs_by_the_true_posterior(known, monkeypatch):
    monkeypatch.setattr(constants, "CURVATURE_STEP", 1e-4)
    system, best = noisy_problem(known)
    (mode,) = modes_of(system, [best])

    def point(offset):
        hyper = mode.hyper_at(np.array(offset, dtype=float))
        return np.array([hyper.theta[0], np.log(hyper.noise)])

    def density(offset):
        return log_posterior(system, best.family, *point(offset))

    # In the offsets, the posterior has its peak at zero, and unit curvature at the fit, which lacked the noise's prior.
    steps, root = 0.1 * np.eye(2), np.transpose([point(h) - point([0, 0]) for h in np.eye(2)])
    fit = np.linalg.solve(root, [best.theta[0], np.log(best.noise)] - point([0, 0]))
    slopes = [(density(h) - density(-h)) / 0.2 for h in steps]
    curvature = [
        [density(fit + a + b) - density(fit + a - b) - density(fit - a + b) + density(fit - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(slopes, 0, atol=0.03)
    np.testing.assert_allclose(np.array(curvature) / 0.04, -np.eye(2), atol=0.03)

    volume = abs(np.linalg.det(root)) / (1.5 * 3)  # over the prior's
    assert mode.evidence == pytest.approx(density([0, 0]) + np.log(volume), abs=0.02)
    offset = np.array([0.5, -0.3])
    # Without a closed form, a draw takes only two steps towards its best variance.
    expected = density(2 * offset) + np.log(4 * volume) + offset @ offset / 2
    assert mode.weigh(offset, stretch=2.0)[0].log_weight == pytest.approx(expected, abs=0.1 if known else 1e-4)


def test_modes_are_drawn_by_their_evidence_and_hopeless_fits_are_left_out(problem):
    system, best, *_ = problem
    other = Selection([Stationary(MATERN92, 2)], "none", "restricted", 1e-6).fit(system)[0]
    modes = modes_of(system, [best, other, replace(best, theta=np.full(2, 9.0), noise=1.0)])
    shares = softmax(
        [
            logsumexp(
                [-system.profile(replace(each, theta=theta), "restricted", 0).loss for theta in GRID[GRID.max(1) < 2]]
            )
            for each in (best, other)
        ]
    )
    names = [hyper.family.name for hyper in sample(modes, 128, 0)]
    assert (len(modes), names.count("matern52") / 128) == (2, pytest.approx(shares[0], abs=0.1))


def test_the_covering_factor():
    assert covering_factor(np.zeros((1, 3)), np.full((1, 3), 1.7), np.ones(1)) == pytest.approx(1.7**2, rel=1e-5)
    means, stds, weights = np.array([[0.0, 1.0], [-9.0, 2.0]]), np.array([[1.0, 0.2], [0.5, 3.0]]), np.array([0.7, 0.3])
    end = norm.ppf(0.975) * covering_factor(means, stds, weights) ** 0.5
    assert weights @ (norm.cdf(end, means, stds) - norm.cdf(-end, means, stds)).mean(1) == pytest.approx(0.95, abs=1e-5)


def test_hyperparameters_that_are_known_need_no_inflation(problem):
    system, best, probes, *_ = problem
    fixed = replace(best, family=Stationary(MATERN52, 2, fixed=best.theta))
    assert variance_inflation(system, fixed, modes_of(system, [fixed]), probes, np.ones((40, 1)), 8) == pytest.approx(
        1, abs=1e-5
    )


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


def test_a_draw_whose_covariance_is_singular_has_no_weight(problem):
    system, best, *_ = problem
    (mode,) = modes_of(system, [best])
    draw, regression = mode.weigh(np.zeros(2), R=np.ones((16, 16)))
    assert (draw.log_weight, regression) == (-np.inf, None)


def test_a_mixed_derivative_comes_from_the_shorter_step(monkeypatch):
    def loss(point):
        """Stiff in `a`. The last term spoils the long step along `b`, and is flat at the mode."""
        a, b = point
        value = 1e8 * a**2 / 2 + b**2 / 2 + 3 * a * b + 100 * a * b**2
        return value, np.array([1e8 * a + 3 * b + 100 * b**2, b + 3 * a + 200 * a * b])

    loss.origin = np.zeros(2)
    monkeypatch.setattr(averaging, "KrigingLoss", lambda *_: loss)
    hyper = SimpleNamespace(family=SimpleNamespace(fixed=False), theta=np.zeros(2))
    mode = SimpleNamespace(_system=SimpleNamespace(closed_form=True), hyper=hyper, _free=np.arange(2), _noisy=False)
    assert averaging.Mode._hessian(mode) == pytest.approx(np.array([[1e8, 3], [3, 1]]), rel=1e-3)
