"""Proposed values are short enough for any solver to read in full."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import mfbo
from mfbo.designs._box import Box
from mfbo.designs._rounding import Precision, rounded_designs
from tests.helpers import drive

RANGES = [(0, 1e-4), (-math.pi, math.e), (-3e-120, -1e-120), (1e30, 7e31), (1000, 1001)]


def is_short(value):
    return float(f"{value:.12g}") == value and len(repr(float(value))) <= 20


@pytest.mark.parametrize("chained", [False, True])
def test_a_search_proposes_at_most_twelve_digits_and_repeats_no_run(chained):
    bounds = [(0, 1e-4), (-math.pi, math.e), mfbo.Real(1e-9 / 3, 1, log=True)]
    campaign = mfbo.Campaign(bounds, [0.5, 1], 14, seed=0, chained=chained, noisy=True)
    runs = drive(campaign, [lambda x: 1e4 * x[0] + x[1] + math.log(x[2])] * 2).history
    assert all(is_short(value) for run in runs for value in run.x)
    assert len({(run.level, run.x.tobytes()) for run in runs}) == len(runs)
    assert -math.pi <= min(run.x[1] for run in runs) < -math.pi + 1e-10


def test_rounding_takes_the_nearest_short_value_within_the_bounds_and_only_once():
    box = Box(RANGES)
    u = np.random.default_rng(0).random((300, 5)) ** np.logspace(-3, 1, 300)[:, None]
    u[:2] = [[0], [1]]
    x = rounded_designs(box, u, {})
    low, high = np.transpose(RANGES)
    assert all(map(is_short, x.ravel()))
    assert ((low <= x) & (x <= high)).all()
    assert (abs(x - box.decode(u)) <= 1e-11 * np.maximum(abs(low), abs(high))).all()
    np.testing.assert_array_equal(rounded_designs(box, box.encode(x), {}), x)


def test_a_log_scale_keeps_its_digits_at_the_low_end():
    box = Box([mfbo.Real(1e-12, 1, log=True)])
    u = np.linspace(0, 1, 50)[:, None]
    np.testing.assert_allclose(rounded_designs(box, u, {}), 10 ** (12 * u - 12), rtol=1e-11)


def test_a_design_on_the_border_is_rounded_to_its_inside():
    box = Box([(0, 1), (0, 1)], LinearConstraint([[3, 7]], ub=5))
    first = np.random.default_rng(0).random(100)
    x = rounded_designs(box, np.column_stack([first, (5 - 3 * first) / 7]), {})
    assert all(map(is_short, x.ravel()))
    assert all(3 * Fraction(str(a)) + 7 * Fraction(str(b)) <= 5 for a, b in x)


def test_a_range_too_narrow_for_twelve_digits_is_still_searched():
    trials = mfbo.Campaign([(1e9, 1e9 + 1e-3)], [1], 9, initial=[9], seed=0).ask(9)
    assert len({trial.x[0] for trial in trials}) == 9


@pytest.mark.parametrize(
    ("precision", "expected"),
    [(Precision(decimals=2), [0.01, 12.35]), (Precision(digits=2), [0.004, 12]), (Precision(2, 2), [0.004, 12.35])],
)
def test_a_coarser_precision(precision, expected):
    box = Box({"a": (0.004, 20)})
    assert rounded_designs(box, box.encode(np.array([[0.004], [12.3456]])), {"a": precision})[:, 0].tolist() == expected
