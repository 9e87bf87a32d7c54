"""Tables as users have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import mfbo
from tests.helpers import cheap_forrester, forrester, rmse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OFFSETS = {"steel": 0.0, "wood": 1.5, "glass": -1.0}


def table(rows, seed):
    rng = np.random.default_rng(seed)
    skins = np.resize(list(OFFSETS), rows).tolist()
    return pd.DataFrame({"span": rng.uniform(1, 3, rows), "skin": skins, "ribs": rng.integers(2, 9, rows)})


def drag(frame, level=1):
    return (np.sin(2 * frame["span"]) + frame["skin"].map(OFFSETS) + 0.1 * level * frame["ribs"]).rename("drag")


COARSE, FINE, NEW = table(36, 0), table(12, 1), table(20, 2)


def fit(coarse=COARSE, fine=FINE, y=None):
    return mfbo.Surrogate(levels=["coarse", "fine"]).fit([coarse, fine], y or [drag(COARSE, 0), drag(FINE)])


def changed(frame, row, column, value):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


def as_polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


@pytest.fixture(scope="module")
def surrogate():
    return fit()


def test_frames_with_categories_and_designs_that_are_not_nested(surrogate):
    assert rmse(surrogate.predict(NEW), drag(NEW)) < 0.05 * drag(NEW).std()
    np.testing.assert_allclose(surrogate.predict(COARSE, level="coarse"), drag(COARSE, 0), atol=1e-3)
    assert surrogate.summary().startswith("drag as a function of span, skin, ribs")
    importance = surrogate.importance()
    assert importance["skin"] > importance["span"] > importance["ribs"] > 0


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame[["ribs", "skin", "span"]].assign(note="x"),
        lambda frame: frame.astype({"skin": "category", "ribs": "Int64", "span": str}),
        lambda frame: frame.assign(skin=frame["skin"] + " "),
        lambda frame: as_polars(frame[["skin", "ribs", "span"]]),
        lambda frame: as_polars(frame).lazy(),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().tolist(),
    ],
)
def test_every_form_of_a_table_predicts_the_same(surrogate, form):
    np.testing.assert_array_equal(surrogate.predict(form(NEW)), surrogate.predict(NEW))


def test_one_design_and_none(surrogate):
    row = NEW.iloc[3]
    for design in (row.iloc[::-1], row.to_dict(), row.tolist()):
        assert surrogate.predict(design) == pytest.approx(surrogate.predict(NEW)[[3]])
    assert surrogate.predict(NEW[:0]).shape == surrogate.interval(NEW[:0])[1].shape == (0,)


def test_every_form_of_the_training_tables_fits_the_same(surrogate):
    coarse, fine = COARSE.assign(drag=drag(COARSE, 0)), FINE.assign(drag=drag(FINE))
    other = fit(as_polars(coarse[["drag", "ribs", "span", "skin"]][::-1]), fine, y="drag")
    np.testing.assert_array_equal(other.predict(NEW), surrogate.predict(NEW))


def test_arrays_and_tensors_of_one_level():
    x = np.linspace(0, 1, 12)
    expected = mfbo.Surrogate().fit([x[:, None]], [forrester(x)]).predict([[0.3], [0.4]])
    for X, y in ((x, forrester(x).tolist()), (torch.tensor(x)[:, None], torch.tensor(forrester(x))[:, None])):
        np.testing.assert_array_equal(mfbo.Surrogate().fit(X, y).predict([0.3, 0.4]), expected)


@pytest.mark.parametrize(
    "filler", [{}, {"b": 0.5, "c": 0.5}, {"b": np.nan, "c": None}], ids=["absent", "held", "empty"]
)
def test_a_cheap_level_that_lacks_some_inputs(filler):
    def top(frame):
        return forrester(frame["a"]) + 2 * frame["b"] + frame["c"] ** 2

    rng, a = np.random.default_rng(0), np.linspace(0, 1, 20)
    cheap = pd.DataFrame({"a": a, **filler})
    fine, new = (pd.DataFrame(rng.random((rows, 3)), columns=["c", "a", "b"]) for rows in (12, 200))
    surrogate = mfbo.Surrogate().fit([cheap, fine], [cheap_forrester(a), top(fine)])
    assert rmse(surrogate.predict(new), top(new)) < 0.05
    np.testing.assert_allclose(surrogate.predict(cheap, level=0), cheap_forrester(a), atol=1e-3)
    assert "lacks   c, b" in surrogate.summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fine": changed(FINE, 4, "span", np.nan)}, "level fine, column 'span', row 4: the value is missing"),
        ({"coarse": changed(COARSE, 7, "span", "1,5")}, "level coarse, column 'span', row 7: '1,5' is not a finite"),
        ({"fine": changed(FINE, 2, "ribs", "n/a")}, "column 'ribs', row 2: 'n/a'"),
        ({"fine": changed(FINE, 2, "skin", None)}, "column 'skin', row 2: the value is missing"),
        ({"fine": FINE.drop(columns="ribs")}, "level coarse has the column 'ribs', which the top level lacks"),
        ({"coarse": COARSE.rename(columns={"span": "Span"})}, "has the column 'Span'"),
        ({"fine": FINE.assign(name=[f"run {k}" for k in range(12)])}, "column 'name'.*a label"),
        ({"fine": FINE.assign(day=pd.Timestamp("2020-01-01"))}, "column 'day', row 0"),
        ({"fine": FINE.assign(drag=drag(FINE))}, "the output 'drag' among its columns"),
        ({"fine": pd.concat([FINE, FINE["span"]], axis=1)}, "the column 'span' twice"),
        ({"fine": FINE.sort_values("span")}, "Sort both in the same way"),
        ({"coarse": COARSE.to_numpy()[:, :2]}, "level coarse has 2 columns"),
        ({"fine": FINE[:0]}, "level fine has no rows"),
        ({"y": [drag(COARSE), drag(FINE).replace(drag(FINE)[5], np.inf)]}, "`y` of level fine, column 'drag', row 5"),
        ({"y": [drag(COARSE), drag(FINE)[1:]]}, "has 11 rows, and `X` has 12"),
        ({"y": [drag(COARSE), np.ones((12, 2))]}, "one `Surrogate` for each output"),
        ({"y": [drag(COARSE)]}, "`y` has 1 levels, and `X` has 2"),
        ({"y": drag(FINE).tolist()}, "`y` must be a list with the outputs of each"),
        ({"y": "lift"}, "no column 'lift'"),
    ],
)
def test_bad_training_tables(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coarse": FINE, "fine": COARSE, "y": [drag(FINE), drag(COARSE, 0)]}, "coarse has 12 rows.*reversed"),
        ({"fine": changed(FINE, 3, "span", 1500.0)}, "level fine, column 'span', row 3: 1500 is far outside"),
        ({"fine": FINE.assign(span=FINE["span"] * 1000)}, "level fine, column 'span', row .*units"),
        ({"coarse": COARSE.assign(span=COARSE["span"] * 1000)}, "column 'span', row .*units"),
        ({"fine": changed(FINE, 3, "skin", "Steel")}, "column 'skin', row 3: 'Steel' and 'steel'"),
    ],
)
def test_suspicious_training_tables(arguments, message):
    with pytest.raises(UserWarning, match=message):  # as an error, which spares the fit
        fit(**arguments)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (NEW.drop(columns="span"), "no column 'span'"),
        (changed(NEW, 6, "skin", "paper"), "column 'skin', row 6: 'paper' is not one of the categories"),
        (changed(NEW, 6, "span", np.nan)[5:], r"column 'span', row 1 \(index 6\): the value is missing"),
        (as_polars(changed(NEW, 6, "ribs", None)), "column 'ribs', row 6: the value is missing"),
        (np.ones((4, 3)), "column 'skin', row 0: 1.0 is not one"),
        (np.ones((4, 2)), "has 2 columns"),
        ([[1, "wood", 2], [1, "wood"]], "row 1: it has 2 values"),
    ],
)
def test_bad_designs(surrogate, X, message):
    with pytest.raises(ValueError, match=message):
        surrogate.predict(X)


def test_designs_outside_the_data(surrogate):
    with pytest.warns(UserWarning, match="column 'span', row 2: 2000 is far outside the data") as caught:
        surrogate.interval(changed(NEW, 2, "span", 2000.0))
    assert caught[0].filename == __file__
    held = fit(COARSE.assign(load=5), FINE.assign(load=5))
    assert held.importance()["load"] == 0
    with pytest.warns(UserWarning, match="column 'load', row 0: 6.0 is outside the data"):
        held.predict(NEW.assign(load=6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.predict(NEW, level=2), "`level` must be one of"),
        (lambda s: s.interval(NEW, 95), "such as 0.95"),
        (lambda s: s.cross_validate(depth=3), "`depth`"),
        (lambda s: s.cross_validate(13), "`folds`"),
        (lambda s: mfbo.Surrogate().predict(NEW), "Call fit"),
        (lambda s: mfbo.Surrogate(noise="none").fit([0, 1, 0], [1, 2, 3]), "rows 0 and 2: one design has two values"),
        (lambda s: mfbo.Surrogate(warp="log"), "`warp` must be one of"),
        (lambda s: mfbo.Surrogate(noise=["auto"] * 3).fit(FINE, drag(FINE)), "`noise` has 3 entries"),
    ],
)
def test_bad_arguments(surrogate, call, message):
    with pytest.raises(ValueError, match=message):
        call(surrogate)
