"""Whether the models' 95% intervals hold, over many data sets. One data set's share varies by about 0.15."""

import numpy as np
import pytest
import torch

from mfbo.designs import nested_design
from mfbo.models import LMCGP, RecursiveAR1GP, SpaceTimeGP
from mfbo.problems import Park
from tests.helpers import ar1_sample, at, cheap_forrester, forrester, stack


def variances(model, x):
    return model.target().posterior(torch.tensor(x)[:, None]).covariance_matrix.numpy().ravel()


def coverage(model, x, truth, stds=1.96):
    errors = model.target().posterior(torch.tensor(x)[:, None]).mean.numpy().ravel() - truth
    return np.mean(errors**2 <= stds**2 * variances(model, x))


@pytest.mark.parametrize(("kind", "draws"), [(RecursiveAR1GP, 40), (LMCGP, 12)])
def test_on_data_from_the_model(kind, draws):
    shares, halves = [], []
    for seed in range(draws):
        X, y, x, truth = ar1_sample(np.random.default_rng(seed), 3, (25, 8), 100)
        model = kind(*stack(*zip(X, y, strict=True))).fit()
        shares.append(coverage(model, x, truth))
        halves.append(coverage(model, x, truth, stds=0.6745))
    assert np.mean(shares) == pytest.approx(0.95, abs=0.35 / draws**0.5)
    # Only the 50% interval can show too much width. Heavy tails raise it, as far as Student's of 3 degrees would: 0.65.
    assert np.mean(halves) < 0.65 + 0.6 / draws**0.5


def test_the_space_time_model_with_few_runs():
    shares, t = [], np.arange(1.0, 13)
    for seed in range(12):
        (x, _), (limits, _), _, _ = ar1_sample(np.random.default_rng(seed), 4, (107, 1), 0)
        model = SpaceTimeGP.from_histories(x[:7], limits[:7, None] + np.exp(-t), converged=True, kernel="matern52")
        shares.append(coverage(model.fit(), x[7:], limits[7:]))
    assert np.mean(shares) > 0.95 - 0.35 / 12**0.5


@pytest.mark.parametrize("rows", [2, 3])
def test_with_two_or_three_top_level_runs(rows):
    low, grid, shares = np.linspace(0, 1, 50), np.linspace(0, 1, 101), []
    for seed in range(30):
        top = np.random.default_rng(seed).random(rows)
        model = RecursiveAR1GP(*stack((low, cheap_forrester(low)), (top, forrester(top)))).fit()
        shares.append(coverage(model, grid[:, None], forrester(grid)))
    assert np.mean(shares) >= 0.85


def test_the_symmetric_structure_on_a_hierarchy():
    problem, shares = Park(), []
    for seed in range(4):
        designs = nested_design(problem.design_bounds, (30, 8), seed=seed)
        model = LMCGP(*stack(*((x, problem(at(x, k))) for k, x in enumerate(designs))), structure="symmetric").fit()
        fresh = np.random.default_rng(seed).uniform(*np.array(problem.design_bounds).T, (200, 4))
        shares.append(coverage(model, fresh, problem(at(fresh, 1)).numpy()))
    assert np.mean(shares) > 0.95 - 3 * 0.15 / 4**0.5


def test_lengthscales_that_were_not_fitted_inflate_neither_models_variance():
    X, y, x, _ = ar1_sample(np.random.default_rng(0), 6, (40, 12))
    options = {"ranges": 1.0, "kernel": "matern52", "noise": "none", "universal": False}
    lmc, ar1 = (kind(*stack(*zip(X, y, strict=True)), **options).fit() for kind in (LMCGP, RecursiveAR1GP))
    np.testing.assert_allclose(variances(lmc, x), variances(ar1, x), rtol=0.1)
