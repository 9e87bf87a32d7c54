"""Single steps of the protocol, at moments that a whole run seldom meets."""

import json
import os
import resource
import socket
import subprocess
from dataclasses import asdict, replace
from pathlib import Path

import pytest

import mfbo
from mfbo._campaign.execution.asking import Asker
from mfbo._campaign.storage.ledger import Ledger
from mfbo._solver.attempt import Attempt, Claim, Order, Step
from mfbo._solver.monitor import Monitor
from mfbo._solver.recording import record
from tests.campaign.waiting import until
from tests.solver.problems import COMMAND, all_give_their_span, calls, driver, edit, head, history, said, write

ORDER = Order("local", "python", [Step(["true"])], {}, None, None, False, {}, {})
TO_FILE = "wait_for('go'); open('out.csv', 'w').write('a,drag\\n1,' + sys.argv[1] + '\\n')"


@pytest.fixture
def attempt(tmp_path):
    attempt = Attempt(tmp_path, "7-token")
    attempt.place(ORDER)
    return attempt


def test_a_process_id_that_is_used_again_is_no_supervisor(attempt):
    (attempt.records / "claim").write_text(json.dumps(asdict(Claim.of_this_process())))
    assert (attempt.claimant().host, attempt.is_alive()) == (socket.gethostname(), False)


def test_an_attempt_that_is_found_not_to_have_started_never_will(attempt):
    assert (Monitor().ending(attempt).message, attempt.claim()) == ("it never started", False)


def finished_without_a_driver():
    write(TO_FILE, COMMAND + '\noutputs.drag = {file = "out.csv"}', head(1))
    with driver():
        until(calls)
    Path("go").touch()
    until(lambda: list(Path("w-runs").rglob("ending.json")))


def test_a_result_file_that_is_cut_short_is_not_read(run):
    finished_without_a_driver()
    os.truncate("w-runs/0000/out.csv", len("a,drag\n1,1.0"))
    assert (run("run w.toml")[0], all_give_their_span(1), len(calls())) == (0, True, 2)


def test_another_machines_files_are_given_time_to_appear(run):
    finished_without_a_driver()
    edit('"machine": "', '"machine": "far ', next(Path("w-runs").rglob("claim")))
    Path("w-runs/0000/out.csv").rename("late.csv")
    with driver() as process:
        until(lambda: "still under way: 0" in said())
        Path("late.csv").rename("w-runs/0000/out.csv")
        assert (process.wait(), all_give_their_span(1), len(calls())) == (0, True, 1)


def test_a_value_that_is_told_while_the_driver_reads_the_run_stays(run):
    finished_without_a_driver()
    ledger = Ledger.open("w.db")
    (row,) = ledger.snapshot().rows
    mfbo.Campaign.load("w.db").tell(0, 7)
    record(ledger, replace(row, status="done", outputs={"drag": 1.0}))
    assert history()[0].y == 7


def test_ctrl_c_during_an_ask_records_the_runs_that_have_ended_meanwhile(run, monkeypatch):
    def ask(self, count):
        if not Path("w-runs/0000").exists():
            return real(self, count)
        until(lambda: list(Path("w-runs").rglob("ending.json")))
        raise KeyboardInterrupt

    real = Asker.ask
    monkeypatch.setattr(Asker, "ask", ask)
    write("time.sleep(0.3); print('drag =', sys.argv[1])")
    assert (run("run w.toml --workers 2")[0], all_give_their_span(1)) == (130, True)


def test_a_limit_that_free_space_does_not_show_is_a_fault(attempt):
    """As a quota is. Only a trial write finds it."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    subprocess.run(attempt.supervisor_command(), preexec_fn=limit, check=True)
    assert attempt.ending().kind == "fault"
