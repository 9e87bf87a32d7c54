"""Expectation propagation, against the exact posterior by importance sampling."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from mfbo._kriging import constants
from mfbo._kriging.classifier import SuccessClassifier
from mfbo._kriging.lengthscale_prior import LengthscalePrior
from tests.helpers import correlation, finite_differences

X = np.array([0.05, 0.2, 0.35, 0.5, 0.7, 0.9])[:, None]
SUCCEEDED = np.array([True, True, True, False, False, True])
PROBES = np.array([0.1, 0.42, 0.6, 0.8, 1.0])[:, None]


def exact(lengthscale):
    """The probability of the outcomes, and that of a success at each probe."""
    x = np.vstack([X, PROBES])
    root = np.linalg.cholesky(100 * (1 + correlation("matern52", x, x, lengthscale)) + 1e-9 * np.eye(len(x)))
    latent = np.random.default_rng(0).normal(size=(400_000, len(x))) @ root.T
    weights = norm.cdf(np.where(SUCCEEDED, 1, -1) * latent[:, :6]).prod(1)
    return weights.mean(), weights @ norm.cdf(latent[:, 6:]) / weights.sum()


@pytest.fixture(scope="module")
def classifier():
    return SuccessClassifier(X, SUCCEEDED)


def lengthscale_of(classifier):
    grid = np.geomspace(0.02, 5, 4000)
    found = classifier._kernel.between(torch.zeros(1, 1).double(), torch.full((1, 1), 0.1).double()).item()
    return grid[np.abs(correlation("matern52", [[0.0]], 0.1 / grid[:, None], 1.0)[0] - found).argmin()]


def test_the_probabilities_are_near_the_exact_ones(classifier):
    found = classifier.log_probability(torch.tensor(PROBES)).exp()
    # A Gaussian cannot follow the skew of this posterior, which costs a few percent. The next test is the sharp one.
    np.testing.assert_allclose(found, exact(lengthscale_of(classifier))[1], atol=0.05)


def test_each_site_matches_the_moments_that_the_true_likelihood_gives(classifier):
    """That is the fixed point which defines EP."""
    x, signs = classifier._u, classifier._signs
    K = 100 * (1 + correlation("matern52", x, x, lengthscale_of(classifier)))
    latent = np.linspace(-100, 100, 20_001)

    def marginal(run, sites):
        covariance = np.linalg.inv(np.linalg.inv(K) + np.diag(sites * classifier._site_precisions))
        return covariance[run] @ (sites * classifier._site_shifts), covariance[run, run] ** 0.5

    for run in range(6):
        weights = norm.pdf(latent, *marginal(run, np.arange(6) != run)) * norm.cdf(signs[run] * latent)
        mean = np.average(latent, weights=weights)
        std = np.average((latent - mean) ** 2, weights=weights) ** 0.5
        assert marginal(run, np.ones(6)) == pytest.approx((mean, std), rel=0.005)


def test_the_lengthscale_maximises_the_exact_posterior(classifier):
    logs = np.log(lengthscale_of(classifier)) + np.array([-0.7, 0.0, 0.7])
    posterior = [np.log(exact(np.exp(each))[0]) - LengthscalePrior(1).penalty(each[None])[0] for each in logs]
    assert np.argmax(posterior) == 1


def test_one_run_gives_the_moments_of_a_probit_posterior():
    """With one site EP is exact in the first two moments, and its damped sweeps have long converged."""
    latent = np.linspace(-150, 150, 30_001)
    weights = norm.pdf(latent, scale=200**0.5) * norm.cdf(-latent)
    mean = np.average(latent, weights=weights)
    variance = np.average((latent - mean) ** 2, weights=weights)
    found = SuccessClassifier(X[:1], np.array([False])).log_probability(torch.tensor(X[:1]))
    assert found.item() == pytest.approx(norm.logcdf(mean / np.sqrt(1 + variance)), rel=1e-6)


def test_the_gradient_of_its_loss(classifier):
    theta = np.array([-1.0])
    expected = finite_differences(lambda point: classifier._loss(point)[0], theta)
    np.testing.assert_allclose(classifier._loss(theta)[1], expected, rtol=1e-5)


def test_only_the_latest_runs_of_each_outcome_count(monkeypatch):
    latest = SuccessClassifier(X[2:], SUCCEEDED[2:]).log_probability(torch.tensor(PROBES))
    monkeypatch.setattr(constants, "CLASSIFIER_ROWS", 2)
    np.testing.assert_allclose(SuccessClassifier(X, SUCCEEDED).log_probability(torch.tensor(PROBES)), latest)
