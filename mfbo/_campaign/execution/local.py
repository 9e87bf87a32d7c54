"""Runs in local processes of our own, which can be killed."""

import os
import pickle
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

from mfbo._campaign.execution import processes
from mfbo._campaign.execution.tasks import Report, Task, attempt, timed_out
from mfbo._campaign.execution.workers import Workers
from mfbo._system import now


class UnsendableError(RuntimeError):
    """A function cannot reach a worker process."""


def _greet(function: Callable[..., Any] | None) -> int:
    """Receiving the function imports what it needs, which must not count towards a run's time."""
    return os.getpid()


class _Worker:
    """A pool of one process, because a dead worker fails all the runs of its pool."""

    def __init__(self) -> None:
        from loky import ProcessPoolExecutor

        self.pool = ProcessPoolExecutor(1, initializer=processes.become_worker, initargs=(os.getpid(),))
        self._pid: int | None = None
        self._greeted: set[int] = set()

    def greet(self, function: Callable[..., Any]) -> None:
        self._pid = self.pool.submit(_greet, None if id(function) in self._greeted else function).result()
        self._greeted.add(id(function))

    def end_session(self) -> None:
        if self._pid is not None:
            processes.end(processes.session_of(self._pid))

    def kill(self) -> None:
        self.end_session()
        self.pool.shutdown(kill_workers=True)


class Processes(Workers):
    """A thread watches over each run."""

    def __init__(self, count: int) -> None:
        self._count, self._threads = count, ThreadPoolExecutor(count)
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._lock, self._closed = threading.Lock(), False

    @property
    def count(self) -> int:
        return self._count

    def submit(self, task: Task) -> Future:
        return self._threads.submit(self._supervise, task)

    def _take(self, task: Task) -> _Worker:
        """A worker that is alive and has the task's function."""
        while True:
            with self._lock:
                if self._closed:
                    raise KeyboardInterrupt
                used = bool(self._idle)
                worker = self._idle.pop() if used else _Worker()
                self._busy.add(worker)
            try:
                worker.greet(task.function)
                return worker
            except (BrokenExecutor, pickle.PicklingError) as error:
                self._discard(worker)
                if not used:
                    raise UnsendableError(
                        f"The function cannot be sent to another process, which `workers` and `timeout` need: "
                        f"{error.__cause__ or error}\nTo run it in this one, give executor=ThreadPoolExecutor(n)."
                    ) from error

    def _discard(self, worker: _Worker) -> None:
        with self._lock:
            if self._closed:  # close() has it in hand
                return
            self._busy.remove(worker)
        worker.kill()

    def _supervise(self, task: Task) -> Report:
        worker, started = self._take(task), now()
        future = worker.pool.submit(attempt, task)
        if not wait([future], task.timeout).done:
            self._discard(worker)
            return timed_out(task, started)
        if (error := future.exception()) is not None:
            self._discard(worker)
            if isinstance(error, KeyboardInterrupt):
                raise error
            text = "".join(traceback.format_exception(error))
            return Report(failure=text, started=started, signalled="SIGTERM(" in text)
        with self._lock:
            if not self._closed:
                self._busy.remove(worker)
                self._idle.append(worker)
        return future.result()

    def close(self, abruptly: bool) -> None:
        with self._lock:
            self._closed = True
        doomed = [*self._busy, *(self._idle if abruptly else [])]
        with ThreadPoolExecutor(len(doomed) or 1) as killers:  # at once, since each may take its time of grace
            list(killers.map(_Worker.kill, doomed))
        for worker in [] if abruptly else self._idle:
            worker.pool.shutdown()
        self._threads.shutdown(cancel_futures=True)
