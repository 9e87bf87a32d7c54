"""The posterior of the outputs and of the latent processes."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from mfbo._kriging.correlations import MATERN52
from mfbo._kriging.dense import Dense
from mfbo._kriging.families import Stationary
from mfbo._kriging.paths import Field
from mfbo._kriging.process import Kriging, outer
from mfbo._kriging.regression import Prior, Regression, later_nugget, solve_lower
from mfbo.models._lmc.system import Hyper, System

OWN_VARIANCES = (1.5, 1.5, 12.5, 3.75)
"""Of the independent process that an output with 0 to 3 rows gets where couplings feed back, in standardised units."""

Regressors = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps designs and fidelities to inputs in the unit box, and to the regressors of all trends."""


class Mixture(Dense):
    """Fidelities below `m` are the outputs, and `m + k` is latent process `k`.

    With `universal`, the couplings' uncertainty enters to first order: the derivative of the prediction in each
    parameter is one more regressor, whose coefficient is estimated at zero.
    """

    def __init__(self, system: System, hyper: Hyper, regressors: Regressors, x: Tensor, universal: bool) -> None:
        Rs, Q, count = system.correlations(hyper), system.loadings(hyper.mixing), system.coupling.count
        dQ = system.jacobian(hyper.mixing)[..., : None if universal else 0]
        self._latents = [family.at(theta) for family, theta in zip(hyper.families, hyper.thetas, strict=True)]
        scarce = system.counts < len(OWN_VARIANCES)
        for output in np.flatnonzero(scarce) if universal and system.coupling.feeds_back and not system.plain else ():
            # Other outputs fix this one's latent processes, and its own few rows cannot show that they do not suit it.
            family = Stationary(MATERN52, system.u.shape[1])
            Rs.append(family.matrix(system.u, family.start - np.log(2))[0])
            self._latents.append(family.at(family.start - np.log(2)))
            own = np.eye(count)[output] * np.sqrt(OWN_VARIANCES[int(system.counts[output])])
            Q, dQ = np.column_stack([Q, own]), np.pad(dQ, [(0, 0), (0, 1), (0, 0)])
        self.x, self.s, self._u, self._regressors = (
            x,
            torch.from_numpy(system.s),
            torch.from_numpy(system.u),
            regressors,
        )
        self.jitter = torch.from_numpy(system.jitter(Q, hyper.noise))
        self._Q = torch.from_numpy(np.vstack([Q, np.eye(*Q.shape)]))
        usual = hyper.noise + system.known @ system.members / system.counts.clip(1)
        self._noise = torch.from_numpy(np.r_[usual, np.zeros(count)])
        self._nugget = torch.tensor(
            [later_nugget(None, len(x), v) for v in self._Q.square().sum(1).tolist()], dtype=x.dtype
        )
        self.regression = system.solve(Rs, Q, hyper.noise)
        weights, size = solve_lower(self.regression.factor, self.regression.residual, transposed=True), dQ.shape[-1]
        self._dQ = torch.from_numpy(np.vstack([dQ, np.zeros_like(dQ)]))
        # For each latent process: its share of the kriging weights, and then that share's derivatives.
        self._shares = torch.from_numpy(np.dstack([Q, dQ])[system.s] * weights[:, None, None]).unbind(1)
        if not universal:
            self.kriging = Kriging.of(self.regression, 1.0).uncertain_in(0)
            return
        H = np.column_stack([system.H, system.sensitivities(Rs, Q, dQ, weights)])
        precision = np.eye(size) * (1 + 1e-12 * np.square(solve_lower(self.regression.factor, H[:, -size:])).sum(0))
        prior = Prior(np.zeros(H.shape[1]), block_diag(system.prior.precision, precision))
        self.kriging = Kriging.of(
            Regression(system.covariance(Rs, Q, hyper.noise), H, system.y, prior, np.zeros(size)), 1.0
        )

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        u1, u2, q1, q2 = self._regressors(x1, s1)[0], self._regressors(x2, s2)[0], self._Q[s1], self._Q[s2]
        terms = [outer(q1[..., k], q2[..., k]) * latent.between(u1, u2) for k, latent in enumerate(self._latents)]
        return sum(terms[1:], terms[0])

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self._Q[s].square().sum(-1)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        (u, trends), q, dq = self._regressors(x, s), self._Q[s], self._dQ[s]
        cross = moves = x.new_zeros(())
        for k, (latent, shares) in enumerate(zip(self._latents, self._shares, strict=True)):
            R = latent.between(u, self._u)
            cross, weighted = cross + outer(q[..., k], self._Q[self.s, k]) * R, R @ shares
            moves = moves + dq[..., k, :] * weighted[..., :1] + q[..., k, None] * weighted[..., 1:]
        return cross, torch.cat([trends, moves], dim=-1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._noise[s]

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self._nugget[s]

    def field(self, shape: torch.Size) -> Field:
        draws = [latent.draw(shape) for latent in self._latents]

        def values(x: Tensor, s: Tensor) -> Tensor:
            u = self._regressors(x, s)[0]
            return (torch.stack([draw(u) for draw in draws], dim=-1) * self._Q[s]).sum(-1)

        return values
