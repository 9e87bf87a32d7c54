"""`ContinuousFidelityGP`. What it shares with the other models is in `test_contract.py`."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.test_functions import AugmentedRosenbrock
from scipy.stats import norm

import mfbo
from mfbo._kriging.correlations import MATERN52
from mfbo._kriging.families import Stationary
from mfbo._kriging.likelihood import Hyperparameters
from mfbo.models import ContinuousFidelityGP
from mfbo.models._continuous import constants, fitting
from mfbo.models._continuous.family import Vanishing
from mfbo.models._continuous.model import LadderGP
from tests.helpers import at, bowl, correlation, drive, finite_differences, moments, rmse

THETA = np.r_[np.log([0.4, 0.7, 0.5, 1.6, 1.8, 0.6, 0.9]), 0.4, np.log([0.8, 1.1, 2.0]), -0.3]
STATE = {"centre": [0.4, 0.6], "width": [0.8, 1.3], "reach": [0.9, 1.2], "offset": 0.5, "scale": 3.0}
STATE |= {"family": 0, "theta": THETA, "noise": 0.02, "variance": 1.7}
X4 = torch.tensor(np.random.default_rng(0).random((17, 4)))
Y4 = (9 * X4[:, :1]).sin() + (1 - X4[:, 2:3]) * (6 * X4[:, 1:2]).sin() + X4[:, 3:] ** 2


def dense_covariance(u, theta):
    """Two designs and two distances, by the formula of `docs/methods.md`."""
    x, h, ranges = u[:, :2], u[:, 2:], np.exp(theta[:2])
    factor, errors = 1.0, 0.0
    for distance, (*logs, share) in zip(h.T, theta[4:].reshape(2, 4), strict=True):
        power, std, lengthscale = np.exp(logs)
        size, column = distance**power, distance[:, None]
        factor += share * size
        errors += std**2 * np.outer(size, size) * correlation("matern52", column, column, lengthscale)
    spatial = 1 + correlation("matern52", x, x, ranges * np.exp(theta[2:4]))
    return np.outer(factor, factor) * correlation("matern52", x, x, ranges) + errors * spatial


def test_the_covariance_and_its_gradient():
    rng, family = np.random.default_rng(0), Vanishing(MATERN52, 2, 2)
    u, slope, theta = rng.random((12, 4)), rng.normal(size=(12, 12)), family.start + 0.3 * rng.normal(size=12)
    u[:3, 2] = 0
    (K, pullback), kernel = family.matrix(u, theta), family.at(theta)
    for found in (K, kernel.between(torch.tensor(u), torch.tensor(u))):
        np.testing.assert_allclose(found, dense_covariance(u, theta), atol=1e-9)
    np.testing.assert_allclose(kernel.diagonal(torch.tensor(u)), K.diagonal(), atol=1e-9)
    np.testing.assert_allclose(kernel.diagonal(torch.tensor(u).view(4, 3, 4)).ravel(), K.diagonal(), atol=1e-9)
    expected = finite_differences(lambda point: np.vdot(slope, dense_covariance(u, point)), theta)
    np.testing.assert_allclose(pullback(slope), expected, atol=1e-5)


def test_the_kernel_is_exact_and_differentiable_at_the_target_and_safe_from_rounding_under_a_vast_error():
    family, u = Vanishing(MATERN52, 2, 2), torch.zeros(1, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(family.at(THETA).diagonal(u).sum(), u)[0].isfinite().all()
    slowest = np.where(np.arange(12) == 4, np.log(0.25), THETA)
    assert family.at(slowest).diagonal(u).item() == 1
    repeated = family.matrix(np.ones((5, 4)), THETA + 6 * (np.arange(12) == 5))[0]
    assert np.linalg.eigvalsh(repeated)[0] > 0


def test_the_prior():
    family, response = Vanishing(MATERN52, 2, 2), Stationary(MATERN52, 2)
    priors = [constants.LOG_LENGTHSCALE_RATIO] * 2 + [*constants.COLUMN_PRIORS] * 2
    normal = norm([each.mean for each in priors], [each.std for each in priors])

    def dense(theta):
        return response.penalty(theta[:2])[0] + (normal.logpdf(normal.mean()) - normal.logpdf(theta[2:])).sum()

    assert family.penalty(THETA)[0] == pytest.approx(dense(THETA))
    np.testing.assert_allclose(family.penalty(THETA)[1], finite_differences(dense, THETA), atol=1e-6)
    np.testing.assert_allclose(family.precision()[2:, 2:], np.diag(1 / normal.var()))
    np.testing.assert_allclose(family.start[2:], normal.mean())
    assert np.flatnonzero(family.scaled).tolist() == [0, 1]


def test_random_functions_have_the_kernels_covariance():
    u = np.array([[0, 0, 0, 0], [0.3, 0.2, 0, 0], [0, 0, 1, 0], [0, 0, 0.6, 0], [0.2, 0.5, 1, 0], [0.1, 0, 0.3, 0.8]])
    theta = THETA + np.isin(np.arange(12), [5, 9])  # errors that dominate
    draws = Vanishing(MATERN52, 2, 2).at(theta).draw(torch.Size([600]))(torch.tensor(u)).numpy()
    # Differences show the lengthscales. A variance has a standard error of 6% from the draws, and 5% from the features.
    contrasts = np.vstack([np.eye(6), np.eye(6)[[0, 2, 2, 0]] - np.eye(6)[[1, 3, 4, 2]]])
    expected = np.diag(contrasts @ dense_covariance(u, theta) @ contrasts.T)
    np.testing.assert_allclose(np.mean((draws @ contrasts.T) ** 2, axis=0), expected, rtol=4 * np.hypot(0.06, 0.05))


def stored(order=(0, 1, 2, 3), Yvar=None, **options):
    """Of the first 12 rows, with their columns in this order."""
    columns = {"data_fidelities": [order.index(2)], "iteration_fidelity": order.index(3) - 4}
    model = ContinuousFidelityGP(X4[:12, order], Y4[:12], Yvar, target=[1, 0], **columns, **options)
    model.state.store(STATE)
    return model


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 1, 3, 2), (3, 0, 2, 1)])
def test_the_posterior_and_cross_validation_equal_the_dense_ones(order):
    known = np.linspace(0.1, 0.3, 12)
    model = stored(order, torch.tensor(known)[:, None])
    u = (X4.numpy() - [0.4, 0.6, 1, 0]) / [0.8, 1.3, -0.9, 1.2]
    K = 1.7 * 9 * dense_covariance(u, THETA) + np.diag(np.r_[1.7 * 9 * 0.02 + known, np.zeros(5)])

    def kriging(old, new):
        ones = np.ones((len(old), 1))
        right = np.vstack([K[np.ix_(old, new)], np.ones(len(new))])
        weights = np.linalg.solve(np.block([[K[np.ix_(old, old)], ones], [ones.T, 0]]), right)
        return Y4[old, 0].numpy() @ weights[:-1], K[np.ix_(new, new)] - right.T @ weights

    mean, covariance = kriging(range(12), range(12, 17))
    found = moments(model, X4[12:, order], observation_noise=True)
    np.testing.assert_allclose(found[0], mean, atol=1e-8)
    np.testing.assert_allclose(found[1], covariance + (1.7 * 9 * 0.02 + 0.2) * np.eye(5), atol=1e-7)
    np.testing.assert_allclose(model._process.base.jitter.sum() * 9, (1.7 * 9 * 0.02 + known).sum())
    report, (mean, covariance) = model.cross_validate(), kriging(range(1, 12), [0])
    assert [report.mean[0], report.variance[0]] == pytest.approx([mean.item(), covariance.item()])
    at_target = torch.cat([X4[12:, :2], torch.tensor([[1.0, 0.0]] * 5)], dim=1)
    torch.testing.assert_close(model.target().posterior(X4[12:, :2]).mean, model.posterior(at_target[:, order]).mean)


def test_a_path_scales_with_the_standard_deviation():
    def deviation_from_the_mean(variance):
        model = stored()
        model.state.store({"variance": variance})
        torch.manual_seed(0)
        return draw_matheron_paths(model, torch.Size([1]))(X4[12:]) - model.posterior(X4[12:]).mean[:, 0]

    torch.testing.assert_close(deviation_from_the_mean(9.0), 3 * deviation_from_the_mean(1.0))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 1, 3, 2)])
def test_two_fidelities_in_a_batch(order):
    model, flat = stored(order), X4[7:, order].clone()
    paths, batch = draw_matheron_paths(model, torch.Size([1])), flat.view(2, 5, 4)
    torch.testing.assert_close(model.posterior(batch).mean.ravel(), model.posterior(flat).mean.ravel())
    torch.testing.assert_close(paths(batch).ravel(), paths(flat).ravel())
    assert model.target().posterior(batch[..., :2]).mean.shape == (2, 5, 1)
    assert model.posterior(flat[:0]).mean.shape == (0, 1)
    batch[1, 3, order.index(2)] = np.nan
    with pytest.raises(InputDataError, match="in row 3"):
        model.posterior(batch)


def test_the_estimates_are_in_the_users_units():
    model, variance = stored(), 1.7 * 9
    each = model.estimates()
    assert (each.variance, each.noise) == pytest.approx((variance, 0.02 * variance))
    np.testing.assert_allclose([each.ranges, each.error_ranges], [[0.32, 0.91], [0.16, 1.456]])
    np.testing.assert_allclose([each.powers, each.shares], [[1.8, 0.8], [0.4, -0.3]])
    furthest = dense_covariance(np.array([[0, 0, 1.0, 0], [0, 0, 0, 1]]), THETA).diagonal()
    np.testing.assert_allclose(each.deviations**2, variance * (furthest - np.square([1.4, 0.7])))
    assert model.summary().splitlines() == [
        "target response: deviation 3.912, matern52 kernel, ranges 0.32, 0.91",
        "column 2: an error of up to 3.32 vanishes at 1, with order 1.80",
        "column 3: an error of up to 6.08 vanishes at 0, with order 0.80",
        "noise: deviation 0.553",
    ]


def test_a_transform_may_repeat_rows_but_not_add_columns():
    shifts = torch.tensor([[0, 0, 0, 0], [0.1, -0.1, 0, 0]], dtype=torch.float64)
    perturbed = stored(input_transform=InputPerturbation(shifts)).posterior(X4[12:]).mean
    torch.testing.assert_close(perturbed, stored().posterior((X4[12:, None] + shifts).view(-1, 4)).mean)
    appended = AppendFeatures(f=lambda X: X[..., None, -1:], transform_on_train=True)
    with pytest.raises(UnsupportedError, match="takes no `input_transform`"):
        ContinuousFidelityGP(X4, Y4, input_transform=appended).posterior(X4)
    with pytest.raises(InputDataError, match="NaN or infinity in row 0"):
        stored().posterior(X4 / torch.tensor([1, 1, 0, 1]))


@pytest.mark.parametrize(
    ("y", "fidelities", "scale", "reach"),
    [([1, 3, 8], [1, 0.75, 0.5], 13**0.5, 0.5), ([-4, -4, -4], [1, 1, 1], 4, 1), ([0, 0, 0], [1, 1, 4], 1, 3)],
)
def test_the_units(y, fidelities, scale, reach):
    state = ContinuousFidelityGP(at([0, 1, 4], fidelities), torch.tensor(y).double()[:, None]).fit().state.read()
    found = np.hstack([state[name] for name in ("centre", "width", "offset", "scale", "reach")])
    np.testing.assert_allclose(found, [2, 4, np.mean(y), scale, reach])


def test_the_variance_is_its_posterior_mean_times_the_inflation_and_the_noise_is_not_inflated(monkeypatch):
    u, y = X4.numpy(), Y4[:, 0].numpy()
    system, family = fitting.kriging_system(u, y, np.zeros(17)), Vanishing(MATERN52, 2, 2)
    K = dense_covariance(u, THETA) + 0.02 * np.eye(17)
    gaps = y - np.linalg.solve(K, y).sum() / np.linalg.inv(K).sum()
    squares = gaps @ np.linalg.solve(K, gaps) + 0.5 / 16**3
    best = Hyperparameters(family, THETA, 0.02, squares / 16, np.zeros(0))
    noiseless, averaged = replace(best, noise=0.0), []
    search = SimpleNamespace(fit=lambda system: (best, [noiseless, best]))
    monkeypatch.setattr(fitting, "Selection", lambda *arguments: search)
    monkeypatch.setattr(fitting, "modes_of", lambda system, fits: averaged.extend(fits))
    monkeypatch.setattr(fitting, "variance_inflation", lambda *arguments: 3.0)
    hyper = fitting.fit(system, [family], "auto", 2, search=True)
    assert 2 * system.prior.scale == pytest.approx(0.5 / 16**3)
    assert [each.noise for each in averaged] == [0.02]
    assert hyper.variance == pytest.approx(3 * squares / (16 - 2))
    assert hyper.noise * hyper.variance == pytest.approx(0.02 * squares / 16)


def test_the_probes_lie_between_two_designs_at_the_target():
    probes = fitting.probes_at_target(np.c_[np.eye(40), np.ones((40, 2))], 40)
    assert probes.shape == (constants.PROBES, 42)
    np.testing.assert_allclose(np.sort(probes)[:, -3:], [[0, *sorted(constants.PROBE_WEIGHTS)]] * constants.PROBES)
    assert not probes[:, 40:].any()


@pytest.mark.parametrize(
    ("noise", "known", "learned"),
    [("auto", False, True), ("auto", True, False), ("learn", True, True), ("none", False, False)],
)
def test_known_noise_is_all_the_noise_unless_more_is_asked_for(noise, known, learned):
    x, rng = np.linspace(0, 1, 40), np.random.default_rng(0)
    Y = torch.tensor(np.sin(5 * x) + 0.2 * rng.normal(size=40))[:, None]
    model = ContinuousFidelityGP(at(x, 1), Y, 0 * Y + 1e-4 if known else None, noise=noise, kernel="matern52")
    assert (model.fit().estimates().noise > 0) == learned


def test_a_ladder_is_the_model_at_its_levels_distances():
    levels, distances = np.arange(17) % 2, np.array([0.4, 0.1])
    ladder = pickle.loads(pickle.dumps(LadderGP(at(X4[:, :2], levels), Y4, distances=distances).fit()))
    plain = ContinuousFidelityGP(at(X4[:, :2], distances[levels]), Y4, target=0)
    plain.load_state_dict(ladder.state_dict())
    query = 0.9 * X4[:4, :2]
    torch.testing.assert_close(ladder.target().posterior(query).mean, plain.posterior(at(query, 0.1)).mean)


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


@pytest.mark.parametrize("steps", [(0.01, 0.02, 0.04), (0.05, 0.1, 0.2)])
def test_two_errors_that_are_exactly_powers_and_the_same_at_every_design(steps):
    X = torch.cartesian_prod(*(torch.tensor(each).double() for each in (np.linspace(0, 1, 6), (0.1, 0.2, 0.4), steps)))
    Y = 10 + (3 * X[:, :1]).sin() + 5 * X[:, 1:2] ** 2 + 3 * X[:, 2:]
    model = ContinuousFidelityGP(X, Y, data_fidelities=[1, 2], target=0).fit()
    x = torch.linspace(0.1, 0.9, 5).double()[:, None]
    mean, covariance = moments(model.target(), x)
    np.testing.assert_allclose(model.estimates().powers, [2, 1], atol=0.02)
    np.testing.assert_allclose(mean, 10 + (3 * x[:, 0]).sin(), atol=0.008)  # a tenth of the finest run's error
    assert covariance.diagonal().max() < 0.3**2


def test_two_meshes_cannot_show_an_order(recwarn):
    def fit(*sizes):
        X = torch.cartesian_prod(torch.linspace(0, 1, 5).double(), torch.tensor(sizes).double())
        ContinuousFidelityGP(X, X.sum(1, keepdim=True), target=0, kernel="matern52").fit()

    fit(0.4, 0.0)
    fit(0.4, 0.2, 0.1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="fewer than three"):
        fit(0.4, 0.1)


def test_two_random_fidelities():
    problem, shares = AugmentedRosenbrock(dim=4), []
    for _ in range(12):
        X = problem.bounds[0] + problem.bounds.diff(dim=0) * torch.rand(250, 4, dtype=torch.float64)
        X[50:, 2:] = 1
        model = ContinuousFidelityGP(X[:50], problem(X[:50])[:, None], data_fidelities=[2, 3]).fit()
        (mean, variance), truth = moments(model.target(), X[50:, None, :2]), problem(X[50:]).numpy()
        assert rmse(mean, truth) < 0.05 * truth.std()
        shares.append(np.mean((mean.ravel() - truth) ** 2 < 1.96**2 * variance.ravel()))
    # One data set's errors move together, so its share varies by about 0.15.
    assert np.mean(shares) > 0.95 - 2.5 * 0.15 / 12**0.5


def test_a_campaign_shares_data_among_many_meshes(tmp_path):
    sizes = [0.8, 0.4, 0.3, 0.2, 0.15, 0.1]
    functions = [lambda x, h=h: bowl([x[0], 0.4]) + h**2 * np.sin(3 * x[0]) for h in sizes]
    options = {"levels": sizes, "model": "continuous", "seed": 0, "path": tmp_path / "a.db"}
    result = drive(mfbo.Campaign([(0, 1)], [0.2, 0.3, 0.4, 0.5, 0.7, 1], 9, **options), functions)
    assert result.fun < 0.03  # the least is 0.008
    mfbo.Campaign.load(tmp_path / "a.db").result().surrogate.save(tmp_path / "a.json")
    assert mfbo.Surrogate.load(tmp_path / "a.json").predict(result.x) == pytest.approx([result.fun], abs=2e-3)


def test_a_campaign_takes_growing_counts_for_inverse_sizes():
    def predictions(levels):
        campaign = mfbo.Campaign([(0, 1)], [0.1, 0.3, 1], 20, levels=levels, model="continuous", seed=0)
        for trial in campaign.ask(6):
            campaign.tell(trial, np.sin(5 * trial.x[0]) + trial.x[0] / 4**trial.level)
        return campaign.result().model.posterior(at([0.2, 0.5, 0.9], [0, 1, 2])).variance

    torch.testing.assert_close(predictions([2, 4, 16]), predictions([1 / 2, 1 / 4, 1 / 16]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data_fidelities": [0, 1, 2]}, "one or two"),
        ({"data_fidelities": [2, 2]}, "one or two"),
        ({"data_fidelities": [2, 3]}, "one or two"),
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
