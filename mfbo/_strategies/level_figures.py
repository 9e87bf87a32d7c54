"""What a cheaper level has to do with the top one, over the whole space.

Each figure is computed for many draws of the levels at typical designs, as it would be if they were known there.
"""

import numpy as np

from mfbo._hierarchy.observations import match_rows, std_of
from mfbo._kriging.constants import TINY
from mfbo._strategies.beliefs import Estimate, joint_draws
from mfbo._strategies.constants import MIN_RUNS_TO_COMPARE
from mfbo._strategies.diagnostics import levels_with_runs
from mfbo._strategies.models import Models
from mfbo._strategies.state import SearchState
from mfbo.designs._variables import Array


def correlation_with_top(state: SearchState, models: Models, level: int, output: int) -> Estimate | None:
    """Pearson's, in the user's units. A cheap level's noise counts against it."""
    if not _can_compare(state, level, output):
        return None
    rng = np.random.default_rng(0)
    levels = levels_with_runs(state, output)
    position = levels.index(level)
    model = models.beliefs(state, levels, output)
    own, top = joint_draws(model, state.typical_designs(), [position, -1], rng).transpose(1, 0, 2)
    own = own + model.noise_std(position) * rng.standard_normal(own.shape)
    values = np.stack([model.fits[position].form.warp.inverse(own), model.warp.inverse(top)])
    own, top = _standardised(_resampled(values, rng))
    return Estimate.median_of((own * top).mean(1))


def level_worth(state: SearchState, models: Models, level: int) -> Estimate | None:
    """The top level's median absolute error from a fit without this level, over that from the fit with it."""
    if not _can_compare(state, level, 0):
        return None
    rng = np.random.default_rng(0)
    levels = levels_with_runs(state)
    model = models.beliefs(state, levels)
    designs = state.typical_designs()
    designs = designs[match_rows(designs, state.features(state.reporting(0, [state.top]))) < 0]
    if not len(designs):
        return None
    truths = model.warp.inverse(joint_draws(model, designs, [-1], rng)[:, 0])
    reduced = model.without(levels.index(level))  # of the same kind, or a better kernel would pass for worth
    errors = np.abs([each.warp.inverse(each.means(designs)) - truths for each in (reduced, model)])
    without, with_level = np.median(_resampled(errors, rng), axis=-1) + TINY
    return Estimate.median_of(without / with_level)


def _can_compare(state: SearchState, level: int, output: int) -> bool:
    values = [np.array([each.values[output] for each in state.reporting(output, [own])]) for own in (level, state.top)]
    return level != state.top and all(len(own) >= MIN_RUNS_TO_COMPARE and std_of(own) for own in values)


def _resampled(values: Array, rng: np.random.Generator) -> Array:
    """Each draw of `2 x draws x n` values at its own sample of the designs, as those only stand for the space."""
    count = values.shape[-1]
    return np.take_along_axis(values, rng.integers(count, size=(1, *values.shape[1:])), axis=-1)


def _standardised(values: Array) -> Array:
    centred = values - values.mean(-1, keepdims=True)
    centred /= np.abs(centred).max(-1, keepdims=True) + TINY  # an unwarped draw can be too large to square
    return centred / (centred.std(-1, keepdims=True) + TINY)
