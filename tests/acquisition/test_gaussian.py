"""The Gaussian formulas, against SciPy and dense linear algebra."""

import numpy as np
import pytest
import torch
from scipy.stats import norm, truncnorm

from mfbo.acquisition._gaussian import (
    base_samples,
    condition_on_samples,
    floored_std,
    log_ei,
    log_prob_within,
    partial_cholesky,
    sample_values,
)
from mfbo.acquisition._quadrature import OutputMoments, _log_density, _moments_above, _moments_within, _nodes
from tests.acquisition.known import ei, tensor
from tests.helpers import condition


def test_log_ei_near_and_far():
    assert log_ei(tensor(0.3), tensor(2), tensor(1.5)).exp().item() == pytest.approx(ei(0.3, 2, 1.5))
    assert log_ei(tensor(0), tensor(2), tensor(2000)).item() == pytest.approx(norm.logpdf(1e3) + np.log(2e-6), abs=1e-3)
    assert log_ei(tensor(0), tensor(1e-200), tensor(1)).isfinite()


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 0.2), (3, np.inf), (-1, 4), (61, 62), (-62, -61)])
def test_the_probability_of_an_interval(lower, upper):
    near, far = sorted([(upper - 1) / 2, (lower - 1) / 2], key=abs)
    exact = np.log(abs(norm.sf(np.sign(far) * near) - norm.sf(abs(far))))
    assert log_prob_within(tensor(1), tensor(2), lower, upper).item() == pytest.approx(exact)
    assert log_prob_within(tensor(1), tensor(1e-200), lower, upper).isfinite()


def test_conditioning_on_draws():
    rng = np.random.default_rng(0)
    root, mean, normals = rng.normal(size=(4, 6)), rng.normal(size=4), rng.normal(size=(3, 5))
    covariance = root @ root.T
    values, last, std = condition_on_samples(*map(torch.tensor, (mean, covariance, normals)))
    np.testing.assert_allclose(values, mean[:3, None] + np.linalg.cholesky(covariance[:3, :3]) @ normals)
    np.testing.assert_allclose(sample_values(*map(torch.tensor, (mean[:3], covariance[:3, :3], normals))), values)
    for drawn, own_mean in zip(values.T.numpy(), last, strict=True):
        expected = condition(mean, covariance, drawn)
        assert (own_mean.item(), std.item() ** 2) == pytest.approx((expected[0].item(), expected[1].item()))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_repeated_value_adds_a_column_of_zeros(scale):
    factor, left = partial_cholesky(scale * tensor([4, 4, 1], [4, 4 + 1e-9, 1.001], [1, 1.001, 2]), 2)
    np.testing.assert_allclose(factor / scale**0.5, [[2, 0], [2, 0], [0.5, 0]])
    assert left.item() / scale == pytest.approx(1.75)


def test_rounding_errors_give_no_wild_correlation_and_no_negative_variance():
    factor, _ = partial_cholesky(
        tensor([1e-20, 1e-8, -1e-8, 0], [1e-8, 9, 0, 0], [-1e-8, 0, 1, 0], [0, 0, 0, -1e-20]), 1
    )
    np.testing.assert_allclose(factor[1:, 0], [6, -2, 0])
    np.testing.assert_allclose(floored_std(tensor(0.25, -1e-17, 0), tensor(1, -4, 0)), [0.5, 2e-6, 1e-100])


def test_the_base_samples_are_independent_standard_normals():
    samples = base_samples(2, 3).reshape(6, -1)
    np.testing.assert_allclose(samples @ samples.T / samples.shape[1], np.eye(6), atol=2 / samples.shape[1] ** 0.5)
    assert base_samples(2, 0).shape == (2, 0, 1)


@pytest.mark.parametrize("outputs", [1, 2, 3])
def test_the_nodes_integrate_a_gaussian(outputs):
    nodes, log_volumes = _nodes(outputs)
    np.testing.assert_allclose(_log_density(nodes), norm.logpdf(nodes))
    masses = np.exp(log_volumes.numpy()) * norm.pdf(nodes).prod(0)
    tolerance = 1e-3 if outputs == 1 else 0.03  # half the error of as many random nodes
    assert masses.sum() == pytest.approx(1, abs=tolerance)
    np.testing.assert_allclose(nodes.square().numpy() @ masses, 1, atol=tolerance)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("threshold", "tolerance"), [(-1e9, 0.003), (-1, 0.5), (0, 0.4), (2, 0.25), (30, 0.005)])
def test_the_moments_of_a_tail_are_exact_at_both_ends_and_near_in_between(order, threshold, tolerance):
    start = max(threshold, -9)
    z = start + np.arange(0.5, 20_000) / 1000 / max(start, 1)
    weights = np.exp((start**2 - z**2) / 2) * (z - threshold) ** (order - 1)
    mean = np.average(z, weights=weights)
    std = np.average((z - mean) ** 2, weights=weights) ** 0.5
    own_mean, own_variance = (each.item() for each in _moments_above(tensor(threshold), order))
    assert (own_mean, own_variance**0.5) == pytest.approx((mean, std), abs=tolerance * std)


@pytest.mark.parametrize(
    ("low", "high"), [(30, np.inf), (-np.inf, -30), (0.5, 0.51), (-0.51, -0.5), (-99, 120), (30, 40)]
)
def test_the_moments_between_bounds_are_exact_for_far_tails_and_narrow_intervals(low, high):
    exact = truncnorm(low, high)
    mean, variance = _moments_within(OutputMoments(tensor(3), tensor(2), tensor()), 3 + 2 * low, 3 + 2 * high)
    assert (mean.item(), variance.item() ** 0.5) == pytest.approx((exact.mean(), exact.std()), abs=0.015 * exact.std())
