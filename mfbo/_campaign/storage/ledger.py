"""Every change to a campaign's runs, each in one transaction."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from mfbo._campaign.errors import CampaignFileError, NotPendingError
from mfbo._campaign.records import Row, Trial, plain
from mfbo._campaign.state.arguments import check_budget, positive
from mfbo._campaign.state.outcomes import with_outcome
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import Snapshot, in_space, runs_of, trial_of
from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.store import Store
from mfbo._system import now

MAX_RUNS = 10_000
Outcome = Callable[[Problem, Row], Row]
"""Writes a result or a failure into a row."""


class Ledger:
    """A campaign's store, with the `builder` of its model if that is a function."""

    def __init__(self, path: str | os.PathLike[str] | None, rules: Sequence[Any] = ()) -> None:
        self.store = Store(path)
        self.store.memory.rules = rules
        self.builder: Callable[..., Any] | None = None

    @classmethod
    def open(cls, path: str | os.PathLike[str], rules: Sequence[Any] = ()) -> Self:
        ledger = cls(path, rules)
        with ledger.store.transaction() as tables:
            if not tables.exist(ledger.store.name):
                raise CampaignFileError(f"{ledger.store.name} is empty. Create a campaign first.")
            tables.verify()
        return ledger

    def read(self, tables: Tables) -> Snapshot:
        notes = tables.get("notes")
        return Snapshot(tables.problem, tables.policy(), tables.rows(), notes, tables.counts(), self.builder)

    def snapshot(self) -> Snapshot:
        with self.store.transaction() as tables:
            return self.read(tables)

    def problem(self) -> Problem:
        with self.store.transaction() as tables:
            return tables.problem

    def set_budget(self, budget: float) -> None:
        def change(tables: Tables) -> None:
            policy = tables.policy()
            tables.put_policy(replace(policy, budget=check_budget(tables.problem, policy.strategy, budget)))

        self.store.write(change)

    def finish(self, trial: Trial | int, outcome: Outcome, cost: float | None, x: Any = None) -> Row:
        """Record how a pending trial ended, at the design `x` if that is not the one asked for."""

        def change(tables: Tables) -> tuple[Problem, Row, Row]:
            row = _find(tables, trial)
            if row.status != "pending":
                raise NotPendingError(
                    f"Trial {row.id} is already recorded as {row.status}. Use correct() to replace that, or add() for "
                    "another run of it."
                )
            new = _amended(tables.problem, replace(row, ended=now()), outcome, cost, x)
            if new.x != row.x:
                log_run(tables, "tell", row)
            tables.save([new])
            return tables.problem, row, new

        problem, row, new = self.store.write(change, patient=True)
        _warn_if_outside(problem, [new] if new.x != row.x else [])
        return new

    def correct(self, trial: Trial | int, outcome: Outcome, cost: float | None, x: Any = None) -> Row:
        def change(tables: Tables) -> tuple[Problem, Row, Row]:
            row = _find(tables, trial)
            if row.status == "pending":
                raise ValueError(f"Trial {row.id} has no result to correct yet. Use tell() to give it one.")
            new = _amended(tables.problem, row, outcome, cost, x)
            log_run(tables, "correct", row)
            tables.save([new])
            return tables.problem, row, new

        problem, row, new = self.store.write(change, patient=True)
        _warn_if_outside(problem, [new] if new.x != row.x else [])
        return new

    def remove(self, trials: Sequence[Trial | int]) -> list[Row]:
        """All of them, or none."""

        def remove_one(tables: Tables, trial: Trial | int) -> Row:
            row = _find(tables, trial)
            log_run(tables, "remove", row)
            tables.delete(row)
            return row

        return self.store.write(lambda tables: [remove_one(tables, trial) for trial in trials])

    def retry(self, trials: Sequence[Trial | int]) -> list[Row]:
        """Make failed runs pending again: all of them, or none."""

        def retry_one(tables: Tables, trial: Trial | int) -> Row:
            row = _find(tables, trial)
            if row.status != "failed":
                raise ValueError(f"Trial {row.id} is {row.status}. Only a failed run can be made again.")
            log_run(tables, "retry", row)
            again = pending_row(tables.problem, row.id, row.x, row.level, row.origin)
            again = replace(again, start=row.start, started=None, queued=True, breaks_rules=row.breaks_rules)
            tables.save([again])
            return again

        return self.store.write(lambda tables: [retry_one(tables, trial) for trial in trials])

    def append(self, make: Callable[[Problem], Sequence[Row]], warn: bool = True) -> list[Row]:
        """Add the rows that `make` builds for the problem as it is now."""

        def change(tables: Tables) -> tuple[Problem, list[Row]]:
            counts, rows = tables.counts(), make(tables.problem)
            if counts["runs"] + len(rows) > MAX_RUNS:
                raise ValueError(
                    f"A campaign holds at most {MAX_RUNS:,} runs, and this has {counts['runs']:,}. Add fewer."
                )
            rows = [replace(row, id=number) for number, row in enumerate(rows, counts["next"])]
            tables.save(rows)
            return tables.problem, rows

        problem, rows = self.store.write(change, patient=True)
        _warn_if_outside(problem, rows if warn else [])
        return rows

    def update_pending(self, number: int, update: Callable[[Row], Row]) -> Row | None:
        """Change a driver's bookkeeping on a trial. None if it is no longer pending."""

        def change(tables: Tables) -> Row | None:
            row = tables.row(number)
            if row is None or row.status != "pending":
                return None
            row = update(replace(row, queued=False))
            tables.save([row])
            return row

        return self.store.write(change)

    def count_attempt(self, number: int, change: int) -> Row | None:
        """Note that a run starts (1), or was stopped in good order (-1). None if it is no longer pending."""

        def counted(row: Row) -> Row:
            return replace(row, attempts=max(0, row.attempts + change), started=now() if change > 0 else row.started)

        return self.update_pending(number, counted)


def pending_row(problem: Problem, number: int, x: list[float], level: int, origin: Any) -> Row:
    cost = problem.costs[level]
    return Row(number, x, level, "pending", origin, cost, cost, start=problem.span(level)[0], started=now())


def added_row(problem: Problem, x: Any, level: int | str, y: Any, cost: float) -> Row:
    """A run that was made elsewhere, without an id yet."""
    row = replace(pending_row(problem, -1, [], problem.level(level), "added"), started=None)
    return with_outcome(problem, _at(problem, replace(row, cost=positive("cost", cost, zero=True)), x), y)


def _amended(problem: Problem, row: Row, outcome: Outcome, cost: float | None, x: Any) -> Row:
    if cost is not None:
        row = replace(row, cost=positive("cost", cost, zero=True))
    return outcome(problem, row if x is None else _at(problem, row, x))


def _at(problem: Problem, row: Row, x: Any) -> Row:
    """The row with a design from the user."""
    if problem.lacks_rules:
        raise ValueError("This campaign has non-linear input constraints, so only Python can check a new design.")
    row = replace(row, x=problem.space.design(x, problem.outputs).tolist())
    return with_verdict(problem, row)


def with_verdict(problem: Problem, row: Row) -> Row:
    return replace(row, breaks_rules=bool(problem.rules) and not in_space(problem, [row])[0])


def outside_note(problem: Problem, row: Row) -> str | None:
    if (objection := problem.space.objection(np.array(row.x))) is None:
        return None
    return f"is outside the search space: {objection}. It is kept, but cannot be the result."


def _warn_if_outside(problem: Problem, rows: Sequence[Row]) -> None:
    for row in rows:
        if note := outside_note(problem, row):
            warnings.warn(f"Run {row.id} {note}", stacklevel=4)


def log_run(tables: Tables, action: str, row: Row) -> None:
    """Keep a run as it was before an amendment."""
    before = plain(runs_of(tables.problem, [row])[0])
    tables.log(action, row.id, before | ({"curves": row.curves} if len(row.curves) > 1 else {}))


def _find(tables: Tables, trial: Trial | int) -> Row:
    number = trial.id if isinstance(trial, Trial) else trial
    if not isinstance(number, Integral) or isinstance(number, bool):
        raise TypeError(f"`trial` must be one trial from ask() or its id, got {trial!r}.")
    row = tables.row(int(number))
    if row is None and 0 <= int(number) < tables.counts()["next"]:
        raise NotPendingError(f"Trial {number} has been removed. Use add() to record a run of its design.")
    if row is None or (isinstance(trial, Trial) and not _is_of(tables, trial, row)):
        raise ValueError(f"Trial {number} is not one that this campaign asked for. Use add() for other runs.")
    return row


def _is_of(tables: Tables, trial: Trial, row: Row) -> bool:
    """Whether a trial is this row's, as it is now or as it was before some amendment."""
    if (trial.x.tolist(), trial.level) == (row.x, row.level):
        return True
    amendments = tables.amendments()
    designs = [
        trial_of(tables.problem, row).params,
        *(each.before["params"] for each in amendments if each.id == row.id),
    ]
    moved = trial.level < row.level and any(each.action == "revise" for each in amendments)
    return trial.params in designs and (trial.level == row.level or moved)
