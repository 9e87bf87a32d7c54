import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import mfbo
from tests.helpers import BOWL, bowl, drive

SQUARE = {"bounds": [(0, 1), (0, 1)], "costs": [0.2, 1], "budget": 10, "seed": 0}
OVEN = {"bounds": {"temp": (0, 300), "time": (0, 300)}, "costs": [1], "budget": 9, "objective": "waste"}
ROWS = {
    "series": pd.Series,
    "frame": lambda row: pd.DataFrame([row]),
    "polars": lambda row: pl.DataFrame([row]),
    "itertuples": lambda row: next(pd.DataFrame([row]).itertuples()),
    "named tuple": lambda row: namedtuple("Row", row)(**row),
    "record": lambda row: pd.DataFrame([row]).to_records(index=False)[0],
}


@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
def test_rows_are_matched_by_label(row):
    campaign = mfbo.Campaign(**OVEN, constraints={"crust": (0, None)})
    campaign.add(row({"time": 20, "temp": 200}), 0, row({"crust": 5.0, "waste": 1.0}))
    campaign.tell(campaign.ask()[0], row({"crust": 6.0, "waste": 2.0}), x=row({"time": 10, "temp": 100}))
    assert [(run.x.tolist(), run.outputs) for run in campaign.result().history] == [
        ([200, 20], {"waste": 1, "crust": 5}),
        ([100, 10], {"waste": 2, "crust": 6}),
    ]
    with pytest.raises(ValueError, match="exactly the variables"):
        campaign.add(row({"time": 20, "temperature": 200}), 0, [1, 5])


def test_labels_that_match_nothing_get_a_warning_and_costs_are_matched_too():
    with pytest.warns(UserWarning, match="read as \\['temp', 'time'\\] in that order"):
        mfbo.Campaign(**OVEN).add(pd.Series({"t": 20, "T": 200}), 0, 1.0)
    campaign = mfbo.Campaign([(0, 1)], pd.Series({"fine": 1, "coarse": 0.1}), 5, levels=["coarse", "fine"])
    campaign.tell(campaign.ask()[0], 1.0)
    assert campaign.result().cost == 0.1


def samples(count=30):
    rng = np.random.default_rng(0)
    columns = {"sample_no": np.arange(count) + 100, "name": [f"A-{k:03}" for k in range(count)]}
    return columns | {"time": rng.random(count), "material": ["wood", "steel", "glass"] * (count // 3)}


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_pool_has_labels_and_categories(kind, tmp_path):
    columns, seen = samples(), []

    def run(design):
        seen.append(design["name"])
        return (design["time"] - 0.5) ** 2 + (design["material"] != "steel")

    options = {"candidates": kind(columns), "costs": [1], "budget": 14, "path": tmp_path / "a.db", "progress": False}
    result = mfbo.minimize(run, **options, seed=0)
    row = min(range(1, 30, 3), key=lambda k: abs(columns["time"][k] - 0.5))
    assert seen == [run.labels["name"] for run in result.history]
    best = mfbo.Campaign.load(tmp_path / "a.db").result().best
    assert (best.index, best.params) == (row, {"time": columns["time"][row], "material": "steel"})
    assert best.labels == {"sample_no": 100 + row, "name": f"A-{row:03}"}
    assert result.surrogate.predict(best.params)[0] == pytest.approx(best.y, abs=1e-3)
    assert result.model.posterior(result.model.train_inputs[0][:1]).mean.item() == pytest.approx(
        result.history[0].y, abs=1e-3
    )


def test_a_frame_of_numbers_gives_designs_that_are_arrays_and_have_names():
    frame = pd.DataFrame({"time": [1.0, 2.0], "temp": [5.0, 6.0]}, index=["first", "second"])

    def run(x):
        x = pickle.loads(pickle.dumps(x))
        assert (x["time"], x["temp"]) == (x[0], x[1]) == tuple(x)
        return np.sum(x**2)

    best = mfbo.minimize(run, candidates=frame, costs=[1], budget=2, progress=False).best
    assert (best.params, best.labels, best.y) == ({"time": 1, "temp": 5}, {"index": "first"}, 26)


def test_which_columns_are_labels_can_be_stated_and_unclear_ones_get_a_warning():
    def variables(candidates, **options):
        return list(mfbo.Campaign(candidates=candidates, costs=[1], budget=3, **options).ask()[0].params)

    counted = {"teeth": np.arange(1, 31), "ID": np.linspace(0.1, 0.4, 30)}
    with pytest.warns(UserWarning, match="'teeth' counts the rows"):
        assert variables(counted) == ["teeth", "ID"]
    assert variables(counted, labels=["teeth"]) == ["ID"]
    with pytest.warns(UserWarning, match="differs from an earlier row only in the labels"):
        variables({"id": [1, 2, 3], "a": [0.5, 0.5, 1]})
    with pytest.warns(UserWarning, match="'Steel' and 'steel' are taken for different"):
        assert variables({"a": ["steel", "Steel", "steel"], "b": [1, 2, 3], "notes": ["new", None, None]}) == ["a", "b"]
    with pytest.raises(ValueError, match="column 'a', row 2: '3,O' is not a finite number"):
        variables({"a": ["1.5", "2.5", "3,O"]})


@pytest.mark.parametrize(
    "space",
    [
        {"bounds": [(0.5, 1), (0, 1)]},
        {"input_constraints": LinearConstraint([[1, 0]], 0.5, np.inf)},
        {"input_constraints": NonlinearConstraint(lambda x: x[0] ** 2, 0.25, np.inf)},
        {"bounds": None, "candidates": [[a, b] for a in np.linspace(0.5, 1, 11) for b in np.linspace(0, 1, 21)]},
    ],
    ids=["bounds", "linear", "non-linear", "pool"],
)
def test_a_run_outside_the_space_informs_the_model_and_never_wins(space):
    campaign = mfbo.Campaign(**SQUARE | {"budget": 3.8} | space, initial=[4, 2])
    with pytest.warns(UserWarning, match="Run 0 is outside the search space"):
        campaign.add([0.3, 0.4], 1, 0.0)
    assert campaign.result().x is None
    result = drive(campaign, BOWL)
    assert result.fun == min(run.y for run in result.history[1:] if run.level) >= bowl([0.5, 0.4]) - 1e-8
    assert result.history[-1].origin == "chosen"
    assert result.surrogate.predict([0.3, 0.4])[0] == pytest.approx(0, abs=1e-3)


def test_a_run_in_the_wrong_units_does_not_spoil_the_search():
    campaign = mfbo.Campaign(**SQUARE)
    with pytest.warns(UserWarning, match="x0 is 300, and should be from 0 to 1"):
        campaign.add([300, 400], 1, 0.0)
    assert 0 < drive(campaign, BOWL).fun < 3e-3


def test_a_number_that_could_be_a_choice_or_its_position_gets_a_warning():
    campaign = mfbo.Campaign({"cores": mfbo.Categorical(np.array([1, 2, 4])), "a": (0, 1)}, [1], 5)
    with pytest.warns(UserWarning, match=r"the choice 4, and not as the choice 2\..*Ordered"):
        campaign.add([2, 0.5], 0, 1.0)
    campaign.add({"cores": 2, "a": 0.5}, 0, 2.0)
    assert [run.params["cores"] for run in campaign.result().history] == [4, 2]
    with pytest.warns(UserWarning, match="read as a position"):
        campaign.result().surrogate.predict([2, 0.5])


def test_steps_ordered_values_and_constants(tmp_path):
    bounds = {
        "thickness": mfbo.Real(0, 1, step=0.05),
        "gauge": mfbo.Ordered([0.1, 0.25, 0.4, 0.9]),
        "fixed": (0.4, 0.4),
        "fluid": mfbo.Categorical(["air"]),
        "even": mfbo.Integer(2, 7, step=2),
    }
    campaign = mfbo.Campaign(**SQUARE | {"bounds": bounds, "budget": 14}, path=tmp_path / "a.db")
    campaign.add([np.float32(0.15), 0.25, 0.4, "air", 2], 0, BOWL[0]([0.15, 0.25]))
    result = drive(mfbo.Campaign.load(tmp_path / "a.db"), BOWL)
    assert {run.params["thickness"] for run in result.history} <= {k / 20 for k in range(21)}
    assert {tuple(run.params.values())[2:] for run in result.history} <= {(0.4, "air", n) for n in (2, 4, 6)}
    assert (result.x[:2].tolist(), result.notes) == ([0.3, 0.4], [])
    assert result.surrogate.predict(result.best.params)[0] == pytest.approx(0, abs=1e-3)
    with pytest.warns(UserWarning, match="in steps of 0.05"):
        campaign.add([0.31, 0.4, 0.4, "air", 2], 1, -1.0)
    assert campaign.result().fun == 0


def test_steps_under_a_linear_equality():
    bounds = [mfbo.Real(0, 1, step=0.1), mfbo.Real(0, 1, step=0.25), (0.2, 0.2)]
    campaign = mfbo.Campaign(bounds, [1], 9, input_constraints=LinearConstraint([[1, 1, 1]], 1.2, 1.2), seed=0)
    assert sorted(run.x[0] for run in drive(campaign, [bowl]).history) == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("strategy", "cheap"),
    [
        ("auto", BOWL[0]),
        ("step-or-stop", lambda x: {"y": BOWL[0](x)}),
        ("cost-weighted-ei", lambda x: [BOWL[0](x), None]),
    ],
)
def test_only_the_top_level_reports_a_constraint_and_an_extra_output(cheap, strategy):
    def fine(x):
        return {"y": bowl(x), "stress": 1e8 * (2 - x[0]), "moment": 2 * x[1], "solver": "v2"}

    result = drive(
        mfbo.Campaign(**SQUARE | {"budget": 12}, constraints={"stress": (None, 1.5e8)}, strategy=strategy),
        [cheap, fine],
    )
    assert ({run.status for run in result.history}, result.notes) == ({"done"}, [])
    assert result.best.outputs == fine(result.x)
    assert result.fun == pytest.approx(bowl([0.5, 0.4]), abs=0.03 if strategy == "auto" else 0.2)
    assert "best y" in result.summary()


def test_a_cheap_level_may_report_only_a_constraint():
    functions = [lambda x: {"lift": x[0]}, lambda x: {"y": bowl(x), "lift": x[0]}]
    result = drive(mfbo.Campaign(**SQUARE | {"budget": 12}, constraints={"lift": (0.5, None)}), functions)
    assert (result.history[0].y, result.notes) == (None, [])
    assert result.fun == pytest.approx(bowl([0.5, 0.4]), abs=0.03)
    assert "best y" in result.summary()


@pytest.mark.parametrize(
    ("level", "y", "message"),
    [
        (1, {"y": 1}, "lacks 'stress'"),
        (0, {"y": 1, "Stress": 2}, "lacks 'stress', and has 'Stress'"),
        (0, {"drag": 1, "stress": 2}, "lacks 'y'"),
        (0, {}, "lacks 'y'"),
        (0, {"y": 1, "y_se": -1}, "standard error"),
    ],
)
def test_a_misspelt_output_does_not_pass_for_a_missing_one(level, y, message):
    with pytest.raises(ValueError, match=message):
        mfbo.Campaign(**SQUARE, constraints={"stress": (None, 1)}).add([0, 0], level, y)


@pytest.mark.parametrize("model", ["auto", "ar1"])
def test_a_reported_standard_error_is_that_runs_noise(model):
    campaign = mfbo.Campaign([(0, 1)], [1], 20, model=model)
    for x in np.linspace(0, 1, 9):
        campaign.add([x], 0, {"y": (x - 0.25) ** 2, "y_se": 1e-3})
    campaign.add([0.8], 0, {"y": -1.0, "y_se": 2.0})
    campaign.add([0.55], 0, {"y": 0.12, "y_se": 1e-3})  # 0.03 off the parabola, and to be believed
    result = campaign.result()
    assert result.x == [0.25]
    np.testing.assert_allclose(result.surrogate.predict([[0.8], [0.55]]), [0.55**2, 0.12], atol=0.025)


def test_no_run_breaks_a_non_linear_constraint(tmp_path):
    rule = NonlinearConstraint(lambda x: x["x0"] * x[1], -np.inf, 0.08)
    mfbo.Campaign(**SQUARE, input_constraints=rule, path=tmp_path / "a.db")
    with pytest.raises(ValueError, match="input_constraints="):
        mfbo.Campaign.load(tmp_path / "a.db")
    result = drive(mfbo.Campaign.load(tmp_path / "a.db", input_constraints=rule), BOWL)
    assert max(run.x.prod() for run in result.history) <= 0.08 + 1e-12
    assert result.fun < min(bowl([a, 0.08 / a]) for a in np.linspace(0.1, 0.5, 999)) + 3e-3


def test_a_tiny_feasible_region_is_found_and_an_empty_one_refused():
    def ball(radius):
        return NonlinearConstraint(lambda x: np.linalg.norm(x - 0.7), -np.inf, radius)

    trials = mfbo.Campaign([(0, 1)] * 5, [1], 30, input_constraints=ball(0.03), seed=0).ask(10)
    assert len({trial.x.tobytes() for trial in trials if np.linalg.norm(trial.x - 0.7) <= 0.03}) == 10
    with pytest.raises(ValueError, match="No design"):
        mfbo.Campaign([(0, 1)] * 5, [1], 30, input_constraints=ball(-1))
    with pytest.raises(ValueError, match="For an equality"):
        mfbo.Campaign([(0, 1)], [1], 30, input_constraints=NonlinearConstraint(np.sum, 1, 1))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_runs_as_a_data_frame(library):
    campaign = mfbo.Campaign(candidates=samples(6), costs=[0.1, 1], budget=5, levels=["coarse", "fine"], seed=0)
    first, second, _ = campaign.ask(3)
    campaign.tell(first, {"y": 1.5, "moment": 2, "level": "high"})
    campaign.fail(second, "no mesh")
    frame = campaign.result().to_frame(library)
    top = {name: frame[name].to_list()[0] for name in frame.columns}
    assert top.pop("started") <= top.pop("ended")
    assert pd.isna(top.pop("reason"))
    own = {"id": 0, "level": "coarse", "status": "done", "cost": 0.1, "feasible": True}
    assert top == own | first.params | first.labels | {"y": 1.5, "moment": 2, "output_level": "high"}
    assert (len(frame), frame["reason"].to_list()[1]) == (2, "no mesh")
