"""Efficient global optimisation (EGO): expected improvement on the top level alone."""

from typing import TYPE_CHECKING

from mfbo._strategies.state import SearchState
from mfbo._strategies.strategy import Strategy, single_level_size

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class Ego(Strategy):
    name = "ego"
    finishes = True

    def initial_sizes(self, state: SearchState) -> list[int]:
        count = single_level_size(state)
        return [count if state.chained else 0] * state.top + [count]

    def levels(self, state: SearchState) -> list[int]:
        return [state.top]

    def criterion(self, state: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogTopLevelEI

        return models.criterion(LogTopLevelEI, state, levels)
