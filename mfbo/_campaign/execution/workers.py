"""Runs in this thread, or on the user's executor."""

import traceback
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future

from mfbo._campaign.execution.tasks import Report, Task, attempt, attempt_in_time
from mfbo._upstream.executors import pool_processes


class ExecutorLostError(BrokenExecutor):
    """The executor has closed, so that nothing is known of its runs."""


class Workers:
    """Makes up to `count` runs at once. This base class makes each one on the spot."""

    @property
    def count(self) -> int:
        return 1

    def submit(self, task: Task) -> Future:
        future: Future = Future()
        future.set_result(attempt(task))
        return future

    def report(self, future: Future) -> Report:
        """How a finished future's run ended. What is no fault of that run is raised."""
        return future.result()

    def close(self, abruptly: bool) -> None:
        """Stop what this object started; if `abruptly`, also what earlier runs have left running."""

    def worker_ids(self) -> list[int]:
        """The local processes of a pool that belongs to the user."""
        return []


class Borrowed(Workers):
    """The user's executor, which is left running."""

    def __init__(self, executor: Executor, count: int | None) -> None:
        self._executor, self._count = executor, count

    @property
    def count(self) -> int:
        return self._count or 1

    def submit(self, task: Task) -> Future:
        return self._executor.submit(attempt_in_time, task)

    def report(self, future: Future) -> Report:
        try:
            return future.result()
        except CancelledError:
            raise ExecutorLostError("The executor was closed while runs were under way.") from None
        except BrokenExecutor:
            raise
        except Exception as error:  # noqa: BLE001 (a job that died or a value that cannot be sent: the run's failure)
            return Report(failure="".join(traceback.format_exception(error)))

    def worker_ids(self) -> list[int]:
        return pool_processes(self._executor)
