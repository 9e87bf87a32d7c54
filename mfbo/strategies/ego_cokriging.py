"""Top-level expected improvement under co-kriging, with each design run at every level."""

from typing import TYPE_CHECKING

from mfbo.strategies.situation import Situation
from mfbo.strategies.strategy import Strategy

if TYPE_CHECKING:
    from mfbo.acquisition.internal import Criterion
    from mfbo.strategies.models import Models


class EgoCokriging(Strategy):
    name, climbs, finishes = "ego-cokriging", True, True

    def criterion(self, situation: Situation, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogTopLevelEI

        return models.criterion(LogTopLevelEI, situation, levels)
