"""When a search fits a level again, and to which of its runs."""

import numpy as np
import pytest

from mfbo._hierarchy import constants
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.search_cache import SearchCache, last_renewal, thinned
from tests.hierarchy.levels import observations, rough, specs_of


def steady(count):
    """Runs whose values stay within the span of the first two."""
    return np.c_[np.arange(count), np.zeros(count)], np.r_[0.0, 1.0, np.full(count - 2, 0.5)]


def renewals(x, y):
    return sorted({last_renewal(observations((x[:count], y[:count])), 0) for count in range(1, len(y) + 1)})


GROWN = sorted({int(np.ceil(1.15**k)) for k in range(31)})


def test_a_level_is_renewed_each_time_that_its_runs_have_grown_by_15_percent():
    assert renewals(*steady(70)) == GROWN


@pytest.mark.parametrize(("run", "value", "renewed"), [(46, 1.01, 1), (46, -0.01, 1), (53, 1.1, 0), (53, -0.2, 1)])
def test_a_new_extreme_renews_it_and_after_50_runs_only_a_far_one(run, value, renewed):
    x, y = steady(70)
    y[run - 1] = value
    assert set(renewals(x, y)) - set(GROWN) == ({run} if renewed else set())


def test_a_repeat_and_an_input_that_starts_to_vary_renew_it():
    x, y = steady(70)
    x[52], x[60:, 1] = x[3], np.arange(1, 11)
    assert set(renewals(x, y)) - set(GROWN) == {53, 61}


def test_a_level_without_runs_is_renewed_only_with_the_one_below():
    assert last_renewal(observations(steady(45)), 1) == 0


def test_thinning_keeps_the_extremes_the_repeats_the_best_and_the_designs_above(monkeypatch):
    monkeypatch.setattr(constants, "FITTED_ROWS", 12)
    monkeypatch.setattr(constants, "KEPT_ROWS", 30)
    x = np.r_[np.arange(60.0), 20]
    data = observations((x, np.r_[np.arange(60.0), 20.5]), ([7, 33], [0, 1]))
    kept = thinned(data, 0)
    assert np.bincount(kept.s).tolist() == [12, 2]
    assert {0, 59, 20, 20.5, 56, 57, 58, 7, 33} <= set(kept.at_level(0).y)
    assert np.bincount(thinned(data, 1).s).tolist() == [30, 2]
    assert set(thinned(data[::-1], 0).y) == set(kept.y)
    monkeypatch.setattr(constants, "FITTED_ROWS", 4)
    assert set(thinned(data, 0).at_level(0).y) == {0, 59, 20, 20.5}


def test_a_search_keeps_its_fit_between_renewals_and_gets_the_same_after_a_restart():
    rng = np.random.default_rng(0)
    x, s = np.r_[0, 1, 0, 1, rng.random(36)], np.r_[0, 0, 1, 1, np.arange(36) % 3 // 2]
    y = x + 0.1 * x * (1 - x) * (rough(x) + s)
    runs, specs, stored = Observations(x[:, None], s, y, np.zeros(40)), specs_of(2), {}
    thetas = []
    for count in range(32, 41):
        fits = fit_hierarchy(runs[:count], specs, SearchCache(runs[:count], stored, "ab"))
        thetas.append([fit.solved.hyper.theta[0] for fit in fits])
        np.testing.assert_allclose(
            fits[s[count - 1]].solved.predict(x[count - 1 : count, None]), y[count - 1], atol=1e-4
        )
    due = [[last_renewal(runs[:count], level) == count for level in (0, 1)] for count in range(33, 41)]
    assert (np.diff(thetas, axis=0) != 0).tolist() == np.logical_or.accumulate(due, axis=1).tolist()
    assert [fit.solved.hyper.theta[0] for fit in fit_hierarchy(runs, specs, SearchCache(runs, {}, "ab"))] == thetas[-1]

    lowest = stored["a",]
    fit_hierarchy(runs, specs_of(2, repeatable=True), SearchCache(runs, stored, "ac"))
    assert (stored["a",] is lowest, len(stored)) == (True, 3)
    fit_hierarchy(runs, specs_of(2, kernels=("gaussian",)), SearchCache(runs, stored, "ab"))
    assert stored["a",] is not lowest


def test_the_levels_above_the_lowest_share_a_limit_on_their_rows():
    rng = np.random.default_rng(0)
    runs = Observations(rng.random((3500, 1)), np.repeat(range(5), 700), rng.random(3500), np.zeros(3500))
    assert np.bincount(thinned(runs, None).s).tolist() == [600, 300, 300, 300, 300]
