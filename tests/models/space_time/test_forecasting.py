"""The posterior and the fit of the forecasting model, against dense computations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from mfbo._kriging.correlations import MATERN52
from mfbo._kriging.families import Stationary
from mfbo.models import SpaceTimeGP
from mfbo.models._space_time import constants
from mfbo.models._space_time.forecasting.system import ForecastParameters, ForecastSystem
from mfbo.models._space_time.model import forecasts_of
from tests.helpers import at, condition, correlation, finite_differences, histories, moments
from tests.models.space_time.helpers import (
    PHI,
    assert_draws_have_covariance,
    error_covariance,
    first_stage_of,
    from_table,
    holding,
    ordinary_kriging,
    restricted_loss,
    starting_state,
    with_noise,
)

SIZES = np.log([0.9, 0.4, 3.0, 0.8, 0.2, 0.6])
STATE = {"theta": np.log([0.4, 0.6]), "sizes": SIZES, "phi": PHI, "trust": 0.6, "offset": 0.2, "scale": 1.7}
STATE |= {"centre": np.array([0.3, 0.6]), "width": np.array([0.8, 1.5])}
FAMILY = Stationary(MATERN52, 2)
TARGET = 20.0


def forecast_covariance(x, log_times, amplitude, excess, lengthscales, sizes):
    response, relative, shared = np.exp(2 * sizes[:3])
    same_run = (x[:, None] == x).all(-1)
    targets = response * correlation("matern52", x, x, lengthscales) + (response * relative + excess) * same_run
    errors = (0.3 + 0.7 * correlation("matern52", x, x, 0.6 * lengthscales)) * np.outer(amplitude, amplitude)
    return targets + shared * errors * correlation("matern52", log_times[:, None], log_times[:, None], 0.7)


class Reference:
    """Eleven runs, of which one is far off, and the dense model of their table in the user's units.

    Its points are the table's `n` rows, and then the query's.
    """

    def __init__(self):
        x, _, values = histories(11, 20)
        values[-1] += 12
        model = SpaceTimeGP.from_histories(x, [*values[:3], *values[3:, :8]])
        phi = np.r_[np.log(0.01), PHI[1:]]  # so small that some transients are their runs' own
        self.model = holding(with_noise(model, 1e-3, final_time=TARGET), **STATE | {"phi": phi, "settling": 8.0})
        self.estimates, table = self.model.estimates(), self.model._current_model().table
        new = np.random.default_rng(1).random((3, 2))
        self.query = at(np.r_[new, new[:1], x[[4, -1]], new[:2]], [0.1, 5, 11, 20, 14, 20, 30, np.inf])
        self.table, self.n = table, len(table.run)
        self.x = np.r_[self.estimates.designs[table.run], self.query[:, :2]]
        self.t = np.r_[table.times, self.query[:, 2]]
        self.forecasts = table.level + 0.6 * table.extrapolation
        self.values = self.model.train_Y[self.estimates.rows, 0].numpy()

        distances = (self.forecasts[table.latest] - 0.2) ** 2 - (3 * 1.7) ** 2
        excess = 0.2**2 * np.maximum(distances, 0) + 0.6**2 * table.std[table.latest] ** 2
        self.own_excess = 4 * (excess - np.median(excess))
        by_design = dict(zip(self.estimates.designs[:, 0].tolist(), excess, strict=True))
        excess = np.array([by_design.get(first, np.median(excess)) for first in self.x[:, 0]])
        self.amplitude = np.exp(np.interp(self.t, table.knots, np.log(table.typical_std))) * (self.t < TARGET)
        log_times = np.log(self.t.clip(table.knots[0] / 4, 1e30))
        self.lengthscales = np.array([0.4, 0.6]) * [0.8, 1.5]
        sizes = SIZES + np.log([1.7, 1, 1, 1, 1, 1])
        self.K = 4 * forecast_covariance(self.x, log_times, self.amplitude, excess, self.lengthscales, sizes)
        self.noise = 4 * np.where(table.times < TARGET, 0.8**2, 1) * table.std**2

        both = np.tile(self.x, (2, 1)), np.r_[self.t, np.full(len(self.t), TARGET)]
        errors = error_covariance(*both, self.estimates.time, 0.6 * self.lengthscales, 0.3)
        less_target = np.hstack([np.eye(len(self.t)), -np.eye(len(self.t))])
        self.transient_K = less_target @ errors @ less_target.T
        self.transient_noise = 0.02 * errors.diagonal()[: len(self.t)]
        twice = np.r_[: self.n, : self.n]
        self.transients = self.values - ordinary_kriging(self.K[np.ix_(twice, twice)], self.forecasts, self.noise)[0]
        allowed = 9 * (self.transient_K.diagonal() + self.transient_noise)[: self.n]
        self.transient_jitter = self.transient_noise[: self.n] + np.maximum(self.transients**2 - allowed, 0)

    def posteriors(self, given, wanted):
        """The forecasts' and the transients' moments."""
        pairs = np.ix_(*[np.r_[given, wanted]] * 2)
        transient = np.zeros(pairs[0].size), self.transient_K[pairs], self.transients[given]
        forecast = ordinary_kriging(self.K[pairs], self.forecasts[given], self.noise[given])
        return forecast, condition(*transient, self.transient_jitter[given])


@pytest.fixture(scope="module")
def dense():
    return Reference()


def test_the_posterior_is_the_forecasts_plus_the_transients(dense):
    forecast, transient = dense.posteriors(np.arange(dense.n), np.arange(dense.n, len(dense.t)))
    mean, covariance = moments(dense.model, dense.query)
    assert 0 < np.mean(dense.transient_jitter > dense.transient_noise[: dense.n]) < 1
    for ours, expected in zip(moments(forecasts_of(dense.model), dense.query), forecast, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-6)
    np.testing.assert_allclose(mean, forecast[0] + transient[0], atol=1e-6)
    np.testing.assert_allclose(covariance, forecast[1] + transient[1], atol=1e-6)
    np.testing.assert_allclose(dense.model.posterior(dense.query[:, None]).variance.ravel(), covariance.diagonal())


def test_the_prior_and_the_estimates(dense):
    estimates, prior = dense.estimates, dense.model.forward(dense.query)
    np.testing.assert_allclose(prior.covariance_matrix, (dense.K + dense.transient_K)[dense.n :, dense.n :], atol=1e-9)
    weights = np.linalg.solve(dense.K[: dense.n, : dense.n] + np.diag(dense.noise), np.ones(dense.n))
    np.testing.assert_allclose([estimates.mean, *prior.mean], np.average(dense.forecasts, weights=weights))
    np.testing.assert_allclose(estimates.noise, dense.noise, rtol=1e-5)
    np.testing.assert_allclose([estimates.ranges, estimates.error_ranges / 0.6], [dense.lengthscales] * 2)
    assert (estimates.variance, estimates.common, estimates.trust) == pytest.approx((4 * (0.9 * 1.7) ** 2, 0.3, 0.6))


def test_a_new_value_has_a_typical_forecasts_own_error_or_a_finished_runs_noise(dense):
    t = dense.t[dense.n :]
    final = np.median(dense.noise[dense.table.times == TARGET]) * ((t >= TARGET) & np.isfinite(t))
    expected = (4 * 0.8**2 * dense.amplitude**2 + dense.transient_noise)[dense.n :] + final
    added = moments(dense.model, dense.query, observation_noise=True)[1] - moments(dense.model, dense.query)[1]
    np.testing.assert_allclose(added.diagonal(), expected, atol=1e-8)
    assert (added.diagonal() > expected).all()  # by the nugget


def test_cross_validation_forgets_a_runs_rows_and_its_own_excess(dense):
    report, table = dense.model.cross_validate(), dense.table
    for run, last in enumerate(table.latest):
        forecast, transient = dense.posteriors(np.flatnonzero(table.run != run), [last])
        error = dense.forecasts[last] - forecast[0] + dense.transients[last] - transient[0]
        variance = forecast[1] + transient[1] + dense.noise[last] + dense.transient_jitter[last] - dense.own_excess[run]
        is_run = report.rows == dense.estimates.rows[last]
        assert report.residuals[is_run].item() == pytest.approx(error.item(), abs=1e-6)
        assert report.variance[is_run].item() == pytest.approx(variance.item(), rel=1e-5)


def test_the_forecasts_take_in_added_observations(dense):
    X, y = dense.query[1:], torch.ones(1, 1, dtype=torch.float64)
    informed = forecasts_of(dense.model.condition_on_observations(X[:1], y, noise=0.1 * y))
    expected = condition(*moments(forecasts_of(dense.model), X), np.ones(1), 0.1)
    np.testing.assert_allclose(moments(informed, X[1:])[0], expected[0])


def test_random_functions_have_the_prior_covariance():
    x, _, values = histories(6, 12)
    model = SpaceTimeGP.from_histories(x, [*values[:3], *values[3:, :8]], final_time=12)
    values = holding(model, **STATE | {"sizes": np.log([0.5, 1, 1, 1, 0.1, 0.1])})._process.base
    points = at([[0.2, 0.2], [0.2, 0.2], [0.3, 0.3], [0.9, 0.9], [0.2, 0.2]], [0.5, 1, 0.5, 0.5, 9])
    x, t = points[:, :2], points[:, 2]
    for process in (values._forecast, values._transient):
        covariance = process.kernel(x, t, x, t).numpy()
        assert_draws_have_covariance(lambda shape, process=process: process.field(shape)(x, t), covariance)


def small_system():
    rng, run = np.random.default_rng(0), np.array([0, 0, 0, 1, 1, 2, 3, 4])
    is_final, log_times = np.isin(np.arange(8), [2, 4]), np.log([1, 2, 5, 1, 5, 2, 1, 2])
    amplitude = np.exp(-log_times) * ~is_final
    y, std = np.array([3, 2, 1, 0.5, -0.5, -4, 0.3, 1]), np.array([5, 3, 1, 4, 2, 3, 6, 2]) / 10
    return ForecastSystem(
        rng.random((5, 2)) - 0.5, run, log_times, y, std, amplitude, is_final, np.array([2, 4, 5, 6, 7])
    )


def dense_loss(system, point):
    theta, sizes = point[:2], point[2:]
    own, far_off, restless = np.exp(2 * sizes[3:])
    excess = (far_off * np.array([0, 0, 16 - 9, 0, 0]) + restless * system.std[system.latest] ** 2)[system.run]
    K = forecast_covariance(
        system.designs[system.run], system.log_times, system.amplitude, excess, np.exp(theta), sizes
    )
    K += np.diag(np.where(system.is_final, 1, own) * system.std**2)
    prior = stats.t(4, np.log(constants.SIZES_PRIOR[:, 0]), constants.SIZES_PRIOR[:, 1])
    return restricted_loss(K, system.y) + FAMILY.penalty(theta)[0] - prior.logpdf(sizes).sum()


def test_the_loss_and_its_gradient_equal_the_dense_ones():
    system, point = small_system(), np.r_[STATE["theta"], SIZES]
    _, loss, gradient = system.evaluate(ForecastParameters.unpack(FAMILY, point))
    _, other_loss, _ = system.evaluate(ForecastParameters.unpack(FAMILY, point / 2), gradient=False)
    assert loss - other_loss == pytest.approx(dense_loss(system, point) - dense_loss(system, point / 2))
    np.testing.assert_allclose(gradient, finite_differences(lambda p: dense_loss(system, p), point), atol=1e-5)


def test_exact_forecasts_get_a_hundred_times_the_usual_nugget():
    system = replace(small_system(), std=np.zeros(8))
    excess = 0.2**2 * 7 * (system.run == 2)
    K = forecast_covariance(system.designs[system.run], system.log_times, system.amplitude, excess, 1.0, SIZES)
    expected = 100 * 4 * 8 * np.finfo(float).eps * K.diagonal()
    np.testing.assert_allclose(system.noise(ForecastParameters(FAMILY, STATE["theta"], SIZES)), expected)


def test_the_shared_error_starts_at_the_long_runs_median_miss_if_that_is_above_its_prior():
    system, medians = small_system(), constants.SIZES_PRIOR[:, 0]
    np.testing.assert_allclose(np.exp(system.starting_sizes()), [*medians[:2], 2, *medians[3:]])  # of 2, 2 and 1
    for other in (replace(system, y=system.y / 10), replace(system, amplitude=np.zeros(8))):
        np.testing.assert_allclose(np.exp(other.starting_sizes()), medians)


@pytest.mark.parametrize(("variance", "is_ordinary"), [(2.3, True), (2.4, False)])
def test_an_ordinary_run_scores_at_most_nine_above_the_upper_quartile(variance, is_ordinary):
    system = small_system()
    system.std[5] = np.sqrt(variance)  # on top of 7 for being far off; the quartile is 0.36
    assert system.ordinary_runs().tolist() == [True, True, is_ordinary, True, True]


def test_variances_are_inflated_fourfold_or_more_with_few_runs_per_input():
    assert small_system().variance_inflation == 4
    assert replace(small_system(), designs=np.zeros((9, 8))).variance_inflation == 8


@pytest.mark.parametrize(
    ("table", "noise", "offset", "scale"),
    [
        ([[0], [1], [3], [7], [1e9]], 0, 3, 4),
        ([[0], [1], [3]], 25, 1, 5),
        ([[2], [2], [2], [2], [9]], 0, 2, 7),
        ([[1e3], [1e3 + 1e-12], [1e3 - 1e-12], [1e3], [1009]], 0, 1e3, 9),
        ([[-2, 4, 1]], 0, 1, 3),
        ([[-7]], 0, -7, 7),
        ([[0]], 0, 0, 1),
    ],
)
def test_outputs_are_standardised_by_quantiles_if_those_differ(table, noise, offset, scale):
    state = starting_state(with_noise(from_table(table), noise, forecast=True))
    assert (state["offset"], state["scale"]) == pytest.approx((offset, scale))


def test_a_run_is_reported_converged_if_its_forecast_and_two_stds_are_within_a_hundredth_of_the_scale():
    table = [5 + np.exp(-np.arange(20) / 6)]
    found = from_table(table)._current_model().table
    to_come = abs(table[0][-1] - found.level[-1] - found.extrapolation[-1]) + 2 * found.std[-1]

    def converged(scale, **options):
        return holding(from_table(table, **options), scale=scale).estimates().converged.item()

    assert converged(101 * to_come)
    assert not converged(99 * to_come)
    assert not converged(101 * to_come, converged=False)
    assert converged(1e-9, converged=True)


@pytest.mark.parametrize("converged", [[], [0, 1, 2, 3, 4]])
def test_the_time_parameters_come_from_the_converged_runs_or_else_the_ordinary_ones(converged):
    table = [run + np.exp(-np.arange(12 if run < 5 else 8) / 4) for run in (0, 1, 2, 3, 4, 5, 6, 1e3)]
    marks = np.isin(np.arange(8), converged)
    model = from_table(table, converged=marks, kernel="matern52").fit()
    np.testing.assert_array_equal(
        model.state.phi, first_stage_of(model, marks if converged else np.arange(8) < 7, marks)
    )
    assert model.estimates().two_stage == bool(converged)
