"""The covariances of a solver's response over designs and time (Picheny and Ginsbourger, section 4)."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._kriging.correlations import ROOT5, matern52
from mfbo.kernels._levels import OutputKernel, paired, split

CONVERGED = 1e30
"""Any time from here on, infinity included, stands for the converged response."""


def deviation(t: Tensor, sigma: Any, alpha: Any, power: Any, floor: Any) -> Tensor:
    """The error's standard deviation, `sigma exp(-(alpha t)^power) + floor`."""
    exponent = (alpha * t.clamp_max(CONVERGED)).clamp(1e-12, 1e12) ** power
    return (sigma * torch.exp(-exponent.clamp_max(60.0)) + floor) * (t < CONVERGED)


def time_correlation(t1: Tensor, t2: Tensor, zeta: Any, eta: Any) -> Tensor:
    """Matérn 5/2 between `a(t) = 1 / (zeta + eta t)` at two times, so that oscillations slow down."""
    first, second = (1 / (zeta + eta * t.clamp_max(CONVERGED)) for t in (t1, t2))
    return matern52((ROOT5 * (first - second).abs()).clamp_max(100.0))


def sampling_error(t1: Tensor, t2: Tensor) -> Tensor:
    """The covariance of the running means of `t1` and `t2` draws of unit variance."""
    longer = torch.maximum(t1, t2)
    return (longer < CONVERGED) / longer.clamp_max(CONVERGED)


def same_design(x1: Tensor, x2: Tensor) -> Tensor:
    return torch.cdist(x1.detach(), x2.detach(), p=math.inf) == 0


def check_times(t: Tensor, name: str, positive: bool = False) -> None:
    valid = t > 0 if positive else t >= 0
    if not valid.all():
        row = int((~valid).nonzero()[0, -1]) if t.dim() else 0
        remedy = "Give numbers of samples above zero." if positive else "Count time from zero, at the start of the run."
        raise ValueError(f"`{name}` has the time {float(t.detach()[~valid][0]):g} in row {row}. {remedy}")


class _TimeKernel(OutputKernel):
    base_kernel: Kernel
    error_kernel: Kernel

    def __init__(self, kernels: dict[str, Kernel], fidelity_feature: int, **positive: float | None) -> None:
        super().__init__()
        self.fidelity_feature = fidelity_feature
        for name, kernel in kernels.items():
            self.add_module(name, kernel)
        for name, value in positive.items():
            if value is None:
                torch.nn.Module.register_parameter(self, f"log_{name}", None)
            elif 0 < value < math.inf:
                self.add_parameter(f"log_{name}", torch.tensor(math.log(value), dtype=torch.float64))
            else:
                raise ValueError(f"`{name}` must be a positive number, got {value!r}.")

    def _value(self, name: str, diag: bool, absent: float = math.nan) -> Any:
        """It broadcasts against the kernel's result."""
        parameter = getattr(self, f"log_{name}")
        return absent if parameter is None else parameter.exp().view(*parameter.shape, *[1] * (1 if diag else 2))


class SpaceTimeKernel(_TimeKernel):
    """`k_F(x, x') + s(t) s(t') r_x(x, x') r_t(a(t), a(t'))`, on inputs with a time column.

    Here `s(t) = sigma exp(-(alpha t)^power) + floor`, `a(t) = 1 / (zeta + eta t)`, and `r_t` is Matérn 5/2 of unit
    range. An infinite time is the converged response. The numbers are starting values, which suit times up to about
    one; their logarithms are the parameters `log_sigma`, `log_alpha` and so on.

    Args:
        base_kernel: `k_F`, over the design columns.
        error_kernel: `r_x`, over the design columns.
        power: None holds it at 1, as in the paper.
        floor: For errors that never vanish; None holds it at 0.
        fidelity_feature: The index of the time column.
    """

    def __init__(
        self,
        base_kernel: Kernel,
        error_kernel: Kernel,
        *,
        sigma: float = 1.0,
        alpha: float = 3.0,
        zeta: float = 0.1,
        eta: float = 0.1,
        power: float | None = None,
        floor: float | None = None,
        fidelity_feature: int = -1,
    ) -> None:
        starts = {"sigma": sigma, "alpha": alpha, "zeta": zeta, "eta": eta, "power": power, "floor": floor}
        super().__init__({"base_kernel": base_kernel, "error_kernel": error_kernel}, fidelity_feature, **starts)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        (a, t1), (b, t2) = split(x1, self.fidelity_feature), split(x2, self.fidelity_feature)
        check_times(t1, "x1")
        check_times(t2, "x2")
        t1, t2 = paired(t1, t2, diag)
        sigma, alpha, zeta, eta = (self._value(name, diag) for name in ("sigma", "alpha", "zeta", "eta"))
        shape = (sigma, alpha, self._value("power", diag, 1.0), self._value("floor", diag, 0.0))
        time = deviation(t1, *shape) * deviation(t2, *shape) * time_correlation(t1, t2, zeta, eta)
        return self.base_kernel(a, b, diag=diag).to_dense() + time * self.error_kernel(a, b, diag=diag).to_dense()


class MonteCarloKernel(_TimeKernel):
    """`k_F(x, x') + variance / max(t, t')` within a run, and `k_F` alone between runs; `t` counts samples.

    Args:
        base_kernel: `k_F`, over the design columns.
        variance: The starting value of one sample's variance, whose logarithm is the parameter `log_variance`.
        fidelity_feature: The index of the time column.
    """

    def __init__(self, base_kernel: Kernel, *, variance: float = 1.0, fidelity_feature: int = -1) -> None:
        super().__init__({"base_kernel": base_kernel}, fidelity_feature, variance=variance)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        (a, t1), (b, t2) = split(x1, self.fidelity_feature), split(x2, self.fidelity_feature)
        check_times(t1, "x1", positive=True)
        check_times(t2, "x2", positive=True)
        same = (a == b).all(-1) if diag else same_design(a, b)
        error = self._value("variance", diag) * sampling_error(*paired(t1, t2, diag))
        return self.base_kernel(a, b, diag=diag).to_dense() + same * error
