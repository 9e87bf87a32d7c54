"""The runs' own forecasts: from one shape, as a table, and how far they are trusted."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.forecasting.shapes import forecast_from_shapes, later_values
from mfbo.models._space_time.forecasting.table import ForecastTable, common_stops, tabulate_forecasts
from mfbo.models._space_time.forecasting.trust import estimate_trust
from tests.helpers import correlation
from tests.models.space_time.helpers import of_lengths, ordinary_kriging, restricted_loss, runs_of


def dense_forecast(y, horizon):
    """Each member of the bank in turn, on values that fill the last three quarters of a run."""
    n = len(y)
    t = np.r_[np.linspace(0.25, 1, n + 1)[1:], 1, horizon]
    plain = product(constants.TRENDS, [(0, 0)], [0], constants.PLAIN_NOISES)
    resolved = [ring for ring in constants.RINGS if 1 / ring[1] > 3 * (t[1] - t[0])]
    trends = [trend for trend in constants.TRENDS if trend[1] in (0.6, 20)]
    ringing = product(trends, resolved, constants.RINGING_VARIANCES, constants.RINGING_NOISES)
    members = []
    for group in map(list, (plain, ringing)):
        for (decay, lengthscale), (ring_decay, frequency), size, noise in group:
            K = correlation("matern52", t[:, None], t[:, None], lengthscale) * np.outer(*[np.exp(decay * (1 - t))] * 2)
            phase = 2 * np.pi * frequency * np.subtract.outer(t[:n], t[:n])
            ring = np.outer(*[np.exp(ring_decay * (1 - t[:n]))] * 2) * np.cos(phase) * np.exp(-(0.15**2) * phase**2 / 2)
            K[:n, :n] += size * ring + np.diag(noise * max(size, 1) + 1e-10 * K.diagonal()[:n])
            (level, forecast), covariance = ordinary_kriging(K, y)
            half_log_determinant = restricted_loss(K[:n, :n], 0 * y)
            variance = 2 * (restricted_loss(K[:n, :n], y) - half_log_determinant) / (n - 1)
            log_likelihood = -half_log_determinant - (n - 1) / 2 * np.log(variance)
            members.append((level, forecast, variance * covariance[1, 1], 0.4 * log_likelihood - np.log(len(group))))
    levels, forecasts, variances, log_weights = np.array(members).T
    weights = softmax(log_weights) / np.sqrt(variances)
    level, forecast, square = np.average([levels, forecasts, variances + forecasts**2], axis=1, weights=weights)
    return level, forecast, np.sqrt(square - forecast**2)


def test_a_forecast_is_the_average_over_the_bank():
    t = np.arange(1.0, 13)
    y = 3 * np.exp(-t / 7) + 0.5 * np.cos(t) + 0.02 * np.random.default_rng(0).normal(size=12)
    others = [(t[:8], y[:8]), (t, 1e12 * y + 5e12), (2 * t - 6, y)]
    found = forecast_from_shapes([(t, y), *others], 18.0)
    found = np.array([found.level, found.forecast, found.std]).T
    np.testing.assert_allclose(found[0], dense_forecast(y[3:], 1.5), atol=1e-5)
    np.testing.assert_allclose(found[1], dense_forecast(y[2:8], 2.25), atol=1e-5)
    np.testing.assert_allclose(found[2] / 1e12 - [5, 5, 0], found[0], atol=1e-5)
    assert found[3, 0] == found[3, 1]  # it has reached the target, so nothing is extrapolated
    past = forecast_from_shapes([(t, y)], 5.0)
    assert past.forecast == past.level


def test_a_short_history_has_no_shape_and_a_constant_one_is_sure():
    t = np.arange(1.0, 5)
    found = forecast_from_shapes([(t[:1], t[:1]), (t[:3], t[:3]), (t, np.array([9.0, 7, 7, 7])), (t, t)], 20.0)
    np.testing.assert_array_equal([found.level[:3], found.forecast[:3]], [[1, 3, 7]] * 2)
    np.testing.assert_array_equal(found.std[:3], [np.nan, np.nan, 0])
    assert found.std[3] > 0


@pytest.mark.parametrize(
    ("t", "expected", "origin"),
    [
        (np.arange(1, 9), [3, 4, 5, 6, 7, 8], 0),
        (np.arange(1, 8), [3, 4, 5, 6, 7], 0),
        (np.arange(1, 13) * 0.1, np.arange(4, 13) * 0.1, 0),
        (np.arange(1, 33), np.arange(9, 33), 0),
        (np.arange(1, 35), np.arange(11.5, 34, 2), 0),
        (np.array([12, 14, 15, 26]), [20, 26], 10),
        (np.array([1, 2]), [2], 0),
    ],
)
def test_the_later_values_are_even_and_at_most_24(t, expected, origin):
    values, found_origin = later_values(1.0 * t, 1.0 * t)
    np.testing.assert_allclose(values, expected)
    assert found_origin == pytest.approx(origin)


@pytest.mark.parametrize(
    ("lengths", "expected"),
    [([100, 90], [20, 30, 45]), ([100, 89, 5, 5, 7, 9], [5, 7, 9, 89]), ([100, *range(10, 17)], [11, 13, 15])],
)
def test_the_times_at_which_runs_are_compared(lengths, expected):
    np.testing.assert_allclose(common_stops(np.array(lengths, dtype=float)), expected)


def table_of(histories, target=CONVERGED, converged=()):
    return tabulate_forecasts(histories, np.isin(np.arange(len(histories)), converged), target)


def test_the_twelve_longest_runs_have_rows_where_clearly_shorter_ones_stop():
    table = table_of(of_lengths(10, *[20] * 13, 11))
    assert table.times.tolist() == [10, *[10, 11, 20] * 12, 20, 11]
    assert table.run.tolist() == [0, *np.repeat(range(1, 13), 3), 13, 14]
    assert table.latest.tolist() == [0, *range(3, 37, 3), 37, 38]
    assert table_of(of_lengths(20, 11, 10)).times.tolist() == [10, 11, 20, 11, 10]
    assert table_of(runs_of(([1, 19, 20], [3, 2, 1]), np.zeros(15))).times.tolist() == [20, 15]


def test_rows_end_at_the_target_and_converged_ones_are_the_target():
    histories = runs_of(np.arange(12), np.arange(4), ([1, 2, CONVERGED], [3, 2, 1]), ([9, 10], [5, 6]))
    table = table_of(histories, target=8.0, converged=[0, 1])
    assert table.times[table.latest].tolist() == [8, 8, 2, 9]
    assert table.is_final[table.latest].tolist() == [True, True, False, True]
    assert table.level[table.latest[1:]].tolist() == [3, 2, 5]
    assert (table.std[table.latest] > 0).tolist() == [True, False, True, False]
    table = table_of(histories)
    assert table.times[table.is_final].tolist() == [CONVERGED]
    assert (table.level[table.is_final], table.std[table.is_final], table.knots.max()) == (1, 0, 12)


def own_std(y, target):
    found = forecast_from_shapes([(np.arange(1.0, len(y) + 1), y)], target)
    return np.sqrt(found.std**2 + 0.3**2 * (found.forecast - found.level) ** 2).item()


def test_a_row_is_its_runs_forecast_until_then():
    t = np.arange(1.0, 21)
    table = table_of(runs_of(1 / t, 2 / t[:8], noise=1e-4), target=50.0)
    found = forecast_from_shapes([(t[:8], 1 / t[:8]), (t, 1 / t), (t[:8], 2 / t[:8])], 50.0)
    np.testing.assert_allclose(table.forecasts(0.25), 0.75 * found.level + 0.25 * found.forecast)
    stds = np.array([own_std(y, 50.0) for y in (1 / t[:8], 1 / t, 2 / t[:8])])
    np.testing.assert_allclose(table.std**2, stds**2 + 1e-4)


def test_a_run_without_a_shape_is_as_unsure_as_the_long_runs_were_from_its_end():
    table = table_of(runs_of(*(size * np.arange(12) for size in (1, -2, 3, 4)), [5, 6]))
    assert table.std[-1] == 30  # the upper quartile of 0, 10, 20, 30 and 40


@pytest.mark.parametrize(("lengths", "typical_size"), [([50] * 7, 3), ([50, 50, 50, 30, 30], 2)])
def test_the_typical_std_falls_as_the_longest_runs_do_and_has_the_unfinished_runs_size(lengths, typical_size):
    curve = np.exp(-np.arange(50) / 9) + 0.03 * (np.arange(50) == 31)
    runs = [size * curve[:length] for size, length in enumerate(lengths, 1)]
    table = table_of(runs_of(*runs), converged=range(len(runs)))
    np.testing.assert_allclose(table.knots, np.union1d([3, 6, 10, 15, 22.5, 32.5, 50], [30] * (30 in lengths)))
    stds = [typical_size * own_std(curve[: int(knot)], CONVERGED) for knot in table.knots]
    long_sizes = np.arange(1, 2 * typical_size)
    stds[0] = np.quantile(long_sizes, 0.75) * (curve[2] - curve[-1])  # three values have no shape
    np.testing.assert_allclose(table.typical_std, [max(stds[knot:]) for knot in range(len(stds))], rtol=1e-5)
    table = table_of(runs_of(*runs, 1e-3 * curve[:15], np.ones(15), [1, 2]), converged=range(len(runs)))
    assert table.typical_std[table.knots == 15] == pytest.approx(1e-3 * own_std(curve[:15], CONVERGED))


@pytest.mark.parametrize(("value", "least"), [(5.0, 5e-9), (0.0, 1e-9)])
def test_the_typical_std_is_positive(value, least):
    np.testing.assert_allclose(table_of(runs_of(np.full(9, value))).typical_std, least)


def earlier_and_last(rng):
    """Four runs with rows at the times 2, 4, 5 and 6. Those at 5 are too late to have an outcome."""
    times, run = np.tile([2.0, 4, 5, 6], 4), np.repeat(np.arange(4), 4)
    extrapolation = rng.normal(size=16) * (7 - times) / 3
    level = run - 0.4 * extrapolation + 0.2 * rng.normal(size=16) + 0.5 * (times == 2)
    std = 0.05 + 0.1 * rng.random(16)
    return ForecastTable(None, run, times, None, np.arange(3, 16, 4), level, extrapolation, std, None, None)


def test_trust_is_the_posterior_mean_of_the_share_that_came_true():
    table = earlier_and_last(np.random.default_rng(0))
    rows = np.flatnonzero(table.times < 5)
    lasts, shares = rows // 4 * 4 + 3, np.linspace(-0.2, 1.6, 37)
    errors = (
        (table.level + table.extrapolation)[lasts] - table.level[rows] - np.outer(shares, table.extrapolation[rows])
    )
    together = (table.times[rows, None] == table.times[rows]) + 0.1 * np.eye(8)
    density = 0
    for factor, has_offset in product(np.geomspace(0.1, 1e4, 16), (0, 1)):
        K = np.diag((min(factor, 10) * table.std[rows]) ** 2 + table.std[lasts] ** 2)
        K += has_offset * (factor * np.median(table.std[rows])) ** 2 * together
        density += stats.multivariate_normal(cov=K).pdf(errors) * stats.cauchy.pdf(np.log(factor))
    expected = np.average(shares, weights=density * stats.norm(0.7, 0.3).pdf(shares))
    assert estimate_trust(table) == pytest.approx(expected, rel=1e-9)


def test_without_outcomes_or_stds_it_is_the_priors():
    table = earlier_and_last(np.random.default_rng(0))
    assert estimate_trust(replace(table, times=table.times + 100)) == 0.7
    assert estimate_trust(replace(table, std=0 * table.std)) == 0.7
