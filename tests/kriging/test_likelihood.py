import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel
from gpytorch.priors import GammaPrior
from scipy.stats import multivariate_normal

from mfbo._kriging.correlations import FAMILIES, MATERN52
from mfbo._kriging.families import Custom, Stationary
from mfbo._kriging.lengthscale_prior import LengthscalePrior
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


@pytest.mark.parametrize("point", [[-1.0, 0.5, 6.0], [4.0, 5.0, 9.0]])
def test_the_range_priors_gradient(point):
    penalty = LengthscalePrior(3).penalty
    np.testing.assert_allclose(
        penalty(np.array(point))[1], finite_differences(lambda p: penalty(p)[0], point), atol=1e-7
    )
