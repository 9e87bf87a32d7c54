"""Each level's own expected improvement over its cost."""

from typing import TYPE_CHECKING

from mfbo.strategies.situation import Situation
from mfbo.strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo.acquisition.internal import Criterion
    from mfbo.strategies.models import Models


class CostWeighted(Strategy):
    name, compares_levels = "cost-weighted-ei", True

    def levels(self, situation: Situation) -> list[int]:
        return situation.levels_of(0, super().levels(situation))

    def criterion(self, situation: Situation, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogCostWeightedEI

        return models.criterion(LogCostWeightedEI, situation, levels, costs=situation.costs_of(levels))
