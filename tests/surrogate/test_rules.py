"""The limits at which a surrogate warns or refuses, the rows that it validates on, and the numbers in its summary."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import mfbo
from mfbo._surrogate import fitted, runs
from mfbo._surrogate.histories import read_histories, target_rows
from mfbo._surrogate.inputs import Inputs
from mfbo._surrogate.runs import far_outside, read_runs
from mfbo._surrogate.summary import validation_words
from mfbo.models import CrossValidation
from mfbo.tables._columns import as_table
from tests.hierarchy.levels import observations

USUAL = [10.0, 10.5, 11.0, 11.5, 12.0]


def warnings_on(*levels):
    return read_runs([{"x": x} for x in levels], [np.zeros(len(x)) for x in levels], None)[1]


@pytest.mark.parametrize(
    ("levels", "named"),
    [
        ([[*USUAL, 51.0]], []),
        ([[*USUAL, 53.0]], ["53"]),
        ([[-31.0, *USUAL]], ["-31"]),
        ([[*USUAL[1:], 1e3]], []),
        ([USUAL, [13.0, 14.0, 15.0]], ["15"]),
        ([USUAL, [7.0, 8.0, 9.0]], ["7"]),
        ([USUAL, [13.0, 14.0]], []),
        ([USUAL, [11.9, 14.0, 15.0]], []),
        ([USUAL, [7.0, 8.0, 10.2]], []),
        ([USUAL, [12.05, 12.1, 12.15]], []),
        ([USUAL[1:], [13.0, 14.0, 15.0]], []),
        ([USUAL, USUAL], []),
    ],
)
def test_strays_lie_past_twenty_spans_or_are_a_whole_level_apart(levels, named):
    found = warnings_on(*levels)
    assert [
        re.search(r": (\S+) is far outside the other runs, which lie between 10 and 12", each)[1] for each in found
    ] == named


def test_a_design_is_far_outside_beyond_half_of_the_span():
    inputs = read_runs({"x": USUAL}, np.zeros(5), None)[0].inputs
    table = as_table({"x": [9.1, 12.9, 8.9, 13.1]}, "`X`")
    (message,) = far_outside(inputs, table, inputs.designs(table))
    assert re.search(r"row 2: 8.9 is far .* between 10 and 12.*\(2\)", message)


@pytest.mark.parametrize(
    ("sizes", "message"), [((6, 2, 1), "6 rows at its"), ((5, 3, 2), "5 rows above"), ((5, 2, 2), "")]
)
def test_the_limits_on_rows(sizes, message, monkeypatch):
    monkeypatch.setattr(runs, "MOST_LOWEST", 5)
    monkeypatch.setattr(runs, "MAX_ROWS", 4)
    levels = [np.linspace(0, 1, size) for size in sizes]
    if message:
        with pytest.raises(ValueError, match=message):
            warnings_on(*levels)
    else:
        assert not warnings_on(*levels)


def test_a_history_ends_where_it_overflows():
    found, _ = read_histories([0.0, 1.0], [[3, 2, np.inf, 1], [5, 4]], None, "y", 4.0)
    assert (found.data.y.tolist(), found.data.s.tolist(), found.levels) == ([3, 2, 5, 4], [1, 2, 1, 2], ["final"])


@pytest.mark.parametrize(("target", "rows"), [(50, [0, 4]), (200, [1, 2]), (95, [2, 3])])
def test_histories_are_validated_at_the_target_or_on_the_longest_runs_before_it(target, rows):
    data = replace(observations(([0, 0, 1, 2, 3], np.zeros(5))), s=np.array([50, 100, 90, 89, 50]))
    assert target_rows(data, target).tolist() == rows


@pytest.fixture(scope="module")
def noisy():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 260)
    low = 40 * np.sin(9 * x)
    y = [low, -3 * low + 5 * rng.normal(size=260)]
    return mfbo.Surrogate(warp="none", link="linear", noise=["none", "learn"]).fit([x, x], y), x, y


def test_the_summarys_factor_and_noise_are_those_of_a_regression(noisy):
    surrogate, _, (low, _) = noisy
    rho, error, std = map(
        float, re.search(r"factor of (\S+) \+- (\S+)\n.* deviation of (\S+)\n", surrogate.summary()).groups()
    )
    slope_error = 5 / low.std() / 260**0.5
    assert (rho, std) == (pytest.approx(-3, abs=4 * slope_error + 0.005), pytest.approx(5, rel=4 / 520**0.5))
    assert 0.8 * slope_error < error < 3 * slope_error  # the level's own process can only add to it
    assert re.findall(r"level \d: (\d+) runs", surrogate.summary()) == ["260", "260"]
    assert repr(surrogate) == "Surrogate(y of 1 inputs, from 260 + 260 runs)"


def test_levels_count_from_either_end_and_chunks_change_nothing(noisy, monkeypatch):
    surrogate, x, (low, _) = noisy
    top, (lower, upper) = surrogate.predict(x[:7]), surrogate.interval(x[:7], 0.6)
    monkeypatch.setattr(fitted, "CHUNK", 3)
    np.testing.assert_allclose(surrogate.predict(x[:7], level=-2), low[:7], atol=1e-3)
    np.testing.assert_allclose([surrogate.predict(x[:7], level=-1), (lower + upper) / 2], [top, top], atol=1e-6)
    np.testing.assert_allclose(
        np.diff(surrogate.interval(x[:7]), axis=0)[0] / (upper - lower), norm.ppf(0.975) / norm.ppf(0.8)
    )
    assert surrogate.importance() == {"x0": 1}


def test_a_validation_has_the_variance_of_its_intervals_and_says_what_it_found(noisy):
    found = noisy[0].cross_validate([[5, 100]])
    np.testing.assert_allclose(norm.interval(0.95, found.mean, found.variance.sqrt()), found.bounds, atol=1e-6)
    np.testing.assert_allclose(found.standardized_residuals, found.residuals / found.variance.sqrt(), atol=1e-6)
    observed = torch.tensor([0.0, 2.0, 4.0, 6.0])
    good, bad = (
        CrossValidation(observed, observed, observed + shift, torch.tensor([1, 1, 1, 0.01])) for shift in (1, 3)
    )
    assert re.search(r"the 4 most .* is 1\. That explains 80.0% .* held 3 of the 4", validation_words(good))
    assert "no better than their mean" in validation_words(bad)


def test_warnings_about_the_data_point_at_the_users_line():
    x = [*USUAL, 1e3]
    with pytest.warns(UserWarning, match="far outside") as first:
        mfbo.Surrogate(warp="none").fit(x, np.arange(6.0))
    with pytest.warns(UserWarning, match="far outside") as second:
        mfbo.Surrogate(warp="none").fit_histories(x, np.arange(12.0).reshape(6, 2))
    assert first[0].filename == second[0].filename == __file__


def test_a_position_that_is_also_another_choice_gets_one_warning():
    inputs = Inputs(["ribs"], {"ribs": mfbo.Categorical([1, 2, 0])}, {}, positions=True)
    table = as_table(np.array([[0], [1], [2]]), "`X`")
    (message,) = inputs.ambiguities(table, inputs.designs(table))
    assert "ribs = 0 is read as a position, which is the choice 1" in message
