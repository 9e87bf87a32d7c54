import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError

from mfbo.models import SpaceTimeGP
from mfbo.models._space_time.picheny.system import PichenyParameters
from mfbo.problems import Duct
from tests.helpers import at, condition, correlation, finite_differences, histories, moments

QUERY = at(np.random.default_rng(5).random((6, 2)), [3.0, 7.5, 12.0, 30.0, np.inf, np.inf])


def ragged(**options):
    x, _, table = histories(16)
    return SpaceTimeGP.from_histories(
        x, [*table[:4], *table[4:10, :12], *table[10:, :7]], **{"forecast": False} | options
    )


def error_covariance(x, t, time, ranges, common):
    if "variance" in time:
        return time["variance"] / np.maximum.outer(t, t) * (x[:, None] == x).all(-1)
    s = np.where(np.isinf(t), 0, time["sigma"] * np.exp(-((time["alpha"] * t) ** time["power"])) + time["floor"])
    a = 1 / (time["zeta"] + time["eta"] * t[:, None])
    return (
        np.outer(s, s)
        * (common + (1 - common) * correlation("matern52", x, x, ranges))
        * correlation("matern52", a, a, 1)
    )


def dense_posterior(model, query, rows=None, keep=slice(None)):
    """Ordinary kriging by its bordered system, from the rows in use or from any others."""
    each = model.estimates()
    X = model.train_inputs[0][each.rows if rows is None else rows].clone()
    X[:, -1] = each.times if rows is None else X[:, -1]
    y, noise = (
        model.train_Y[each.rows if rows is None else rows, 0].numpy()[keep],
        each.noise.numpy()[keep] if rows is None else 0,
    )
    points, n = torch.cat([X[keep], query]).numpy(), len(y)
    x, t = points[:, :-1], points[:, -1]
    K = each.variance * correlation(each.kernel, x, x, each.ranges) + error_covariance(
        x, t, each.time, each.error_ranges, each.common
    )
    bordered = np.block([[K[:n, :n] + np.eye(n) * noise, np.ones((n, 1))], [np.ones((1, n)), np.zeros((1, 1))]])
    right = np.vstack([K[:n, n:], np.ones(len(query))])
    weights = np.linalg.solve(bordered, right)
    return y @ weights[:n], K[n:, n:] - right.T @ weights


@pytest.mark.parametrize("options", [{}, {"floor": True}, {"converged": False}, {"error": "monte-carlo"}])
def test_the_posterior_equals_the_dense_one(options):
    model = ragged(kernel="matern52", **options).fit()
    for ours, dense in zip(moments(model, QUERY), dense_posterior(model, QUERY), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-7)
    np.testing.assert_allclose(moments(model.target(), QUERY[4:, :2])[0], moments(model, QUERY[4:])[0])


@pytest.mark.parametrize("options", [{"floor": True}, {"error": "monte-carlo"}])
def test_the_gradient_matches_finite_differences(options):
    model = ragged(**options)
    inner = model._current_model()
    state = inner.estimate(search=False)
    system, family = inner.system(state), inner._families()[0]

    def evaluate(point):
        return system.evaluate(PichenyParameters.unpack(family, point))[1:]

    point = np.r_[state["theta"] - 1, state["space"], state["phi"]] + 0.1
    np.testing.assert_allclose(
        evaluate(point)[1], finite_differences(lambda p: evaluate(p)[0], point, 1e-5), rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("full", [20, 0], ids=["two-stage", "joint"])
def test_parameters_are_recovered_from_simulated_data(full):
    rng, time = (
        np.random.default_rng(0),
        {"sigma": 2.0, "alpha": 0.2, "power": 1, "floor": 0, "zeta": 0.1, "eta": 0.002},
    )
    designs = rng.random((50, 2))
    times = [np.arange(2.0, 62, 2)] * full + [np.arange(1.0, 17)] * (50 - full)
    x, t = np.repeat(designs, list(map(len, times)), axis=0), np.concatenate(times)
    limits = np.linalg.cholesky(correlation("matern52", designs, designs, [0.2, 0.4])) @ rng.normal(size=50)
    errors = error_covariance(x, t, time, [0.06, 0.12], 0.0)
    y = np.repeat(limits, list(map(len, times))) + np.linalg.cholesky(
        errors + 1e-4 * np.diag(errors.diagonal())
    ) @ rng.normal(size=len(t))
    each = SpaceTimeGP(at(x, t), torch.tensor(y)[:, None], forecast=False).fit().estimates()
    held = SpaceTimeGP(at(x, t), torch.tensor(y)[:, None], power=1).fit().estimates().time
    assert (held["power"], held["alpha"]) == pytest.approx((1, 0.2), rel=0.15)
    found, middle = each.time, np.array([8.0, 11.0, 14.0])
    assert each.two_stage == bool(full)
    np.testing.assert_allclose(each.ranges, [0.2, 0.4], rtol=0.45)
    np.testing.assert_allclose(*(error_covariance(np.zeros((3, 1)), middle, v, 1, 0) for v in (found, time)), rtol=0.6)


def test_a_running_means_earlier_values_are_screened_by_its_last():
    rng, t = np.random.default_rng(0), np.arange(1, 21)
    x, limits, _ = histories(15)
    table = limits[:, None] + 0.5 * rng.normal(size=(15, 20)).cumsum(1) / t
    model = SpaceTimeGP.from_histories(x, table, error="monte-carlo", kernel="matern52").fit()
    assert len(model.estimates().rows) == 15
    assert model.estimates().time["variance"] == pytest.approx(0.25, rel=0.3)
    query = torch.cat([QUERY[4:], at(x[:2], np.inf)])
    for ours, dense in zip(moments(model, query), dense_posterior(model, query, rows=slice(None)), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-7)


def test_cross_validation_leaves_out_whole_runs():
    model = ragged(kernel="matern52").fit()
    each, report, X = model.estimates(), model.cross_validate(), model.train_inputs[0]
    assert X[report.rows, -1].tolist() == [40] * 4 + [12] * 6 + [7] * 6
    for run in (5, 14):
        last = X[report.rows[run]][None]
        mean, covariance = dense_posterior(model, last, keep=(X[each.rows, 0] != last[0, 0]).numpy())
        assert report.mean[run].item() == pytest.approx(mean[0], abs=1e-6)
        assert report.variance[run].item() == pytest.approx(
            covariance[0, 0] + each.noise[each.rows == report.rows[run]].item()
        )


@pytest.mark.parametrize("even", [True, False], ids=["even times", "uneven times"])
def test_each_runs_noise_is_measured_and_a_smooth_history_has_none(even):
    rng, (x, _, table) = np.random.default_rng(0), histories(10, 600)
    times = np.arange(1, 601) if even else np.sort(rng.choice(np.arange(1, 601), 400, replace=False))
    smooth, deviations = table[:, times - 1] + np.sin(times / 30), np.repeat([0.1, 0.3], 5)

    def measured(values, **options):
        model = SpaceTimeGP.from_histories(x, values, times=times, forecast=False, **options)
        runs = model._current_model().histories
        return runs.data.noise[runs.lasts][np.argsort(runs.training_rows[runs.lasts])] ** 0.5

    noise = deviations[:, None] * rng.normal(size=smooth.shape)
    np.testing.assert_allclose(measured(smooth + noise), noise[:, len(times) // 2 :].std(1), rtol=0.25)
    assert not measured(smooth).any()
    assert not measured(smooth + noise, noise="none").any()


def test_noisy_histories_are_smoothed_and_the_intervals_hold():
    x, limits, table = histories(40)
    table = table + 0.2 * np.random.default_rng(0).normal(size=table.shape)
    model = SpaceTimeGP.from_histories(x, [*table[:12], *table[12:, :15]], final_time=40).fit()
    mean, covariance = moments(model.target(), torch.tensor(x[:12]))
    assert np.abs(mean - limits[:12]).mean() < 0.6 * np.abs(table[:12, -1] - limits[:12]).mean()
    assert (np.abs(mean - limits[:12]) < 2 * covariance.diagonal() ** 0.5).mean() > 0.8


def test_converged_runs_are_found_or_stated():
    def converged(model):
        each = model.estimates()
        return sorted(each.designs[each.converged, 0].tolist())

    x = histories(16)[0]
    assert converged(ragged()) == sorted(x[:4, 0])
    assert converged(ragged(converged=np.arange(16) < 2)) == sorted(x[:2, 0])
    assert converged(ragged(converged=False)) == []


def test_the_papers_reduction_keeps_the_last_three_values_of_the_runs_nearby():
    model, x = ragged(reduce="last-three", power=1, kernel="matern52").fit(), QUERY[0, :2]
    each, near = model.estimates(), model.near(x, 0.6)
    assert sorted(model.train_inputs[0][each.rows, -1].tolist()) == sorted(
        [38, 39, 40] * 4 + [10, 11, 12] * 6 + [5, 6, 7] * 6
    )
    close = correlation("matern52", model.train_inputs[0][each.rows, :2], x[None], each.ranges)[:, 0] > 0.6
    assert 0 < close.sum() == len(near.estimates().rows) < len(close)
    for ours, dense in zip(moments(near, QUERY), dense_posterior(near, QUERY), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-6)


def test_a_final_time_is_the_target():
    model = ragged(final_time=9.0).fit()
    np.testing.assert_array_equal(moments(model.target(), QUERY[:, :2])[0], moments(model, at(QUERY[:, :2], 9.0))[0])


def test_unfinished_cfd_runs_predict_better_than_their_last_values_even_with_a_wild_one():
    duct = Duct()
    order = np.random.default_rng(4).permutation(300)  # its tenth run is far off at iteration 50
    x, table = duct.candidates[order], duct.histories[order]
    model = SpaceTimeGP.from_histories(x[:52], [*table[:4], *table[4:52, :50]]).fit()
    mean = model.target().posterior(torch.tensor(x)).mean[:, 0].numpy()
    assert len(model.estimates().rows) < 100
    assert np.std(mean[52:] - table[52:, -1]) < 0.15
    assert np.abs(mean - table[:, -1])[4:52].mean() < np.abs(table[4:52, 49] - table[4:52, -1]).mean() / 2


@pytest.mark.parametrize("criterion", ["imse", "max-variance"])
def test_the_planner_scores_each_length_by_the_variance_that_would_remain(criterion):
    model = ragged(kernel="matern52").fit()
    plan = model.plan(400, criterion=criterion, bounds=torch.tensor([[0.0, 0.0], [1.0, 1.0]]), lengths=[2, 10, 20, 200])
    assert plan.length in (10, 20)
    assert plan.designs.shape == (400 // plan.length, 2) == (plan.runs, 2)
    grid = np.random.default_rng(0).random((400, 2))
    points = torch.cat([at(plan.designs, plan.length), at(grid, np.inf)])
    noise = (moments(model, points[:1], observation_noise=True)[1] - moments(model, points[:1])[1]).item()
    left = condition(*dense_posterior(model, points), np.zeros(plan.runs), noise)[1].diagonal()
    assert plan.scores[plan.length] == pytest.approx(left.mean() if criterion == "imse" else left.max(), rel=0.5)
    with pytest.raises(ValueError, match="`budget`"):
        model.plan(0.5)


def test_unordered_and_repeated_times_and_missing_values():
    x, _, table = histories(8, 10)
    expected = moments(SpaceTimeGP.from_histories(x, table).fit(), QUERY)[0]
    times = [10, 3, *range(1, 10)]
    messy = np.c_[table[:, 9], table[:, 2] + 0.25, table[:, :9] - 0.25 * (np.arange(9) == 2)]
    padded = np.c_[table, np.full((8, 3), np.nan)]
    for model in (SpaceTimeGP.from_histories(x, messy, times=times), SpaceTimeGP.from_histories(x, padded)):
        np.testing.assert_allclose(moments(model.fit(), QUERY)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "table", [[[1.0]], [[1.0], [2.0], [4.0]], [[3.0] * 9] * 3, [[1.0, 2.0, 2.5, 2.6, 2.6, 2.6, 2.6]]]
)
def test_very_little_data_gives_finite_predictions(table):
    model = SpaceTimeGP.from_histories(histories(len(table))[0], table).fit()
    mean, covariance = moments(model, QUERY)
    assert np.isfinite(mean).all()
    assert (covariance.diagonal() > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [-1, 0, 1]}, "time -1 in row 0"),
        ({"times": [0, 1, 2], "error": "monte-carlo"}, "above zero"),
        ({"times": [1, 2]}, "`times` has 2 values"),
        ({"histories": [[1, 2, np.inf], [1, 2]]}, r"histories\[0\]"),
        ({"histories": [[1, 2], [np.nan]]}, r"histories\[1\]"),
        ({"histories": [[1, 2]]}, "a row per history"),
        ({"converged": [True]}, "one boolean per run"),
        ({"final_time": -3}, "`final_time`"),
        ({"noise": True}, "`noise`"),
    ],
)
def test_bad_histories(arguments, message):
    with pytest.raises((ValueError, InputDataError), match=message):
        SpaceTimeGP.from_histories(**{"X": [[0.0], [1.0]], "histories": [[1, 2, 3], [2, 3]], **arguments})
