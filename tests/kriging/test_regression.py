"""Generalised least squares, against its formulas with explicit inverses."""

import numpy as np
import pytest
from linear_operator.utils.errors import NotPSDError
from scipy import stats

from mfbo._kriging.dense import held_out
from mfbo._kriging.regression import Prior, Regression, cholesky, expected_variance, later_nugget, training_nugget
from tests.helpers import correlation

RNG = np.random.default_rng(0)
X, H, Y = RNG.random((9, 2)), np.c_[np.ones(9), RNG.normal(size=(9, 2))], RNG.normal(size=9)
K = correlation("matern52", X, X, 0.3) + 0.01 * np.eye(9)
PRIOR = Prior(np.array([0.0, 1.0, -0.5]), np.diag([0.0, 0.5, 2.0]), 1.5, 0.3)


def dense(rows):
    inverse = np.linalg.inv(K[np.ix_(rows, rows)])
    information = H[rows].T @ inverse @ H[rows] + PRIOR.precision
    return np.linalg.solve(information, H[rows].T @ inverse @ Y[rows] + PRIOR.precision @ PRIOR.mean), information


def squares_at(c):
    return 0.6 + (Y - H @ c) @ np.linalg.solve(K, Y - H @ c) + (c - PRIOR.mean) @ PRIOR.precision @ (c - PRIOR.mean)


def test_the_posterior():
    found, (mean, information) = Regression(K.copy(), H, Y, PRIOR), dense(np.arange(9))
    np.testing.assert_allclose(found.coefficients, mean)
    np.testing.assert_allclose(found.coefficient_root @ found.coefficient_root.T, np.linalg.inv(information))
    assert (found.shape, found.squares) == pytest.approx((1.5 + (9 - 1) / 2, squares_at(mean)))
    assert found.best_variance == pytest.approx(squares_at(mean) / 11)
    assert found.loss(0.7) - found.loss(0.7, restricted=False) == pytest.approx(np.linalg.slogdet(information)[1] / 2)
    np.testing.assert_allclose(found.inverse(), np.linalg.inv(K), atol=1e-9)


def test_the_other_coefficients_adapt_to_pinned_ones():
    found = Regression(K.copy(), H, Y, PRIOR, pinned=np.array([0.4, 2.0]))
    weights = np.linalg.solve(K, np.ones(9))
    intercept = weights @ (Y - H[:, 1:] @ [0.4, 2.0]) / weights.sum()
    np.testing.assert_allclose(found.coefficients, [intercept, 0.4, 2.0])
    assert found.squares == pytest.approx(squares_at(found.coefficients))


def predicted_without(block):
    rest = np.setdiff1d(np.arange(9), block)
    c, information = dense(rest)
    gain = np.linalg.solve(K[np.ix_(rest, rest)], K[np.ix_(rest, block)]).T
    unexplained = H[block] - gain @ H[rest]
    covariance = K[np.ix_(block, block)] - gain @ K[np.ix_(rest, block)]
    covariance += unexplained @ np.linalg.solve(information, unexplained.T)
    return Y[block] - H[block] @ c - gain @ (Y - H @ c)[rest], covariance.diagonal()


def test_held_out_rows_are_those_of_a_new_solve():
    regression, blocks = Regression(K.copy(), H, Y, PRIOR), [np.array([2]), np.array([7, 0, 4])]
    for found, block in zip(held_out(regression, blocks), blocks, strict=True):
        np.testing.assert_allclose(found, predicted_without(block))
    errors = np.concatenate([predicted_without([row])[0] for row in range(9)])
    assert regression.leave_one_out()[0] == pytest.approx(4.5 * np.log(errors @ errors))


@pytest.mark.parametrize("shape", [0.5, 1.0, 1.25, 6.0])
def test_the_expected_variance_is_the_mean_or_else_gives_students_interval(shape):
    student = stats.t(2 * shape, scale=np.sqrt(3.0 / (2 * shape)))
    expected = student.var() if shape > 1 else (student.ppf(0.975) / stats.norm.ppf(0.975)) ** 2
    assert expected_variance(shape, 3.0) == pytest.approx(expected)


def test_the_shape_of_a_format_1_prior_has_a_floor():
    prior = Prior(np.zeros(2), np.zeros((2, 2)), least_shape=1.5)
    assert [prior.shape_after(rows) for rows in (3, 8)] == [1.5, 3.0]
    assert Prior.jeffreys(2).shape_after(2) == 0


def test_the_nuggets_are_as_documented():
    epsilon = np.finfo(float).eps
    assert [training_nugget(None, rows) / epsilon for rows in (1, 100)] == [16, 400]
    assert later_nugget(None, 1000, 300.0) == pytest.approx(300 * (1e-12 + 4000 * epsilon) + 1e-10, abs=0)
    assert (training_nugget(0.0, 5), later_nugget(0.1, 5, 3.0)) == pytest.approx((0.0, 0.3))


def test_a_matrix_that_is_not_positive_definite_names_its_row():
    with pytest.raises(NotPSDError, match=r"3 x 3 .* row 2\."):
        cholesky(np.diag([1.0, 1.0, -1.0]))
