"""What the commands do when a problem file's solver is not the one that made the campaign's runs."""

import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.ledger import Ledger
from mfbo._cli.problem_file import ProblemFile
from mfbo._cli.replies import counted
from mfbo._cli.solver_status import end_attempts
from mfbo._solver.errors import OtherSolverError

if TYPE_CHECKING:
    from mfbo._solver.solver import Solver

OldRuns = Literal["keep", "set aside"] | None


def _remedy(file: ProblemFile, path: Path) -> str:
    command = shlex.join(["mfbo", "revise", str(file.path), str(path)])
    return (
        f"Undo that, or say what becomes of the runs:\n  {command} --keep-runs    (they still hold)\n"
        f"  {command} --set-aside    (they do not; they are refunded, and their folders stay)"
    )


@contextmanager
def naming_the_remedy(file: ProblemFile, path: Path) -> Iterator[None]:
    try:
        yield
    except OtherSolverError as error:
        raise OtherSolverError(f"{error} {_remedy(file, path)}") from None


def note_solver(ledger: Ledger, solver: "Solver") -> None:
    """Store what the other commands must know without the problem file: where the driver is, and what it asks for."""
    assert ledger.store.path is not None
    driver = {"file": str(ledger.store.path.resolve()), "root": str(solver.root.resolve())}
    declared = sorted({name for spec in solver.specs for name in spec.outputs})

    def change(tables: Tables) -> None:
        notes = tables.get("notes")
        if (notes.get("driver"), notes.get("declared")) != (driver, declared):
            tables.put("notes", notes | {"driver": driver, "declared": declared})

    ledger.store.write(change)


@contextmanager
def revising_solver(file: ProblemFile, path: Path, old_runs: OldRuns) -> Iterator[list[str]]:
    """Around a revision of the problem: give the campaign the file's solver, and add what changed to the list."""
    from mfbo._solver.identity import DEFINING, Describer, check_same_solver, listed, settle, warn_of_mends
    from mfbo._solver.locking import only_driver

    ledger, said = Ledger.open(path), list[str]()
    if old_runs is None:
        yield said
        if file.solver is not None and "driver" in ledger.snapshot().notes:
            try:
                with ledger.store.transaction() as tables:
                    check_same_solver(
                        tables, Describer(file.read_solver(path, runs_here=False)).all_levels(), str(path)
                    )
            except OtherSolverError as error:
                warnings.warn(f"{error} `mfbo run` will not mix them. {_remedy(file, path)}", stacklevel=1)
            except ValueError as error:  # the revision itself needs no solver
                warnings.warn(str(error), stacklevel=1)
        return
    solver = file.read_solver(path, runs_here=False)
    with only_driver(path, solver.root):
        yield said
        settlement = settle(ledger, Describer(solver).all_levels(), old_runs)
        end_attempts(ledger, settlement.withdrawn)
    warn_of_mends(settlement)
    if changed := listed(settlement.changes, [*DEFINING, "command", "script"]):
        fate = f"set aside {counted(len(settlement.set_aside), 'run')}" if old_runs == "set aside" else "kept the runs"
        said.append(f"revised: {changed}; {fate}")
