"""From the most likely scales to those that predict, which carry the doubt about the ranges and the structure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.level import Solved
from mfbo._kriging.averaging import covering_factor
from mfbo._kriging.correlations import Array
from mfbo._kriging.process import Process
from mfbo.models._covariance import marginals
from mfbo.models._lmc.system import Hyper

HIERARCHY = 0.25
"""The weight of the AR1 model in the average with another structure."""


def at_each_level(process: Process, x: Tensor, count: int) -> tuple[Array, Array]:
    """The `m x q` means and variances at `q x d` designs."""
    x = x.expand(count, -1, -1)
    mean, variance = marginals(process, x, torch.arange(count).unsqueeze(-1).expand(x.shape[:-1]))
    return mean.numpy(), variance.numpy()


def level_factors(chain: Sequence[Solved]) -> Array:
    """What the AR1 model's average over its variances, kernels and ranges adds to each level's most likely variance."""
    return np.array([solved.variance / solved.fitted.hyper.variance for solved in chain])


def common_factor(own: tuple[Array, Array], hierarchy: tuple[Array, Array], factor: float) -> float:
    """One factor for all variances, with which the target's 95% interval holds 95% of the two models' average.

    A structure that the outputs do not have can fit them closely, and neither its likelihood nor cross-validation
    shows that. Its disagreement with the AR1 model does.

    Args:
        own, hierarchy: The `m x q` means and variances of the two models at the same points.
        factor: For the doubt within the model's own structure.
    """
    (mean, variance), (other_mean, other_variance) = np.array([own, hierarchy])[:, :, -1]
    means = np.array([np.zeros_like(mean), (other_mean - mean) / np.sqrt(variance)])
    deviations = np.sqrt([np.full_like(mean, factor), other_variance / variance])
    return max(factor, covering_factor(means, deviations, np.array([1 - HIERARCHY, HIERARCHY])))


def scaled(hyper: Hyper, factors: Array) -> Hyper:
    """Multiply the variance behind each of the `m` scales."""
    mixing = hyper.mixing.copy()
    mixing[: len(factors)] += np.log(factors) / 2
    return replace(hyper, mixing=mixing)
