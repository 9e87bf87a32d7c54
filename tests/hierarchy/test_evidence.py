"""What chooses a level's warp and link, against dense integrals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit, logsumexp
from scipy.stats import invgamma, multivariate_normal

from mfbo._hierarchy import choice, constants
from mfbo._hierarchy.evidence import screen_warps
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.level_fit import Form, fit_level
from mfbo._hierarchy.warps import Identity, Logarithm, Squash
from tests.helpers import correlation
from tests.hierarchy.levels import observations, rough, specs_of


def log_marginal(y, K, H, prior):
    """Of `y ~ N(H c, v K)`: a flat intercept, normal other coefficients, and the variance `v` by quadrature."""
    K = K + H[:, 1:] @ np.linalg.solve(prior.precision[1:, 1:], H[:, 1:].T)
    contrasts = np.eye(len(y))[1:] - np.eye(len(y))[0]  # whose density is the integral over a flat intercept
    residuals, covariance = contrasts @ (y - H @ prior.mean), contrasts @ K @ contrasts.T
    logs, step = np.linspace(-14, 14, 1401, retstep=True)
    squares, determinant = residuals @ np.linalg.solve(covariance, residuals), np.linalg.slogdet(covariance)[1]
    likelihood = -(len(residuals) * logs + determinant + squares * np.exp(-logs)) / 2
    if prior.shape > 0:
        density = invgamma.logpdf(np.exp(logs), prior.shape, scale=prior.scale) + logs
    else:
        density = -prior.shape * logs - prior.scale * np.exp(-logs) - np.log(constants.VAGUE_SPAN)
    return logsumexp(likelihood + density) + np.log(step)


@pytest.mark.parametrize("warp", [Identity(), Logarithm(-1.0, 1.0), Squash(0.0, 0.0, 40.0, 400.0, 10.0)], ids=repr)
def test_the_evidence_is_the_density_of_the_outputs_in_the_users_units(warp):
    x = np.linspace(0, 1, 14)
    y = 30 * np.exp(rough(x[::2]) + x[::2])
    data = observations((x, 25 * np.exp(rough(x))), (x[::2], y))
    base = fit_level(data, specs_of(1)[0], [], Form(warp, "linear"))
    fit = fit_level(data, specs_of(2)[1], [base], Form(warp, "linear"))
    system, hyper, frame = fit.solved.system, fit.solved.hyper, fit.solved.frame

    def standardised(y):
        return (warp(y) - frame.offset) / frame.scale

    K = hyper.family.matrix(system.u, hyper.theta)[0] + system.nugget * np.eye(len(y))
    slopes = (standardised(y + 1e-5) - standardised(y - 1e-5)) / 2e-5
    jacobian = (len(y) - 1) * np.log(slopes).mean()  # the flat intercept uses up one row
    expected = log_marginal(standardised(y), K, system.H, system.prior) + jacobian
    assert fit.evidence == pytest.approx(expected - hyper.family.penalty(hyper.theta)[0], abs=1e-4)


@pytest.mark.parametrize("rows", [15, 40])
def test_the_occam_term_is_the_integral_over_the_kernels_parameters(rows):
    x = np.linspace(0, 1, rows)
    fit = fit_level(observations((x, rough(x))), specs_of(1)[0], [], Form(Identity(), "linear"))
    system, hyper = fit.solved.system, fit.solved.hyper
    u = system.u

    def likelihood(log_range, logit):
        K = expit(-logit) * correlation("matern52", u, u, np.exp(log_range)) + expit(logit) * 12 * u @ u.T
        return log_marginal(system.y, K + 1e-12 * np.eye(rows), system.H, system.prior)

    prior = multivariate_normal(hyper.family.start, np.linalg.inv(hyper.family.precision()))
    ranges, logits = hyper.theta[0] + np.arange(-2, 2, 0.1), np.arange(-9, 7, 0.5)
    terms = [likelihood(a, b) + prior.logpdf([a, b]) for a in ranges for b in logits]
    at_the_fit = likelihood(*hyper.theta) + prior.logpdf(hyper.theta) - prior.logpdf(prior.mean)
    expected = logsumexp(terms) + np.log(0.1 * 0.5) - at_the_fit
    assert expected < -1  # or leaving the term out would pass
    assert fit.occam == pytest.approx(expected, abs=0.25)  # Laplace's approximation, in two dimensions


@pytest.mark.parametrize(("link", "top"), [("linear", lambda low: 2 * low), ("nonlinear", np.square)])
def test_links_are_compared_with_their_kernels_parameters_integrated_out(link, top):
    x = np.linspace(0, 1, 45)
    data = observations((x, rough(x)), (x[::2], top(rough(x[::2])) + 0.3 * np.sin(5 * x[::2])))
    specs = specs_of(2, links=("linear", "nonlinear"))
    (lowest,) = choice.add_level([choice.Chain()], data, specs[0])
    (chain,) = choice.add_level([lowest], data, specs[1])
    fit = chain.fits[-1]
    assert (fit.form.link, fit.occam < -1) == (link, True)
    assert chain.score - lowest.score == pytest.approx(
        fit.evidence + fit.occam - constants.NONLINEAR_COST * (link == "nonlinear")
    )


def test_a_non_linear_link_passes_the_lower_levels_uncertainty_on_by_its_slope():
    """The cheap level is known to within a few percent at the top's designs. The top is its square, of slope 2 z."""
    rng = np.random.default_rng(0)
    cheap, x = np.linspace(0, 1, 200), np.linspace(0.01, 0.99, 30)
    data = observations((cheap, np.sin(14 * cheap) + 0.05 * rng.normal(size=200)), (x, np.sin(14 * x) ** 2))
    base = fit_level(data, specs_of(1, noise="learn")[0], [], Form(Identity(), "linear"))
    fit = fit_level(data, specs_of(2)[1], [base], Form(Identity(), "nonlinear"))
    process, points = base.solved.project(torch.from_numpy(x[:, None]))
    lower_deviation = process.variance(points).sqrt().numpy() * base.solved.frame.scale
    noise_deviation = np.sqrt(fit.solved.system.known_noise) * fit.solved.frame.scale
    np.testing.assert_allclose(noise_deviation / lower_deviation, np.abs(2 * np.sin(14 * x)), atol=0.35)


@pytest.mark.parametrize("level", [0, 1])
def test_the_screen_ranks_warps_by_the_density_at_a_fixed_kernel(level):
    x = np.linspace(0, 1, 14)
    data = observations((x, np.exp(rough(x))), (x[::2], np.exp(rough(x[::2]) + x[::2])))
    fits = fit_hierarchy(data, specs_of(2))
    system, y, origins = fits[level].solved.system, fits[level].rows.y, np.array([[-0.1], [-1.0], [-30.0]])
    K = fits[level].solved.hyper.matrix(system.u) + system.nugget * np.eye(len(y))
    prior = replace(system.prior, shape=0.0)  # the screen takes the shape that a flat prior on the variance gives
    expected = []
    for origin in origins[:, 0]:
        z = np.log(y - origin)
        jacobian = (len(y) - 1) * np.mean(-np.log((y - origin) * z.std(ddof=1)))
        expected.append(log_marginal((z - z.mean()) / z.std(ddof=1), K, system.H, prior) + jacobian)
    found = screen_warps(fits[level].solved, y, Logarithm(origins, np.ones((3, 1))))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-3)


def test_one_row_is_evidence_for_nothing():
    x = np.linspace(0, 1, 6)
    top = fit_hierarchy(observations((x, rough(x)), ([0.2], [7.0])), specs_of(2))[1]
    assert (top.evidence, top.occam) == (0, 0)
