"""What `status` and `remove` know of the runs that `mfbo run` has started."""

from collections.abc import Sequence
from typing import Any

from mfbo._campaign.records import Row
from mfbo._campaign.state.snapshot import Snapshot
from mfbo._campaign.storage.ledger import Ledger

REMARKS = {"finished": "; `mfbo run` records it", "lost": "; `mfbo run` makes it again"}


def attempts_of(ledger: Ledger, snapshot: Snapshot) -> list[dict[str, Any]]:
    """The state of each pending trial that has been started."""
    rows = [row for row in snapshot.rows if row.status == "pending" and row.attempt]
    if not rows:
        return []
    from mfbo._solver.monitor import Monitor  # most campaigns do without these
    from mfbo._solver.recording import attempt_of

    monitor, found = Monitor(), []
    for row in rows:
        attempt = attempt_of(ledger, row)
        state, job = monitor.describe(attempt) if attempt else ("lost", None)
        claim = attempt.claimant() if attempt and state == "running" else None
        found.append(
            {
                "id": row.id,
                "state": state,
                "folder": str(attempt.folder) if attempt else row.folder,
                "host": claim.host if claim else None,
                "job": job.id if job else None,
                "waits_for": job.reason if job and state == "queued" and job.reason != "None" else None,
            }
        )
    return found


def words_of(attempt: dict[str, Any]) -> str:
    details = {"host": " on {}", "job": " as job {}", "waits_for": ": {}"}
    given = [text.format(attempt[key]) for key, text in details.items() if attempt[key]]
    return "".join([attempt["state"], *given, REMARKS.get(attempt["state"], "")])


def solvers_of(ledger: Ledger, snapshot: Snapshot) -> list[dict[str, Any]]:
    """Each solver that has made runs, with their ids."""
    runs: dict[str, list[int]] = {}
    for row in (row for row in snapshot.rows if row.solver):
        runs.setdefault(row.solver or "", []).append(row.id)
    with ledger.store.transaction() as tables:
        return [{"runs": numbers, **tables.get(f"solver {digest}")} for digest, numbers in runs.items()]


def end_attempts(ledger: Ledger, rows: Sequence[Row]) -> None:
    if started := [row for row in rows if row.status == "pending" and row.attempt]:
        from mfbo._solver.monitor import Monitor
        from mfbo._solver.recording import attempt_of

        Monitor().cancel([attempt for row in started if (attempt := attempt_of(ledger, row))])
