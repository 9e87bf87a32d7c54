"""What a campaign has found."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mfbo.campaign.records import Run
from mfbo.campaign.snapshot import Snapshot, run_of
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
        interrupted: Whether Ctrl-C ended `minimize` early.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        problem = snapshot.problem
        self.history = [run_of(problem, row) for row in snapshot.rows if row.status != "pending"]
        self.cost = float(sum(money(run.cost) for run in self.history))
        self.maximize, self.interrupted = problem.maximize, False
        self.notes = [
            *(dropped_note(problem.levels[k]) for k in snapshot.notes["dropped"]),
            *snapshot.notes["problems"],
        ]

    @property
    def _contenders(self) -> list[Run]:
        return [run for run in self.history if run.level == len(self._snapshot.problem.costs) - 1 and run.feasible]

    @property
    def _best_seen(self) -> Run | None:
        return max(self._contenders, key=lambda run: self._sign * (run.y or 0.0), default=None)

    @property
    def _noisy(self) -> bool:
        runs = self._contenders
        disagree = len({(run.x.tobytes(), run.y) for run in runs}) > len({run.x.tobytes() for run in runs})
        return self._snapshot.policy.noisy or disagree

    @cached_property
    def _choice(self) -> tuple[Run | None, float | None]:
        runs, best = self._contenders, self._best_seen
        if best is None or not self._noisy:
            return best, None if best is None else best.y
        assert self.surrogate is not None
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # an added run may lie outside the bounds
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

    @cached_property
    def surrogate(self) -> "Surrogate | None":
        """The search's model of the objective, fitted to all finished runs; None without any."""
        from mfbo.campaign.analysis import final_surrogate

        return final_surrogate(self._snapshot)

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
            replace(self._report(k), correlation=correlation_with_top(*state, k), worth=worth_of(*state, k))
            for k in range(len(self._snapshot.problem.costs))
        ]

    def _report(self, level: int) -> LevelReport:
        runs = [run for run in self.history if run.level == level]
        failed, cost = sum(run.status == "failed" for run in runs), float(sum(money(run.cost) for run in runs))
        dropped = level in self._snapshot.notes["dropped"]
        return LevelReport(self._snapshot.problem.levels[level], len(runs), failed, cost, None, dropped)

    def __repr__(self) -> str:
        return f"Result(x={self.x}, fun={self.fun}, cost={self.cost:g}, runs={len(self.history)})"

    def summary(self) -> str:
        """The best design, what is left to gain, and each level's runs, cost and worth, as text."""
        from mfbo.strategies.review import looks_noisy

        lines, notes = ["no feasible top-level run yet"], list(self.notes)
        if not self._noisy and looks_noisy(self._situation, self._models):
            notes.append("The top level looks noisy. If it is, give noisy=True, so that a lucky run does not win.")
        if self.best is not None:
            values = (f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in self.best.params.items())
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
        from mfbo.strategies.review import typical_value

        lead = self._sign * (self.fun or 0.0) - typical_value(self._situation, self._models)
        little = len(self._contenders) > 2 and (self.expected_gain or 0.0) < LITTLE * lead
        return f"improvement still expected: {self.expected_gain:.2g}" + little * ", so little is left to gain"


def dropped_note(name: str) -> str:
    return f"Level {name} is not being used: its runs do not predict the levels above it."
