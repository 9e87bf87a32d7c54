"""Choosing a campaign's next runs, and recording them as pending."""

import logging
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from mfbo._campaign.records import Row, Trial
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import Snapshot, dropped_note, trial_of
from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.ledger import MAX_RUNS, Ledger, pending_row
from mfbo._strategies.planner import Plan, plan
from mfbo._system import now
from mfbo.designs._rounding import Precision, rounded_designs

if TYPE_CHECKING:
    from mfbo._strategies.models import Models

logger = logging.getLogger("mfbo")


class Asker:
    """Keeps the fitted models from one ask to the next. `precisions` say how finely variables reach the solver."""

    def __init__(self, ledger: Ledger, precisions: Mapping[str, Precision] | None = None) -> None:
        self._ledger, self._precisions = ledger, precisions or {}
        self._fitted: tuple[Problem, Models] | None = None

    def _models(self, problem: Problem) -> "Models":
        from mfbo._strategies.models import Models  # imports torch, which the initial design can do without

        if self._fitted is None or self._fitted[0] is not problem:
            self._fitted = problem, Models()
        return self._fitted[1]

    def ask(self, count: int) -> list[Trial]:
        handed = None
        while handed is None:
            before = self._ledger.snapshot()
            decided = self._decide(before, count)
            handed = self._ledger.store.write(partial(self._record, before, count, decided))
        after, rows = handed
        for level in set(decided.faded or ()) - set(after.notes["dropped"]):
            logger.info(dropped_note(after.problem.levels[level]))
        for problem in decided.problems:
            warnings.warn(problem, RuntimeWarning, stacklevel=3)
        return [trial_of(after.problem, row) for row in rows]

    def _record(self, before: Snapshot, count: int, decided: Plan, tables: Tables) -> tuple[Snapshot, list[Row]] | None:
        """None if another process has changed the file, which stays unlocked while models are fitted."""
        after = self._ledger.read(tables)
        if after.counts != before.counts or _queued(after) != _queued(before) or after.remaining < before.remaining:
            return None
        return after, _hand_out(tables, after, _queued(after)[:count], decided, self._precisions)

    def _decide(self, snapshot: Snapshot, count: int) -> Plan:
        if snapshot.problem.lacks_rules:
            raise ValueError("This campaign has non-linear `input_constraints`. Give them to Campaign.load.")
        wanted = min(count - len(_queued(snapshot)), MAX_RUNS - len(snapshot.rows))
        state = replace(snapshot.search_state(), precisions=self._precisions)
        return plan(state, wanted, lambda: self._models(snapshot.problem))


def _queued(snapshot: Snapshot) -> list[Row]:
    return [row for row in snapshot.rows if row.queued]


def _hand_out(
    tables: Tables, snapshot: Snapshot, again: list[Row], decided: Plan, precisions: Mapping[str, Precision]
) -> list[Row]:
    problem, rows = snapshot.problem, [replace(row, queued=False, started=now()) for row in again]
    for number, entry in enumerate(decided.runs, snapshot.counts["next"]):
        known = snapshot.designs.get(entry.u.tobytes())
        x = known or rounded_designs(problem.space, entry.u[None], precisions)[0].tolist()
        rows.append(pending_row(problem, number, x, entry.level, entry.origin))
    tables.save(rows)
    notes = snapshot.notes | {
        "dropped": snapshot.notes["dropped"] if decided.faded is None else decided.faded,
        "problems": list(dict.fromkeys(snapshot.notes["problems"] + decided.problems))[:20],
    }
    if notes != snapshot.notes:
        tables.put("notes", notes)
    return rows
