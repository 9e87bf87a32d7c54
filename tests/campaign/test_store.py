import itertools
import os
import pickle
import shutil
import signal
import sqlite3
import time
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfbo
from mfbo.models import RecursiveAR1GP
from tests.campaign.forking import fork
from tests.helpers import FORRESTER, drive

FIXTURES = Path(__file__).parents[1] / "fixtures"
LINE = {"bounds": [(0, 1)], "costs": [0.1, 0.9], "budget": 5, "seed": 0}
POOL = {"candidates": np.linspace(0, 1, 300)[:, None], "costs": [0.1, 0.9], "seed": 0}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a study?.db"
    campaign = mfbo.Campaign(**LINE, path=path)
    for trial in campaign.ask(3)[:2]:
        campaign.tell(trial, 1.25 + trial.id)
    return path


def test_loading_at_every_step_gives_the_same_campaign(tmp_path):
    mfbo.Campaign(**LINE, path=tmp_path / "study.db")
    while trials := mfbo.Campaign.load(tmp_path / "study.db").ask():
        campaign = mfbo.Campaign.load(tmp_path / "study.db")
        assert campaign.pending() == trials
        campaign.tell(trials[0], FORRESTER[trials[0].level](trials[0].x))
    assert campaign.result().history == drive(mfbo.Campaign(**LINE), FORRESTER).history
    assert [each.name for each in tmp_path.iterdir()] == ["study.db"]


def test_a_model_function_is_needed_again(tmp_path):
    mfbo.Campaign(**LINE, model=RecursiveAR1GP, path=tmp_path / "study.db")
    with pytest.raises(ValueError, match="model=function"):
        mfbo.Campaign.load(tmp_path / "study.db")
    assert mfbo.Campaign.load(tmp_path / "study.db", model=RecursiveAR1GP).ask()


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 4"), "Upgrade mfbo"),
        (lambda path: execute(path, "PRAGMA application_id = 7"), "something else"),
        (lambda path: execute(path, "DELETE FROM runs WHERE key = 2"), "damaged"),
        (lambda path: execute(path, "DROP TABLE runs"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"2.25", b"2.35")), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "no campaign file"),
        (lambda path: path.write_text("x"), "no campaign file"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_left_untouched(path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    for attempt in (lambda: mfbo.Campaign.load(path), lambda: mfbo.Campaign(**LINE, path=path)):
        with pytest.raises(mfbo.CampaignFileError, match=message):
            attempt()
    assert path.read_bytes() == before


@pytest.mark.parametrize("change", [{"bounds": [(0, 2)]}, {"costs": [0.2, 0.9]}, {"maximize": True}])
def test_another_problem_is_refused(path, change):
    before = path.read_bytes()
    with pytest.raises(mfbo.CampaignFileError, match=f"other `{next(iter(change))}`"):
        mfbo.Campaign(**{**LINE, **change}, path=path)
    assert path.read_bytes() == before


def test_loading_creates_no_file(tmp_path):
    with pytest.raises(mfbo.CampaignFileError, match="Check the path"):
        mfbo.Campaign.load(tmp_path / "missing.db")
    assert not list(tmp_path.iterdir())


def test_a_version_1_file_opens_whole(old):
    campaign = mfbo.Campaign.load(old)
    first, failed, added = campaign.result().history
    assert (first.outputs, first.curve, first.cost) == ({"drag": 1.5, "lift": 2.0}, (2.5, 1.5), 1.75)
    assert (failed.status, failed.reason, failed.level_name) == ("failed", "diverged", "short")
    assert added.params == {"span": 0.5, "rate": 0.01, "ribs": 3, "skin": "steel"}
    assert (campaign.result().fun, campaign.budget, [trial.id for trial in campaign.pending()]) == (0.25, 60, [2])
    (trial,) = campaign.ask()
    assert trial.params["span"] + trial.params["ribs"] <= 5


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(FIXTURES / "campaign-v1.db", tmp_path))


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def test_a_version_1_file_is_migrated_by_its_first_write_and_not_before(old):
    campaign = mfbo.Campaign.load(old)
    before, pending = campaign.result().history, campaign.pending()
    with pytest.raises(ValueError, match="must be a number"):
        campaign.tell(2, ["high", 1])
    assert old.read_bytes() == (FIXTURES / "campaign-v1.db").read_bytes()
    campaign.budget = 70
    assert (version_of(old), mfbo.Campaign.load(old).result().history, campaign.pending()) == (3, before, pending)
    campaign.remove(1)
    assert campaign.ask()[0].id == 4


def test_a_version_2_file_opens_whole(tmp_path):
    campaign = mfbo.Campaign.load(shutil.copy(FIXTURES / "campaign-v2.db", tmp_path))
    first, failed = campaign.result().history
    assert first.params == {"span": 1.5, "size": 4, "skin": "steel"}
    assert first.outputs == {"drag": 0.25, "lift": 2.0, "mass": 3.0, "drag_se": 0.01, "note": "ok"}
    assert (failed.reason, campaign.budget, [run.id for run in campaign.result().pareto]) == ("diverged", 30, [0])
    assert [(each.action, each.id) for each in campaign.amendments()] == [("correct", 0)]
    (pending,) = campaign.pending()
    campaign.tell(pending, {"drag": 1.0, "lift": 1.0})
    assert campaign.ask()[0].id == 3


def test_a_result_that_was_pickled_by_0_2_0_after_use_can_be_summarised():
    result = pickle.loads((FIXTURES / "result-0.2.0.pkl").read_bytes())
    assert result.levels[0].correlation == pytest.approx(1)  # the levels differ by a constant
    assert "level 1: 4 runs" in result.summary()


def migrate_and_die(path, statement):
    """Be killed just before this SQL statement, counted from zero. The tiny cache puts changed pages in the file."""
    connect, count = sqlite3.connect, itertools.count()

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA cache_size = 1")
        connection.set_trace_callback(lambda _: next(count) == statement and os.kill(os.getpid(), signal.SIGKILL))
        return connection

    campaign, sqlite3.connect = mfbo.Campaign.load(path), traced
    campaign.tell(2, [0.5, 2.0])


def test_a_kill_at_any_statement_of_the_migration_loses_nothing(old):
    history, pending = mfbo.Campaign.load(old).result().history, mfbo.Campaign.load(old).pending()
    for statement in itertools.count():
        process = fork(migrate_and_die, old, statement)
        process.join()
        if not process.exitcode:
            break
        assert process.exitcode == -signal.SIGKILL
        campaign = mfbo.Campaign.load(old)
        assert (version_of(old), campaign.result().history, campaign.pending()) == (1, history, pending)
    assert (statement > 15, version_of(old), len(mfbo.Campaign.load(old).result().history)) == (True, 3, 4)


def test_a_pool_whose_names_or_labels_were_unknown_carries_on_as_it_was_stored(tmp_path):
    frame = pd.DataFrame({"id": [1, 2, 3], "a": [0.5, 0.2, 0.9]})
    options = {"costs": [1], "path": tmp_path / "a.db", "progress": False}
    mfbo.minimize(lambda x: x[1], candidates=frame.to_numpy(), budget=1, **options)
    assert mfbo.minimize(lambda x: x[1], candidates=frame, budget=3, **options).x.tolist() == [2, 0.2]


def test_a_share_path_opens_or_gets_its_true_cause(path):
    assert len(mfbo.Campaign.load(f"/{path}").pending()) == 1
    if os.name != "nt":
        with pytest.raises(mfbo.CampaignFileError, match="Windows share path"):
            mfbo.Campaign(**LINE, path=r"\\server\share\wing.db")


def work(path, log, budget):
    """Ask and tell until the budget is spent, and note each result once `tell` has returned."""
    campaign = mfbo.Campaign(**POOL, budget=budget, path=path)
    with open(log, "a", buffering=1) as file:
        abandoned = campaign.pending() if log.name == "alone" else []
        while trials := abandoned or campaign.ask(3):
            for trial in trials:
                y = float(FORRESTER[trial.level](trial.x))
                campaign.tell(trial, y)
                file.write(f"{trial.id} {y!r}\n")
            abandoned = []


def acknowledged(log):
    return {int(line.split()[0]): float(line.split()[1]) for line in log.read_text().split("\n")[:-1]}


def test_killed_at_twenty_random_moments(tmp_path):
    path, log, rng, kills = tmp_path / "study.db", tmp_path / "alone", np.random.default_rng(0), 0
    log.touch()
    while kills < 20:
        size, process = log.stat().st_size, fork(work, path, log, 10 + 5 * kills)
        while kills % 4 and process.is_alive() and log.stat().st_size == size:  # most kills land among the writes
            time.sleep(0.001)
        time.sleep(rng.exponential(0.01))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        kills += 1
        if acknowledged(log):
            stored = {run.id: run.y for run in mfbo.Campaign.load(path).result().history}
            assert acknowledged(log).items() <= stored.items()
    budget = mfbo.Campaign.load(path).result().cost + 6
    result = mfbo.minimize(FORRESTER, **POOL, budget=budget, path=path, progress=False)
    assert len(acknowledged(log)) >= 15
    assert budget - 0.9 < result.cost <= budget
    assert not mfbo.Campaign.load(path).pending()


def test_three_processes_share_one_file(tmp_path):
    logs = [tmp_path / name for name in "abc"]
    for process in [fork(work, tmp_path / "study.db", log, 10) for log in logs]:
        process.join()
        assert process.exitcode == 0
    result = mfbo.Campaign.load(tmp_path / "study.db").result()
    assert sorted(pair for log in logs for pair in acknowledged(log).items()) == [
        (run.id, run.y) for run in result.history
    ]
    assert len({(run.index, run.level) for run in result.history}) == len(result.history)
    assert 9 < result.cost <= 10


def test_a_full_disk_is_waited_for_and_costs_no_run(small_disk):
    def function(x):
        calls.append(x[0])
        if len(calls) == 2:
            small_disk.fill()
        return x[0]

    def make_room(message, *where):
        told.append(str(message))
        small_disk.empty()

    calls, told = [], []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = make_room
        result = mfbo.minimize(function, [(0, 1)], [1], 3, initial=[3], path=small_disk.path / "a.db", progress=False)
    assert "Waiting for room" in told[0]
    assert [run.y for run in mfbo.Campaign.load(small_disk.path / "a.db").result().history] == calls
    assert len(result.history) == 3
