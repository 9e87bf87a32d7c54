"""The evidence that compares a level's warps and links: the log density of its outputs in the user's units.

For `n` outputs `y`, which the model sees as `z = (w(y) - offset) / scale`, it is

    log p(z | theta) + log p(theta) + (n - 1) * mean(log dz/dy)

at the fitted kernel parameters `theta`, up to a shared constant. The coefficients and the variance are integrated out.
The Jacobian counts one row less, which the flat prior on the intercept uses up, and its mean is over distinct values.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, logsumexp

from mfbo._hierarchy.constants import VAGUE_SPAN
from mfbo._hierarchy.level import SolvedLevel
from mfbo._hierarchy.warps import Warp, distinct_values
from mfbo._kriging.averaging import Mode
from mfbo._kriging.correlations import Array
from mfbo._kriging.regression import solve_lower


def log_evidence(solved: SolvedLevel, y: Array, warp: Warp) -> float:
    rows, prior = len(y), solved.system.prior
    if rows < 2:
        return 0.0
    # What the loss leaves out: the integral over the variance around its mode, and the priors' own constants.
    shape = prior.shape_after(rows)
    precisions = prior.precision.diagonal()
    constant = np.log(precisions[precisions > 0]).sum() / 2 + gammaln(shape) - shape * np.log(shape) + shape
    if prior.shape > 0:
        constant += prior.shape * np.log(prior.scale) - gammaln(prior.shape)
    else:
        constant -= np.log(VAGUE_SPAN)
    log_slope = warp.log_slope(distinct_values(y)).mean() - np.log(solved.frame.scale)
    return float(constant + (rows - 1) * log_slope) - _loss(solved)


def log_occam_factor(solved: SolvedLevel, modes: Sequence[Mode]) -> float:
    """What integrating over `theta` adds to the evidence. It charges a kernel for having more parameters."""
    if not modes:
        return 0.0
    return float(logsumexp([mode.evidence for mode in modes])) + _loss(solved)


def screen_warps(solved: SolvedLevel, y: Array, warps: Warp) -> Array:
    """The evidence for each of `k` warps at this level's kernel, up to a constant. It needs no new factorisation."""
    regression = solved.regression
    z = np.atleast_2d(warps(y))
    scales = z.std(1, ddof=1)
    whitened = solve_lower(regression.factor, ((z - z.mean(1, keepdims=True)) / scales[:, None]).T)
    root = regression.coefficient_root
    coefficients = root @ (root.T @ (regression.basis.T @ whitened))
    squares = np.square(whitened - regression.basis @ coefficients).sum(0) + 2 * regression.prior.scale
    squares += regression.prior.precision.diagonal() @ coefficients**2
    return (len(y) - 1) * (warps.log_slope(distinct_values(y)).mean(-1) - np.log(scales) - np.log(squares) / 2)


def _loss(solved: SolvedLevel) -> float:
    return solved.system.profile(solved.hyper, "restricted", steps=0).loss
