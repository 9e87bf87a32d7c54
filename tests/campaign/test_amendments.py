import pickle
from datetime import UTC, datetime

import numpy as np
import pytest

import mfbo
from tests.helpers import BOWL, bowl, drive

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # a model that fails to fit
SQUARE = {"bounds": [(0, 1), (0, 1)], "costs": [0.2, 1], "budget": 10, "seed": 0}
NAMED = {
    **SQUARE,
    "budget": 7,
    "bounds": {"a": (0, 1), "skin": mfbo.Categorical(["wood", "steel"])},
    "levels": ["coarse", "fine"],
}


def test_a_typo_is_corrected_and_what_it_replaced_is_kept(tmp_path):
    campaign, before = mfbo.Campaign(**SQUARE, path=tmp_path / "a.db"), datetime.now(UTC)
    campaign.add([0.8, 0.8], 1, -8.2)
    campaign.add([0.3, 0.4], 1, 0.1)
    campaign.correct(campaign.result().best, 0.82)
    reloaded = mfbo.Campaign.load(tmp_path / "a.db")
    assert ([run.y for run in reloaded.result().history], reloaded.result().fun) == ([0.82, 0.1], 0.1)
    (amendment,) = reloaded.amendments()
    assert (amendment.action, amendment.id, amendment.before["y"]) == ("correct", 0, -8.2)
    assert before <= amendment.time <= datetime.now(UTC)


def test_a_correction_changes_only_what_it_names():
    campaign = mfbo.Campaign(**SQUARE, constraints={"lift": (1, None)})
    campaign.add([0.1, 0.2], 1, {"y": 3, "lift": 0.2, "note": "ok"}, cost=1)
    campaign.correct(0, {"lift": 2})
    campaign.correct(0, 4, cost=0.5)
    campaign.correct(0, x=[0.2, 0.1])
    run = campaign.result().best
    assert (run.outputs, run.cost, run.x.tolist()) == ({"y": 4, "lift": 2, "note": "ok"}, 0.5, [0.2, 0.1])
    with pytest.raises(ValueError, match="lacks 'lift', and has 'Lift'"):
        campaign.correct(0, {"Lift": 3})
    campaign.correct(0, np.nan)
    assert campaign.result().history[0].status == "failed"
    campaign.correct(0, [1, 2])
    assert (campaign.result().fun, campaign.result().best.reason) == (1, None)


def test_a_campaign_with_a_typo_corrected_halfway_ends_as_well_as_one_without():
    campaign = mfbo.Campaign(**SQUARE | {"budget": 5})
    campaign.add([0.8, 0.8], 1, -8.2)
    assert drive(campaign, BOWL).fun == -8.2
    campaign.correct(0, bowl([0.8, 0.8]))
    campaign.budget = 10
    assert 0 <= drive(campaign, BOWL).fun < 3e-3  # ten random runs end at 0.07


def test_widening_a_bound_finds_an_optimum_that_lay_outside():
    campaign = mfbo.Campaign(**SQUARE | {"bounds": [(0.6, 1), (0, 1)], "budget": 6})
    assert drive(campaign, BOWL).fun >= bowl([0.6, 0.4])
    campaign.revise(bounds=[(0, 1), (0, 1)])
    campaign.budget = 14
    assert drive(campaign, BOWL).fun < 3e-3


def test_narrowing_keeps_the_runs_and_moves_the_result_inside():
    campaign = mfbo.Campaign(**SQUARE | {"budget": 6})
    made = len(drive(campaign, BOWL).history)
    with pytest.warns(UserWarning, match="runs are now outside"):
        campaign.revise(bounds={"x0": (0.6, 1)})
    campaign.budget = 12
    result = drive(campaign, BOWL)
    assert all(run.x[0] >= 0.6 for run in result.history[made:])
    assert result.fun == pytest.approx(bowl([0.6, 0.4]), abs=3e-3)


def test_a_removed_run_is_refunded_and_is_no_failure():
    campaign = mfbo.Campaign(**SQUARE)
    first, second, third = campaign.ask(3)
    campaign.fail(first, "licence server down")
    campaign.tell(second, 1.0)
    for each in (first, second.id, third):
        campaign.remove(each)
    assert (campaign.result().history, campaign.result().cost, campaign.pending()) == ([], 0, [])
    (again,) = campaign.ask()
    assert (again.id, again.x.tolist()) == (3, first.x.tolist())
    with pytest.raises(ValueError, match="has been removed"):
        campaign.tell(third, 1.0)


def test_a_failed_run_is_offered_again_and_charged_once():
    campaign = mfbo.Campaign(**SQUARE)
    first, second = campaign.ask(2)
    campaign.fail(first, "licence server down")
    with pytest.raises(ValueError, match="Only a failed run"):
        campaign.retry(second)
    campaign.retry(first.id)
    assert campaign.ask(2)[0] == first
    assert first not in campaign.ask(2)
    campaign.tell(first, 1.0)
    assert (campaign.result().cost, campaign.amendments()[0].before["reason"]) == (0.2, "licence server down")


def test_a_trial_is_told_with_the_design_that_was_run():
    campaign = mfbo.Campaign(**NAMED)
    (trial,) = campaign.ask()
    campaign.tell(trial, 1.0, x={"a": 0.25, "skin": "steel"})
    campaign.correct(trial, 2.0)
    assert [(run.params, run.y) for run in campaign.result().history] == [({"a": 0.25, "skin": "steel"}, 2.0)]
    assert campaign.amendments()[0].before["params"] == trial.params


@pytest.mark.parametrize(
    ("levels", "costs"),
    [
        (["new", "coarse", "fine"], [0.1, 0.2, 1]),
        (["coarse", "new", "fine"], [0.2, 0.5, 1]),
        (["coarse", "fine", "new"], [0.2, 1, 2]),
    ],
)
def test_a_level_and_a_choice_are_added_under_pending_trials(levels, costs, tmp_path):
    campaign = mfbo.Campaign(**NAMED, path=tmp_path / "a.db")
    campaign.add({"a": 0.5, "skin": "steel"}, "fine", 3.0)
    trials = campaign.ask(2)
    changes = {
        "bounds": {"a": (0, 1), "skin": mfbo.Categorical(["steel", "glass", "wood"])},
        "levels": levels,
        "costs": costs,
    }
    with pytest.raises(mfbo.CampaignFileError, match="revise"):
        mfbo.Campaign(**NAMED | changes, path=tmp_path / "a.db")
    mfbo.Campaign.load(tmp_path / "a.db").revise(**changes)
    for trial in trials:  # through the object that was opened before
        campaign.tell(trial, trial.params["a"])
    reopened = mfbo.Campaign(**NAMED | changes, path=tmp_path / "a.db")
    expected = [({"a": 0.5, "skin": "steel"}, "fine"), *((trial.params, "coarse") for trial in trials)]
    assert [(run.params, run.level_name) for run in reopened.result().history] == expected
    result = drive(reopened, [lambda x: x[0] + 2.5 * (x[1] == 0) - (x[1] == 1)] * 3)
    assert (result.best.level_name, result.best.params["skin"]) == (levels[-1], "glass")


def test_a_level_without_a_name_is_placed_by_its_cost():
    campaign = mfbo.Campaign(**SQUARE, initial=[4, 2])
    campaign.add([0.1, 0.1], 0, 1.0)
    campaign.add([0.1, 0.1], 1, 2.0)
    with pytest.raises(ValueError, match="not clear which level is new"):
        campaign.revise(costs=[0.1, 0.3, 0.9])
    campaign.revise(costs=[0.05, 0.2, 0.5, 1])
    assert [run.level for run in campaign.result().history] == [1, 3]


def test_a_new_checkpoint_leaves_a_pending_trial_its_iterations():
    campaign = mfbo.Campaign([(0, 1)], checkpoints=[2, 6], budget=40, initial=[1, 1], seed=0)
    campaign.tell(campaign.ask()[0], [3, 2])
    (trial,) = campaign.ask()
    campaign.revise(checkpoints=[2, 4, 6])
    assert [(each.level, each.start, each.stop) for each in campaign.pending()] == [(2, 2, 6)]
    campaign.tell(trial, [1.5, 1.2, 1.1, 1.0])
    assert (campaign.result().fun, campaign.result().cost) == (1.0, 6)


def test_limits_costs_and_directions_are_revised():
    campaign = mfbo.Campaign(**SQUARE, constraints={"lift": (1, None)})
    for x, (y, lift, moment) in enumerate([(1, 0.5, 0), (2, 1.5, 9), (3, 2.5, 0)]):
        campaign.add([x / 3, 0], 1, {"y": y, "lift": lift, "moment": moment}, cost=1)
    for changes, best in [
        ({"constraints": {"moment": (None, 5)}}, 3),
        ({"constraints": {"lift": (0, None)}}, 1),
        ({"constraints": {"lift": (1, 2), "moment": None}}, 2),
        ({"constraints": {"lift": None}, "maximize": True, "costs": {"1": 2}}, 3),
    ]:
        campaign.revise(**changes)
        assert (campaign.result().fun, campaign.result().cost) == (best, 3)
    assert campaign.amendments()[-1].before["costs"] == [0.2, 1]
    with pytest.warns(UserWarning, match="3 top-level runs did not report 'mass'"):
        campaign.revise(constraints={"mass": (None, 1)})
    assert campaign.result().best is None


def test_a_pair_keeps_a_variables_kind_and_a_pool_can_grow():
    campaign = mfbo.Campaign({"ribs": mfbo.Integer(1, 3), "rate": mfbo.Real(0.1, 1, log=True)}, [1], 9, seed=0)
    campaign.revise(bounds={"ribs": (4, 9)})
    assert {type(trial.params["ribs"]) for trial in campaign.ask(3)} == {int}
    pool = mfbo.Campaign(candidates={"a": [1.0, 2.0]}, costs=[1], budget=9, seed=0)
    drive(pool, [lambda x: x[0]])
    pool.revise(candidates={"a": [0.0, 2.0, 1.0]})
    assert (drive(pool, [lambda x: x[0]]).best.index, pool.result().cost) == (0, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"b": (0, 1)}}, "must keep the variables"),
        ({"bounds": [(0, 1)]}, "an entry for each"),
        ({"bounds": {"skin": mfbo.Categorical(["wood", "glass"])}}, "Run 0 would lose its design"),
        ({"bounds": {"a": mfbo.Real(0.1, 1, log=True)}}, "must be a positive number"),
        ({"levels": ["fine", "coarse"]}, "keep the order"),
        ({"levels": ["fine"], "costs": [1]}, "cannot take a level away"),
        ({"levels": ["a", "coarse", "fine"]}, "one per cost"),
        ({"costs": [0.2, 11]}, "`budget`"),
        ({"constraints": {"lift": None}}, "no 'lift' to drop"),
        ({"checkpoints": [1, 2]}, "cannot add `checkpoints`"),
    ],
)
def test_a_revision_that_would_lose_something_changes_nothing(changes, message, tmp_path):
    campaign = mfbo.Campaign(**NAMED, path=tmp_path / "a.db")
    campaign.add({"a": 0.0, "skin": "steel"}, "fine", 3.0)
    before = campaign.path.read_bytes()
    with pytest.raises(ValueError, match=message):
        campaign.revise(**changes)
    assert campaign.path.read_bytes() == before


def test_a_result_survives_pickling():
    campaign = mfbo.Campaign(candidates={"name": ["A-1", "A-2"], "a": [1.0, 2.0]}, costs=[1], budget=9, seed=0)
    result = drive(campaign, [lambda x: x[0]])
    assert pickle.loads(pickle.dumps(result)).best.params["name"] == "A-1"
