"""Efficient global optimisation (EGO): expected improvement on the top level alone."""

from typing import TYPE_CHECKING

from mfbo._strategies.state import SearchState
from mfbo._strategies.strategy import Strategy, single_level_size

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class Ego(Strategy):
    name, finishes = "ego", True

    def initial_sizes(self, situation: SearchState) -> list[int]:
        count = single_level_size(situation)
        return [count if situation.chained else 0] * situation.top + [count]

    def levels(self, situation: SearchState) -> list[int]:
        return [situation.top]

    def criterion(self, situation: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogTopLevelEI

        return models.criterion(LogTopLevelEI, situation, levels)
