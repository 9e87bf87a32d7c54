"""Noticing a disk that is full, and the files that a run has written. It needs only the standard library."""

import errno
import os
import shutil
import stat
from collections.abc import Iterable
from pathlib import Path

from mfbo._solver.attempt import RECORDS

LEAST_FREE = 2**20
"""With fewer bytes free than this, and under a hundredth of the disk, writes are as good as failing."""
PROBE = 2**16
Stamp = tuple[int, int, int]
"""A file's size, and the times of the last change to its content and to its entry."""


def is_full(folder: Path) -> bool:
    usage = shutil.disk_usage(folder)
    return usage.free < min(LEAST_FREE, usage.total / 100)


def check_room(folder: Path) -> None:
    if is_full(folder):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))


def try_writing(folder: Path) -> None:
    """Raise `OSError` if there is no room. Free space says nothing of a quota."""
    check_room(folder)
    probe = folder / f".probe-{os.getpid()}"
    try:
        probe.write_bytes(os.urandom(PROBE))  # zeros would take no room on a disk that compresses
    finally:
        probe.unlink(missing_ok=True)


def stamp_of(path: Path) -> Stamp | None:
    """None for anything but a regular file."""
    try:
        found = path.stat()
    except (OSError, ValueError):  # also for a word that is no path at all
        return None
    return (found.st_size, found.st_mtime_ns, found.st_ctime_ns) if stat.S_ISREG(found.st_mode) else None


def stamps_in(folder: Path) -> dict[str, Stamp]:
    """Of each file under a folder but mfbo's records, by its place there. Links to folders are not followed."""
    stamps = {}
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name != RECORDS]
        for path in (Path(parent, name) for name in names):
            if stamp := stamp_of(path):
                stamps[path.relative_to(folder).as_posix()] = stamp
    return stamps


class SharedFiles:
    """Notices changes to files and folders outside a run's own."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._stamps = {path: self._stamps_of(path) for path in paths}
        self._starts = {path: self._start_of(path) for path in self._stamps}

    @staticmethod
    def _stamps_of(path: str) -> object:
        return stamps_in(Path(path)) if os.path.isdir(path) else stamp_of(Path(path))

    @staticmethod
    def _start_of(path: str) -> bytes:
        if not os.path.isfile(path) or not os.access(path, os.R_OK):
            return b""
        with Path(path).open("rb") as file:
            return file.read(PROBE)

    def changed(self) -> list[str]:
        return [path for path, stamps in self._stamps.items() if self._stamps_of(path) != stamps]

    def is_rewritten(self, path: str) -> bool:
        """As a log that only grows is not."""
        return not self._start_of(path).startswith(self._starts[path])
