"""The joint kriging system of all outputs.

Row `a` is output `s[a]` at the input `u[a]`. With `R_k` the `n x n` correlation matrix of latent process `k`,

    y ~ N(H c, K),    K[a, b] = sum_k Q[s[a], k] Q[s[b], k] R_k[a, b] + diag(jitter)[a, b]

`Rs` lists the `R_k`, and `dQ` is the `m x m x r` derivative of `Q` in the raw loadings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression, training_nugget
from mfbo.kernels._coupling import Coupling


@dataclass(frozen=True)
class LMCHyperparameters:
    """What a fit decides.

    Attributes:
        families: The kernels of the `m` latent processes.
        thetas: Their `m x d` log lengthscales.
        raw_loadings: The `r` parameters of the coupling.
        noise: The `m` noise variances of the outputs. One that is zero is not fitted.
    """

    families: Sequence[Family]
    thetas: Array
    raw_loadings: Array
    noise: Array


@dataclass(frozen=True)
class LMCSystem:
    """The data and the structure.

    Attributes:
        u: `n x d` inputs in the centred unit box.
        s, y, known: The `n` output indices, values and known noise variances.
        H: The `n x p` regressors of all trends.
        prior: Of their coefficients `c`.
        bayesian: Whether the loadings have priors and `c` is integrated out. If not, the fit is by maximum likelihood.
    """

    coupling: Coupling
    u: Array
    s: np.ndarray
    y: Array
    known: Array
    H: Array
    prior: Prior
    bayesian: bool

    @cached_property
    def members(self) -> Array:
        """The `n x m` indicator of each row's output."""
        return np.eye(self.coupling.count)[self.s]

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows of each output."""
        return np.bincount(self.s, minlength=self.coupling.count)

    def loadings(self, raw_loadings: Array) -> Array:
        """`Q`."""
        return self.coupling.loadings(torch.from_numpy(raw_loadings)).numpy()

    def jacobian(self, raw_loadings: Array) -> Array:
        """`dQ`."""
        return torch.autograd.functional.jacobian(self.coupling.loadings, torch.from_numpy(raw_loadings)).numpy()

    def correlations(self, hyper: LMCHyperparameters) -> list[Array]:
        """`Rs`."""
        return [family.matrix(self.u, theta)[0] for family, theta in zip(hyper.families, hyper.thetas, strict=True)]

    def jitter(self, Q: Array, noise: Array) -> Array:
        """Each row's fitted noise, nugget and known noise."""
        nuggets = training_nugget(None, len(self.y)) * np.square(Q).sum(1)
        return (noise + nuggets)[self.s] + self.known

    def covariance(self, Rs: Sequence[Array], Q: Array, noise: Array) -> Array:
        """`K`."""
        K = np.diag(self.jitter(Q, noise))
        for R, loading in zip(Rs, Q[self.s].T, strict=True):
            K += R * loading * loading[:, None]
        return K

    def solve(self, Rs: Sequence[Array], Q: Array, noise: Array) -> Regression:
        return Regression(self.covariance(Rs, Q, noise), self.H, self.y, self.prior)

    def sensitivities(self, Rs: Sequence[Array], Q: Array, dQ: Array, weights: Array) -> Array:
        """The `n x r` derivative of `K @ weights` in the raw loadings, with the `n` kriging weights held."""
        total = np.zeros((len(weights), dQ.shape[-1]))
        for k, R in enumerate(Rs):
            loading = Q[self.s, k, None]
            derivative = dQ[self.s, k]
            total += derivative * (R @ (loading * weights[:, None])) + loading * (R @ (derivative * weights[:, None]))
        return total
