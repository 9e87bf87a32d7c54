"""What a strategy is, and what most strategies share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from mfbo._strategies.state import Entry, SearchState, StrategyTraits, cost_of_result

if TYPE_CHECKING:  # these import torch, which only an ask needs
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion

CHEAP_DESIGNS = ((10, 1.5), (20, 0.5))
"""The lowest level starts with up to 10 designs per input for 1.5 top-level runs, or up to 20 for half of one."""


class Strategy(StrategyTraits, ABC):
    """An initial design, a criterion, and a rule for levels."""

    def initial_sizes(self, situation: SearchState) -> list[int]:
        """How many designs each level starts with: few at the top, and more wherever they are cheap."""
        affordable = situation.budget / float(cost_of_result(situation.prices, situation.climbs))
        if not situation.top:
            return [single_level_size(situation)]
        return nested_sizes(situation, max(1, min(3, int(affordable / 3))))

    def levels(self, situation: SearchState) -> list[int]:
        """The levels whose runs it may use."""
        return list(range(situation.top + 1))

    def useless_levels(self, situation: SearchState, models: "Models") -> list[int] | None:
        """Those of its levels that the runs so far speak against, or None if it does not judge them."""
        return None

    def trial_run(self, situation: SearchState, levels: list[int]) -> Entry | None:
        """A run that is needed to judge one of the `levels` that are left."""
        return None

    def without_criterion(self, situation: SearchState, rng: np.random.Generator) -> Entry | None:
        """A run that comes before any that the criterion would choose."""
        return None

    @abstractmethod
    def criterion(self, situation: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        """What scores the runs at these levels."""

    def instead(self, situation: SearchState, criterion: "Criterion", value: float) -> "Criterion | None":
        """Another criterion to choose by, given the best value that its own has found."""
        return None


def single_level_size(situation: SearchState) -> int:
    affordable = situation.budget / float(cost_of_result(situation.prices, situation.climbs))
    return max(1, min(2 * situation.space.dimension + 2, 10, int(affordable / 2)))


def nested_sizes(situation: SearchState, top_size: int) -> list[int]:
    prices, dim = [float(price) for price in situation.prices], situation.space.dimension
    allowance = min(float(cost_of_result(situation.prices, situation.climbs)), situation.budget / 8)
    sizes = [top_size]
    for level in reversed(range(situation.top)):
        runs = allowance / (sum(prices[: level + 1]) if situation.climbs else prices[level])
        if level:
            wanted = min(3 * dim + 3, 0.75 * runs)
        else:
            wanted = max(min(per_input * dim, share * runs, 200) for per_input, share in CHEAP_DESIGNS) + 1e-9
        sizes.insert(0, max(sizes[0], int(wanted)))
    return sizes
