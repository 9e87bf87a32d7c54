"""Real signals, pools, locks and clusters. Waits have long limits, and nothing is judged by its speed."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import mfbo
from mfbo._campaign.execution import loop
from mfbo._campaign.storage import store
from mfbo._upstream import executors
from tests.campaign import driver
from tests.campaign.waiting import is_gone, until

FOUR = {**driver.OPTIONS, "progress": False}


def solvers(folder):
    return [int(pid) for path in Path(folder).glob("*.pids") for pid in path.read_text().split()]


def launch(mode, folder):
    command = [sys.executable, driver.__file__, mode]
    # A background job inherits a SIGINT that is ignored.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(
        command, cwd=folder, start_new_session=True, stdout=subprocess.PIPE, text=True, preexec_fn=listen
    )


@pytest.mark.parametrize("mode", ["alone", "workers", "threads", "pool"])
@pytest.mark.parametrize(
    "send",
    [lambda pid: os.killpg(pid, signal.SIGINT), lambda pid: os.kill(pid, signal.SIGTERM)],
    ids=["ctrl-c", "sigterm"],
)
def test_a_signal_leaves_runs_pending_and_no_process(mode, send, tmp_path):
    with launch(mode, tmp_path) as process:
        running = 1 if mode == "alone" else 2
        until(
            lambda: (
                len(solvers(tmp_path)) == 2 * running
                and len(mfbo.Campaign.load(tmp_path / "a.db").result().history) == 2
            )
        )
        family = [each.pid for each in psutil.Process(process.pid).children(recursive=True)]
        send(process.pid)
        assert process.communicate(timeout=60)[0] == "True 2\n"
    until(lambda: all(map(is_gone, family + solvers(tmp_path))))
    campaign = mfbo.Campaign.load(tmp_path / "a.db")
    assert ({run.status for run in campaign.result().history}, campaign.result().cost) == ({"done"}, 2)
    assert len(campaign.pending()) == running


def test_workers_and_solvers_do_not_outlive_a_killed_driver(tmp_path):
    with launch("workers", tmp_path) as process:
        until(lambda: len(solvers(tmp_path)) == 4)
        family = [each.pid for each in psutil.Process(process.pid).children(recursive=True)]
        process.kill()
    until(lambda: all(map(is_gone, family)))
    assert set(solvers(tmp_path)) < set(family)


def test_a_run_that_kills_the_driver_is_given_up(tmp_path):
    codes = []
    for _ in range(4):
        with launch("deadly", tmp_path) as process:
            codes.append(process.wait(60))
    history = mfbo.Campaign.load(tmp_path / "a.db").result().history
    assert (codes, len(history)) == ([1, 1, 1, 0], 4)
    assert [(run.x[0], run.reason[:8]) for run in history if run.status == "failed"] == [(0.9, "Given up")]


def test_orderly_interruptions_never_use_up_a_runs_attempts(tmp_path):
    for _ in range(4):
        with pytest.warns(RuntimeWarning, match="Interrupted"):
            mfbo.minimize(lambda x: signal.raise_signal(signal.SIGTERM), **FOUR, path=tmp_path / "a.db")
    assert {run.status for run in mfbo.minimize(lambda x: x[0], **FOUR, path=tmp_path / "a.db").history} == {"done"}
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_function_that_swallows_the_interruption_is_not_believed():
    def careless(x):
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            return 0.0

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        assert mfbo.minimize(careless, **FOUR).history == []


def hanging(folder):
    def run(x):
        if x[0] > 0.8:
            subprocess.run("trap '' TERM; sleep 600 & echo $$ $! > a.pids; wait", shell=True, cwd=folder, check=True)
        return x[0]

    return run


@pytest.mark.parametrize(
    "threads", [False, pytest.param(True, marks=pytest.mark.skipif(sys.platform != "linux", reason="needs /proc"))]
)
def test_a_run_that_hangs_is_timed_out_with_its_whole_process_tree(threads, tmp_path, monkeypatch):
    monkeypatch.setattr("mfbo._campaign.execution.processes.GRACE_SECONDS", 0.5)
    with ThreadPoolExecutor(1) if threads else nullcontext() as executor:
        result = mfbo.minimize(hanging(tmp_path), **FOUR, timeout=[1.5], executor=executor)
    (failed,) = [run for run in result.history if run.status == "failed"]
    assert (failed.x[0], failed.reason, len(result.history)) == (0.9, "Timed out after 1.5 s.", 4)
    assert failed.ended - failed.started >= timedelta(seconds=1.5)
    assert [is_gone(pid) for pid in solvers(tmp_path)] == [True, True]


def test_a_function_that_cannot_be_sent_costs_nothing():
    lock = threading.Lock()
    with pytest.raises(mfbo.RunsFailedError, match="cannot be sent") as caught:
        mfbo.minimize(lambda x: lock.locked(), **FOUR, timeout=60)
    assert caught.value.result.cost == 0


def test_a_broken_pool_carries_the_result_and_its_culprit_is_found(tmp_path):
    def search(workers, **options):
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            return mfbo.minimize(driver.deadly, **FOUR, executor=pool, **options)

    order = [trial.x[0] for trial in mfbo.Campaign(**driver.OPTIONS).ask(4)]
    with pytest.raises(BrokenExecutor) as caught:
        search(1)
    assert [run.y for run in caught.value.result.history] == order[: order.index(0.9)] != []
    for _ in range(3):
        with pytest.raises(BrokenExecutor):
            search(2, path=tmp_path / "a.db")
    statuses = {run.x[0]: run.status for run in search(2, path=tmp_path / "a.db").history}
    assert statuses == {0.1: "done", 0.3: "done", 0.5: "done", 0.9: "failed"}


def test_a_callback_ends_the_search_and_runs_under_way_are_kept():
    seen = []
    with ThreadPoolExecutor(2) as pool:
        result = mfbo.minimize(
            lambda x: time.sleep(0.3) or x[0],
            **FOUR,
            executor=pool,
            callback=lambda result: seen.append(len(result.history)) or True,
        )
    assert (seen, result.interrupted) == ([1], False)
    assert 1 <= len(result.history) <= 2
    with pytest.raises(ZeroDivisionError) as caught:
        mfbo.minimize(lambda x: x[0], **FOUR, callback=lambda result: 0 / (2 - len(result.history)))
    assert len(caught.value.result.history) == 2


@contextmanager
def reader(path):
    """Yields a function that opens a read cursor on the file, and the connection that holds it."""
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as connection:
        yield lambda: connection.execute("BEGIN").execute("SELECT * FROM runs").fetchone(), connection


def test_a_result_outwaits_a_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "WAIT_SECONDS", 0.0)
    monkeypatch.setattr(store, "WARN_SECONDS", 0.0)
    campaign = mfbo.Campaign(**driver.OPTIONS, path=tmp_path / "a.db")
    (trial,) = campaign.ask()
    with reader(campaign.path) as (lock, connection):

        def locked(value):
            lock()
            threading.Timer(1.5, connection.rollback).start()
            return value

        with pytest.warns(RuntimeWarning, match="another program has locked"):
            campaign.tell(trial, locked(7.0))
        with pytest.warns(RuntimeWarning, match="another program has locked"):
            mfbo.minimize(lambda x: locked(8.0), **FOUR | {"budget": 2}, path=campaign.path)
        lock()
        with pytest.raises(mfbo.CampaignFileError, match="cannot be used now"):
            campaign.budget = 9
    assert [run.y for run in campaign.result().history] == [7, 8]


def test_a_result_that_could_not_be_written_is_still_returned(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CLOSING_SECONDS", 0.0)
    mfbo.Campaign(**driver.OPTIONS, path=tmp_path / "a.db")
    with reader(tmp_path / "a.db") as (lock, _):

        def run(x):
            lock()
            threading.Timer(1, os.kill, (os.getpid(), signal.SIGTERM)).start()
            return 7.5

        with pytest.warns(Warning, match="Interrupted|tell them again: trial 0: {'y': 7.5}") as caught:
            assert mfbo.minimize(run, **FOUR, path=tmp_path / "a.db").fun == 7.5
    assert len(caught) == 2


@contextmanager
def cluster_of(folder, workers, threads=1, processes=True):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "local_directory": folder}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, processes=processes, **options) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def test_two_campaigns_with_one_seed_on_a_cluster_make_their_own_runs(tmp_path):
    def run(x):
        (tmp_path / f"call {time.time_ns()}").touch()
        until(lambda: len(list(tmp_path.glob("call*"))) >= 2)
        return x[0]

    with cluster_of(tmp_path, 2, processes=False) as (_, client), ThreadPoolExecutor(2) as drivers:
        search = partial(mfbo.minimize, run, **FOUR, executor=client.get_executor(), workers=1)
        assert [len(each.result().history) for each in [drivers.submit(search), drivers.submit(search)]] == [4, 4]
    assert len(list(tmp_path.glob("call*"))) == 8


def test_a_cluster_that_grows_is_used_in_full(tmp_path):
    def run(x):
        (tmp_path / f"call {x[0]}").touch()
        until(lambda: len(list(tmp_path.glob("call*"))) == 4)
        return x[0]

    with cluster_of(tmp_path, 1, processes=False) as (cluster, client), ThreadPoolExecutor(1) as drivers:
        search = drivers.submit(mfbo.minimize, run, **FOUR, executor=client.get_executor())
        until(lambda: list(tmp_path.glob("call*")))
        cluster.scale(4)
        assert [run.status for run in search.result().history] == ["done"] * 4


def test_a_client_that_closes_leaves_its_runs_pending(tmp_path):
    def run(x):
        (tmp_path / "begun").touch()
        until((tmp_path / "closed").exists)
        return x[0]

    with cluster_of(tmp_path, 1, processes=False) as (_, client), ThreadPoolExecutor(1) as drivers:
        assert executors.dask_client(client.get_executor()) is client
        search = drivers.submit(mfbo.minimize, run, **FOUR, executor=client.get_executor(), path=tmp_path / "a.db")
        until((tmp_path / "begun").exists)
        client.close()
        error = search.exception(60)
        (tmp_path / "closed").touch()
    assert (error.result.cost, len(mfbo.Campaign.load(tmp_path / "a.db").pending())) == (0, 1)


@pytest.mark.parametrize(("workers", "threads", "calls"), [(2, 1, 1), (1, 2, 2)])
def test_a_run_that_kills_its_dask_worker_is_the_only_one_blamed(workers, threads, calls, tmp_path):
    def run(x):
        if x[0] > 0.8:
            (tmp_path / f"call {time.time_ns()}").touch()
            time.sleep(0.3)
            os._exit(1)
        time.sleep(0.6)
        return x[0]

    with cluster_of(tmp_path, workers, threads) as (_, client):
        result = mfbo.minimize(run, **FOUR, executor=client.get_executor())
    assert {run.x[0]: run.status for run in result.history} == {0.1: "done", 0.3: "done", 0.5: "done", 0.9: "failed"}
    assert 1 <= len(list(tmp_path.glob("call*"))) <= calls  # on a shared worker, once more alone


def test_the_private_names_of_pythons_pools_are_still_there():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert ([pool.submit(os.getpid).result()], 1) == (executors.pool_processes(pool), executors.pool_size(pool))
