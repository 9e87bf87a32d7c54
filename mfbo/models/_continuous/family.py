"""The covariance of the target response and its vanishing errors, relative to the response's variance.

An input `u` is a design `x` in the unit box, and then its `k` distances `h`. With `size_j = h_j^p_j`,

    K(u, u') = gain(u) gain(u') R(x, x') + (1 + R_error(x, x')) sum_j std_j^2 size_j size'_j R_j(h_j, h'_j)

where `gain = 1 + sum_j gamma_j size_j`, and `R_j` is Matérn 5/2. `theta` has the `d` log lengthscales of `R`, the `d`
log ratios of `R_error`'s to those, and then `COLUMN_PRIORS`' four numbers for each column.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array, Correlation, Pullback
from mfbo._kriging.families import Covariance, Family, Stationary
from mfbo._kriging.paths import fourier, product_spectrum
from mfbo._kriging.process import outer
from mfbo._kriging.regression import training_nugget
from mfbo.models._continuous.constants import COLUMN_PRIORS, LOG_LENGTHSCALE_RATIO, TINY_DISTANCE

Vector = TypeVar("Vector", Array, Tensor)


class VanishingParameters(NamedTuple, Generic[Vector]):
    """`theta` by name, and without logarithms. The first two have `d` entries, and the others `k`."""

    lengthscales: Vector
    error_lengthscales: Vector
    powers: Vector
    stds: Vector
    fidelity_lengthscales: Vector
    shares: Vector


class Vanishing(Family):
    """The kernel over `dim` design inputs and `columns` distances."""

    shifts = Stationary.shifts

    def __init__(self, correlation: Correlation, dim: int, columns: int) -> None:
        self.name = correlation.name
        self._correlation = correlation
        self._dim = dim
        self._response = Stationary(correlation, dim)
        priors = [LOG_LENGTHSCALE_RATIO] * dim + [*COLUMN_PRIORS] * columns
        self._prior_means, self._prior_stds, bounds = map(np.array, zip(*priors, strict=True))
        self.start = np.r_[self._response.start, self._prior_means]
        self.bounds = np.vstack([self._response.bounds, bounds])
        self.scaled = np.arange(len(self.start)) < dim

    def unpack(self, theta: Array) -> VanishingParameters[Array]:
        dim = self._dim
        lengthscales = np.exp(theta[:dim])
        ratios = np.exp(theta[dim : 2 * dim])
        *logs, shares = theta[2 * dim :].reshape(-1, len(COLUMN_PRIORS)).T
        powers, stds, fidelity_lengthscales = map(np.exp, logs)
        return VanishingParameters(lengthscales, lengthscales * ratios, powers, stds, fidelity_lengthscales, shares)

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        at = self.unpack(theta)
        x = u[:, : self._dim]
        h = u[:, self._dim :].T
        R, pull_response = self._correlation.matrix(x / at.lengthscales)
        R_error, pull_error = self._correlation.matrix(x / at.error_lengthscales)
        in_fidelity = [MATERN52.matrix(h[j, :, None] / each) for j, each in enumerate(at.fidelity_lengthscales)]
        sizes = h ** at.powers[:, None]
        gain = 1 + at.shares @ sizes
        gains = np.outer(gain, gain)
        amplitudes = [np.outer(std, std) for std in at.stds[:, None] * sizes]
        errors = sum(amplitude * R_j for amplitude, (R_j, _) in zip(amplitudes, in_fidelity, strict=True))
        in_space = 1 + R_error

        def pullback(by_K: Array) -> Array:
            """Each `by_...` is the derivative of the loss in that quantity, or in its log where `theta` has that."""
            by_ratios = pull_error(by_K * errors)
            by_lengthscales = pull_response(by_K * gains) + by_ratios
            by_gains = by_K * R
            by_gain = by_gains @ gain + gain @ by_gains
            by_columns = []
            for j, (R_j, pull_fidelity) in enumerate(in_fidelity):
                by_R_j = by_K * in_space * amplitudes[j]
                by_log_amplitudes = by_R_j * R_j
                by_log_stds = by_log_amplitudes.sum(0) + by_log_amplitudes.sum(1)  # of each row
                by_log_sizes = by_log_stds + at.shares[j] * sizes[j] * by_gain
                log_sizes = at.powers[j] * np.log(np.where(h[j] > 0, h[j], 1.0))
                (by_fidelity_lengthscale,) = pull_fidelity(by_R_j)
                by_columns += [by_log_sizes @ log_sizes, by_log_stds.sum(), by_fidelity_lengthscale, by_gain @ sizes[j]]
            return np.r_[by_lengthscales, by_ratios, by_columns]

        K = gains * R + errors * in_space
        K.flat[:: len(K) + 1] *= 1 + training_nugget(None, len(K))  # the errors can dwarf the system's own nugget
        return K, pullback

    def penalty(self, theta: Array) -> tuple[float, Array]:
        loss, gradient = self._response.penalty(theta[: self._dim])
        scores = (theta[self._dim :] - self._prior_means) / self._prior_stds
        return loss + scores @ scores / 2, np.r_[gradient, scores / self._prior_stds]

    def precision(self) -> Array:
        return block_diag(self._response.precision(), np.diag(self._prior_stds**-2))

    def at(self, theta: Array) -> Covariance:
        kernel = _VanishingKernel(self._correlation, VanishingParameters(*map(torch.tensor, self.unpack(theta))))
        return Covariance(kernel.between, kernel.diagonal, kernel.draw)


class _VanishingKernel(NamedTuple):
    """The same kernel at fixed parameters, on `batch x q x (d+k)` tensors."""

    correlation: Correlation
    at: VanishingParameters[Tensor]

    def split(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The designs, the gains, the errors' standard deviations, and the distances over their lengthscales."""
        x, h = u.tensor_split([len(self.at.lengthscales)], dim=-1)
        sizes = torch.where(h > 0, h.clamp_min(TINY_DISTANCE) ** self.at.powers, 0.0)
        return x, 1 + sizes @ self.at.shares, self.at.stds * sizes, h / self.at.fidelity_lengthscales

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        x1, gain1, stds1, h1 = self.split(a)
        x2, gain2, stds2, h2 = self.split(b)
        R = self.correlation(x1 / self.at.lengthscales, x2 / self.at.lengthscales)
        R_error = self.correlation(x1 / self.at.error_lengthscales, x2 / self.at.error_lengthscales)
        errors = sum(
            outer(stds1[..., j], stds2[..., j]) * MATERN52(h1[..., j, None], h2[..., j, None])
            for j in range(len(self.at.powers))
        )
        return outer(gain1, gain2) * R + errors * (1 + R_error)

    def diagonal(self, u: Tensor) -> Tensor:
        _, gain, stds, _ = self.split(u)
        return gain.square() + 2 * stds.square().sum(-1)

    def draw(self, shape: torch.Size) -> Callable[[Tensor], Tensor]:
        response = fourier(*self.correlation.spectrum(len(self.at.lengthscales)), shape)
        constants = [fourier(*product_spectrum([1]), shape) for _ in self.at.powers]
        processes = [fourier(*self._error_spectrum(), shape) for _ in self.at.powers]

        def values(u: Tensor) -> Tensor:
            x, gain, stds, h = self.split(u)
            total = gain * response(x / self.at.lengthscales)
            for j, (constant, process) in enumerate(zip(constants, processes, strict=True)):
                h_j = h[..., j, None]
                error = constant(h_j) + process(torch.cat([x / self.at.error_lengthscales, h_j], dim=-1))
                total = total + stds[..., j] * error
            return total

        return values

    def _error_spectrum(self) -> tuple[Tensor, Tensor]:
        """The frequencies and weights of `R_error R_j`."""
        in_space, space_weights = self.correlation.spectrum(len(self.at.lengthscales))
        in_fidelity, fidelity_weights = MATERN52.spectrum(1)
        order = torch.randperm(len(in_fidelity))  # both are oversampled in the same order, and must be independent
        return torch.cat([in_space, in_fidelity[order]], dim=-1), space_weights * fidelity_weights[order]
