"""Top-level expected improvement under co-kriging, with each design run at every level."""

from typing import TYPE_CHECKING

from mfbo._strategies.state import SearchState
from mfbo._strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class EgoCokriging(Strategy):
    name = "ego-cokriging"
    climbs = True
    finishes = True

    def criterion(self, state: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogTopLevelEI

        return models.criterion(LogTopLevelEI, state, levels)
