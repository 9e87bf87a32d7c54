"""The loop of `mfbo run`. It holds nothing that matters in memory, so it may die at any moment.

A run is started in three steps: an order is placed in its folder, the campaign notes the attempt's token, and a
supervisor is launched. Whoever drives next finds the attempt by that token, and adopts it, waits for it, or makes it
again if it is dead.
"""

import math
import shlex
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from mfbo._campaign.errors import CampaignFileError, RunsFailedError
from mfbo._campaign.execution.asking import Asker
from mfbo._campaign.execution.hopeless import HOPELESS, hopeless_level
from mfbo._campaign.execution.progress import Progress
from mfbo._campaign.execution.signals import Interruption
from mfbo._campaign.records import Row
from mfbo._campaign.results.result import Result
from mfbo._campaign.state.outcomes import with_failure
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import Snapshot, trial_of
from mfbo._campaign.storage.ledger import Ledger
from mfbo._solver import disk, folders
from mfbo._solver.attempt import Attempt, Ending
from mfbo._solver.errors import FilesGoneError, MachineError, MissingOutputError, SettingsError
from mfbo._solver.identity import Describer, changes_of, digest_of, settle, warn_of_mends
from mfbo._solver.launchers import Launcher
from mfbo._solver.monitor import Monitor, ends_with_the_driver
from mfbo._solver.recording import Reading, attempt_of, read_run, record, stored_folder
from mfbo._solver.rereading import reread
from mfbo._solver.slurm import PREEMPTED
from mfbo._solver.solver import Solver
from mfbo._system import now

MOST_LOSSES = 3
"""A run that is lost this often under one driver stops it, since making it again would not help."""
MOST_KILLS = 2
"""A solver that is killed this often at one design has failed there, most likely for want of memory."""
NEVER_SEEN = 3
"""An output that this many runs have not given, and no run has, is probably misnamed."""
REFRESH_SECONDS, CLOSING_SECONDS, LAG_SECONDS = 2.0, 5.0, 90.0
"""How often the campaign is read for others' changes; how long a locked file is waited for when stopping; and how long
another machine's files may take to appear."""
RESUME = "Its trial stays pending, and is not charged. Once that is mended, run the same command again."


@dataclass
class _WatchedAttempt:
    """A trial's attempt.

    Attributes:
        inherited: Whether it was not at work when this driver started.
        send_at: When to launch it, if the queue would not take it before.
        missed_at: When its files were first found wanting.
    """

    row: Row
    attempt: Attempt
    inherited: bool = False
    send_at: float | None = None
    missed_at: float | None = None


class Driver:
    """Keeps a launcher supplied from a campaign, and passes remarks to `say`."""

    def __init__(
        self, ledger: Ledger, solver: Solver, launcher: Launcher, progress: Progress, say: Callable[[str], None]
    ) -> None:
        self._ledger, self._solver, self._launcher = ledger, solver, launcher
        self._progress, self._say = progress, say
        self._monitor = Monitor(launcher, solver.queues[0].poll) if solver.queues else Monitor(launcher)
        self._asker, self._describer = Asker(ledger, solver.precisions), Describer(solver)
        self._latest = ledger.snapshot()
        self._earlier = {row.id for row in self._latest.rows if row.status != "pending"}
        self._flights: list[_WatchedAttempt] = []
        self._waiting: list[Row] = []
        self._digests: list[str] = []
        self._losses, self._kills = Counter[int](), Counter[int]()
        self._exhausted, self._refreshed = False, time.monotonic()

    @property
    def under_way(self) -> int:
        """How many runs go on without this driver."""
        return sum(self._monitor.describe(flight.attempt)[0] in ("running", "queued") for flight in self._flights)

    def run(self) -> Result:
        """If an error is raised, the runs that are under way go on, for the next driver to adopt."""
        with Interruption() as interruption:
            try:
                self._ledger.store.patience = math.inf
                self._take_over()
                self._supply()
            except KeyboardInterrupt:
                interruption.closing = True
                self._wind_down()
                result = Result(self._latest)
                result.interrupted = True
                return result
            except OSError as error:
                if isinstance(error, CampaignFileError):
                    raise
                cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
                raise MachineError(f"A run cannot be made: {cause}. {RESUME}") from error
            finally:
                self._ledger.store.patience = None
        result = Result(self._latest)
        if not any(run.status == "done" for run in result.history):
            self._give_up_if_hopeless(result, least=1)
        return result

    def _give_up_if_hopeless(self, result: Result, least: int = HOPELESS) -> None:
        if verdict := hopeless_level(result.history, self._earlier, least):
            raise verdict

    def _take_over(self) -> None:
        for row in self._pending():
            if (attempt := attempt_of(self._ledger, row)) is None:
                self._waiting.append(row)
            else:
                self._flights.append(
                    _WatchedAttempt(row, attempt, inherited=attempt.ending() is not None or not attempt.is_alive())
                )
        # First, so that a run that has finished meanwhile counts against a change of solver.
        while self._collect():
            pass
        self._settle()
        self._refresh()
        if self._flights:
            self._say(
                f"waiting for the runs that are still under way: {', '.join(str(f.row.id) for f in self._flights)}"
            )

    def _supply(self) -> None:
        last_event = time.monotonic()
        while True:
            # One at a time, so that a run that has ended is recorded before the next is chosen.
            if self._collect() or self._start_next():
                last_event = time.monotonic()
                continue
            if self._exhausted and not self._flights and not self._waiting:
                return
            time.sleep(min(0.004 + (time.monotonic() - last_event) / 20, 1.0))
            if time.monotonic() - self._refreshed > REFRESH_SECONDS:
                self._refresh()

    def _settle(self) -> None:
        """Templates and scripts are read for each run, so they are compared before each."""
        descriptions = self._describer.all_levels()
        digests = list(map(digest_of, descriptions))
        if digests == self._digests:
            return
        with self._ledger.store.transaction() as tables:
            changes = changes_of(tables, descriptions)
        if any("outputs" in change.before for change in changes):  # first, so that what it recovers counts as a success
            found = reread(self._ledger, self._solver, only_failed=True)
            if recovered := [str(new.id) for _, new in found.changed if new.status == "done"]:
                self._say(f"recovered failed runs from their folders: {', '.join(recovered)}")
        settlement = settle(self._ledger, descriptions)
        self._digests = digests
        warn_of_mends(settlement)
        for row in settlement.withdrawn:
            self._say(f"run {row.id} had the earlier values or template, and is made again")
        self._refresh()

    def _refresh(self) -> None:
        """Take in what this process and others have stored, and end the attempts that are no longer wanted."""
        before, self._latest = self._latest, self._ledger.snapshot()
        self._refreshed = time.monotonic()
        self._check_levels(self._latest.problem)
        if _state(before) != _state(self._latest):
            self._exhausted = False
        pending = {row.id: row for row in self._pending()}
        wanted = {row.attempt for row in pending.values()}
        unwanted = [flight.attempt for flight in self._flights if flight.attempt.token not in wanted]
        self._flights = [flight for flight in self._flights if flight.attempt.token in wanted]
        self._monitor.cancel(unwanted)
        self._waiting = [pending[row.id] for row in self._waiting if row.id in pending]
        result = Result(self._latest)
        self._progress.show(result)
        self._give_up_if_hopeless(result)

    def _start_next(self) -> bool:
        """Whether there was a trial to deal with."""
        if held := [flight for flight in self._flights if flight.send_at is not None]:
            return time.monotonic() >= (held[0].send_at or 0.0) and self._launch(held[0])
        if len(self._flights) >= self._launcher.count or (self._exhausted and not self._waiting):
            return False
        disk.check_room(self._solver.root)
        if not self._waiting:
            trials = self._asker.ask(1)
            self._exhausted = not trials
            with self._ledger.store.transaction() as tables:
                self._waiting += filter(None, (tables.row(trial.id) for trial in trials))
            return bool(trials)
        return self._start(self._waiting[0])

    def _start(self, row: Row) -> bool:
        problem = self._ledger.problem()
        self._check_levels(problem)
        trial = trial_of(problem, row)
        folder = self._solver.folder(trial)
        if any(self._monitor.ending(each) is None for each in Attempt.all_in(folder)):
            warnings.warn(f"Waiting for an earlier run, which is still under way in {folder}.", stacklevel=1)
            return False
        self._settle()
        self._waiting = [each for each in self._waiting if each.id != row.id]
        try:
            attempt = self._solver.prepare(trial, folder, self._launcher.system, self._launcher.count > 1)
        except ValueError as error:
            record(self._ledger, replace(with_failure(row, str(error)), ended=now()))
            self._refresh()
            return True
        noted = partial(replace, folder=stored_folder(self._ledger, folder), attempt=attempt.token, started=now())
        stored = self._ledger.update_pending(row.id, partial(noted, solver=self._digests[row.level]))
        if stored is not None:
            self._flights.append(_WatchedAttempt(stored, attempt))
            self._launch(self._flights[-1])
        return True

    def _check_levels(self, problem: Problem) -> None:
        if (problem.levels, problem.outputs) != (self._solver.problem.levels, self._solver.problem.outputs):
            raise CampaignFileError("The campaign's levels or outputs were revised meanwhile. Start again.")

    def _launch(self, flight: _WatchedAttempt) -> bool:
        taken = self._launcher.start(flight.attempt, flight.row.level)
        flight.send_at = None if taken else time.monotonic() + self._monitor.slurm.poll_seconds
        self._monitor.saw(flight.attempt)
        return taken

    def _collect(self) -> bool:
        """Whether a run had ended."""
        for flight in (flight for flight in self._flights if flight.send_at is None):
            if (ending := self._monitor.ending(flight.attempt)) is not None and self._land(flight, ending):
                return True
        return False

    def _land(self, flight: _WatchedAttempt, ending: Ending) -> bool:
        """False if its files have yet to appear."""
        self._kills[flight.row.id] += ending.kind == "killed"
        if ending.kind in ("stopped", "fault") or (ending.kind == "killed" and self._kills[flight.row.id] < MOST_KILLS):
            self._make_again(flight, ending)
            return True
        try:
            reading = self._record(flight, ending)
        except FilesGoneError as error:
            flight.missed_at = flight.missed_at or time.monotonic()
            claim = flight.attempt.claimant()
            if claim is not None and not claim.is_here and time.monotonic() - flight.missed_at < LAG_SECONDS:
                return False
            self._make_again(flight, Ending("stopped", str(error)))
            return True
        self._flights.remove(flight)
        self._refresh()
        if error_in_file := misreading(self._latest, reading):
            raise error_in_file
        return True

    def _record(self, flight: _WatchedAttempt, ending: Ending) -> Reading:
        with self._ledger.store.transaction() as tables:
            problem, row = tables.problem, tables.row(flight.row.id)
        self._check_levels(problem)
        if row is None or row.attempt != flight.attempt.token:  # removed or withdrawn meanwhile
            return Reading(flight.row)
        reading = read_run(problem, self._solver.specs[row.level], row, flight.attempt, ending)
        for message in ending.warnings:
            warnings.warn(message, stacklevel=1)
        record(self._ledger, reading.row)
        if problem.chained and reading.row.status == "done":
            folders.forget_states(flight.attempt.folder)
        return reading

    def _make_again(self, flight: _WatchedAttempt, ending: Ending) -> None:
        """Nothing is charged. What went wrong before this driver started may have been mended since."""
        number, cause = flight.row.id, ending.message.removesuffix(".")
        self._flights.remove(flight)
        self._refresh()
        if not any(row.id == number and row.attempt == flight.row.attempt for row in self._pending()):
            return
        tell = f"mfbo tell {shlex.quote(self._ledger.store.name)} {number} --failed REASON"
        remedy = f"{RESUME} If its design is the cause: {tell}"
        if ending.kind == "fault" and not flight.inherited:
            raise MachineError(f"Run {number} was cut short: {cause}. {remedy}")
        disk.check_room(self._solver.root)
        self._losses[number] += ending.kind == "stopped" and not flight.inherited and cause != PREEMPTED
        if self._losses[number] >= MOST_LOSSES:
            raise MachineError(f"Run {number} was lost {MOST_LOSSES} times; the last time, {cause}\n{remedy}")
        self._say(f"run {number} is made again: {cause}")
        self._waiting.insert(0, flight.row)

    def _pending(self) -> list[Row]:
        return [row for row in self._latest.rows if row.status == "pending"]

    def _wind_down(self) -> None:
        """End the runs on this machine, and record those that have finished. What is left stays in its folder."""
        self._ledger.store.patience = CLOSING_SECONDS
        under_way = [flight.attempt for flight in self._flights if flight.attempt.ending() is None]
        self._monitor.cancel(list(filter(ends_with_the_driver, under_way)))
        with suppress(CampaignFileError, FilesGoneError):
            for flight in self._flights:
                if (ending := flight.attempt.ending()) is not None and ending.is_a_result:
                    self._record(flight, ending)
            self._latest = self._ledger.snapshot()


def _state(snapshot: Snapshot) -> tuple:
    """What decides whether there is anything left to ask for."""
    return snapshot.counts, snapshot.policy, [(row.status, row.queued) for row in snapshot.rows]


def misreading(snapshot: Snapshot, reading: Reading) -> RunsFailedError | None:
    """An error if a run's failure is probably the problem file's, so that no more runs are paid for in vain."""
    row, error = reading.row, reading.error
    if isinstance(error, SettingsError):
        proven = any(
            each.status == "done" and (each.level, each.solver) == (row.level, row.solver) for each in snapshot.rows
        )
    elif isinstance(error, MissingOutputError):
        done = [each for each in snapshot.rows if each.status == "done" and each.origin != "added"]
        is_objective = error.output in (each.name for each in snapshot.problem.objectives)
        proven = not is_objective or len(done) + 1 < NEVER_SEEN or any(error.output in each.outputs for each in done)
    else:
        return None
    if proven:
        return None
    return RunsFailedError(
        f"Run {row.id} ended well, but cannot be read: {row.reason}\n"
        "Mend the problem file. `mfbo reread` then recovers the run from its folder. If the solver itself failed at "
        "this design, run the same command again."
    )
