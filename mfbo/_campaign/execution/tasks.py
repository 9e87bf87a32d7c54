"""One run, as a worker makes it."""

import signal
import subprocess
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

from mfbo._campaign.execution import processes
from mfbo._system import now

STOP_CODES = {code for each in (signal.SIGINT, signal.SIGTERM) for code in (-each, 128 + each)}
"""The exit codes of a command that was told to stop."""


@dataclass(frozen=True)
class Task:
    """`token` keeps Dask from taking two runs for one task, in this campaign or another."""

    function: Callable[..., Any]
    arguments: tuple
    timeout: float | None = None
    token: str = field(default_factory=lambda: uuid4().hex)


@dataclass(frozen=True)
class Report:
    """How a run ended.

    Attributes:
        failure: Why it has no `value`; as text, because an exception may not survive pickling.
        signalled: Whether its solver was told to stop, as the driver may be in a moment.
        inconclusive: Whether another run may be what killed its worker.
    """

    value: Any = None
    failure: str | None = None
    started: str | None = None
    ended: str = field(default_factory=now)
    signalled: bool = False
    inconclusive: bool = False


def attempt(task: Task) -> Report:
    """Make the run in this thread, with no time limit."""
    started = now()
    try:
        return Report(task.function(*task.arguments), started=started)
    except (Exception, SystemExit) as error:  # noqa: BLE001 (recorded as the run's failure)
        signalled = isinstance(error, subprocess.CalledProcessError) and error.returncode in STOP_CODES
        return Report(failure=traceback.format_exc(), started=started, signalled=signalled)


def timed_out(task: Task, started: str) -> Report:
    return Report(failure=f"Timed out after {task.timeout:g} s.", started=started)


def attempt_in_time(task: Task) -> Report:
    """Make the run on a worker that is not ours to kill. At the limit, its thread is abandoned and its solver ended."""
    if task.timeout is None:
        return attempt(task)
    started, outcome = now(), Future[Report]()

    def work() -> None:
        try:
            outcome.set_result(attempt(task))
        except BaseException as error:  # noqa: BLE001 (raised again in the worker's own thread)
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(task.timeout)
    if outcome.done():
        return outcome.result()
    processes.end(processes.started_by(thread))
    return timed_out(task, started)
