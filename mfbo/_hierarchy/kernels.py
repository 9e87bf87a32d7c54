"""The kernel of each kind of level.

With `k` a stationary correlation, and each sum weighted by a fitted share, the automatic kernels are

    lowest level       k(x) + plane(x)
    linear link        k(x) + (plane(x) + quadratic(x))
    non-linear link    (k(x, lower) + k(x)) + plane(x)        as in Perdikaris et al. (2017)

The random polynomials carry a trend beyond the data. Saved surrogates hold `theta` in the order of these sums.
"""

import numpy as np
from gpytorch.kernels import Kernel

from mfbo._hierarchy.constants import FEWEST_TO_COMPARE, LIKELY_TERM, SMOOTHER_DIFFERENCE, SMOOTHER_ROWS, UNLIKELY_TERM
from mfbo._hierarchy.spec import LevelSpec, Link
from mfbo._kriging.correlations import BY_NAME, MATERN92, Array
from mfbo._kriging.families import Custom, Family, Stationary
from mfbo._kriging.sums import KernelSum, Polynomial

CORRELATIONS = BY_NAME | {MATERN92.name: MATERN92}


def families_of(spec: LevelSpec, width: Array, rows: int, used: np.ndarray, link: str = Link.LINEAR) -> list[Family]:
    """The kernels to compare at a level of this many rows, whose `d` inputs have this width and are `used` or not."""
    if isinstance(spec.kernels, Kernel):
        return [Custom(spec.kernels)]
    names = spec.kernels if rows >= FEWEST_TO_COMPARE else spec.kernels[:1]
    is_lowest = not spec.rho.size
    shift = 0.0 if is_lowest else _difference_shift(rows)
    if spec.polynomial:
        return [automatic_family(name, used, None if is_lowest else link, shift) for name in names]
    fixed = None if spec.lengthscales is None else np.log(spec.lengthscales / width)
    return [Stationary(CORRELATIONS[name], len(width), spec.lengthscale_prior, fixed, shift, used) for name in names]


def _difference_shift(rows: int) -> float:
    """How far the prior on the log lengthscales is moved for a difference between levels."""
    first, last = SMOOTHER_ROWS
    return SMOOTHER_DIFFERENCE * float(np.clip((rows - first) / (last - first), 0, 1))


def automatic_family(name: str, used: np.ndarray, link: str | None, shift: float = 0.0) -> Family:
    """One of the three sums above. `link` is None at the lowest level."""
    correlation = CORRELATIONS[name]
    if link == Link.NONLINEAR:
        designs = np.r_[used, False]
        joint = Stationary(correlation, len(designs), shift=shift, used=np.r_[used, True])
        difference = Stationary(correlation, len(designs), shift=shift, used=designs)
        return KernelSum(KernelSum(joint, difference, *UNLIKELY_TERM), Polynomial(designs, 1), *LIKELY_TERM)
    stationary = Stationary(correlation, len(used), shift=shift, used=used)
    if link is None:
        return KernelSum(stationary, Polynomial(used, 1), *LIKELY_TERM)
    # A polynomial is most uncertain in the corners, and would draw a search there if a few rows could not refute it.
    return KernelSum(stationary, KernelSum(Polynomial(used, 1), Polynomial(used, 2), *LIKELY_TERM), *UNLIKELY_TERM)
