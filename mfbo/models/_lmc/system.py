"""The joint kriging system of all outputs, in standardised units, and its loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from mfbo._hierarchy.priors import weak_shape, weak_squares
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.regression import Prior, Regression, training_nugget
from mfbo._kriging.search import minimise
from mfbo.kernels._coupling import Coupling

LOG_NOISE_BOUNDS = (np.log(1e-12), np.log(10.0))


@dataclass(frozen=True)
class Hyper:
    """A kernel and `d` log ranges per latent process, the coupling's parameters, and a noise variance per output."""

    families: Sequence[Family]
    thetas: Array
    mixing: Array
    noise: Array


def _added(Q: Tensor) -> tuple[Tensor, Tensor]:
    """The `m` variances that the outputs add to the earlier ones, and their `m x m` slopes on what those added."""
    factor = torch.linalg.qr(Q.mT)[1].mT
    return factor.diagonal().square(), (factor / factor.diagonal()).tril(-1)


@dataclass(frozen=True)
class System:
    """`n` rows: inputs in the unit box, output indices, values, known noise variances and `n x p` trend regressors.

    With `plain`, the loss is minus the log likelihood itself: no prior, and the trends at their estimates.
    """

    coupling: Coupling
    u: Array
    s: np.ndarray
    y: Array
    known: Array
    H: Array
    prior: Prior
    plain: bool = False

    @cached_property
    def members(self) -> Array:
        """The `n x m` indicator of each row's output."""
        return np.eye(self.coupling.count)[self.s]

    @cached_property
    def counts(self) -> Array:
        return self.members.sum(0)

    def loadings(self, mixing: Array) -> Array:
        return self.coupling.loadings(torch.from_numpy(mixing)).numpy()

    def jitter(self, Q: Array, noise: Array) -> Array:
        return (noise + training_nugget(None, len(self.y)) * np.square(Q).sum(1))[self.s] + self.known

    def covariance(self, Rs: Sequence[Array], Q: Array, noise: Array) -> Array:
        K = np.diag(self.jitter(Q, noise))
        for R, q in zip(Rs, Q[self.s].T, strict=True):
            K += R * q * q[:, None]
        return K

    def solve(self, Rs: Sequence[Array], Q: Array, noise: Array) -> Regression:
        return Regression(self.covariance(Rs, Q, noise), self.H, self.y, self.prior)

    def correlations(self, hyper: Hyper) -> list[Array]:
        return [family.matrix(self.u, theta)[0] for family, theta in zip(hyper.families, hyper.thetas, strict=True)]

    def jacobian(self, mixing: Array) -> Array:
        """The `m x m x r` derivative of the loadings in the coupling's parameters."""
        return torch.autograd.functional.jacobian(self.coupling.loadings, torch.from_numpy(mixing)).numpy()

    def sensitivities(self, Rs: Sequence[Array], Q: Array, dQ: Array, weights: Array) -> Array:
        """The `n x r` derivative of the covariance in each parameter, times the kriging weights."""
        total = np.zeros((len(weights), dQ.shape[-1]))
        for k, R in enumerate(Rs):
            q, dq = Q[self.s, k, None], dQ[self.s, k]
            total += dq * (R @ (q * weights[:, None])) + q * (R @ (dq * weights[:, None]))
        return total

    def penalty(self, mixing: Tensor, Q: Tensor) -> Tensor:
        """The AR1 model's weak priors, on what each output adds to the earlier ones and on its regression on them."""
        rows = torch.from_numpy(self.counts)
        limits = (mixing[: len(rows)].abs() - 12).clamp_min(0)
        if self.plain:
            return limits @ limits / 2
        variances, slopes = _added(Q)
        tilt = torch.tensor([weak_shape(int(count)) for count in self.counts]) * variances.log()
        squares = torch.tensor([weak_squares(int(count)) for count in self.counts])
        unknown = (rows < 2).unsqueeze(-1) & torch.ones_like(slopes, dtype=torch.bool).tril(-1)
        deviations = torch.where(unknown, slopes - 1, slopes / 10)
        return (tilt + squares / (2 * variances)).sum() + (deviations.square().sum() + limits @ limits) / 2


class Search:
    """The loss in the coupling's parameters, the noise and, with `ranges`, the log ranges."""

    def __init__(self, system: System, start: Hyper, ranges: bool = True) -> None:
        self._system, self._start = system, start
        self._Rs = system.correlations(start)
        self._free = [k for k, family in enumerate(start.families) if ranges and not family.fixed]
        self._noisy = np.flatnonzero(start.noise)
        # Strongly related outputs fix some couplings to many digits, so the search moves in standard errors.
        Q = system.loadings(start.mixing)
        precision, weights = system.solve(self._Rs, Q, start.noise).projection()
        moves = system.sensitivities(self._Rs, Q, system.jacobian(start.mixing), weights)
        curvatures, directions = np.linalg.eigh(moves.T @ precision @ moves / 2)
        self._steps = directions / np.sqrt(1 + curvatures.clip(0) / 4)
        self.origin = np.r_[
            np.zeros(len(start.mixing)), np.log(start.noise[self._noisy]), start.thetas[self._free].ravel()
        ]
        bounds = [(-np.inf, np.inf)] * len(start.mixing) + [LOG_NOISE_BOUNDS] * len(self._noisy)
        self._bounds = np.vstack([bounds, *(start.families[k].bounds for k in self._free)])

    def _unpack(self, point: Array) -> Hyper:
        start = self._start
        steps, logs, ranges = np.split(point, np.cumsum([len(start.mixing), len(self._noisy)]))
        thetas, noise = start.thetas.copy(), start.noise.copy()
        thetas[self._free], noise[self._noisy] = ranges.reshape(-1, thetas.shape[1]), np.exp(logs)
        return replace(start, thetas=thetas, mixing=start.mixing + self._steps @ steps, noise=noise)

    @torch.enable_grad()
    def __call__(self, point: Array) -> tuple[float, Array]:
        system, hyper = self._system, self._unpack(point)
        mixing = torch.tensor(hyper.mixing, requires_grad=True)
        if np.abs(hyper.mixing[: system.coupling.count]).max() > 30:
            raise NotPSDError("A scale has run out of the range of floating-point numbers.")
        loadings = system.coupling.loadings(mixing)
        Q, penalty = loadings.detach().numpy(), system.penalty(mixing, loadings)
        if not penalty.isfinite():
            raise NotPSDError("The covariance between the outputs is singular.")
        Rs, pullbacks = list(self._Rs), {}
        for k in self._free:
            Rs[k], pullbacks[k] = hyper.families[k].matrix(system.u, hyper.thetas[k])
        regression = system.solve(Rs, Q, hyper.noise)
        loss, slope = regression.loss(1.0, not system.plain) + penalty.item(), regression.slope(1.0, not system.plain)
        both, per_output = slope + slope.T, slope.diagonal() @ system.members
        dQ, ranges = 2 * training_nugget(None, len(slope)) * per_output[:, None] * Q, []
        for k, (family, q) in enumerate(zip(hyper.families, Q[system.s].T, strict=True)):
            dQ[:, k] += (both * Rs[k]) @ q @ system.members
            cost, pull = family.penalty(hyper.thetas[k])
            loss += cost
            if k in pullbacks:
                ranges.append(pullbacks[k](slope * q * q[:, None]) + pull)
        (through,) = torch.autograd.grad(penalty + (loadings * torch.from_numpy(dQ)).sum(), mixing)
        return loss, np.concatenate([through.numpy() @ self._steps, (hyper.noise * per_output)[self._noisy], *ranges])

    def run(self, tolerance: float, evaluations: int) -> tuple[Hyper, float]:
        point, loss = minimise(self, self.origin, self._bounds, tolerance, evaluations)
        return self._unpack(point), loss
