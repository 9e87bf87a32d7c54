"""The process that runs beside a solver: it claims the order, runs its commands, and writes down how they ended.

It is the same locally, on a Dask worker and in a queue's job, and it outlives the driver. It starts for every run, so
it imports only the standard library until it has to end a solver.
"""

import errno
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from mfbo._solver import disk
from mfbo._solver.attempt import BEAT_SECONDS, COMMANDS, LOG, MARK, Attempt, Ending, Kind, Order, Step
from mfbo._solver.log import Log
from mfbo._system import SIGNALS, now

KILLED_CODES = {code for number in (1, 2, 9, 15) for code in (-number, 128 + number)}
"""The exit codes after SIGHUP, SIGINT, SIGKILL and SIGTERM: of a command itself, and of a shell around it."""
NOT_FOUND_CODES = {126, 127}
FILE_LIMIT_CODES = {-25, 128 + 25}
"""Those after SIGXFSZ."""
SIGNAL_SECONDS = 0.5
"""A scheduler that ends a job may reach the solver this much sooner than its supervisor."""
JOB_VARIABLES = {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"}
HERE = Path()
"""The run's folder, by a name that still holds if the folder is moved."""


def stand_by(word: str) -> None:
    """Started ahead of its run, to save the time that Python takes. If the driver goes instead, so does this."""
    if (line := sys.stdin.buffer.readline()).endswith(b"\n"):
        folder, token = json.loads(line)
        with Attempt(Path(folder), token).messages.open("ab") as messages:
            os.dup2(messages.fileno(), sys.stderr.fileno())
        main(folder, token, word)


def main(folder: str, token: str, word: str = "") -> None:
    os.chdir(folder)
    attempt = Attempt(HERE, token)
    if (order := attempt.order()) is not None:
        Supervisor(attempt, order).run(word)


class _Ended(Exception):
    """A run ends before its last command has succeeded."""

    def __init__(self, kind: Kind, message: str) -> None:
        self.kind, self.message = kind, message


class Supervisor:
    def __init__(self, attempt: Attempt, order: Order) -> None:
        self._attempt, self._order = attempt, order
        self._began = time.monotonic()
        self._signalled = self._left_running = False
        self._before: dict[str, disk.Stamp] = {}
        self._fetched: set[str] = set()

    def run(self, word: str) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note_signal)
        if not self._attempt.claim(word):
            return
        threading.Thread(target=self._beat, daemon=True).start()
        started = now()
        try:
            ending = self._make_run(started)
        except OSError as error:
            ending = Ending("fault", f"its folder cannot be used ({error.strerror})", started)
        self._attempt.end(ending)  # if there is no room even for this, the driver finds the run dead

    def _note_signal(self, *details: object) -> None:
        self._signalled = True

    def _beat(self) -> None:
        while True:
            time.sleep(BEAT_SECONDS)
            with suppress(OSError):  # a file server that is away for a moment
                self._attempt.beat()

    def _make_run(self, started: str) -> Ending:
        log = Log(HERE / LOG)
        self._before = disk.stamps_in(HERE)
        shared = disk.SharedFiles(self._order.shared)
        kind: Kind = "finished"
        message = ""
        try:
            for step in self._order.steps:
                self._execute(step, log)
        except _Ended as ended:
            kind, message = ended.kind, ended.message
        ended_at, own_part = now(), log.close()
        kind, message = self._outside_cause(kind, log) or (kind, message)
        disk.try_writing(self._attempt.records)

        changed = shared.changed()
        for path in changed:
            if self._order.shared[path] > 1 or (self._order.parallel and shared.is_rewritten(path)):
                kind, message = "fault", f"it wrote to {path}, which all runs share. Name that without a folder"
        warnings = [f"{path} changed during a run. All runs share it, so none may depend on it." for path in changed]
        after = disk.stamps_in(HERE)
        untouched = [name for name, stamp in after.items() if self._before.get(name) == stamp]
        written = {name: stamp[0] for name, stamp in after.items() if self._before.get(name) != stamp}
        if kind == "finished":
            warnings += self._warnings(untouched, written)
        return Ending(kind, message, started, ended_at, own_part, written, untouched, warnings)

    def _outside_cause(self, kind: Kind, log: Log) -> tuple[Kind, str] | None:
        """What makes the solver's own ending worthless, if anything does."""
        if kind == "killed" or (kind != "stopped" and JOB_VARIABLES & set(os.environ)):
            time.sleep(SIGNAL_SECONDS)
        if fault := log.no_room or (log.broken if kind == "failed" else None):
            return "fault", fault
        if self._signalled:  # the solver may have had it too, and then printed what it had so far
            return "stopped", "it was ended by a signal"
        if kind in ("failed", "killed"):
            from mfbo._solver import slurm

            if cause := slurm.loss_within(Attempt(Path.cwd(), self._attempt.token), log.close()[0]):
                return "stopped", cause
        return None

    def _warnings(self, untouched: list[str], written: Collection[str]) -> list[str]:
        fetched = Counter(Path(place).as_posix() for step in self._order.steps for place in step.copies)
        named = {Path(word).as_posix() for step in self._order.steps for word in step.words}
        found = []
        for place in (place for place in fetched if place in self._fetched):
            if place in named and fetched[place] > 1 and place in untouched:
                found.append(f"Several commands name {place}, and none wrote it. All read the one beside the problem.")
            if place not in named and place in written:
                found.append(f"Runs write {place}, and start with a copy of an old one. Move that away.")
        if self._left_running:
            found.append("The command left a process running. What that writes later is not read, so wait for it.")
        return found

    def _execute(self, step: Step, log: Log) -> None:
        self._check_limits()
        env = os.environ | self._order.env | {MARK: self._attempt.token, "PWD": str(Path.cwd())}
        words = self._located(step, env.get("PATH"))
        with (HERE / COMMANDS).open("a", encoding="utf-8", errors="backslashreplace") as record:
            print(shlex.join(words), file=record)
        program = Path(words[0]).name
        try:
            with Path(self._order.stdin or os.devnull).open("rb") as stdin:
                process = subprocess.Popen(
                    words, bufsize=0, env=env, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
                )
        except OSError as error:
            # A later program may be one that the run should have built.
            own = step is not self._order.steps[0] and error.errno == errno.ENOENT and os.path.dirname(step.words[0])
            message = f"{words[0]} could not be started: {error.strerror}"
            raise (_Ended("failed", f"{message}.") if own else _Ended("fault", message)) from None
        assert process.stdout is not None
        copying = log.follow(process.stdout)
        try:
            code = self._wait(process, log)
        except BaseException:
            self._end_processes()
            raise
        finally:
            log.catch_up(copying)
        self._left_running = copying.is_alive()
        how = f"{program} was ended by signal {-code}." if code < 0 else f"{program} ended with exit code {code}."
        if code in FILE_LIMIT_CODES:
            raise _Ended("fault", f"{program} reached the limit on a file's size")
        if code in KILLED_CODES:
            self._end_processes()
            raise _Ended("killed", how)
        if code in NOT_FOUND_CODES and not self._order.ignore_exit_code:
            raise _Ended("fault", f"{how} A shell says so of a program that it cannot find or start; see {LOG}")
        if code and not self._order.ignore_exit_code:
            raise _Ended("failed", how)

    def _located(self, step: Step, search_path: str | None) -> list[str]:
        """Fetch a command's input files, and return its words with whole paths for its program and scripts."""
        for place, source in step.copies.items():
            if not os.path.lexists(place):
                Path(place).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(source, place)
                self._fetched.add(Path(place).as_posix())
                if stamp := disk.stamp_of(Path(place)):
                    self._before[Path(place).as_posix()] = stamp
        words = [sys.executable if word == self._order.python else word for word in step.words]
        # Windows finds a .bat on the PATH this way, but starts it only by its whole name.
        on_path = None if os.path.dirname(words[0]) else shutil.which(words[0], path=search_path)
        for position, path in step.scripts:
            if not os.path.lexists(words[position]):
                words[position] = path
        words[0] = on_path or os.path.abspath(words[0])
        return words

    def _wait(self, process: subprocess.Popen, log: Log) -> int:
        """Look often at first, and once a second in a long run."""
        while True:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(min(0.05 + (time.monotonic() - self._began) / 20, 1.0))
            if disk.is_full(HERE):
                log.no_room = "its disk is full"
            if log.no_room:
                raise _Ended("fault", log.no_room)
            if process.poll() is None:
                self._check_limits()

    def _check_limits(self) -> None:
        if self._signalled or self._attempt.must_stop():
            raise _Ended("stopped", "it was asked to stop")
        timeout = self._order.timeout
        if timeout is not None and time.monotonic() - self._began > timeout:
            raise _Ended("failed", f"Timed out after {timeout:g} s.")

    def _end_processes(self) -> None:
        from mfbo._campaign.execution import processes
        from mfbo._solver import slurm

        marked = processes.marked(MARK, self._attempt.token, own_group=False)
        processes.end([*processes.session_of(os.getpid()), *marked])
        attempt = Attempt(Path.cwd(), self._attempt.token)
        if self._order.system != "slurm" and slurm.is_involved(
            attempt
        ):  # a job outlives the `sbatch` that waits for it
            slurm.Slurm().cancel([attempt])
