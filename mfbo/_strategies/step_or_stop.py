"""Step-or-Stop: each design climbs the levels in order, and may stop at any."""

from typing import TYPE_CHECKING

from mfbo._strategies.state import SearchState
from mfbo._strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class StepOrStop(Strategy):
    name = "step-or-stop"
    climbs = True

    def criterion(self, state: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogStepOrStop

        return models.criterion(LogStepOrStop, state, levels, costs=state.costs_of(levels))
