import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import mfbo
from tests.helpers import FORRESTER, drive

LINE = {"bounds": [(0, 1)], "costs": [0.1, 0.9], "budget": 5, "seed": 0}


def test_there_is_no_result_until_a_top_level_run_has_finished():
    campaign = mfbo.Campaign(**LINE)
    assert (campaign.result().x, campaign.result().fun, campaign.result().model) == (None, None, None)
    campaign.tell(campaign.ask()[0], -1e9)
    result = campaign.result()
    assert (result.x, result.fun, result.cost, len(result.history)) == (None, None, 0.1, 1)


@pytest.mark.parametrize("strategy", ["auto", "step-or-stop", "cost-weighted-ei", "ego-cokriging", "ego"])
def test_asking_ahead_of_results_repeats_nothing_and_keeps_to_the_budget(strategy):
    campaign, asked = mfbo.Campaign(**LINE, strategy=strategy), []
    while (trials := campaign.ask(2 if asked else 3)) or campaign.pending():
        asked += trials
        assert sum(LINE["costs"][trial.level] for trial in asked) <= 5 + 1e-9
        trial = campaign.pending()[0]
        campaign.tell(trial.id, FORRESTER[trial.level](trial.x))
    assert len({(trial.x[0], trial.level) for trial in asked}) == len(asked)
    assert campaign.result().fun is not None


@pytest.mark.parametrize(
    ("costs", "budget", "strategy"), [([0.1, 0.9], 0.9, "auto"), ([0.1, 0.2], 0.3, "step-or-stop")]
)
def test_the_smallest_budget_still_buys_a_result(costs, budget, strategy):
    result = drive(mfbo.Campaign([(0, 1)], costs, budget, strategy=strategy, seed=0), FORRESTER)
    assert result.fun is not None
    assert result.cost == budget


def test_a_wrong_tell_changes_nothing():
    campaign = mfbo.Campaign(**LINE)
    first, second = campaign.ask(2)
    campaign.tell(first, 1.0)
    foreign = mfbo.Campaign(**{**LINE, "seed": 1}).ask(2)[1]
    wrong = [
        (first, 2.0, "already"),
        (7, 2.0, "not one"),
        (foreign, 2.0, "not one"),
        (second, "2", "a number"),
        (second, [1, 2], "one number"),
    ]
    for trial, y, message in wrong:
        with pytest.raises(ValueError, match=message):
            campaign.tell(trial, y)
    with pytest.raises(ValueError, match="`cost`"):
        campaign.tell(second, 2.0, cost=-1)
    assert ([run.y for run in campaign.result().history], campaign.pending()) == ([1.0], [second])


def test_measured_costs_are_charged_and_the_budget_can_be_raised():
    campaign = mfbo.Campaign(**LINE)
    first, second = campaign.ask(2)
    campaign.tell(first, 1.0, cost=2.5)
    campaign.fail(second, "diverged", cost=2.0)
    assert (campaign.result().cost, campaign.result().history[1].reason, campaign.ask()) == (4.5, "diverged", [])
    campaign.budget = 6
    assert drive(campaign, FORRESTER).fun is not None


def test_a_noisy_top_level_is_judged_by_the_posterior_mean():
    campaign, untold, x = mfbo.Campaign(**LINE, noisy=True), mfbo.Campaign(**LINE), np.linspace(0, 1, 41)
    y = 4 * (x - 0.3) ** 2 + 0.2 * np.random.default_rng(0).normal(size=41)
    y[26] = y.min() - 0.01
    for design, value in zip(x, y, strict=True):
        campaign.add([design], 1, value)
        untold.add([design], 1, value)
    assert untold.result().fun == y.min()
    assert "noisy=True" in untold.result().summary()
    assert campaign.result().x[0] == pytest.approx(0.3, abs=0.1)
    assert campaign.result().fun == pytest.approx(0, abs=0.15)


def test_the_result_is_feasible():
    campaign = mfbo.Campaign({"a": (0, 1)}, [1], 5, objective="drag", constraints={"lift": (1, None)})
    campaign.add({"a": 0.1}, 0, {"drag": 0.0, "lift": 0.5})
    assert campaign.result().x is None
    campaign.add([0.2], "0", (3.0, 1.0))
    assert campaign.result().best.outputs == {"drag": 3.0, "lift": 1.0}


def test_histories_at_checkpoints():
    campaign = mfbo.Campaign([(0, 1)], checkpoints=[2, 5], budget=100)
    for x, history in enumerate([[3, 2, 1], [5, 4, 3, 2, 1], 1, [3, np.nan]]):
        campaign.add([x / 4], 1, history)
    assert [(run.y, len(run.curve)) for run in campaign.result().history] == [(1, 3), (1, 5), (1, 1), (None, 2)]
    with pytest.raises(ValueError, match="iterations 3 to 5, or 1 to 5"):
        campaign.add([1.0], 1, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(({"costs": [cost, 1]}, "`costs` must be a finite number above 0") for cost in (0, -1, np.nan)),
        ({"costs": [0.1, 0.2, 0.9]}, "`costs` has 3 entries and `functions` has 2"),
        ({"costs": None}, "`costs` must be a list"),
        ({"budget": 0.5}, "`budget` is 0.5, below the 0.9"),
        ({"budget": 0.95, "strategy": "step-or-stop"}, "below the 1 "),
        ({"budget": np.inf}, "`budget`"),
        ({"bounds": [(1, 0)]}, "`bounds`.*low below high"),
        ({"bounds": (0, 1)}, "`bounds`"),
        ({"candidates": [[0.5]]}, "either `bounds`"),
        ({"bounds": None, "candidates": [[0.5], [np.nan]]}, "`candidates` has NaN or infinity in row 1"),
        ({"strategy": "best"}, "`strategy` must be one of"),
        ({"model": "gp"}, "`model` must be one of"),
        ({"model": "space-time"}, "needs `checkpoints`"),
        ({"levels": ["a"]}, "`levels`"),
        ({"constraints": {"c": (1, 0)}}, "`constraints`"),
        ({"input_constraints": LinearConstraint([[1]], 2, 3)}, "No design"),
        ({"seed": -1}, "`seed`"),
        ({"workers": 0}, "`workers`"),
        ({"initial": [3]}, "`initial`"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(change, message, tmp_path):
    calls = []
    with pytest.raises(ValueError, match=message):
        mfbo.minimize([calls.append] * 2, **{**LINE, **change}, path=tmp_path / "study.db")
    assert not calls
    assert not list(tmp_path.iterdir())


def test_falling_costs_get_a_warning():
    with pytest.warns(UserWarning, match="order may be reversed"):
        mfbo.Campaign([(0, 1)], [0.9, 0.1], 5)


def test_importing_changes_no_random_state():
    script = """
import random, numpy, torch
def states(): return random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
before = states(), torch.get_default_dtype(), torch.get_num_threads()
import mfbo.acquisition, mfbo.models, mfbo.problems
print(before == (states(), torch.get_default_dtype(), torch.get_num_threads()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\n"
