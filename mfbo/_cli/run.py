"""`mfbo run`, `mfbo reread` and `mfbo example`. Each docstring is the command's help."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from importlib import resources
from typing import TYPE_CHECKING

from mfbo._campaign.campaign import ledger_of
from mfbo._campaign.execution.progress import Progress
from mfbo._campaign.records import plain
from mfbo._campaign.results.findings import snapshot_of
from mfbo._campaign.state.snapshot import runs_of
from mfbo._campaign.storage.ledger import Ledger
from mfbo._cli.campaigns import open_from, status_of
from mfbo._cli.problem_file import ProblemFile
from mfbo._cli.replies import INTERRUPTED, Reply, counted, words
from mfbo._cli.solver_changes import naming_the_remedy, note_solver
from mfbo._cli.values import dialect_of

if TYPE_CHECKING:  # the other commands start quicker without these
    from mfbo._solver.launchers import Launcher
    from mfbo._solver.solver import Solver


def say(text: str) -> None:
    print(f"mfbo: {text}", file=sys.stderr, flush=True)


def run(arguments: Namespace) -> Reply:
    """Run the solver of a TOML file until the budget is spent. The same command carries on after an interruption."""
    from mfbo._solver.driver import Driver
    from mfbo._solver.locking import only_driver

    file = ProblemFile(arguments.problem, dialect_of(arguments))
    path = arguments.campaign or arguments.problem.with_suffix(".db")
    solver = file.read_solver(path, runs_here=arguments.scheduler is None and file.queue is None)
    with launcher_for(solver, arguments.workers, arguments.scheduler) as launcher, only_driver(path, solver.root):
        campaign, changes = open_from(file, path, keep_budget=True)
        ledger = ledger_of(campaign)
        for change in changes:
            say(change)
        note_solver(ledger, solver)
        with Progress(campaign.budget, shown=not arguments.json) as progress, naming_the_remedy(file, path):
            driver = Driver(ledger, solver, launcher, progress, say)
            try:
                result = driver.run()
            finally:
                if count := driver.under_way:
                    say(f"{counted(count, 'run')} still under way; see `mfbo status`, or end one with `mfbo remove`")
    snapshot = snapshot_of(result)
    reply, best = status_of(ledger, snapshot), snapshot.best_seen
    lines = [reply.text, *([f"its files: {solver.folder(best)}"] if best else [])]
    lines.append(
        "run the same command to carry on" if result.interrupted else f"next: mfbo report {shlex.quote(str(path))}"
    )
    return replace(reply, text="\n".join(lines), code=INTERRUPTED if result.interrupted else 0)


@contextmanager
def launcher_for(solver: "Solver", workers: int | None, scheduler: str | None) -> Iterator["Launcher"]:
    from mfbo._solver.launchers import DaskLauncher, Launcher, QueueLauncher

    if workers is not None and workers < 1:
        raise ValueError(f"`workers` must be a whole number of at least 1, got {workers!r}.")
    if scheduler is None:
        launcher = Launcher(workers) if solver.queues is None else QueueLauncher(workers, solver.queues)
        with closing(launcher):
            yield launcher
        return
    if solver.queues is not None:
        raise ValueError("--scheduler sends runs to Dask, and [queue] to Slurm. Leave one of them out.")
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs the `dask` extra: pip install distributed", name="distributed") from None
    with Client(scheduler) as client:
        yield DaskLauncher(workers, client)


def reread(arguments: Namespace) -> Reply:
    """Read the kept folders again, as the TOML file now says. Nothing is run."""
    from mfbo._solver import rereading
    from mfbo._solver.locking import only_driver

    file = ProblemFile(arguments.problem, dialect_of(arguments))
    path = arguments.campaign or arguments.problem.with_suffix(".db")
    solver, ledger = file.read_solver(path, runs_here=False), Ledger.open(path)
    file.check_same_problem(ledger.problem(), path)
    with only_driver(path, solver.root):
        found = rereading.reread(ledger, solver, dry_run=arguments.dry_run)
        if not arguments.dry_run:
            note_solver(ledger, solver)
            rereading.note_reading(ledger, solver)
    lines = []
    for old, new in found.changed:
        names = [name for name in new.outputs if new.outputs[name] != old.outputs.get(name)]
        now = words((name, new.outputs[name]) for name in names) or (new.reason or "").partition("\n")[0]
        lines.append(f"run {new.id} was {old.status}, and is {new.status}: {now}".removesuffix(": "))
    lines += [f"run {number} is left as it is: {reason}" for number, reason in found.left.items()]
    verb = "would change" if arguments.dry_run else "changed"
    lines.append(f"{counted(len(found.changed), 'run')} {verb}, and {found.same} read as before")
    changed = runs_of(solver.problem, [new for _, new in found.changed])
    left = [{"id": number, "reason": reason} for number, reason in found.left.items()]
    return Reply({"changed": list(map(plain, changed)), "same": found.same, "left": left}, "\n".join(lines))


def example(arguments: Namespace) -> Reply:
    """Write a small working problem file and its solver to a folder, to start from."""
    folder, files = arguments.folder, resources.files("mfbo._cli") / "example_files"
    names = ["beam.toml", "solver.py"]
    if taken := [name for name in names if (folder / name).exists()]:
        raise ValueError(f"{folder / taken[0]} exists, and will not be overwritten. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).write_bytes((files / name).read_bytes())
    text = f"wrote {' and '.join(names)} to {folder}\nnext: mfbo run {shlex.quote(str(folder / names[0]))}"
    return Reply({"files": [str(folder / name) for name in names]}, text)
