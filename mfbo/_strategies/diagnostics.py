"""What the search's model says about a campaign so far. The objective is maximised, and `u` holds features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfbo._strategies import constants
from mfbo._strategies.models import Models
from mfbo._strategies.state import SearchState
from mfbo.designs._variables import Array


def levels_with_runs(state: SearchState, output: int = 0) -> list[int]:
    """Those with a value of this output, and the top."""
    return sorted({state.top, *(each.level for each in state.reporting(output))})


def estimates(state: SearchState, models: Models, u: Array, levels: Sequence[int], output: int = 0) -> Array:
    """An output at the last of these levels and at `n x width` features, without its noise."""
    model = models.hierarchy(state, levels, output)
    return model.warp.inverse(model.means(u))


def looks_noisy(state: SearchState, models: Models) -> bool:
    """Whether the top level's runs show noise. A jump looks the same, so this only prompts the user."""
    if len(state.reporting(0, [state.top])) < constants.MIN_RUNS_FOR_NOISE:
        return False
    return models.hierarchy(state, levels_with_runs(state)).fits[-1].solved.hyper.noise > 0


def beside_top(state: SearchState, models: Models, level: int, output: int) -> tuple[Array, Array, np.ndarray]:
    """A level's values and the top's at the top level's designs, and where the former are runs and no predictions."""
    top = state.reporting(output, [state.top])
    own = state.reporting(output, [level])
    if level == state.top or not top or len(own) < constants.MIN_RUNS_TO_COMPARE:
        return np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool)
    predicted = estimates(replace(state, noisy=False), models, state.features(top), [level], output)
    by_design = {each.u.tobytes(): each.values[output] for each in own}
    observed = np.array([by_design.get(each.u.tobytes(), np.nan) for each in top])
    was_run = ~np.isnan(observed)
    return np.where(was_run, observed, predicted), np.array([each.values[output] for each in top]), was_run


def typical_value(state: SearchState, models: Models) -> float:
    """The median of the top level's predictions over the whole space."""
    return float(np.median(estimates(state, models, state.typical_designs(), levels_with_runs(state))))
