"""Single asks on states that are written down."""

import numpy as np
import pytest
import torch

from mfbo._strategies import STRATEGIES
from mfbo._strategies.chooser import Chooser
from mfbo._strategies.constants import EXPLORATORY_RADIUS, REPEAT_RADIUS
from mfbo._strategies.models import Models
from mfbo._strategies.planner import plan
from mfbo.acquisition import LogCostWeightedEI, LogHypervolumeIndex, LogScreeningIndex, LogStepOrStop, LogTopLevelEI
from mfbo.designs._pool import Pool
from mfbo.problems import Duct
from tests.acquisition.known import KnownModel
from tests.helpers import forrester
from tests.strategies.states import failed, pairs, run, runs, state_of

AUTO = STRATEGIES["auto"]
GRID = np.linspace(0, 1, 21)


def ask(entries, strategy="auto", count=1, costs=(0.1, 1), **options):
    return plan(state_of(entries, strategy, costs, initial=[0] * len(costs), **options), count, Models)


def rising(x):
    return x + 0.05 * np.sin(9 * x)


def known(mean, **options):
    """A `model=` function that ignores the runs."""
    return lambda X, Y: KnownModel(mean, **options)


@pytest.mark.parametrize(
    ("strategy", "kind", "levels"),
    [
        ("auto", LogScreeningIndex, [0, 1]),
        ("step-or-stop", LogStepOrStop, [0, 1]),
        ("cost-weighted-ei", LogCostWeightedEI, [0, 1]),
        ("ego-cokriging", LogTopLevelEI, [0, 1]),
        ("ego", LogTopLevelEI, [1]),
    ],
)
def test_each_strategys_criterion(strategy, kind, levels):
    state = state_of(runs(GRID[::5], 0, rising) + runs(GRID[::10], 1, rising), strategy, model=known(torch.add))
    criterion = STRATEGIES[strategy].criterion(state, Models(), STRATEGIES[strategy].levels(state))
    assert (type(criterion), criterion.levels.tolist()) == (kind, levels)
    assert kind is LogTopLevelEI or criterion.costs.tolist() == [0.1, 1]


def test_several_objectives_take_the_hypervolume():
    state = state_of(runs(GRID[::5], 1, lambda x: [x, -x]), worst=[None, None], model=known(torch.add))
    assert type(AUTO.criterion(state, Models(), [0, 1])) is LogHypervolumeIndex


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_strategy_follows_a_rising_objective_into_a_region_that_fails(strategy):
    """Random runs would land there four times in ten, and these strategies always if they ignored the failures."""
    done = runs(GRID[:13:2], 0, rising, origin="added") + runs(GRID[:13:4], 1, rising, origin="added")
    failures = [failed(x, 1 if strategy == "ego" else 0) for x in (0.65, 0.75, 0.87, 1)]
    assert ask(done, strategy).runs[0].u[0] > 0.65
    assert max(each.u[0] for each in ask(done + failures, strategy, count=3).runs) < 0.65


def test_a_cheap_level_that_succeeds_does_not_vouch_for_the_top():
    done = runs(GRID, 0, rising) + runs(GRID[:13:3], 1, rising)
    assert ask(done).runs[0].u[0] > 0.65
    assert max(each.u[0] for each in ask(done + [failed(x, 1) for x in GRID[[13, 15, 18, 20]]], count=3).runs) < 0.65


@pytest.mark.parametrize(
    ("strategy", "entries", "level"),
    [
        ("auto", [run(0, 0, 1)], 1),
        ("auto", [run(0, 0, 1), run(0.1, 0)], 0),
        ("auto", [run(0, 0, 1), run(0.1, 0, np.nan)], 1),
        ("auto", [run(-1, 1, 1, inside=False), run(-2, 1, 2, inside=False)], 1),
        ("ego", [run(0, 1, 1), run(0.1, 1)], 1),
        ("step-or-stop", [failed(0, 0)], 0),
        ("step-or-stop", [run(0, 0, 1, origin="initial"), run(0.1, 0)], 0),
    ],
)
def test_with_too_few_values_a_run_fills_the_space_and_is_cheap_while_others_are_pending(strategy, entries, level):
    state = state_of(entries, strategy)
    entry = Chooser(STRATEGIES[strategy], state, None).choose(state, np.random.default_rng(0))
    assert (entry.u[0] > 0.98, entry.level) == (True, level)


def test_with_too_few_values_a_design_that_climbs_goes_on():
    assert pairs(ask([run(0.3, 0, 1, origin="initial")], "step-or-stop").runs) == [(0.3, 1)]


def test_a_fit_or_a_search_that_fails_is_reported_and_a_run_is_still_chosen():
    entries = runs(GRID[:9:2], 0, lambda x: -((x - 0.25) ** 2)) + runs(GRID[:9:4], 1, lambda x: -((x - 0.25) ** 2))
    decided = ask(entries, model=lambda X, Y: 1 / 0)
    assert decided.problems == [
        "A model fit failed (ZeroDivisionError: division by zero). Going on with the AR1 model."
    ]
    assert len(decided.runs) == 1
    for options, problems in (
        ({"model": known(lambda x, level: torch.where(x > 0.5, torch.nan, x))}, 1),
        ({"model": known(torch.add), "worst": [np.inf] * 2}, 2),  # no model mends this
    ):
        doubled = [run(each.u, each.level, *each.values * 2) for each in entries]
        decided = ask(doubled, "step-or-stop" if problems == 2 else "ego", **options)
        assert (len(decided.problems), len(decided.runs)) == (problems, 1)
        assert decided.problems[-1].endswith("Going on with space-filling runs.")


def test_the_ration_gives_way_only_if_nothing_else_can_be_run_or_awaited():
    space = Pool(["x"], np.linspace(0, 1, 60)[:, None], {}, {})
    entries = [*runs(space.u[:20, 0], 0, rising), *runs(space.u[:20, 0], 1, rising, origin="added")]
    decided = ask(entries, "step-or-stop", 3, space=space, model=known(lambda x, level: -x, std=0.01), chained=True)
    assert pairs(decided.runs) == pairs([run(space.u[20], 0)])


def test_a_strategy_that_finishes_its_designs_runs_the_next_step_of_the_best():
    entries = [*runs([0, 0.5, 1], 0, rising, origin="initial"), *runs([0, 0.5], 1, rising, origin="initial")]
    options = {"costs": (0.1, 0.2, 1), "model": known(lambda x, level: x, std=0.01, noises=[0] * 3)}
    entries.append(run(0, 2, 0))
    assert pairs(ask(entries, "ego-cokriging", 2, **options).runs) == [(1, 1), (1, 2)]
    options["model"] = known(lambda x, level: -((x - 0.8) ** 2), std=0.01, noises=[0] * 3)
    entries.append(run(0.1, 2, 1))
    assert pairs(ask(entries, "ego", chained=True, **options).runs) == [(pytest.approx(0.8, abs=0.01), 0)]


@pytest.mark.parametrize(
    ("budget", "least", "most"), [(1.9, REPEAT_RADIUS, EXPLORATORY_RADIUS), (2, EXPLORATORY_RADIUS, 0.1)]
)
def test_a_settled_search_moves_away_from_its_runs_unless_the_run_is_its_last(budget, least, most):
    (entry,) = ask(runs([0, 0.5], 1, rising), model=known(lambda x, level: -x, std=1e-5), budget=budget).runs
    assert least <= entry.u[0] < most


@pytest.mark.parametrize(("share", "objectives", "margin"), [(0.9e-4, 1, 0.3), (1.1e-4, 1, None), (0.9e-4, 2, None)])
def test_a_search_is_settled_once_the_gain_is_a_tiny_share_of_the_lead(share, objectives, margin):
    criterion, state = LogTopLevelEI(KnownModel(), best_f=5.0), state_of(costs=(1, 4), worst=[None] * objectives)
    other = AUTO.exploratory_criterion(state, criterion, np.log(5 * share / 4))
    assert (other and other._best.item()) == (margin and pytest.approx(5 + 5 * margin))


def test_cheap_runs_explore_until_something_varies():
    def explores(*entries):
        entry = AUTO.model_free_run(state_of(entries), np.random.default_rng(0))
        return entry is not None and (entry.u[0] > 0.98, entry.level) == (True, 0)

    flat = [run(0, 0, 1, np.nan), run(0.1, 0, 1, np.nan)]
    assert explores(*flat)
    assert explores(*flat, run(0, 1, 2, 0))
    assert not explores(flat[0], run(0, 1, 2, 0))
    assert not explores(*flat, run(0.2, 0, 1, 3))
    assert not explores(*flat * 5)  # the ration is spent


def test_the_levels_in_use_start_at_the_lowest_with_a_run():
    entries, costs = [run(0, 2, 1), run(0, 1)], (1, 2, 3)
    assert AUTO.levels(state_of(entries, costs=costs)) == [1, 2]
    assert AUTO.levels(state_of(entries, costs=costs, chained=True)) == AUTO.levels(state_of(costs=costs)) == [0, 1, 2]
    assert STRATEGIES["cost-weighted-ei"].levels(state_of([run(0, 0, np.nan), run(0, 1, 1)], costs=costs)) == [1, 2]


def test_a_middle_level_needs_no_initial_design():
    """The lowest level has shown all it can, and leaves the top uncertain."""
    entries = runs(GRID, 0, rising, origin="added") + runs(GRID[::7], 2, lambda x: rising(x) + 0.3 * np.sin(8 * x))
    assert ask(entries, costs=(0.01, 0.02, 1), space=Pool(["x"], GRID[:, None], {}, {})).runs[0].level == 1


def unrelated(x):
    return 300 * np.sin(37 * x)


def valley(x):
    return -forrester(x)


@pytest.mark.parametrize("options", [{}, {"limits": [(-1e3, None)]}, {"worst": [None] * 2}], ids=list)
def test_a_level_that_tells_nothing_fades_out_and_one_that_tells_of_any_output_stays(options):
    x = np.linspace(0, 1, 31)

    def decided(*cheap):
        count = len(cheap)
        entries = runs(x[::3], 0, lambda x: [each(x) for each in cheap])
        entries += runs(x[1::3], 0, lambda x: [each(x) for each in cheap])
        return ask(entries + runs(x[::2], 1, lambda x: [valley(x), np.cos(9 * x)][:count]), **options)

    second = [unrelated] if options else []
    useless = decided(unrelated, *second)
    assert (useless.faded, useless.runs[0].level) == ([0], 1)
    assert decided(*second, lambda x: np.cos(9 * x) if options else valley(x)).faded == []


def test_a_level_has_faded_only_after_three_top_level_runs_without_one_of_its_own():
    x = np.linspace(0, 1, 31)
    cheap, top = runs(x, 0, unrelated), runs(x[::2], 1, valley)
    for later, faded in ((2, []), (3, [0])):
        entries = top[:-later] + cheap + top[-later:]
        assert AUTO.faded_levels(state_of(entries), Models()) == faded
    assert AUTO.faded_levels(state_of(cheap + top[:2]), Models()) == []
    assert AUTO.faded_levels(state_of(cheap + top, model="ar1"), None) == []


def test_a_few_close_runs_that_line_up_the_wrong_way_send_no_run_to_the_worst_designs():
    duct = Duct()
    x = (duct.candidates - duct.candidates.min(0)) / np.ptp(duct.candidates, axis=0)
    ranked = duct.speed_std[:, 2].argsort()
    top = ranked[[4, 13, 29, 57]]  # the better the coarse mesh says they are, the worse they are
    assert np.corrcoef(duct.speed_std[top].T)[0, 2] < -0.8
    entries = [run(x[row], 0, -duct.speed_std[row, 0]) for row in np.union1d(range(20), top)]
    entries += [run(x[row], 1, -duct.speed_std[row, 2]) for row in top]
    decided = ask(entries, "ego-cokriging", space=Pool(list(duct.names), x, {}, {}))
    assert (x == decided.runs[0].u).all(1).argmax() in ranked[:240]
