"""A fault of the machine is never charged to a design."""

import os
import signal
from pathlib import Path

import pytest
from distributed import LocalCluster

from tests.campaign.waiting import until
from tests.solver.problems import (
    COMMAND,
    WAITING,
    all_give_their_span,
    calls,
    driver,
    head,
    history,
    pending,
    said,
    write,
)

FILL = """
def quietly(file, content):
    try:
        return os.write(file, content)
    except OSError:
        return 0
def fill():
    ballast = os.open('../../ballast', os.O_WRONLY | os.O_CREAT)
    while quietly(ballast, bytes(4096)): pass
line = f'drag = {sys.argv[1]}\\n'.encode()
file = 1 if TO_LOG else os.open('out', os.O_WRONLY | os.O_CREAT)
quietly(file, b' ' * (4096 - 11) + b'\\n')  # the page has room for "drag = 1.2" only
if sys.argv[2] == '1' and not (HOME / 'mended').exists():
    time.sleep(0.2); fill()
quietly(file, line)
if ROOM_AGAIN and os.path.exists('../../ballast'):
    time.sleep(1.5); os.remove('../../ballast')
"""


@pytest.mark.parametrize("room_again", [False, True])
@pytest.mark.parametrize("to_log", [False, True])
def test_a_value_that_a_full_disk_cut_short_is_not_stored(run, small_disk, to_log, room_again):
    table = f'{COMMAND}\nfolder = "disk/runs"\n' + (
        "" if to_log else "outputs.drag = {file = 'out', pattern = '= (.+)'}"
    )
    write(f"TO_LOG, ROOM_AGAIN = {to_log}, {room_again}" + FILL, table, head(3))
    code, _, error = run("run w.toml")
    assert (code, all_give_their_span(1), [each.id for each in pending()]) == (6, True, [1])
    assert "stays pending" in error
    small_disk.empty()
    Path("mended").touch()
    assert (run("run w.toml")[0], all_give_their_span(3)) == (0, True)


def test_healthy_runs_wait_while_the_campaign_files_disk_is_full(run, small_disk):
    write(WAITING, f'{COMMAND}\nfolder = "runs"', head(2))
    with driver("disk/w.db", "--workers", "2") as process:
        until(lambda: len(calls()) == 2)
        small_disk.fill()
        Path("go").touch()
        until(lambda: "Waiting for room" in said())
        small_disk.empty()
        assert process.wait() == 0
    assert ([each.status for each in history("disk/w.db")], len(calls())) == (["done"] * 2, 2)


@pytest.mark.parametrize(
    "solver",
    [
        "print('write: No space left on device'); print('drag = 1')",
        "sys.exit('open: Stale file handle')",
        "import signal; signal.signal(signal.SIGXFSZ, signal.SIG_DFL); os.kill(os.getpid(), signal.SIGXFSZ)",
        "sys.exit(127)",
        "os.kill(os.getppid(), 9)",  # as when its node is lost, every time
    ],
)
def test_a_fault_that_lasts_stops_the_campaign_with_nothing_charged(run, solver):
    write(solver)
    code, _, error = run("run w.toml")
    assert (code, history(), len(pending()), "not charged" in error) == (6, [], 1, True)
    assert len(calls()) <= 3


def test_a_solver_that_is_killed_fails_only_if_that_happens_again(run):
    write(
        "if sys.argv[2] == '1' or len((HOME / 'calls').read_text().splitlines()) == 1: os.kill(os.getpid(), 9)\n"
        "print('drag = 1')",
        head=head(2),
    )
    assert run("run w.toml")[0] == 0
    assert ([each.status for each in history()], len(calls())) == (["done", "failed"], 4)
    assert "signal 9" in history()[1].reason


def test_a_finished_run_whose_files_did_not_survive_is_made_again(run):
    write(WAITING, head=head(1))
    with driver():
        until(calls)
    Path("go").touch()
    until(lambda: list(Path("w-runs").rglob("ending.json")))
    os.truncate("w-runs/0000/log.txt", len("drag = 1.2"))
    assert (run("run w.toml")[0], all_give_their_span(1), len(calls())) == (0, True, 2)


def test_on_dask_a_run_goes_on_through_ctrl_c_and_through_the_loss_of_the_cluster(run, tmp_path):
    write(WAITING, head=head(1))
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **settings) as cluster:
        with driver("--scheduler", cluster.scheduler_address) as process:
            until(calls)
            process.send_signal(signal.SIGINT)
            assert process.wait() == 130
        with driver("--scheduler", cluster.scheduler_address):
            until(lambda: "still under way: 0" in said())
        Path("go").touch()
    assert (run("run w.toml")[0], all_give_their_span(1), len(calls())) == (0, True, 1)
