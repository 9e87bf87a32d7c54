"""The choice of a trend for the difference between two levels."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.stats import multivariate_t

from mfbo.models import RecursiveAR1GP
from mfbo.models._ar1.fitting import prior_of
from mfbo.models._ar1.trends import log_evidence
from tests.helpers import correlation, stack

DIFFERENCES = {
    "rough": (lambda x: 0.3 * np.sin(23 * x[:, 0]) * np.cos(19 * x[:, 1]), 1),
    "plane": (lambda x: 3 * x[:, 0] - x[:, 1], 3),
    "bowl": (lambda x: 4 * (x[:, 0] - 0.4) ** 2 - 3 * x[:, 0] * x[:, 1], 6),
}


def two_levels(difference, rows=12):
    x = np.random.default_rng(0).random((40, 2))
    cheap = np.sin(6 * x[:, 0]) + np.cos(7 * x[:, 1])
    return stack((x, cheap), (x[:rows], (2 * cheap + difference(x))[:rows]))


def test_the_evidence_is_the_dense_marginal_likelihood_up_to_a_constant():
    gaps = []
    for trend in ("constant", "linear", "quadratic"):
        options = {"trend": ["constant", trend], "kernel": "matern52", "ranges": 0.3, "noise": "none"}
        model = RecursiveAR1GP(*two_levels(DIFFERENCES["rough"][0]), **options).fit()
        top = model._solve(model._observations()[0])[-1]
        prior, x, H = prior_of(top.level), top.level.data.x, top.system.H[:, 1:]
        K = correlation("matern52", x, x, 0.3) + H / prior.precision.diagonal()[1:] @ H.T
        contrasts, shape = null_space(np.ones((1, len(x)))), 1e-9  # the intercept's prior is flat
        dense = multivariate_t(shape=prior.scale / shape * contrasts.T @ K @ contrasts, df=2 * shape)
        gaps.append(log_evidence(top.level, top.fitted) - dense.logpdf(top.system.y @ contrasts))
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-5)


@pytest.mark.parametrize(("difference", "terms"), DIFFERENCES.values(), ids=DIFFERENCES)
def test_the_true_trend_is_chosen(difference, terms):
    model = RecursiveAR1GP(*two_levels(difference)).fit()._with_likeliest_trend()
    assert [len(level.trend) for level in model.estimates()] == [1, terms]


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_too_few_rows_keep_the_constant(rows):
    model = RecursiveAR1GP(*two_levels(DIFFERENCES["plane"][0], rows), levels=[0, 1]).fit()
    assert model._with_likeliest_trend() is model
