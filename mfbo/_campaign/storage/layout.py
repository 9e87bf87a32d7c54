"""The tables of a campaign file. `docs/campaign-file.md` describes them."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from mfbo._campaign.errors import CampaignFileError, Damage
from mfbo._campaign.records import Amendment, Row
from mfbo._campaign.state.settings import Policy, Problem
from mfbo._campaign.storage import encoding
from mfbo._system import now
from mfbo.designs._pool import Pool

APPLICATION_ID = int.from_bytes(b"mfbo")
FORMAT_VERSION = 3


@dataclass
class Memory:
    """What outlives a transaction: the non-linear input constraints, and the problem as it was last read."""

    rules: Sequence[Any] = ()
    known: tuple[Any, Problem] | None = None


class Tables:
    """Reads and writes within one transaction. Each value is JSON with a checksum, which SQLite does not keep.

    A file of an earlier format is read as it is, and migrated by the first write, within that write's transaction.
    """

    def __init__(self, connection: sqlite3.Connection, memory: Memory) -> None:
        self._sql, self._memory = connection.execute, memory
        self._version = self._sql("PRAGMA user_version").fetchone()[0]
        self._problem: Problem | None = None

    def exist(self, name: str) -> bool:
        """Whether there is a campaign. An empty database has none, and anything else is refused."""
        application = self._sql("PRAGMA application_id").fetchone()[0]
        if not application and not self._version and not self._sql("SELECT 1 FROM sqlite_master").fetchone():
            return False
        if application != APPLICATION_ID:
            raise CampaignFileError(f"{name} is a database of something else. Choose another path.")
        if self._version > FORMAT_VERSION:
            raise CampaignFileError(
                f"{name} has format {self._version}, newer than this mfbo's {FORMAT_VERSION}. Upgrade mfbo."
            )
        return True

    def create(self, problem: Problem) -> None:
        self._sql(f"PRAGMA application_id = {APPLICATION_ID}")
        self._create_table("settings", "TEXT")
        self._create_table("runs", "INTEGER")
        self._complete(problem, {"next": 0, "runs": 0, "amendments": 0})
        self.put("notes", {"dropped": [], "problems": []})

    def _create_table(self, name: str, key: str) -> None:
        self._sql(f"CREATE TABLE {name} (key {key} PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL)")

    def _complete(self, problem: Problem, counts: dict[str, int]) -> None:
        """Add what format 1 lacks."""
        self._create_table("amendments", "INTEGER")
        self._start_format_3()
        self.put("counts", counts)
        self.put_problem(problem)

    def _start_format_3(self) -> None:
        self._sql(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._version = FORMAT_VERSION
        self.put("solvers", [])

    def _migrate(self) -> None:
        if self._version == 2:
            self._start_format_3()
        elif self._version == 1:
            rows = self.rows()
            self._complete(self.problem, self.counts())
            self._sql("DELETE FROM settings WHERE key = 'count'")
            for row in rows:
                self._write("runs", row.id, vars(row))

    def verify(self) -> None:
        verdict = self._sql("PRAGMA integrity_check(1)").fetchone()[0]
        if verdict != "ok":
            raise Damage(" ".join(verdict.split()))
        self.rows()
        self.amendments()
        self.policy()
        self.get("notes")
        for digest in filter(None, self.solvers()):
            self.get(f"solver {digest}")
        _ = self.problem

    def _read(self, query: str, *parameters: Any) -> Iterator[Any]:
        for key, text, checksum in self._sql(query, parameters).fetchall():
            if _checksum(key, text) != checksum:
                raise Damage(f"record {key!r} does not match its checksum")
            yield json.loads(text)

    def _write(self, table: str, key: int | str, value: Any) -> None:
        self._migrate()
        text = json.dumps(value, allow_nan=False)
        self._sql(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", (key, text, _checksum(key, text)))

    def get(self, key: str) -> Any:
        for value in self._read("SELECT * FROM settings WHERE key = ?", key):
            return value
        raise Damage(f"record {key!r} is missing")

    def put(self, key: str, value: Any) -> None:
        self._write("settings", key, value)

    @property
    def problem(self) -> Problem:
        """The same object for as long as the stored problem stays the same."""
        if self._problem is None:
            plain, known = self.get("problem"), self._memory.known
            if known is not None and known[0] == plain:
                self._problem = known[1]
            elif self._version == 1:
                self._problem = encoding.problem_from_format_1(plain)
            else:
                self._problem = encoding.problem_from(plain, self._pool, self._memory.rules)
            self._memory.known = plain, self._problem
        return self._problem

    def _pool(self) -> Pool:
        return encoding.pool_from(self.get("pool"))

    def put_problem(self, problem: Problem) -> None:
        plain = encoding.plain_problem(problem)
        self.put("problem", plain)
        if isinstance(problem.space, Pool):
            self.put("pool", encoding.plain_pool(problem.space))
        self._problem, self._memory.known = problem, (plain, problem)

    def policy(self) -> Policy:
        return Policy(**self.get("policy"))

    def put_policy(self, policy: Policy) -> None:
        self.put("policy", asdict(policy))

    def solvers(self) -> list[str | None]:
        """For each level, the digest of the solver that `mfbo run` last used, whose record is `solver DIGEST`."""
        stored = self.get("solvers") if self._version >= 3 else []
        return stored or [None] * len(self.problem.levels)

    def counts(self) -> dict[str, int]:
        """The `next` id, and the numbers of `runs` and `amendments`."""
        if self._version == 1:
            return {"next": self.get("count"), "runs": self.get("count"), "amendments": 0}
        return self.get("counts")

    def _count(self, **changes: int) -> None:
        self.put("counts", {key: value + changes.get(key, 0) for key, value in self.counts().items()})

    def _row(self, plain: dict[str, Any]) -> Row:
        return encoding.row_from_format_1(plain, self.problem) if self._version == 1 else Row(**plain)

    def rows(self) -> list[Row]:
        rows = list(map(self._row, self._read("SELECT * FROM runs ORDER BY key")))
        if len(rows) != self.counts()["runs"]:
            raise Damage("runs are missing")
        return rows

    def row(self, key: int) -> Row | None:
        found = self._read("SELECT * FROM runs WHERE key = ?", key) if 0 <= key < 2**63 else iter(())
        return next(map(self._row, found), None)

    def save(self, rows: Sequence[Row]) -> None:
        """Replace rows, or add ones whose ids go on from the `next`."""
        first_new = self.counts()["next"]
        for row in rows:
            self._write("runs", row.id, vars(row))
        if new := sum(row.id >= first_new for row in rows):
            self._count(next=new, runs=new)

    def delete(self, row: Row) -> None:
        self._migrate()
        self._sql("DELETE FROM runs WHERE key = ?", (row.id,))
        self._count(runs=-1)

    def amendments(self) -> list[Amendment]:
        found = [] if self._version == 1 else list(self._read("SELECT * FROM amendments ORDER BY key"))
        if len(found) != self.counts()["amendments"]:
            raise Damage("amendments are missing")
        return [Amendment(**each | {"time": datetime.fromisoformat(each["time"])}) for each in found]

    def log(self, action: str, number: int | None, before: dict[str, Any]) -> None:
        entry = {"time": now(), "action": action, "id": number, "before": before}
        self._write("amendments", self.counts()["amendments"], entry)
        self._count(amendments=1)


def _checksum(key: int | str, text: str) -> int:
    return zlib.crc32(f"{key} {text}".encode())
