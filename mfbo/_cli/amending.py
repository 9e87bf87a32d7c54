"""The commands that record a result, or change what was recorded. Each docstring is the command's help."""

import json
from argparse import Namespace
from typing import Any

from mfbo._campaign.records import Row, plain
from mfbo._campaign.state.outcomes import with_failure, with_outcome
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import runs_of
from mfbo._campaign.storage.ledger import Ledger, Outcome
from mfbo._cli.replies import Reply, counted, words
from mfbo._cli.solver_status import end_attempts
from mfbo._cli.values import design_changes, outputs_from


def _outcome(arguments: Namespace, correcting: bool) -> Outcome:
    def outcome(problem: Problem, row: Row) -> Row:
        if arguments.failed is not None:
            return with_failure(row, arguments.failed)
        return (
            with_outcome(problem, row, outputs_from(problem, arguments.values), correcting) if arguments.values else row
        )

    return outcome


def _design(ledger: Ledger, arguments: Namespace) -> dict[str, Any] | None:
    """The trial's design with the changes of `--design`."""
    if not arguments.design:
        return None
    snapshot = ledger.snapshot()
    own = next((run.params for run in snapshot.runs if run.id == arguments.trial), {})
    return own | design_changes(snapshot.problem, arguments.design)


def _recorded(ledger: Ledger, row: Row) -> Reply:
    (run,) = runs_of(ledger.problem(), [row])
    return Reply(plain(run), f"trial {run.id} {run.status}" + (f": {run.reason}" if run.reason else ""))


def tell(arguments: Namespace) -> Reply:
    """Record a trial's result, or its failure."""
    ledger = Ledger.open(arguments.campaign)
    if bool(arguments.values) == (arguments.failed is not None):
        raise ValueError("Give either the trial's values, or --failed with a reason.")
    outcome = _outcome(arguments, correcting=False)
    return _recorded(ledger, ledger.finish(arguments.trial, outcome, arguments.cost, _design(ledger, arguments)))


def correct(arguments: Namespace) -> Reply:
    """Replace a finished run's values, failure, cost or design. What is not given stays."""
    ledger = Ledger.open(arguments.campaign)
    if arguments.values and arguments.failed is not None:
        raise ValueError("Give either the trial's values, or --failed with a reason.")
    if not (arguments.values or arguments.design) and arguments.failed is None and arguments.cost is None:
        raise ValueError("Give what to correct: values, --failed, --cost or --design.")
    outcome = _outcome(arguments, correcting=True)
    return _recorded(ledger, ledger.correct(arguments.trial, outcome, arguments.cost, _design(ledger, arguments)))


def remove(arguments: Namespace) -> Reply:
    """Forget pending or finished runs, and refund their cost. One that is under way is ended."""
    ledger = Ledger.open(arguments.campaign)
    rows = ledger.remove(arguments.trials)
    end_attempts(ledger, rows)
    refund = sum(row.cost for row in rows)
    data = {"removed": [row.id for row in rows], "refunded": refund}
    return Reply(data, f"removed {counted(len(rows), 'run')}, and refunded {refund:.6g}")


def retry(arguments: Namespace) -> Reply:
    """Offer failed runs again, when their designs were not at fault."""
    ledger, numbers = Ledger.open(arguments.campaign), arguments.trials
    if bool(numbers) == (arguments.reason is not None):
        raise ValueError("Give either the ids of failed runs, --reason with a part of their reason, or --all.")
    if not numbers:
        failed = [row for row in ledger.snapshot().rows if row.status == "failed"]
        numbers = [row.id for row in failed if arguments.reason.casefold() in (row.reason or "").casefold()]
    rows = ledger.retry(numbers)
    return Reply({"pending": [row.id for row in rows]}, f"{counted(len(rows), 'run')} will be offered again")


def amendments(arguments: Namespace) -> Reply:
    """List what was corrected, removed, offered again, read again or revised, with what it replaced."""
    with Ledger.open(arguments.campaign).store.transaction() as tables:
        found = tables.amendments()
    lines = []
    for each in found:
        before = each.before
        if each.id is None:
            was = "; ".join(f"{name} = {json.dumps(value)[:300]}" for name, value in before.items())
        else:
            own = {"level": before["level_name"], "status": before["status"], "cost": before["cost"]}
            was = words([*own.items(), *before["params"].items(), *before["outputs"].items()])
        subject = "" if each.id is None else f" {each.id}"
        lines.append(f"{each.time:%Y-%m-%d %H:%M:%S} UTC  {each.action}{subject}, which replaced: {was}")
    return Reply(list(map(plain, found)), "\n".join(lines) or "nothing has been amended")
