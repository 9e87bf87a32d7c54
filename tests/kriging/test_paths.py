"""Random Fourier features, against the correlations that they stand for."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

from mfbo._kriging.correlations import FAMILIES
from mfbo._kriging.families import Custom, Stationary
from mfbo._kriging.paths import residual_weights
from tests.helpers import correlation


@pytest.mark.parametrize("each", FAMILIES, ids=lambda each: each.name)
def test_the_weighted_frequencies_give_the_correlation_down_to_short_distances(each):
    gaps = np.outer([0.02, 0.3, 1.0, 2.0], [0.6, 0.8])
    frequencies, weights = (
        torch.cat(parts).numpy() for parts in zip(*(each.spectrum(2) for _ in range(25)), strict=True)
    )
    terms = weights[:, None] * np.c_[np.ones(len(weights)), 1 - np.cos(frequencies @ gaps.T)]
    expected = np.r_[1, 1 - correlation(each.name, np.zeros((1, 2)), gaps, 1.0)[0]]
    assert (np.abs(terms.mean(0) - expected) < 4.5 * terms.std(0) / np.sqrt(len(terms))).all()


@pytest.mark.parametrize("custom", [False, True])
def test_random_functions_have_the_kernels_covariance(custom):
    u = np.array([[-0.3, 0.1], [0.0, 0.0], [0.4, 0.3], [0.3, -0.1]])
    family = Custom(RBFKernel()) if custom else Stationary(FAMILIES[1], 2)
    theta = np.log([np.expm1(0.4)] if custom else [0.4, 0.4])
    values = torch.cat([family.at(theta).draw(torch.Size([400]))(torch.tensor(u)) for _ in range(5)]).numpy()
    # 2,000 draws estimate a second moment to 0.03 at worst.
    np.testing.assert_allclose(values.T @ values / 2000, correlation("gaussian", u, u, 0.4), atol=0.15)


@pytest.mark.parametrize("batch", [(), (1,)])
def test_the_residual_weights_are_whitened_noisy_draws(batch):
    factor, values = torch.tensor([[2.0, 0.0], [1.0, 0.5]]), torch.tensor([1.0, -2.0]).expand(20_000, 2)
    weights = residual_weights(factor.expand(*batch, 2, 2), values, torch.tensor([0.04, 0.25]))
    observed = (factor @ weights)[..., 0]
    np.testing.assert_allclose([observed.mean(0), observed.std(0)], [[1, -2], [0.2, 0.5]], atol=0.015)
