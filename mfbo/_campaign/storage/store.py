"""Transactions on a campaign's SQLite file."""

import math
import os
import sqlite3
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

from mfbo._campaign.errors import CampaignFileError, Damage, DiskFullError
from mfbo._campaign.storage.layout import Memory, Tables

WAIT_SECONDS, WARN_SECONDS = 120.0, 3.0
"""How long a lock, or room on the disk, is waited for when no result is at stake, and how long in silence."""
SIGNATURE = b"SQLite format 3"
T = TypeVar("T")


class Store:
    """A file, or memory if `path` is None.

    A file gets a new connection for each transaction, which keeps it safe across threads and forks.

    Attributes:
        patience: Seconds to wait for a lock or for room, in place of each transaction's own.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
            raise ValueError(f"`path` must be the name of a file, or None; got {path!r}.")
        self.path = None if path is None else Path(path).expanduser().absolute()
        self.name = "The campaign" if path is None else os.fspath(path)
        self.memory = Memory()
        self.patience: float | None = None
        self._database = self._connect(":memory:") if path is None else None
        self._lock = threading.Lock()
        if self._database is not None:
            weakref.finalize(self, self._database.close)

    @staticmethod
    def _connect(name: str | Path) -> sqlite3.Connection:
        # By its path, since a URI cannot name a Windows share. SQLite's own wait is short, as it ignores Ctrl-C.
        return sqlite3.connect(name, timeout=0.5, isolation_level=None, check_same_thread=False)

    @contextmanager
    def _connection(self, create: bool) -> Iterator[sqlite3.Connection]:
        if self._database is not None:
            with self._lock:
                yield self._database
            return
        assert self.path is not None
        if not self.path.is_file():
            if os.name != "nt" and self.name.startswith("\\\\"):
                raise CampaignFileError(
                    f"{self.name} is a Windows share path, which this system cannot open. Mount the share, and give "
                    "the path under the mount."
                )
            if not (create and self.path.parent.is_dir() and not self.path.exists()):
                remedy = "Choose a file in a folder that exists." if create else "Check the path."
                raise CampaignFileError(f"{self.name} is not a campaign file that can be opened. {remedy}")
        elif self.path.stat().st_size == 1:  # SQLite would take it for empty, and overwrite it
            raise CampaignFileError(self._no_database)
        with closing(self._connect(self.path)) as connection:
            yield connection

    @property
    def _no_database(self) -> str:
        return f"{self.name} is no campaign file. A campaign is an SQLite database, whose name usually ends in .db."

    def _begin(self, connection: sqlite3.Connection, write: bool, patience: float) -> None:
        """Take every lock now, so that the commit cannot fail for want of one."""
        began, warned = time.monotonic(), False
        while True:
            try:
                connection.execute("PRAGMA synchronous = EXTRA")  # syncs the folder too, to outlive a power cut
                connection.execute("BEGIN EXCLUSIVE" if write else "BEGIN")
                connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
                return
            except sqlite3.OperationalError as error:
                connection.rollback()
                if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() - began > patience:
                    raise
            if not warned and time.monotonic() - began > WARN_SECONDS:
                warned = True
                warnings.warn(
                    f"Waiting for {self.name}, which another program has locked.", RuntimeWarning, stacklevel=1
                )
            time.sleep(0.2)  # a waiting writer keeps new readers out, so give them a turn

    def _patience(self, patient: bool) -> float:
        if self.patience is not None:
            return self.patience
        return math.inf if patient else WAIT_SECONDS

    def write(self, change: Callable[[Tables], T], patient: bool = False) -> T:
        """Make a change in one transaction. While the disk is full, it is tried again from its start."""
        began, warned = time.monotonic(), False
        while True:
            try:
                with self.transaction(write=True, patient=patient) as tables:
                    return change(tables)
            except DiskFullError:
                if time.monotonic() - began > self._patience(patient):
                    raise
            if not warned:
                warned = True
                warnings.warn(f"Waiting for room on the disk of {self.name}.", RuntimeWarning, stacklevel=1)
            time.sleep(0.5)

    @contextmanager
    def transaction(self, write: bool = False, create: bool = False, patient: bool = False) -> Iterator[Tables]:
        """All of the block's writes reach the disk before it ends, or none do. A `patient` one outwaits any lock."""
        try:
            with self._connection(create) as connection, connection:
                self._begin(connection, write, self._patience(patient))
                yield Tables(connection, self.memory)
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if _code(error) == sqlite3.SQLITE_NOTADB:
                raise CampaignFileError(f"{self._no_database} If it was one, it is damaged; restore a copy.") from error
            if getattr(error, "sqlite_errorcode", 0) in _NO_ROOM:
                raise DiskFullError(f"There is no room for {self.name} ({error}). Nothing was changed.") from error
            if _code(error) not in _DAMAGED and not isinstance(error, Damage):
                raise CampaignFileError(f"{self.name} cannot be used now ({error}). Nothing was changed.") from error
            raise CampaignFileError(
                f"{self.name} is damaged ({error}). It was left as it is; restore a copy."
            ) from error


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


_NO_ROOM = {sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE}
"""SQLite reports a quota that is used up as a failed write."""
_DAMAGED = {0, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR}
"""Text that cannot be decoded, a broken page, and a table that is missing."""


def is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE
