"""The kernel of each kind of level. Saved surrogates hold `theta` in the order that these sums give it."""

import numpy as np

from mfbo._kriging.correlations import GAUSSIAN, MATERN52, MATERN92
from mfbo._kriging.families import Family, Stationary
from mfbo._kriging.sums import KernelSum, Polynomial

KERNELS = {each.name: each for each in (MATERN52, MATERN92, GAUSSIAN)}

# The centre and width of the prior on the logit of a term's weight.
LIKELY, UNLIKELY = (-1.0, 2.0), (-3.0, 3.0)


def family_of(kernel: str, used: np.ndarray, shift: float, role: str) -> Family:
    """A stationary correlation plus a random polynomial, which carries a trend beyond the data.

    Args:
        kernel: The correlation's name.
        used: Which inputs the level has.
        shift: Moves the prior on the ranges.
        role: `"base"` for the lowest level, `"difference"` for a linear link, or `"nonlinear"`.
    """
    correlation = KERNELS[kernel]
    if role == "nonlinear":  # the level below is one more input, as in Perdikaris et al. (2017)
        designs = np.r_[used, False]
        joint = Stationary(correlation, len(designs), shift=shift, used=np.r_[used, True])
        difference = Stationary(correlation, len(designs), shift=shift, used=designs)
        return KernelSum(KernelSum(joint, difference, *UNLIKELY), Polynomial(designs, 1), *LIKELY)
    stationary = Stationary(correlation, len(used), shift=shift, used=used)
    if role == "base":
        return KernelSum(stationary, Polynomial(used, 1), *LIKELY)
    # A polynomial is most uncertain in the corners, and would draw a search there if a few rows could not refute it.
    return KernelSum(stationary, KernelSum(Polynomial(used, 1), Polynomial(used, 2), *LIKELY), *UNLIKELY)
