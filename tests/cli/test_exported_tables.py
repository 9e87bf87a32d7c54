"""Whatever `mfbo export` writes, `mfbo add` and `mfbo fit` read as it was meant."""

import csv
import json
import random
from pathlib import Path

import numpy as np
import pytest

import mfbo

NAMES = ["span", "höhe", "T", "t", "cost", "level", "status", "id", "outputs", "mass [kg]", "a,b", "# n", "2", "=x"]
WORDS = ["wood", "1e3", "007", "=1+1", "'=x", "a,b", "a;b", 'say "x"', "n/a", "failed", "# c", "Mar 3", "max", "END"]
EXTRAS = ["converged", "state", "exit_code", "result", "note", "Cost", "run_outputs"]
PIECES = [
    *("\r", "\n", "\r\n", "\t", '"', "'", ",", "," * 30, ";", " ", "=1+1", "#", "é", "\x00", "1,5", "solver failed"),
    *("\n1 2 3\n4 5 6\n", '\nVARIABLES = "a"\n1\n', "\nLoop time of 1\n", "\nid,level,status\n", "\nERROR: diverged"),
]
FILES = ["out.csv", "out.tsv", "out.xlsx", "out.json", "printed"]


def random_text(rng):
    return "".join(rng.choices(PIECES, k=rng.randint(1, 5))) + "x"


def random_problem(rng):
    names = rng.sample(NAMES, 6)
    kinds = [(-1e3, 1e3), mfbo.Integer(1, 9), mfbo.Categorical(rng.sample(WORDS, 3)), mfbo.Categorical([True, 2.5])]
    problem = {"bounds": {name: rng.choice(kinds) for name in names[: rng.randint(1, 3)]}, "budget": 1e6}
    if rng.random() < 0.3:
        problem["objectives"] = {names[3]: "min", names[4]: "max"}
    else:
        problem["objective"] = names[3]
    if rng.random() < 0.5:
        problem["constraints"] = {names[5]: (0, None)}
    if rng.random() < 0.3:
        return problem | {"checkpoints": [3, 8]}
    return problem | {"costs": [0.1, 1], "levels": rng.choice([None, [0.5, 0.25], rng.sample(WORDS, 2)])}


def random_outcome(rng, problem, trial):
    names = list(problem.get("objectives") or [problem["objective"]])
    outcome = {name: rng.choice([1.234, rng.gauss(0, 1) * 10 ** rng.randint(-120, 9)]) for name in names}
    if "checkpoints" in problem:
        outcome = {name: [rng.random() for _ in range(trial.stop - trial.start)] for name in names}
    reported = trial.level or rng.random() < 0.5
    outcome |= {name: rng.gauss(0, 1) if reported else None for name in problem.get("constraints", ())}
    return outcome | {name: rng.choice([False, 3, "failed", random_text(rng)]) for name in rng.sample(EXTRAS, 2)}


def finished_runs(path, names):
    """To the digits that a workbook keeps. Line ends and the spaces around a cell are not kept."""
    return [
        (
            {name: f"{value:.12g}" if isinstance(value, float) else value for name, value in run.params.items()},
            (run.level, run.status, run.curve, (run.reason or "").split()),
            {name: f"{value:.12g}" for name, value in run.outputs.items() if name in names},
        )
        for run in mfbo.Campaign.load(path).result().history
    ]


def assert_reads_back(run, problem, name):
    names = [*problem.get("objectives", [problem.get("objective")]), *problem.get("constraints", ())]
    code, printed, error = run("export first.db" if name == "printed" else f"export first.db {name}")
    assert code == 0, error
    Path("printed").write_text(printed, encoding="utf-8", newline="")
    mfbo.Campaign(**problem, path=f"{name}.db")
    code, _, error = run(f"add {name}.db {name}")
    assert (code, error) == (0, ""), name
    assert finished_runs(f"{name}.db", names) == finished_runs("first.db", names), name


@pytest.mark.parametrize("seed", range(12))
def test_whatever_export_writes_add_reads_back(run, seed):
    rng = random.Random(seed)
    problem = random_problem(rng)
    campaign = mfbo.Campaign(**problem, path="first.db", seed=seed, initial=[8, 4])
    for _ in range(rng.randint(0, 2)):
        for trial in campaign.ask(rng.choice([1, 4])):
            fate = rng.random()
            if fate < 0.6:
                campaign.tell(trial, random_outcome(rng, problem, trial))
            elif fate < 0.9:
                campaign.fail(trial, random_text(rng))
    for name in FILES:
        assert_reads_back(run, problem, name)


def test_a_long_history_reads_back(run):
    problem = {"bounds": {"span": (0, 1)}, "objective": "drag", "checkpoints": [8000, 16000], "budget": 1e6}
    mfbo.Campaign(**problem, path="first.db").add([0.5], 0, np.random.default_rng(0).random(8000))
    limit = csv.field_size_limit()
    assert_reads_back(run, problem, "out.csv")
    assert csv.field_size_limit() == limit


def test_a_carriage_return_starts_no_row(run):
    run("ask p.db")
    mfbo.Campaign.load("p.db").fail(0, "stopped\r=1+1")
    run("export p.db out.csv")
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["reason"] for row in csv.DictReader(file)] == ["stopped\n=1+1"]


@pytest.fixture
def wing(run):
    """An export with two outputs, and variables that are named like its own columns."""
    bounds = {"level": (0, 1), "cost": (0, 1)}
    campaign = mfbo.Campaign(bounds, [1], 99, objective="drag", constraints={"lift": (0, None)}, path="w.db")
    for level, cost in np.random.default_rng(0).random((3, 2)):
        campaign.add([level, cost], 0, {"drag": level + cost, "lift": level * cost, "converged": False})
    run("export w.db w.csv")
    return Path("w.csv")


@pytest.mark.parametrize(("options", "output"), [("", "drag"), ("--target drag", "drag"), ("--target lift", "lift")])
def test_fit_takes_no_output_of_an_export_for_an_input(run, wing, options, output):
    _, text, warning = run(f"fit w.csv --json {options}")
    fit = json.loads(text)
    assert (fit["inputs"], fit["output"], fit["skipped"], warning) == (["level", "cost"], output, 0, "")


def test_fit_on_an_export_that_does_not_name_its_outputs(run, wing):
    lines = [line.rpartition(",")[0] for line in wing.read_text(encoding="utf-8-sig").splitlines()]
    wing.write_text("\n".join(lines) + "\n")
    assert "all columns before lift are taken for inputs" in run("fit w.csv")[2]
    wing.write_text("\n".join([*lines, "5,0,failed,0.5,0.5,,,1,crashed,False,,,"]) + "\n")
    _, text, warning = run("fit w.csv --json --target lift")
    assert (json.loads(text)["inputs"], warning) == (["level", "cost"], "")
