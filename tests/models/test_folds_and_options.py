"""The report of a cross-validation, its folds, and the checks on options."""

import numpy as np
import pytest
import torch

from mfbo.models._options import correlations, number, one_of, per_level
from mfbo.models._validation import make_folds, report

ROWS = np.array([7, 3, 9, 4, 12])


def test_the_report():
    errors, variances = np.array([-4.0, 1.9, 0.0, 1.0]), np.array([4.0, 1.0, 9.0, 2.0])
    found = report(np.array([5, 2, 8, 6]), np.array([0.0, 10, 4, 6]), errors, variances)
    assert found.rows.tolist() == [2, 5, 6, 8]
    np.testing.assert_allclose([found.mean, found.residuals], [[8.1, 4, 5, 4], [1.9, -4, 1, 0]])
    np.testing.assert_allclose(found.standardized_residuals, [1.9, -2, 0.5**0.5, 0])
    np.testing.assert_allclose([end[1] for end in found.bounds], [4 - 2 * 1.959964, 4 + 2 * 1.959964], atol=1e-6)
    assert (found.rmse**2, found.max_ae, found.rimse) == pytest.approx((20.61 / 4, 4, 2))
    assert found.q2 == pytest.approx(1 - 20.61 / 52)
    assert [found.coverage(), *map(found.coverage, (0.5, 0.55, 0.96))] == [0.75, 0.25, 0.5, 1]
    assert "4 points: root mean squared error 2.27, largest 4, 60.4% of the variance explained, 75%" in repr(found)
    for probability in (0, 1):
        with pytest.raises(ValueError, match="strictly between"):
            found.coverage(probability)
    assert np.isnan(report(ROWS, np.ones(5), np.ones(5), np.ones(5)).q2)


def test_folds_are_positions_among_the_rows():
    def folds(option, rows=ROWS, seed=0):
        return [fold.tolist() for fold in make_folds(option, rows, seed)]

    assert folds(None, ROWS[:2]) == [[0], [1]]
    assert folds([[9, 7], [12]]) == [[2, 0], [4]]
    assert sorted(folds(5)) == [[0], [1], [2], [3], [4]]
    first, second = folds(2)
    assert (len(first), sorted(first + second)) == (3, [0, 1, 2, 3, 4])
    assert folds(2, np.arange(30)) == folds(2, np.arange(30)) != folds(2, np.arange(30), seed=1)
    with pytest.raises(ValueError, match="at least 2"):
        folds(None, ROWS[:1])


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        *((count, "between 2 and the 5") for count in (1, 6)),
        *((folds, "non-empty lists") for folds in (2.5, [], [7, 3], [[7], []], [[[7]]])),
        ([[7], [5, 6]], "names row 5"),
        ([[7], [3, 7]], "at most once"),
        ([ROWS], "no fold may hold them all"),
    ],
)
def test_bad_folds(folds, message):
    with pytest.raises(ValueError, match=message):
        make_folds(folds, ROWS, 0)


def test_an_option_is_one_for_all_levels_or_one_for_each():
    assert per_level("noise", "none", 2) == ["none", "none"]
    assert per_level("ranges", torch.tensor([1.0, 2.0]), 2) == per_level("ranges", (1, 2), 2) == [1, 2]
    with pytest.raises(ValueError, match=r"`ranges` has 3 entries.*one per level \(2\)"):
        per_level("ranges", [1, 2, 3], 2)


def test_names():
    assert [each.name for each in correlations("auto")] == ["matern52", "gaussian"]
    assert [each.name for each in correlations("gaussian")] == ["gaussian"]
    for value in ("b", np.array(["a"])):
        with pytest.raises(ValueError, match=r"`name` must be one of \['a'\] or a function"):
            one_of("name", value, ["a"], " or a function")


def test_numbers():
    assert [number("a", 0.5), number("a", 1), number("a", 0, positive=False)] == [0.5, 1, 0]
    for value in (0, -0.5, np.inf, "1"):
        with pytest.raises(ValueError, match="a positive number"):
            number("a", value)
    with pytest.raises(ValueError, match="a non-negative number"):
        number("a", -0.5, positive=False)
