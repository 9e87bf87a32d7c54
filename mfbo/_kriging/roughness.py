"""Variation that a repeated run would repeat, on a scale too short for the kernel.

A fit takes it for noise. It then gets a length, so that a design close to a run shares most of that run's roughness.
"""

from contextlib import suppress

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.spatial.distance import pdist
from torch import Tensor

from mfbo._kriging.constants import LARGEST_EXPONENT, ROUGH_LENGTH, ROUGH_LENGTHS_TRIED, ROUGH_REACH, SAME_DESIGN
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Covariance
from mfbo._kriging.likelihood import Hyperparameters, KrigingSystem


def rough_correlation(a: Tensor, b: Tensor, length: float = ROUGH_LENGTH) -> Tensor:
    """Matérn 3/2 between `batch x n x d` and `batch x m x d` points of the unit box, giving `batch x n x m`."""
    distances = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")  # a product would round short ones away
    r = (distances / length).clamp_max(LARGEST_EXPONENT)
    return (1 + r) * torch.exp(-r)


def roughened(smooth: Covariance, share: float, used: np.ndarray, length: float) -> Covariance:
    """A kernel plus this share of roughness in the inputs `used`."""
    columns = torch.from_numpy(np.flatnonzero(used))

    def between(a: Tensor, b: Tensor) -> Tensor:
        return smooth.between(a, b) + share * rough_correlation(a[..., columns], b[..., columns], length)

    return Covariance(between, lambda a: smooth.diagonal(a) + share)


def shared_roughness(u: Array, used: np.ndarray, length: float) -> Array:
    """The `n x n` correlations of `n x d` points without the diagonal, which a system adds as its noise."""
    points = torch.from_numpy(u[:, np.flatnonzero(used)])
    return rough_correlation(points, points, length).fill_diagonal_(0.0).numpy()


def unshared_length(u: Array) -> float:
    """The usual length; or if two of `n x d` points are closer than that, one at which they are independent."""
    closest = pdist(u).min(initial=np.inf)
    return ROUGH_LENGTH if closest > ROUGH_LENGTH else max(float(closest), SAME_DESIGN) / ROUGH_REACH


def rough_length(system: KrigingSystem, hyper: Hyperparameters, used: np.ndarray) -> float:
    """The most likely length of the roughness that `hyper` has as noise. Only close rows can show it to be short."""
    shortest = unshared_length(system.u[:, np.flatnonzero(used)])
    if shortest == ROUGH_LENGTH:
        return ROUGH_LENGTH
    R = hyper.matrix(system.u)
    losses = {}
    # At the shortest length all rows are independent, as they were in the fit.
    for length in np.geomspace(ROUGH_LENGTH, shortest, ROUGH_LENGTHS_TRIED).tolist():
        with suppress(NotPSDError):  # this length is too long for these rows; the others remain
            rough = R + hyper.noise * shared_roughness(system.u, used, length)
            losses[length] = system.profile(hyper, "restricted", steps=0, R=rough).loss
    return min(losses, key=losses.__getitem__)
