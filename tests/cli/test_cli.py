import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import mfbo
from tests.cli.conftest import PROBLEM
from tests.helpers import FORRESTER

RUNS = "höhe,ribs,skin,level,drag,lift\n0.5,2,wood,coarse,1.5,-0.25\n1234.5,3,1e3,=fine,-2e-3,4\n"
EXPECTED = [([0.5, 2, 0], 0, {"drag": 1.5, "lift": -0.25}), ([1234.5, 3, 1], 1, {"drag": -0.002, "lift": 4})]


def stored(path="p.db"):
    return [(each.x.tolist(), each.level, each.outputs) for each in mfbo.Campaign.load(path).result().history]


def test_a_whole_campaign_from_the_shell(run):
    Path("f.toml").write_text("budget = 4\ncosts = [0.1, 0.9]\nseed = 0\n[variables]\nx = [0, 1]\n")
    run("init f.toml")
    while (reply := run("ask f.db -n 2 --json"))[0] == 0:
        for trial in json.loads(reply[1]):
            assert run(f"tell f.db {trial['id']} {FORRESTER[trial['level']](trial['x']):.17e}")[0] == 0
    assert reply[:2] == (3, "[]\n")
    status = json.loads(run("status f.db --json")[1])
    assert status["best"]["y"] == min(values["y"] for _, level, values in stored("f.db") if level)
    assert run("budget f.db 5")[0] == run("ask f.db -n 9")[0] == 0
    assert run("ask f.db")[0] == 4
    for kind in ("progress", "slices", "cross-validation"):
        assert run(f"plot f.db {kind}")[0] == 0
        assert Path(f"{kind}.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("tell p.db 0 1.5 Lift=2", 2, "lacks 'lift'"),
        ("tell p.db 0 1,5 lift=2", 2, "'1,5' is not a number"),
        ("tell p.db 0 1 drag=2", 2, "each of: drag, lift"),
        ("tell p.db 9 1 lift=2", 2, "Trial 9"),
        ("tell p.db 0", 2, "--failed"),
        ("status missing.db", 5, "Check the path"),
        ("status p.toml", 5, "no campaign file"),
        ("add p.db missing.csv", 2, "No such file"),
        ("export p.db p.db", 2, "will not be overwritten"),
        ("plot p.db slices", 2, "no model to plot"),
        ("budget p.db -3", 2, "`budget`"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(run, command, code, message):
    run("ask p.db")
    before = Path("p.db").read_bytes()
    found, _, error = run(command)
    assert (found, error.count("\n"), Path("p.db").read_bytes()) == (code, 1, before)
    assert message in error


def test_help_tell_status_and_asks_that_need_no_model_do_not_import_torch(run):
    run("ask p.db")
    script = """
import contextlib, sys
from mfbo._cli.main import main
with contextlib.suppress(SystemExit):
    main(["--help"])
commands = ["tell p.db 0 -1e-3 lift=2", "status p.db", "ask p.db", "budget p.db 1.1", "ask p.db"]
print([main(command.split()) for command in commands], "torch" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("[0, 0, 0, 0, 4] False\n")


@pytest.mark.parametrize(
    "saved",
    [
        *(RUNS.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        RUNS.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        RUNS.replace(",", "\t").replace("-2e-3", "\u22122D-3").encode(),
        ("Wing study, 2024\n\n" + RUNS.replace("\n", "\n,,,\n\n")).encode(),
        RUNS.upper().replace(",", " , ").encode(),
        RUNS.replace("\n", ",\r")
        .replace("0.5", '"0,5"')
        .replace("1.5", '"1,5"')
        .replace("-0.25", '"-0,25"')
        .replace("1234.5", '"1234,5"')
        .encode(),
    ],
)
def test_tables_as_people_save_them(run, saved):
    Path("runs.csv").write_bytes(saved)
    assert run("add p.db runs.csv")[0] == 0
    assert json.loads(run("add p.db runs.csv --json")[1]) == {"added": 0, "skipped": 2}
    assert stored() == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RUNS + "1,2.5,wood,coarse,1,1\n", "line 4: ribs must be a whole number"),
        (RUNS + "1,2,iron,coarse,1,1\n", "line 4: skin must be one of"),
        (RUNS + "1,2,wood,medium,1,1\n", "line 4: level must be one of"),
        (RUNS + ",2,wood,coarse,1,1\n", "line 4: höhe is empty"),
        (RUNS + "1,2,wood,coarse,1,5,1\n", "line 4: more cells"),
        (RUNS + '"1,5",2,wood,coarse,1,1\n', "line 4: höhe: '1,5' is not a number"),
        (RUNS.split("\n")[0] + '\n"1,234",2,wood,coarse,1,1\n', "line 2: '1,234' may have"),
        (RUNS.replace("lift", "thrust"), "line 1: the header has no column 'lift'"),
        (RUNS.replace("lift", "lift,Lift ").replace("lift", "LIFT"), "is there twice"),
        ("", "empty"),
        (RUNS + "1,2,wood,coarse,1,1\n" * 10_000, "limit is 10,000 rows"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_table_names_the_line_and_adds_nothing(run, text, message):
    Path("runs.csv").write_text(text, encoding="utf-8")
    code, _, error = run("add p.db runs.csv")
    assert (code, stored()) == (2, [])
    assert message in error


def test_exported_text_stays_text_and_comes_back(run):
    Path("runs.csv").write_text(RUNS, encoding="utf-8")
    for command in ("add p.db runs.csv", "ask p.db -n 2", "tell p.db 2 --failed '=cmd|x'", "export p.db out.csv"):
        assert run(command)[0] == 0
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert (rows[1]["level"], rows[1]["skin"], rows[1]["drag"], rows[2]["reason"]) == (
        "'=fine",
        "'1e3",
        "-0.002",
        "'=cmd|x",
    )
    assert run("init p.toml copy.db")[0] == run("add copy.db out.csv")[0] == 0
    assert stored("copy.db") == stored()
    assert mfbo.Campaign.load("copy.db").result().history[2].reason == "=cmd|x"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_problem_files_as_people_save_them(run, encoding):
    Path("saved.toml").write_bytes(PROBLEM.replace("budget", "Budget").replace("\n", "\r\n").encode(encoding))
    assert run("init saved.toml --json")[:2] == run("init p.toml --json")[:2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "line 1: `budgte` is not a key of the problem. Write `budget`"),
        ("= 8", "= 8,5", "Write decimals with a point"),
        ('"drag"', "\u201cdrag\u201d", "Use plain quotes"),
        ("[0, 2000]", "[2000, 0]", "line 8: `höhe`"),
        ("lift = {min = -1}", "seed = 1", "Move it above"),
        ("[0.1, 1]", "[0, 1]", "line 3: `costs`"),
        ("seed = 0", "Seed = -1", "line 5: `seed`"),
        ("seed = 0", 'model = "space-time"', "line 5: model="),
        ("{min = -1}", "{min = 2, max = 1}", "line 12: `constraints`"),
        ("budget = 8", "", "bad.toml: `budget`"),
        ("seed = 0", "#" * 2**20, "limit of 1 MB"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_problem_file(run, old, new, message):
    Path("bad.toml").write_text(PROBLEM.replace(old, new), encoding="utf-8")
    code, _, error = run("init bad.toml")
    assert (code, Path("bad.db").exists()) == (2, False)
    assert message in error


def test_a_pool_with_checkpoints(run):
    Path("pool.csv").write_text("Designs\na;b\n0,5;1\n1,5;2\n2,5;0\n")
    Path("c.toml").write_text('budget = 30\ncheckpoints = [3, 5]\ncandidates = "pool.csv"\n')
    run("init c.toml")
    words = dict(word.split("=") for word in shlex.split(run("ask c.db")[1]))
    assert (words["start"], words["stop"], float(words["a"])) == ("0", "3", 0.5 + int(words["index"]))
    assert json.loads(run("tell c.db 0 -3,-2,-1.5 --json")[1])["curve"] == [-3, -2, -1.5]


def test_a_stray_byte_is_reported_and_not_taken_for_a_code_page(run):
    Path("runs.csv").write_bytes(RUNS.encode() + b"\x93")
    assert "line 4: this is not utf-8" in run("add p.db runs.csv")[2]
