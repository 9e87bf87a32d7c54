"""The automatic strategy: cheap runs are screens, and are made where they can change what the top level runs."""

from typing import TYPE_CHECKING

import numpy as np

from mfbo.strategies.opening import filler
from mfbo.strategies.situation import Entry, Situation
from mfbo.strategies.strategy import Strategy, nested_sizes, single_level_size

if TYPE_CHECKING:
    from mfbo.acquisition.internal import Criterion
    from mfbo.strategies.models import Models

K = dict(top=0, share=0.5, mid=0, margin=1e-4, more=0.3, odds=4.0, early=0.0)


class Auto(Strategy):
    name, cheap_spending = "auto", 1.0

    def initial_sizes(self, situation: Situation) -> list[int]:
        if not situation.top:
            return [single_level_size(situation)]
        sizes = nested_sizes(situation, 1)
        if not situation.chained:
            sizes[0] = max(min(6, sizes[0]), int(sizes[0] * K["share"]))
            sizes[1:-1] = [K["mid"] for size in sizes[1:-1]]
            sizes[-1] = K["top"]
        return sizes

    def useless_levels(self, situation: Situation, models: "Models") -> list[int] | None:
        if situation.chained or situation.limits or situation.having("failed"):
            return []  # a level that says nothing of the objective may still tell where not to go
        levels, useless = self.levels(situation), []
        while len(levels) > 1:
            fits = models.hierarchy(situation, levels).fits[1:]
            unlinked = [k for k, fit in zip(levels, fits, strict=False) if fit.form.link == "none"]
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
        return models.criterion(LogScreeningIndex, situation, levels, costs=costs, chained=situation.chained)

    def instead(self, situation: Situation, criterion: "Criterion", value: float) -> "Criterion | None":
        """Once next to nothing is left to gain, look for a large gain. That tests the model, and repeats no run."""
        lead = criterion.lead_over(situation.typical_designs())
        settled = np.exp(value) * situation.costs[-1] < K["margin"] * lead
        return criterion.demanding(K["more"] * lead) if settled else None
