"""The covariances of a solver's response over designs and time (Picheny and Ginsbourger, section 4).

A run's value at the design `x` and the time `t` is the converged response plus an independent error that dies away. The
functions take times and parameters that broadcast against each other. Kernels take `batch_shape x n x (d+1)` inputs.
"""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._kriging.correlations import ROOT5, matern52
from mfbo.kernels._levels import OutputKernel, paired, split

CONVERGED = 1e30
"""Any time from here on, infinity included, stands for the converged response."""


def error_std(t: Tensor, sigma: Any, alpha: Any, power: Any, floor: Any) -> Tensor:
    """`sigma exp(-(alpha t)^power) + floor`, and zero once converged."""
    # The clamps keep the gradients finite at both ends of time, and the std's square above underflow.
    exponent = (alpha * t.clamp_max(CONVERGED)).clamp(1e-12, 1e12) ** power
    return torch.where(t < CONVERGED, sigma * torch.exp(-exponent.clamp_max(60.0)) + floor, 0.0)


def time_correlation(t1: Tensor, t2: Tensor, zeta: Any, eta: Any) -> Tensor:
    """Matérn 5/2 between `1 / (zeta + eta t)` at two times, so that oscillations slow down."""
    first, second = (1 / (zeta + eta * t.clamp_max(CONVERGED)) for t in (t1, t2))
    return matern52((ROOT5 * (first - second).abs()).clamp_max(100.0))  # further on it would underflow


def running_mean_covariance(t1: Tensor, t2: Tensor) -> Tensor:
    """Of the means of the first `t1` and the first `t2` draws of unit variance."""
    longer = torch.maximum(t1, t2)
    return torch.where(longer < CONVERGED, 1 / longer, 0.0)


def same_design(x1: Tensor, x2: Tensor) -> Tensor:
    """`batch_shape x n x m` booleans, from `batch_shape x n x d` and `batch_shape x m x d` designs."""
    return torch.cdist(x1.detach(), x2.detach(), p=math.inf) == 0


def check_times(t: Tensor, name: str, positive: bool = False) -> None:
    is_invalid = ~(t > 0 if positive else t >= 0)  # so is NaN
    if is_invalid.any():
        row = int(is_invalid.nonzero()[0, -1])
        remedy = "Give numbers of samples above zero." if positive else "Count time from zero, at the start of the run."
        raise ValueError(f"`{name}` has the time {float(t.detach()[is_invalid][0]):g} in row {row}. {remedy}")


class _TimeKernel(OutputKernel):
    """It holds each `positive` number as the parameter `log_<name>`, which is None if the number is."""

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
        """A parameter, in a shape that broadcasts against the kernel's result."""
        parameter = getattr(self, f"log_{name}")
        if parameter is None:
            return absent
        return parameter.exp()[..., None] if diag else parameter.exp()[..., None, None]

    def _split(self, x: Tensor, name: str, positive: bool = False) -> tuple[Tensor, Tensor]:
        """The designs, and the checked times."""
        designs, times = split(x, self.fidelity_feature)
        check_times(times, name, positive)
        return designs, times


class SpaceTimeKernel(_TimeKernel):
    """`k_F(x, x') + s(t) s(t') r_x(x, x') r_t(a(t), a(t'))`, on inputs with a time column.

    Here `s(t) = sigma exp(-(alpha t)^power) + floor`, `a(t) = 1 / (zeta + eta t)`, and `r_t` is Matérn 5/2 of unit
    lengthscale. An infinite time is the converged response. The numbers are starting values, which suit times up to
    about one; their logarithms are the parameters `log_sigma`, `log_alpha` and so on.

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
        designs1, t1 = self._split(x1, "x1")
        designs2, t2 = self._split(x2, "x2")
        t1, t2 = paired(t1, t2, diag)
        sigma, alpha, zeta, eta = (self._value(name, diag) for name in ("sigma", "alpha", "zeta", "eta"))
        power = self._value("power", diag, absent=1.0)
        floor = self._value("floor", diag, absent=0.0)
        std1, std2 = (error_std(t, sigma, alpha, power, floor) for t in (t1, t2))
        across_times = std1 * std2 * time_correlation(t1, t2, zeta, eta)
        across_designs = self.error_kernel(designs1, designs2, diag=diag).to_dense()
        return self.base_kernel(designs1, designs2, diag=diag).to_dense() + across_times * across_designs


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
        designs1, t1 = self._split(x1, "x1", positive=True)
        designs2, t2 = self._split(x2, "x2", positive=True)
        same_run = (designs1 == designs2).all(-1) if diag else same_design(designs1, designs2)
        error = self._value("variance", diag) * running_mean_covariance(*paired(t1, t2, diag))
        return self.base_kernel(designs1, designs2, diag=diag).to_dense() + torch.where(same_run, error, 0.0)
