"""The automatic strategy: cheap runs are screens, and are made where they can change what the top level runs."""

from typing import TYPE_CHECKING

import numpy as np

from mfbo._strategies.constants import (
    AUTO_CHEAP_SPENDING,
    AUTO_LOWEST_LEVEL_DESIGNS,
    EXPLORATORY_GAIN,
    FADED_CORRELATION,
    FADED_RUNS,
    SETTLED_GAIN,
)
from mfbo._strategies.model_free import space_filling_run
from mfbo._strategies.state import Entry, SearchState
from mfbo._strategies.strategy import Strategy, nested_sizes, single_level_size

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion


class Auto(Strategy):
    name = "auto"
    cheap_spending = AUTO_CHEAP_SPENDING

    def initial_sizes(self, state: SearchState) -> list[int]:
        """A few designs at the lowest level. The model places all other runs better than a sample would."""
        if not state.top:
            return [single_level_size(state)]
        sizes = nested_sizes(state, top_size=1)
        if state.chained:
            return sizes
        halved = max(sizes[0] // 2, min(sizes[0], AUTO_LOWEST_LEVEL_DESIGNS))
        return [max(halved, 2)] + [0] * state.top  # a fit needs two

    def levels(self, state: SearchState) -> list[int]:
        """From the lowest that has a run. A level above that needs none, as it is expected to resemble those below."""
        lowest = 0 if state.chained else min((each.level for each in state.entries), default=0)
        return list(range(lowest, state.top + 1))

    def faded_levels(self, state: SearchState, models: "Models") -> list[int]:
        """No rule drops a level: the criterion finds nothing to gain from one that tells little, at any output."""
        top_runs = [position for position, each in enumerate(state.entries) if each.level == state.top]
        if state.model != "auto" or len(top_runs) < FADED_RUNS:
            return []
        levels = self.levels(state)
        faded = set(levels) - {each.level for each in state.entries[top_runs[-FADED_RUNS] :]}
        for output in range(state.num_objectives + len(state.limits)):
            if faded and state.reporting(output, levels):
                modelled = state.modelled_levels(output, levels)
                correlations = np.median(models.hierarchy(state, modelled, output).link_correlations(), axis=0)
                faded -= {level for level, r in zip(modelled, correlations, strict=True) if abs(r) >= FADED_CORRELATION}
        return sorted(faded)

    def model_free_run(self, state: SearchState, rng: np.random.Generator) -> Entry | None:
        """While no level has shown two different values, there is nothing to model, and cheap runs explore."""
        outcomes = {(each.level, *np.nan_to_num(each.values).tolist()) for each in state.with_status("done")}
        flat = len(outcomes) == len({level for level, *_ in outcomes})
        if flat and len(state.with_status("done", [0])) > 1:
            return space_filling_run(state, 0, rng, rationed=True)
        return None

    def criterion(self, state: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogHypervolumeIndex, LogScreeningIndex

        kind = LogHypervolumeIndex if state.num_objectives > 1 else LogScreeningIndex
        return models.criterion(kind, state, levels, costs=state.costs_of(levels), chained=state.chained)

    def exploratory_criterion(self, state: SearchState, criterion: "Criterion", log_value: float) -> "Criterion | None":
        """Once next to nothing is left to gain, look for a large gain. That tests the model, and repeats no run."""
        if state.remaining < 2 * state.prices[-1]:  # no run would be left to follow up a find
            return None
        if state.num_objectives > 1:  # a front always has gaps to fill
            return None
        lead = criterion.lead_over(state.typical_designs())
        settled = np.exp(log_value) * state.costs[-1] < SETTLED_GAIN * lead
        return criterion.with_margin(EXPLORATORY_GAIN * lead) if settled else None
