"""Each level's own expected improvement over its cost."""

from typing import TYPE_CHECKING

from mfbo._strategies.state import SearchState
from mfbo._strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class CostWeighted(Strategy):
    name, compares_levels = "cost-weighted-ei", True

    def levels(self, situation: SearchState) -> list[int]:
        return situation.levels_of(0, super().levels(situation))

    def criterion(self, situation: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogCostWeightedEI

        return models.criterion(LogCostWeightedEI, situation, levels, costs=situation.costs_of(levels))
