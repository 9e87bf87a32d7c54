import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mfbo
from mfbo.tables import read_table
from tests.cli.conftest import PROBLEM

WING = 'budget = 10\nlevels = ["coarse", "fine"]\ncosts = [0.1, 1]\nobjective = "drag"\n[variables]\nspan = [0, 2]\n'


def history(path="w.db"):
    return mfbo.Campaign.load(path).result().history


@pytest.fixture
def add(run):
    Path("w.toml").write_text(WING)
    run("init w.toml")

    def add(text, options="--level fine"):
        Path("runs.txt").write_text(text)
        return run(f"add w.db runs.txt {options}")

    return add


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("status", ["OK", "diverged", "FAIL", "pending"]),
        ("State", ["Completed", "not converged", "Timed-out", "running"]),
        ("converged", ["TRUE", "no", "0"]),
        ("exit code", ["0", "139", "1"]),
    ],
)
def test_runs_that_failed_never_win_and_skipped_rows_are_counted(add, column, words):
    _, text, _ = add(f"span,drag,{column}\n" + "".join(f"{k / 4},{-k},{word}\n" for k, word in enumerate(words)))
    assert [run.status for run in history()] == ["done", "failed", "failed"]
    assert ("2 failed" in text, "skipped 1 pending row" in text) == (True, len(words) == 4)


def test_an_unknown_status_is_refused_by_its_line(add):
    code, _, error = add("span,drag,status\n1,1,ok\n2,1,meh\n")
    assert (code, history()) == (2, [])
    assert "line 3: the status 'meh' is not known" in error


@pytest.mark.parametrize(
    ("numbers", "read", "said"),
    [([1], [1], "1 as fine"), ([1, 2], [0, 1], "1 as coarse, 2 as fine"), ([0, 1], [0, 1], "")],
)
def test_it_says_how_numbers_for_named_levels_were_read(add, numbers, read, said):
    _, _, warning = add("span,drag,level\n" + "".join(f"1,1,{number}\n" for number in numbers), "")
    assert [run.level for run in history()] == read
    assert (said in warning, bool(warning)) == (True, bool(said))


def test_a_row_in_other_units_gets_a_warning_with_its_line(add):
    _, _, warning = add("span,drag\n1.5,2\n1500,1\n")
    assert "line 3: run 1 is outside the search space: span is 1500, and should be from 0 to 2" in warning
    assert mfbo.Campaign.load("w.db").result().fun == 2


@pytest.mark.parametrize(
    "text",
    [
        "%eval_id interface span drag\n1 NO_ID 0.5 2\n2 NO_ID 1.5 nan\n",
        "# a : 1\n# b : (0 0 1)\n# Span    \tDrag\n0.5 \t2\n1.5 \tnan\n",
        "span [m],drag (N),note\n0.5,2,fine\n1.5,,crashed\n",
        "span;drag[N]\nm;N\n0,5;2\n1,5;diverged\n",
    ],
)
def test_solvers_tables_units_and_empty_cells(add, text):
    assert add(text)[0] == 0
    assert [(run.x[0], run.outputs) for run in history()] == [(0.5, {"drag": 2}), (1.5, {})]


def test_a_cheap_level_may_leave_a_constraint_empty_and_other_columns_can_be_kept(run):
    rows = "1,1,wood,coarse,1,,0.1,7\n2,1,wood,=fine,2,3,,8\n3,1,wood,=fine,2,,,9\n"
    Path("runs.csv").write_text("höhe,ribs,skin,level,drag,lift,drag_se,mass\n" + rows, encoding="utf-8")
    run("add p.db runs.csv --extra")
    expected = [{"drag": 1, "drag_se": 0.1, "mass": 7}, {"drag": 2, "lift": 3, "mass": 8}, {}]
    assert [each.outputs for each in history("p.db")] == expected


@pytest.mark.parametrize("label", ["id", "sample_no", "Unnamed: 0", "", "RunID"])
def test_a_pools_labels_are_shown_and_are_no_variables(run, label):
    Path("pool.csv").write_text(f"{label},name,material,t [mm]\n7,A-001,steel,1\n8,A-002,wood,2\n9,A-003,steel,3\n")
    Path("c.toml").write_text('budget = 3\ncosts = [1]\ncandidates = "pool.csv"\n')
    assert "variables material, t; labels" in run("init c.toml")[1]
    line = run("ask c.db")[1]
    (trial,) = mfbo.Campaign.load("c.db").pending()
    assert (f"name=A-00{trial.index + 1}" in line, line.count(" id="), trial.params["t"]) == (True, 0, trial.index + 1)
    Path("lab.csv").write_text("name,y\nA-002,0.5\n")
    run("add c.db lab.csv")
    assert history("c.db")[0].params == {"material": "wood", "t": 2}


@pytest.mark.parametrize(
    "command",
    [
        "tell p.db 0 --cost 0.2 drag=-2e-2 lift=1",
        "--json tell --cost 0.2 p.db 0 -2e-2 lift=1",
        "tell p.db 0 lift=1 --cost=0.2 -2e-2",
    ],
)
def test_options_may_stand_anywhere(run, command):
    run("ask p.db")
    assert run(command)[0] == 0
    assert [(each.y, each.cost) for each in history("p.db")] == [(-0.02, 0.2)]


def test_export_writes_the_format_that_the_name_says_or_nothing(add, run):
    add("span,drag\n0.5,2\n1.5,nan\n")
    for name in ("out.xlsx", "out.tsv", "out.CSV"):
        assert run(f"export w.db {name}")[0] == 0
        assert json.loads(run(f"add w.db {name} --json")[1]) == {"added": 0, "skipped": 2}
    assert (Path("out.xlsx").read_bytes()[:2], read_table("out.xlsx")["span"].tolist()) == (b"PK", [0.5, 1.5])
    run("export w.db out.json")
    assert json.loads(Path("out.json").read_text())[0]["y"] == 2
    assert (run("export w.db w.toml")[0], run("report w.db -o w.toml")[0], Path("w.toml").read_text()) == (2, 2, WING)


def test_init_says_what_it_changes(run):
    run("budget p.db 40")
    assert "budget changes from 40 to 8" in run("init p.toml")[1]
    assert "changes" not in run("init p.toml")[1]


def test_causes_are_given_in_the_shells_terms(run):
    Path("xy.toml").write_text("budget = 3\ncosts = [1]\n[variables]\nx = [0, 1]\ny = [0, 1]\n")
    assert 'Add objective = "NAME"' in run("init xy.toml")[2]
    assert "p.toml is a problem file, and no campaign file. Give p.db." in run("status p.toml")[2]
    assert "p.db is a campaign" in run("init p.db")[2]
    run("ask p.db")
    run("tell p.db 0 1 lift=1")
    assert "Use `mfbo correct`" in run("tell p.db 0 1 lift=1")[2]


def test_amending_from_the_shell(run):
    for command in (
        "ask p.db -n 3",
        "tell p.db 0 -8.2 lift=1 --design ribs=2",
        "tell p.db 1 --failed 'Licence down'",
        "correct p.db 0 0.82",
        "remove p.db 2",
        "retry p.db --reason licence",
    ):
        assert run(command)[0] == 0, command
    assert run("ask p.db")[1].startswith("id=1 ")
    edited = PROBLEM.replace('"coarse",', '"rough", "coarse",').replace("[0.1,", "[0.05, 0.1,").replace("2000", "3000")
    Path("p.toml").write_text(edited, encoding="utf-8")
    code, _, error = run("init p.toml")
    assert (code, "mfbo revise p.toml p.db" in error) == (5, True)
    run("budget p.db 40")
    assert "budget 40\nrevised: variables, costs, levels" in run("revise p.toml")[1]
    (kept,) = history("p.db")
    assert (kept.level, kept.params["ribs"], kept.outputs) == (1, 2, {"drag": 0.82, "lift": 1})
    log = json.loads(run("amendments p.db --json")[1])
    assert [each["action"] for each in log] == ["tell", "correct", "remove", "retry", "revise"]
    assert "correct 0, which replaced:" in run("amendments p.db")[1]


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_names_the_python_that_it_needs_and_leaves_no_broken_environment(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.version_info, sys.version = (3, 9, 0), '3.9.0'\n")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(Path(__file__).parents[2] / name, tmp_path)
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    made = subprocess.run(
        ["make", "demo", f"PYTHON={sys.executable}"], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert ("needs Python 3.11 or newer, and this is 3.9.0" in made.stderr, (tmp_path / ".venv").exists()) == (
        True,
        False,
    )
