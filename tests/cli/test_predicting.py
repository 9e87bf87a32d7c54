import csv
import json
from pathlib import Path

import numpy as np
import pytest

import mfbo


def drag(span, skin):
    return np.sin(3 * span) + 2 * (skin == "steel")


def table(count, scale=1.0, level=None):
    spans, skins = np.linspace(0, 1, count), ["wood", "steel"] * (count // 2)
    return "".join(
        f"{k},{span},{skin},{level + ',' if level else ''}{scale * drag(span, skin)}\n"
        for k, (span, skin) in enumerate(zip(spans, skins, strict=True))
    )


@pytest.mark.parametrize("tables", ["coarse.csv fine.csv", "both.csv"])
def test_tables_in_a_validated_surrogate_out_and_predictions_from_it(run, tables):
    Path("coarse.csv").write_text("id,span [m],skin,drag (N)\n" + table(16, 0.8) + "99,0.5,wood,\n")
    Path("fine.csv").write_text("id,span [m],skin,drag (N)\n" + table(4))
    Path("both.csv").write_text(
        "id,span,skin,level,drag\n" + table(4, level="fine") + table(16, 0.8, "coarse") + "99,0.5,wood,fine,\n"
    )
    fit = json.loads(run(f"fit {tables} -o m.json --json")[1])
    assert (fit["inputs"], fit["levels"], fit["skipped"], fit["ignored"]) == (
        ["span", "skin"],
        ["coarse", "fine"],
        1,
        ["id"],
    )
    assert fit["validation"]["rmse"] < 0.2
    Path("new.csv").write_text("name;Skin;span;drag\n=A1;STEEL;0,25;7\nb;wood;0,6;\n")
    rows = list(csv.DictReader(run("predict m.json new.csv")[1].splitlines()))
    assert [(row["name"], row["skin"], row["span"], row["drag_given"]) for row in rows] == [
        ("'=A1", "steel", "0.25", "7"),
        ("b", "wood", "0.6", ""),
    ]
    for row in rows:
        assert float(row["drag_lower"]) < float(row["drag"]) < float(row["drag_upper"])
        assert float(row["drag"]) == pytest.approx(drag(float(row["span"]), row["skin"]), abs=0.03)
    assert json.loads(run("predict m.json new.csv --level coarse --json")[1])[1]["drag"] == pytest.approx(
        0.8 * np.sin(1.8), abs=0.03
    )


def test_a_campaign_predicts_its_objective_and_its_constraints(run):
    campaign = mfbo.Campaign({"span": (0, 1)}, [1], 9, objective="drag", constraints={"lift": (0, None)}, path="w.db")
    for span in np.linspace(0, 1, 7):
        campaign.add([span], 0, [span**2, 3 - span])
    Path("new.csv").write_text("span\n0.4\n")
    (row,) = json.loads(run("predict w.db new.csv --json")[1])
    assert (row["drag"], row["lift"]) == pytest.approx((0.16, 2.6), abs=0.01)
    for text, message in [("span\n0.4\nwide\n", "line 3"), ("width\n1\n", "no column 'span'")]:
        Path("new.csv").write_text(text)
        assert message in run("predict w.db new.csv")[2]


@pytest.mark.parametrize(
    ("coarse", "options", "message"),
    [
        ("span [mm],drag\n1,2\n3,4\n", "", "span is in mm in coarse.csv, and in m in fine.csv"),
        ("span,drag\n1,2\n3,O.4\n", "", "coarse.csv, line 3"),
        ("span,drag\n1,2\n3,4\n", "--target lift", "no column 'lift'"),
        ("span,drag\n1,2\n3,4\n", "-o fine.csv", "is an input"),
    ],
)
def test_bad_tables_are_refused(run, coarse, options, message):
    Path("coarse.csv").write_text(coarse)
    Path("fine.csv").write_text("span [m],drag\n1,2\n3,5\n")
    code, _, error = run(f"fit coarse.csv fine.csv {options}")
    assert (code, message in error) == (2, True), error


def test_a_surrogate_from_solver_logs(run):
    spans, times = np.linspace(0, 1, 14), np.arange(1, 81)
    for k, span in enumerate(spans):
        values = np.sin(3 * span) + (1 + span) * np.exp(-times / 12)
        rows = "".join(f"{t} {value} 7\n" for t, value in zip(times, values[: 25 if k % 4 else 80], strict=False))
        Path(f"{k}.dat").write_text("# Time Cd Cl\n" + rows)
    Path("runs.csv").write_text("span,log\n" + "".join(f"{span},{k}.dat\n" for k, span in enumerate(spans)))
    assert run("fit runs.csv --histories log --target Cd -o m.json")[0] == 0
    Path("new.csv").write_text("span\n0.2\n0.5\n")
    rows = list(csv.DictReader(run("predict m.json new.csv")[1].splitlines()))
    assert [float(row["Cd"]) for row in rows] == pytest.approx(np.sin([0.6, 1.5]), abs=0.04)  # cut runs are 0.15 off
    Path("3.dat").unlink()
    code, _, error = run("fit runs.csv --histories log --target Cd")
    assert (code, "line 5" in error, "3.dat" in error) == (2, True, True)


@pytest.fixture
def recorded(run):
    bounds = {"span": (0, 1), "skin": mfbo.Categorical(["wood", "steel"])}
    campaign = mfbo.Campaign(bounds, [0.1, 1], 9, objective="drag", path="w.db")
    for span in np.linspace(0, 1, 7):
        for skin in ("wood", "steel"):
            design = {"span": span, "skin": skin}
            campaign.add(design, 0, {"drag": span**2, "nodes": 100 * span})
            campaign.add(design, 1, {"drag": span**2, "mass": 3 * span + (skin == "steel"), "mesher": "v2"})


@pytest.mark.usefixtures("recorded")
def test_one_design_on_the_command_line_and_any_recorded_number(run):
    (row,) = json.loads(run("predict w.db span=0.4 skin=steel --json")[1])
    assert (row["span"], row["drag"], "mass" in row) == (0.4, pytest.approx(0.16, abs=0.01), False)
    (row,) = json.loads(run("predict w.db --of mass Skin=steel span=4e-1 --json")[1])
    assert (row["mass"], "drag" in row) == (pytest.approx(2.2, abs=0.01), False)
    assert "cheaper runs alone" in run("predict w.db span=0.4 skin=wood --of nodes")[2]


@pytest.mark.usefixtures("recorded")
def test_a_design_or_an_output_that_cannot_be_predicted(run):
    for words, message in [
        ("span=0.4", "lacks skin"),
        ("span=0.4 skin=wood span=0.5", "given twice"),
        ("span=0.4 skin=wood ribs=2", "must be one of span, skin"),
        ("span=0,4 skin=wood", "not a number"),
        ("span=nan skin=wood", "span"),
        ("span= skin=wood", "NAME=VALUE"),
        ("span=0.4 skin=iron", "wood, steel"),
        ("span=0.4 skin=wood --of mesher", "drag, nodes, mass"),
        ("span=0.4 skin=wood --of mass --level 0", "level"),
    ]:
        code, _, error = run(f"predict w.db {words}")
        assert (code, message in error) == (2, True), error
