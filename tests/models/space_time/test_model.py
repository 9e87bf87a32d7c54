"""What `SpaceTimeGP` does with either model: its arguments, its summary and its plans."""

import pickle

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError

from mfbo.kernels._space_time import CONVERGED
from mfbo.models import SpaceTimeGP
from mfbo.models._space_time import planner
from tests.helpers import at, histories, moments
from tests.models.space_time.helpers import PHI, QUERY, from_table, holding, ragged, with_noise


@pytest.mark.parametrize("forecast", [False, True])
def test_a_final_time_is_the_target(forecast):
    model = ragged(final_time=9.0, forecast=forecast)
    np.testing.assert_array_equal(moments(model.target(), QUERY[:, :2])[0], moments(model, at(QUERY[:, :2], 9.0))[0])


def test_the_summary_gives_the_estimates():
    state = {"theta": np.zeros(1), "space": np.array([0.0, np.log(2), 0.0]), "phi": PHI, "scale": 3.0}
    table = [[9, 1, 0, 0, 0, 0], [3, 2], [4, 1]]
    lines = holding(from_table(table), **state).summary().splitlines()
    assert lines[1] == "3 runs, 1 converged; 10 rows used; two-stage fit"
    assert lines[2].endswith("variance 9")
    assert lines[3].strip() == "matern52 kernel, ranges 2"
    assert lines[5:] == ["  error    50% common to all designs, ranges 4"]
    assert "error  " not in from_table(table, error="monte-carlo").summary()
    assert "60% of each run's own" in holding(from_table(table, forecast=True), trust=0.6).summary()


def test_marks_of_convergence_survive_added_rows_and_a_pickle():
    model = from_table([[3, 2], [4, 1]], converged=[False, True], kernel="matern52")
    model = model.condition_on_observations(at([2.0], 1.0), torch.ones(1, 1, dtype=torch.float64)).fit()
    assert pickle.loads(pickle.dumps(model)).estimates().converged.tolist() == [False, True, False]


@pytest.mark.parametrize("forecast", [False, True])
def test_a_fit_does_not_depend_on_the_units_of_outputs_or_time(forecast):
    def fitted(factor):
        x, _, table = histories(8, 32)
        runs = [*factor * table[:4], *factor * table[4:, :8]]
        model = SpaceTimeGP.from_histories(x, runs, times=factor * np.arange(1, 33))
        model = with_noise(model, 1e-6 * factor**2, forecast=forecast, kernel="matern52").fit()
        return moments(model, at(QUERY[:, :2], factor * QUERY[:, 2]))

    (mean, covariance), (scaled_mean, scaled_covariance) = fitted(1), fitted(8)
    np.testing.assert_allclose(scaled_mean / 8, mean, atol=1e-5)
    np.testing.assert_allclose(scaled_covariance / 64, covariance, atol=1e-5)


def test_plans_compare_the_times_seen_from_a_tenth_of_the_longest():
    assert planner.default_lengths(np.arange(301.0)) == list(range(30, 301, 10))
    assert planner.default_lengths(np.array([0, 0.5, 0.5, 4, CONVERGED])) == [0.5, 4]
    assert planner.default_lengths(np.zeros(2)) == []
    plan = from_table([[3, 2], [4, 1], [5, 3]]).plan(8)
    assert list(plan.scores) == [1, 2]
    assert 0 <= plan.designs.min() < 1 < plan.designs.max() <= 2


def test_a_plan_has_from_one_run_to_the_most(monkeypatch):
    monkeypatch.setattr(planner, "MOST_PLANNED_RUNS", 3)
    model = from_table([[3, 2], [4, 1]])
    assert list(model.plan(0.3, lengths=[0.07, 0.08, 0.3, 0.31]).scores) == [0.08, 0.3]
    assert model.plan(0.3, lengths=[0.1]).runs == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0.5}, "`budget` of 0.5 must pay"),
        ({"lengths": []}, "`lengths` is empty"),
        ({"criterion": "mean"}, "`criterion`"),
        ({"bounds": [[1.0], [0.0]]}, "`bounds` must be 2 x 1"),
        ({"bounds": [[0.0], [np.inf]]}, "`bounds`"),
        ({"bounds": [[0.0, 0.0], [1.0, 1.0]]}, "`bounds`"),
    ],
)
def test_bad_plans(arguments, message):
    with pytest.raises((ValueError, InputDataError), match=message):
        from_table([[3, 2], [4, 1]]).plan(**{"budget": 8} | arguments)


def test_unordered_and_repeated_times_and_missing_values():
    x, _, table = histories(8, 10)
    expected = moments(SpaceTimeGP.from_histories(x, table), QUERY)[0]
    times = [10, 3, *range(1, 10)]
    messy = np.c_[table[:, 9], table[:, 2] + 0.25, table[:, :9] - 0.25 * (np.arange(9) == 2)]
    padded = np.c_[table, np.full((8, 3), np.nan)]
    for model in (SpaceTimeGP.from_histories(x, messy, times=times), SpaceTimeGP.from_histories(x, padded)):
        np.testing.assert_allclose(moments(model, QUERY)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "table", [[[1.0]], [[1.0], [2.0], [4.0]], [[3.0] * 9] * 3, [[1.0, 2.0, 2.5, 2.6, 2.6, 2.6, 2.6]]]
)
@pytest.mark.parametrize("forecast", [False, True])
def test_very_little_data_gives_finite_predictions(table, forecast):
    x = histories(len(table))[0]
    model = SpaceTimeGP.from_histories(x, table, times=range(9), forecast=forecast, kernel="matern52").fit()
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
        ({"reduce": "last"}, "`reduce`"),
        ({"forecast": "yes"}, "`forecast`"),
        ({"converged": "all"}, r"one boolean per row \(5\)"),
        ({"converged": [1, 0]}, "one boolean per row"),
        ({"times": [[1, 2, 3]]}, r"one per run \(2\); got 1"),
        ({"times": []}, "one per run"),
        ({"X": [0.0, 1.0]}, "`X` must be N x d"),
        ({"X": np.zeros((0, 1)), "histories": []}, "`X` must be N x d"),
        ({"histories": [[1, 2], [[3]]]}, r"histories\[1\]"),
        ({"histories": [np.ones(5000), [1]], "reduce": False}, "5,000"),
    ],
)
def test_bad_histories(arguments, message):
    with pytest.raises((ValueError, InputDataError), match=message):
        SpaceTimeGP.from_histories(**{"X": [[0.0], [1.0]], "histories": [[1, 2, 3], [2, 3]], **arguments})
