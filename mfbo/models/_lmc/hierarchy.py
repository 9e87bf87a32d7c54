"""An AR1 fit, restated as a starting point for a structure in which couplings feed back.

Such a structure comes close to a hierarchy only in a narrow mode, where the couplings balance scales that may differ a
thousandfold. A search from equal scales does not find it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch

from mfbo._kriging.correlations import Array
from mfbo.kernels._coupling import Coupling
from mfbo.models._lmc.system import Hyper

SHARE_OF_LIMIT = 0.9
"""How near to its limit a coefficient on a cycle may start. At the limit, its gradient vanishes."""


def hierarchy_start(coupling: Coupling, chain: Hyper, rho: Sequence[float]) -> Hyper:
    """The point of a symmetric or cyclic structure that imitates an AR1 fit.

    Args:
        coupling: The structure, over `m` outputs.
        chain: The kernel, the log scale and the noise of what each level of that fit adds to the one below.
        rho: Its `m - 1` scale factors.
    """
    deviations = np.exp(chain.mixing[: coupling.count])
    if not coupling.symmetric:
        return replace(chain, mixing=_without_feedback(coupling, deviations, rho))
    scales, P, leaks = symmetric_form(_chain_loadings(deviations, rho))
    couplings = [P[edge] for edge in coupling.edges]
    return replace(chain, thetas=_absorbing_ranges(chain, leaks), mixing=np.r_[np.log(scales), couplings])


def _chain_loadings(deviations: Array, rho: Sequence[float]) -> Array:
    """The `m x m` lower triangular loadings of the levels on the processes that they add."""
    loadings = np.diag(deviations)
    for level, factor in enumerate(rho, start=1):
        loadings[level] += factor * loadings[level - 1]
    return loadings


def symmetric_form(lower: Array) -> tuple[Array, Array, Array]:
    """Solve `diag(scales) P = lower leaks` for `m x m` lower triangular loadings with a positive diagonal.

    The outputs then have the hierarchy's scale factors, and what level `k` adds is latent process `k` plus
    `leaks[k, j]` times each later one. With `P = F diag(pivots) F'` for a unit lower triangular `F`, `leaks` is `F'`,
    and the unit diagonal of `P` gives a quadratic equation for each scale in turn.

    Returns:
        The `m` scales, the symmetric `m x m` matrix `P`, and the unit upper triangular `m x m` leaks.
    """
    count = len(lower)
    scales, pivots, F = np.zeros(count), np.zeros(count), np.eye(count)
    for i in range(count):
        own = lower[i, i]
        inherited = np.sum(lower[i, :i] ** 2 / pivots[:i])
        scales[i] = own / 2 + np.sqrt(own**2 / 4 + inherited)
        pivots[i] = own / scales[i]
        F[i, :i] = lower[i, :i] / (scales[i] * pivots[:i])
    return scales, (F * pivots) @ F.T, F.T


def _absorbing_ranges(chain: Hyper, leaks: Array) -> Array:
    """The `m x d` log ranges with which each latent process can also cancel the later ones that leak into its level."""
    thetas = chain.thetas.copy()
    for k, family in reversed(list(enumerate(chain.families))):
        # A slope's variance goes as one over the squared range, and those of independent processes add.
        slope_variances = leaks[k] ** 2 @ np.exp(-2 * thetas)
        shortened = np.clip(-np.log(slope_variances) / 2, *family.bounds.T)
        thetas[k] = np.where(family.free, shortened, thetas[k])
    return thetas


def _without_feedback(coupling: Coupling, deviations: Array, rho: Sequence[float]) -> Array:
    """A graph's parameters when each edge to the next level carries its rho. Of tied edges, the first decides."""
    scales = deviations.copy()
    limits = dict(zip(coupling.names, coupling.limits, strict=True))
    found: dict[Hashable, float] = {}
    for source, factor in enumerate(rho):
        name = coupling.labels.get((source, source + 1))
        if name is None or name in found:
            continue
        inherited = factor * scales[source]
        # Too large a scale costs a few nats, and a wrong rho far more.
        scales[source + 1] = max(scales[source + 1], abs(inherited) / (SHARE_OF_LIMIT * limits[name]))
        found[name] = inherited / scales[source + 1]
    coefficients = np.array([found.get(name, 0.0) for name in coupling.names])
    return coupling.parameters(torch.from_numpy(scales), torch.from_numpy(coefficients)).numpy()
