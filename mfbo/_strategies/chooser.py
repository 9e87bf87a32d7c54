"""Choosing runs by a strategy's criterion."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.threads import threads_for
from mfbo._strategies.models import Models, inputs
from mfbo._strategies.opening import filler, unfinished
from mfbo._strategies.state import Entry, SearchState
from mfbo._strategies.strategy import Strategy
from mfbo.acquisition._base import Criterion
from mfbo.acquisition._search import Region, best_run
from mfbo.designs._pool import Pool

SAME_SPOT, NEIGHBOURHOOD = 1e-4, 0.02
"""In units of the box: how far any run keeps from earlier ones, and how far one that a strategy makes `instead`."""


class Chooser:
    """Fits the models once, and then picks runs. It notes the levels that it `dropped`, and its `problems`."""

    def __init__(self, strategy: Strategy, situation: SearchState, models: Models) -> None:
        self._strategy = strategy
        self.dropped: list[int] | None = None
        self.problems: list[str] = []
        self._criterion: Criterion | None = None
        self._levels = self._strategy.levels(situation)
        done = situation.having("done", self._levels)
        known = min(len(situation.reporting(output, self._levels)) for output in range(len(situation.worst)))
        self._waiting = known < 2 or not any(each.inside for each in done)
        if not self._waiting:
            with threads_for(len(situation.entries)):
                self._fit(situation, models)

    def _fit(self, situation: SearchState, models: Models) -> None:
        strategy = self._strategy
        for fallback in (False, True):
            try:
                if not fallback:
                    self.dropped = strategy.useless_levels(situation, models)
                    self._levels = [level for level in self._levels if level not in (self.dropped or ())]
                self._criterion = strategy.criterion(
                    situation, Models(plain=True) if fallback else models, self._levels
                )
                return
            except Exception as error:  # noqa: BLE001 (a user's model can raise anything; the error is reported)
                instead = "space-filling runs" if fallback else "the AR1 model"
                self.problems.append(f"A model fit failed ({type(error).__name__}: {error}). Going on with {instead}.")

    def choose(self, situation: SearchState, rng: np.random.Generator) -> Entry | None:
        if self._criterion is not None:
            if (entry := self._strategy.trial_run(situation, self._levels)) is not None:
                return entry
            try:
                with threads_for(len(situation.entries)):
                    entry = self._best(self._criterion, situation, rng, rationed=True)
                    if entry is None and not situation.having("pending"):
                        entry = self._best(self._criterion, situation, rng, rationed=False)
                if entry is not None or situation.having("pending"):
                    return entry
            except (FloatingPointError, torch.linalg.LinAlgError) as error:
                self.problems.append(f"The search for a run failed ({error}). Going on with space-filling runs.")
                self._criterion = None
        return self._without_model(situation, rng)

    def _without_model(self, situation: SearchState, rng: np.random.Generator) -> Entry | None:
        first = 0 if situation.climbs else situation.top
        if self._waiting and situation.having("pending"):  # results are on their way, so spend little until then
            return filler(situation, 0 if situation.climbs else self._levels[0], rng)
        return (unfinished(situation, any_origin=True) if situation.climbs else None) or filler(situation, first, rng)

    def _best(
        self, criterion: Criterion, situation: SearchState, rng: np.random.Generator, rationed: bool
    ) -> Entry | None:
        whole = situation.finishes  # the criterion picks a design, to take all the way up
        criterion.set_X_pending(inputs(situation, situation.having("pending", None if whole else self._levels)))

        def allowed(x: Tensor, radius: float) -> Tensor:
            u = situation.rounded(x.numpy())
            mask = situation.permitted(u, rationed and not whole) & ~situation.near_repeats(u, radius)
            if whole:
                mask[:, -1] = mask[np.arange(len(mask)), _next_levels(situation, u)]
            return torch.from_numpy(mask[:, self._levels])

        space = situation.space
        domain = torch.from_numpy(space.u) if isinstance(space, Pool) else Region(space)
        found = best_run(criterion, domain, rng, partial(allowed, radius=SAME_SPOT))
        if found is not None and (other := self._strategy.instead(situation, criterion, found[2])):
            found = best_run(other, domain, rng, partial(allowed, radius=NEIGHBOURHOOD)) or found
        if found is None:
            return None
        u = situation.rounded(found[0].numpy()[None])[0] + 0.0
        level = int(_next_levels(situation, u[None])[0]) if whole else self._levels[found[1]]
        return Entry(u, level, "pending", "chosen")


def _next_levels(situation: SearchState, designs: np.ndarray) -> np.ndarray:
    above = {key: each.level + 1 for key, each in situation.highest().items()}
    return np.array([min(above.get(row.tobytes(), 0), situation.top) for row in designs + 0.0], dtype=int)
