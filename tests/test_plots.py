import matplotlib.pyplot as plt
import numpy as np
import pytest

import mfbo
from mfbo import plots
from mfbo.models import SpaceTimeGP
from tests.helpers import at, histories, moments


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_progress_steps_down_through_the_feasible_top_level_runs():
    campaign = mfbo.Campaign([(0, 1)], [1, 2], 20, constraints={"c": (0, None)})
    for x, (level, y) in enumerate(
        [(0, (-9, 1)), (1, (5, 1)), (1, (0, -1)), (1, (np.nan, 1)), (1, (3, 1)), (1, (4, 1))]
    ):
        campaign.add([x / 6], level, y, cost=1 + level)
    assert plots.progress(campaign.result()).axes[0].lines[0].get_xydata().tolist() == [
        [3, 5],
        [9, 3],
        [11, 3],
        [11, 3],
    ]


def test_slices_and_cross_validation_draw_the_models_numbers(case):
    line = plots.slices(case.model, [0.3, 0.6]).axes[1].lines[2]
    np.testing.assert_allclose(line.get_ydata(), moments(case.model, at(np.c_[[0.3] * 200, line.get_xdata()], 8))[0])
    np.testing.assert_allclose(
        plots.cross_validation(case.model).axes[0].lines[0].get_xydata()[:, 1], case.model.cross_validate().mean
    )


def test_forecasts_run_from_where_a_run_stopped_to_its_limit():
    x, limits, table = histories()
    model = SpaceTimeGP.from_histories(x, [*table[:11], table[11, :15]]).fit()
    history, forecast = plots.histories(model, runs=3).axes[0].lines[:2]
    np.testing.assert_allclose(forecast.get_xydata()[0], history.get_xydata()[-1], atol=0.01)
    assert forecast.get_ydata()[-1] == pytest.approx(limits[11], abs=0.05)
