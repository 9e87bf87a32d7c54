"""An AR1 fit, restated as a starting point for a structure in which couplings feed back.

Such a structure comes close to an AR1 model only in a narrow mode, where the couplings balance scales that may differ a
thousandfold. A search from equal scales does not find it.

`stds` are the `m` standard deviations of what each AR1 level adds to the one below, and `rho` its `m - 1` factors.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch

from mfbo._kriging.correlations import Array
from mfbo.kernels._coupling import Coupling
from mfbo.models._lmc.constants import SHARE_OF_LIMIT
from mfbo.models._lmc.system import LMCHyperparameters


def feedback_start(coupling: Coupling, ar1: LMCHyperparameters, rho: Sequence[float]) -> LMCHyperparameters:
    """The point of a symmetric or cyclic structure that imitates an AR1 fit."""
    stds = np.exp(ar1.raw_loadings[: coupling.count])
    if not coupling.symmetric:
        return replace(ar1, raw_loadings=_forward_edges_only(coupling, stds, rho))
    scales, P, leaks = _symmetric_form(_ar1_loadings(stds, rho))
    couplings = [P[edge] for edge in coupling.edges]
    return replace(ar1, thetas=_absorbing_thetas(ar1, leaks), raw_loadings=np.r_[np.log(scales), couplings])


def _ar1_loadings(stds: Array, rho: Sequence[float]) -> Array:
    """The `m x m` lower triangular loadings of the levels on the processes that they add."""
    loadings = np.diag(stds)
    for level, factor in enumerate(rho, start=1):
        loadings[level] += factor * loadings[level - 1]
    return loadings


def _symmetric_form(lower: Array) -> tuple[Array, Array, Array]:
    """Solve `diag(scales) P = lower leaks` for `m x m` lower triangular loadings with a positive diagonal.

    The outputs then have the AR1 fit's rho, and what level `k` adds is latent process `k` plus `leaks[k, j]` times
    each later one. With `P = F diag(pivots) F'` for a unit lower triangular `F`, `leaks` is `F'`, and the unit diagonal
    of `P` gives a quadratic equation for each scale in turn.

    Returns:
        The `m` scales, the symmetric `m x m` matrix `P`, and the unit upper triangular `m x m` leaks.
    """
    count = len(lower)
    scales, pivots = np.zeros((2, count))
    F = np.eye(count)
    for i in range(count):
        own = lower[i, i]
        inherited = np.sum(lower[i, :i] ** 2 / pivots[:i])
        scales[i] = own / 2 + np.sqrt(own**2 / 4 + inherited)
        pivots[i] = own / scales[i]
        F[i, :i] = lower[i, :i] / (scales[i] * pivots[:i])
    return scales, (F * pivots) @ F.T, F.T


def _absorbing_thetas(ar1: LMCHyperparameters, leaks: Array) -> Array:
    """The `m x d` log lengthscales with which each latent process can cancel the later ones that leak into it."""
    thetas = ar1.thetas.copy()
    for k, family in reversed(list(enumerate(ar1.families))):
        # A slope's variance goes as one over the squared lengthscale, and those of independent processes add.
        slope_variances = leaks[k] ** 2 @ np.exp(-2 * thetas)
        shortened = np.clip(-np.log(slope_variances) / 2, *family.bounds.T)
        thetas[k] = np.where(family.free, shortened, thetas[k])
    return thetas


def _forward_edges_only(coupling: Coupling, stds: Array, rho: Sequence[float]) -> Array:
    """A graph's raw loadings when each edge to the next level carries its rho. Of tied edges, the first decides."""
    scales = stds.copy()
    limits = dict(zip(coupling.names, coupling.limits, strict=True))
    found: dict[Hashable, float] = {}
    for source, factor in enumerate(rho):
        target = source + 1
        name = coupling.labels.get((source, target))
        if name is None or name in found:
            continue
        inherited = factor * scales[source]
        # Too large a scale costs a few nats, and a wrong rho far more.
        scales[target] = max(scales[target], abs(inherited) / (SHARE_OF_LIMIT * limits[name]))
        found[name] = inherited / scales[target]
    coefficients = np.array([found.get(name, 0.0) for name in coupling.names])
    return coupling.parameters(torch.from_numpy(scales), torch.from_numpy(coefficients)).numpy()
