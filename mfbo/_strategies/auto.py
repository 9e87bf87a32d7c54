"""The automatic strategy: cheap runs are screens, and are made where they can change what the top level runs."""

from typing import TYPE_CHECKING

import numpy as np

from mfbo._strategies.opening import filler
from mfbo._strategies.state import Entry, SearchState
from mfbo._strategies.strategy import Strategy, nested_sizes, single_level_size

if TYPE_CHECKING:
    from mfbo._strategies.models import Models
    from mfbo.acquisition._base import Criterion

FEWEST_DESIGNS = 6
TRIAL_RUNS = 4
"""A level is not judged on fewer runs."""
SETTLED, LARGE_GAIN = 1e-4, 0.3
"""Shares of the incumbent's lead over a typical design: a gain that is not worth a run, and what to look for then."""


class Auto(Strategy):
    name, cheap_spending = "auto", 1.0

    def initial_sizes(self, situation: SearchState) -> list[int]:
        """A few designs at the lowest level. The model places all other runs better than a sample would."""
        if not situation.top:
            return [single_level_size(situation)]
        sizes = nested_sizes(situation, 1)
        if situation.chained:
            return sizes
        return [max(min(FEWEST_DESIGNS, sizes[0]), sizes[0] // 2, 2)] + [0] * situation.top

    def levels(self, situation: SearchState) -> list[int]:
        """From the lowest that has a run. A level above that needs none, as it is expected to resemble those below."""
        lowest = 0 if situation.chained else min((each.level for each in situation.entries), default=0)
        return list(range(lowest, situation.top + 1))

    def useless_levels(self, situation: SearchState, models: "Models") -> list[int]:
        """Those that the level above has no link to. The verdict is made anew each time, so a level can return."""
        if situation.chained or situation.limits or situation.having("failed") or len(situation.worst) > 1:
            return []  # a level that says nothing of one output may still tell of another, or of failures
        if situation.model == "continuous":  # the levels are one model, and none stands alone
            return []
        levels, useless = self.levels(situation), []
        while len(levels) > 1:
            fits = models.hierarchy(situation, levels).fits
            unlinked = max((position for position, fit in enumerate(fits) if fit.form.link == "none"), default=0)
            # A level with hardly a run only repeats those below it, so the fault is theirs.
            suspects = [level for level in levels[:unlinked] if len(situation.having("done", [level])) >= TRIAL_RUNS]
            if not suspects:
                break
            useless.append(suspects[-1])
            levels.remove(suspects[-1])
        return sorted(useless)

    def trial_run(self, situation: SearchState, levels: list[int]) -> Entry | None:
        """Once the levels below it are dropped, an untried level is run at the top level's designs, to be judged."""
        level = levels[0]
        tried = sum(each.level == level for each in situation.entries)
        if level == self.levels(situation)[0] or level == situation.top or tried >= TRIAL_RUNS:
            return None
        designs = [each.u for each in situation.having("done", [situation.top]) if each.inside]
        return next(
            (Entry(u, level, "pending", "chosen") for u in designs if situation.permitted(u[None])[0, level]), None
        )

    def without_criterion(self, situation: SearchState, rng: np.random.Generator) -> Entry | None:
        """While no level has shown two different values, there is nothing to model, and cheap runs explore."""
        outcomes = {(each.level, *np.nan_to_num(each.values).tolist()) for each in situation.having("done")}
        flat = len(outcomes) == len({outcome[0] for outcome in outcomes})
        if flat and len(situation.having("done", [0])) > 1:
            return filler(situation, 0, rng, rationed=True)
        return None

    def criterion(self, situation: SearchState, models: "Models", levels: list[int]) -> "Criterion":
        from mfbo.acquisition import LogHypervolumeIndex, LogScreeningIndex

        kind = LogHypervolumeIndex if len(situation.worst) > 1 else LogScreeningIndex
        return models.criterion(kind, situation, levels, costs=situation.costs_of(levels), chained=situation.chained)

    def instead(self, situation: SearchState, criterion: "Criterion", value: float) -> "Criterion | None":
        """Once next to nothing is left to gain, look for a large gain. That tests the model, and repeats no run."""
        if situation.remaining < 2 * situation.prices[-1]:  # no run would be left to follow up a find
            return None
        if len(situation.worst) > 1:  # a front always has gaps to fill
            return None
        lead = criterion.lead_over(situation.typical_designs())
        settled = np.exp(value) * situation.costs[-1] < SETTLED * lead
        return criterion.demanding(LARGE_GAIN * lead) if settled else None
