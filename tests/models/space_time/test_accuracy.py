"""Whether fitted space-time models predict well."""

import numpy as np
import pytest
import torch

import mfbo
from mfbo.models import SpaceTimeGP
from mfbo.models._space_time.forecasting.shapes import forecast_from_shapes
from mfbo.problems import Duct
from tests.helpers import at, correlation, histories, moments, rmse
from tests.models.space_time.helpers import error_covariance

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
    mean, std = cut_runs(X[:, :3], table, 40)
    assert np.mean(np.abs(mean - limits[4:, 0]) < 1.96 * std) >= 0.85
    assert rmse(mean, limits[4:]) < rmse(table[4:, 39], limits[4:])


@pytest.mark.parametrize("decay", [40, np.inf], ids=["damped", "limit cycle"])
def test_ringing_is_seen_through_to_its_mean(decay):
    limits = np.sin(5 * A) + np.cos(4 * B) + 0.5 * np.sin(6 * A * C + 3 * D)
    table = limits + 2 * np.exp(-T / decay) * np.cos(2 * np.pi * T * (0.6 + 0.4 * A + 0.4 * C) / 25 + 2 * B)
    mean, std = cut_runs(X, table, 60)
    assert rmse(mean, limits[4:]) < rmse(table[4:, 30:60].mean(1), limits[4:])
    assert np.mean(np.abs(mean - limits[4:, 0]) < 1.96 * std) >= 0.85


def test_curves_that_fall_late_are_forecast_and_those_that_diverge_are_set_apart():
    t, x = T[:50], X.copy()
    x[:4, 2] = [0.125, 0.375, 0.625, 0.875]  # the full runs show early and late falls
    x[:, 3] *= 0.88
    x[-4:, 3] = [0.9, 0.93, 0.96, 0.99]  # and none of them diverges, so nothing tells how far these will go
    a, b, c, d = x.T[..., None]
    table = np.exp(2 * (a - 0.4) ** 2 + b + 3 / (1 + np.exp((t - 4 - 14 * c) / 4)) + 0.75 * t * (d > 0.88))
    surrogate = mfbo.Surrogate().fit_histories(x, [*table[:4], *table[4:, :15]], final_time=50)
    (lower, upper), finals = surrogate.interval(x[4:-4]), table[4:-4, -1]
    assert table.max() > 1e16
    assert rmse(surrogate.predict(x[4:-4]), finals) < rmse(table[4:-4, 14], finals) / 2
    assert np.mean((lower <= finals) & (finals <= upper)) >= 0.85
    assert surrogate.interval(x[-4:])[0].min() > upper.max()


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


def test_a_runs_own_values_are_reproduced_at_their_time():
    x, _, table = histories(16)
    model = SpaceTimeGP.from_histories(x, [*table[:4], *table[4:, :12]], kernel="matern52", final_time=40).fit()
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


def test_noisy_histories_are_smoothed_and_the_intervals_hold():
    x, limits, table = histories(40)
    table = table + 0.2 * np.random.default_rng(0).normal(size=table.shape)
    model = SpaceTimeGP.from_histories(x, [*table[:12], *table[12:, :15]], final_time=40).fit()
    mean, covariance = moments(model.target(), torch.tensor(x[:12]))
    assert np.abs(mean - limits[:12]).mean() < 0.6 * np.abs(table[:12, -1] - limits[:12]).mean()
    assert (np.abs(mean - limits[:12]) < 2 * covariance.diagonal() ** 0.5).mean() > 0.8


def test_unfinished_cfd_runs_predict_better_than_their_last_values_even_with_a_wild_one():
    duct = Duct()
    order = np.random.default_rng(4).permutation(300)  # its tenth run is far off at iteration 50
    x, table = duct.candidates[order], duct.histories[order]
    model = SpaceTimeGP.from_histories(x[:52], [*table[:4], *table[4:52, :50]]).fit()
    mean = model.target().posterior(torch.tensor(x)).mean[:, 0].numpy()
    assert len(model.estimates().rows) < 100
    assert np.std(mean[52:] - table[52:, -1]) < 0.15
    assert np.abs(mean - table[:, -1])[4:52].mean() < np.abs(table[4:52, 49] - table[4:52, -1]).mean() / 2


@pytest.mark.parametrize("full", [20, 0], ids=["two-stage", "joint"])
def test_the_papers_parameters_are_recovered_from_simulated_data(full):
    rng = np.random.default_rng(0)
    time = {"sigma": 2.0, "alpha": 0.2, "power": 1, "floor": 0, "zeta": 0.1, "eta": 0.002}
    designs = rng.random((50, 2))
    times = [np.arange(2.0, 62, 2)] * full + [np.arange(1.0, 17)] * (50 - full)
    run, t = np.repeat(np.arange(50), list(map(len, times))), np.concatenate(times)
    limits = np.linalg.cholesky(correlation("matern52", designs, designs, [0.2, 0.4])) @ rng.normal(size=50)
    K = error_covariance(designs[run], t, time, [0.06, 0.12])
    y = limits[run] + np.linalg.cholesky(K + 1e-4 * np.diag(K.diagonal())) @ rng.normal(size=len(t))
    estimates = SpaceTimeGP(at(designs[run], t), torch.tensor(y)[:, None], power=1, kernel="matern52").fit().estimates()
    assert estimates.two_stage == bool(full)
    assert estimates.time["power"] == 1

    def movement(time):
        """The variance of a run's change from time 10 to 16. Unlike the error itself, every run shows that."""
        return [1, -1] @ error_covariance(np.zeros((2, 1)), np.array([10.0, 16.0]), time) @ [1, -1]

    # The logarithm of a variance from 50 values has a standard error of sqrt(2 / 50). A lengthscale or a rate of decay
    # scales a std, whose logarithm has half of that.
    bound = 4 * np.sqrt(2 / 50)
    assert abs(np.log(movement(estimates.time) / movement(time))) < bound
    assert abs(np.log(estimates.time["alpha"] / 0.2)) < bound / 2
    np.testing.assert_allclose(np.log(estimates.ranges.numpy() / [0.2, 0.4]), 0, atol=bound / 2)
