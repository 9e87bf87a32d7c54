"""Campaigns with several objectives."""

import numpy as np
import pytest

import mfbo
from mfbo._campaign.results.findings import snapshot_of
from mfbo._campaign.state.pareto import reference_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # a model that fails to fit
GOALS = {"drag": "min", "lift": "max"}
SQUARE = {"bounds": {"a": (0, 1), "b": (0, 1)}, "costs": [0.2, 1], "budget": 12, "objectives": GOALS, "seed": 0}


def wing(x, level=1):
    """The front is `b = 0.5`, where lift is the square root of drag."""
    off = (x[1] - 0.5) ** 2
    return {"drag": x[0] ** 2 + off + 0.1 * (1 - level) * x[1], "lift": (x[0] - off) * (0.8 + 0.2 * level)}


LEVELS = [lambda x, level=level: wing([x["a"], x["b"]], level) for level in range(2)]


def test_the_search_fills_the_front(tmp_path):
    result = mfbo.minimize(LEVELS, **SQUARE, worst={"drag": 1, "lift": 0}, path=tmp_path / "a.db", progress=False)
    drag, lift = np.array([[run.outputs[name] for name in GOALS] for run in result.pareto]).T
    # The whole front dominates 2/3, and the best five points on it 0.586.
    assert np.diff(np.minimum(np.r_[drag, 1], 1)) @ lift.clip(0) > 0.55
    assert mfbo.Campaign.load(tmp_path / "a.db").result().pareto == result.pareto
    assert result.surrogate_for("lift").predict({"a": 0.4, "b": 0.5}) == pytest.approx([0.4], abs=0.03)
    assert "designs on the front" in result.summary()
    for name in ("x", "fun", "best"):
        with pytest.raises(ValueError, match=r"result\.pareto"):
            getattr(result, name)


@pytest.mark.parametrize("bad", [-1, -1e9])
def test_a_very_bad_run_does_not_move_the_reference_of_the_reports(bad):
    problem = snapshot_of(mfbo.Campaign(**SQUARE).result()).problem
    scores = np.array([[0, 4], [2, 3], [1, 2], [1, 1], [bad, bad]], dtype=float)  # the front is the first two
    assert reference_of(problem, scores).tolist() == pytest.approx([0 - 0.3 * 2, 3 - 0.3 * (4 - 2)])


def test_the_front_is_of_feasible_top_level_runs_and_follows_amendments():
    campaign = mfbo.Campaign(**SQUARE, constraints={"mass": (None, 5)})
    rows = [(1, 1, 1, 0), (1, 2, 3, 0), (1, 2, 2, 0), (1, 0, 9, 6), (0, 0, 9, 0), (1, 3, 3, 0)]
    for k, (level, *outputs) in enumerate(rows):
        campaign.add([k / 9, 0.5], level, outputs)

    def front():
        return [run.id for run in campaign.result().pareto]

    assert front() == [0, 1]
    campaign.correct(1, {"drag": 4, "lift": 3, "mass": 0})
    assert front() == [0, 2, 5]
    campaign.remove(0)
    campaign.revise(constraints={"mass": (None, 7)})
    assert front() == [3]
    campaign.revise(objectives={"drag": "max", "lift": "max"})
    assert front() == [1, 3]
    assert campaign.result().to_frame()["pareto"].sum() == 2


@pytest.mark.parametrize("strategy", ["auto", "step-or-stop"])
def test_a_pool_with_categories_failures_a_constraint_batches_and_three_objectives(strategy):
    x = np.random.default_rng(0).random((60, 2))
    pool, goals = {"a": x[:, 0], "b": x[:, 1], "skin": ["wood", "steel"] * 30}, GOALS | {"price": "min"}
    options = {"objectives": goals, "constraints": {"mass": (None, 0.8)}, "strategy": strategy, "seed": 0}
    campaign = mfbo.Campaign(candidates=pool, costs=[0.3, 1], budget=8, initial=[8, 4], **options)
    while trials := campaign.ask(3):
        for trial in trials:
            a, b, skin = trial.params.values()
            if a > 0.85:
                campaign.fail(trial, "diverged")
            else:
                campaign.tell(trial, wing([a, b], trial.level) | {"price": b + (skin == "steel"), "mass": a + b / 4})
    result = campaign.result()
    top = [run for run in result.history if run.level == 1 and run.outputs.get("mass", 1) <= 0.8]
    scores = np.array([[run.outputs["drag"], -run.outputs["lift"], run.outputs["price"]] for run in top])
    beaten = (scores[:, None] > scores).all(-1).any(1)
    assert {run.id for run in result.pareto} == {run.id for run, lost in zip(top, beaten, strict=True) if not lost}
    assert len({(run.index, run.level) for run in result.history}) == len(result.history)
    assert 6.5 < result.cost <= 8 + 1e-9


def test_a_cheap_level_can_be_good_for_one_objective_and_useless_for_another():
    campaign, rng = mfbo.Campaign(**SQUARE | {"budget": 40}), np.random.default_rng(0)
    for k, x in enumerate(rng.random((30, 2))):
        campaign.add(x, 0, {"drag": 2 * wing(x)["drag"], "lift": np.sin(40 * x[0] * x[1])})
        if k < 12:
            campaign.add(x, 1, wing(x))
    found = campaign.result().levels[0].correlations
    assert found["drag"] > 0.95
    assert abs(found["lift"]) < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": {"drag": "low", "lift": "max"}}, "'min'"),
        ({"objectives": dict.fromkeys("cdefg", "min")}, "four|4"),
        ({"maximize": True}, "`maximize`"),
        ({"worst": {"drg": 1}}, "drg"),
        ({"strategy": "cost-weighted-ei"}, "one objective"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        mfbo.Campaign(**SQUARE | options)


def test_a_result_must_have_every_objective_at_the_top_level():
    campaign = mfbo.Campaign(**SQUARE)
    with pytest.raises(ValueError, match="lift"):
        campaign.add([0.5, 0.5], 1, {"drag": 1.0})
    with pytest.raises(ValueError, match="lift"):
        campaign.add([0.5, 0.5], 1, 1.0)
