"""Runs on a Dask cluster."""

from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from distributed import Event, KilledWorker

from mfbo._campaign.execution.tasks import Report, Task, attempt_in_time
from mfbo._campaign.execution.workers import Borrowed, ExecutorLostError

WORKER_DIED = "The Dask worker died during this run."


def attempt_once(task: Task) -> Report | None:
    """Dask hands a dead worker's tasks to another. A mark on the scheduler shows that this one had begun already."""
    mark = Event(f"mfbo-{task.token}")
    if mark.is_set():
        return None
    mark.set()
    return attempt_in_time(task)


class Cluster(Borrowed):
    """Uses all the threads that the cluster has at the moment, unless the user gave a `count`."""

    def __init__(self, executor: Executor, client: Any, count: int | None) -> None:
        super().__init__(executor, count)
        self._client = client
        self._tokens: dict[Future, str] = {}
        self._accompanied: set[Future] = set()

    def _check_open(self) -> None:
        if self._client.status != "running":
            raise ExecutorLostError("The Dask client has closed, or has lost its scheduler.")

    def _threads(self) -> list[int]:
        self._check_open()
        return list(self._client.nthreads().values())

    @property
    def count(self) -> int:
        self._check_open()
        return self._count or sum(self._threads()) or 1

    def submit(self, task: Task) -> Future:
        shares_workers = max(self._threads(), default=2) > 1
        future = self._executor.submit(attempt_once, task)
        self._tokens[future] = task.token
        if shares_workers and len(self._tokens) > 1:
            self._accompanied.update(self._tokens)
        return future

    def report(self, future: Future) -> Report:
        mark = self._tokens.pop(future)
        error = None if future.cancelled() else future.exception()
        if error is not None:
            self._check_open()
        report = None if isinstance(error, KilledWorker) else super().report(future)
        if self._client.status == "running":
            with suppress(OSError):  # the scheduler has just gone, and the mark with it
                Event(f"mfbo-{mark}", self._client).clear()
        # Dask gives up on a task whose workers keep dying, even if it was only queued there.
        inconclusive = future in self._accompanied or (isinstance(error, KilledWorker) and bool(self._tokens))
        self._accompanied.discard(future)
        return report or Report(failure=WORKER_DIED, inconclusive=inconclusive)
