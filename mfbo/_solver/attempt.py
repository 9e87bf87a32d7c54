"""The records of one attempt at a run, which lie in the run's folder and are the truth about it.

    RUN/.mfbo/TOKEN/order.json    what to run; written by the driver before anything starts
                    claim         made by the one supervisor that may carry the order out, and touched as its heartbeat
                    stop          asks that supervisor to end the run
                    ending.json   how the run ended; written once, in one step

The driver, the supervisor and a queue may each die between any two of these steps. The supervisor imports this module
for every run, so it needs only the standard library.
"""

import glob
import json
import os
import socket
import sys
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from mfbo._system import now

RECORDS, LOG, COMMANDS = ".mfbo", "log.txt", "commands.txt"
MARK = "MFBO_RUN"
"""Holds the token in the environment of all that a run starts, so that its strays can be found."""
BEAT_SECONDS, SILENT_SECONDS = 5.0, 120.0
"""How often a supervisor shows that it lives, and after how long a silence one on another machine is taken for dead."""


def supervisor_call(function: str, *arguments: str) -> list[str]:
    """The command for a function of the supervisor, with this copy of mfbo even if it is not installed."""
    start = "import sys; sys.path.append(sys.argv[1]); "
    start += f"from mfbo._solver.supervisor import {function} as f; f(*sys.argv[2:])"
    return [sys.executable, "-P", "-c", start, str(Path(__file__).parents[2]), *arguments]


@dataclass(frozen=True)
class Step:
    """One command. The files that it names are only fetched if the run's folder has none of that name by then.

    Attributes:
        scripts: The position of each word that names a script beside the problem file, with its whole path.
        copies: The source of each input file, by its place in the run's folder.
    """

    words: list[str]
    scripts: list[tuple[int, str]] = field(default_factory=list)
    copies: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Order:
    """All that a supervisor needs to know.

    Attributes:
        system: `"local"`, `"dask"` or `"slurm"`.
        python: The driver's interpreter, which a supervisor replaces with its own.
        shared: The paths outside the run's folder that it may write to, with the number of commands that name each.
        values: What was filled in, by name.
        parallel: Whether other runs may be under way at the same time.
    """

    system: str
    python: str
    steps: list[Step]
    env: dict[str, str]
    stdin: str | None
    timeout: float | None
    ignore_exit_code: bool
    shared: dict[str, int]
    values: dict[str, Any]
    parallel: bool = False


Kind = Literal["finished", "failed", "killed", "stopped", "fault"]


@dataclass(frozen=True)
class Ending:
    """How an attempt ended.

    Attributes:
        kind: `"finished"`: the outputs can be read. `"failed"`: an exit code or a time limit; the design's fault.
            `"killed"`: something ended the solver alone, perhaps for want of memory. `"stopped"`: the whole run was
            ended from outside. `"fault"`: the machine cannot make runs, as with a full disk.
        log: The first and the last byte of this attempt's part of the log.
        written: The size of each file that it wrote, by its place in the folder.
        untouched: The files that were there before, and are therefore not its results.
    """

    kind: Kind
    message: str = ""
    started: str | None = None
    ended: str = field(default_factory=now)
    log: tuple[int, int] = (0, 0)
    written: dict[str, int] = field(default_factory=dict)
    untouched: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_a_result(self) -> bool:
        """Whether it says something of the design, and so is to be recorded."""
        return self.kind in ("finished", "failed")


@dataclass(frozen=True)
class Claim:
    """Which process carries an order out.

    Attributes:
        machine: Tells containers of one `host` name apart.
        word: Stands in its command line alone. A process id may be used again, so it is not enough.
    """

    host: str
    machine: str
    pid: int
    word: str = ""

    @classmethod
    def of_this_process(cls, word: str = "") -> Self:
        host, processes = socket.gethostname(), Path("/proc/self/ns/pid")
        return cls(host, f"{host} {os.readlink(processes) if processes.is_symlink() else ''}", os.getpid(), word)

    @property
    def is_here(self) -> bool:
        return self.machine == self.of_this_process().machine


@dataclass(frozen=True)
class Attempt:
    folder: Path
    token: str

    @classmethod
    def find(cls, folder: Path, token: str) -> Self | None:
        """In this folder, or in one that it was set aside as."""
        for each in [folder, *sorted(folder.parent.glob(f"{glob.escape(folder.name)}.old*"))]:
            if cls(each, token).order() is not None:
                return cls(each, token)
        return None

    @classmethod
    def all_in(cls, folder: Path) -> list[Self]:
        return [cls(folder, path.parent.name) for path in (folder / RECORDS).glob("*/order.json")]

    @property
    def records(self) -> Path:
        return self.folder / RECORDS / self.token

    @property
    def messages(self) -> Path:
        """What the supervisor itself prints, and a queue with it."""
        return self.records / "messages.txt"

    def supervisor_command(self) -> list[str]:
        return supervisor_call("main", str(self.folder), self.token)

    def place(self, order: Order) -> None:
        self.records.mkdir(parents=True)
        self._write("order.json", asdict(order))

    def order(self) -> Order | None:
        plain = self._read("order.json")
        if plain is None:
            return None
        plain["steps"] = [Step(**step) for step in plain["steps"]]
        return Order(**plain)

    def claim(self, word: str = "") -> bool:
        """Only one caller ever succeeds, however often a queue or a driver starts a supervisor."""
        try:
            file = (self.records / "claim").open("x", encoding="utf-8")
        except (FileExistsError, FileNotFoundError):
            return False
        try:
            with file:
                json.dump(asdict(Claim.of_this_process(word)), file)
        except OSError:  # an empty claim would pass for a living one
            (self.records / "claim").unlink()
            raise
        return True

    def revoke(self) -> bool:
        """Make sure that no supervisor will start. False if one has already."""
        with suppress(FileExistsError, FileNotFoundError):
            (self.records / "claim").mkdir()  # this competes with `claim` for the name
        return not self.is_claimed()

    def is_claimed(self) -> bool:
        return (self.records / "claim").is_file()

    def claimant(self) -> Claim | None:
        plain = self._read("claim") if self.is_claimed() else None
        return None if plain is None else Claim(**plain)

    def beat(self) -> None:
        os.utime(self.records / "claim")

    def is_alive(self) -> bool:
        """Whether its supervisor is at work: by its process on this machine, or else by its heartbeat."""
        import psutil

        if not self.is_claimed():
            return False
        claim = self.claimant()
        if claim is not None and claim.is_here:
            try:
                return (claim.word or self.token) in psutil.Process(claim.pid).cmdline()
            except psutil.NoSuchProcess:
                return False
            except psutil.AccessDenied:
                pass
        return self._silence() < SILENT_SECONDS

    def _silence(self) -> float:
        """Seconds since the last heartbeat, by the file system's clock, since those of two machines may differ."""
        try:
            (self.records / "clock").touch()
            present = (self.records / "clock").stat().st_mtime
        except OSError:  # someone who may only read
            present = time.time()
        try:
            with (self.records / "claim").open("rb") as file:  # opening it gets past a network mount's cache
                return present - os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return SILENT_SECONDS

    def ask_to_stop(self) -> None:
        with suppress(FileNotFoundError):
            (self.records / "stop").touch()

    def must_stop(self) -> bool:
        return (self.records / "stop").exists() or not self.is_claimed()

    def end(self, ending: Ending) -> None:
        self._write("ending.json", asdict(ending))

    def ending(self) -> Ending | None:
        plain = self._read("ending.json")
        return None if plain is None else Ending(**plain)

    def _write(self, name: str, plain: dict[str, Any]) -> None:
        draft = self.records / f"{name}.draft"
        with draft.open("w", encoding="utf-8") as file:
            json.dump(plain, file, default=str)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.records / name)

    def _read(self, name: str) -> dict[str, Any] | None:
        """None for a record that is not there, or not whole."""
        try:
            return json.loads((self.records / name).read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
