"""The covariance of a target response plus errors that vanish as powers of the distances from the target fidelity."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array, Correlation, Pullback
from mfbo._kriging.families import Covariance, Family, Stationary
from mfbo._kriging.paths import fourier, product_spectrum
from mfbo._kriging.process import outer
from mfbo._kriging.regression import training_nugget

# For each fidelity column: the log power; the error's log deviation at the furthest fidelity, relative to the
# response's; the log range over which its shape changes; and the share of the response itself that it adds.
CENTRE, WIDTH = np.array([np.log(1.3), np.log(0.3), np.log(4.0), 0.0]), np.array([0.5, 2.5, 1.2, 0.5])
BOUNDS = np.array([np.log([0.25, 5.0]), (-12.0, 6.0), np.log([0.1, 300.0]), (-5.0, 5.0)])
APART = 1.0
"""The prior deviation of the logs of the error's ranges around the response's."""


class Vanishing(Family):
    """Over `d` designs and `k` distances `h` from the target, which are one at the furthest.

    A value is `F(x) + sum_j h_j^p_j (gamma_j F(x) + D_j(x, h_j))`. Each `D_j` is a constant plus a process of the same
    variance, and changes slowly with `h_j`. `theta` is F's log ranges, the D's relative to them, and four numbers
    for each column.
    """

    shifts = Stationary.shifts

    def __init__(self, correlation: Correlation, dim: int, columns: int) -> None:
        self.name, self._correlation, self._dim = correlation.name, correlation, dim
        self._response = Stationary(correlation, dim)
        self._centre, self._width = (
            np.r_[np.zeros(dim), np.tile(CENTRE, columns)],
            np.r_[np.full(dim, APART), np.tile(WIDTH, columns)],
        )
        self.start = np.r_[self._response.start, self._centre]
        self.bounds = np.vstack([self._response.bounds, np.tile([-5.0, 6.0], (dim, 1)), np.tile(BOUNDS, (columns, 1))])
        self.scaled = np.arange(len(self.start)) < dim

    def parts(self, theta: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The response's ranges and the error's; then each column's power, deviation, range and share."""
        dim, (power, deviation, length, share) = self._dim, theta[2 * self._dim :].reshape(-1, 4).T
        ranges = np.exp(theta[:dim])
        return ranges, ranges * np.exp(theta[dim : 2 * dim]), np.exp(power), np.exp(deviation), np.exp(length), share

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        ranges, error_ranges, powers, deviations, lengths, shares = self.parts(theta)
        x, h = u[:, : self._dim], u[:, self._dim :].T
        (R, pull_response), (D, pull_error) = (
            self._correlation.matrix(x / ranges),
            self._correlation.matrix(x / error_ranges),
        )
        sizes, drifts = (
            h ** powers[:, None],
            [MATERN52.matrix(each[:, None] / length) for each, length in zip(h, lengths, strict=True)],
        )
        factor = 1 + shares @ sizes
        amplitudes = [np.outer(size, size) for size in deviations[:, None] * sizes]
        errors = sum(amplitude * drift for amplitude, (drift, _) in zip(amplitudes, drifts, strict=True))
        scaling, spatial = np.outer(factor, factor), 1 + D

        def pullback(slope: Array) -> Array:
            of_error, weighted = pull_error(slope * errors), slope * R
            of_factor, columns = weighted @ factor + factor @ weighted, []
            for j, (amplitude, (drift, pull_drift)) in enumerate(zip(amplitudes, drifts, strict=True)):
                own, logs = slope * spatial * amplitude, powers[j] * np.log(np.where(h[j] > 0, h[j], 1.0))
                by_row = (own * drift).sum(0) + (own * drift).sum(1)
                of_power = (by_row + shares[j] * sizes[j] * of_factor) @ logs
                columns += [of_power, by_row.sum(), pull_drift(own)[0], of_factor @ sizes[j]]
            return np.r_[pull_response(slope * scaling) + of_error, of_error, columns]

        K = scaling * R + errors * spatial
        K.flat[:: len(K) + 1] *= 1 + training_nugget(None, len(K))  # the errors can dwarf the system's own nugget
        return K, pullback

    def penalty(self, theta: Array) -> tuple[float, Array]:
        (cost, pull), scores = (
            self._response.penalty(theta[: self._dim]),
            (theta[self._dim :] - self._centre) / self._width,
        )
        return cost + scores @ scores / 2, np.r_[pull, scores / self._width]

    def precision(self) -> Array:
        return block_diag(self._response.precision(), np.diag(self._width**-2))

    def at(self, theta: Array) -> Covariance:
        ranges, error_ranges, powers, deviations, lengths, shares = map(
            torch.from_numpy, map(np.array, self.parts(theta))
        )
        dim, correlation = self._dim, self._correlation

        def split(u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The designs, the response's factor, the errors' deviations, and the distances over their ranges."""
            h = u[..., dim:]
            sizes = h.clamp_min(1e-12) ** powers * (h > 0)
            return u[..., :dim], 1 + sizes @ shares, deviations * sizes, h / lengths

        def between(a: Tensor, b: Tensor) -> Tensor:
            (x1, f1, e1, h1), (x2, f2, e2, h2) = split(a), split(b)
            errors = sum(
                outer(e1[..., j], e2[..., j]) * MATERN52(h1[..., j, None], h2[..., j, None]) for j in range(len(powers))
            )
            spatial = 1 + correlation(x1 / error_ranges, x2 / error_ranges)
            return outer(f1, f2) * correlation(x1 / ranges, x2 / ranges) + errors * spatial

        def diagonal(u: Tensor) -> Tensor:
            _, factor, errors, _ = split(u)
            return factor.square() + 2 * errors.square().sum(-1)

        def draw(shape: torch.Size) -> Callable[[Tensor], Tensor]:
            response = fourier(*correlation.spectrum(dim), shape)
            constants, fields = [fourier(*product_spectrum([1]), shape) for _ in powers], []
            for _ in powers:
                (in_space, weights), (in_fidelity, more) = correlation.spectrum(dim), MATERN52.spectrum(1)
                order = torch.randperm(len(more))
                fields.append(fourier(torch.cat([in_space, in_fidelity[order]], -1), weights * more[order], shape))

            def values(u: Tensor) -> Tensor:
                x, factor, errors, h = split(u)
                total = factor * response(x / ranges)
                for j, (constant, field) in enumerate(zip(constants, fields, strict=True)):
                    own = h[..., j, None]
                    total = total + errors[..., j] * (constant(own) + field(torch.cat([x / error_ranges, own], -1)))
                return total

            return values

        return Covariance(between, diagonal, draw)
