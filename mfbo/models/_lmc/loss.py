"""Minus the log posterior of the hyperparameters, with its gradient, and a local search on it.

The loss is the restricted likelihood's, plus the priors on the lengthscales and on the loadings. Its derivative in `Q`
is in closed form, and autograd carries that on to the raw loadings.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from mfbo._hierarchy.priors import weak_shape, weak_squares
from mfbo._kriging.correlations import Array
from mfbo._kriging.optimiser import minimise
from mfbo._kriging.regression import training_nugget
from mfbo.models._lmc.constants import (
    FREE_LOG_SCALE,
    LOG_NOISE_BOUNDS,
    MAX_LOG_SCALE,
    ROWS_FOR_A_SLOPE,
    SLOPE_STD,
    STEP_IN_STANDARD_ERRORS,
    TOLERANCE,
)
from mfbo.models._lmc.system import LMCHyperparameters, LMCSystem


class LMCFit(NamedTuple):
    hyper: LMCHyperparameters
    loss: float


def loadings_penalty(system: LMCSystem, log_scales: Tensor, Q: Tensor) -> Tensor:
    """Minus the log prior: the AR1 model's, on what each output adds to the earlier ones and on its slopes on them."""
    excess = (log_scales.abs() - FREE_LOG_SCALE).clamp_min(0)
    if not system.bayesian:
        return excess @ excess / 2
    factor = torch.linalg.qr(Q.mT).R.mT  # the Cholesky factor of Q Q' up to signs, without squaring the condition
    added_variances = factor.diagonal().square()
    shapes = torch.tensor([weak_shape(rows) for rows in system.counts.tolist()])
    squares = torch.tensor([weak_squares(rows) for rows in system.counts.tolist()])
    of_variances = (shapes * added_variances.log() + squares / (2 * added_variances)).sum()

    slopes = (factor / factor.diagonal()).tril(-1)
    too_few_rows = torch.from_numpy(system.counts < ROWS_FOR_A_SLOPE).unsqueeze(-1)
    scores = torch.where(too_few_rows, slopes - 1, slopes / SLOPE_STD).tril(-1)
    return of_variances + (scores.square().sum() + excess @ excess) / 2


class LMCLoss:
    """The loss at a point: `r` steps from the start's raw loadings, the log noises, and the free log lengthscales."""

    def __init__(self, system: LMCSystem, start: LMCHyperparameters, fit_lengthscales: bool = True) -> None:
        self._system = system
        self._start = start
        self._Rs = system.correlations(start)
        self._free = [k for k, family in enumerate(start.families) if fit_lengthscales and not family.fixed]
        self._noisy = np.flatnonzero(start.noise)
        self._steps = self._unit_steps()
        size = len(start.raw_loadings)
        self.origin = np.r_[np.zeros(size), np.log(start.noise[self._noisy]), start.thetas[self._free].ravel()]
        bounds = [(-np.inf, np.inf)] * size + [LOG_NOISE_BOUNDS] * len(self._noisy)
        self._bounds = np.vstack([bounds, *(start.families[k].bounds for k in self._free)])

    def _unit_steps(self) -> Array:
        """`r x r`. Strongly related outputs fix some couplings to many digits, so steps follow the standard errors."""
        system, start = self._system, self._start
        Q = system.loadings(start.raw_loadings)
        precision, weights = system.solve(self._Rs, Q, start.noise).projection()
        sensitivities = system.sensitivities(self._Rs, Q, system.jacobian(start.raw_loadings), weights)
        average_information = sensitivities.T @ precision @ sensitivities / 2
        curvatures, directions = np.linalg.eigh(average_information)
        return directions / np.sqrt(1 + curvatures.clip(0) / STEP_IN_STANDARD_ERRORS**2)

    def hyper_at(self, point: Array) -> LMCHyperparameters:
        start = self._start
        steps, log_noise, free_thetas = np.split(point, np.cumsum([len(start.raw_loadings), len(self._noisy)]))
        thetas = start.thetas.copy()
        thetas[self._free] = free_thetas.reshape(-1, thetas.shape[1])
        noise = start.noise.copy()
        noise[self._noisy] = np.exp(log_noise)
        return replace(start, thetas=thetas, raw_loadings=start.raw_loadings + self._steps @ steps, noise=noise)

    @torch.enable_grad()
    def __call__(self, point: Array) -> tuple[float, Array]:
        system = self._system
        hyper = self.hyper_at(point)
        if np.abs(hyper.raw_loadings[: system.coupling.count]).max() > MAX_LOG_SCALE:
            raise NotPSDError("A scale has run out of the range of floating-point numbers.")
        raw_loadings = torch.tensor(hyper.raw_loadings, requires_grad=True)
        loadings = system.coupling.loadings(raw_loadings)
        penalty = loadings_penalty(system, raw_loadings[: system.coupling.count], loadings)
        if not penalty.isfinite():
            raise NotPSDError("The covariance between the outputs is singular.")

        Q = loadings.detach().numpy()
        Rs, pullbacks = list(self._Rs), {}
        for k in self._free:
            Rs[k], pullbacks[k] = hyper.families[k].matrix(system.u, hyper.thetas[k])
        regression = system.solve(Rs, Q, hyper.noise)
        loss = regression.loss(1.0, restricted=system.bayesian) + penalty.item()

        # Each `by_...` is the derivative of the loss in that quantity.
        by_K = regression.slope(1.0, restricted=system.bayesian)
        by_K_symmetric = by_K + by_K.T
        by_noise = by_K.diagonal() @ system.members
        by_Q = 2 * training_nugget(None, len(by_K)) * by_noise[:, None] * Q  # the nugget grows with the loadings
        by_thetas = []
        for k, loading in enumerate(Q[system.s].T):
            by_Q[:, k] += (by_K_symmetric * Rs[k]) @ loading @ system.members
            prior_loss, prior_gradient = hyper.families[k].penalty(hyper.thetas[k])
            loss += prior_loss
            if k in pullbacks:
                by_thetas.append(pullbacks[k](by_K * loading * loading[:, None]) + prior_gradient)
        (by_raw,) = torch.autograd.grad(penalty + (loadings * torch.from_numpy(by_Q)).sum(), raw_loadings)
        return loss, np.concatenate([by_raw.numpy() @ self._steps, (hyper.noise * by_noise)[self._noisy], *by_thetas])

    def run(self, evaluations: int) -> LMCFit:
        point, loss = minimise(self, self.origin, self._bounds, TOLERANCE, evaluations)
        return LMCFit(self.hyper_at(point), loss)
