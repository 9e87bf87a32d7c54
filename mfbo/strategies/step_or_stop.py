"""Step-or-Stop: each design climbs the levels in order, and may stop at any."""

from typing import TYPE_CHECKING

from mfbo.strategies.situation import Situation
from mfbo.strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo.acquisition.internal import Criterion
    from mfbo.strategies.models import Models


class StepOrStop(Strategy):
    name, climbs = "step-or-stop", True

    def criterion(self, situation: Situation, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogStepOrStop

        return models.criterion(LogStepOrStop, situation, levels, costs=situation.costs_of(levels))
