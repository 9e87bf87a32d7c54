"""Local minimisation of a loss whose gradient is known."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.optimize import fmin_l_bfgs_b

from mfbo._kriging import constants
from mfbo._kriging.correlations import Array


class _Done(Exception):
    """Ends a search from inside its objective."""


def minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: Array,
    tolerance: float,
    evaluations: int = constants.MOST_EVALUATIONS,
) -> tuple[Array, float]:
    """Run L-BFGS-B until the loss, in nats, improves by less than `tolerance` over a few evaluations.

    Args:
        objective: Returns the loss and its gradient. It may raise `NotPSDError` anywhere but at `start`.
        start: `k` parameters.
        bounds: `k x 2`.
        tolerance: The improvement that is worth more evaluations.
        evaluations: The most evaluations to make.

    Returns:
        The best parameters seen, and their loss.
    """
    best = start = np.clip(start, bounds[:, 0], bounds[:, 1])
    lowest, first_gradient = objective(start)
    losses = [lowest]
    if not len(start):
        return start, lowest
    # The first trial step is the gradient itself, which on a steep likelihood would land in a corner of the box.
    scale = max(float(np.linalg.norm(first_gradient)), 1.0)

    def scaled(point: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        if len(losses) == 1 and np.array_equal(point, start):
            return losses[0] / scale, first_gradient / scale
        try:
            loss, gradient = objective(point)
        except NotPSDError:
            loss, gradient = lowest + scale, np.zeros_like(point)  # sends the line search back
        if loss < lowest:
            best, lowest = point.copy(), loss
        losses.append(loss)
        recent = losses[-constants.STALLED_EVALUATIONS :]
        stalled = len(losses) > len(recent) and max(recent) - lowest < tolerance
        if stalled or len(losses) >= evaluations:
            raise _Done
        return loss / scale, gradient / scale

    with suppress(_Done):
        fmin_l_bfgs_b(scaled, start, bounds=bounds, pgtol=tolerance / scale, **constants.LBFGS_OPTIONS)
    return best, lowest


def short_step(
    objective: Callable[[Array], tuple[float, Array]], point: Array, loss: float, step: Array
) -> tuple[Array, Array]:
    """A step from a minimum with this `loss`, shortened until it stays near that loss, and the gradient after it.

    Exact data can fix a parameter so finely that an ordinary step along it leaves the minimum far behind.
    """
    value, gradient = objective(point + step)
    while value > loss + constants.CURVATURE_RISE and np.abs(step).max() > constants.LEAST_CURVATURE_STEP:
        step = step / 10
        value, gradient = objective(point + step)
    return step, gradient


def natural_units(objective: Callable[[Array], tuple[float, Array]], point: Array) -> Array:
    """For each of `k` parameters, the distance over which the curvature along it adds half a nat, and at most one."""
    loss, gradient = objective(point)
    curvatures = np.ones(len(point))
    for index, step in enumerate(-constants.CURVATURE_STEP * np.eye(len(point))):
        with suppress(NotPSDError):  # at the edge of what can be factorised; it keeps its own unit
            step, moved = short_step(objective, point, loss, step)
            curvatures[index] = abs((moved - gradient)[index] / step[index])
    return curvatures.clip(1.0) ** -0.5


def minimise_stiff(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array, tolerance: float
) -> tuple[Array, float]:
    """`minimise` in natural units. Without them it stalls where some parameters are far stiffer than the others."""
    point, loss = start, np.inf
    for _ in range(constants.STIFF_ROUNDS):
        units = natural_units(objective, point)

        def rescaled(offset: Array, origin: Array = point, units: Array = units) -> tuple[float, Array]:
            value, gradient = objective(origin + offset * units)
            return value, gradient * units

        before = loss
        offset, loss = minimise(rescaled, np.zeros(len(point)), (bounds - point[:, None]) / units[:, None], tolerance)
        point = point + offset * units
        if loss > before - tolerance:
            break
    return point, loss
