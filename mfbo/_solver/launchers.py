"""Starting a supervisor: on this machine, on a Dask worker, or as a queue's job."""

import json
import os
import secrets
import shutil
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import IO, Any

from mfbo._solver import slurm
from mfbo._solver.attempt import Attempt, supervisor_call
from mfbo._solver.queue_settings import Queue


def _detached(command: list[str], stdin: int, output: IO[bytes] | int) -> subprocess.Popen:
    """Out of reach of Ctrl-C and of whatever ends this process."""
    return subprocess.Popen(
        command,
        bufsize=0,
        stdin=stdin,
        stdout=output,
        stderr=output,
        start_new_session=os.name != "nt",
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def start_supervisor(attempt: Attempt) -> subprocess.Popen:
    with attempt.messages.open("ab") as messages:
        return _detached(attempt.supervisor_command(), subprocess.DEVNULL, messages)


class Launcher:
    """Keeps up to `count` runs under way. This base class starts them on this machine."""

    system = "local"

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._processes: dict[str, subprocess.Popen] = {}
        self._spare: subprocess.Popen | None = None

    @property
    def count(self) -> int:
        return self._workers or 1

    def start(self, attempt: Attempt, level: int) -> bool:
        """False if it should be tried again later."""
        self._processes = {token: each for token, each in self._processes.items() if each.poll() is None}
        self._processes[attempt.token] = self._hand_to_spare(attempt) or start_supervisor(attempt)
        self._spare = _detached(supervisor_call("stand_by", secrets.token_hex(8)), subprocess.PIPE, subprocess.DEVNULL)
        return True

    def _hand_to_spare(self, attempt: Attempt) -> subprocess.Popen | None:
        """A supervisor that has started while the last run was made and the next was chosen."""
        spare, self._spare = self._spare, None
        if spare is None or spare.stdin is None:
            return None
        try:
            with spare.stdin:
                spare.stdin.write(json.dumps([str(attempt.folder), attempt.token]).encode() + b"\n")
        except OSError:  # it has died
            return None
        return spare

    def close(self) -> None:
        """The runs that are under way go on."""
        if self._spare is not None:
            self._spare.kill()
            self._spare.communicate()

    def is_on_its_way(self, attempt: Attempt) -> bool:
        """Whether an attempt that no supervisor has claimed is still going to get one."""
        return attempt.token in self._processes and self._processes[attempt.token].poll() is None


class QueueLauncher(Launcher):
    system = "slurm"

    def __init__(self, workers: int | None, queues: Sequence[Queue]) -> None:
        super().__init__(workers)
        self._queues = queues
        if missing := [name for name in ("sbatch", "squeue", "scancel") if not shutil.which(name)]:
            raise ValueError(f"[queue] needs Slurm's {missing[0]}, which is not on the PATH. Run this on the cluster.")

    def start(self, attempt: Attempt, level: int) -> bool:
        return slurm.submit(attempt, self._queues[level].options, self._queues[level].setup)


def supervise(attempt: Attempt) -> None:
    """A Dask task. It holds its thread until the run is over."""
    start_supervisor(attempt).wait()


class DaskLauncher(Launcher):
    """Uses all the threads that the cluster has at the moment, unless the user gave a number of `workers`."""

    system = "dask"

    def __init__(self, workers: int | None, client: Any) -> None:
        super().__init__(workers)
        self._client = client
        self._futures: dict[str, Any] = {}
        self._threads, self._counted = 0, time.monotonic() - 1

    def _check_open(self) -> None:
        if self._client.status != "running":
            raise BrokenExecutor("The Dask scheduler is lost. Once it is back, run the same command again.")

    @property
    def count(self) -> int:
        self._check_open()
        if self._workers is None and time.monotonic() - self._counted >= 1:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._workers or self._threads or 1

    def start(self, attempt: Attempt, level: int) -> bool:
        self._check_open()
        self._futures = {token: each for token, each in self._futures.items() if not each.done()}
        self._futures[attempt.token] = self._client.submit(supervise, attempt, key=f"mfbo-{attempt.token}")
        return True

    def is_on_its_way(self, attempt: Attempt) -> bool:
        self._check_open()
        future = self._futures.get(attempt.token)
        if future is not None and future.status == "error":
            with attempt.messages.open("a", encoding="utf-8") as messages:
                print(f"On the Dask worker: {future.exception()!r}", file=messages)
        return future is not None and not future.done()
