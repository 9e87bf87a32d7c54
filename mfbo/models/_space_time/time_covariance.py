"""The covariance of one run's error over time, with log parameters `phi` and a normal prior on them.

Outputs are standardised, and the times `t` are in units of the settling time.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import Array
from mfbo._kriging.paths import FEATURES, Field, fourier, normal, product_spectrum
from mfbo.kernels._space_time import CONVERGED, error_std, running_mean_covariance, time_correlation
from mfbo.models._space_time import constants

PHI_SIZE = len(constants.SOLVER_PRIOR)


def scaled_time(t: Tensor, settling: float) -> Tensor:
    """The user's times in units of the settling time."""
    return torch.where(t < CONVERGED, t / settling, CONVERGED)


class TimeCovariance(ABC):
    """`phi[0]` is the error's log std at time 1.

    Args:
        prior: `PHI_SIZE x 4`: each parameter's median, the std of its logarithm, and its two bounds.

    Attributes:
        prior_mean, prior_std: Of `phi`.
        bounds: `PHI_SIZE x 2`; equal bounds hold a parameter.
        start: The prior mean, within the bounds.
        independent_runs: Whether the errors of different runs are independent.
    """

    independent_runs: bool

    def __init__(self, prior: Array) -> None:
        medians, self.prior_std, lower, upper = prior.T.copy()
        self.prior_mean = np.log(medians)
        self.bounds = np.log(np.column_stack([lower, upper]))
        self.start = self.prior_mean.clip(*self.bounds.T)

    @abstractmethod
    def __call__(self, phi: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        """The covariance at times that broadcast against each other."""

    @abstractmethod
    def noise(self, phi: Tensor, t: Tensor) -> Tensor:
        """The variance that an observation has on top."""

    @abstractmethod
    def in_user_units(self, phi: Tensor, settling: float, scale: float) -> dict[str, float]:
        """The public kernel's parameters by name."""

    @abstractmethod
    def field(self, phi: Tensor, dim: int, common_share: float, shape: torch.Size) -> Field:
        """Random errors, as functions of designs in units of the error's lengthscales, and of time."""

    def penalty(self, phi: Tensor) -> Tensor:
        """Minus the log prior, up to a constant."""
        scores = (phi - torch.from_numpy(self.prior_mean)) / torch.from_numpy(self.prior_std)
        return scores.square().sum() / 2


class _SolverParameters(NamedTuple):
    """`SpaceTimeKernel`'s, and the nugget as a share of the error's variance."""

    sigma: Tensor
    alpha: Tensor
    power: Tensor
    floor: Tensor
    zeta: Tensor
    eta: Tensor
    nugget: Tensor

    @classmethod
    def of(cls, phi: Tensor, has_floor: bool) -> "_SolverParameters":
        std_at_one, log_fall, power, lengthscale_at_one, bend, nugget, floor = phi.exp().unbind()
        zeta = lengthscale_at_one * bend / (1 + bend) ** 2
        sigma = std_at_one * log_fall.exp()
        alpha = log_fall ** (1 / power)
        return cls(sigma, alpha, power, floor if has_floor else torch.zeros_like(floor), zeta, zeta * bend, nugget)

    def std(self, t: Tensor) -> Tensor:
        return error_std(t, self.sigma, self.alpha, self.power, self.floor)


class SolverCovariance(TimeCovariance):
    """`SpaceTimeKernel`'s error. `phi` is as in `SOLVER_PRIOR`, which is less entangled than the paper's parameters.

    Args:
        floor: Whether the error levels off above zero.
        power: Holds the power of the decay; None fits it.
    """

    independent_runs = False

    def __init__(self, floor: bool, power: float | None) -> None:
        prior = constants.SOLVER_PRIOR.copy()
        _, _, power_row, *_, floor_row = prior
        if power is not None:
            power_row[2:] = power
        if not floor:
            floor_row[2:] = floor_row[0]
        super().__init__(prior)
        self._has_floor = floor

    def __call__(self, phi: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        error = _SolverParameters.of(phi, self._has_floor)
        return error.std(t1) * error.std(t2) * time_correlation(t1, t2, error.zeta, error.eta)

    def noise(self, phi: Tensor, t: Tensor) -> Tensor:
        error = _SolverParameters.of(phi, self._has_floor)
        return error.nugget * error.std(t).square()

    def in_user_units(self, phi: Tensor, settling: float, scale: float) -> dict[str, float]:
        units = {"sigma": scale, "floor": scale, "alpha": 1 / settling, "eta": 1 / settling}
        values = _SolverParameters.of(phi, self._has_floor)._asdict()
        return {name: float(value) * units.get(name, 1.0) for name, value in values.items()}

    def field(self, phi: Tensor, dim: int, common_share: float, shape: torch.Size) -> Field:
        error = _SolverParameters.of(phi, self._has_floor)
        local = fourier(*product_spectrum([dim, 1]), shape)
        common = fourier(*product_spectrum([1]), shape)

        def values(x: Tensor, t: Tensor) -> Tensor:
            warped_time = (1 / (error.zeta + error.eta * t)).unsqueeze(-1)
            local_part = (1 - common_share) ** 0.5 * local(torch.cat([x, warped_time], -1))
            return error.std(t) * (local_part + common_share**0.5 * common(warped_time))

        return values


class MonteCarloCovariance(TimeCovariance):
    """`MonteCarloKernel`'s error, which uses only `phi[0]`."""

    independent_runs = True

    def __init__(self) -> None:
        super().__init__(constants.MONTE_CARLO_PRIOR)

    def __call__(self, phi: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        return (2 * phi[0]).exp() * running_mean_covariance(t1, t2)

    def noise(self, phi: Tensor, t: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def in_user_units(self, phi: Tensor, settling: float, scale: float) -> dict[str, float]:
        return {"variance": float((2 * phi[0]).exp()) * settling * scale**2}

    def field(self, phi: Tensor, dim: int, common_share: float, shape: torch.Size) -> Field:
        # 1 / max(t, t') is the integral of 1 / v over log v beyond both, so each feature lasts until its own end v.
        first, last = constants.SAMPLE_COUNTS
        ends = torch.logspace(math.log10(first), math.log10(last), FEATURES, dtype=torch.float64)
        frequencies = constants.WHITE_FREQUENCY * normal(dim, FEATURES)
        phases = math.tau * torch.rand(FEATURES, dtype=torch.float64)
        variances = 2 * math.log(last / first) / FEATURES / ends
        amplitudes = phi[0].exp() * variances.sqrt().unsqueeze(-1) * normal(*shape, FEATURES, 1)

        def values(x: Tensor, t: Tensor) -> Tensor:
            features = torch.where(ends > t.unsqueeze(-1), torch.cos(x.detach() @ frequencies + phases), 0.0)
            return (features @ amplitudes).squeeze(-1)

        return values
