"""A user's program for the tests to signal: `python driver.py MODE`, in the folder for its files."""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import mfbo

OPTIONS = {"candidates": [[0.1], [0.3], [0.5], [0.9]], "costs": [1], "budget": 4, "initial": [4], "seed": 0}


def slow(x):
    """Two runs finish. Each later one starts a shell, whose child notes its own id and sleeps."""
    for marker in ("first", "second"):
        try:
            Path(marker).touch(exist_ok=False)
            return x[0]
        except FileExistsError:
            pass
    subprocess.run(f"sleep 600 & echo $$ $! > {x[0]}.tmp; mv {x[0]}.tmp {x[0]}.pids; wait", shell=True, check=True)
    return x[0]


def deadly(x):
    return os._exit(1) if x[0] > 0.8 else x[0]


if __name__ == "__main__":
    mode = sys.argv[1]
    pools = {"threads": ThreadPoolExecutor, "pool": ProcessPoolExecutor}
    with pools[mode](2) if mode in pools else nullcontext() as executor:
        function, workers = deadly if mode == "deadly" else slow, 2 if mode == "workers" else None
        result = mfbo.minimize(function, **OPTIONS, path="a.db", executor=executor, workers=workers, progress=False)
    print(result.interrupted, len(result.history))
