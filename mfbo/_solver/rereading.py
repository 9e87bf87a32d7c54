"""Reading the kept folders of finished runs again, without running anything."""

import filecmp
import json
import re
from dataclasses import dataclass, field
from datetime import datetime

from mfbo._campaign.errors import CampaignFileError
from mfbo._campaign.records import Row, Trial
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import trial_of
from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.ledger import Ledger, log_run
from mfbo._solver.attempt import COMMANDS, LOG, Attempt, Ending
from mfbo._solver.disk import stamps_in
from mfbo._solver.errors import FilesGoneError, MissingOutputError, SettingsError
from mfbo._solver.identity import Describer, settle
from mfbo._solver.log import tail
from mfbo._solver.outputs import LOG_BYTES
from mfbo._solver.recording import Reading, attempt_of, read_run, without_partial_runs
from mfbo._solver.solver import Solver
from mfbo._system import now
from mfbo.tables._numbers import looks_numeric, parse_number

UNREAD = re.compile(r"(?!Timed out|.* (ended with exit code|was ended by signal|could not be started)).* ends:\n")
"""The reason of a run without records whose commands succeeded, and whose outputs were at fault."""


@dataclass
class Rereading:
    """The runs that `changed`, as they were and are; the number that stayed the `same`; and why others were `left`."""

    changed: list[tuple[Row, Row]] = field(default_factory=list)
    same: int = 0
    left: dict[int, str] = field(default_factory=dict)


def reread(ledger: Ledger, solver: Solver, only_failed: bool = False, dry_run: bool = False) -> Rereading:
    """All changes are made in one transaction, each with an amendment.

    Raises:
        SettingsError: If the problem file cannot read a run that it could before. Nothing is changed.
    """
    with ledger.store.transaction() as tables:
        rows, amendments = tables.rows(), tables.amendments()
    last_action = {each.id: each.action for each in amendments if each.action in ("correct", "retry", "tell")}
    result, read = Rereading(), dict[int, Row]()
    errors_of_done: list[ValueError | None] = []
    for row in rows:
        if row.origin == "added" and row.attempt is None:
            continue
        if only_failed and row.status != "failed":
            continue
        try:
            if last_action.get(row.id) in ("correct", "tell"):
                raise FilesGoneError("it was corrected by hand")
            if (reading := _read_again(ledger, solver, row, rows)) is not None:
                read[row.id] = reading.row
                errors_of_done += [reading.error] if row.status == "done" else []
        except FilesGoneError as error:
            result.left[row.id] = str(error)
    if errors_of_done and all(isinstance(error, MissingOutputError) for error in errors_of_done):
        raise SettingsError(f"No finished run can be read in this way. {errors_of_done[0]} Nothing was changed.")
    for old, new in zip(
        rows, without_partial_runs(solver.problem, [read.get(row.id, row) for row in rows]), strict=True
    ):
        if old.id in read and _outcome(old) != _outcome(new):
            result.changed.append((old, new))
    result.same = len(read) - len(result.changed)

    def change(tables: Tables) -> None:
        for old, new in result.changed:
            if tables.row(old.id) != old:
                raise CampaignFileError(f"Run {old.id} was changed meanwhile. Nothing was read; try again.")
            if old.status != "pending":
                log_run(tables, "reread", old)
            tables.save([new])

    if result.changed and not dry_run:
        ledger.store.write(change)
    return result


def note_reading(ledger: Ledger, solver: Solver) -> None:
    """Store that the runs are now read as this solver says. Its other changes are left for `mfbo run` to judge."""
    with ledger.store.transaction() as tables:
        stored = [digest and tables.get(f"solver {digest}") for digest in tables.solvers()]
    present = Describer(solver).all_levels()
    settle(ledger, [(old or new) | {"outputs": new["outputs"]} for old, new in zip(stored, present, strict=True)])


def _outcome(row: Row) -> tuple:
    """Without the log's path, which changes when a project moves."""
    reason = re.sub(rf" \S*{re.escape(LOG)} ends:\n.*", "", row.reason or "", flags=re.DOTALL)
    return row.status, row.outputs, row.curves, row.cost, reason


def _read_again(ledger: Ledger, solver: Solver, row: Row, rows: list[Row]) -> Reading | None:
    """None for a run that has not finished, or whose commands failed."""
    problem = solver.problem
    if row.attempt is None and row.status == "pending":
        return None
    if row.attempt is None and row.solver is not None:
        raise FilesGoneError("it was made with other values or another template")
    attempt, ending = _kept(ledger, row) if row.attempt else _kept_without_records(solver, row, trial_of(problem, row))
    if ending is None or ending.kind != "finished":
        return None
    if row.attempt and row.status != "pending" and row.ended != ending.ended:
        raise FilesGoneError("it was told by hand")
    rewritten: set[str] = set()
    for later in (each for each in rows if each.folder == row.folder and each.level > row.level and each.attempt):
        if (later_ending := _kept(ledger, later)[1]) is None:
            raise FilesGoneError("a later stage has not ended")
        rewritten.update(later_ending.written)
    reading = read_run(problem, solver.specs[row.level], row, attempt, ending, rewritten)
    if row.status == "done" and isinstance(reading.error, SettingsError):
        raise SettingsError(f"Run {row.id}: {reading.error} Nothing was changed.")
    if row.attempt is None and row.status == "done" and not _came_from_its_folder(problem, row, reading.row, attempt):
        raise FilesGoneError("it reads differently, but may have been told by hand. Use `mfbo correct`")
    return reading


def _came_from_its_folder(problem: Problem, old: Row, new: Row, attempt: Attempt) -> bool:
    """Of a run without records: its values stay, or were printed, or were stored just as its solver wrote them."""
    changed = [
        old.outputs[name]
        for name in problem.outputs
        if name in old.outputs and old.outputs[name] != new.outputs.get(name)
    ]
    words = re.findall(r"[-+]?[\d.]+(?:[eEdD][-+]?\d+)?", tail(attempt.folder / LOG, LOG_BYTES))
    if set(changed) <= {parse_number(word) for word in words if looks_numeric(word)}:
        return True
    own = [stamp for name, stamp in stamps_in(attempt.folder).items() if name not in (LOG, COMMANDS, "trial.json")]
    last_write = max((stamp[1] / 1e9 for stamp in own), default=0.0)
    return old.ended is not None and abs(datetime.fromisoformat(old.ended).timestamp() - last_write) < 1


def _kept(ledger: Ledger, row: Row) -> tuple[Attempt, Ending | None]:
    if (attempt := attempt_of(ledger, row)) is None:
        raise FilesGoneError("its folder is gone")
    return attempt, attempt.ending()


def _kept_without_records(solver: Solver, row: Row, trial: Trial) -> tuple[Attempt, Ending | None]:
    """A folder of mfbo 0.2.0, which says which trial it is for, but not how that ended."""
    folder, spec = solver.folder(trial), solver.specs[row.level]
    try:
        described = json.loads((folder / "trial.json").read_bytes())
        size = (folder / LOG).stat().st_size
    except (OSError, ValueError):
        raise FilesGoneError("it has no folder") from None
    if (described.get("id"), described.get("params")) != (trial.id, trial.params) or solver.problem.chained:
        raise FilesGoneError("its folder has no record of it")
    if Attempt.all_in(folder):
        raise FilesGoneError("its folder holds another run")
    attempt = Attempt(folder, "none")
    if row.status == "failed" and not UNREAD.match(row.reason or ""):
        return attempt, None
    copied = [
        place.as_posix()
        for place, source in spec.template_files().items()
        if source.is_file() and (folder / place).is_file() and filecmp.cmp(source, folder / place, shallow=False)
    ]
    return attempt, Ending("finished", "", row.started, row.ended or now(), (0, size), untouched=copied)
