"""`ContinuousFidelityGP`. What it shares with the other models is in `test_contract.py`."""

import numpy as np
import pytest
import torch
from botorch.test_functions import AugmentedRosenbrock

import mfbo
from mfbo._kriging.correlations import MATERN52
from mfbo.models import ContinuousFidelityGP
from mfbo.models._continuous.family import Vanishing
from tests.helpers import at, bowl, correlation, drive, finite_differences, moments, rmse


def dense_covariance(u, theta):
    """Two designs and two distances, by the formula of `docs/methods.md`."""
    x, h, ranges = u[:, :2], u[:, 2:], np.exp(theta[:2])
    factor, errors = 1.0, 0.0
    for distance, (*logs, share) in zip(h.T, theta[4:].reshape(2, 4), strict=True):
        power, deviation, length = np.exp(logs)
        size, column = distance**power, distance[:, None]
        factor += share * size
        errors += deviation**2 * np.outer(size, size) * correlation("matern52", column, column, length)
    spatial = 1 + correlation("matern52", x, x, ranges * np.exp(theta[2:4]))
    return np.outer(factor, factor) * correlation("matern52", x, x, ranges) + errors * spatial


def test_the_covariance_and_its_gradient():
    rng, family = np.random.default_rng(0), Vanishing(MATERN52, 2, 2)
    u, slope, theta = rng.random((12, 4)), rng.normal(size=(12, 12)), family.start + 0.3 * rng.normal(size=12)
    u[:3, 2], slope = 0, slope + slope.T
    (K, pullback), kernel = family.matrix(u, theta), family.at(theta)
    for found in (K, kernel.between(torch.tensor(u), torch.tensor(u))):
        np.testing.assert_allclose(found, dense_covariance(u, theta), atol=1e-9)
    np.testing.assert_allclose(kernel.diagonal(torch.tensor(u)), K.diagonal(), atol=1e-9)
    expected = finite_differences(lambda point: np.vdot(slope, dense_covariance(u, point)), theta)
    np.testing.assert_allclose(pullback(slope), expected, atol=1e-5)


def test_the_posterior_and_cross_validation_equal_the_dense_ones():
    X = torch.tensor(np.random.default_rng(0).random((30, 4)))
    y = ((9 * X[:, 0]).sin() + (7 * X[:, 1]).cos() + (1 - X[:, 2]) * (6 * X[:, 1]).sin() + X[:, 3] ** 2)[:25]
    model = ContinuousFidelityGP(X[:25], y[:, None], data_fidelities=[2, 3], target=[1, 0], kernel="matern52").fit()
    v = model.state.read()
    u = np.c_[(X[:, :2].numpy() - v["centre"]) / v["width"], (X[:, 2:].numpy() - [1, 0]) * [-1, 1] / v["reach"]]
    K = model.estimates().variance * dense_covariance(u, v["theta"])

    def kriging(known, new):
        ones = np.ones((len(known), 1))
        right = np.vstack([K[np.ix_(known, new)], np.ones(len(new))])
        weights = np.linalg.solve(np.block([[K[np.ix_(known, known)], ones], [ones.T, 0]]), right)
        return y[known].numpy() @ weights[:-1], K[np.ix_(new, new)] - right.T @ weights

    for ours, dense in zip(moments(model, X[25:]), kriging(list(range(25)), list(range(25, 30))), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-5)
    report = model.cross_validate()
    mean, variance = kriging(list(range(1, 25)), [0])
    assert [report.mean[report.rows == 0].item(), report.variance[report.rows == 0].item()] == pytest.approx(
        [mean.item(), variance.item()], abs=1e-5
    )


@pytest.mark.parametrize("order", [1, 2])
def test_a_mesh_study_is_extrapolated_and_its_order_found(order):
    x, sizes = np.linspace(0, 1, 9), np.array([0.4, 0.28, 0.2, 0.14, 0.1])
    values = np.sin(5 * x)[:, None] + (2 + np.cos(3 * x))[:, None] * sizes**order * (1 + 0.2 * sizes)
    model = ContinuousFidelityGP(at(x.repeat(5), np.tile(sizes, 9)), torch.tensor(values).view(-1, 1), target=0).fit()
    mean, covariance = moments(model.target(), torch.tensor(x)[:, None])
    assert rmse(mean, np.sin(5 * x)) < rmse(values[:, -1], np.sin(5 * x)) / 3
    assert np.mean(np.abs(mean - np.sin(5 * x)) < 2 * covariance.diagonal() ** 0.5) > 0.75
    assert model.estimates().powers.item() == pytest.approx(order, rel=0.25)
    assert "vanishes at 0" in model.summary()


@pytest.mark.parametrize("size", [0, 1, 1e4])
def test_an_error_that_is_exactly_a_power(size):
    X = torch.cartesian_prod(torch.linspace(0, 1, 11).double(), torch.tensor([0.4, 0.3, 0.2, 0.1]).double())
    Y = 10 + X[:, :1].sin() + size * (5 + X[:, :1]) * X[:, 1:] ** 2
    mean, _ = moments(ContinuousFidelityGP(X, Y, target=0).fit().target(), X[3::4, :1])
    np.testing.assert_allclose(mean, 10 + X[3::4, 0].sin(), atol=1e-4 + 0.005 * size)  # a tenth of the finest's error


def test_two_meshes_cannot_show_an_order():
    X = torch.cartesian_prod(torch.linspace(0, 1, 5).double(), torch.tensor([0.4, 0.1]).double())
    with pytest.warns(UserWarning, match="fewer than three"):
        ContinuousFidelityGP(X, X.sum(1, keepdim=True), target=0).fit()


def test_two_random_fidelities():
    problem = AugmentedRosenbrock(dim=4)
    X = problem.bounds[0] + problem.bounds.diff(dim=0) * torch.rand(250, 4, dtype=torch.float64)
    X[50:, 2:] = 1
    model = ContinuousFidelityGP(X[:50], problem(X[:50])[:, None], data_fidelities=[2, 3]).fit()
    (mean, covariance), truth = moments(model.target(), X[50:, :2]), problem(X[50:]).numpy()
    assert rmse(mean, truth) < 0.05 * truth.std()
    assert np.mean(np.abs(mean - truth) < 2 * covariance.diagonal() ** 0.5) > 0.85


@pytest.mark.parametrize("levels", [[0.8, 0.4, 0.3, 0.2, 0.15, 0.1], [5, 10, 15, 20, 30, 40]], ids=["sizes", "counts"])
def test_a_campaign_shares_data_among_many_meshes(levels, tmp_path):
    functions = [lambda x, h=h: bowl(x) + h**2 * np.sin(3 * x[0]) for h in (0.8, 0.4, 0.3, 0.2, 0.15, 0.1)]
    options = {"levels": levels, "model": "continuous", "seed": 0, "path": tmp_path / "a.db"}
    result = drive(mfbo.Campaign([(0, 1)] * 2, [0.1, 0.2, 0.3, 0.5, 0.7, 1], 9, **options), functions)
    assert result.fun < 0.03  # the least is 0.008
    mfbo.Campaign.load(tmp_path / "a.db").result().surrogate.save(tmp_path / "a.json")
    assert mfbo.Surrogate.load(tmp_path / "a.json").predict(result.x) == pytest.approx([result.fun], abs=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data_fidelities": [0, 1, 2]}, "one or two"),
        ({"data_fidelities": [2, 2]}, "one or two"),
        ({"target": [0, 1]}, "`target`"),
        ({"target": np.nan}, "`target`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ContinuousFidelityGP(torch.rand(6, 3).double(), torch.rand(6, 1).double(), **options)


def test_a_campaign_needs_numbers_for_its_levels():
    with pytest.raises(ValueError, match="`levels`"):
        mfbo.Campaign([(0, 1)], [1, 2], 9, model="continuous", levels=["coarse", "fine"])
