"""The commands that set a campaign up, ask it and show it. Each docstring is the command's help."""

import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mfbo._campaign.campaign import Campaign, ledger_of
from mfbo._campaign.records import plain
from mfbo._campaign.results.levels import level_report
from mfbo._campaign.results.result import Result
from mfbo._campaign.state.snapshot import Snapshot, trial_of
from mfbo._campaign.storage.encoding import settings_of
from mfbo._campaign.storage.ledger import Ledger
from mfbo._campaign.storage.revision import revise as revise_ledger
from mfbo._campaign.storage.store import is_database
from mfbo._cli.problem_file import ProblemFile
from mfbo._cli.replies import Reply, line_of
from mfbo._cli.solver_changes import OldRuns, revising_solver
from mfbo._cli.solver_status import attempts_of, solvers_of, words_of
from mfbo._cli.values import dialect_of
from mfbo.designs._pool import Pool

FINISHED, WAITING = 3, 4


def open_from(file: ProblemFile, path: Path, keep_budget: bool = False) -> tuple[Campaign, list[str]]:
    """The campaign for a problem file, and what that changes in it.

    With `keep_budget`, a budget that `mfbo budget` has set stays, until the file's own is edited.
    """
    before = Ledger.open(path).snapshot() if is_database(path) else None
    stated = file.options.get("budget")
    unedited = before is not None and before.notes.get("file_budget") == stated
    campaign = file.campaign(path, **({"budget": before.policy.budget} if before and keep_budget and unedited else {}))
    ledger = ledger_of(campaign)
    if before is None or not unedited:
        with ledger.store.transaction(write=True) as tables:
            tables.put("notes", tables.get("notes") | {"file_budget": stated})
    return campaign, [] if before is None else _policy_changes(before, ledger.snapshot())


def _policy_changes(before: Snapshot, after: Snapshot) -> list[str]:
    old, new = asdict(before.policy), asdict(after.policy)
    shown = {name: [f"{each[name]:g}" if name == "budget" else each[name] for each in (old, new)] for name in old}
    return [f"{name} changes from {shown[name][0]} to {shown[name][1]}" for name in old if old[name] != new[name]]


def _described(path: Path, snapshot: Snapshot, changes: list[str]) -> Reply:
    problem, space = snapshot.problem, snapshot.problem.space
    data: dict[str, Any] = settings_of(problem) | asdict(snapshot.policy) | {"changes": changes}
    if isinstance(space, Pool):
        data |= {"candidates": dict(zip(space.names, space.x.T.tolist(), strict=True)), "labels": problem.label_names}
    labels = f"; labels {', '.join(problem.label_names)}" * bool(problem.label_names)
    text = f"{path}: variables {', '.join(space.names)}{labels}; levels {', '.join(problem.levels)}"
    return Reply(data, "\n".join([f"{text}; budget {snapshot.policy.budget:g}", *changes]))


def init(arguments: Namespace) -> Reply:
    """Create a campaign from a TOML file, or change the budget or strategy of one for the same problem."""
    path = arguments.campaign or arguments.problem.with_suffix(".db")
    campaign, changes = open_from(ProblemFile(arguments.problem, dialect_of(arguments)), path)
    return _described(path, ledger_of(campaign).snapshot(), changes)


def revise(arguments: Namespace) -> Reply:
    """Give a campaign the bounds, choices, costs, levels, limits and solver of its edited TOML file."""
    source, path = arguments.problem, arguments.campaign or arguments.problem.with_suffix(".db")
    if is_database(source):  # the two files in the other order, or the campaign alone
        source, path = arguments.campaign or source.with_suffix(".toml"), source
    file, ledger = ProblemFile(source, dialect_of(arguments)), Ledger.open(path)
    before = ledger.snapshot()
    edited = before.notes.get("file_budget") != file.options.get("budget")
    kept = {"seed": file.options.get("seed", before.policy.seed)} | ({} if edited else {"budget": before.policy.budget})
    wanted = ledger_of(file.campaign(None, **kept)).snapshot()
    old_runs: OldRuns = "keep" if arguments.keep_runs else "set aside" if arguments.set_aside else None
    if arguments.keep_runs and arguments.set_aside:
        raise ValueError("Give either --keep-runs or --set-aside.")
    with revising_solver(file, path, old_runs) as solver_changes:
        changed = revise_ledger(ledger, lambda old: wanted.problem, wanted.policy)
    after = ledger.snapshot()
    changes = [f"revised: {', '.join(changed).replace('bounds', 'variables')}"] * bool(changed)
    return _described(path, after, [*changes, *solver_changes, *_policy_changes(before, after)] or ["nothing changes"])


def ask(arguments: Namespace) -> Reply:
    """Print the next trials to run, one a line."""
    campaign = Campaign.load(arguments.campaign)
    if trials := campaign.ask(arguments.n):
        problem = ledger_of(campaign).problem()
        return Reply(list(map(plain, trials)), "\n".join(line_of(problem, trial) for trial in trials))
    waiting = bool(campaign.pending())
    print("mfbo: nothing to run until a pending trial is told" if waiting else "mfbo: finished", file=sys.stderr)
    return Reply([], "", WAITING if waiting else FINISHED)


def status(arguments: Namespace) -> Reply:
    """Show the cost spent, the best run seen, each level's runs and the pending trials."""
    ledger = Ledger.open(arguments.campaign)
    return status_of(ledger, ledger.snapshot(), arguments.all_outputs)


def status_of(ledger: Ledger, snapshot: Snapshot, all_outputs: bool = False) -> Reply:
    problem, result, best = snapshot.problem, Result(snapshot), snapshot.best_seen
    levels = [level_report(snapshot, level) for level in range(len(problem.levels))]
    pending = [trial_of(problem, row) for row in snapshot.rows if row.status == "pending"]
    several = len(problem.objectives) > 1
    front = snapshot.front_seen[: None if several else 1]
    shown = front if all_outputs else snapshot.without_chatter(front)
    found = [f"{'on the front' if several else 'best seen'}: {line_of(problem, run)}" for run in shown]
    attempts = attempts_of(ledger, snapshot)
    states = {each["id"]: f" ({words_of(each)})" for each in attempts}
    lines = [
        f"cost {result.cost:.6g} of {snapshot.policy.budget:g}",
        *(found or ["no feasible top-level run yet"]),
        *(f"level {each.name}: {each.runs} runs, {each.failed} failed, cost {each.cost:.6g}" for each in levels),
        *(f"pending: {line_of(problem, trial)}{states.get(trial.id, '')}" for trial in pending),
        *result.notes,
    ]
    data = {
        "cost": result.cost,
        "budget": snapshot.policy.budget,
        "best": best and plain(best),
        "levels": [
            {key: getattr(each, key) for key in ("name", "runs", "failed", "cost", "dropped")} for each in levels
        ],
        "pending": list(map(plain, pending)),
        "notes": result.notes,
    }
    if solvers := solvers_of(ledger, snapshot):
        data |= {"attempts": attempts, "solvers": solvers}
    return Reply(data | ({"pareto": list(map(plain, front))} if several else {}), "\n".join(lines))


def budget(arguments: Namespace) -> Reply:
    """Set the budget, so that a finished campaign can go on."""
    Ledger.open(arguments.campaign).set_budget(arguments.amount)
    return Reply({"budget": arguments.amount}, f"budget {arguments.amount:g}")
