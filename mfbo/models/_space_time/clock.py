"""How a run's error behaves in time, on times in units of the settling time and standardised outputs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import Array
from mfbo._kriging.paths import FEATURES, fourier, normal, product_spectrum
from mfbo.kernels._space_time import CONVERGED, deviation, sampling_error, time_correlation

SIZE = 7


class Clock(ABC):
    """A covariance over time with `SIZE` log parameters `phi`, of which the first scales the error.

    Attributes:
        centre, width: A normal prior on `phi`.
        bounds: `SIZE x 2`; equal bounds hold a parameter.
        independent: Whether the errors of different runs are independent.
    """

    centre: Array
    width: Array
    bounds: Array
    independent: bool

    @abstractmethod
    def covariance(self, phi: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        """Within one run, at times that broadcast against each other."""

    @abstractmethod
    def noise(self, phi: Tensor, t: Tensor) -> Tensor:
        """The variance that an observation has on top."""

    @abstractmethod
    def values(self, phi: Tensor, time: float, scale: float) -> dict[str, float]:
        """The parameters by name, for times multiplied by `time` and outputs by `scale`."""

    @abstractmethod
    def field(self, phi: Tensor, dim: int, common: float, shape: torch.Size) -> Callable[[Tensor, Tensor], Tensor]:
        """Random errors as functions of inputs that are divided by their ranges, and of time."""

    def penalty(self, phi: Tensor) -> Tensor:
        return ((phi - torch.from_numpy(self.centre)) / torch.from_numpy(self.width)).square().sum() / 2


class SolverClock(Clock):
    """`phi` is, in logs: the deviation at time 1, its decay until then, the power, the time range at time 1, the bend
    of the time axis, the relative nugget, and the floor. These are less entangled than the paper's parameters.
    """

    independent = False

    def __init__(self, floor: bool, power: float | None) -> None:
        """Without a `power`, that is fitted too."""
        self._floor = floor
        self.centre = np.log([0.1, 2.0, 1.0, 0.5, 1.0, 1e-3, 0.03])
        self.width = np.array([4.0, 1.5, 0.7, 1.5, 2.0, 3.0, 3.0])
        powers = (0.5, 4.0) if power is None else (power, power)
        floors = (1e-8, 1e3) if floor else (0.03, 0.03)
        self.bounds = np.log([(1e-10, 1e4), (1e-2, 30.0), powers, (1e-2, 1e2), (1e-2, 1e2), (1e-4, 10.0), floors])

    def _unpack(self, phi: Tensor) -> dict[str, Tensor]:
        at_one, decay, power, length, bend, nugget, floor = phi.exp().unbind()
        zeta = length * bend / (1 + bend) ** 2
        sigma, alpha = at_one * decay.exp(), decay ** (1 / power)
        decline = {"sigma": sigma, "alpha": alpha, "power": power, "floor": floor * self._floor}
        return decline | {"zeta": zeta, "eta": zeta * bend, "nugget": nugget}

    @staticmethod
    def _deviation(v: dict[str, Tensor], t: Tensor) -> Tensor:
        return deviation(t, v["sigma"], v["alpha"], v["power"], v["floor"])

    def covariance(self, phi: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        v = self._unpack(phi)
        return self._deviation(v, t1) * self._deviation(v, t2) * time_correlation(t1, t2, v["zeta"], v["eta"])

    def noise(self, phi: Tensor, t: Tensor) -> Tensor:
        v = self._unpack(phi)
        return v["nugget"] * self._deviation(v, t).square()

    def values(self, phi: Tensor, time: float, scale: float) -> dict[str, float]:
        units = {"sigma": scale, "floor": scale, "alpha": 1 / time, "eta": 1 / time}
        return {name: float(value) * units.get(name, 1.0) for name, value in self._unpack(phi).items()}

    def field(self, phi: Tensor, dim: int, common: float, shape: torch.Size) -> Callable[[Tensor, Tensor], Tensor]:
        v, own, shared = (
            self._unpack(phi),
            fourier(*product_spectrum([dim, 1]), shape),
            fourier(*product_spectrum([1]), shape),
        )

        def errors(z: Tensor, t: Tensor) -> Tensor:
            a = (1 / (v["zeta"] + v["eta"] * t)).unsqueeze(-1)
            return self._deviation(v, t) * ((1 - common) ** 0.5 * own(torch.cat([z, a], -1)) + common**0.5 * shared(a))

        return errors


class MonteCarloClock(Clock):
    """Only `phi[0]` is used: the log deviation at time 1."""

    independent = True

    def __init__(self) -> None:
        self.centre, self.width = np.r_[np.log(0.1), np.zeros(SIZE - 1)], np.full(SIZE, 4.0)
        self.bounds = np.vstack([np.log([1e-10, 1e4]), np.zeros((SIZE - 1, 2))])

    def covariance(self, phi: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        return (2 * phi[0]).exp() * sampling_error(t1, t2)

    def noise(self, phi: Tensor, t: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def values(self, phi: Tensor, time: float, scale: float) -> dict[str, float]:
        return {"variance": float((2 * phi[0]).exp()) * time * scale**2}

    def field(self, phi: Tensor, dim: int, common: float, shape: torch.Size) -> Callable[[Tensor, Tensor], Tensor]:
        # 1 / max(t, t') is the integral of 1 / v^2 over v beyond both. Huge frequencies make the runs independent.
        ends = torch.logspace(-6, 6, FEATURES, dtype=torch.float64)
        frequencies, phases = 1e9 * normal(dim, FEATURES), 2 * math.pi * torch.rand(FEATURES, dtype=torch.float64)
        amplitudes = (
            phi[0].exp() * (2 * math.log(1e12) / FEATURES / ends).sqrt().unsqueeze(-1) * normal(*shape, FEATURES, 1)
        )
        return lambda z, t: (
            (torch.cos(z.detach() @ frequencies + phases) * (ends > t.unsqueeze(-1))) @ amplitudes
        ).squeeze(-1)


def scaled(t: Tensor, settling: float) -> Tensor:
    """Times in units of the settling time."""
    return torch.where(t < CONVERGED, t / settling, CONVERGED)
