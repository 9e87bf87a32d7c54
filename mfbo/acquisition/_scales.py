"""How lengths along one objective are measured, where its model is of warped values and its reference is unsure.

With `g` the inverse of the warp, the length from `a` to `b` in the user's units is the integral of `g'`. A reference
point cuts off what lies below it. The objectives' references are independent, so the mean hypervolume over them is one
hypervolume, in which `g'` is weighted by the references that lie below. That slope is taken as constant between knots.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.acquisition import _constants as constants
from mfbo.designs._variables import Array

Unwarp = Callable[[Array], Array]
"""An increasing map from a model's units to the user's."""


class Scale(NamedTuple):
    """`J` rising knots in the model's units, from the lowest reference on, and what a unit counts for above each."""

    knots: Tensor
    slopes: Tensor


class References(NamedTuple):
    """What the worst acceptable value of an objective may be, in the model's units, and the chance of each."""

    values: Sequence[float]
    chances: Sequence[float]


def likely_references(typical: Tensor, beyond_front: float) -> References:
    """From the predictions at some designs from all over the space, and a value that is worse than the front's."""
    quantiles = np.quantile(typical.numpy(), list(constants.REFERENCE_QUANTILES))
    chances = list(constants.REFERENCE_QUANTILES.values())
    return References([*quantiles, beyond_front], [*chances, 1 - sum(chances)])


def users_scale(unwarp: Unwarp, references: References, mean: Tensor, std: Tensor, front: Tensor) -> Scale:
    """The scale on which a length is its mean share of the way from the reference to the best plausible value.

    Shares keep the far references of a skewed objective from outweighing the others, and make units irrelevant.

    Args:
        unwarp: The inverse of the objective's warp.
        references: Its worst acceptable values.
        mean, std: Its predictions at some designs from all over the space, and at those that were run.
        front: Its values on the front, between which lengths are exact.
    """
    values = np.array(references.values)
    low = float((mean - constants.PLAUSIBLE_STDS * std).min())
    high = float((mean + constants.PLAUSIBLE_STDS * std).max())
    room = constants.LEAST_ROOM * (high - low or abs(high) + 1)
    high = max(high, values.max() + max(room, constants.KNOT_RESOLUTION * abs(values.max())))

    low = max(low, values.min())  # every design passes what is lower, so one chord is exact there
    knots = np.unique(np.concatenate([values, [low], _bends(unwarp, low, high), front.numpy().clip(values.min())]))
    knots = knots[knots < high - constants.KNOT_RESOLUTION * room]
    ends = np.append(knots, high)
    weights = np.array(references.chances) / _lengths(unwarp, values, np.array([high]))
    weight_below = (values <= knots[:, None]) @ weights
    slopes = _lengths(unwarp, knots, ends[1:]) * weight_below / np.diff(ends)
    return Scale(torch.from_numpy(knots), torch.from_numpy(slopes).clamp_min(constants.TINY))


def _lengths(unwarp: Unwarp, lower: Array, upper: Array) -> Array:
    """In the user's units. Close to the bound of a logarithm, they would round to zero."""
    end = unwarp(upper)
    return np.maximum(end - unwarp(lower), np.spacing(np.abs(end)) + constants.TINY)


def _bends(unwarp: Unwarp, low: float, high: float) -> Array:
    """Knots between which the log slope changes by equal steps. A straight map needs none."""
    grid = np.linspace(low, high, constants.KNOT_GRID)
    log_slopes = np.log(_lengths(unwarp, grid[:-1], grid[1:]))
    change = np.abs(np.diff(log_slopes)).cumsum()
    pieces = min(round(change[-1] / constants.KNOT_LOG_STEP), constants.MAX_KNOTS)
    steps = np.linspace(0, change[-1], 2 * pieces + 1)[1::2]
    return np.interp(steps, change, grid[1:-1])
