"""The posterior of the outputs and of the latent processes. Fidelity `i < m` is output `i`, and `m + k` is `U_k`.

With `universal`, the uncertainty of the raw loadings enters to first order: the derivative of the prediction in each
is one more regressor, whose coefficient has a standard normal prior and is estimated at zero.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.dense import Dense
from mfbo._kriging.families import Stationary
from mfbo._kriging.paths import Field
from mfbo._kriging.process import Kriging, outer
from mfbo._kriging.regression import Prior, Regression, later_nugget, solve_lower
from mfbo.models._lmc.constants import LOADING_JITTER, OWN_LENGTHSCALE_RATIO, OWN_VARIANCES
from mfbo.models._lmc.system import LMCHyperparameters, LMCSystem

Features = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps designs and fidelities to `batch x q x d` inputs in the unit box, and to `batch x q x p` trend regressors."""


class LMCProcess(Dense):
    """The posterior given the system's rows, whose `n x d` designs in the user's units are `x`.

    Attributes:
        regression: The solved system, with the loadings taken as known.
    """

    def __init__(
        self, system: LMCSystem, hyper: LMCHyperparameters, features: Features, x: Tensor, universal: bool
    ) -> None:
        self.x = x
        self.s = torch.from_numpy(system.s)
        self._u = torch.from_numpy(system.u)
        self._features = features
        self._latents = [family.at(theta) for family, theta in zip(hyper.families, hyper.thetas, strict=True)]
        count = system.coupling.count
        Rs = system.correlations(hyper)
        Q = system.loadings(hyper.raw_loadings)
        dQ = system.jacobian(hyper.raw_loadings) if universal else np.zeros((count, count, 0))

        if universal and system.bayesian and system.coupling.feeds_back:
            # Other outputs fix all latent processes, and a few rows cannot show that those do not suit this one.
            for output in np.flatnonzero(system.counts < len(OWN_VARIANCES)):
                family = Stationary(MATERN52, system.u.shape[1])
                theta = family.start - np.log(OWN_LENGTHSCALE_RATIO)
                self._latents.append(family.at(theta))
                Rs.append(family.matrix(system.u, theta)[0])
                Q = np.column_stack([Q, np.eye(count)[output] * np.sqrt(OWN_VARIANCES[system.counts[output]])])
                dQ = np.pad(dQ, [(0, 0), (0, 1), (0, 0)])

        # These have a row for each of the `2 m` fidelities.
        self._Q = torch.from_numpy(np.vstack([Q, np.eye(*Q.shape)]))
        self._dQ = torch.from_numpy(np.vstack([dQ, np.zeros_like(dQ)]))
        mean_known_noise = system.known @ system.members / system.counts.clip(1)
        self._noise = torch.from_numpy(np.r_[hyper.noise + mean_known_noise, np.zeros(count)])
        self._nugget = later_nugget(None, len(x), self._Q.square().sum(1))

        self.jitter = torch.from_numpy(system.jitter(Q, hyper.noise))
        self.regression = system.solve(Rs, Q, hyper.noise)
        weights = solve_lower(self.regression.factor, self.regression.residual, transposed=True)
        # For each latent process, `n x (1 + r)`: the kriging weights times its loadings, and times their derivatives.
        self._loaded_weights = torch.from_numpy(np.dstack([Q, dQ])[system.s] * weights[:, None, None]).unbind(1)
        if universal:
            K = system.covariance(Rs, Q, hyper.noise)
            self.kriging = self._with_uncertain_loadings(system, K, system.sensitivities(Rs, Q, dQ, weights))
        else:
            self.kriging = Kriging.of(self.regression, 1.0).uncertain_in(0)

    def _with_uncertain_loadings(self, system: LMCSystem, K: Array, sensitivities: Array) -> Kriging:
        information = np.square(solve_lower(self.regression.factor, sensitivities)).sum(0)
        precision = block_diag(system.prior.precision, np.diag(1 + LOADING_JITTER * information))
        prior = Prior(np.zeros(len(precision)), precision)
        H = np.column_stack([system.H, sensitivities])
        return Kriging.of(Regression(K, H, system.y, prior, pinned=np.zeros_like(information)), 1.0)

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        u1, u2 = self._features(x1, s1)[0], self._features(x2, s2)[0]
        Q1, Q2 = self._Q[s1], self._Q[s2]
        terms = [outer(Q1[..., k], Q2[..., k]) * latent.between(u1, u2) for k, latent in enumerate(self._latents)]
        return sum(terms[1:], terms[0])

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self._Q[s].square().sum(-1)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        u, trends = self._features(x, s)
        Q, dQ = self._Q[s], self._dQ[s]
        cross = sensitivities = x.new_zeros(())
        for k, latent in enumerate(self._latents):
            R = latent.between(u, self._u)
            cross = cross + outer(Q[..., k], self._Q[self.s, k]) * R
            loaded = R @ self._loaded_weights[k]
            sensitivities = sensitivities + dQ[..., k, :] * loaded[..., :1] + Q[..., k, None] * loaded[..., 1:]
        return cross, torch.cat([trends, sensitivities], dim=-1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._noise[s]

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self._nugget[s]

    def field(self, shape: torch.Size) -> Field:
        draws = [latent.draw(shape) for latent in self._latents]

        def values(x: Tensor, s: Tensor) -> Tensor:
            u, _ = self._features(x, s)
            return (torch.stack([draw(u) for draw in draws], dim=-1) * self._Q[s]).sum(-1)

        return values
