"""`mfbo run` and `mfbo example`."""

import shlex
import sqlite3
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mfbo.campaign.campaign import ledger_of
from mfbo.campaign.errors import CampaignFileError
from mfbo.campaign.ledger import pending_row
from mfbo.campaign.progress import Progress
from mfbo.campaign.result import snapshot_of
from mfbo.campaign.settings import Problem
from mfbo.campaign.snapshot import trial_of
from mfbo.cli.campaigns import open_from, status_of
from mfbo.cli.problem_file import ProblemFile
from mfbo.cli.replies import INTERRUPTED, Reply
from mfbo.cli.values import dialect_of

if TYPE_CHECKING:
    from mfbo.solver.running import Solver


def run(arguments: Namespace) -> Reply:
    """Run the solver of a TOML file until the budget is spent. The same command carries on after an interruption."""
    from mfbo.campaign.execution.choice import choose_workers  # the other commands start quicker without these
    from mfbo.campaign.execution.tasks import Task
    from mfbo.campaign.loop import Loop

    file = ProblemFile(arguments.problem, dialect_of(arguments))
    path = arguments.campaign or arguments.problem.with_suffix(".db")
    solver = _solver(file, ledger_of(file.campaign(None)).problem(), path, local=arguments.scheduler is None)
    with _executor(arguments.scheduler) as executor:
        workers = choose_workers(arguments.workers, executor, timed=True)
        with _only_driver(solver.root):
            campaign, changes = open_from(file, path, keep_budget=True)
            for change in changes:
                print(f"mfbo: {change}", file=sys.stderr)
            with Progress(campaign.budget, shown=not arguments.json) as progress:
                timeouts = [spec.timeout for spec in solver.specs]
                result = Loop(
                    campaign, workers, lambda trial: Task(solver, (trial,), timeouts[trial.level]), progress
                ).run()
    snapshot = snapshot_of(result)
    reply, best = status_of(snapshot), snapshot.best_seen
    lines = [reply.text, *([f"its files: {solver.folder(best)}"] if best else [])]
    lines.append(
        "run the same command to carry on" if result.interrupted else f"next: mfbo report {shlex.quote(str(path))}"
    )
    return replace(reply, text="\n".join(lines), code=INTERRUPTED if result.interrupted else 0)


def _solver(file: ProblemFile, problem: Problem, campaign: Path, local: bool) -> "Solver":
    from mfbo.solver.running import Solver
    from mfbo.solver.settings import check_spec, read_solver, warn_of_unused

    home = file.path.absolute().parent
    x = problem.space.decode(np.full((1, problem.space.width), 0.5))[0].tolist()
    with file.traced():
        specs, folder = read_solver(file.solver, problem, home)
        root = home / folder if folder else campaign.absolute().with_name(f"{campaign.stem}-runs")
        examples = [trial_of(problem, pending_row(problem, 0, x, level, "initial")) for level in range(len(specs))]
        used = [check_spec(*pair, root, local) for pair in zip(specs, examples, strict=True)]
    warn_of_unused(problem, used[-1])
    optional = problem.outputs if len(problem.objectives) > 1 else list(problem.constraints)
    return Solver(specs, root, problem.chained, problem.outputs, optional)


@contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs the `dask` extra: pip install distributed", name="distributed") from None
    with Client(address) as client:
        yield client.get_executor()


@contextmanager
def _only_driver(root: Path) -> Iterator[None]:
    """A second driver would make the first one's runs again. SQLite's lock is portable, and ends with its process."""
    root.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(root / ".lock", timeout=1, isolation_level=None)) as lock:
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise CampaignFileError(
                f"Another `mfbo run` is at work in {root}. For more at once, use --workers."
            ) from None
        yield


def example(arguments: Namespace) -> Reply:
    """Write a small working problem file and its solver to a folder, to start from."""
    folder, files = arguments.folder, resources.files("mfbo.cli") / "example_files"
    names = ["beam.toml", "solver.py"]
    if taken := [name for name in names if (folder / name).exists()]:
        raise ValueError(f"{folder / taken[0]} exists, and will not be overwritten. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).write_bytes((files / name).read_bytes())
    text = f"wrote {' and '.join(names)} to {folder}\nnext: mfbo run {shlex.quote(str(folder / names[0]))}"
    return Reply({"files": [str(folder / name) for name in names]}, text)
