"""Saved surrogates, and those of campaigns."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import mfbo
from tests.helpers import FORRESTER, drive, histories

FIXTURES = Path(__file__).parents[1] / "fixtures"
NEW = {"x": [0.13, 0.5, 0.92], "kind": ["a", "b", "a"]}


@pytest.fixture(scope="module")
def surrogate():
    """With a warp, a non-linear link, a category, and designs that are not nested."""
    low, top = np.linspace(0, 1, 30), np.linspace(0.01, 0.98, 12)
    X = [{"x": low}, {"x": top, "kind": ["a", "b"] * 6}]
    return mfbo.Surrogate(link="nonlinear").fit(X, [np.exp(9 * np.sin(9 * low)), np.sin(9 * top) ** 2 + [0, 1] * 6])


def test_a_saved_surrogate_predicts_the_same_in_a_new_process(surrogate, tmp_path):
    surrogate.save(tmp_path / "saved.json")
    script = f"import mfbo, sys; s = mfbo.Surrogate.load(sys.argv[1]); print(*s.predict({NEW}), *s.interval({NEW})[1])"
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "saved.json"], text=True)
    expected = np.r_[surrogate.predict(NEW), surrogate.interval(NEW)[1]]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=1e-10)
    assert pickle.loads(pickle.dumps(surrogate)).summary() == surrogate.summary()
    assert [path.name for path in tmp_path.iterdir()] == ["saved.json"]


@pytest.mark.parametrize("name", ["v1", "v2-histories", "v2-condensed", "v3", "v4", "v4-campaign"])
def test_a_stored_surrogate_predicts_what_it_did_when_it_was_saved(name):
    saved = mfbo.Surrogate.load(FIXTURES / f"surrogate-{name}.json")
    expected = json.loads((FIXTURES / f"surrogate-{name}-predictions.json").read_text())
    found = [saved.predict(expected["X"]), *saved.interval(expected["X"])]
    np.testing.assert_allclose(found, expected["predictions"], rtol=1e-5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-50], "cut short"),
        (lambda text: b"\x80\x04pickle", "not a saved surrogate"),
        (lambda text: text.replace(b'"version": 4', b'"version": 99'), "Upgrade mfbo"),
        (lambda text: text.replace(b'"version": 4', b'"version": 2'), "checksum"),
        (lambda text: text.replace(b'"checksum"', b'"check"'), "checksum"),
        (lambda text: text.replace(b'"y": [1.0', b'"y": [2.0', 1), "has changed since it was saved"),
        (lambda text: text.replace(b'"theta"', b'"thota"'), "damaged"),
    ],
)
def test_files_that_cannot_be_used(surrogate, tmp_path, spoil, message):
    path = tmp_path / "saved.json"
    surrogate.save(path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        mfbo.Surrogate.load(path)


def test_a_file_that_was_only_laid_out_anew_still_loads(surrogate, tmp_path):
    path = tmp_path / "saved.json"
    surrogate.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), newline="\r\n")
    np.testing.assert_allclose(mfbo.Surrogate.load(path).predict(NEW), surrogate.predict(NEW), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("v1", ["model", 1]),
        ("v1", ["model", 0, "draws", 5]),
        ("v1", ["model", 0, "draws", 5, "theta", 0]),
        ("v1", ["model", 1, "prior", "shape"]),
        ("v1", ["data", "y", 0]),
        ("v1", ["inputs", "variables", 1]),
        ("v2-histories", ["warp"]),
        ("v2-histories", ["levels", 0]),
        ("v2-condensed", ["condensed"]),
        ("v2-condensed", ["model", 0, "scatter"]),
        ("v2-condensed", ["model", 1, "frame", "width", 1]),
        ("v3", ["model", 1]),
    ],
    ids=str,
)
def test_a_missing_part_is_reported_on_loading(name, place, tmp_path):
    content = holder = json.loads((FIXTURES / f"surrogate-{name}.json").read_text())
    for key in place[:-1]:
        holder = holder[key]
    del holder[place[-1]]
    (tmp_path / "saved.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"saved.json is damaged: .* fit the surrogate again"):
        mfbo.Surrogate.load(tmp_path / "saved.json")


@pytest.mark.parametrize("maximize", [False, True])
def test_a_campaigns_surrogate_takes_its_variables_and_levels(maximize):
    bounds = {"rate": mfbo.Real(1e-4, 1, log=True), "size": mfbo.Categorical([4, 1, 2])}
    campaign = mfbo.Campaign(bounds, [1, 2, 3], 20, levels=["a", "b", "c"], objective="loss", maximize=maximize)
    assert campaign.result().surrogate is None
    for k, rate in enumerate(np.geomspace(1e-4, 1, 15)):
        design = {"rate": rate, "size": [4, 1, 2][k % 3]}
        campaign.add(design, "a", np.log10(rate) + design["size"])
        if k % 2:
            campaign.add(design, "c", 2 * np.log10(rate) + 2 * design["size"] + 1)
    result = campaign.result()
    assert result.surrogate.predict(result.x) == pytest.approx([result.fun], abs=1e-3)
    assert result.surrogate.predict({"size": 2, "rate": 0.002}) == pytest.approx([2 * np.log10(0.002) + 5], abs=0.05)
    assert result.surrogate.predict([0.01, 1], level=2) == pytest.approx([-1], abs=0.05)  # a position, as in `x`
    with pytest.raises(ValueError, match=r"those with runs, \[0, 2\]"):
        result.surrogate.predict(result.x, level=1)


@pytest.mark.parametrize("model", ["ar1", "markovian", "space-time"])
def test_a_campaigns_surrogate_is_of_the_model_that_it_names(model, tmp_path):
    if model == "space-time":
        x, _, table = histories(12)
        options = {"candidates": x, "checkpoints": [10, 40], "budget": 150, "progress": False, "seed": 0}
        result = mfbo.minimize(lambda u, a, b: table[(x == u).all(1), a:b], **options)
    else:
        x = np.array([[0.11], [0.57]])
        result = drive(mfbo.Campaign([(0, 1)], [0.1, 0.9], 5, model=model, seed=0), FORRESTER)
    result.surrogate.save(tmp_path / "saved.json")
    expected = result.model.target().posterior(torch.tensor(x)).mean[:, 0]
    np.testing.assert_allclose(mfbo.Surrogate.load(tmp_path / "saved.json").predict(x), expected, atol=5e-3)
