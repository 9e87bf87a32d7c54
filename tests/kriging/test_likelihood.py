import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel
from gpytorch.priors import GammaPrior
from scipy.stats import multivariate_normal

from mfbo._kriging.correlations import FAMILIES, MATERN52
from mfbo._kriging.families import Custom, Stationary
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem
from mfbo._kriging.regression import Prior, Regression
from tests.helpers import correlation, finite_differences

KERNELS = [Stationary(each, 2) for each in FAMILIES]
KERNELS.append(Custom(RQKernel(ard_num_dims=2, lengthscale_prior=GammaPrior(2.0, 3.0))))


def system(carried, known):
    rng = np.random.default_rng(0)
    u = rng.random((15, 2)) - 0.5
    G = np.c_[np.ones(15), u[:, 0]]
    C = 0.1 * correlation("matern52", u, u, 0.2) if carried else None
    prior = Prior(np.array([0.0, 1.0, 0.0]), np.diag([0.0, 0.5, 0.2]), 1.0, 0.3)
    H = np.c_[np.ones(15), G * rng.normal(size=(15, 1))]
    return KrigingSystem(u, rng.normal(size=15), H, G, C, known * rng.random(15), prior, 1e-8)


@pytest.mark.parametrize("each", FAMILIES, ids=lambda each: each.name)
def test_both_forms_of_a_correlation_match_its_formula(each):
    z = 3 * np.random.default_rng(0).random((7, 3))
    expected = correlation(each.name, z, z, 1.0)
    np.testing.assert_allclose(each.matrix(z)[0], expected, atol=1e-13)
    np.testing.assert_allclose(each(torch.tensor(z), torch.tensor(z)), expected, atol=1e-13)


@pytest.mark.parametrize("family", KERNELS, ids=lambda each: each.name)
@pytest.mark.parametrize(
    ("criterion", "carried", "known"),
    [
        ("restricted", False, 0.0),
        ("restricted", False, 0.1),
        ("restricted", True, 0.1),
        ("concentrated", True, 0.0),
        ("leave-one-out", False, 0.0),
    ],
)
def test_the_gradient_matches_finite_differences(family, criterion, carried, known):
    start = Hyperparameters(family, family.start - 1, 0.05, 0.7, np.array([0.8, -0.4]))
    search = KrigingLoss(system(carried, known), start, criterion, rho=True)
    point = search.origin + 0.1
    np.testing.assert_allclose(
        search(point)[1], finite_differences(lambda p: search(p)[0], point), rtol=1e-4, atol=1e-6
    )


def test_the_restricted_loss_is_the_likelihood_with_the_coefficients_integrated_out():
    data = system(False, 0.0)
    prior, losses, densities = Prior(np.array([0.2, 1.0, 0.0]), np.diag([2.0, 0.5, 0.2])), [], []
    for ranges, variance in ((0.1, 0.5), (0.3, 2.0)):
        R = MATERN52.matrix(data.u / ranges)[0]
        marginal = variance * (R + data.H @ np.linalg.inv(prior.precision) @ data.H.T)
        densities.append(multivariate_normal.logpdf(data.y, data.H @ prior.mean, marginal))
        losses.append(Regression(R, data.H, data.y, prior).loss(variance))
    assert losses[1] - losses[0] == pytest.approx(densities[0] - densities[1])


def dense_covariance(data, hyper):
    R = correlation("matern52", data.u, data.u, np.exp(hyper.theta))
    own = hyper.variance * (R + (hyper.noise + data.nugget) * np.eye(len(R)))
    rho = data.G @ hyper.rho
    return own, own + np.outer(rho, rho) * data.lower_covariance + np.diag(data.known_noise)


HYPER = Hyperparameters(KERNELS[0], np.array([-1.5, -1.0]), 0.05, 0.7, np.array([0.8, -0.4]))


def test_the_covariance_is_the_one_that_is_stated_and_a_subset_has_its_block():
    data, rows = system(True, 0.1), np.array([3, 1, 8, 9])
    part = data[rows]
    factor = part.solve(HYPER.matrix(part.u), HYPER).factor
    np.testing.assert_allclose(0.7 * factor @ factor.T, dense_covariance(data, HYPER)[1][np.ix_(rows, rows)])
    np.testing.assert_array_equal(np.c_[part.y, part.H], np.c_[data.y, data.H][rows])


def test_an_uncertain_rho_enters_by_its_second_moment():
    data, root = system(True, 0.0), np.array([[0.3, 0.1], [0.0, 0.2]])
    second_moment = data.G @ (np.outer(HYPER.rho, HYPER.rho) + root @ root.T) @ data.G.T
    np.testing.assert_allclose(data.unscaled_covariance(HYPER.rho, root), second_moment * data.lower_covariance)


def test_the_profile_is_a_fixed_point_of_the_estimates_and_has_the_searchs_loss():
    data = system(True, 0.1)
    hyper, loss, regression = data.profile(HYPER, "restricted", 60)
    inverse = np.linalg.inv(dense_covariance(data, hyper)[1] / hyper.variance)
    information = data.H.T @ inverse @ data.H + data.prior.precision
    estimate = np.linalg.solve(information, data.H.T @ inverse @ data.y + data.prior.precision @ data.prior.mean)
    np.testing.assert_allclose([*hyper.rho, hyper.variance], [*estimate[1:], regression.best_variance], rtol=1e-6)
    search = KrigingLoss(data, hyper, "restricted", rho=True)
    assert search(search.origin)[0] == pytest.approx(loss)


@pytest.mark.parametrize("known", [0.3, 1e4])
def test_each_row_counts_towards_the_variance_by_the_variances_share_in_it(known):
    data = system(True, known)
    own, total = dense_covariance(data, HYPER)
    coefficients = HYPER.variance * data.H @ np.diag([1e7, 1 / 0.5, 1 / 0.2]) @ data.H.T  # 1e7 is as good as flat
    effective_rows = np.trace(np.linalg.solve(total + coefficients, own))
    assert data.variance_shape(HYPER) == pytest.approx(max(1 + effective_rows / 2, 1.5), rel=1e-4)
    assert system(False, 0.0).variance_shape(HYPER) == 1 + (15 - 1) / 2


def test_a_unit_step_in_rho_is_one_standard_error():
    data = system(True, 0.1)
    search = KrigingLoss(data, HYPER, "restricted", rho=True)
    steps = np.transpose([search._hyper_at(search.origin + step).rho - HYPER.rho for step in np.eye(6)[4:]])
    information = data.H.T @ np.linalg.solve(dense_covariance(data, HYPER)[1], data.H) + data.prior.precision / 0.7
    np.testing.assert_allclose(steps @ steps.T, np.linalg.inv(information)[1:, 1:])
