"""Local minimisation of a likelihood, and the weak prior on correlation ranges."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.optimize import fmin_l_bfgs_b

from mfbo._kriging.correlations import Array

LOG_RANGE_BOUNDS = (np.log(5e-3), np.log(1e4))
"""For inputs scaled to a unit box. The upper end is long enough to switch an input off."""
IGNORED = 40.0
"""The log range of an input that a level does not have."""


@dataclass(frozen=True)
class LengthscalePrior:
    """A log-normal prior on the ranges of `dim` inputs scaled to a unit box.

    Its centre grows as the distances in the box do, plus `shift`. The ranges may differ from it together more freely
    than they may differ from each other, so that a handful of points gives a nearly isotropic correlation. It levels
    off at `reach` above the centre, so that more points can switch an input off; but not for the shortest range.
    """

    dim: int
    shift: float = 0.0
    common: float = 1.5
    separate: float = 0.8
    reach: float = 3.5

    @cached_property
    def centre(self) -> float:
        return float(np.log(0.4 * np.sqrt(self.dim))) + self.shift

    def precision(self) -> Array:
        """The `dim x dim` inverse covariance near the centre."""
        mean = np.full((self.dim, self.dim), 1 / self.dim)
        return (np.eye(self.dim) - mean) / self.separate**2 + mean / self.dim / self.common**2

    def penalty(self, log_ranges: Array) -> tuple[float, Array]:
        """Minus the log density up to a constant, and its gradient."""
        slopes = 1 / (1 + np.exp(log_ranges - self.centre - self.reach))
        values = log_ranges - self.centre + np.log(slopes)
        mean = values.sum() / self.dim
        gaps, shift = (values - mean) / self.separate, mean / self.common
        gradient = slopes * (gaps / self.separate + shift / self.common / self.dim)
        shortest = log_ranges.argmin()
        excess = max(0.0, log_ranges[shortest] - self.centre - self.reach + 1)
        gradient[shortest] += excess
        return 0.5 * float(gaps @ gaps + shift * shift + excess * excess), gradient


class _Done(Exception):
    """Ends a search from inside its objective."""


def minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: Array,
    tolerance: float,
    evaluations: int = 200,
) -> tuple[Array, float]:
    """Run L-BFGS-B until the loss, in nats, improves by less than `tolerance` over three evaluations.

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
    first = objective(start)
    lowest, recent = first[0], [first[0]]
    if not len(start):
        return start, lowest
    # The first trial step is the gradient itself, which on a steep likelihood would land in a corner of the box.
    scale = max(float(np.linalg.norm(first[1])), 1.0)

    def scaled(point: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        if len(recent) == 1 and np.array_equal(point, start):
            return first[0] / scale, first[1] / scale
        try:
            loss, gradient = objective(point)
        except NotPSDError:
            loss, gradient = lowest + scale, np.zeros_like(point)  # sends the line search back
        if loss < lowest:
            best, lowest = point.copy(), loss
        recent.append(loss)
        settled = len(recent) > 3 and max(recent[-3:]) - lowest < tolerance
        if settled or len(recent) >= evaluations:
            raise _Done
        return loss / scale, gradient / scale

    with suppress(_Done):
        fmin_l_bfgs_b(scaled, start, bounds=bounds, m=20, factr=10.0, pgtol=tolerance / scale, maxls=6)
    return best, lowest
