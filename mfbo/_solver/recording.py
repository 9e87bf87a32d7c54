"""From an attempt's ending to the campaign's record of its run."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mfbo._campaign.records import Row
from mfbo._campaign.state.outcomes import with_failure, with_returned
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import trial_of
from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.ledger import Ledger, log_run
from mfbo._solver.attempt import LOG, Attempt, Ending
from mfbo._solver.log import last_lines
from mfbo._solver.outputs import FinishedRun, read_outputs
from mfbo._solver.placeholders import values_of
from mfbo._solver.settings import RunSpec

NO_OBJECTIVE = "There is no {}, which other runs at this level report."


def _base(ledger: Ledger) -> Path:
    assert ledger.store.path is not None
    return ledger.store.path.resolve().parent


def stored_folder(ledger: Ledger, folder: Path) -> str:
    """A folder as a row holds it, so that it is still found when the project has moved."""
    whole = folder.parent.resolve() / folder.name
    return (whole.relative_to(_base(ledger)) if whole.is_relative_to(_base(ledger)) else whole).as_posix()


def attempt_of(ledger: Ledger, row: Row) -> Attempt | None:
    if row.folder is None or row.attempt is None:
        return None
    return Attempt.find(_base(ledger) / row.folder, row.attempt)


@dataclass(frozen=True)
class Reading:
    """A run as its folder shows it. `error` is why it failed, if that lay in its outputs."""

    row: Row
    error: ValueError | None = None


def read_run(
    problem: Problem, spec: RunSpec, row: Row, attempt: Attempt, ending: Ending, rewritten: Collection[str] = ()
) -> Reading:
    """Raises `FilesGoneError` if the folder has lost what the run wrote."""
    row = replace(row, started=ending.started or row.started, ended=ending.ended)
    message, error, order = ending.message, None, attempt.order()
    if ending.kind == "finished":
        trial = trial_of(problem, row)
        try:
            # The values that it was run with; today's stand in only for names that have been added since.
            values = values_of(trial, attempt.folder, spec, tolerant=order is not None) | (
                order.values if order else {}
            )
            outputs = read_outputs(problem, spec, FinishedRun(trial, attempt.folder, ending, values, rewritten))
            return Reading(with_returned(problem, row, outputs))
        except ValueError as caught:
            message, error = str(caught).removeprefix("`y`: "), caught
    log = attempt.folder / LOG
    if copied := [place for step in (order.steps if order else []) for place in step.copies]:
        message += f" It had a copy of {copied[0]}; if that needs other files, see `mfbo check`, or use a template."
    return Reading(with_failure(row, f"{message} {log} ends:\n{last_lines(log)}"), error)


def without_partial_runs(problem: Problem, rows: Sequence[Row]) -> list[Row]:
    """A solver's cheap run that lacks an objective has failed, unless no run at its level reports that objective."""
    made = [row for row in rows if row.status == "done" and row.attempt is not None]
    reported = {(row.level, row.solver, name) for row in made for name in row.outputs}
    failed = {}
    for row in made:
        for name in (each.name for each in problem.objectives):
            if name not in row.outputs and (row.level, row.solver, name) in reported:
                failed[row.id] = with_failure(row, NO_OBJECTIVE.format(name))
    return [failed.get(row.id, row) for row in rows]


def record(ledger: Ledger, new: Row) -> None:
    """Store a run's end, unless its trial was told, removed or withdrawn meanwhile. It waits for a lock or for room."""

    def change(tables: Tables) -> list[str]:
        problem, row = tables.problem, tables.row(new.id)
        if row is None or row.status != "pending" or row.attempt != new.attempt:
            return []
        ended = {
            name: getattr(new, name) for name in ("status", "cost", "outputs", "curves", "reason", "started", "ended")
        }
        row = replace(row, **ended, attempts=0, queued=False)
        tables.save([row])
        if row.level == problem.top or len(problem.outputs) == 1:
            return []
        rows = tables.rows()
        for before, after in zip(rows, without_partial_runs(problem, rows), strict=True):
            if after is not before:
                if before.id != row.id:
                    log_run(tables, "reread", before)
                tables.save([after])
        row = tables.row(row.id) or row
        lacking = [each.name for each in problem.objectives if row.status == "done" and each.name not in row.outputs]
        return [f"Level {problem.levels[row.level]} has reported no {name} so far." for name in lacking]

    for message in ledger.store.write(change, patient=True):
        warnings.warn(message, stacklevel=1)
