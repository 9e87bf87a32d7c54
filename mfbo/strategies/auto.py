"""The automatic strategy: cheap runs are screens, and are made where they can change what the top level runs."""

from typing import TYPE_CHECKING

import numpy as np

from mfbo.strategies.opening import filler
from mfbo.strategies.situation import Entry, Situation
from mfbo.strategies.strategy import Strategy, nested_sizes, single_level_size

if TYPE_CHECKING:
    from mfbo.acquisition.internal import Criterion
    from mfbo.strategies.models import Models

K = dict(top=0, share=1.0, mid=3, margin=1e-3, odds=4.0, early=0.0)


class Auto(Strategy):
    name = "auto"

    def initial_sizes(self, situation: Situation) -> list[int]:
        if not situation.top:
            return [single_level_size(situation)]
        sizes = nested_sizes(situation, 1)
        if not situation.chained:
            sizes[0] = max(3, int(sizes[0] * K["share"]))
            sizes[1:-1] = [K["mid"] for size in sizes[1:-1]]
            sizes[-1] = K["top"]
        return sizes

    def useless_levels(self, situation: Situation, models: "Models") -> list[int] | None:
        if situation.chained:
            return None
        levels = [k for k in range(situation.top) if situation.having("done", [k])] + [situation.top]
        useless = []
        while len(levels) > 1:
            fits = models.hierarchy(situation, levels).fits[1:]
            unlinked = [k for k, fit in zip(levels, fits, strict=False) if fit.odds_of_no_link > K["odds"]]
            if not unlinked:
                break
            useless.append(unlinked[-1])
            levels.remove(unlinked[-1])
        return sorted(useless)

    def without_criterion(self, situation: Situation, rng: np.random.Generator) -> Entry | None:
        values = {(each.level, each.values[0]) for each in situation.having("done")}
        flat = len(values) == len({level for level, _ in values})
        if flat and len(situation.having("done", [0])) > 1:
            return filler(situation, 0, rng, rationed=True)
        return None

    def criterion(self, situation: Situation, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogScreeningIndex

        costs = situation.costs_of(levels)
        criterion = models.criterion(LogScreeningIndex, situation, levels, costs=costs, chained=situation.chained)
        left = max(0, 1 - sum(each.level == situation.top for each in situation.entries) / 10)
        return criterion.demanding((K["margin"] + K["early"] * left) * criterion.spread())
