"""Each level's own expected improvement over its cost."""

from typing import TYPE_CHECKING

from mfbo._strategies.state import SearchState
from mfbo._strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class CostWeighted(Strategy):
    name = "cost-weighted-ei"
    compares_levels = True

    def levels(self, state: SearchState) -> list[int]:
        return state.modelled_levels(0, super().levels(state))

    def criterion(self, state: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogCostWeightedEI

        return models.criterion(LogCostWeightedEI, state, levels, costs=state.costs_of(levels))
