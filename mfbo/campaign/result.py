"""What a campaign has found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mfbo.campaign.records import Run
from mfbo.campaign.snapshot import Snapshot, run_of
from mfbo.designs._variables import Array
from mfbo.strategies.situation import money


@dataclass(frozen=True)
class LevelReport:
    """What one level cost, and what it was worth.

    Attributes:
        runs: Its finished runs, the `failed` ones included.
        correlation: Between its values and the top level's, over the designs run at the top. Where it was not run at
            one, its own kriging prediction stands in. None for the top level, and with under three such designs.
        dropped: Whether `strategy="auto"` has stopped using it, for lack of evidence that it predicts the levels above.
    """

    name: str
    runs: int
    failed: int
    cost: float
    correlation: float | None
    dropped: bool


class Result:
    """A campaign's outcome so far. `model` and `levels` are computed on first use.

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
        sign = -1 if self.maximize else 1
        return min(self._contenders, key=lambda run: sign * (run.y or 0.0), default=None)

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
        from mfbo.campaign.analysis import posterior_means

        means = posterior_means(self._snapshot, runs)
        index = int(means.argmax() if self.maximize else means.argmin())
        return runs[index], float(means[index])

    @property
    def best(self) -> Run | None:
        """The best feasible top-level run: by its value, or by its posterior mean if the top level is noisy."""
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
    def model(self) -> Any:
        """A model of the objective in the user's units, over `x` and the level (or iteration); None without data."""
        from mfbo.campaign.analysis import final_model

        return final_model(self._snapshot)

    @cached_property
    def levels(self) -> list[LevelReport]:
        from mfbo.campaign.analysis import correlation_with_top

        return [
            self._report(k, correlation_with_top(self._snapshot, k)) for k in range(len(self._snapshot.problem.costs))
        ]

    def _report(self, level: int, correlation: float | None = None) -> LevelReport:
        runs = [run for run in self.history if run.level == level]
        failed, cost = sum(run.status == "failed" for run in runs), float(sum(money(run.cost) for run in runs))
        dropped = level in self._snapshot.notes["dropped"]
        return LevelReport(self._snapshot.problem.levels[level], len(runs), failed, cost, correlation, dropped)

    def __repr__(self) -> str:
        return f"Result(x={self.x}, fun={self.fun}, cost={self.cost:g}, runs={len(self.history)})"

    def summary(self) -> str:
        """The best design, and each level's runs, cost and correlation with the top level, as text."""
        from mfbo.campaign.analysis import left_out, looks_noisy

        lines, notes = ["no feasible top-level run yet"], list(self.notes)
        if not self._noisy and looks_noisy(self._snapshot):
            notes.append("The top level looks noisy. If it is, give noisy=True, so that a lucky run does not win.")
        if self.best is not None:
            values = (f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in self.best.params.items())
            lines = [f"best {self._snapshot.problem.objective} = {self.fun:.6g} at {', '.join(values)}"]
        for k, level in enumerate(self.levels):
            failed = f" ({level.failed} failed)" if level.failed else ""
            link = "" if level.correlation is None else f", correlation with the top level {level.correlation:.2f}"
            lines.append(f"level {level.name}: {level.runs} runs{failed}, cost {level.cost:.4g}{link}")
            if not level.runs and left_out(self._snapshot, k):
                lines[-1] += " (too dear for an initial design; `initial` can give it one)"
        return "\n".join([*lines, f"cost {self.cost:.6g} of {self._snapshot.policy.budget:g}", *notes])


def dropped_note(name: str) -> str:
    return f"Level {name} is not being used: its runs do not predict the levels above it."
