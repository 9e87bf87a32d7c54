from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from scipy.stats import qmc

from mfbo.designs import Categorical, Integer, Real, nested_design
from mfbo.designs._box import Box

BOUNDS = [(0.0, 1.0), (-5.0, 1e4)]


@pytest.mark.parametrize(
    "sampler", ["latin-hypercube", "sobol", "halton", "random", lambda n, d, rng: rng.random((n, d))]
)
@pytest.mark.parametrize("sizes", [(20, 7, 3), (5, 5), (4, 0), (1,)])
def test_each_level_contains_the_one_above(sampler, sizes):
    designs = nested_design(BOUNDS, sizes, sampler=sampler, seed=0)
    assert [len(np.unique(x, axis=0)) for x in designs] == list(sizes)
    assert ((designs[0] >= [0, -5]) & (designs[0] <= [1, 1e4])).all()
    for lower, upper in pairwise(designs):
        np.testing.assert_array_equal(lower[: len(upper)], upper)


def test_it_fills_space_better_than_chance_and_repeats_with_its_seed():
    first, again = (nested_design([(0, 1)] * 2, (40, 10), seed=1)[0] for _ in range(2))
    np.testing.assert_array_equal(first, again)
    chance = [qmc.discrepancy(np.random.default_rng(seed).random((40, 2))) for seed in range(30)]
    assert qmc.discrepancy(first) < min(chance)


def test_existing_points_are_kept_exactly_and_may_outnumber_the_size():
    top, low = np.array([[0.1, 1 / 3], [0.7, 7777.7], [2.0, 0.0]]), np.array([[0.123, 0.456]])
    cheap, dear = nested_design(BOUNDS, (10, 2), existing=[low, top], seed=0)
    np.testing.assert_array_equal(dear, top)
    np.testing.assert_array_equal(cheap[:4], np.vstack([top, low]))
    assert len(cheap) == 10


def test_each_kind_of_variable_is_sampled_evenly():
    (x,) = nested_design([Real(1e-4, 1, log=True), Integer(1, 4), Categorical(["a", "b"])], [40], seed=0)
    assert np.histogram(np.log10(x[:, 0]), [-4, -3, -2, -1, 0])[0].tolist() == [10] * 4
    assert np.bincount(x[:, 1].astype(int)).tolist() == [0, 10, 10, 10, 10]
    assert np.bincount(x[:, 2].astype(int)).tolist() == [20, 20]


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 1.0), (-np.inf, 0.01), (1.0, 1.0)])
def test_samples_meet_a_linear_constraint_however_thin_the_region(lower, upper):
    box = Box([(0, 1)] * 4, LinearConstraint(np.ones((1, 4)), lower, upper))
    totals = box.decode(box.sample(30, np.random.default_rng(0))).sum(1)
    assert len(totals) == 30
    assert ((totals >= lower - 1e-8) & (totals <= upper + 1e-8)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": (3, 5)}, "cheapest level first"),
        ({"sizes": 3}, "`sizes`"),
        ({"bounds": [(1, 0)]}, "low below high"),
        ({"bounds": [(0, 0, 0), (1, 1, 1)]}, "transpose"),
        ({"sampler": "grid"}, "`sampler`"),
        ({"sampler": lambda n, d, rng: np.ones(n)}, "unit cube"),
        ({"existing": [None]}, "`existing`"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        nested_design(**{"bounds": BOUNDS, "sizes": (5, 3), **arguments})
