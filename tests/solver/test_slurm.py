"""`[queue]`, on a real Slurm."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.campaign.waiting import is_gone, until
from tests.solver.problems import (
    COMMAND,
    HEAD,
    WAITING,
    all_give_their_span,
    assert_survives_kills,
    calls,
    driver,
    head,
    history,
    pending,
    require,
    said,
    write,
)
from tools import local_slurm

QUEUE = '[queue]\nsystem = "slurm"\npoll = 0.2\n'


@pytest.fixture(scope="session")
def overdue(tmp_path_factory):
    """The folder and the Slurm of a job that is past the queue's time limit, and that has lost its name and its driver.

    Slurm looks at time limits every 30 s, which no setting changes. So this job waits while the other tests run.
    """
    require(local_slurm.is_available(), "Slurm's daemons, and root")
    folder = tmp_path_factory.mktemp("overdue")
    with local_slurm.local_slurm() as path:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SLURM_CONF", path)
            patch.chdir(folder)
            write(WAITING, head=head(1) + QUEUE)
            with driver():
                until(calls)
            (number,) = jobs()
            slurm(f"scontrol update JobId={number} JobName=mfbo-forgotten EndTime=now+1")
        yield folder, path


@pytest.fixture(scope="session")
def configuration(overdue):
    with local_slurm.local_slurm() as path:
        yield path


@pytest.fixture
def _slurm(configuration, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", configuration)
    yield
    slurm("scancel --me")
    until(lambda: not jobs())


on_slurm = pytest.mark.usefixtures("_slurm")


def slurm(command):
    return subprocess.check_output(command.split(), text=True)


def jobs():
    return slurm("squeue --noheader --format=%i").split()


@on_slurm
def test_each_run_is_a_job_with_its_levels_options(run):
    levels = HEAD.replace("[1]", "[0.1, 1]").replace("[4]", "[1, 1]").replace("= 4", "= 1.1")
    queue = (
        f'{QUEUE}options = ["-c 1", "--time=5"]\nsetup = ["export BASE=10"]\nlevels.1.options = ["--cpus-per-task=3"]\n'
    )
    write("print('drag =', int(os.environ['BASE']) + int(os.environ['SLURM_CPUS_PER_TASK']))", head=levels + queue)
    assert run("run w.toml --workers 2")[0] == 0
    assert [each.y for each in history()] == [11, 13]
    assert json.loads(run("check w.toml --json")[1])["outputs"] == {"drag": 11}


@on_slurm
def test_jobs_outlive_the_driver_are_shown_and_can_be_removed(run, monkeypatch):
    write(WAITING, head=head(3) + QUEUE + 'options = ["--cpus-per-task=4"]\n')  # so that only one runs
    with driver("--workers", "3") as process:
        until(lambda: calls() and len(jobs()) == 3)
        process.send_signal(signal.SIGHUP)
        assert process.wait() == 130
    numbers = sorted(jobs(), key=int)
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_PARTITION", "urgent")  # a user's own filter hides none of them
        shown = json.loads(run("status w.db --json")[1])["attempts"]
    assert [(each["state"], each["job"]) for each in shown] == list(
        zip(["running", "queued", "queued"], numbers, strict=True)
    )
    assert f"queued as job {numbers[1]}" in run("status w.db")[1]
    assert (run("remove w.db 2 0")[0], run("budget w.db 1")[0]) == (0, 0)
    until(lambda: jobs() == numbers[1:2])
    Path("go").touch()
    assert (run("run w.toml")[0], all_give_their_span(1), len(calls())) == (0, True, 2)


@on_slurm
def test_a_preempted_or_cancelled_job_is_made_again_and_not_charged(run):
    on_signal = "import signal; signal.signal(15, lambda *_: (print('drag = -1'), sys.exit(0))); open('ready', 'w')\n"
    write(on_signal + WAITING, head=head(1) + QUEUE)
    with driver() as process:
        until(Path("w-runs/0000/ready").exists)
        slurm("sbatch --partition=urgent --cpus-per-task=4 --output=/dev/null --wrap=true")
        until(lambda: len(calls()) == 2 and Path("w-runs/0000/ready").exists())
        slurm("scancel --me")
        until(lambda: len(calls()) == 3)
        Path("go").touch()
        assert process.wait() == 0
    assert (all_give_their_span(1), "preempted" in said()) == (True, True)


@on_slurm
def test_a_job_whose_node_is_lost_is_made_again(run):
    write(WAITING, head=head(1) + QUEUE)
    with driver() as process:
        until(calls)
        slurm("scontrol update NodeName=localhost State=DOWN Reason=test")
        slurm("scontrol update NodeName=localhost State=RESUME")
        until(lambda: len(calls()) == 2)
        assert is_gone(int(calls()[0][0]))
        Path("go").touch()
        assert (process.wait(), all_give_their_span(1)) == (0, True)


@on_slurm
def test_a_time_limit_ends_the_job_and_fails_its_run(run):
    write(WAITING, f"{COMMAND}\ntimeout = 0.5", head(1) + QUEUE)
    assert run("run w.toml")[0] == 6
    assert "Timed out after 0.5 s" in history()[0].reason
    until(lambda: not jobs())


@on_slurm
def test_a_job_that_slurm_refuses_or_that_cannot_start_is_not_charged(run):
    for line, message in [('options = ["--partition=none"]', "partition"), ('setup = ["no-such-module"]', "not found")]:
        write(WAITING, head=f"{head(1)}{QUEUE}{line}\n")
        code, _, error = run("run w.toml")
        assert (code, message in error, history(), len(pending())) == (6, True, [], 1), error


@on_slurm
def test_squeue_is_asked_once_for_all_jobs_and_its_silence_ends_none(run, monkeypatch):
    Path("bin").mkdir()
    Path("bin/squeue").write_text(f'#!/bin/sh\necho >> "{Path.cwd()}/asked"\nexit 1\n')
    Path("bin/squeue").chmod(0o755)
    write("print('drag =', sys.argv[1])", head=head(3) + '[queue]\nsystem = "slurm"\npoll = 600\n')
    with monkeypatch.context() as patch:
        patch.setenv("PATH", f"{Path.cwd()}/bin{os.pathsep}{os.environ['PATH']}")
        assert run("run w.toml --workers 3")[0] == 0
    assert (all_give_their_span(3), len(calls()), Path("asked").read_text()) == (True, 3, "\n")


@on_slurm
def test_a_command_that_submits_its_own_job(run):
    script = f"{sys.executable} {Path.cwd()}/solver.py {{span}} > out"
    table = f'command = ["sbatch", "--wait", "--wrap", "{script}"]\noutputs.drag = {{file = "out", pattern = "= (.+)"}}'
    write(WAITING, table, head(1))
    with driver() as process:
        until(calls)
        slurm("sbatch --partition=urgent --cpus-per-task=4 --output=/dev/null --wrap=true")  # which preempts it
        until(lambda: len(calls()) == 2)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait() == 130
    Path("go").touch()
    assert (run("run w.toml")[0], all_give_their_span(1), len(calls())) == (0, True, 2)
    write("wait_for('never')", f"{table}\ntimeout = 1", head(2))
    run("run w.toml")
    assert "Timed out" in history()[1].reason
    assert not slurm("squeue --noheader --states=PENDING,RUNNING")


@on_slurm
def test_killed_at_random_moments(tmp_path):
    assert_survives_kills(tmp_path, "slurm", 2, seed=1)


def test_a_job_that_reached_the_queues_own_limit_has_failed_even_if_slurm_has_forgotten_it(run, overdue, monkeypatch):
    folder, configuration = overdue
    monkeypatch.setenv("SLURM_CONF", configuration)
    monkeypatch.chdir(folder)
    until(lambda: not jobs())
    assert (run("run w.toml")[0], len(calls())) == (6, 1)
    assert "the queue's time limit" in history()[0].reason


@pytest.mark.parametrize(
    ("queue", "message"),
    [
        ('[queue]\nsystem = "pbs"\n', 'line 9: [queue] needs the line system = "slurm"'),
        (QUEUE + 'options = "--time=5"\n', "line 11: `options` must be a list"),
        (QUEUE + 'options = ["--array=1-9"]\n', "cannot have --array"),
        (QUEUE + 'options = ["--time=5 -J mine"]\n', "cannot have -J"),
        (QUEUE + "levels.fine.options = []\n", "with a name from: 0"),
        (QUEUE.replace("0.2", "0"), "`poll` must be"),
        (QUEUE, "sbatch, which is not on the PATH"),
    ],
)
def test_a_mistake_in_the_queue_table_is_found_before_anything_runs(run, monkeypatch, queue, message):
    write("", head=HEAD + queue)
    monkeypatch.setenv("PATH", "")
    code, _, error = run("run w.toml")
    assert (code, message in error, Path("w.db").exists()) == (2, True, False), error
