"""What a strategy is, and what most strategies share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from mfbo._strategies.constants import (
    LOWEST_LEVEL_DESIGNS,
    MAX_LOWEST_LEVEL_DESIGNS,
    MAX_SINGLE_LEVEL_DESIGNS,
    MIDDLE_LEVEL_COST,
    MIDDLE_LEVEL_DESIGNS,
    MIN_BUDGET,
    SINGLE_LEVEL_BUDGET_PARTS,
    SINGLE_LEVEL_DESIGNS,
    TOP_LEVEL_BUDGET_PARTS,
    TOP_LEVEL_DESIGNS,
)
from mfbo._strategies.state import Entry, SearchState, StrategyTraits

if TYPE_CHECKING:  # these import torch, which only an ask needs
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class Strategy(StrategyTraits, ABC):
    """An initial design, a criterion, and a rule for levels."""

    def initial_sizes(self, state: SearchState) -> list[int]:
        """How many designs each level starts with: few at the top, and more wherever they are cheap."""
        if not state.top:
            return [single_level_size(state)]
        affordable = int(state.budget / float(state.result_price) / TOP_LEVEL_BUDGET_PARTS)
        return nested_sizes(state, max(1, min(TOP_LEVEL_DESIGNS, affordable)))

    def levels(self, state: SearchState) -> list[int]:
        """The levels whose runs it may use."""
        return list(range(state.top + 1))

    def faded_levels(self, state: SearchState, models: "Models") -> list[int] | None:
        """Those that it has stopped using since they tell little, for the user's information; None if it cannot say."""
        return None

    def model_free_run(self, state: SearchState, rng: np.random.Generator) -> Entry | None:
        """A run that comes before any that the criterion would choose."""
        return None

    @abstractmethod
    def criterion(self, state: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        """What scores the runs at these levels."""

    def exploratory_criterion(self, state: SearchState, criterion: "Criterion", log_value: float) -> "Criterion | None":
        """Another criterion to choose by, given the best value that its own has found."""
        return None


def single_level_size(state: SearchState) -> int:
    """The size of the initial design of a search on the top level alone."""
    wanted = SINGLE_LEVEL_DESIGNS * (state.space.dimension + 1)
    affordable = int(state.budget / float(state.result_price) / SINGLE_LEVEL_BUDGET_PARTS)
    return max(1, min(wanted, MAX_SINGLE_LEVEL_DESIGNS, affordable))


def nested_sizes(state: SearchState, top_size: int) -> list[int]:
    """The size of each level of a nested initial design. None is smaller than the one above it."""
    prices = [float(price) for price in state.prices]
    dim = state.space.dimension
    allowance = min(float(state.result_price), state.budget / MIN_BUDGET)
    sizes = [top_size]
    for level in reversed(range(state.top)):
        affordable = allowance / (sum(prices[: level + 1]) if state.climbs else prices[level])
        if level:
            wanted = min(MIDDLE_LEVEL_DESIGNS * (dim + 1), MIDDLE_LEVEL_COST * affordable)
        else:
            wanted = max(min(per_input * dim, cost * affordable) for per_input, cost in LOWEST_LEVEL_DESIGNS)
            wanted = min(wanted + 1e-9, MAX_LOWEST_LEVEL_DESIGNS)  # 5.999... runs are six
        sizes.insert(0, max(sizes[0], int(wanted)))
    return sizes
