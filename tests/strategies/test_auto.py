"""The rules of the automatic strategy, on outputs that are awkward."""

import pickle

import numpy as np
import pytest
import torch

import mfbo
from mfbo._campaign.campaign import ledger_of
from mfbo._campaign.storage.ledger import added_row
from mfbo._kriging.classifier import SuccessClassifier
from tests.helpers import FORRESTER, drive, forrester


def bowl(x):
    return (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.4) ** 2 + 0.3 * np.sin(4 * (x[0] - 0.3)) ** 2


def cheap_bowl(x):
    return 0.8 * bowl(x) + 0.1 * x[0] - 0.05


DISTORTIONS = {
    "penalty": lambda y, x: 1e6 if x.sum() > 1.4 else y,
    "decades": lambda y, x: 10 ** (5 * y),
    "plateau": lambda y, x: min(y, 0.15),
}


@pytest.mark.parametrize("distort", DISTORTIONS.values(), ids=DISTORTIONS)
def test_distorted_outputs_hardly_slow_the_search(distort):
    functions = [lambda x, f=f: distort(f(x), x) for f in (cheap_bowl, bowl)]
    results = [drive(mfbo.Campaign([(0, 1)] * 2, [0.2, 1], 10, seed=seed), functions) for seed in range(3)]
    assert np.median([bowl(result.x) for result in results]) < 0.003  # ten random runs reach 0.07


def test_five_inputs():
    def top(x):
        return np.square(x - [0.2, 0.7, 0.4, 0.8, 0.3]) @ [3, 2, 2, 1, 1]

    functions = [lambda x: 0.8 * top(x) + 0.1 * x[0] - 0.1 * x[3], top]
    result = drive(mfbo.Campaign([(0, 1)] * 5, [0.1, 1], 8, seed=0), functions)
    assert result.fun < np.quantile(top(np.random.default_rng(0).random((100_000, 5))), 0.001)  # as of 1,000 runs


def test_cheap_runs_explore_until_something_varies():
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.05, 1], 10, initial=[3, 0], seed=0)
    for _ in range(15):
        (trial,) = campaign.ask()
        campaign.tell(trial, 1.0)
    designs = np.array([run.x for run in campaign.result().history if run.level == 0])
    assert len(designs) == 15
    assert torch.pdist(torch.tensor(designs[2:])).min() > 0.1


def test_the_first_top_level_run_goes_where_the_cheap_level_is_good():
    for seed in range(3):
        result = drive(mfbo.Campaign([(0, 1)] * 2, [0.05, 1], 3, seed=seed), [cheap_bowl, bowl])
        assert next(run.y for run in result.history if run.level) < 0.1  # a tenth of the box is that good


def test_a_middle_level_needs_no_initial_design():
    functions = [lambda x: bowl(x) + 0.3 * np.sin(9 * x[0] + 5 * x[1]), lambda x: bowl(x) + 0.02 * x[0], bowl]
    results = [drive(mfbo.Campaign([(0, 1)] * 2, [0.02, 0.2, 1], 8, seed=seed), functions) for seed in range(3)]
    assert np.median([sum(run.level == 1 for run in result.history) for result in results]) >= 3
    assert np.median([result.fun for result in results]) < 0.003


def test_a_useless_lowest_level_does_not_hide_a_good_middle_one():
    functions = [lambda x: np.sin(23 * x[0]) * np.cos(17 * x[1]), lambda x: bowl(x) + 0.01, bowl]
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.02, 0.1, 1], 4, initial=[0, 0, 0], seed=0)
    x = np.random.default_rng(0).random((60, 2))
    for level, count in ((0, 60), (2, 10)):
        for design in x[:count]:
            campaign.add(design, level, 30 * functions[level](design) if not level else bowl(design))
    result = drive(campaign, functions)
    assert [level.dropped for level in result.levels] == [True, False, False]
    assert result.levels[1].runs >= 4


def test_cheap_runs_never_take_much_over_half_the_budget():
    functions = [lambda x: np.sin(23 * x[0]) * np.cos(17 * x[1]), bowl]
    result = drive(mfbo.Campaign([(0, 1)] * 2, [0.125, 1], 9, initial=[6, 0], seed=0), functions)
    levels = np.array([run.level for run in result.history[6:]])
    assert (0.125 * np.cumsum(levels == 0) <= np.cumsum(levels) + 1).all()


def test_a_failing_region_that_hides_the_best_values():
    functions, wasted = [lambda x, f=f: np.nan if x[0] > 0.6 else f(x) for f in FORRESTER], []
    for seed in range(4):
        result = drive(mfbo.Campaign([(0, 1)], [0.1, 0.9], 12, seed=seed), functions)
        failed = [run for run in result.history if run.status == "failed"]
        wasted.append(sum(run.cost for run in failed))
        assert failed[0].reason == "y is nan"
        assert result.x[0] == pytest.approx(0.1426, abs=0.02)
    assert np.mean(wasted) < 1.5


def test_a_cheap_level_that_succeeds_does_not_vouch_for_the_top():
    functions = [FORRESTER[0], lambda x: np.nan if x[0] > 0.6 else forrester(x[0])]
    results = [drive(mfbo.Campaign([(0, 1)], [0.1, 0.9], 14, seed=seed), functions) for seed in range(3)]
    assert np.median([result.fun for result in results]) == pytest.approx(-0.9863, abs=0.01)
    assert np.mean([result.levels[1].failed / result.levels[1].runs for result in results]) < 0.4  # as random runs do


def test_the_chance_of_success_is_calibrated():
    chances, outcomes = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        u, centre = rng.random((340, 2)), rng.random(2)
        works = np.linalg.norm(u - centre, axis=1) > 0.4
        chances.append(SuccessClassifier(u[:40], works[:40]).log_probability(torch.tensor(u[40:])).exp().numpy())
        outcomes.append(works[40:])
    chances, outcomes = np.concatenate(chances), np.concatenate(outcomes)
    assert np.mean((chances > 0.5) == outcomes) > 0.9
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)):
        within = (low <= chances) & (chances <= high)
        assert outcomes[within].mean() == pytest.approx(chances[within].mean(), abs=0.15)


def test_a_search_that_has_settled_repeats_nothing_and_says_so():
    campaign = mfbo.Campaign([(0, 1)], [0.1, 0.9], 3, seed=0)
    early = drive(campaign, FORRESTER)
    assert "little is left" not in early.summary()
    campaign.budget = 20
    late = drive(campaign, FORRESTER)
    designs = np.sort([run.x[0] for run in late.history if run.level])
    assert np.diff(designs).min() >= 1e-4
    assert (np.abs(designs - 0.75725) < 0.01).sum() < len(designs) / 3
    assert late.fun == pytest.approx(-6.02074, abs=1e-3)
    assert late.expected_gain < 0.01
    assert "little is left to gain" in late.summary()


@pytest.mark.parametrize("maximize", [False, True])
def test_the_expected_gain_is_what_is_there_to_gain(maximize):
    sign, x = -1000 if maximize else 1000, np.linspace(0, 1, 21)
    campaign = mfbo.Campaign([(0, 1)], [0.1, 0.9], 5, maximize=maximize)
    assert campaign.result().expected_gain is None
    for each in x:
        campaign.add([each], 0, sign * forrester(each))
    for each in x[[1, 3, 6, 10, 13, 18]]:
        campaign.add([each], 1, sign * forrester(each))
    result = campaign.result()
    assert result.expected_gain == pytest.approx(1000 * 6.02074 - abs(result.fun), rel=0.1)
    assert result.levels[0].worth > 10


def test_roughness_that_both_levels_share_is_used():
    rng = np.random.default_rng(0)
    x = rng.random((200, 1))
    y = 0.5 * np.sin(5 * x[:, 0]) + 0.3 * rng.normal(size=200)
    campaign = mfbo.Campaign(candidates=x, costs=[0.1, 1], budget=3, initial=[0, 0], seed=0)
    for row in range(200):
        campaign.add(x[row], 0, y[row])
    for row in np.argsort(y)[20::40]:
        campaign.add(x[row], 1, y[row] + 0.01 * x[row, 0])
    assert campaign.ask()[0].index == y.argmin()


def test_a_repeat_that_disagrees_is_noise_at_once():
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.1, 1], 9, initial=[0, 0], seed=0)
    x = np.random.default_rng(0).random((30, 2))
    for design in x:
        campaign.add(design, 0, bowl(design))
    campaign.add(x[0], 0, bowl(x[0]) + 0.01)
    assert bowl(next(trial.x for trial in campaign.ask(21) if trial.level)) < 0.05
    result = campaign.result()
    result.summary()
    assert not pickle.loads(pickle.dumps(result)).notes


def test_a_large_campaign_asks_the_same_after_a_reload(tmp_path):
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.1, 1], 9, path=tmp_path / "large.db", initial=[0, 0], seed=0)
    rng = np.random.default_rng(0)
    runs = [(x, 0, cheap_bowl(x) + 0.05 * rng.normal(), 0) for x in rng.random((700, 2))]
    ledger_of(campaign).append(lambda problem: [added_row(problem, *run) for run in runs])
    for _ in range(3):
        (trial,) = campaign.ask()
        campaign.tell(trial, bowl(trial.x))
    (tmp_path / "copy.db").write_bytes((tmp_path / "large.db").read_bytes())
    assert mfbo.Campaign.load(tmp_path / "copy.db").ask() == campaign.ask()
    assert campaign.result().fun < 0.02
