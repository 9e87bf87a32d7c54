"""Section 6 and 7.4 of Le Gratiet's Bayesian paper, against values recomputed from its formulas."""

import numpy as np
import pytest

from mfbo.designs import nested_design
from mfbo.models import RecursiveAR1GP
from mfbo.problems import Ishigami
from tests.helpers import at, cheap_forrester, forrester, moments, stack

CHEAP, DEAR, GRID = np.linspace(0, 1, 11), np.linspace(0, 1, 11)[[0, 4, 6, 10]], np.linspace(0, 1, 101)
PAPER = {"kernel": "gaussian", "prior": "jeffreys", "noise": "none", "nugget": 0.0, "range_prior": False}


def example(top, thetas):
    X, Y = stack((CHEAP, cheap_forrester(CHEAP)), (DEAR, top(DEAR)))
    model = RecursiveAR1GP(X, Y, trend=["constant", "linear"], ranges=np.array(thetas) / np.sqrt(2), **PAPER).fit()
    return *model.estimates(), np.sqrt(np.mean((moments(model, at(GRID, 1))[0] - top(GRID)) ** 2))


@pytest.mark.parametrize(("criterion", "theta"), [("concentrated", 0.25403), ("restricted", 0.25443)])
def test_the_range_of_the_cheap_level(criterion, theta):
    model = RecursiveAR1GP(*stack((CHEAP, cheap_forrester(CHEAP))), criterion=criterion, tolerance=1e-9, **PAPER).fit()
    assert model.estimates()[0].ranges.item() * np.sqrt(2) == pytest.approx(theta, abs=5e-6)


def test_example_1():
    low, top, rmse = example(forrester, (0.25, 0.8))
    assert low.trend.item() == pytest.approx(-3.515005, abs=5e-7)
    assert pytest.approx(36.73429, abs=5e-6) == low.Q / (11 - 1)
    assert [*top.rho, *top.trend] == pytest.approx([2, 20, -20], abs=1e-8)
    assert rmse == pytest.approx(0.056157, abs=5e-7)


def test_example_2():
    _, top, rmse = example(lambda x: forrester(x) + np.sin(10 * np.cos(5 * x)), (0.25, 0.07))
    assert [*top.rho, *top.trend] == pytest.approx([1.858792, 18.385862, -16.986476], abs=5e-7)
    assert (top.Q / (4 - 3), top.a) == pytest.approx((0.291906, 0.5), abs=5e-7)
    assert rmse == pytest.approx(1.016046, abs=5e-7)
    # Without a posterior mean of the variance, the Gaussian interval is the Student one: t(0.975; 1) = 12.706.
    assert 1.959964 * np.sqrt(top.variance) == pytest.approx(12.7062 * np.sqrt(top.Q), rel=1e-5)


def test_ishigami_at_three_levels():
    problem, scores = Ishigami(), []
    for seed in range(5):
        designs = nested_design(problem.design_bounds, (400, 200, 50), seed=seed)
        model = RecursiveAR1GP(*stack(*((x, problem(at(x, k))) for k, x in enumerate(designs)))).fit()
        fresh = at(np.random.default_rng(seed).uniform(-np.pi, np.pi, (1000, 3)), 2)
        errors = model.posterior(fresh).mean[:, 0] - problem(fresh)
        scores.append(float(1 - errors.square().mean() / problem(fresh).var()))
    assert min(scores) > 0.832  # the paper's Q2
    # The last term has 24% of the variance, and 50 points should explain nine tenths of it.
    assert np.median(scores) > 1 - 0.1 * 0.244
