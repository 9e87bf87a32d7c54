"""Finding and ending the processes that runs have started."""

import os
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

GRACE_SECONDS = 2.0
"""Between the request to end and the kill, in which a solver can give back its licence."""


def descendants(pid: int | None = None) -> list[psutil.Process]:
    """Those of a process, by default of this one."""
    try:
        return psutil.Process(pid).children(recursive=True)
    except psutil.NoSuchProcess:
        return []


def _processes(pids: Iterable[int]) -> list[psutil.Process]:
    found = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            found.append(psutil.Process(pid))
    return found


def with_descendants(pids: Iterable[int]) -> list[psutil.Process]:
    return list(dict.fromkeys(each for root in _processes(pids) for each in [root, *descendants(root.pid)]))


def session_of(leader: int) -> list[psutil.Process]:
    """A worker, its descendants, and those that have outlived their parent but are still in its session."""
    members = [leader]
    for pid in psutil.pids() if hasattr(os, "getsid") else []:
        with suppress(OSError):
            members += [pid] * (os.getsid(pid) == leader)
    return with_descendants(members)


def marked(name: str, value: str, own_group: bool = True) -> list[psutil.Process]:
    """The other processes that have this variable in their environment; by default only in this one's group."""
    found = []
    for pid in psutil.pids() if hasattr(os, "getpgid") or not own_group else []:
        with suppress(OSError, psutil.Error):
            eligible = pid != os.getpid() and (not own_group or os.getpgid(pid) == os.getpgid(0))
            if eligible and psutil.Process(pid).environ().get(name) == value:
                found.append(pid)
    return with_descendants(found)


def started_by(thread: threading.Thread) -> list[psutil.Process]:
    """The processes that one thread of this process has started. Only Linux tells."""
    try:
        return with_descendants(map(int, Path(f"/proc/self/task/{thread.native_id}/children").read_text().split()))
    except OSError:
        return []


def _alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def end(processes: Iterable[psutil.Process]) -> None:
    """Ask them to end, and kill those that have not after a while. Their parents are left to collect them."""
    left = [each for each in processes if each.pid != os.getpid()]
    for action in (psutil.Process.terminate, psutil.Process.kill):
        for process in left:
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                action(process)
        deadline = time.monotonic() + GRACE_SECONDS
        while (left := list(filter(_alive, left))) and time.monotonic() < deadline:
            time.sleep(0.01)
        left = [each for each in with_descendants(each.pid for each in left) if each.pid != os.getpid()]


def become_worker(driver: int) -> None:
    """Start a session, which holds all that this worker starts and is out of Ctrl-C's reach. End it with the driver."""
    if hasattr(os, "setsid"):
        os.setsid()

    def watch() -> None:
        parent = _processes([driver])
        while parent and _alive(parent[0]):
            time.sleep(0.2)
        for _ in range(2):  # a run may go on to its next command
            end(session_of(os.getpid()))
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
