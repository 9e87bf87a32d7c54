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
