"""What a campaign has found."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfbo.campaign.frames import frame_of
from mfbo.campaign.records import Run
from mfbo.campaign.snapshot import Snapshot
from mfbo.designs.internal import Array
from mfbo.strategies.situation import Situation, money

if TYPE_CHECKING:  # these import torch
    from mfbo.strategies.models import Models
    from mfbo.surrogate import Surrogate

LITTLE = 0.01
"""Little is left to gain below this share of the distance from a typical design to the best."""


@dataclass(frozen=True)
class LevelReport:
    """What one level cost, and what it was worth.

    Attributes:
        runs: Its finished runs, the `failed` ones included.
        correlation: Between its values and the top level's, over the designs run at the top. Where it was not run at
            one, its own kriging prediction stands in. None for the top level, and with under three such designs.
        dropped: Whether `strategy="auto"` has stopped using it, for lack of evidence that it predicts the levels above.
        worth: How many times wider the top level's error bars would be without its runs; 1 means that they tell
            nothing. None for the top level, for a level without runs, and with under three top-level runs.
    """

    name: str
    runs: int
    failed: int
    cost: float
    correlation: float | None
    dropped: bool
    worth: float | None = None


class Result:
    """A campaign's outcome so far. What needs a model is computed on first use.

    Attributes:
        history: One `Run` per finished run at any level, failed ones too, in the order they were asked.
        cost: What those runs were charged.
        notes: Levels that were dropped and model fits that failed, as text.
        maximize: Whether larger values are better.
        interrupted: Whether Ctrl-C or SIGTERM ended `minimize` early.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._surrogates: dict[str, Surrogate | None] = {}
        problem = snapshot.problem
        self.history = [run for run in snapshot.runs if run.status != "pending"]
        self.cost = float(sum(money(run.cost) for run in self.history))
        self.maximize, self.interrupted = problem.objectives[0].maximize, False
        self.notes = [
            *(dropped_note(problem.levels[k]) for k in snapshot.notes["dropped"]),
            *snapshot.notes["problems"],
        ]

    @cached_property
    def _noisy(self) -> bool:
        runs, problem = self._snapshot.contenders, self._snapshot.problem
        disagree = len({(run.x.tobytes(), run.y) for run in runs}) > len({run.x.tobytes() for run in runs})
        stated = any(run.outputs.get(name) for run in runs for name in problem.error_names(problem.objective))
        return self._snapshot.policy.noisy or disagree or stated

    @cached_property
    def _choice(self) -> tuple[Run | None, float | None]:
        runs, best = self._snapshot.contenders, self._snapshot.best_seen
        if best is None or not self._noisy:
            return best, None if best is None else best.y
        assert self.surrogate is not None
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # its positions may look like choices
            estimates = self.surrogate.predict(np.array([run.x for run in runs]))
        index = int((self._sign * estimates).argmax())
        return runs[index], float(estimates[index])

    @property
    def _sign(self) -> int:
        """Strategies maximise the objective times this."""
        return 1 if self.maximize else -1

    @cached_property
    def _situation(self) -> Situation:
        return replace(self._snapshot.situation(), noisy=self._noisy)

    @cached_property
    def _models(self) -> "Models":
        from mfbo.strategies.models import Models

        return Models()

    @property
    def best(self) -> Run | None:
        """The best feasible top-level run: by its value, or by the surrogate's prediction if the top level is noisy."""
        return self._choice[0]

    @property
    def x(self) -> Array | None:
        """The design of `best`."""
        return None if self.best is None else self.best.x

    @property
    def fun(self) -> float | None:
        """The value by which `best` was chosen."""
        return self._choice[1]

    @cached_property
    def expected_gain(self) -> float | None:
        """By how much the best of all designs is expected to beat `fun`, in its units; None without a `best`."""
        from mfbo.strategies.review import expected_gain

        if self.x is None or self.fun is None:
            return None
        incumbent = self._situation.space.encode(self.x[None])[0]
        return expected_gain(self._situation, self._models, incumbent, self._sign * self.fun)

    @property
    def surrogate(self) -> "Surrogate | None":
        """The search's model of the objective, fitted to all finished runs; None without any."""
        return self.surrogate_for(self._snapshot.problem.objective)

    def surrogate_for(self, output: str) -> "Surrogate | None":
        """The same for an objective or a constrained output, by its name."""
        from mfbo.campaign.analysis import final_surrogate

        names = self._snapshot.problem.outputs
        if output not in names:
            raise ValueError(f"`output` must be one of {names}, got {output!r}.")
        if output not in self._surrogates:
            self._surrogates[output] = final_surrogate(self._snapshot, names.index(output))
        return self._surrogates[output]

    @cached_property
    def model(self) -> Any:
        """A BoTorch model of the unwarped objective, over `x` and the level (or iteration); None without data."""
        from mfbo.campaign.analysis import final_model

        return final_model(self._snapshot)

    @cached_property
    def levels(self) -> list[LevelReport]:
        from mfbo.strategies.review import correlation_with_top, worth_of

        state = self._situation, self._models
        return [
            replace(
                level_report(self._snapshot, k), correlation=correlation_with_top(*state, k), worth=worth_of(*state, k)
            )
            for k in range(len(self._snapshot.problem.costs))
        ]

    def to_frame(self, library: str = "pandas") -> Any:
        """The finished runs as a data frame of `"pandas"` or `"polars"`, with a column for each variable and output."""
        return frame_of(self._snapshot.problem, self.history, library)

    def report(self, path: str | os.PathLike[str], *, title: str = "Campaign") -> None:
        """Write one HTML page that explains the result, and needs no other file. Its figures need the `plot` extra."""
        from mfbo.report import write_report

        write_report(self, Path(path), title)

    def __repr__(self) -> str:
        return f"Result(x={self.x}, fun={self.fun}, cost={self.cost:g}, runs={len(self.history)})"

    def summary(self) -> str:
        """The best design, what is left to gain, and each level's runs, cost and worth, as text."""
        lines, notes = ["no feasible top-level run yet"], doubts_of(self)
        if self.best is not None:
            shown = self.best.labels | self.best.params
            values = (f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in shown.items())
            lines = [
                f"best {self._snapshot.problem.objective} = {self.fun:.6g} at {', '.join(values)}",
                self._outlook(),
            ]
        for level in self.levels:
            failed = f" ({level.failed} failed)" if level.failed else ""
            link = "" if level.correlation is None else f", correlation with the top level {level.correlation:.2f}"
            worth = "" if level.worth is None else f", narrows the error bars {level.worth:.3g} times"
            lines.append(f"level {level.name}: {level.runs} runs{failed}, cost {level.cost:.4g}{link}{worth}")
        return "\n".join([*lines, f"cost {self.cost:.6g} of {self._snapshot.policy.budget:g}", *notes])

    def _outlook(self) -> str:
        return (
            f"improvement still expected: {self.expected_gain:.2g}" + is_settled(self) * ", so little is left to gain"
        )


def is_settled(result: Result) -> bool:
    """Whether little is left to gain."""
    from mfbo.strategies.review import typical_value

    lead = result._sign * (result.fun or 0.0) - typical_value(result._situation, result._models)
    return len(result._snapshot.contenders) > 2 and (result.expected_gain or 0.0) < LITTLE * lead


def doubts_of(result: Result) -> list[str]:
    """The result's notes, and what its models add to them."""
    from mfbo.strategies.review import looks_noisy

    noisy = not result._noisy and looks_noisy(result._situation, result._models)
    return (
        result.notes
        + ["The top level looks noisy. If it is, give noisy=True, so that a lucky run does not win."] * noisy
    )


def level_pairs(result: Result, level: int) -> tuple[Array, Array, np.ndarray]:
    """A level's objective and the top's at the top level's designs, and which of the former are runs, not estimates."""
    from mfbo.strategies.review import beside_top

    own, top, made = beside_top(result._situation, result._models, level)
    return result._sign * own, result._sign * top, made


def snapshot_of(result: Result) -> Snapshot:
    return result._snapshot


def level_report(snapshot: Snapshot, level: int) -> LevelReport:
    """The parts of a level's report that need no model."""
    rows = [row for row in snapshot.rows if row.level == level and row.status != "pending"]
    failed, cost = sum(row.status == "failed" for row in rows), float(sum(money(row.cost) for row in rows))
    return LevelReport(
        snapshot.problem.levels[level], len(rows), failed, cost, None, level in snapshot.notes["dropped"]
    )


def dropped_note(name: str) -> str:
    return f"Level {name} is not being used: its runs do not predict the levels above it."
