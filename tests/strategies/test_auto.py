"""The rules of the automatic strategy, on outputs that are awkward."""

import pickle

import numpy as np
import pytest
import torch

import mfbo
from mfbo._campaign.campaign import ledger_of
from mfbo._campaign.storage.ledger import added_row
from mfbo._kriging.classifier import SuccessClassifier
from mfbo.designs import nested_design
from tests.helpers import BOWL, FORRESTER, bowl, drive, forrester

cheap_bowl = BOWL[0]
DISTORTIONS = {
    "penalty": lambda y, x: 1e6 if x.sum() > 1.4 else y,
    "decades": lambda y, x: 10 ** (5 * y),
    "plateau": lambda y, x: min(y, 0.15),
}


@pytest.mark.parametrize("distort", DISTORTIONS.values(), ids=DISTORTIONS)
def test_distorted_outputs_hardly_mislead_the_search(distort):
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.9, 1], 5, initial=[0, 0], seed=0)
    functions = [lambda x, f=f: distort(f(x), x) for f in BOWL]
    for level, designs in enumerate(nested_design([(0, 1)] * 2, [40, 6], seed=0)):
        for x in designs:
            campaign.add(x, level, functions[level](x))
    assert bowl(drive(campaign, functions).x) < 0.01  # as one design in a hundred is


def test_five_inputs():
    def top(x):
        return np.square(x - [0.2, 0.7, 0.4, 0.8, 0.3]) @ [3, 2, 2, 1, 1]

    functions = [lambda x: 0.8 * top(x) + 0.1 * x[0] - 0.1 * x[3], top]
    result = drive(mfbo.Campaign([(0, 1)] * 5, [0.1, 1], 8, seed=0), functions)
    assert result.fun < np.quantile(top(np.random.default_rng(0).random((100_000, 5))), 0.001)  # as of 1,000 runs


def test_the_first_top_level_run_goes_where_the_cheap_level_is_good():
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.05, 1], 3, seed=0)
    while not (trial := campaign.ask()[0]).level:
        campaign.tell(trial, cheap_bowl(trial.x))
    assert bowl(trial.x) < 0.1  # a tenth of the box is that good


def test_a_failing_region_that_hides_the_best_values():
    functions = [lambda x, f=f: np.nan if x[0] > 0.6 else f(x) for f in FORRESTER]
    result = drive(mfbo.Campaign([(0, 1)], [0.1, 0.9], 8, seed=0), functions)
    failed = [run for run in result.history if run.status == "failed"]
    assert failed[0].reason == "y is nan"
    assert result.x[0] == pytest.approx(0.1426, abs=0.02)
    assert sum(run.cost for run in failed) < 0.4 / 2 * result.cost  # half of what random runs waste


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
    campaign.budget = 14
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
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.1, 1], 1, initial=[0, 0], seed=0)
    x = np.random.default_rng(0).random((30, 2))
    for design in x:
        campaign.add(design, 0, bowl(design))
    campaign.add(x[0], 0, bowl(x[0]) + 0.01)
    assert bowl(campaign.ask()[0].x) < 0.05
    result = campaign.result()
    result.summary()
    assert not pickle.loads(pickle.dumps(result)).notes


def test_a_large_campaign_asks_the_same_after_a_reload(tmp_path):
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.1, 1], 9, path=tmp_path / "large.db", initial=[0, 0], seed=0)
    rng = np.random.default_rng(0)
    runs = [(x, 0, cheap_bowl(x) + 0.05 * rng.normal(), 0) for x in rng.random((700, 2))]
    ledger_of(campaign).append(lambda problem: [added_row(problem, *run) for run in runs])
    for _ in range(2):
        (trial,) = campaign.ask()
        campaign.tell(trial, bowl(trial.x))
    (tmp_path / "copy.db").write_bytes((tmp_path / "large.db").read_bytes())
    assert mfbo.Campaign.load(tmp_path / "copy.db").ask() == campaign.ask()
