"""Choosing runs by a strategy's criterion, and going on without it where it fails."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.threads import threads_for
from mfbo._strategies.constants import EXPLORATORY_RADIUS, REPEAT_RADIUS
from mfbo._strategies.model_free import continued_run, space_filling_run
from mfbo._strategies.models import Models, model_inputs
from mfbo._strategies.state import Entry, SearchState
from mfbo._strategies.strategy import Strategy
from mfbo.acquisition._base import Criterion
from mfbo.acquisition._search import Region, best_run
from mfbo.designs._pool import Pool


class Chooser:
    """Fits the models once, and then picks runs. It notes the levels that have `faded`, and its `problems`."""

    def __init__(self, strategy: Strategy, state: SearchState, models: Models) -> None:
        self.faded: list[int] | None = None
        self.problems: list[str] = []
        self._strategy = strategy
        self._criterion: Criterion | None = None
        self._levels = strategy.levels(state)
        fewest_values = min(len(state.reporting(output, self._levels)) for output in range(state.num_objectives))
        self._can_fit = fewest_values >= 2 and any(each.inside for each in state.with_status("done", self._levels))
        if self._can_fit:
            with threads_for(len(state.entries)):
                self._fit(state, models)

    def _fit(self, state: SearchState, models: Models) -> None:
        try:
            self._criterion = self._strategy.criterion(state, models, self._levels)
            self.faded = self._strategy.faded_levels(state, models)
        except Exception as error:  # noqa: BLE001 (a user's model can raise anything; the error is reported)
            self.problems.append(_failed_fit(error, "the AR1 model"))
            try:
                self._criterion = self._strategy.criterion(state, Models(plain=True), self._levels)
            except Exception as error:  # noqa: BLE001
                self.problems.append(_failed_fit(error, "space-filling runs"))

    def choose(self, state: SearchState, rng: np.random.Generator) -> Entry | None:
        """The next run, or None if there is none before a pending one has finished."""
        if self._criterion is None:
            return self._without_model(state, rng)
        try:
            with threads_for(len(state.entries)):
                entry = self._best(self._criterion, state, rng, rationed=True)
                if entry or state.with_status("pending"):
                    return entry
                entry = self._best(self._criterion, state, rng, rationed=False)
        except (FloatingPointError, torch.linalg.LinAlgError) as error:
            self.problems.append(f"The search for a run failed ({error}). Going on with space-filling runs.")
            self._criterion = entry = None
        return entry or self._without_model(state, rng)

    def _without_model(self, state: SearchState, rng: np.random.Generator) -> Entry | None:
        waiting = not self._can_fit and state.with_status("pending")  # results are on their way, so spend little
        if not state.climbs:
            return space_filling_run(state, self._levels[0] if waiting else state.top, rng)
        continued = None if waiting else continued_run(state, any_origin=True)
        return continued or space_filling_run(state, 0, rng)

    def _best(self, criterion: Criterion, state: SearchState, rng: np.random.Generator, rationed: bool) -> Entry | None:
        """Where `state.finishes`, the criterion picks a design for the top level, and its next step is run."""
        pending = state.with_status("pending", None if state.finishes else self._levels)
        criterion.set_X_pending(model_inputs(state, pending))

        def allowed(x: Tensor, radius: float) -> Tensor:
            u = state.rounded(x.numpy())
            mask = state.permitted(u, rationed and not state.finishes) & ~state.near_repeats(u, radius)
            if state.finishes:
                mask[:, -1] = mask[np.arange(len(mask)), _next_levels(state, u)]
            return torch.from_numpy(mask[:, self._levels])

        domain = torch.from_numpy(state.space.u) if isinstance(state.space, Pool) else Region(state.space)
        best = best_run(criterion, domain, rng, partial(allowed, radius=REPEAT_RADIUS))
        if best is None:
            return None
        if exploratory := self._strategy.exploratory_criterion(state, criterion, best.log_value):
            best = best_run(exploratory, domain, rng, partial(allowed, radius=EXPLORATORY_RADIUS)) or best
        u = state.rounded(best.design.numpy()[None]) + 0.0
        level = int(_next_levels(state, u)[0]) if state.finishes else self._levels[best.level]
        return Entry(u[0], level, "pending", "chosen")


def _failed_fit(error: Exception, fallback: str) -> str:
    return f"A model fit failed ({type(error).__name__}: {error}). Going on with {fallback}."


def _next_levels(state: SearchState, designs: np.ndarray) -> np.ndarray:
    """The level above each design's highest run, up to the top."""
    above = {key: each.level + 1 for key, each in state.highest_runs().items()}
    return np.array([min(above.get(design.tobytes(), 0), state.top) for design in designs + 0.0], dtype=int)
