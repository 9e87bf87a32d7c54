"""The rules that need no model, each on a state that is written down."""

from fractions import Fraction

import numpy as np
import pytest

import mfbo
from mfbo._strategies import STRATEGIES
from mfbo._strategies.curves import with_divergence
from mfbo._strategies.model_free import continued_run, initial_design, space_filling_run
from mfbo._strategies.planner import plan
from mfbo.designs._box import Box
from mfbo.designs._pool import Pool
from mfbo.designs._rounding import Precision
from tests.strategies.states import failed, pairs, run, runs, state_of

THREE = (0.1, 0.2, 1)


def permitted(state, *designs, **options):
    return state.permitted(np.array(designs)[:, None], **options).astype(int).tolist()


def pool(*designs):
    return Pool(["x"], np.array(designs)[:, None], {}, {})


def no_models():
    raise AssertionError("No model is needed.")


def test_no_run_is_repeated_and_a_design_that_fails_or_diverges_is_left_alone():
    entries = [run(0, 0, 1), run(0.2, 1), failed(0.3, 1), run(0.4, 0, 1, abandoned=True)]
    expected = [[0, 1, 1], [1, 0, 1], [0, 0, 0], [0, 0, 0], [1, 1, 1]]
    assert permitted(state_of(entries, costs=THREE), -0.0, 0.2, 0.3, 0.4, 0.5) == expected


def test_a_chained_level_waits_for_the_one_before():
    state = state_of([run(0.1, 0, 1), run(0.2, 0), run(0.3, 1, 1), run(0.4, 2, 1)], costs=THREE, chained=True)
    assert permitted(state, 0.1, 0.2, 0.3, 0.4, 0.5) == [[0, 1, 0], [0, 0, 0], [0, 0, 1], [0, 0, 0], [1, 0, 0]]


@pytest.mark.parametrize(
    ("strategy", "budget", "expected"),
    [
        ("auto", 0.99, [0, 0, 0]),
        ("auto", 1, [0, 0, 1]),
        ("auto", 1.1, [1, 0, 1]),
        ("auto", 1.2, [1, 1, 1]),
        ("step-or-stop", 1.2, [0, 1, 1]),
        ("step-or-stop", 1.3, [1, 1, 1]),
    ],
)
def test_a_cheap_run_leaves_enough_to_reach_the_top(strategy, budget, expected):
    state = state_of(strategy=strategy, costs=THREE, budget=budget)
    assert permitted(state, 0.5) == [expected]
    assert state.after(run(0.5, 1)).remaining == Fraction(str(budget)) - Fraction(1, 5)


@pytest.mark.parametrize(
    ("strategy", "ration", "then"),
    [("auto", 10, [0, 0, 1]), ("cost-weighted-ei", 20, [0, 0, 1]), ("step-or-stop", 20, [0, 1, 1])],
)
@pytest.mark.parametrize("top_runs", [0, 2])
def test_cheap_runs_are_rationed_per_top_level_run(strategy, ration, then, top_runs):
    others = [*[run(0.9, 2, 1)] * top_runs, run(0.8, 2, 1, origin="added"), run(0.8, 0, 1, origin="initial")]
    entries = others + [run(0.1, 0, 1)] * ration * (top_runs + 1)
    last, spent = (state_of(each, strategy, costs=(0.2, 0.4, 2)) for each in (entries[:-1], entries))
    assert permitted(last, 0.5, rationed=True) == permitted(spent, 0.5) == [[1, 1, 1]]
    assert permitted(spent, 0.5, rationed=True) == [then]


def test_a_chain_is_rationed_by_count_alone():
    assert permitted(state_of([run(0.1, 0, 1)] * 19, chained=True), 0.5, rationed=True) == [[1, 0]]


def test_a_near_repeat_is_one_of_a_run_at_the_level_or_above():
    entries = [run([0.2, 0.2], 0, 1), run([0.4, 0.4], 1), failed([0.6, 0.6], 0)]
    designs = np.array([[0.29, 0.11], [0.4, 0.45], [0.6, 0.65], [0.2, 0.31], [np.nan, np.nan]])
    near = state_of(entries, costs=THREE, dim=2).near_repeats(designs, 0.1)
    assert near.astype(int).tolist() == [[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 0, 0], [0, 0, 0]]
    assert not state_of(entries, costs=THREE, dim=2, noisy=True).near_repeats(designs, 0.1).any()
    for space in (Box([mfbo.Integer(0, 100)]), pool(0, 50, 51, 100)):
        u = space.encode(np.array([[50.0], [51.0]]))
        assert not state_of([run(u[0], 1, 1)], space=space).near_repeats(u[1:], 0.1).any()


def test_new_designs_are_rounded_as_the_solver_gets_them():
    state = state_of([run(0.1234, 0, 1)], precisions={"x0": Precision(decimals=2)})
    np.testing.assert_array_equal(state.rounded(np.array([[0.1234], [0.5678], [np.nan]])), [[0.1234], [0.57], [np.nan]])


@pytest.mark.parametrize(
    ("values", "modelled"),
    [
        ({1: 1}, [0, 1, 2, 3]),
        ({0: 1, 1: np.nan}, [0, 2, 3]),
        ({1: np.nan, 2: 1}, [2, 3]),
        ({0: np.nan}, [3]),
        ({1: 1, 3: np.nan}, [1, 2, 3]),
    ],
)
def test_a_cheap_level_that_never_reports_an_output_is_left_out_of_its_model(values, modelled):
    state = state_of([run(0.5, level, value) for level, value in values.items()], costs=(1, 2, 3, 4))
    assert state.modelled_levels(0, [0, 1, 2, 3]) == modelled


@pytest.mark.parametrize(
    ("strategy", "options", "sizes"),
    [
        ("cost-weighted-ei", {"dim": 2}, [15, 3]),  # for 1.5 top-level runs
        ("cost-weighted-ei", {"costs": (0.03, 1), "dim": 2}, [20, 3]),  # 10 per input
        ("cost-weighted-ei", {"costs": (0.02, 1), "dim": 2}, [25, 3]),  # for half of one
        ("cost-weighted-ei", {"costs": (0.001, 1), "dim": 2}, [40, 3]),  # 20 per input
        ("cost-weighted-ei", {"costs": (0.001, 1), "dim": 11}, [200, 3]),
        ("cost-weighted-ei", {"costs": (0.1, 0.6), "dim": 2}, [9, 3]),  # which floating point makes 8.999...
        ("cost-weighted-ei", {"costs": (0.9, 1)}, [3, 3]),
        ("cost-weighted-ei", {"costs": (0.2, 2), "budget": 12, "dim": 2}, [11, 2]),  # six eighths of 15
        ("cost-weighted-ei", {"budget": 2}, [3, 1]),
        ("cost-weighted-ei", {"costs": (0.05, 0.1, 1), "dim": 4}, [30, 7, 3]),
        ("cost-weighted-ei", {"costs": (0.05, 0.06, 1), "dim": 2}, [20, 9, 3]),
        ("step-or-stop", {"costs": (0.05, 0.1, 1), "dim": 4}, [34, 5, 3]),  # a climb costs 1.15
        ("step-or-stop", {"costs": (1,), "dim": 3}, [8]),
        ("ego", {"dim": 2}, [0, 6]),
        ("ego", {"dim": 5}, [0, 10]),
        ("ego", {"costs": (1, 2), "budget": 18, "dim": 5, "chained": True}, [3, 3]),
        ("ego", {"budget": 1}, [0, 1]),
        ("auto", {"costs": (1,)}, [4]),
        ("auto", {"costs": (0.05, 0.1, 1), "dim": 4}, [15, 0, 0]),
        ("auto", {}, [6, 0]),
        ("auto", {"costs": (0.3, 1)}, [5, 0]),
        ("auto", {"costs": (0.9, 1)}, [2, 0]),
        ("auto", {"chained": True}, [10, 1]),
    ],
)
def test_the_size_of_the_initial_design(strategy, options, sizes):
    assert STRATEGIES[strategy].initial_sizes(state_of(strategy=strategy, **options)) == sizes


def test_the_initial_design_is_nested_and_counts_the_runs_that_exist():
    whole = initial_design(state_of(costs=THREE), [4, 0, 2])
    assert [each.level for each in whole] == [0, 0, 0, 0, 2, 2]
    assert {each.u[0] for each in whole[4:]} < {each.u[0] for each in whole[:4]}
    assert pairs(initial_design(state_of(whole[:3], costs=THREE), [4, 0, 2])) == pairs(whole[3:])
    assert initial_design(state_of(whole, costs=THREE), [3, 0, 2]) == []
    others = [run(0.3, 1, 1, origin="added"), run(7, 1, 1, origin="added", inside=False), run(0.9, 0, 1)]
    around = initial_design(state_of(others), [3, 2])
    assert [each.level for each in around] == [0, 0, 0, 1]
    assert (0.3, 0) in pairs(around)


def test_a_space_filling_run_is_the_furthest_permitted_one():
    rng, entries = np.random.default_rng(0), [run(0, 0, 1), run(0.3, 0, 1), failed(1, 0)]
    assert pairs([space_filling_run(state_of(entries), 1, rng)]) == [(pytest.approx(0.65, abs=1 / 64), 1)]
    assert pairs([space_filling_run(state_of(entries, space=pool(0, 0.1, 0.3, 0.8, 1)), 0, rng)]) == [(0.8, 0)]
    assert space_filling_run(state_of(entries, space=pool(0, 0.3, 1)), 0, rng) is None
    assert space_filling_run(state_of(entries, chained=True), 1, rng).u[0] in (0, 0.3)
    spent = [run(0.1, 0, 1)] * 10
    assert space_filling_run(state_of(spent), 0, rng)
    assert space_filling_run(state_of(spent), 0, rng, rationed=True) is None
    assert space_filling_run(state_of([*spent, run(0.2, 0)]), 0, rng) is None


def test_a_design_that_climbs_is_continued():
    entries = [
        run(0.1, 1, 1),
        run(0.1, 0, 1),
        run(0.2, 1, 1, origin="initial"),
        run(0.3, 2, 1),
        run(7, 1, 1),
        failed(0.4, 1),
    ]
    state = state_of(entries, "ego-cokriging", costs=THREE)
    assert pairs([continued_run(state), continued_run(state, any_origin=True)]) == [(0.1, 2), (0.2, 2)]
    assert pairs(plan(state_of(entries, "ego-cokriging", costs=THREE, initial=[0] * 3), 1, no_models).runs) == [
        (0.1, 2)
    ]
    assert continued_run(state.after(run(0.1, 2))) is None


def test_a_plan_takes_the_initial_design_first_and_stops_with_the_budget():
    assert [each.level for each in plan(state_of(initial=[2, 1]), 3, no_models).runs] == [0, 0, 1]
    assert [each.level for each in plan(state_of(initial=[9, 1], budget=1.2), 9, no_models).runs] == [0, 0, 1]
    assert [
        each.level for each in plan(state_of([], "ego-cokriging", initial=[9, 1], budget=1.1), 9, no_models).runs
    ] == [0, 1]


def test_no_model_is_fitted_when_nothing_can_be_run():
    finished = runs([0, 1], 1, float)
    assert not plan(state_of(finished, space=pool(0, 1), initial=[0, 0]), 1, no_models).runs
    assert not plan(state_of([*finished, failed(0.5, 0)], space=pool(0, 0.5, 1), initial=[0, 0]), 1, no_models).runs
    assert not plan(state_of(finished, "step-or-stop", budget=1.05, initial=[0, 0]), 1, no_models).runs


def abandoned(history, peers=(-1, 0, 1, 2), level=0, checkpoints=(10, 20)):
    """With the run, the default peers have the median 0 and the spread 2, so far behind is below -20."""
    entries = [*(run(k, level, value) for k, value in enumerate(peers)), run(0.5, level, history[-1], curves=[history])]
    return [each.abandoned for each in with_divergence(entries, checkpoints)] == [False] * len(peers) + [True]


def test_a_run_diverges_if_it_is_far_behind_at_a_new_low_and_its_steps_grow():
    def history(start=0, step=1, low=-21):
        return [start, 0, 0, 0, step, 0, step, low, 0, -5]

    assert abandoned(history())
    assert abandoned([each + 50 for each in history()], peers=(49, 50, 51, 52))
    assert not abandoned(history(low=-20))
    assert abandoned(history(start=-20))
    assert not abandoned(history(start=-21))
    assert abandoned(history(step=10))
    assert not abandoned(history(step=10.5))
    assert not abandoned(history(low=-99), peers=(-1, 0, 1))
    assert not abandoned(history(low=-99), peers=(-1, 0, 1, np.nan))
    assert not abandoned(history(), level=1)
    assert abandoned([0, 0, 0, 1, 0, -99, -5])
    assert not abandoned([0, 0, 1, 0, -99, -5])


def test_a_history_joins_a_designs_runs_and_then_counts_with_its_worst_recent_value():
    peers = [run(k, level, value, 7) for k, value in enumerate((-1, 0, 1, 2)) for level in (0, 1)]
    steps = [run(0.5, 1, -5, 7, curves=[[-30, 0, -5], [7]]), run(0.5, 0, 1, 7, curves=[[0, 0, 0, 0, 1, 0, 1], [7]])]
    late, early, *_ = with_divergence([*steps, *peers, run(0.6, 0)], (7, 10, 20))
    assert (late.abandoned, late.values, late.curves, early.abandoned) == (True, [-30, 7], [[], [7]], False)
