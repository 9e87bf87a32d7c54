"""The best runs of a campaign, and what its models say of them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mfbo._campaign.records import Run
from mfbo._campaign.results.frames import columns_of, frame_of
from mfbo._campaign.results.levels import LevelReport, correlation_words, judged_report, worth_words
from mfbo._campaign.state.pareto import non_dominated, scores_of
from mfbo._campaign.state.snapshot import Snapshot, dropped_note
from mfbo._strategies.state import SearchState, exact_cost
from mfbo.designs._variables import Array

if TYPE_CHECKING:  # these import torch
    from mfbo._strategies.gain import GainLeft
    from mfbo._strategies.models import Models
    from mfbo._surrogate.surrogate import Surrogate

LITTLE = 0.01
"""Little is left to gain below this share of the distance from a typical design to the best."""
FEW_RUNS = 3
"""With fewer top-level runs, nothing is judged."""


class Findings:
    """All of a `Result` but its report. The figures and the report draw from this."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._surrogates: dict[str, Surrogate | None] = {}
        problem = snapshot.problem
        self.history = [run for run in snapshot.runs if run.status != "pending"]
        self.cost = float(sum(exact_cost(run.cost) for run in self.history))
        self.maximize, self.interrupted = problem.objectives[0].maximize, False
        self.notes = [
            *(dropped_note(problem.levels[k]) for k in snapshot.notes["dropped"]),
            *snapshot.notes["problems"],
        ]

    @property
    def _several(self) -> bool:
        return len(self._snapshot.problem.objectives) > 1

    def _check_one_objective(self, name: str, instead: str) -> None:
        if self._several:
            raise ValueError(f"With several objectives there is no one `{name}`. Use `{instead}`.")

    @cached_property
    def _noisy(self) -> bool:
        runs, problem = self._snapshot.contenders, self._snapshot.problem
        outcomes = {(run.x.tobytes(), row.tobytes()) for run, row in zip(runs, scores_of(problem, runs), strict=True)}
        errors = [name for each in problem.objectives for name in problem.error_names(each.name)]
        stated = any(run.outputs.get(name) for run in runs for name in errors)
        return self._snapshot.policy.noisy or stated or len(outcomes) > len({design for design, _ in outcomes})

    @cached_property
    def _front(self) -> tuple[list[Run], Array]:
        """The runs that no other beats, and their objectives to maximise: as predicted, if the top level is noisy."""
        runs, problem = self._snapshot.contenders, self._snapshot.problem
        scores = scores_of(problem, runs)
        if runs and self._noisy:
            designs = {name: [run.params[name] for run in runs] for name in problem.space.names}
            for column, each in enumerate(problem.objectives):
                surrogate = self.surrogate_for(each.name)
                assert surrogate is not None
                scores[:, column] = each.sign * surrogate.predict(designs)
        rows = non_dominated(scores)
        return [runs[row] for row in rows], scores[rows]

    @property
    def pareto(self) -> list[Run]:
        """The feasible top-level runs that no other beats in one objective without losing in another.

        They are sorted from the best in the first objective on. If the top level is noisy, predictions decide.
        """
        return list(self._front[0])

    @property
    def _sign(self) -> int:
        """Strategies maximise the objective times this."""
        return 1 if self.maximize else -1

    @cached_property
    def _situation(self) -> SearchState:
        return replace(self._snapshot.search_state(), noisy=self._noisy)

    @cached_property
    def _models(self) -> "Models":
        from mfbo._strategies.models import Models

        return Models()

    @property
    def best(self) -> Run | None:
        """The best feasible top-level run: by its value, or by the surrogate's prediction if the top level is noisy."""
        self._check_one_objective("best", "result.pareto")
        return next(iter(self._front[0]), None)

    @property
    def x(self) -> Array | None:
        """The design of `best`."""
        self._check_one_objective("x", "[run.x for run in result.pareto]")
        return None if self.best is None else self.best.x

    @property
    def fun(self) -> float | None:
        """The value by which `best` was chosen."""
        self._check_one_objective("fun", "[run.outputs for run in result.pareto]")
        return None if self.best is None else self._sign * float(self._front[1][0, 0])

    @cached_property
    def _gain(self) -> "GainLeft | None":
        from mfbo._strategies.gain import gain_left

        if self._several or self.x is None or self.fun is None:
            return None
        incumbent = self._situation.space.encode(self.x[None])[0]
        return gain_left(self._situation, self._models, incumbent, self._sign * self.fun)

    @property
    def expected_gain(self) -> float | None:
        """By how much the best of all designs is expected to beat `fun`, in its units; None without a `best`."""
        return None if self._gain is None else self._gain.estimate.value

    @property
    def gain_interval(self) -> tuple[float, float] | None:
        """The 90% interval of that gain. The mean can lie outside it, where a very different gain is just possible."""
        return None if self._gain is None else self._gain.estimate.interval

    @property
    def surrogate(self) -> "Surrogate | None":
        """The search's model of the objective, fitted to all finished runs; None without any."""
        self._check_one_objective("surrogate", "result.surrogate_for(name)")
        return self.surrogate_for(self._snapshot.problem.objective)

    def surrogate_for(self, output: str) -> "Surrogate | None":
        """The same for any output that runs have reported as a number, by its name."""
        from mfbo._campaign.results.analysis import final_surrogate

        if output not in (names := self._snapshot.numeric_outputs):
            raise ValueError(f"`output` must be one of {names}, got {output!r}.")
        if output not in self._surrogates:
            snapshot = self._snapshot.modelling(output)
            self._surrogates[output] = final_surrogate(snapshot, snapshot.problem.outputs.index(output))
        return self._surrogates[output]

    @cached_property
    def model(self) -> Any:
        """A BoTorch model of the unwarped objective, over `x` and the level (or iteration); None without data."""
        from mfbo._campaign.results.analysis import final_model

        self._check_one_objective("model", "result.surrogate_for(name)")
        return final_model(self._snapshot)

    @cached_property
    def levels(self) -> list[LevelReport]:
        """What each level cost and what it was worth, from the cheapest up."""
        levels = range(len(self._snapshot.problem.levels))
        return [judged_report(self._snapshot, level, self._situation, self._models) for level in levels]

    def to_frame(self, library: str = "pandas") -> Any:
        """The finished runs as a data frame of `"pandas"` or `"polars"`, with a column for each variable and output."""
        return frame_of(columns_of(self._snapshot.problem, self.history, self.pareto if self._several else []), library)

    def __repr__(self) -> str:
        if self._several:
            return f"Result(pareto={len(self._snapshot.front_seen)} runs, cost={self.cost:g}, runs={len(self.history)})"
        return f"Result(x={self.x}, fun={self.fun}, cost={self.cost:g}, runs={len(self.history)})"

    def summary(self) -> str:
        """The best design, what is left to gain, and each level's runs, cost and worth, as text."""
        lines, notes, problem = ["no feasible top-level run yet"], notes_of(self), self._snapshot.problem
        if self._several and self.pareto:
            lines = [f"{len(self.pareto)} designs on the front:"]
            for run in self.pareto:
                values = {each.name: run.outputs[each.name] for each in problem.objectives}
                lines.append(f"  {_listed(values)} at {_listed(run.labels | run.params)}")
        elif not self._several and self.best is not None:
            lines = [f"best {problem.objective} = {self.fun:.6g} at {_listed(self.best.labels | self.best.params)}"]
            lines.append(f"improvement still expected: {_gain_and_verdict(self)}")
        for level in self.levels:
            failed = f" ({level.failed} failed)" if level.failed else ""
            lines.append(f"level {level.name}: {level.runs} runs{failed}, cost {level.cost:.4g}")
            if correlations := correlation_words(level):
                lines.append(f"  correlation with the top level: {correlations}")
            if level.worth is not None and not self._several:
                lines.append(f"  error in {problem.objective} without it: {worth_words(level)}")
        return "\n".join([*lines, f"cost {self.cost:.6g} of {self._snapshot.policy.budget:g}", *notes])


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items())


def gain_words(result: Findings) -> str:
    assert result._gain is not None
    estimate, unbounded = result._gain
    proviso = f", if {result._snapshot.problem.objective} cannot pass zero" if estimate.upper < unbounded.upper else ""
    return f"{estimate.value:.2g} (probably at most {estimate.upper:.2g}{proviso})"


def _gain_and_verdict(result: Findings) -> str:
    if len(result._snapshot.contenders) < FEW_RUNS:
        return "too early to say"
    verdict = ", so little is left to gain beside its lead over a typical design" if is_settled(result) else ""
    return gain_words(result) + verdict


def is_settled(result: Findings) -> bool:
    """Whether little is left to gain, on average and at the upper end of the interval, even if zero is no bound."""
    from mfbo._strategies.diagnostics import typical_value

    if len(result._snapshot.contenders) < FEW_RUNS or result.fun is None or result._gain is None:
        return False
    lead = result._sign * result.fun - typical_value(result._situation, result._models)
    return max(result._gain.unbounded) < LITTLE * lead


def notes_of(result: Findings) -> list[str]:
    """The result's notes, and what its models add to them."""
    from mfbo._strategies.diagnostics import looks_noisy

    notes = list(result.notes)
    if not result._noisy and looks_noisy(result._situation, result._models):
        notes.append("The top level looks noisy. If it is, give noisy=True, so that a lucky run does not win.")
    for level in result.levels:
        if any(interval and interval[1] < 0 for interval in level.correlation_intervals.values()):
            notes.append(f"Level {level.name} falls where the top level rises. If its sign is wrong, mend it.")
    return notes


def level_pairs(result: Findings, level: int, output: int = 0) -> tuple[Array, Array, np.ndarray]:
    """A level's objective and the top's at the top level's designs, and which of the former are runs, not estimates."""
    from mfbo._strategies.diagnostics import beside_top

    own, top, made = beside_top(result._situation, result._models, level, output)
    sign = result._snapshot.problem.objectives[output].sign
    return sign * own, sign * top, made


def snapshot_of(result: Findings) -> Snapshot:
    return result._snapshot
