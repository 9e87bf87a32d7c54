"""The search for either model's parameters, as a vector that starts with the response's `d` log lengthscales."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.optimiser import minimise
from mfbo.models._space_time import constants

Parameters = TypeVar("Parameters")


def best_parameters(
    evaluate: Callable[[Parameters, bool], tuple[Any, float, Array]],
    unpack: Callable[[Family, Array], Parameters],
    families: Sequence[Family],
    start: Array,
    bounds: Array,
    tolerance: float,
) -> Parameters:
    """Fit the first family, then the others from its fit, and keep the best.

    Args:
        evaluate: Returns the solved system, its loss and, if asked, the loss's gradient.
        unpack: Makes the parameters from a family and a vector.
        families: Of the response's correlation.
        start: The `k` entries after the lengthscales.
        bounds: `k x 2`; equal bounds hold an entry.
        tolerance: In nats.
    """

    def descend(family: Family, guess: Array, shifts: Sequence[float]) -> tuple[Array, float]:
        all_bounds = np.vstack([family.bounds, bounds])
        is_free = all_bounds[:, 0] < all_bounds[:, 1]

        def objective(point: Array) -> tuple[float, Array]:
            _, loss, gradient = evaluate(unpack(family, point), True)
            return loss, np.where(is_free, gradient, 0.0)

        theta, others = np.split(guess, [len(family.start)])
        starts = [np.r_[np.clip(theta + shift, *family.bounds.T), others] for shift in shifts]
        best_start = min(starts, key=lambda point: evaluate(unpack(family, point), False)[1])
        return minimise(objective, best_start, all_bounds, tolerance, constants.EVALUATIONS)

    first_family, *other_families = families
    first_point, first_loss = descend(first_family, np.r_[first_family.start, start], constants.FIRST_SHIFTS)
    others = [descend(family, first_point, constants.LATER_SHIFTS) for family in other_families]
    points, losses = zip((first_point, first_loss), *others, strict=True)
    best = int(np.argmin(losses))
    return unpack(families[best], points[best])


def mode_to_mean(runs: int, dim: int) -> float:
    """The factor from a fitted variance to its posterior mean, after paying an observation for each lengthscale."""
    shape = max(constants.LEAST_SHAPE, (runs - 1) / 2)
    return shape / max(constants.LEAST_DIVISOR, shape - dim / 2 - 1)
