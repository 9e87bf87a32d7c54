"""What Picheny and Ginsbourger's model makes of the histories before any fit."""

import numpy as np
import pytest

from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.picheny.convergence import look_converged, restless_variance
from mfbo.models._space_time.picheny.noise import variance_estimates, with_measured_noise
from tests.models.space_time.helpers import from_table, runs_of, starting_state, with_noise

FLAT, MOVING = [9, 1, 0, 0, 0, 0, 0, 0], [7, 6, 5, 4, 3, 2, 1, 0]
ZIGZAG = (-1.0) ** np.arange(24)


def stepping(last_step):
    """Over the times 100 to 120, with a step just after this one."""
    t = np.arange(100, 121)
    return t, 1.0 * (t <= last_step)


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (stepping(115), True),
        (stepping(116), False),
        ([10, 5, 0.099, 0, 0], True),
        ([10, 5, 0.101, 0, 0], False),
        ([0, 0, 0, 0], False),
        ([0, 0, 0, 0, 0], True),
        (([1, CONVERGED], [5, 0]), True),
    ],
)
def test_a_run_has_converged_if_its_last_fifth_and_last_three_values_move_by_a_hundredth(run, expected):
    assert look_converged(runs_of(run)).tolist() == [expected]


@pytest.mark.parametrize(("std", "expected"), [(1.01, True), (0.99, False)])
def test_and_by_a_hundredth_of_the_std_between_runs(std, expected):
    run = np.array([100, 5, 0.01, 0, 0])
    assert look_converged(runs_of(run - std, run, run + std)).tolist() == [expected] * 3


@pytest.mark.parametrize(("stop", "outvoted"), [(79, False), (80, True), (125, True), (126, False)])
def test_and_most_runs_of_about_its_length_agree(stop, outvoted):
    histories = runs_of((np.linspace(1, 100, 8), FLAT), (np.linspace(1, stop, 8), MOVING))
    assert look_converged(histories).tolist() == [not outvoted, False]
    assert look_converged(runs_of(FLAT, FLAT, MOVING)).tolist() == [True, True, False]


def moving_by(*sizes):
    """The mean squared distance of each last quarter from the end is 5/3 of the size's square."""
    return [3 + size * np.array([50, 40, 30, 20, 10, 2, 1, 0]) for size in sizes]


def test_a_restless_run_gets_what_it_moves_beyond_thrice_its_peers():
    histories, none = runs_of(*moving_by(0, 0.1, 0.2, 0.2, 0.5, 1)), np.zeros(6, bool)
    np.testing.assert_allclose(restless_variance(histories, none), [0, 0, 0, 0, 0, 5 / 3 * (1 - 0.6**2)])
    assert not restless_variance(histories, np.arange(6) == 5).any()
    assert not restless_variance(runs_of(*moving_by(0, 0, 0.1, 0.2, 0.2, 9)), none).any()  # too few peers move


@pytest.mark.parametrize(
    ("options", "added"),
    [({}, True), ({"power": 1}, True), ({"noise": "none"}, True), ({"power": 1, "noise": "none"}, False),
     ({"error": "monte-carlo"}, False)],
)  # fmt: skip
def test_but_not_in_the_model_as_published(options, added):
    model = with_noise(from_table(moving_by(0.1, 0.2, 0.2, 0.5, 1)), 0.5, forecast=False, **options)
    np.testing.assert_allclose(model._current_model().data.noise, 0.5 + added * np.repeat([0, 0, 0, 0, 16 / 15], 8))


@pytest.mark.parametrize("t", [np.arange(6.0), np.array([0, 1, 1.5, 4, 4.2, 9])], ids=["even", "uneven"])
def test_the_noise_estimate_is_unbiased_and_blind_to_a_line(t):
    # It is a quadratic form, so its mean under white noise of unit variance is its trace.
    assert sum(variance_estimates(t, 3 - 2 * t + unit).mean() for unit in np.eye(6)) == pytest.approx(1)


@pytest.mark.parametrize(("count", "used"), [(20, 10), (8, 6), (5, 5), (3, 3), (1, 3)])
def test_it_uses_the_later_half_but_six_values_at_least(count, used):
    assert len(variance_estimates(np.arange(count), np.zeros(count))) == used - 3
    assert len(variance_estimates(np.r_[np.arange(19), CONVERGED], np.zeros(20))) == 6


def test_each_runs_noise_borrows_from_the_typical_one():
    # A zigzag of size a has bends of 2a. Each run of 24 values has nine pairs of them.
    histories = with_measured_noise(runs_of(ZIGZAG, 2 * ZIGZAG, 3 * ZIGZAG, np.arange(24) ** 2, [1, 2]))
    typical = (4 + 16) / 2
    expected = [(9 * own + 4 * typical) / 13 for own in (4, 16, 36, 0)] + [typical]
    np.testing.assert_allclose(histories.data.noise, np.repeat(expected, [24, 24, 24, 24, 2]))


def test_noise_needs_twenty_pairs_of_bends_of_which_most_zigzag():
    def is_noisy(*runs):
        return with_measured_noise(runs_of(*runs)).data.noise.any()

    small, smooth = 0.1 * ZIGZAG, np.arange(24) ** 2
    assert is_noisy(small, small, small[:5])
    assert not is_noisy(small, small, small[:4])
    assert not is_noisy(small, small, smooth, smooth)
    assert not is_noisy(small, small, np.zeros(24), np.zeros(24))


def test_it_is_measured_unless_it_is_given_declined_or_sampling_error():
    def noise(model):
        return model._current_model().histories.data.noise.max()

    table = [0.1 * ZIGZAG] * 3
    assert noise(from_table(table, forecast=False)) == pytest.approx(0.04)
    assert noise(with_noise(from_table(table), 0.5, forecast=False)) == 0.5
    assert noise(from_table(table, noise="none")) == noise(from_table(table, error="monte-carlo")) == 0


def kept_times(lengths, converged=(), **options):
    marks = np.isin(np.arange(len(lengths)), converged)
    table = [np.maximum(-np.arange(length), -20.0) for length in lengths]
    model = from_table(table, converged=marks, forecast=False, **options)._current_model()
    runs, times = model.histories.run_of(model.kept), model.histories.data.s[model.kept]
    return [times[runs == run].tolist() for run in range(len(lengths))]


def test_few_rows_are_all_kept_and_options_choose_others():
    assert kept_times([50, 50]) == [list(range(1, 51))] * 2
    assert kept_times([200], reduce=False) == [list(range(1, 201))]
    assert kept_times([9, 2], reduce="last-three") == [[7, 8, 9], [1, 2]]
    assert kept_times([9, 2], error="monte-carlo") == [[9], [2]]


def test_longer_runs_keep_the_times_at_which_others_stop():
    assert kept_times([71, 20, 10], converged=[0]) == [[10, 20, 71], [10, 20], [10]]
    assert kept_times([100, 1, 2, 3, 4, 5, 6], converged=[0])[0] == [1, 2, 3, 4, 5, 6, 100]
    assert kept_times([100, *range(10, 21)], converged=[0])[0] == [11, 15, 19, 100]


def test_or_might_stop_if_all_have_converged():
    assert kept_times([101], converged=[0]) == [[6, 9, 12, 16, 101]]  # the settling time is 20


def test_two_earlier_values_are_kept_if_no_converged_run_shows_the_way():
    assert kept_times([100, 10]) == [[10, 60, 80, 100], [6, 8, 10]]


@pytest.mark.parametrize(
    ("budget", "expected"),
    [
        (1, [[50], [50], [50], [10]]),
        (6, [[10, 50], [10, 50], [50], [10]]),
        (11, [[10, 30, 40, 50], [10, 40, 50], [40, 50], [8, 10]]),
        (14, [[10, 30, 40, 50], [10, 30, 40, 50], [30, 40, 50], [6, 8, 10]]),
        (15, [[10, 30, 40, 50]] * 3 + [[6, 8, 10]]),
    ],
)
def test_the_order_in_which_rows_get_the_budget(monkeypatch, budget, expected):
    monkeypatch.setattr(constants, "ROW_BUDGET", budget)
    monkeypatch.setattr(constants, "FIRST_SERVED", 2)
    assert kept_times([50, 50, 50, 10]) == expected


@pytest.mark.parametrize(
    ("options", "converged", "last_times"),
    [
        ({}, [True, False], [np.inf, 3]),
        ({"final_time": 9}, [True, False], [np.inf, 3]),
        ({"final_time": 8}, [True, False], [8, 3]),
        ({"converged": [False, True]}, [False, True], [8, np.inf]),
        ({"converged": True}, [True, True], [np.inf, np.inf]),
        ({"converged": False}, [False, False], [8, 3]),
        ({"floor": True}, [False, False], [8, 3]),
        ({"error": "monte-carlo"}, [False, False], [8, 3]),
    ],
)
def test_a_converged_runs_last_value_is_the_converged_response(options, converged, last_times):
    estimates = from_table([FLAT, [3, 2, 1]], **options).estimates()
    assert estimates.converged.tolist() == converged
    assert estimates.times[np.isin(estimates.rows, [7, 10])].tolist() == last_times


def test_one_row_or_a_value_at_infinity_marks_its_run():
    assert from_table([[2], [3]], converged=[True, False]).estimates().converged.tolist() == [True, False]
    model = from_table([[2, 1], [3, 2]], times=[[1, CONVERGED], [1, 2]], converged=False)
    assert model.estimates().converged.tolist() == [True, False]


@pytest.mark.parametrize(
    ("table", "options", "two_stage", "settling"),
    [
        ([FLAT, [3, 2, 1]], {}, True, 2),
        ([FLAT, MOVING * 2], {}, False, 12),
        ([MOVING * 2, MOVING[:6], [1]], {"error": "monte-carlo"}, True, 6),
        ([MOVING * 2, MOVING[:5], [1]], {"error": "monte-carlo"}, False, 5),
    ],
)
def test_the_fit_has_two_stages_if_the_runs_own_histories_tell_enough(table, options, two_stage, settling):
    state = starting_state(from_table(table, forecast=False, **options))
    assert (state["two_stage"], state["settling"]) == (two_stage, settling)


@pytest.mark.parametrize(
    ("table", "offset", "scale"),
    [([[9, 1], [9, 3], [9, 5]], 3, 2), ([[-2, 4, 1]], 1, 3), ([[-7, -7]], -7, 7), ([[0, 0]], 0, 1)],
)
def test_outputs_are_standardised_by_the_last_values_if_those_differ(table, offset, scale):
    state = starting_state(from_table(table))
    assert (state["offset"], state["scale"]) == pytest.approx((offset, scale))
