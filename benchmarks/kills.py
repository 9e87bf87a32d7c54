"""Kill `mfbo run` at random moments, and check the campaign against a journal that the solver itself keeps."""

import argparse
import json
import math
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import mfbo

SOLVER = """
import fcntl, json, math, os, random, sys, time

def note(event):
    with open(os.environ["JOURNAL"], "a") as journal:
        journal.write(json.dumps([event, a, b, level]) + "\\n")

a, b, level, start, stop = float(sys.argv[1]), float(sys.argv[2]), *map(int, sys.argv[3:])
note("start")
try:
    fcntl.flock(os.open(".", os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError:
    note("second writer")
if start != (int(open("state").read()) if os.path.exists("state") else 0):
    note("wrong state")
pause = float(os.environ["SECONDS_AT_MOST"]) * random.Random(a + level).random() / (stop - start)
with open("history.csv", "a", buffering=1) as history:
    history.write("iteration,y\\n")
    for iteration in range(start + 1, stop + 1):
        time.sleep(pause)
        history.write(f"{iteration},{(a - 0.3) ** 2 + math.sin(5 * b) + a / iteration!r}\\n")
open("state", "w").write(str(stop))
note("end")
"""
ITERATIONS = [3, 8]


def truth(a, b, iteration):
    return (a - 0.3) ** 2 + math.sin(5 * b) + a / iteration


def write_problem(folder, seed, checkpoints, system, runs, seconds, search):
    """About `runs` runs. Without `search`, all belong to the initial design, and a driver starts in half a second."""
    lines = [f"seed = {seed}", "costs = [0.5, 1]", f"budget = {0.75 * runs}"]
    lines += [f"checkpoints = {ITERATIONS}"] if checkpoints else []
    lines += [] if search else [f"initial = [{runs // 2}, {runs // 2}]"]
    lines += ["[variables]", "a = [0, 1]", "b = [0, 1]"]
    lines += ["[queue]", 'system = "slurm"', "poll = 2"] if system == "slurm" else []
    span = ["{start}", "{stop}"] if checkpoints else ["0", "{last}"]
    lines += ["[solver]", f"command = {['{python}', '-S', 'solver.py', '{a}', '{b}', '{level_index}', *span]}"]
    lines += [f"env = {{JOURNAL = '{folder / 'journal'}', SECONDS_AT_MOST = {seconds}}}"]
    lines += ['outputs = {y = {file = "history.csv"}}']
    lines += [f"levels.{level}.values = {{last = {last}}}" for level, last in enumerate(ITERATIONS)]
    (folder / "p.toml").write_text("\n".join(lines))
    (folder / "solver.py").write_text(SOLVER)
    (folder / "journal").touch()


def kill_repeatedly(folder, options, most, rng, seconds):
    """Until the campaign ends by itself. Returns the number of kills, of which there are at most `most`."""
    command, journal, kills = [sys.executable, "-m", "mfbo", "run", folder / "p.toml", *options], folder / "journal", 0
    while True:
        with (folder / "driver.txt").open("ab") as log:
            driver = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        if kills < most:
            # A quarter of the kills come at any time after the launch. The others wait for the driver to be at work.
            if rng.random() < 0.25:
                time.sleep(rng.uniform(0, 2 * seconds + 1))
            else:
                starts = journal.read_text().count("start")
                while driver.poll() is None and journal.read_text().count("start") == starts:
                    time.sleep(0.005)
                time.sleep(rng.uniform(0, seconds))
            if driver.poll() is None:
                os.killpg(driver.pid, signal.SIGKILL)
        code = driver.wait(600)
        if code != -signal.SIGKILL:
            assert code == 0, (folder / "driver.txt").read_text()
            return kills
        kills += 1


def audit(folder):
    """The number of `runs`, and of each kind of fault."""
    events = [json.loads(line) for line in (folder / "journal").read_text().splitlines()]
    starts = Counter(tuple(key) for event, *key in events if event == "start")
    ends = {tuple(key) for event, *key in events if event == "end"}
    campaign = mfbo.Campaign.load(folder / "p.db")
    history = campaign.result().history
    done = {(*run.x.tolist(), run.level): run for run in history if run.status == "done"}
    wrong = 0
    for (a, b, level), run in done.items():
        last = ITERATIONS[level]
        expected = [truth(a, b, iteration) for iteration in range(1, last + 1)]
        wrong += run.y != expected[-1] or (run.stop is not None and list(run.curve) != expected)
    return Counter(
        {
            "runs": len(history),
            "made again": sum(starts.values()) - len(starts),
            "lost": len(ends - set(done)),
            "failed or pending": len(history) - len(done) + len(campaign.pending()),
            "wrong values": wrong + len(set(done) - ends),
            "two writers": sum(event in ("second writer", "wrong state") for event, *_ in events),
        }
    )


@contextmanager
def options_for(system, folder):
    """Start the cluster, and yield the options of `mfbo run`."""
    with ExitStack() as stack:
        options = ["--workers", "2"]
        if system == "dask":
            from distributed import LocalCluster

            settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "local_directory": folder}
            cluster = stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **settings))
            options += ["--scheduler", cluster.scheduler_address]
        yield options


def trial(folder, system, kills, seed, runs=24, seconds=1.0, search=True):
    """Campaigns until the driver has been killed so often: every other one with checkpoints, and half with a model."""
    rng, totals = random.Random(seed), Counter()
    with options_for(system, folder) as options:
        while totals["kills"] < kills:
            number = totals["campaigns"]
            own = folder / f"{system}-{number}"
            own.mkdir()
            checkpoints = bool((seed + number) % 2)
            write_problem(own, seed + number, checkpoints, system, runs, seconds, search and number % 4 in (1, 2))
            made = kill_repeatedly(own, options, kills - totals["kills"], rng, seconds)
            totals.update(audit(own))
            totals.update({"campaigns": 1, "kills": made, "kills with checkpoints": made * checkpoints})
    return totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--local", type=int, default=200, help="the number of kills")
    parser.add_argument("--dask", type=int, default=20)
    parser.add_argument("--slurm", type=int, default=20, help="this starts a Slurm of its own, as root")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for system in ("local", "dask", "slurm"):
        if not (kills := getattr(arguments, system)):
            continue
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            if system == "slurm":
                from tools.local_slurm import local_slurm

                os.environ["SLURM_CONF"] = stack.enter_context(local_slurm())
            totals = trial(Path(folder), system, kills, arguments.seed, runs=24 if system == "local" else 12)
        print(f"{system}: " + ", ".join(f"{count} {name}" for name, count in totals.items()), flush=True)


if __name__ == "__main__":
    main()
