"""A driver that starts adopts what has finished, waits for what lives, and makes again only what is dead."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from mfbo._solver.attempt import SILENT_SECONDS, Attempt
from tests.campaign.waiting import is_gone, until
from tests.solver.problems import (
    COMMAND,
    WAITING,
    all_give_their_span,
    assert_survives_kills,
    calls,
    driver,
    edit,
    head,
    history,
    pending,
    said,
    write,
)

STAGES = head(2).replace("costs = [1]", "checkpoints = [1, 2]").replace("initial = [2]", "initial = [1, 1]")


def only_attempt(folder="w-runs/0000"):
    (attempt,) = Attempt.all_in(Path(folder))
    return attempt


def states(run):
    return [each["state"] for each in json.loads(run("status w.db --json")[1])["attempts"]]


@pytest.mark.parametrize(
    ("system", "seed", "count", "forked"), [("local", 0, 2, False), ("local", 1, 3, True), ("dask", 1, 2, True)]
)
def test_killed_at_random_moments(tmp_path, system, seed, count, forked):
    assert_survives_kills(tmp_path, system, count, seed, forked)


def test_runs_outlive_a_killed_driver_and_are_adopted_even_after_the_project_has_moved(run, tmp_path, monkeypatch):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    write(WAITING, head=head(2))
    with driver("--workers", "2"):
        until(lambda: len(calls()) == 2)
    assert states(run) == ["running"] * 2
    Path("go").touch()
    until(lambda: states(run) == ["finished"] * 2)
    monkeypatch.chdir((tmp_path / "first").rename(tmp_path / "second"))
    assert run("run w.toml")[0] == 0
    assert (all_give_their_span(2), len(calls())) == (True, 2)


def test_a_living_run_is_waited_for_however_often_the_driver_dies(run):
    write(WAITING, head=head(1))
    with driver():
        until(calls)
    for times in range(1, 5):
        with driver() as process:
            until(lambda: said().count("still under way: 0") == times)  # noqa: B023
            if times == 4:
                Path("go").touch()
                assert process.wait() == 0
    assert (all_give_their_span(1), len(calls())) == (True, 1)


@pytest.mark.parametrize("way", ["the same", "a link", "a hard link", "another folder"])
def test_a_second_driver_is_refused(run, way):
    write(WAITING, head=head(1))
    with driver():
        until(calls)
        Path("other.toml").write_text(Path("w.toml").read_text() + 'folder = "elsewhere"\n' * (way == "another folder"))
        (os.link if way == "a hard link" else os.symlink)("w.db", "other.db")
        code, _, error = run("run other.toml" + " w.db" * (way in ("the same", "another folder")))
        Path("go").touch()
    assert (code, "Another `mfbo run`" in error, len(calls())) == (5, True, 1)


@pytest.mark.parametrize("wrapper", ['"env", "-i", ', '"setsid", "--wait", '])
def test_a_run_whose_supervisor_died_is_ended_and_made_again_in_a_clean_folder(run, wrapper):
    command = COMMAND.replace("[", f"[{wrapper}")
    write("if not (HOME / 'go').exists(): open('stale', 'w'); time.sleep(100)\n" + WAITING, command, head(1))
    with driver():
        until(Path("w-runs/0000/stale").exists)
    os.kill(only_attempt().claimant().pid, signal.SIGKILL)
    until(lambda: states(run) == ["lost"])
    Path("go").touch()
    assert run("run w.toml")[0] == 0
    assert (all_give_their_span(1), is_gone(int(calls()[0][0])), len(calls())) == (True, True, 2)
    assert (Path("w-runs/0000/stale").exists(), Path("w-runs/0000.old1/stale").exists()) == (False, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_ends_local_runs_and_keeps_nothing_that_they_print_then(run, number):
    on_signal = "import signal; signal.signal(15, lambda *_: (print('drag = -1'), sys.exit(0))); open('ready', 'w')\n"
    write(on_signal + WAITING, head=head(1))
    with driver() as process:
        until(Path("w-runs/0000/ready").exists)
        os.killpg(process.pid, number)
        assert process.wait() == 130
    assert (is_gone(int(calls()[0][0])), history(), len(pending())) == (True, [], 1)
    Path("go").touch()
    assert (run("run w.toml")[0], all_give_their_span(1)) == (0, True)


def test_an_interruption_leaves_a_run_that_works_through_a_go_between(run):
    Path("bsub").write_text('#!/bin/sh\n"$@"\nexit $?\n')
    Path("bsub").chmod(0o755)
    write(WAITING, COMMAND.replace('["', '["./bsub", "'), head(1))
    with driver() as process:
        until(calls)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert ("1 run still under way" in said(), states(run)) == (True, ["running"])
    Path("go").touch()
    assert (run("run w.toml")[0], all_give_their_span(1), len(calls())) == (0, True, 1)


def test_a_stage_that_was_cut_short_starts_again_from_the_state_before_it(run):
    solver = """state = pathlib.Path('state')
state.write_text((state.read_text() if state.exists() else '') + 'x')
if sys.argv[1] == '2': open('ready', 'w'); wait_for('go')
print('drag =', len(state.read_text()))"""
    write(solver, 'command = ["{python}", "solver.py", "{stop}", "{span}"]', STAGES)
    with driver() as process:
        until(lambda: list(Path("w-runs").glob("*/ready")))
        process.send_signal(signal.SIGINT)
        process.wait()
    Path("go").touch()
    assert run("run w.toml")[0] == 0
    assert ([each.y for each in history()], list(Path("w-runs/.mfbo").iterdir())) == ([1, 2], [])


def test_remove_ends_a_run_whether_or_not_its_driver_lives(run):
    write(WAITING, head=head(2))
    with driver("--workers", "2"):
        until(lambda: len(calls()) == 2)
        assert run("remove w.db 0")[0] == 0
        until(lambda: len(calls()) == 3)
    assert run("remove w.db 1")[0] == 0
    assert {words[2]: is_gone(int(words[0])) for words in calls()} == {"0": True, "1": True, "2": False}
    Path("go").touch()


def test_neither_a_retry_nor_a_new_campaign_adopts_what_an_old_attempt_left(run):
    write("print('drag =', (HOME / 'value').read_text())", head=head(1))
    values = []
    for value, before in [("nan", ""), ("2", "retry w.db --all"), ("3", "delete")]:
        Path("value").write_text(value)
        Path("w.db").unlink() if before == "delete" else before and run(before)
        run("run w.toml")
        values.append(history()[0].y)
    assert values == [None, 2, 3]


def test_a_new_campaign_waits_for_an_old_run_in_its_folder(run):
    write(WAITING, head=head(1))
    with driver():
        until(calls)
    Path("w.db").unlink()
    with driver() as process:
        until(lambda: "Waiting for an earlier run" in said())
        assert len(calls()) == 1
        Path("go").touch()
        assert process.wait() == 0


def test_only_one_supervisor_carries_an_order_out_and_none_after_it_is_revoked(run):
    write("print('drag = 1')", head=head(1))
    run("run w.toml")
    order = only_attempt().order()
    first, revoked = (Attempt(Path("w-runs/0000").absolute(), token) for token in ("first", "revoked"))
    first.place(order)
    revoked.place(order)
    assert revoked.revoke()
    for process in [subprocess.Popen(each.supervisor_command()) for each in (first, first, first, revoked)]:
        assert process.wait() == 0
    assert (len(calls()), first.ending().kind, revoked.ending(), first.revoke()) == (2, "finished", None, False)


def test_a_run_on_another_machine_lives_for_as_long_as_its_heartbeat(run, monkeypatch):
    Path("quick").mkdir()
    Path("quick/sitecustomize.py").write_text("from mfbo._solver import attempt; attempt.BEAT_SECONDS = 0.1")
    monkeypatch.setenv("PYTHONPATH", str(Path("quick").absolute()), prepend=os.pathsep)
    write(WAITING, head=head(1))
    with driver():
        until(calls)
    attempt = only_attempt()
    claim, pid = attempt.records / "claim", attempt.claimant().pid
    edit('"machine": "', '"machine": "far ', claim)
    os.utime(claim, (0, 0))
    until(attempt.is_alive)  # it has beaten
    os.kill(pid, signal.SIGSTOP)
    until(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
    os.utime(claim, (time.time() - SILENT_SECONDS + 30,) * 2)
    assert states(run) == ["running"]
    os.utime(claim, (time.time() - SILENT_SECONDS - 1,) * 2)
    with driver(constants={"mfbo._solver.monitor.BEAT_SECONDS": 0.1}) as process:
        until(lambda: len(calls()) == 2)
        os.kill(pid, signal.SIGCONT)  # it was only frozen, and must now give way
        until(lambda: is_gone(int(calls()[0][0])))
        Path("go").touch()
        assert (process.wait(), all_give_their_span(1)) == (0, True)


def test_the_supervisor_that_stands_by_goes_with_its_driver(run):
    write(WAITING, head=head(1))
    with driver() as process:
        until(lambda: calls() and len(psutil.Process(process.pid).children()) == 2)
        children = [each.pid for each in psutil.Process(process.pid).children()]
    Path("go").touch()
    until(lambda: all(map(is_gone, children)))


def test_a_supervisor_starts_without_numpy():
    script = "import sys, mfbo._solver.supervisor; print({'numpy', 'psutil'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
