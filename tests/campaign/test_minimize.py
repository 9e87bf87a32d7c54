import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

import mfbo
from tests.helpers import FORRESTER, forrester

LINE = {"bounds": [(0, 1)], "costs": [0.1, 0.9], "budget": 5, "seed": 0, "progress": False}


def test_the_bar_shows_the_cost_and_the_best_value(capsys):
    result = mfbo.minimize(FORRESTER, **{**LINE, "progress": True})
    last = capsys.readouterr().err.splitlines()[-1]
    assert f"cost {result.cost:.4g} of 5" in last
    assert f"best {result.fun:.6g}" in last


def test_an_exception_is_recorded_with_its_traceback():
    def fragile(x):
        if x[0] < 0.2:
            raise OSError("mesh is broken")
        return {"y": forrester(x[0]), "cost": 0.05}

    history = mfbo.minimize([fragile, FORRESTER[1]], **LINE).history
    assert all(("OSError: mesh is broken" in run.reason) for run in history if run.status == "failed")
    assert {(run.status, run.cost) for run in history if not run.level} == {("failed", 0.1), ("done", 0.05)}


@pytest.mark.parametrize("level", [0, 1])
def test_a_function_that_always_raises_stops_the_search_early(level):
    functions = [*FORRESTER]
    functions[level] = lambda x: {}["missing"]
    with pytest.raises(mfbo.RunsFailedError, match=r"(?s)Traceback.*KeyError: 'missing'") as caught:
        mfbo.minimize(functions, **{**LINE, "budget": 100})
    assert caught.value.result.levels[level].failed == 6


def test_ctrl_c_keeps_what_has_finished_and_the_same_call_carries_on(tmp_path):
    calls = []

    def interrupted(x):
        calls.append(x[0])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return forrester(x[0])

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        partial = mfbo.minimize([FORRESTER[0], interrupted], **LINE, path=tmp_path / "study.db")
    assert partial.interrupted
    assert partial.fun == forrester(calls[0])
    resumed = mfbo.minimize([FORRESTER[0], interrupted], **LINE, path=tmp_path / "study.db")
    assert calls[2] == calls[1]
    assert resumed.history == mfbo.minimize(FORRESTER, **LINE).history


def test_a_free_worker_does_not_wait_for_a_slow_one():
    calls, release = [], threading.Event()

    def function(x):
        calls.append(x)
        if len(calls) == 1:
            assert release.wait(60)
        if len(calls) == 6:
            release.set()
        return forrester(x[0])

    with ThreadPoolExecutor(2) as executor:
        result = mfbo.minimize([function, function], **LINE, executor=executor)
    assert {run.status for run in result.history} == {"done"}


def dying_once(marker):
    """A cheap level that kills its own process the first time that any process runs it."""

    def function(x):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            time.sleep(0.02)
            return x[0]
        return os.kill(os.getpid(), signal.SIGKILL)

    return [function, lambda x: (x[0] - 0.3) ** 2]


def test_local_workers_take_lambdas_and_a_dead_one_fails_only_its_own_run(tmp_path):
    result = mfbo.minimize(dying_once(tmp_path / "died"), **LINE, workers=2)
    (failed,) = [run for run in result.history if run.status == "failed"]
    assert "TerminatedWorkerError" in failed.reason
    assert 4 < result.cost <= 5


def test_a_dask_worker_killed_in_the_middle_of_a_run(tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        result = mfbo.minimize(dying_once(tmp_path / "died"), **LINE, executor=client.get_executor())
    assert (tmp_path / "died").exists()
    assert 4 < result.cost <= 5
    assert result.fun < 0.1


def test_a_trial_that_another_process_finished_first_is_kept_too(tmp_path):
    path, stolen = tmp_path / "study.db", []

    def function(x):
        if not stolen:
            other = mfbo.Campaign.load(path)
            stolen.extend(other.pending())
            other.tell(stolen[0], 1.0)
        return 2.0

    history = mfbo.minimize([function, FORRESTER[1]], **{**LINE, "budget": 1}, path=path).history
    assert [(run.x[0], run.y) for run in history[:2]] == [(stolen[0].x[0], 1.0), (stolen[0].x[0], 2.0)]


def test_a_result_that_cannot_be_read_is_a_failure_that_shows_it():
    with pytest.raises(mfbo.RunsFailedError, match="The function returned 'done'"):
        mfbo.minimize([lambda x: "done"] * 2, **LINE)
