"""Runs never share a file that one can write, and still find their input files."""

from pathlib import Path

import pytest

from tests.solver.problems import all_give_their_span, head, history, pending, write

MESHER = "import sys, time; open(sys.argv[2], 'w').write(f'print(\"drag = {sys.argv[1]}\")'); time.sleep(0.3)"


def two_commands(name, second='"solver.py", '):
    Path("mesher.py").write_text(MESHER)
    table = f'command = [["{{python}}", "mesher.py", "{{span}}", "{name}"], ["{{python}}", {second}"{name}"]]'
    write("exec(open(sys.argv[1]).read())", table, head(3))


@pytest.mark.parametrize(
    ("name", "second"),
    [
        ("wing.msh", '"solver.py", '),
        ("./mesh/wing.msh", '"solver.py", '),
        ("../wing.msh", '"solver.py", '),
        ("job.py", ""),
        ("model.tcl", '"solver.py", '),
    ],
)
def test_a_file_that_one_command_hands_to_the_next_is_each_runs_own(run, monkeypatch, name, second):
    Path("project/mesh").mkdir(parents=True)
    monkeypatch.chdir("project")
    Path(name).write_text("print('drag = 0')")
    two_commands(name, second)
    assert (run("run w.toml --workers 3")[0], all_give_their_span(3)) == (0, True)
    assert Path(name).read_text() == "print('drag = 0')"


@pytest.mark.parametrize("name", ["{problem_folder}/wing.msh", "../wing.msh"])
def test_handing_on_a_file_outside_the_runs_folder_stops_the_campaign(run, name):
    two_commands(name)
    code, _, error = run("run w.toml")
    assert (code, "which all runs share" in error, history(), len(pending())) == (6, True, [], 1)


def test_a_linked_folder_is_shared_and_a_write_to_it_is_pointed_out(run):
    Path("case").mkdir()
    Path("meshes").mkdir()
    Path("meshes/big").write_text("1")
    Path("case/mesh").symlink_to("../meshes")
    table = 'command = ["{python}", "solver.py", "{span}"]\ntemplate = "case"'
    write("print('drag =', open('mesh/big').read()); open('mesh/cache', 'w')", table, head(1))
    assert "meshes changed during a run" in run("run w.toml")[2]


def test_input_files_what_they_include_and_a_scripts_own_modules_are_found(run):
    Path("data/models").mkdir(parents=True)
    Path("data/deck.cir").write_text(".include models/diode.lib\n.output result.txt\n")
    Path("data/models/diode.lib").write_text("40")
    Path("data/result.txt").write_text("drag = 0\n")
    Path("helper.py").write_text("OFFSET = 2")
    solver = """from helper import OFFSET
deck = pathlib.Path(sys.argv[1])
value = int((deck.parent / deck.read_text().split()[1]).read_text()) + OFFSET
open('data/result.txt', 'a').write(f'drag = {value}')"""
    table = """command = ["{python}", "solver.py", "data/deck.cir", "{span}"]
        outputs.drag = {file = "data/result.txt", pattern = "= (.+)", reduce = "first"}"""
    write(solver, table, head(1))
    assert (run("run w.toml")[0], history()[0].y) == (0, 42)


def test_a_program_on_the_path_is_started_by_the_path_that_was_found(run, tmp_path):
    Path("bin").mkdir()
    Path("bin/solve").write_text('#!/bin/sh\necho "drag = $1"\n')
    Path("bin/solve").chmod(0o755)
    write("", f'command = ["solve", "{{span}}"]\nenv.PATH = "{tmp_path}/bin"', head(1))
    assert (run("run w.toml")[0], all_give_their_span(1)) == (0, True)
    assert Path("w-runs/0000/commands.txt").read_text().split()[0] == f"{tmp_path}/bin/solve"


@pytest.mark.parametrize("words", ['"deck"', '"-o", "wave.txt"'])
def test_an_old_result_that_a_deck_or_a_command_names_is_not_brought_in(run, words):
    Path("deck").write_text("include table.txt; wrdata wave.txt\nplot wave.txt\n")
    Path("wave.txt").write_text("777")
    write(
        "print('drag =', open('wave.txt').read())",
        f'command = ["{{python}}", "solver.py", "{{span}}", {words}]',
        head(1),
    )
    run("run w.toml")
    assert history()[0].status == "failed"


def test_a_file_that_the_first_command_should_have_written_is_pointed_out(run):
    Path("wing.msh").write_text("print('drag = 0')")
    two_commands("wing.msh")
    Path("mesher.py").write_text("")
    assert "name wing.msh, and none wrote it" in run("run w.toml")[2]
    assert "copied in: wing.msh" in run("check w.toml")[1]


def test_a_script_or_a_template_that_was_saved_on_windows_is_explained(run):
    Path("solve.sh").write_bytes(b"#!/bin/sh\r\necho drag = 1\r\n")
    Path("solve.sh").chmod(0o755)
    write("", 'command = ["./solve.sh", "{span}"]')
    assert "Windows line ends" in run("run w.toml")[2]
    Path("deck").write_text("span {span}", encoding="utf-16")
    write("", 'command = ["{python}"]\ntemplate = "deck"')
    assert "is in UTF-16" in run("run w.toml")[2]


def test_a_shared_file_that_parallel_runs_write_over_stops_the_campaign_but_a_log_that_grows_does_not(run):
    Path("wing.msh").write_text("old\n")
    line = "echo drag = {span} >> {problem_folder}/wing.msh; echo drag = {span}"
    write("", f'command = ["sh", "-c", "{line}"]', head(2))
    assert (run("run w.toml --workers 2")[0], all_give_their_span(2)) == (0, True)
    write("", f'command = ["sh", "-c", "{line.replace(">>", ">")}"]', head(3))
    assert (run("run w.toml --workers 2")[0], len(history())) == (6, 2)


def test_a_file_that_outputs_names_is_never_brought_in(run):
    Path("out").write_text("drag = 0\n")
    table = 'command = ["{python}", "solver.py", "{span}", "out"]\noutputs.drag = {file = "out", pattern = "= (.+)"}'
    write("open('out', 'x').write('drag = ' + sys.argv[1])", table, head(1))
    assert (run("run w.toml")[0], all_give_their_span(1)) == (0, True)


def test_a_file_that_a_deck_names_and_runs_write_is_pointed_out(run):
    Path("deck.json").write_text('{"table": "table.txt", "trace": "wave.txt"}')
    Path("table.txt").write_text("4")
    Path("wave.txt").write_text("777")
    solver = "open('wave.txt', 'w'); print('drag =', open('table.txt').read())"
    write(solver, 'command = ["{python}", "solver.py", "{span}", "deck.json"]', head(1))
    assert ("Runs write wave.txt" in run("run w.toml")[2], history()[0].y) == (True, 4)
