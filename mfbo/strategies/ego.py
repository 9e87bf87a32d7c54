"""Efficient global optimisation (EGO): expected improvement on the top level alone."""

from typing import TYPE_CHECKING

from mfbo.strategies.situation import Situation
from mfbo.strategies.strategy import Strategy, single_level_size

if TYPE_CHECKING:
    from mfbo.acquisition.internal import Criterion
    from mfbo.strategies.models import Models


class Ego(Strategy):
    name, finishes = "ego", True

    def initial_sizes(self, situation: Situation) -> list[int]:
        count = single_level_size(situation)
        return [count if situation.chained else 0] * situation.top + [count]

    def levels(self, situation: Situation) -> list[int]:
        return [situation.top]

    def criterion(self, situation: Situation, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogTopLevelEI

        return models.criterion(LogTopLevelEI, situation, levels)
