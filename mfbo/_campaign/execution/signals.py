"""Ctrl-C, SIGTERM and a closed terminal, all as one orderly interruption."""

import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from typing import Any, Self
from uuid import uuid4

import psutil

from mfbo._campaign.execution import processes
from mfbo._system import SIGNALS, now

HELPERS = ("resource_tracker", "multiprocessing.forkserver")
"""Processes that Python's pools start for themselves."""
MARK = "MFBO_DRIVER"
"""Inherited by solvers. A shell that Ctrl-C ends leaves its background jobs behind, and this shows whose they are."""


class Interruption:
    """Turns the first signal into `KeyboardInterrupt`. A signal that the user's program handles is left to it.

    Attributes:
        time: When that signal came.
        fatal: Whether it asked the whole program to end, as Ctrl-C in a notebook does not.
        closing: Set it to hold signals back while tidying up.
    """

    def __init__(self) -> None:
        self.time: str | None = None
        self.fatal = self.closing = False
        self._owner, self._previous, self._mark = os.getpid(), dict[int, Any](), uuid4().hex
        self._older, self._at_signal = set(processes.descendants()), list[psutil.Process]()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            os.environ[MARK] = self._mark
            for number in SIGNALS:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *error: object) -> None:
        if os.environ.get(MARK) == self._mark:
            del os.environ[MARK]
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: Any) -> None:
        if os.getpid() != self._owner:  # a forked worker has inherited this handler
            signal.signal(number, self._previous[number])
            signal.raise_signal(number)
            return
        self.time, self.fatal = self.time or now(), self.fatal or number != signal.SIGINT
        if not self.closing:
            # Now, since subprocess.run is about to kill its shell, and so to cut the way to the shell's children.
            self._at_signal += processes.descendants()
            raise KeyboardInterrupt

    def strays(self, since: float) -> list[psutil.Process]:
        """The processes that runs have started since this time, without the workers of the user's pools."""
        workers, found = {each.pid for each in multiprocessing.active_children()}, []
        for process in dict.fromkeys([*self._at_signal, *processes.descendants(), *processes.marked(MARK, self._mark)]):
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                recent = process.create_time() > since - 2  # the system rounds its time of boot
                helper = process.pid in workers or any(word in " ".join(process.cmdline()) for word in HELPERS)
                if recent and not helper and process not in self._older:
                    found.append(process)
        return found
