"""A campaign's stored state at one moment, as users and as strategies see it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mfbo._campaign.records import Params, Row, Run, Trial
from mfbo._campaign.state.pareto import non_dominated, scores_of
from mfbo._campaign.state.settings import FUNCTION, Policy, Problem
from mfbo._strategies import STRATEGIES
from mfbo._strategies.curves import with_divergence
from mfbo._strategies.state import Entry, SearchState, exact_cost
from mfbo.designs._pool import Pool
from mfbo.designs._variables import Array

FAR = 5.0
"""A run this many widths outside the search space says nothing of it, and would stretch the model's scales."""


def trial_of(problem: Problem, row: Row) -> Trial:
    x, space = np.array(row.x), problem.space
    index = space.index(x) if isinstance(space, Pool) else None
    labels = space.labels_of(index) if isinstance(space, Pool) else {}
    return Trial(
        id=row.id,
        x=x,
        params=Params(space.params(x), labels) if labels else space.params(x),
        level=row.level,
        level_name=problem.levels[row.level],
        index=index,
        start=row.start,
        stop=problem.span(row.level)[1],
        labels=labels,
    )


def features_of(problem: Problem, rows: Sequence[Row]) -> Array:
    return problem.space.encode(np.array([row.x for row in rows]).reshape(-1, len(problem.space.names)))


def in_space(problem: Problem, rows: Sequence[Row]) -> list[bool]:
    """Which runs have a design that the search could have proposed. Only those can be the result."""
    space = problem.space
    if isinstance(space, Pool):
        return [space.index(np.array(row.x)) is not None for row in rows]
    allowed = space.allows(features_of(problem, rows)).tolist()
    return [
        inside and not (problem.lacks_rules and row.breaks_rules) for row, inside in zip(rows, allowed, strict=True)
    ]


def runs_of(problem: Problem, rows: Sequence[Row]) -> list[Run]:
    return [
        Run(
            **vars(trial_of(problem, row)),
            status=row.status,
            origin=row.origin,
            y=row.outputs.get(problem.objective),
            outputs=dict(row.outputs),
            feasible=inside and problem.meets_limits(row.level, row.outputs),
            curve=tuple(row.curves.get(problem.objective, ())),
            cost=row.cost,
            reason=row.reason,
            started=datetime.fromisoformat(row.started) if row.started else None,
            ended=datetime.fromisoformat(row.ended) if row.ended else None,
        )
        for row, inside in zip(rows, in_space(problem, rows), strict=True)
    ]


def dropped_note(name: str) -> str:
    return f"Level {name} is not being used: its runs do not predict the levels above it."


@dataclass(frozen=True)
class Snapshot:
    """`notes` has the `dropped` levels and the `problems` that asks have met. `builder` is a `model=` function."""

    problem: Problem
    policy: Policy
    rows: list[Row]
    notes: dict[str, Any]
    counts: dict[str, int]
    builder: Callable[..., Any] | None

    @property
    def remaining(self) -> Fraction:
        """The budget that is neither spent nor held for pending runs."""
        return exact_cost(self.policy.budget) - sum(exact_cost(row.cost) for row in self.rows)

    @cached_property
    def runs(self) -> list[Run]:
        """Pending ones too."""
        return runs_of(self.problem, self.rows)

    @property
    def contenders(self) -> list[Run]:
        """The runs that can be the result."""
        return [run for run in self.runs if run.level == self.problem.top and run.feasible]

    @property
    def front_seen(self) -> list[Run]:
        """Those that no other beats, by their own values."""
        runs = self.contenders
        return [runs[row] for row in non_dominated(scores_of(self.problem, runs))]

    @property
    def best_seen(self) -> Run | None:
        """None with several objectives."""
        return next(iter(self.front_seen), None) if len(self.problem.objectives) == 1 else None

    @cached_property
    def numeric_outputs(self) -> list[str]:
        """The problem's outputs, and the other numbers that runs have reported."""
        reported = (name for row in self.rows for name, value in row.outputs.items() if isinstance(value, float))
        return list(dict.fromkeys([*self.problem.outputs, *reported]))

    def modelling(self, output: str) -> "Snapshot":
        """The same with an output that is only recorded as one that is modelled: a constraint without limits."""
        if output in self.problem.outputs:
            return self
        problem = replace(self.problem, constraints=self.problem.constraints | {output: (None, None)})
        errors = problem.error_names(output)
        if any(not isinstance(row.outputs.get(name, 0.0), float) for row in self.rows for name in errors):
            raise ValueError(f"A standard error of {output} is not a number, so it cannot be modelled.")
        return replace(self, problem=problem)

    def without_chatter(self, runs: Sequence[Run]) -> list[Run]:
        """Without the numbers that a solver's command printed, and that its problem file does not name."""
        if "declared" not in self.notes:
            return list(runs)
        problem = self.problem
        errors = [name for output in problem.outputs for name in problem.error_names(output)]
        named = {*self.notes["declared"], *problem.outputs, *errors}
        return [replace(run, outputs={k: v for k, v in run.outputs.items() if k in named}) for run in runs]

    @cached_property
    def designs(self) -> dict[bytes, list[float]]:
        """The exact design behind the features of each run, which decoding them could round."""
        return {u.tobytes(): row.x for u, row in zip(features_of(self.problem, self.rows), self.rows, strict=True)}

    def search_state(self) -> SearchState:
        problem, policy = self.problem, self.policy
        runs = zip(self.rows, features_of(problem, self.rows), in_space(problem, self.rows), strict=True)
        entries = [self._entry(row, u, inside) for row, u, inside in runs if np.abs(u - 0.5).max() < FAR + 0.5]
        if problem.checkpoints:  # judged by the first objective, as a solver that diverges spoils them all
            entries = with_divergence(entries, problem.checkpoints)
        return SearchState(
            space=problem.space,
            strategy=STRATEGIES[policy.strategy],
            model=self.builder or ("auto" if policy.model == FUNCTION else policy.model),
            prices=list(map(exact_cost, problem.costs)),
            costs=[self._expected_cost(level) for level in range(len(problem.costs))],
            budget=policy.budget,
            remaining=self.remaining,
            entries=entries,
            worst=[None if each.worst is None else each.sign * each.worst for each in problem.objectives],
            limits=list(problem.constraints.values()),
            chained=problem.chained,
            checkpoints=problem.checkpoints,
            distances=problem.distances,
            noisy=policy.noisy
            or any(each.level == problem.top and any(each.errors[: len(problem.objectives)]) for each in entries),
            initial=policy.initial,
            seed=policy.seed,
        )

    def _expected_cost(self, level: int) -> float:
        """Measured costs correct the stated one, unless that has been revised since."""
        stated = self.problem.costs[level]
        own = [row for row in self.rows if row.level == level and row.status == "done" and row.stated == stated]
        return float(np.mean([stated, *(row.cost for row in own if row.cost)]))

    def _entry(self, row: Row, u: Array, inside: bool) -> Entry:
        problem = self.problem
        if row.status != "done":
            return Entry(u, row.level, row.status, row.origin, inside=inside)
        signs = {each.name: each.sign for each in problem.objectives}
        values, errors, curves = [], [], []
        for name in problem.outputs:
            value = row.outputs.get(name)
            values.append(signs.get(name, 1) * value if isinstance(value, float) else math.nan)
            errors.append(next((row.outputs[key] for key in problem.error_names(name) if key in row.outputs), 0.0))
        for name, sign in signs.items():
            curve = row.curves.get(name, [])
            start = max((i + 1 for i, value in enumerate(curve) if value is None), default=0)
            curves.append([sign * value for value in curve[start:] if value is not None])
        return Entry(u, row.level, row.status, row.origin, values, errors, curves, inside)
