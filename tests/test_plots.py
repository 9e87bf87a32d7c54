import matplotlib.pyplot as plt
import numpy as np
import pytest

import mfbo
from mfbo import plots
from mfbo._campaign.results.figures.progress import progress_by_seed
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


def test_each_seed_has_a_panel_that_shows_an_exact_hit_and_allows_for_no_feasible_run():
    def result(*outputs):
        campaign = mfbo.Campaign([(0, 1)], [1], 20, constraints={"c": (0, None)})
        for x, y in enumerate(outputs):
            campaign.add([x / 6], 0, y, cost=1)
        return campaign.result()

    searches = {"hit": result((5, 1), (0, -1), (6, 1), (2, 1)), "miss": result((0, -1))}
    figure = progress_by_seed(dict.fromkeys(range(7, 11), searches), optimum=2)
    figure.draw_without_rendering()
    assert [axes.get_title() for axes in figure.axes] == ["seed 7", "seed 8", "seed 9", "seed 10"]
    hit, miss = figure.axes[-1].lines
    assert (hit.get_xydata().tolist(), len(miss.get_xdata())) == ([[1, 3], [3, 3], [4, 0], [4, 0]], 0)
    low, high = figure.axes[-1].get_ylim()
    assert low < 0 < 3 < high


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


def labels(figure):
    return {each.get_text() for each in figure.legends[0].get_texts()}


def test_progress_shows_and_names_infeasible_runs_and_failures():
    campaign = mfbo.Campaign([(0, 1)], [1], 20, constraints={"c": (0, None)})
    for x, y in enumerate([(5, 1), (0, -1), (np.nan, 1)]):
        campaign.add([x / 3], 0, y, cost=1)
    figure = plots.progress(campaign.result())
    drawn = {line.get_label(): line.get_xydata().tolist() for axes in figure.axes for line in axes.lines}
    assert (drawn["breaks a constraint or bound"], drawn["failed run"]) == ([[2, 0]], [[3, 0]])
    assert {"breaks a constraint or bound", "failed run"} < labels(figure)


def test_slices_shade_constraints_keep_categories_apart_and_share_a_scale():
    bounds = {"a": (0, 1), "skin": mfbo.Categorical(["wood", "steel"])}
    campaign = mfbo.Campaign(bounds, [1], 20, objective="drag", levels=["fine"], constraints={"c": (0.4, None)})
    for k, a in enumerate(np.linspace(0, 1, 10)):
        campaign.add([a, k % 2], 0, (a + 5 * (k % 2), a))
    figure = plots.slices(campaign.result())
    along, among = figure.axes
    (shade,) = along.patches
    assert shade.get_path().get_extents(shade.get_patch_transform()).intervalx == pytest.approx((0, 0.4), abs=0.02)
    assert along.get_ylim() == among.get_ylim()
    assert {line.get_linestyle() for line in among.lines if len(set(line.get_xdata())) > 1} == {"None"}
    assert {"95% interval", "a run on the slice", "breaks a constraint", "the best design"} < labels(figure)
    assert "drag at fine" in plots.cross_validation(campaign.result()).get_suptitle()


def test_the_histories_plot_always_has_the_best_run():
    x, limits, table = histories()
    campaign = mfbo.Campaign([(0, 1)] * 2, checkpoints=[10, 40], budget=99, model="space-time")
    for design, history in zip(x, table, strict=True):
        campaign.add(design, 0, history[:10])
        campaign.add(design, 1, history)
    (best,) = [line for line in plots.histories(campaign.result(), runs=2).axes[0].lines if "best" in line.get_label()]
    np.testing.assert_allclose(best.get_ydata(), table[limits.argmin()])
