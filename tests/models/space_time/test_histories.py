"""Rows grouped into runs."""

import numpy as np
import pytest
from botorch.exceptions import InputDataError

from mfbo._hierarchy.observations import Observations
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time.histories import Histories, flatten
from tests.models.space_time.helpers import of_lengths, runs_of


@pytest.mark.parametrize(
    ("times", "expected"), [(None, [1, 3, 1]), ([2, 4, 8, 9], [2, 8, 2]), ([[1, 2, 5], [7]], [1, 5, 7])]
)
def test_ragged_histories_become_rows_without_the_missing_values(times, expected):
    X, Y, runs = flatten([[0.1], [0.2]], [[4, np.nan, 5], [6]], times)
    assert X.T.tolist() == [[0.1, 0.1, 0.2], expected]
    assert Y.tolist() == [[4], [5], [6]]
    assert runs.tolist() == [0, 0, 1]


def test_rows_are_sorted_and_repeated_times_averaged():
    x = np.array([[1, 0], [0, 2], [0, 1], [0, 2], [0, 2], [0, 2.0]])
    data = Observations(x, np.array([5, 5, 2, 2, 5, 5.0]), np.array([1, 2, 3, 4, 6, 10.0]), np.arange(6.0))
    histories = Histories.of(data, 10 + np.arange(6))
    assert histories.designs.tolist() == [[0, 1], [0, 2], [1, 0]]
    assert [(t.tolist(), y.tolist()) for t, y in histories] == [([2], [3]), ([2, 5], [4, 6]), ([5], [1])]
    np.testing.assert_allclose(histories.data.noise, [2, 3, (1 + 4 + 5) / 9, 0])
    assert histories.training_rows.tolist() == [12, 13, 11, 10]
    assert histories.run_of(np.arange(4)).tolist() == [0, 1, 1, 2]
    assert histories.nearest(1, [0, 3.4, 3.6, 99]).tolist() == [1, 1, 2, 2]


def test_the_limit_on_designs():
    def of(count):
        return Histories.of(Observations(np.arange(count)[:, None], *np.ones((3, count))), np.arange(count))

    assert len(of(4999)) == 4999
    with pytest.raises(InputDataError, match="5,000 designs, and the limit is 4,999"):
        of(5000)


def test_the_settling_time_is_when_converged_runs_errors_have_fallen_a_thousandfold():
    t = np.arange(100)
    histories = runs_of(*((t, 5 + 7 * np.exp(-t / decay)) for decay in (1, 2, 4)), (t[:6], t[:6]))
    assert histories.settling_time(np.array([1, 1, 1, 0], bool)) == np.floor(2 * np.log(1000))
    assert runs_of([9, 3, 2, 1]).settling_time(np.array([True])) == 3


@pytest.mark.parametrize(
    ("times", "converged", "expected"),
    [
        ([[0.2, 0.5], [1, 7], [2, 8]], False, 7),
        ([[0.5], [0], [2, CONVERGED]], False, 0.5),
        ([[0, 3]], True, 3),
        ([[0, 2, 4, CONVERGED]], False, 3),
        ([[0], [0]], False, 1),
    ],
)
def test_else_it_is_a_typical_positive_length_or_time(times, converged, expected):
    histories = runs_of(*((t, np.arange(len(t))) for t in times))
    assert histories.settling_time(np.full(len(times), converged)) == expected


@pytest.mark.parametrize(
    ("lengths", "converged", "expected"),
    [
        ((9, 9, 9, 9, 6, 6), "111000", "111000"),
        ((9, 9, 9, 9, 6, 6), "110000", "000000"),
        ((6, 6, 9, 9), "1100", "0000"),
        ((5, 4), "11", "10"),
        ((4, 4), "11", "00"),
    ],
)
def test_converged_runs_stand_for_all_unless_only_the_quick_ones_converged(lengths, converged, expected):
    found = of_lengths(*lengths).representative(np.array(list(converged)) == "1")
    assert "".join(map(str, found.astype(int))) == expected
