"""The measure and the errors behind the published costs."""

import json

import numpy as np
import pytest

from benchmarks.comparison import geometric_mean, ratio
from benchmarks.subset_peers import screening
from benchmarks.subsets import Subset, campaign_on, measure, runs_of, subset

ROWS = np.arange(201.0)


def ranked(**limits):
    """Row k has the value k at both levels."""
    return Subset(ROWS[:, None] / 200, np.c_[ROWS, ROWS], (0.25, 1.0), **limits)


def test_a_seed_takes_its_own_rows_at_the_cheapest_and_the_top_level(tmp_path):
    (tmp_path / "pools").mkdir()
    (tmp_path / "pools.json").write_text(json.dumps({"p": {"costs": [0.1, 0.3, 1], "maximize": True}}))
    k = ROWS[:100]
    np.savetxt(tmp_path / "pools" / "p.csv", np.c_[k, 0 * k, k, 2 * k, 3 * k], delimiter=",", header="names")
    first, again, other = (subset("p", seed, tmp_path) for seed in (0, 0, 1))
    taken = -first.y[:, 0]
    assert (len(set(taken)), first.costs) == (70, (0.1, 1))
    np.testing.assert_allclose(first.x, (taken[:, None] - taken.min()) / np.ptp(taken))
    np.testing.assert_array_equal(first.y[:, 1], -3 * taken)
    np.testing.assert_array_equal(first.y, again.y)
    assert set(first.y[:, 0]) != set(other.y[:, 0])


def test_only_a_top_level_run_meets_a_target_and_a_missed_one_costs_the_budget():
    runs = [(0, 0), (7, 1), (6, 1), (3, 1), (2, 1)]  # the targets are rows 6, 2 and 0
    assert measure(ranked(), runs) == {"costs": [2.25, 4.25, 30], "runs": [1, 4]}


def test_the_targets_are_among_the_feasible_rows_and_no_other_meets_them():
    part = ranked(limited=np.c_[ROWS, -ROWS], limit=-100)  # the targets are rows 103, 101 and 100
    assert measure(part, [(0, 1), (99, 1), (103, 1), (100, 1)])["costs"] == [3, 4, 4]


def test_our_search_is_told_the_limit_and_both_outputs():
    part = ranked(limited=np.c_[-ROWS, -ROWS], limit=-100)
    campaign = campaign_on(part, seed=0)
    runs = runs_of(campaign, part)
    rows = [next(runs)[0] for _ in range(2)]
    assert [(run.y, run.feasible) for run in campaign.result().history] == [(row, row >= 100) for row in rows]


def test_screening_verifies_the_best_row_that_it_has_seen_and_keeps_to_the_budget():
    runs = list(screening(ranked(), seed=0))
    assert [level for _, level in runs] == [0, 0, 0, 0, 1] * 15
    for at in range(4, len(runs), 5):
        seen, verified = ({row for row, level in runs[:at] if level == k} for k in (0, 1))
        assert runs[at][0] == min(seen - verified)


def test_a_ratio_is_of_the_seeds_that_both_methods_have():
    own = {0: 1.0, 1: 3.0, 2: 30.0}
    assert ratio(own, {0: 6.0, 1: 10.0}).value == 0.25
    assert ratio(own, {5: 6.0}) is None


@pytest.mark.parametrize("seeds", [2, 4])
def test_the_standard_errors_are_the_scatter_of_repeated_benchmarks(seeds):
    rng = np.random.default_rng(0)

    def benchmark(truths):
        hardness = rng.lognormal(0, 0.5, (len(truths), 1, seeds))  # of a subset, for both methods
        costs = hardness * rng.lognormal(0, 0.4, (len(truths), 2, seeds))
        costs[:, 0] *= truths[:, None]
        return geometric_mean([ratio(dict(enumerate(own)), dict(enumerate(peer))) for own, peer in costs])

    truths = rng.lognormal(-1, 0.6, (300, 18))
    means, over_seeds, _ = np.transpose([benchmark(truths[0]) for _ in truths])
    assert over_seeds.mean() == pytest.approx(means.std(), rel=0.2)
    means, _, over_problems = np.transpose([benchmark(each) for each in truths])
    assert over_problems.mean() == pytest.approx(means.std(), rel=0.2)
