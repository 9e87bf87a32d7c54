"""From a run's folder to its outputs: `reduce`, `formula`, `check` and `reread`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mfbo
from mfbo._solver import outputs
from tests.campaign.waiting import until
from tests.solver.problems import COMMAND, HEAD, WAITING, calls, driver, edit, head, history, write

LEVELS = HEAD.replace("[1]", "[0.25, 1]").replace("[4]", "[4, 1]").replace("= 4", "= 2")
STAGES = head(4).replace("costs = [1]", "checkpoints = [2, 4]").replace("initial = [4]", "initial = [1, 1]")
FORCES = """span = float(sys.argv[1])
open('forces.csv', 'w').write(f'step,Cd,Cl\\n1,{span},2\\n2,{-3 * span},4\\n3,{2 * span},6\\n1,{span / 2},8\\n')"""
HISTORY = """open('h.csv', 'a').write('iteration,lift,cd\\n' * (sys.argv[1] == '0') + ''.join(
    f'{k},{k - 1},{12 / k}\\n' for k in range(int(sys.argv[1]) + 1, int(sys.argv[2]) + 1)))"""
STAGED = 'command = ["{python}", "solver.py", "{start}", "{stop}", "{span}"]\n'


def test_every_reduction_takes_all_rows_or_the_last_ones(run):
    expected = {"last": 0.5, "first": 1, "min": -3, "max": 2, "max_abs": 3, "mean": 0.125, "sum": 0.5}
    lines = [f'outputs.{name} = {{file = "forces.csv", column = "Cd", reduce = "{name}"}}' for name in expected]
    lines += ['outputs.drag = {last = 2, reduce = "max"}', "outputs.total = {pattern = 'drag = (.*)', reduce = 'sum'}"]
    write(FORCES + "\nprint('drag = 9\\ndrag = 5\\ndrag = 4')", "\n".join([COMMAND, *lines]), head(1))
    assert run("run w.toml")[0] == 0
    (made,) = history()
    assert made.outputs == pytest.approx({k: v * made.x[0] for k, v in expected.items()} | {"drag": 5, "total": 18})


@pytest.mark.parametrize("source", ['{file = "s.csv", reduce = "min"}', '{reduce = "max"}', "{last = 3}"])
def test_a_value_that_overflowed_is_not_left_out_of_a_reduction(run, source):
    solver = (
        "open('s.csv', 'w').write('node,drag\\n1,5\\n2,*****\\n3,4\\n'); print('drag = 5\\ndrag = ****\\ndrag = 4')"
    )
    write(solver, f"{COMMAND}\noutputs.drag = {source}", head(1))
    run("run w.toml")
    assert history()[0].status == "failed"


def test_a_long_log_is_searched_whole_for_a_failure_and_never_reduced_in_part(run, monkeypatch):
    monkeypatch.setattr(outputs, "LOG_BYTES", 1000)
    solver = "print('x\\n' * 700 + 'Diverged\\n' * (sys.argv[2] == '0') + 'drag = 1\\n' * 700)"
    write(solver, f'{COMMAND}\nfail_on = "^Diverged$"\noutputs.drag = {{reduce = "max"}}', head(2))
    run("run w.toml")
    assert ("printed 'Diverged'" in history()[0].reason, "needs all the values" in history()[1].reason) == (True, True)


def test_formulas_for_values_and_outputs(run):
    Path("deck").write_text("{area} {cells}")
    table = f"""{COMMAND}\ntemplate = "deck"
        values = {{area = {{formula = "half * chord"}}, half = {{formula = "span / 3"}}, chord = 2}}
        levels.0.values.cells = {{formula = "2^3"}}
        outputs = {{drag = {{formula = "ratio * chord + span"}}, ratio = {{formula = "lift / area"}}}}"""
    write("area, cells = open('deck').read().split(); print('lift =', float(area) * int(cells))", table, head(1))
    code, _, error = run("run w.toml --json")
    (made,) = history()
    area = Path("w-runs/0000/deck").read_text().split()[0]
    assert (code, error, made.outputs["ratio"], made.y) == (0, "", 8, 16 + made.x[0])
    assert (float(area), len(area) <= 13) == (pytest.approx(2 * made.x[0] / 3, rel=1e-10), True)


@pytest.mark.parametrize("key", ["values.root", "outputs.drag"])
def test_a_formula_without_a_value_fails_that_design(run, key):
    write("print('drag = 1')", f'{COMMAND}\n{key} = {{formula = "sqrt(span - 1.5)"}}')
    assert run("run w.toml")[0] == 0
    assert [each.status for each in history()] == ["failed" if each.x[0] < 1.5 else "done" for each in history()]
    assert sum("sqrt(span - 1.5) has no value for span = 1." in (each.reason or "") for each in history()) == 2


def test_a_formula_of_histories_is_a_history(run):
    table = STAGED + 'outputs = {drag = {formula = "cd / lift"}, cd = {file = "h.csv"}, lift = {file = "h.csv"}}'
    write(HISTORY, table, STAGES)
    assert run("run w.toml")[0] == 0
    assert (history()[1].curve, history()[1].outputs) == ((None, 6, 2, 1), {"drag": 1, "cd": 3, "lift": 3})


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ('file = "forces.csv", column = "CD_total"', 'file = "forces.csv", column = "Cd"'),
        ('file = "forces.csv", column = 7', 'file = "forces.csv", column = 2'),
        ('file = "force.csv", column = "Cd"', 'file = "forces.csv", column = "Cd"'),
    ],
)
@pytest.mark.parametrize("mend", ["reread", "run"])
def test_an_output_that_cannot_be_there_stops_at_the_first_run_which_is_then_recovered(run, wrong, right, mend):
    write(FORCES, f"{COMMAND}\noutputs.drag = {{{wrong}}}", head(2))
    code, _, error = run("run w.toml")
    assert (code, len(calls()), "mfbo reread" in error) == (6, 1, True)
    edit(wrong, right)
    assert run(f"{mend} w.toml")[0] == 0
    assert (history()[0].y, len(calls())) == (history()[0].x[0] / 2, 1 if mend == "reread" else 2)
    assert run("run w.toml --json")[::2] == (0, "")
    assert len(calls()) == 2


def test_once_a_level_has_been_read_a_missing_column_is_that_runs_failure(run):
    solver = FORCES + "\nif sys.argv[2] == '1': open('forces.csv', 'w').write('a,b\\n1,2\\n')"
    write(solver, f'{COMMAND}\noutputs.drag = {{file = "forces.csv", column = "Cd"}}', head(3))
    assert (run("run w.toml")[0], [each.status for each in history()]) == (0, ["done", "failed", "done"])


def test_an_objective_that_no_run_gives_stops_at_the_first_top_level_run(run):
    limits = LEVELS.replace("= 2\n", "= 3\n").replace("[4, 1]", "[4, 2]") + "[constraints]\nlift = {min = 0}\n"
    write("print('lift = 1')", head=limits)
    assert (run("run w.toml")[0], len(calls())) == (6, 5)


@pytest.mark.parametrize("silent", ["", "0", "2", "0123"])
@pytest.mark.parametrize("goals", ['[objectives]\nlift = "max"\ndrag = "min"\n', "[constraints]\nlift = {min = 0}\n"])
def test_a_cheap_run_without_an_objective_has_failed_unless_its_level_never_reports_it(run, goals, silent):
    start = LEVELS.replace('objective = "drag"\n', "") if "objectives" in goals else LEVELS
    write(f"print('lift = 1'); sys.argv[2] in {silent!r} or print('drag = 1')", head=start + goals)
    run("run w.toml")
    failed = "".join(str(each.id) for each in history() if each.status == "failed")
    assert failed == ("" if silent == "0123" else silent)


def test_reread_changes_what_it_can_read_and_says_what_it_leaves(run):
    solver = FORCES + "\nsys.exit(sys.argv[2] == '4')"
    write(solver, f'{COMMAND}\noutputs.drag = {{file = "forces.csv", column = "Cd"}}', head(5))
    run("run w.toml")
    run("correct w.db 1 7")
    shutil.rmtree("w-runs/0002")
    Path("w-runs/0003/forces.csv").unlink()
    before = Path("w.db").read_bytes()
    edit('"Cd"', '"Cx"')
    assert run("reread w.toml")[0] == 2
    edit('column = "Cx"', 'pattern = "Cx=(.+)"')
    assert run("reread w.toml")[0] == 2
    edit('pattern = "Cx=(.+)"', 'column = "Cl"')
    Path("w-runs/0000").rename("w-runs/0000.old1")  # as when another campaign has used the folder since
    assert "1 run would change" in run("reread w.toml --dry-run")[1]
    assert Path("w.db").read_bytes() == before
    old = [each.y for each in history()]
    reply = json.loads(run("reread w.toml --json")[1])
    assert ([each.y for each in history()], len(calls())) == ([8, 7, old[2], old[3], None], 5)
    assert [each["id"] for each in reply["left"]] == [1, 2, 3]
    (amendment,) = [each for each in mfbo.Campaign.load("w.db").amendments() if each.action == "reread"]
    assert (amendment.id, amendment.before["y"]) == (0, old[0])


def test_reread_takes_each_stages_own_part_of_a_history_and_the_values_that_it_was_run_with(run):
    write(HISTORY, STAGED + 'values.k = 10\n[solver.outputs]\ndrag = {file = "h.csv", column = "cd"}', STAGES)
    run("run w.toml")
    edit('drag = {file = "h.csv", column = "cd"}', 'drag = {formula = "k * lift"}\nlift = {file = "h.csv"}')
    edit("k = 10", "k = 7")
    assert run("reread w.toml")[0] == 0
    assert [each.curve for each in history()] == [(0, 10), (0, 10, 20, 30)]
    assert run("run w.toml")[0] == 5


def test_a_result_that_came_with_the_template_is_never_read(run):
    Path("forces.csv").write_text("Cd,Cl\n1,2\n")
    write("", f'{COMMAND}\ntemplate = "forces.csv"\noutputs.drag = {{file = "forces.csv", column = "Cd"}}', head(1))
    run("run w.toml")
    Path("w-runs/0000/forces.csv").touch()  # as a copy of the project does
    run("reread w.toml")
    assert "wrote no value" in history()[0].reason


def test_chatter_is_kept_and_shown_only_on_request(run):
    write("print('nodes = 120\\nmass = 3\\ndrag = 1')", f"{COMMAND}\noutputs.mass = {{}}", head(2))
    assert "nodes" not in run("run w.toml")[1]
    assert history()[0].outputs == {"drag": 1, "mass": 3, "nodes": 120}
    for flag in ("", "--all-outputs"):
        run(f"report w.db {flag}")
        for text in (run(f"status w.db {flag}")[1], Path("w.html").read_text(encoding="utf-8")):
            assert ("mass" in text, "nodes" in text) == (True, bool(flag))
    assert "nodes" in run("export w.db")[1]


def test_check_shows_what_it_filled_in_and_read_and_makes_no_campaign(run):
    Path("deck").write_text("title\nspan {span:.2f}, {cells} cells\n")
    table = f"""{COMMAND}\ntemplate = "deck"\nlevels.0.values.cells = 5\nlevels.1.values.cells = 50
        outputs.drag = {{file = "forces.csv", column = "Cd", reduce = "max_abs"}}"""
    write(FORCES, table, LEVELS)
    code, text, _ = run("check w.toml")
    assert (code, len(calls()), Path("w.db").exists()) == (0, 1, False)
    assert "2  span 1.50, 5 cells" in text
    assert "drag = 4.5 from the column Cd of forces.csv (max_abs)" in text
    reply = json.loads(run("check w.toml --level 1 --design span=2 --json")[1])
    assert (reply["templates"], reply["outputs"]) == ({"deck": {"2": "span 2.00, 50 cells"}}, {"drag": 6})
    edit('"Cd"', '"Cx"')
    code, text, _ = run("check w.toml")
    assert (code, "no column 'Cx'" in text) == (6, True)


def test_the_stored_design_is_the_one_that_a_format_wrote(run):
    command = 'command = ["{python}", "-S", "solver.py", "{span:.2f}", "{rate:.1e}"]'
    start = HEAD.replace("budget = 4", "budget = 7") + "rate = {low = 1e-6, high = 1, log = true}\n"
    write("print('drag =', float(sys.argv[1]) + float(sys.argv[2]))", command, start)
    assert run("run w.toml --json")[::2] == (0, "")
    np.testing.assert_array_equal([each.x for each in history()], np.array(calls(), dtype=float)[:, 1:])
    assert len({tuple(each[1:]) for each in calls()}) == 7


def test_a_listed_value_fits_twenty_characters_and_a_format_that_cuts_it_is_pointed_out(run):
    listed = head(1).replace("[1, 2]", "-7.068912654546188e-05\nsize = {values = [1.25]}")
    write("print('drag =', sys.argv[1][:20])", COMMAND.replace("{id}", "{size:.1f}"), listed)
    assert "the format of {size} drops digits" in run("run w.toml")[2]
    assert history()[0].y == pytest.approx(-7.068912654546188e-05, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "source", "reason"),
    [
        ("part,drag\nwing,0.5\nbody,0.4\ntotal,0.9\n", 'reduce = "sum"', "ends in a row 'total'"),
        ("CD = 1.5E-03\n", "pattern = 'CD = ([0-9.]+)'", "a part of the number in 'CD = 1.5E-03'"),
        ("CD = -1.5\n", "pattern = '([0-9.]+)$'", "a part of the number"),
        ("step drag\n1 0.5\n2 0.4\n# Solution diverged\n", "", "Solution diverged"),
        ("step drag\n1 0.5\n2 -nan(ind)\n", "", "drag is nan"),
        ("Wing\nstep drag\n1 0.5\n\nBody\nstep drag\n1 0.4\n", "", "as `table`"),
        ("forces on patch 1\nstep drag\n1 0.5\n\nforces on patch 2\nstep drag\n1 0.4\n", "", "as `table`"),
        ("step,drag\ns,N\n1,0.5\nstep,drag\ns,kN\n2,0.4\n", "", "as `table`"),
        ("Displacements\nnode,drag\n1,0.5\n", 'table = "stresses"', "no table has 'stresses'"),
    ],
)
def test_a_file_that_does_not_plainly_give_the_value_fails_the_run(run, text, source, reason):
    write(f"open('out', 'w').write({text!r})", f'{COMMAND}\n[solver.outputs.drag]\nfile = "out"\n{source}', head(1))
    run("run w.toml")
    assert reason in history()[0].reason


@pytest.mark.parametrize("table", ["set TIP, under load", "for set TIP and time #, under load"])
def test_one_of_several_tables_with_all_its_increments(run, table):
    blocks = [
        (name, time, what)
        for time, what in [(0.5, "under load"), (1, "under load"), (2, "mode 1")]
        for name in ("TIP", "MID")
    ]
    text = "".join(
        f"\nfor set {name} and time {time}, {what}\nnode drag\n7 {k}\n" for k, (name, time, what) in enumerate(blocks)
    )
    write(
        f"open('out', 'w').write({text!r})", f'{COMMAND}\noutputs.drag = {{file = "out", table = "{table}"}}', head(1)
    )
    assert (run("run w.toml")[0], history()[0].y) == (0, 2)


def test_a_solver_that_gives_nothing_has_failed_even_if_the_objective_needs_nothing_of_it(run):
    table = COMMAND + '\noutputs = {drag = {formula = "2 * span"}, tip = {}, mode = {}}'
    write("sys.argv[2] == '1' or print('tip = 1')", table, head(2))
    assert "gave no mode" in run("run w.toml")[2]
    assert [each.status for each in history()] == ["done", "failed"]


def test_a_process_that_the_command_leaves_running_is_pointed_out(run):
    write("print('drag = 1', flush=True); os.fork() or wait_for('go')", head=head(1))
    assert "left a process running" in run("run w.toml")[2]
    Path("go").touch()


@pytest.mark.parametrize("mode", ["w", "a"])
def test_a_solver_may_write_the_log_itself_and_a_stage_reads_only_its_own_part(run, mode):
    solver = f"open('log.txt', {mode!r}).write('drag = 12\\n' if sys.argv[1] == '0' else 'drag = 34\\nthe end\\n')"
    write(solver, STAGED, STAGES)
    assert (run("run w.toml")[0], [each.curve for each in history()]) == (0, [(12,), (34,)])


def test_a_stage_that_prints_nothing_does_not_get_the_value_of_the_one_before(run):
    write("sys.argv[1] == '0' and print('drag = 1')", STAGED, STAGES)
    run("run w.toml")
    assert [each.status for each in history()] == ["done", "failed"]


def test_a_constant_that_is_printed_too_is_refused(run):
    write("print('e = 0.8\\ncl = 1')", COMMAND + '\noutputs.drag = {formula = "cl^2 / e"}')
    code, _, error = run("run w.toml")
    assert (code, "add the output e = {}" in error) == (6, True)


def test_reread_leaves_a_run_that_was_told_by_hand(run):
    write(WAITING, head=head(1))
    with driver():
        until(calls)
    Path("go").touch()
    until(lambda: list(Path("w-runs").rglob("ending.json")))
    run("tell w.db 0 7")
    assert ("told by hand" in run("reread w.toml")[1], history()[0].y) == (True, 7)


def test_a_format_that_leaves_few_values_is_pointed_out(run):
    write("print('drag = 1')", COMMAND.replace("{span}", "{span:.0f}"))
    assert "leaves 2 values" in run("check w.toml")[2]
