"""Random subsets of a pool, our search on one, and what a search's runs cost.

Searches of a whole pool are nearly the same for every seed. So each seed takes other rows, and has their own targets.
A search of a subset yields `(row, level)` for each run.
"""

from dataclasses import dataclass

import numpy as np

import mfbo
from benchmarks.common import real_pool
from benchmarks.optimisers import BUDGET, costs_to_targets

SHARE, MOST_ROWS = 0.7, 500
TARGETS = (0.03, 0.01, 0.0)
"""The best 3% of the feasible rows, their best 1%, and the best one."""


@dataclass
class Subset:
    """Rows of a pool, at its cheapest and its top level.

    Attributes:
        x: `n x d` designs that span the unit cube.
        y: `n x 2` values to minimise.
        costs: Of the two levels, in top-level runs.
        limited: `n x 2` values of another output, if there is one, which must not exceed `limit` at the top level.
    """

    x: np.ndarray
    y: np.ndarray
    costs: tuple[float, float]
    limited: np.ndarray | None = None
    limit: float | None = None
    top = 1

    @property
    def feasible(self):
        return np.full(len(self.x), True) if self.limited is None else self.limited[:, self.top] <= self.limit

    @property
    def targets(self):
        return np.quantile(self.y[self.feasible, self.top], TARGETS, method="lower")


def drawn_rows(count, seed):
    """Which of a pool's `count` rows a seed takes."""
    rng = np.random.default_rng([seed, 7])  # not the stream from which the peers draw their first rows
    return rng.permutation(count)[: min(MOST_ROWS, int(SHARE * count))]


def in_unit_cube(x):
    """Without the inputs that do not vary."""
    x = x[:, np.ptp(x, axis=0) > 0]
    return (x - x.min(0)) / np.ptp(x, axis=0)


def subset(name, seed, folder):
    """One seed's part of a real pool."""
    x, y, facts = real_pool(name, folder)
    x, y = in_unit_cube(x), -y if facts["maximize"] else y
    rows = drawn_rows(len(x), seed)
    return Subset(in_unit_cube(x[rows]), y[rows][:, [0, -1]], (facts["costs"][0], 1.0))


def campaign_on(part, seed, budget=BUDGET, **options):
    """A campaign that has made no run yet. `options` are `Campaign`'s."""
    constraints = None if part.limited is None else {"limited": (None, part.limit)}
    return mfbo.Campaign(
        candidates=part.x, costs=part.costs, budget=budget, constraints=constraints, seed=seed, **options
    )


def runs_of(campaign, part):
    """Spend the campaign's budget. Each run is yielded once it is told, so the campaign can be read between them."""
    while trials := campaign.ask():
        (trial,) = trials
        run = trial.index, trial.level
        campaign.tell(trial, part.y[run] if part.limited is None else (part.y[run], part.limited[run]))
        yield run


def search(part, seed, **options):
    return runs_of(campaign_on(part, seed, **options), part)


def measure(part, runs):
    """The cost to each of the subset's targets, and the runs per level. An infeasible row meets no target."""
    values = np.where(part.feasible[:, None], part.y, np.inf)
    return costs_to_targets(part, part.targets, ((part.costs[level], level, values[row, level]) for row, level in runs))
