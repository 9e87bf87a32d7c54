"""`mfbo run`, with small Python programs for solvers."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import mfbo
from tests.solver.problems import HEAD, history, write


def test_the_example_runs(run):
    assert run("example beam")[0] == 0
    assert run("example beam")[0] == 2
    Path("beam/beam.toml").write_text(Path("beam/beam.toml").read_text().replace("budget = 10", "budget = 4"))
    code, text, _ = run("run beam/beam.toml --json")
    best = json.loads(text)["best"]
    density = {"steel": 7.85e-6, "aluminium": 2.7e-6}[best["params"]["material"]]
    assert (code, best["level_name"]) == (0, "fine")
    assert best["outputs"]["mass"] == pytest.approx(density * 20 * 1000 * (best["x"][0] + best["x"][1]) / 2)


def test_a_category_reaches_the_command_as_one_argument_whatever_it_is_called(run):
    names = ["a b; touch pwned", "$(touch pwned)", "{span} 'x\" \\", "solver.py"]
    head = HEAD.replace("span = [1, 2]", f"span = 1\nskin = {{choices = {json.dumps(names)}}}")
    write(
        "pathlib.Path('got').write_text(sys.argv[1]); print('drag = 1', len(sys.argv), sep=', count=')",
        'command = ["{python}", "solver.py", "{skin}"]',
        head,
    )
    assert run("run w.toml")[0] == 0
    assert {Path(f"w-runs/{each.id:04}/got").read_text() for each in history()} == set(names)
    assert ({each.outputs["count"] for each in history()}, list(Path().rglob("pwned"))) == ({2}, [])


def test_a_template_a_command_per_level_and_a_column_of_a_file(run):
    Path("case/system").mkdir(parents=True)
    Path("case/system/setup").write_text("{ span {span:.2f}; cells {{ cells }}; ${span} {other} }")
    Path("case/mesh").write_bytes(b"\0{span}")
    solver = """rows = ''.join(f'{k} {k * int(sys.argv[1])}\\n' for k in (1, 2, 3))
open('forces.dat', 'w').write('# Time Cd\\n' + rows + '4')"""
    table = """template = "case"\noutputs = {drag = {file = "forces.dat", column = "Cd", last = 2}}
        [solver.levels.0]\ncommand = ["{python}", "solver.py", "10"]\nvalues = {cells = 5}
        [solver.levels.1]
        command = [["{python}", "-c", "print('meshed')"], ["{python}", "solver.py", "100"]]
        values = {cells = 50}"""
    write(solver, table, HEAD.replace("[1]", "[0.1, 1]").replace("[4]", "[1, 1]").replace("= 4", "= 1.1"))
    assert run("run w.toml")[0] == 0
    assert [each.y for each in history()] == [25, 250]
    folder, span = Path("w-runs/0001"), history()[1].x[0]
    assert (folder / "system/setup").read_text() == f"{{ span {span:.2f}; cells 50; ${{span}} {{other}} }}"
    assert ((folder / "mesh").read_bytes(), (folder / "log.txt").read_text()) == (b"\0{span}", "meshed\n")


def test_every_way_of_failing_is_recorded_with_its_reason(run):
    actions = [
        "print('drag = 1')",
        "print('drag = 1'); sys.exit('no mesh')",
        "time.sleep(600)",
        "print('drag = 1\\ndrag = ****')",
        "print('drag = 1\\nDiverged')",
        "pass",
    ]
    table = 'command = ["{python}", "solver.py", "{id}", "{span}"]\ntimeout = 2\nfail_on = "^Diverged"'
    write(f"exec({actions}[int(sys.argv[1])])", table, HEAD.replace("4", "6"))
    assert run("run w.toml --workers 2")[0] == 0
    reasons = [
        None,
        "exit code 1",
        "Timed out",
        "'****' is not a number",
        "printed 'Diverged'",
        "no line `drag = NUMBER`",
    ]
    for each, reason in zip(history(), reasons, strict=True):
        assert reason in each.reason if reason else each.y == 1
    assert "no mesh" in history()[1].reason


def test_with_checkpoints_a_design_keeps_its_folder_and_its_history_is_read(run):
    solver = """start, stop, span = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
assert start == (int(open('state').read()) if start else 0)
open('state', 'w').write(str(stop))
os.makedirs(f'post/{start}')
rows = ''.join(f'{k}\\t{span + 1 / k}\\n' for k in range(start + 1, stop + 1))
open(f'post/{start}/forces.dat', 'w').write('# Area : 1\\n# Time\\tdrag\\n' + rows)"""
    table = """command = ["{python}", "solver.py", "{start}", "{stop}", "{span}"]
        outputs = {drag = {file = "post/*/forces.dat"}}"""
    write(
        solver,
        table,
        HEAD.replace("costs = [1]", "checkpoints = [2, 10, 12]").replace("[4]", "[2, 1, 1]").replace("= 4", "= 14"),
    )
    assert run("run w.toml")[0] == 0
    top = mfbo.Campaign.load("w.db").result().best
    np.testing.assert_allclose(top.curve, top.x[0] + 1 / np.arange(1, 13))
    assert len(list(Path("w-runs").glob("design-*"))) == len({each.x[0] for each in history()})


def test_runs_on_a_dask_scheduler(run, tmp_path):
    write("print('drag:', sys.argv[1], 'N')")
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path,
    ) as cluster:
        assert run(f"run w.toml --scheduler {cluster.scheduler_address}")[0] == 0
    assert [each.y for each in history()] == [each.x[0] for each in history()] != []


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('command = "./solve.sh {span}"', "line 9: `command` must be a list of words"),
        ('command = ["{python}", "{spam}"]', "unknown name 'spam'"),
        ('command = ["{python}", "{span.__class__}"]', "unknown name"),
        ('command = ["{python}", "{span:d}"]', "cannot be filled in"),
        ('command = ["no-such-solver", "{span}"]', "is not on the PATH"),
        ('command = ["./solver.py", "{span}"]', "is not executable"),
        ('command = ["{python}"]\ntemplate = "."', "holds the runs' own folder"),
        ('command = ["{python}"]\ntimeout = [1, 2]', "line 10: `timeout`"),
        ('command = ["{python}"]\noutputs = {drag = {pattern = "drag"}}', "one pair of brackets"),
        ('comand = ["{python}"]', "Write `command`"),
        ('command = ["{python}"]\noutputs.drag = {reduce = "median"}', "line 10: `reduce` must be one of"),
        ('command = ["{python}"]\noutputs.drag = {formula = "spam * 2"}', "unknown name spam. Write span"),
        ('command = ["{python}"]\noutputs.drag = {formula = "drag * 2"}', "need each other"),
        ('command = ["{python}"]\noutputs.drag = {formula = "span", last = 2}', "with no other key"),
        ('command = ["{python}"]\nvalues.a = {formula = "drag"}', "line 10: The formula of `a` has the unknown name"),
        ('command = ["{python}"]\nvalues.a = {formula = "exec(span)"}', "no function exec"),
    ],
)
def test_a_mistake_in_the_solver_table_is_found_before_anything_runs(run, table, message):
    write("", table)
    code, _, error = run("run w.toml")
    assert (code, message in error, Path("w.db").exists()) == (2, True, False), error


def test_two_objectives_from_the_problem_file_to_the_report(run):
    head = HEAD.replace('objective = "drag"', 'model = "ar1"').replace("budget = 4", "budget = 5")
    head += '[objectives]\ndrag = "min"\nlift = {goal = "max", worst = 0}\n'
    write("x = float(sys.argv[1]); print(f'drag = {x}\\nlift = {1 - abs(x - 1.6)}')", head=head)
    assert run("run w.toml")[0] == 0
    runs = sorted(history(), key=lambda each: each.outputs["drag"])
    lifts = [each.outputs["lift"] for each in runs]
    expected = [each.id for k, each in enumerate(runs) if lifts[k] > max(lifts[:k], default=-1)]
    assert [each["id"] for each in json.loads(run("status w.db --json")[1])["pareto"]] == expected
    exported = csv.DictReader(run("export w.db")[1].splitlines())
    assert [int(row["id"]) for row in exported if row["pareto"].lower() == "true"] == sorted(expected)
    assert (run("plot w.db front -o front.png")[0], run("report w.db -o w.html")[0]) == (0, 0)
    assert "hypervolume" in Path("w.html").read_text(encoding="utf-8").lower()
