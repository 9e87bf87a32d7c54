"""What a result prints of its model, and the surrogate that it hands out."""

import json
import re

import numpy as np
import pytest

import mfbo
from mfbo._campaign.results.levels import correlation_words, worth_words
from mfbo._surrogate.files import _checksum
from mfbo._surrogate.surrogate import contents


@pytest.fixture(scope="module")
def result():
    """The three top-level runs are close, and line up against the cheap level."""
    campaign = mfbo.Campaign([(0, 1)], [0.1, 1], 99, levels=["coarse", "fine"], maximize=True)
    for x in np.r_[np.linspace(0, 1, 15), 0.27, 0.3, 0.33]:
        campaign.add([x], 0, np.sin(6 * x))
    for x, y in ((0.27, 50.0), (0.3, 50.3), (0.33, 50.7)):
        campaign.add([x], 1, y)
    return campaign.result()


def test_the_surrogate_does_not_take_close_runs_for_a_reversed_link(result):
    assert result.surrogate.predict([[0.8]]) < 50  # the cheap level's worst design
    factor, error = map(float, re.search(r"factor of (\S+) \+- (\S+)", result.surrogate.summary()).groups())
    lowest, top = contents(result.surrogate).predictor.levels
    rho = np.array([draw.hyper.rho for draw in top.draws]) * top.best.frame.scale / lowest.best.frame.scale
    assert np.quantile(rho, 0.4) <= factor <= np.quantile(rho, 0.6)
    assert error == pytest.approx(np.ptp(np.quantile(rho, [0.16, 0.84])) / 2, rel=0.1)


def test_a_surrogate_of_an_earlier_campaign_is_fitted_again_with_todays_link(result, tmp_path):
    result.surrogate.save(tmp_path / "new.json")
    content = json.loads((tmp_path / "new.json").read_text())
    content["recipe"]["options"]["links"] = ["alike", "linear", "none"]
    (tmp_path / "old.json").write_text(json.dumps(content | {"checksum": _checksum(content)}))
    old, new = (mfbo.Surrogate.load(tmp_path / name).cross_validate(3).rmse for name in ("old.json", "new.json"))
    assert old == new


def test_the_summary_gives_each_figure_with_its_interval(result):
    level, text = result.levels[0], result.summary()
    assert level.correlation_interval[0] < level.correlation < level.correlation_interval[1]
    assert level.correlation_intervals == {"y": level.correlation_interval}
    assert f"correlation with the top level: {correlation_words(level)}" in text
    assert f"error in y without it: {worth_words(level)}" in text
    assert f"expected: {result.expected_gain:.2g} (probably at most {result.gain_interval[1]:.2g})" in text
    assert "falls where" not in text
    assert (result.levels[1].correlation_interval, result.levels[1].worth_interval) == (None, None)


def test_the_words_for_a_level():
    def level(**figures):
        return mfbo.LevelReport("coarse", 9, 0, 1.0, None, False, **figures)

    assert correlation_words(level()) == worth_words(level()) == ""
    several = level(correlations={"a": -0.001, "b": None, "c": 0.9}, correlation_intervals={"a": (-0.3, 0.25)})
    assert correlation_words(several) == "0.00 in a (probably -0.30 to 0.25) and 0.90 in c"
    assert (
        worth_words(level(worth=150.0, worth_interval=(2.04, 1e3))) == "150.0 times as large (probably 2.0 to 1,000.0)"
    )
    assert worth_words(level(worth=150.0, worth_interval=(101.0, 1e3))) == "over 100 times as large"


def test_a_summary_is_reticent_at_first_and_points_out_a_reversed_level():
    campaign, x = mfbo.Campaign([(0, 1)], [0.1, 1], 99), np.linspace(0, 1, 12)
    for design in x:
        campaign.add([design], 0, -np.sin(9 * design))
    for count, design in enumerate(x, 1):
        campaign.add([design], 1, np.sin(9 * design))
        if count == 2:
            assert "still expected: too early to say" in campaign.result().summary()
    assert "Level 0 falls where the top level rises" in campaign.result().summary()
