"""Kernels and their priors, against their formulas."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.priors import GammaPrior
from scipy import stats
from scipy.special import expit

from mfbo._kriging.correlations import FAMILIES, GAUSSIAN, MATERN52, MATERN92
from mfbo._kriging.families import Custom, Stationary
from mfbo._kriging.lengthscale_prior import LengthscalePrior
from mfbo._kriging.sums import KernelSum, Polynomial
from tests.helpers import correlation, finite_differences

U = np.random.default_rng(0).random((6, 3)) - 0.5
USED = np.array([True, False, True])


@pytest.mark.parametrize("point", [[-1.0, 0.5, 6.0], [4.0, 5.0, 9.0]])
def test_the_lengthscale_prior_is_its_formula(point):
    prior, g = LengthscalePrior(3, shift=0.3), np.array(point) - np.log(0.4 * 3**0.5) - 0.3
    v = g - np.logaddexp(0, g - 3.5)
    expected = 3 * v.var() / 0.8**2 + v.mean() ** 2 / 1.5**2 + max(0, g.min() - 2.5) ** 2
    loss, gradient = prior.penalty(np.array(point))
    assert loss == pytest.approx(expected / 2)
    np.testing.assert_allclose(gradient, finite_differences(lambda p: prior.penalty(p)[0], point), atol=1e-7)


def test_its_precision_is_its_curvature_where_it_has_not_levelled_off():
    prior = LengthscalePrior(3)
    curvature = finite_differences(lambda p: prior.penalty(p)[1], np.full(3, -15.0))
    np.testing.assert_allclose(prior.precision(), curvature, atol=1e-5)


@pytest.mark.parametrize("each", [*FAMILIES, MATERN92], ids=lambda each: each.name)
def test_far_points_give_no_denormal_numbers_and_equal_points_a_gradient(each):
    assert 1e-100 < each.matrix(np.array([[0.0], [1e4]]))[0][0, 1] < 1e-30
    z = torch.ones(1, 2, dtype=torch.float64, requires_grad=True)
    value = each(z, z.detach())
    assert [value.item(), *torch.autograd.grad(value.sum(), z)[0][0]] == pytest.approx([1, 0, 0], abs=1e-12)


def test_an_input_that_is_not_used_has_no_effect_and_no_prior():
    family = Stationary(MATERN52, 3, used=USED, shift=0.5)
    assert family.free.tolist() == family.uses(family.start, 3).tolist() == USED.tolist()
    expected = correlation("matern52", U[:, USED], U[:, USED], 0.4 * 2**0.5 * np.exp(0.5))
    np.testing.assert_allclose(family.matrix(U, family.start)[0], expected)
    loss, gradient = family.penalty(family.start + 1)
    assert (loss, gradient[1]) == (LengthscalePrior(2, 0.5).penalty(family.start[USED] + 1)[0], 0)


@pytest.mark.parametrize(
    ("options", "proper", "free"), [({}, True, 2), ({"prior": False}, False, 2), ({"fixed": np.ones(2)}, True, 0)]
)
def test_only_fitted_lengthscales_with_a_prior_are_penalised(options, proper, free):
    family = Stationary(GAUSSIAN, 2, **options)
    assert (family.proper, family.free.sum()) == (proper, free)
    assert (family.penalty(np.ones(2))[0] > 0, family.precision().shape) == (not options, (2 * (not options),) * 2)


def test_a_users_kernel_sees_the_unit_box_and_brings_its_own_prior():
    class Shifted(RBFKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1.square(), x2.square(), **options)

    family = Custom(Shifted(lengthscale_prior=GammaPrior(2.0, 3.0)))
    theta, squares = np.array([0.3]), (U + 0.5) ** 2
    lengthscale = np.logaddexp(0, 0.3)
    expected = correlation("gaussian", squares, squares, lengthscale)
    np.testing.assert_allclose(family.matrix(U, theta)[0], expected)
    np.testing.assert_allclose(family.at(theta).between(torch.tensor(U), torch.tensor(U)), expected)
    assert family.penalty(theta)[0] == pytest.approx(-stats.gamma.logpdf(lengthscale, 2, scale=1 / 3))
    assert (family.proper, family.fixed, Custom(RBFKernel().requires_grad_(False)).fixed) == (False, False, True)


def test_a_sum_of_kernels_is_its_formula():
    stationary = Stationary(MATERN52, 3, used=np.array([False, True, False]))
    family = KernelSum(stationary, Polynomial(USED, 2), -1.0, 2.0)
    theta = np.r_[stationary.start + 0.4 * stationary.scaled, 0.5]
    smooth = correlation("matern52", U[:, 1:2], U[:, 1:2], 0.4 * np.exp(0.4))
    expected = expit(-0.5) * smooth + expit(0.5) * (6 * U[:, USED] @ U[:, USED].T) ** 2
    np.testing.assert_allclose(family.matrix(U, theta)[0], expected)
    assert family.penalty(theta)[0] - stationary.penalty(theta[:3])[0] == pytest.approx((1.5 / 2) ** 2 / 2)
    np.testing.assert_allclose(family.precision(), np.diag([1.5**-2, 0.25]))
    assert (family.start[-1], family.uses(theta, 3).all()) == (-1, True)
    assert (family.scaled.tolist(), family.free.tolist()) == ([0, 1, 0, 0], [0, 1, 0, 1])
