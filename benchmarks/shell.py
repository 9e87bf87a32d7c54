"""What the command line costs: start-up on a large pool, and the overhead of `mfbo run` beside `minimize`'s."""

import argparse
import contextlib
import io
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mfbo
from mfbo._cli.main import main as command

SOLVER = ["awk", 'BEGIN { print "y =", (ARGV[1] - 0.3) ^ 2 + (ARGV[2] - 0.6) ^ 2 + 0.1 * ARGV[3] * ARGV[1] }']


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def start_up(folder, rows):
    """The median times of `tell` and `status` as new processes."""
    path = folder / f"{rows}.db"
    trials = mfbo.Campaign(candidates=np.random.default_rng(0).random((rows, 10)), costs=[1], budget=99, path=path).ask(
        7
    )

    def timed(*words):
        return seconds(lambda: subprocess.run([sys.executable, "-m", "mfbo", *words], check=True, capture_output=True))

    times = [(timed("tell", path, str(trial.id), "1"), timed("status", path)) for trial in trials]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def overhead(folder, seed):
    """Seconds per run of the same search, from Python and from a problem file."""

    def solver(level):
        return lambda x: float(subprocess.check_output([*SOLVER, *map(str, x.tolist()), str(level)]).split()[-1])

    path, words = folder / f"{seed}.toml", [SOLVER[0], SOLVER[1].replace("{", "{{").replace("}", "}}")]
    head = f"budget = 15\ncosts = [0.1, 1]\nseed = {seed}\n[variables]\na = [0, 1]\nb = [0, 1]\n"
    path.write_text(f"{head}[solver]\ncommand = {[*words, '{a}', '{b}', '{level}']}\n")
    options = {"seed": seed, "path": folder / f"python-{seed}.db", "progress": False}
    python = seconds(lambda: mfbo.minimize([solver(0), solver(1)], [(0, 1)] * 2, [0.1, 1], 15, **options))
    with contextlib.redirect_stdout(io.StringIO()):
        shell = seconds(lambda: command(["run", str(path), "--json"]))
    counts = [len(mfbo.Campaign.load(each).result().history) for each in (options["path"], path.with_suffix(".db"))]
    return python / counts[0], shell / counts[1]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        for rows in (100, 100_000):
            print("pool of {:,} x 10: tell {:.2f} s, status {:.2f} s".format(rows, *start_up(Path(name), rows)))
        times = [overhead(Path(name), seed) for seed in range(4)][1:]  # the first imports torch
        print("per run: minimize {:.3f} s, mfbo run {:.3f} s".format(*np.mean(times, axis=0)))


if __name__ == "__main__":
    main()
