"""A campaign's settings and runs in SQLite. `docs/campaigns.md` describes the format."""

import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mfbo.campaign.records import Row

APPLICATION_ID = int.from_bytes(b"mfbo")
FORMAT_VERSION = 1
WAIT_SECONDS = 120.0


class CampaignFileError(OSError):
    """A campaign's file is missing, damaged, newer than this mfbo, or belongs to something else."""


class Tables:
    """Reads and writes within one transaction. Each value is JSON with a checksum, which SQLite does not keep."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._sql = connection.execute

    def exist(self, name: str) -> bool:
        """Whether there is a campaign. An empty database has none, and anything else is refused."""
        application, version = (self._sql(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version"))
        if not application and not version and not self._sql("SELECT 1 FROM sqlite_master").fetchone():
            return False
        if application != APPLICATION_ID:
            raise CampaignFileError(f"{name} is a database of something else. Choose another path.")
        if version > FORMAT_VERSION:
            raise CampaignFileError(
                f"{name} has format {version}, newer than this mfbo's {FORMAT_VERSION}. Upgrade mfbo."
            )
        return True

    def create(self) -> None:
        self._sql(f"PRAGMA application_id = {APPLICATION_ID}")
        self._sql(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._sql("CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL)")
        self._sql("CREATE TABLE runs (key INTEGER PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL)")
        self.put("count", 0)

    def verify(self) -> None:
        verdict = self._sql("PRAGMA integrity_check(1)").fetchone()[0]
        if verdict != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        self.rows()
        self._read("SELECT * FROM settings")

    def _read(self, query: str, *parameters: Any) -> list[Any]:
        values = []
        for key, text, checksum in self._sql(query, parameters):
            if _checksum(key, text) != checksum:
                raise sqlite3.DatabaseError(f"record {key!r} does not match its checksum")
            values.append(json.loads(text))
        return values

    def _write(self, table: str, key: int | str, value: Any) -> None:
        text = json.dumps(value, allow_nan=False)
        self._sql(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", (key, text, _checksum(key, text)))

    def get(self, key: str) -> Any:
        for value in self._read("SELECT * FROM settings WHERE key = ?", key):
            return value
        raise sqlite3.DatabaseError(f"record {key!r} is missing")

    def put(self, key: str, value: Any) -> None:
        self._write("settings", key, value)

    def rows(self) -> list[Row]:
        rows = [Row(**value) for value in self._read("SELECT * FROM runs ORDER BY key")]
        if len(rows) != self.get("count"):
            raise sqlite3.DatabaseError("runs are missing")
        return rows

    def row(self, key: int) -> Row | None:
        found = self._read("SELECT * FROM runs WHERE key = ?", key) if 0 <= key < 2**63 else []
        return Row(**found[0]) if found else None

    def save(self, rows: Sequence[Row]) -> None:
        for row in rows:
            self._write("runs", row.id, vars(row))
        if rows and rows[-1].id >= self.get("count"):
            self.put("count", rows[-1].id + 1)


def _checksum(key: int | str, text: str) -> int:
    return zlib.crc32(f"{key} {text}".encode())


class Store:
    """A file, or memory if `path` is None.

    A file gets a new connection for each transaction, which keeps it safe across threads and forks.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
            raise ValueError(f"`path` must be the name of a file, or None; got {path!r}.")
        self.path = None if path is None else Path(path).expanduser().absolute()
        self.name = "The campaign" if path is None else os.fspath(path)
        self._memory = self._connect(":memory:") if path is None else None
        self._lock = threading.Lock()

    def __del__(self) -> None:
        if memory := getattr(self, "_memory", None):
            memory.close()

    @staticmethod
    def _connect(uri: str) -> sqlite3.Connection:
        return sqlite3.connect(uri, WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True)

    @contextmanager
    def _connection(self, create: bool) -> Iterator[sqlite3.Connection]:
        if self._memory is not None:
            with self._lock:
                yield self._memory
            return
        assert self.path is not None
        if not (self.path.is_file() or (create and self.path.parent.is_dir() and not self.path.exists())):
            remedy = "Choose a file in a folder that exists." if create else "Check the path."
            raise CampaignFileError(f"{self.name} is not a campaign file that can be opened. {remedy}")
        if self.path.is_file() and self.path.stat().st_size == 1:  # SQLite would take it for empty, and overwrite it
            raise sqlite3.DatabaseError("file is not a database")
        with closing(self._connect(f"{self.path.as_uri()}?mode={'rwc' if create else 'rw'}")) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")  # syncs the folder too, so a commit outlives a power cut
            yield connection

    @contextmanager
    def transaction(self, write: bool = False, create: bool = False) -> Iterator[Tables]:
        """All of the block's writes reach the disk before it ends, or none do."""
        try:
            with self._connection(create) as connection, connection:
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield Tables(connection)
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _UNAVAILABLE:
                raise CampaignFileError(f"{self.name} cannot be used now ({error}). Nothing was changed.") from error
            raise CampaignFileError(
                f"{self.name} is damaged, or is no campaign file ({error}). It was left as it is; restore a copy."
            ) from error


_UNAVAILABLE = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}
