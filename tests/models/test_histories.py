"""What the space-time model reads in the shapes of histories."""

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr

import mfbo
from mfbo.models import SpaceTimeGP
from mfbo.models._space_time.forecasting.shapes import forecast_from_shapes
from mfbo.models._space_time.forecasting.system import PRIOR_SIZES, ForecastParameters
from mfbo.models._space_time.model import forecasts_of
from tests.helpers import at, correlation, finite_differences, histories, moments, rmse

X = np.random.default_rng(0).random((40, 4))
A, B, C, D = X.T[..., None]
T = np.arange(1.0, 301)


def cut_runs(x, table, cut, **options):
    """The predicted limits of all runs but the first four, which are whole, and their standard deviations."""
    model = SpaceTimeGP.from_histories(x, [*table[:4], *table[4:, :cut]], **options).fit()
    mean, covariance = moments(model.target(), torch.tensor(x[4:]))
    return mean, covariance.diagonal() ** 0.5


def test_a_slow_drift_is_not_taken_for_convergence():
    limits = np.sin(3 * A) + B**2 + 0.5 * C
    table = limits + 8 * np.exp(-T[:150] / 3) + 0.02 * (1 + B) * np.exp(-T[:150] / 60)
    mean, deviation = cut_runs(X[:, :3], table, 40)
    assert np.mean(np.abs(mean - limits[4:, 0]) < 1.96 * deviation) >= 0.85
    assert rmse(mean, limits[4:]) < rmse(table[4:, 39], limits[4:])


@pytest.mark.parametrize("decay", [40, np.inf], ids=["damped", "limit cycle"])
def test_ringing_is_seen_through_to_its_mean(decay):
    limits = np.sin(5 * A) + np.cos(4 * B) + 0.5 * np.sin(6 * A * C + 3 * D)
    table = limits + 2 * np.exp(-T / decay) * np.cos(2 * np.pi * T * (0.6 + 0.4 * A + 0.4 * C) / 25 + 2 * B)
    mean, deviation = cut_runs(X, table, 60)
    assert rmse(mean, limits[4:]) < rmse(table[4:, 30:60].mean(1), limits[4:])
    assert np.mean(np.abs(mean - limits[4:, 0]) < 1.96 * deviation) >= 0.85


def test_curves_that_fall_late_or_diverge_are_ranked_better_than_by_their_last_values():
    t = T[:50]
    logs = 2 * (A - 0.4) ** 2 + B + 3 / (1 + np.exp((t - 4 - 14 * C) / 4)) + 0.75 * t * (D > 0.88)
    table = np.exp(logs)
    surrogate = mfbo.Surrogate().fit_histories(X, [*table[:4], *table[4:, :15]], final_time=50)
    lower, upper = surrogate.interval(X[4:])
    assert table.max() > 1e16
    assert spearmanr(surrogate.predict(X[4:]), table[4:, -1])[0] > spearmanr(table[4:, 14], table[4:, -1])[0]
    wild = D[4:, 0] > 0.88  # no full run diverges, so nothing tells how far these will go
    assert np.mean(((lower <= table[4:, -1]) & (table[4:, -1] <= upper))[~wild]) >= 0.85
    assert lower[wild].min() > upper[~wild].max()


def test_one_history_tells_a_trend_from_noise_and_forgets_its_start():
    t, noise = T[:60], np.random.default_rng(0).normal(size=(30, 60))
    trend = forecast_from_shapes([(t, 2 + np.exp(-t / 25) + 50 * (t < 8))], 1e9)
    assert abs(trend.forecast[0] - 2) < np.exp(-60 / 25) / 2
    noisy = forecast_from_shapes([(t, 2 + each) for each in noise], 1e9)
    assert rmse(noisy.forecast, 2) < 0.5  # the last value is 1 off, and the best possible 0.13
    assert np.mean(np.abs(noisy.forecast - 2) < 2 * noisy.std) >= 0.85


def test_the_long_runs_show_how_far_to_trust_an_extrapolation():
    def trust(table):
        return SpaceTimeGP.from_histories(X[:12], [*table[:6], *table[6:12, :20]]).fit().estimates().trust

    decay = (1 + 3 * B) * np.exp(-T[:120] / 15)
    assert trust(A + decay) > 0.7 > trust(A + np.maximum(decay, decay[:, 19:20]))


@pytest.fixture(scope="module")
def model():
    x, _, table = histories(16)
    return SpaceTimeGP.from_histories(x, [*table[:4], *table[4:, :12]], kernel="matern52", final_time=40).fit()


def test_the_posterior_of_the_forecasts_equals_the_dense_one(model):
    method, v = model._current_model(), model.state.read()
    system, (response, peculiar, shared, _) = method.system(v), np.exp(2 * v["sizes"][:4])
    new = np.random.default_rng(1).random((3, 2))
    u, n = np.vstack([system.designs[system.run], (new - v["centre"]) / v["width"]]), len(system.y)
    amplitude, times = np.r_[system.amplitude, 0, 0, 0], np.r_[system.log_times, 0, 0, 0][:, None]
    apart = response * peculiar + np.exp(2 * v["sizes"][4:]) @ system.outlier_scores
    apart = np.r_[apart[system.run], [np.sort(apart)[7]] * 3]
    errors = (0.3 + 0.7 * correlation("matern52", u, u, 0.6 * np.exp(v["theta"]))) * np.outer(amplitude, amplitude)
    K = response * correlation("matern52", u, u, np.exp(v["theta"])) + apart * (u[:, None] == u).all(-1)
    K = 4 * (K + shared * errors * correlation("matern52", times, times, 0.7))
    K[:n, :n] += np.diag(model.estimates().noise.numpy()) / v["scale"] ** 2
    bordered, right = np.block([[K[:n, :n], np.ones((n, 1))], [np.ones(n), 0]]), np.vstack([K[:n, n:], np.ones(3)])
    weights = np.linalg.solve(bordered, right)
    mean, covariance = moments(model.target(), torch.tensor(new))
    np.testing.assert_allclose(mean, v["offset"] + v["scale"] * system.y @ weights[:n], atol=1e-6)
    np.testing.assert_allclose(covariance, v["scale"] ** 2 * (K[n:, n:] - right.T @ weights), atol=1e-6)
    np.testing.assert_allclose(moments(forecasts_of(model), at(new, 40))[0], mean, atol=1e-9)


def test_the_gradient_of_the_forecasts_loss_matches_finite_differences(model):
    method = model._current_model()
    system, family = method.system(model.state.read()), method._families()[0]

    def evaluate(point):
        return system.evaluate(ForecastParameters(family, point[:2], point[2:]))[1:]

    point = np.r_[family.start - 1, PRIOR_SIZES + 0.3]
    differences = finite_differences(lambda p: evaluate(p)[0], point, 1e-4)
    np.testing.assert_allclose(evaluate(point)[1], differences, rtol=1e-3, atol=1e-3)


def test_a_runs_own_values_are_reproduced_at_their_time(model):
    x, _, table = histories(16)
    assert rmse(moments(model, at(x[4:], 12))[0], table[4:, 11]) < 0.2 * rmse(table[4:, 11], table[4:, -1])


def test_a_run_that_clearly_diverges_is_abandoned():
    x, _, table = histories(14)
    table[3] = table[3, 0] + 1.8 ** np.arange(40) * np.cos(np.pi * np.arange(1, 41) + np.pi)  # far down at iteration 10

    def continued(table):
        campaign = mfbo.Campaign(candidates=x, checkpoints=[10, 40], budget=330, initial=[14, 2], seed=0)
        while trials := campaign.ask():
            campaign.tell(trials[0], table[trials[0].index, trials[0].start : trials[0].stop])
        return {run.index for run in campaign.result().history if run.level == 1}

    assert 3 not in continued(table)
    table[3] = -9.0
    assert 3 in continued(table)
