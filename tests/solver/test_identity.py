"""A campaign knows which solver made each run, and does not mix two unawares."""

import json
import os
import shutil
from pathlib import Path

import pytest

import mfbo
from tests.campaign.waiting import is_gone, until
from tests.solver.problems import HEAD, calls, driver, edit, head, history, pending, write

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = 'command = ["{python}", "-S", "solver.py", "{span}"]\ntemplate = "case"\nvalues = {load = 2000}\n'
SOLVER = "print('drag =', open('load').read().split()[0])"
LEVELS = HEAD.replace("[1]", "[0.5, 1]").replace("[4]", "[1, 1]").replace("= 4", "= 1.5")


def project(solver=SOLVER, table=TABLE, head=None):
    Path("case").mkdir()
    Path("case/load").write_text("{load} N")
    write(solver, table, head or HEAD.replace("budget = 4", "budget = 2"))


def actions():
    return [each.action for each in mfbo.Campaign.load("w.db").amendments()]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda: edit("2000", "3000"), "the value load, which was 2000"),
        (lambda: edit("2000", '{formula = "2000 * span"}'), "the value load"),
        (lambda: edit("N", "kN", "case/load"), "the template's load"),
        (lambda: Path("case/mesh").write_bytes(b"\0"), "the template's mesh"),
    ],
)
def test_other_values_or_templates_stop_the_run(run, change, named):
    project()
    run("run w.toml")
    change()
    run("budget w.db 3")
    code, _, error = run("run w.toml")
    assert (code, len(calls()), pending()) == (5, 2, [])
    assert named in error
    assert "mfbo revise w.toml w.db --set-aside" in error
    assert "will not mix" in run("revise w.toml")[2]
    assert run("run w.toml")[0] == 5


@pytest.mark.parametrize(("flag", "values"), [("--keep-runs", [2000, 2000, 3000]), ("--set-aside", [3000] * 3)])
def test_revise_keeps_the_old_runs_or_sets_them_aside(run, flag, values):
    project()
    run("run w.toml")
    edit("2000", "3000")
    edit("budget = 2", "budget = 3")
    assert (run(f"revise w.toml {flag}")[0], run("run w.toml")[0]) == (0, 0)
    assert [each.y for each in history()] == values
    solvers = json.loads(run("status w.db --json")[1])["solvers"]
    assert [each["values"]["load"] for each in solvers for _ in each["runs"]] == values
    kept = [each.before["y"] for each in mfbo.Campaign.load("w.db").amendments() if each.action == "set aside"]
    assert (kept, Path("w-runs/0000/log.txt").exists()) == ([2000] * 2 * (flag == "--set-aside"), True)


@pytest.mark.parametrize(("chained", "left"), [(False, [0]), (True, [])])
def test_only_the_level_that_changed_is_set_aside_unless_levels_share_a_folder(run, chained, left):
    project(table=TABLE + "levels.1.values = {cells = 9}", head=f"chained = {str(chained).lower()}\n{LEVELS}")
    run("run w.toml")
    edit("cells = 9", "cells = 99")
    run("revise w.toml --set-aside")
    assert [each.level for each in history()] == left


def test_a_new_level_or_a_move_or_an_editors_litter_is_no_other_solver(run, tmp_path, monkeypatch):
    named = 'levels = ["coarse", "fine"]\n' + LEVELS
    project(table=TABLE + "levels.coarse.values = {cells = 1}\nlevels.fine.values = {cells = 9}", head=named)
    run("run w.toml")
    monkeypatch.chdir(shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved")))
    Path("case/load~").touch()
    for old, new in [('["coarse"', '["rough", "coarse"'), ("[0.5", "[0.1, 0.5"), ("[1, 1]", "[1, 1, 1]")]:
        edit(old, new)
    assert (run("revise w.toml")[2], run("run w.toml --json")[::2], actions()) == ("", (0, ""), ["revise"])


@pytest.mark.parametrize(
    ("change", "named"),
    [(lambda: edit('"-S", ', ""), "`command`"), (lambda: edit("drag =", "drag:", "solver.py"), "solver.py")],
)
def test_another_command_or_script_gets_one_warning_and_an_amendment(run, change, named):
    project()
    run("run w.toml")
    change()
    run("budget w.db 3")
    code, _, error = run("run w.toml")
    assert (code, f"are kept: {named}" in error, actions(), len(history())) == (0, True, ["solver"], 3)
    assert "warning" not in run("run w.toml")[2]


def test_a_template_that_is_edited_while_the_driver_works_stops_it(run):
    project(SOLVER + "; (HOME / 'case/load').write_text('3000')")
    assert (run("run w.toml")[0], [each.y for each in history()]) == (5, [2000])


def test_before_any_success_a_change_is_free_and_an_old_attempt_is_ended(run):
    project("open('load').read() == '3000 N' or wait_for('never')\n" + SOLVER, head=head(1))
    with driver():
        until(calls)
    edit("2000", "3000")
    assert (run("run w.toml")[0], [each.y for each in history()], is_gone(int(calls()[0][0]))) == (0, [3000], True)


def test_a_success_that_only_its_folder_knows_of_counts(run):
    project("wait_for('go')\n" + SOLVER)
    with driver():
        until(calls)
    Path("go").touch()
    until(lambda: list(Path("w-runs").rglob("ending.json")))
    edit("2000", "3000")
    assert (run("run w.toml")[0], [each.y for each in history()]) == (5, [2000])


def test_a_project_of_format_2_carries_on_is_read_again_and_is_then_guarded(run):
    shutil.copytree(FIXTURES / "project-v2", ".", dirs_exist_ok=True)
    before = history()
    assert ([each.status for each in before], len(pending())) == (["done", "failed", "failed"], 1)
    edit('column = "Cd"', "column = 2")
    assert run("reread w.toml")[0] == 0
    assert [each.y for each in history()] == [2000 * before[0].x[0], 2000 * before[1].x[0], None]
    assert (run("run w.toml")[0], len(history()), pending()) == (0, 4, [])
    edit("2000", "3000")
    assert run("run w.toml")[0] == 5


def test_a_project_of_format_3_opens_whole(run):
    shutil.copytree(FIXTURES / "project-v3", ".", dirs_exist_ok=True)
    assert [each.status for each in history()] == ["done", "failed", "failed"]
    status = json.loads(run("status w.db --json")[1])
    assert [each["state"] for each in status["attempts"]] == ["finished"]
    assert [(each["runs"], each["values"]) for each in status["solvers"]] == [([0, 1, 2, 3], {"load": 2000})]
    assert (run("run w.toml --json")[::2], actions()) == ((0, ""), [])
    assert (history()[3].y, Path("w-runs/0003.old1").exists()) == (2000 * history()[3].x[0], False)


@pytest.mark.parametrize("mended_first", [True, False])
def test_a_run_that_could_not_be_read_is_not_recovered_into_another_problem(run, mended_first):
    solver = "open('out.csv', 'w').write('a,Cd\\n1,' + open('load').read().split()[0])"
    project(solver, TABLE + 'outputs.drag = {file = "out.csv", column = "Cx"}')
    assert run("run w.toml")[0] == 6
    edit("2000", "3000")
    if not mended_first:
        assert run("run w.toml")[0] == 6
    edit("Cx", "Cd")
    assert run("run w.toml")[0] == (5 if mended_first else 0)
    run("reread w.toml")
    assert [each.y for each in history()] == ([2000] if mended_first else [None, 3000])


def test_reread_leaves_what_may_have_been_told_to_a_project_of_format_2(run):
    shutil.copytree(FIXTURES / "project-v2", ".", dirs_exist_ok=True)
    shutil.copytree("w-runs/0000", "w-runs/0003")
    (trial,) = pending()
    Path("w-runs/0003/trial.json").write_text(json.dumps({"id": 3, "params": trial.params}))
    os.utime("w-runs/0003/forces.csv", (1e9, 1e9))
    run("tell w.db 3 7")
    assert ("told by hand" in run("reread w.toml")[1], history()[3].y) == (True, 7)


def test_a_damaged_record_of_a_solver_is_refused(run):
    shutil.copytree(FIXTURES / "project-v3", ".", dirs_exist_ok=True)
    Path("w.db").write_bytes(Path("w.db").read_bytes().replace(b'"load": 2000', b'"load": 3000'))
    with pytest.raises(mfbo.CampaignFileError, match="damaged"):
        mfbo.Campaign.load("w.db")
