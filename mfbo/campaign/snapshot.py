"""A campaign's stored state at one moment, as users and as strategies see it."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mfbo.campaign.records import Row, Run, Trial
from mfbo.campaign.settings import FUNCTION, Policy, Problem
from mfbo.designs.internal import Pool
from mfbo.strategies import STRATEGIES
from mfbo.strategies.situation import Entry, Situation, money


def trial_of(problem: Problem, row: Row) -> Trial:
    x, space, (start, stop) = np.array(row.x), problem.space, problem.span(row.level)
    index = space.index(x) if isinstance(space, Pool) else None
    name = problem.levels[row.level]
    return Trial(
        id=row.id, x=x, params=space.params(x), level=row.level, level_name=name, index=index, start=start, stop=stop
    )


def run_of(problem: Problem, row: Row) -> Run:
    return Run(
        **vars(trial_of(problem, row)),
        status=row.status,
        origin=row.origin,
        y=row.values[0] if row.values else None,
        outputs=dict(zip(problem.outputs, row.values, strict=False)),
        feasible=problem.feasible(row.values),
        curve=tuple(row.curve),
        cost=row.cost,
        reason=row.reason,
    )


@dataclass(frozen=True)
class Snapshot:
    """`notes` has the `dropped` levels and the `problems` that asks have met. `builder` is a `model=` function."""

    problem: Problem
    policy: Policy
    rows: list[Row]
    notes: dict[str, list]
    builder: Callable[..., Any] | None

    @property
    def remaining(self) -> Fraction:
        """The budget that is neither spent nor held for pending runs."""
        return money(self.policy.budget) - sum(money(row.cost) for row in self.rows)

    def designs(self, situation: Situation) -> dict[bytes, list[float]]:
        """The exact design behind the features of each of its entries, which decoding them could round."""
        return {entry.u.tobytes(): row.x for entry, row in zip(situation.entries, self.rows, strict=True)}

    def situation(self) -> Situation:
        problem, policy, sign = self.problem, self.policy, 1 if self.problem.maximize else -1
        features = problem.space.encode(np.array([row.x for row in self.rows]).reshape(-1, len(problem.space.names)))
        entries = []
        for u, row in zip(features + 0.0, self.rows, strict=True):
            values = [sign * row.values[0], *row.values[1:]] if row.values else []
            start = max((i + 1 for i, value in enumerate(row.curve) if value is None), default=0)
            curve = [sign * value for value in row.curve[start:] if value is not None]
            entries.append(Entry(u, row.level, row.status, row.origin, values, curve))
        paid = [row for row in self.rows if row.status == "done" and row.cost]
        costs = [np.mean([c, *(row.cost for row in paid if row.level == k)]) for k, c in enumerate(problem.costs)]
        return Situation(
            space=problem.space,
            strategy=STRATEGIES[policy.strategy],
            model=self.builder or ("auto" if policy.model == FUNCTION else policy.model),
            prices=list(map(money, problem.costs)),
            costs=list(map(float, costs)),
            budget=policy.budget,
            remaining=self.remaining,
            entries=entries,
            limits=[(lower, upper) for _, lower, upper in problem.constraints],
            chained=problem.chained,
            checkpoints=problem.checkpoints,
            noisy=policy.noisy,
            initial=policy.initial,
            seed=policy.seed,
        )
