"""A problem file's solver: where its runs go, and what each is told to do."""

import hashlib
import json
import math
import secrets
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from mfbo._campaign.records import Trial, plain
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import trial_of
from mfbo._campaign.storage.ledger import pending_row
from mfbo._solver import folders, inputs, placeholders
from mfbo._solver.attempt import Attempt, Order
from mfbo._solver.checks import Uses, check_spec, precision_of, warn_of_coarse_formats, warn_of_unused
from mfbo._solver.queue_settings import Queue, read_queue
from mfbo._solver.settings import RunSpec, read_solver
from mfbo.designs._rounding import Precision, rounded_designs


@dataclass(frozen=True)
class Solver:
    """`specs`, `queues` and `uses` have an entry for each level. Runs go under `root`."""

    problem: Problem
    specs: list[RunSpec]
    queues: list[Queue] | None
    uses: list[Uses]
    root: Path

    @classmethod
    def read(cls, table: Any, queue: Any, problem: Problem, home: Path, campaign: Path, runs_here: bool) -> Self:
        """From a problem file's `[solver]` and `[queue]` tables. Raises `Mistake`.

        Args:
            home: The problem file's folder.
            runs_here: Whether the program must be on this machine.
        """
        specs, folder = read_solver(table, problem, home)
        root = home / folder if folder else _default_root(campaign)
        uses = [
            check_spec(spec, example_trial(problem, level, {}), root, runs_here) for level, spec in enumerate(specs)
        ]
        warn_of_unused(problem, uses[-1])
        solver = cls(problem, specs, read_queue(queue, problem), uses, root)
        warn_of_coarse_formats(problem, solver.precisions)
        return solver

    @property
    def precisions(self) -> dict[str, Precision]:
        """Of the variables that are only ever written with a format. The search proposes no finer values."""
        forms = {name: {form for uses in self.uses for form in uses.get(name, ())} for name in self.problem.space.names}
        return {name: precision for name, each in forms.items() if (precision := precision_of(each))}

    def folder(self, trial: Trial) -> Path:
        """With chained levels, a design keeps one folder."""
        if not self.problem.chained:
            return self.root / f"{trial.id:04}"
        design = json.dumps(sorted(trial.params.items()))
        return self.root / f"design-{hashlib.sha256(design.encode()).hexdigest()[:10]}"

    def prepare(self, trial: Trial, folder: Path, system: str, parallel: bool = False) -> Attempt:
        """Fill the folder, in which nothing may be running, and place an order there.

        Raises:
            ValueError: If this design cannot be run.
            OSError: If the machine is at fault.
        """
        spec = self.specs[trial.level]
        values = placeholders.values_of(trial, folder, spec)
        self._warn_of_rounding(trial)
        stage = f"{trial.level}-{trial.start}"
        if not self.problem.chained or not trial.level:
            folders.forget_states(folder)
            folders.set_aside(folder)
        elif folder.is_dir() or folders.saved_state(folder, stage).is_dir():
            folders.save_or_restore(folder, stage)
        else:
            raise ValueError(f"{folder} is missing, and this run would go on from the state in it.")
        folders.fill(folder, spec, values)
        (folder / "trial.json").write_text(json.dumps(plain(trial), indent=1), encoding="utf-8")
        steps = inputs.steps_of(spec, values)
        stdin = spec.stdin and (spec.stdin if (folder / spec.stdin).exists() else str(spec.home / spec.stdin))
        order = Order(
            system=system,
            python=sys.executable,
            steps=steps,
            env={name: placeholders.filled_word(value, values) for name, value in spec.env.items()},
            stdin=stdin,
            timeout=spec.timeout,
            ignore_exit_code=spec.ignore_exit_code,
            shared=inputs.shared_paths(spec, steps, folder),
            values=values,
            parallel=parallel,
        )
        attempt = Attempt(folder, f"{trial.id}-{secrets.token_hex(6)}")
        attempt.place(order)
        return attempt

    def _warn_of_rounding(self, trial: Trial) -> None:
        """Of a value that the search could not round, such as one from a pool or a list."""
        for name, value in trial.params.items():
            precision = precision_of(self.uses[trial.level].get(name, set()))
            if precision is None or not isinstance(value, int | float):
                continue
            texts = [f"{value:.{precision.decimals}f}"] if precision.decimals is not None else []
            texts += [f"{value:.{precision.digits}g}"] if precision.digits is not None else []
            if not any(math.isclose(float(text), value, rel_tol=1e-9) for text in texts):
                warnings.warn(
                    f"At level {trial.level_name}, the format of {{{name}}} drops digits, so the solver does not get "
                    "the value that is stored. Write more digits.",
                    stacklevel=1,
                )


def example_trial(problem: Problem, level: int, precisions: Mapping[str, Precision]) -> Trial:
    """At the middle of the search space, or at another design if the middle is not allowed."""
    space = problem.space
    u = space.encode(space.decode(np.full((1, space.width), 0.5)))
    if not space.allows(u)[0]:
        u = np.vstack([space.sample(1, np.random.default_rng(0)), u])
    x = rounded_designs(space, u[:1], precisions)[0].tolist()
    return trial_of(problem, pending_row(problem, 0, x, level, "initial"))


def _default_root(campaign: Path) -> Path:
    """Beside the file itself, by whichever link it is reached; unless only the link has runs beside it already."""
    by_file, by_link = (path.with_name(f"{path.stem}-runs") for path in (campaign.resolve(), campaign.absolute()))
    return by_link if by_link.is_dir() and not by_file.is_dir() else by_file
