"""Small problem files, with Python programs for solvers. None needs a model unless it is given more budget."""

import os
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

import mfbo
from benchmarks import kills
from tests.campaign.forking import Command

HEAD = 'budget = 4\ncosts = [1]\ninitial = [4]\nseed = 0\nobjective = "drag"\n[variables]\nspan = [1, 2]\n'
COMMAND = 'command = ["{python}", "-S", "solver.py", "{span}", "{id}"]'
PRELUDE = """import os, sys, time, pathlib
HOME = pathlib.Path(__file__).parent
with open(HOME / "calls", "a") as file:
    print(os.getpid(), *sys.argv[1:], file=file)
def wait_for(name):
    deadline = time.time() + 100
    while not (HOME / name).exists() and time.time() < deadline:
        time.sleep(0.02)
"""
WAITING = "wait_for('go'); print('drag =', sys.argv[1])"


def head(runs):
    return HEAD.replace("4", str(runs))


def write(solver, table=COMMAND, head=HEAD):
    Path("solver.py").write_text(PRELUDE + solver)
    Path("w.toml").write_text(f"{head}[solver]\n{table}\n")


def edit(old, new, name="w.toml"):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def history(name="w.db"):
    return mfbo.Campaign.load(name).result().history


def pending(name="w.db"):
    return mfbo.Campaign.load(name).pending()


def calls():
    """The process id and the arguments of each start of the solver."""
    return [line.split() for line in Path("calls").read_text().splitlines()] if Path("calls").exists() else []


def all_give_their_span(count):
    return [each.y for each in history()] == [each.x[0] for each in history()] and len(history()) == count


@contextmanager
def driver(*words, constants=None):
    """`mfbo run w.toml` as a process of its own, which writes to driver.txt."""
    process = Command(["run", "w.toml", *words], "driver.txt", constants or {})
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def assert_survives_kills(folder, system, count, seed, forked=True):
    """The benchmark of kills at random moments, in small."""

    def fork(command, stdout, **_):
        return Command(list(map(str, command[command.index("run") :])), stdout.name, {})

    with pytest.MonkeyPatch.context() as patch:
        if forked:
            patch.setattr(kills, "subprocess", SimpleNamespace(Popen=fork))
        found = kills.trial(folder, system, count, seed, runs=6, seconds=0.3, search=False)
    assert (found["kills"], found["runs"] >= 6) == (count, True)
    faults = ("made again", "lost", "failed or pending", "wrong values", "two writers")
    assert not [name for name in faults if found[name]]


def said():
    return Path("driver.txt").read_text()


def require(available, what):
    if not available:
        (pytest.fail if os.environ.get("MFBO_REQUIRE_TOOLS") else pytest.skip)(f"This test needs {what}")
