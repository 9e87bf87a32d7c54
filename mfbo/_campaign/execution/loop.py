"""The loop that keeps workers supplied from a campaign, and that loses no result however it ends."""

import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mfbo._campaign.errors import CampaignFileError, NotPendingError, RunsFailedError
from mfbo._campaign.execution import processes
from mfbo._campaign.execution.asking import Asker
from mfbo._campaign.execution.hopeless import hopeless_level
from mfbo._campaign.execution.local import UnsendableError
from mfbo._campaign.execution.progress import Progress
from mfbo._campaign.execution.signals import Interruption
from mfbo._campaign.execution.tasks import Report, Task
from mfbo._campaign.execution.workers import ExecutorLostError, Workers
from mfbo._campaign.records import Row, Trial
from mfbo._campaign.results.result import Result
from mfbo._campaign.state.outcomes import with_failure, with_returned
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import Snapshot, trial_of
from mfbo._campaign.storage.ledger import Ledger, pending_row
from mfbo._system import now

ATTEMPTS = 3
"""A run is given up once the driver or its pool has died during it this often. The last time, it runs alone."""
POLL_SECONDS, CLOSING_SECONDS = 1.0, 5.0
"""How often to look for new workers and late signals, and how long to wait for a locked file when stopping."""


@dataclass
class _StartedRun:
    """A run that has been started, and whose end is not yet in the campaign."""

    trial: Trial
    alone: bool
    began: float
    future: Future | None = None
    report: Report | None = None


class Loop:
    """`task` says how to make a trial's run. A true value from `callback` ends the search."""

    def __init__(
        self,
        ledger: Ledger,
        workers: Workers,
        task: Callable[[Trial], Task],
        progress: Progress,
        callback: Callable[[Result], Any] | None = None,
    ) -> None:
        self._ledger, self._asker, self._workers = ledger, Asker(ledger), workers
        self._task, self._progress, self._callback = task, progress, callback
        self._latest = snapshot = self._ledger.snapshot()
        self._levels = snapshot.problem.levels
        self._earlier = {row.id for row in snapshot.rows if row.status != "pending"}
        self._waiting = [row for row in snapshot.rows if row.status == "pending"]
        self._flights: list[_StartedRun] = []
        self._interruption = Interruption()
        self._stopping = self._exhausted = False

    def run(self) -> Result:
        """Whatever is raised has the result so far as its `result`."""
        error: BaseException | None = None
        with self._interruption:
            try:
                self._ledger.store.patience = math.inf
                self._supply()
            except BaseException as caught:  # noqa: BLE001 (raised again below)
                error = caught
            self._interruption.closing = True
            result = self._close(error)
        result.interrupted = isinstance(error, KeyboardInterrupt) or self._interruption.time is not None
        if result.interrupted:
            warnings.warn("Interrupted. The result holds the runs that had finished.", RuntimeWarning, stacklevel=3)
            return result
        if error is None and not self._stopping and not any(run.status == "done" for run in result.history):
            error = hopeless_level(result.history, self._earlier, least=1)
        if isinstance(error, UnsendableError):
            error = RunsFailedError(str(error))
        if error is not None:
            error.result = result  # type: ignore[attr-defined]
            error.add_note(f"The {len(result.history)} finished runs are in this error's `result`.")
            raise error
        return result

    def _supply(self) -> None:
        self._review()
        while True:
            # One at a time, so that a worker never waits for the others' trials to be chosen.
            if not self._start_next():
                if not self._flights:
                    return
                wait([each.future for each in self._flights if each.future], POLL_SECONDS, FIRST_COMPLETED)
            for flight in [each for each in self._flights if each.future and each.future.done()]:
                self._land(flight)

    def _start_next(self) -> bool:
        """Whether there was a trial to deal with."""
        if self._stopping or any(each.alone for each in self._flights) or len(self._flights) >= self._workers.count:
            return False
        if not self._waiting:
            trials = [] if self._exhausted else self._asker.ask(1)
            self._exhausted = not trials
            return bool(trials) and self._start(trials[0].id, alone=False)
        row = self._waiting[0]
        if row.attempts >= ATTEMPTS - 1 and self._flights:
            return False
        del self._waiting[0]
        if row.attempts < ATTEMPTS:
            return self._start(row.id, alone=row.attempts == ATTEMPTS - 1)
        reason = f"Given up: the driver or its pool died during this run {ATTEMPTS} times."
        with suppress(NotPendingError):
            self._ledger.finish(row.id, lambda problem, stored: with_failure(stored, reason), None)
        self._review(finished=True)
        return True

    def _start(self, number: int, alone: bool) -> bool:
        problem = self._ledger.problem()
        if len(problem.levels) != len(self._levels):
            raise RuntimeError("The campaign's levels were revised meanwhile. Start again with the new levels.")
        if (row := self._ledger.count_attempt(number, 1)) is not None:
            flight = _StartedRun(trial_of(problem, row), alone, time.time())
            self._flights.append(flight)
            flight.future = self._workers.submit(self._task(flight.trial))
        return True

    def _land(self, flight: _StartedRun) -> None:
        assert flight.future is not None
        flight.report = report = self._workers.report(flight.future)
        if report.signalled:  # a scheduler that ends a job may reach the solver first
            time.sleep(POLL_SECONDS)
        if self._interruption.time is not None:  # the function has swallowed the KeyboardInterrupt
            raise KeyboardInterrupt
        if report.inconclusive and not flight.alone:
            if (row := self._ledger.count_attempt(flight.trial.id, 0)) is not None:
                self._waiting.append(replace(row, attempts=ATTEMPTS - 1))
            self._flights.remove(flight)
            return
        self._record(flight.trial, report)
        self._flights.remove(flight)
        self._review(finished=True)

    def _record(self, trial: Trial, report: Report) -> None:
        try:
            self._ledger.finish(trial, partial(_ended, report), None)
        except NotPendingError:  # another process has finished or removed it meanwhile

            def again(problem: Problem) -> list[Row]:
                added = _ended(report, problem, _row_of(problem, trial))
                return [replace(added, origin="added", cost=0.0)] if added.status == "done" else []

            self._ledger.append(again)

    def _review(self, finished: bool = False) -> None:
        self._latest, self._exhausted = self._ledger.snapshot(), False
        result = Result(self._latest)
        self._progress.show(result)
        if error := hopeless_level(result.history, self._earlier):
            raise error
        if finished and self._callback is not None and not self._stopping:
            self._stopping = bool(self._callback(result))

    def _close(self, error: BaseException | None) -> Result:
        """Stop the runs that are under way, and leave them pending. Keep the results that have arrived."""
        arrived = {each.trial.id: report for each in self._flights if (report := self._arrived(each, error))}
        self._stop_runs()
        self._ledger.store.patience = CLOSING_SECONDS
        # A pool that breaks may have been broken by one of its runs, so those attempts count.
        suspect = isinstance(error, BrokenExecutor) and not isinstance(error, ExecutorLostError)
        try:
            pending = {row.id for row in self._ledger.snapshot().rows if row.status == "pending"}
            for flight in (each for each in self._flights if each.trial.id in pending):
                if flight.trial.id in arrived:
                    self._record(flight.trial, arrived[flight.trial.id])
                    del arrived[flight.trial.id]
                elif not (suspect and flight.future):
                    self._ledger.count_attempt(flight.trial.id, -1)
            return Result(self._ledger.snapshot())
        except CampaignFileError as unwritten:
            return Result(_with_unsaved(self._latest, [each.trial for each in self._flights], arrived, unwritten))
        finally:
            self._ledger.store.patience = None

    def _arrived(self, flight: _StartedRun, error: BaseException | None) -> Report | None:
        """A report that can be trusted. What failed or ended along with an interruption may be its doing."""
        report, future = flight.report, flight.future
        if report is None and future and future.done() and not future.cancelled() and future.exception() is None:
            report = future.result()
        if report is None or report.inconclusive or report.ended > (self._interruption.time or now()):
            return None
        if isinstance(error, KeyboardInterrupt):
            row = _row_of(self._latest.problem, flight.trial)
            return report if _ended(report, self._latest.problem, row).status == "done" else None
        return report

    def _stop_runs(self) -> None:
        unfinished = [each for each in self._flights if each.future is None or not each.future.cancel()]
        since = min((each.began for each in unfinished), default=math.inf)
        strays = self._interruption.strays(since) if unfinished else []
        if unfinished and self._interruption.fatal:  # or the program would wait for the user's pool before it ends
            strays += processes.with_descendants(self._workers.worker_ids())
        self._workers.close(abruptly=bool(unfinished) or self._interruption.time is not None)
        processes.end(strays)


def _ended(report: Report, problem: Problem, row: Row) -> Row:
    """The row of a run that has ended. A value that cannot be read is a failure that shows it."""
    row = replace(row, started=report.started or row.started, ended=report.ended)
    if report.failure is not None:
        return with_failure(row, report.failure)
    try:
        return with_returned(problem, row, report.value)
    except ValueError as error:
        return with_failure(row, f"The function returned {report.value!r}. {error}")


def _with_unsaved(latest: Snapshot, trials: list[Trial], reports: dict[int, Report], error: Exception) -> Snapshot:
    from_reports = {
        trial.id: _ended(reports[trial.id], latest.problem, _row_of(latest.problem, trial))
        for trial in trials
        if trial.id in reports
    }
    if from_reports:
        lost = "; ".join(f"trial {row.id}: {row.outputs or row.reason}" for row in from_reports.values())
        warnings.warn(f"{error} These results are not in the file, so tell them again: {lost}", stacklevel=5)
    rows = {row.id: row for row in latest.rows} | from_reports
    return replace(latest, rows=[rows[number] for number in sorted(rows)])


def _row_of(problem: Problem, trial: Trial) -> Row:
    """By name, since the problem may have been revised since the trial began."""
    level = problem.levels.index(trial.level_name) if trial.level_name in problem.levels else trial.level
    row = pending_row(problem, trial.id, problem.space.design(trial.params).tolist(), level, "chosen")
    return replace(row, start=trial.start)
