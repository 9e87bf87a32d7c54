"""From the most likely scales to those that predict, which allow for uncertain lengthscales and structure."""

from dataclasses import replace

import numpy as np
import torch
from scipy.stats import qmc

from mfbo._kriging.averaging import covering_factor
from mfbo._kriging.correlations import Array
from mfbo._kriging.process import Process
from mfbo.models._covariance import marginals
from mfbo.models._lmc.constants import AR1_WEIGHT, PROBES
from mfbo.models._lmc.system import LMCHyperparameters


def common_inflation(lmc: Process, ar1: Process, centre: Array, width: Array, factors: Array) -> float:
    """One factor for all variances, with which the last output's 95% interval holds 95% of the two models' mixture.

    A structure that the outputs do not have can fit them closely, and neither its likelihood nor cross-validation
    shows that. Its disagreement with the AR1 model does.

    Args:
        lmc, ar1: The two posteriors.
        centre, width: The box in which to compare them.
        factors: The AR1 fit's `m` factors. The largest stands for the uncertainty within the LMC's own structure.
    """
    x = torch.from_numpy(centre + width * (qmc.Sobol(len(width), rng=0).random(PROBES) - 0.5))
    s = torch.full((PROBES,), len(factors) - 1)
    mean, variance = (each.numpy() for each in marginals(lmc, x, s))
    ar1_mean, ar1_variance = (each.numpy() for each in marginals(ar1, x, s))
    # The two components, in the LMC's standard deviations from its mean.
    means = np.array([np.zeros(PROBES), (ar1_mean - mean) / np.sqrt(variance)])
    stds = np.sqrt([np.full(PROBES, factors.max()), ar1_variance / variance])
    return max(factors.max(), covering_factor(means, stds, np.array([1 - AR1_WEIGHT, AR1_WEIGHT])))


def inflated(hyper: LMCHyperparameters, factors: Array | float) -> LMCHyperparameters:
    """Multiply the square of each of the `m` scales by its factor, or all by one."""
    raw_loadings = hyper.raw_loadings.copy()
    raw_loadings[: len(hyper.families)] += np.log(factors) / 2
    return replace(hyper, raw_loadings=raw_loadings)
