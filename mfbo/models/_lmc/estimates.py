"""The fitted parameters of an LMC model, in the user's units."""

from collections.abc import Hashable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class LMCEstimates:
    """Output `i` is `trend_i(x) + scales[i] * sum_k P[i, k] U_k(x)`, for independent `U_k` of unit variance.

    Attributes:
        P: `m x m`.
        scales: The `m` diagonal entries of `D`.
        couplings: Each entry of `B` (of `P`, if that is symmetric) by its `(source, target)` edge or its name.
        kernels: The name of each latent process's kernel.
        ranges: Their `m x d` lengthscales.
        trends: Each output's coefficients; polynomial ones are ordered 1, x1, ..., xd, x1^2, x1 x2, ...
        noise: The `m` noise variances of a new observation.
    """

    P: Tensor
    scales: Tensor
    couplings: dict[Hashable, float]
    kernels: list[str]
    ranges: Tensor
    trends: list[Tensor]
    noise: Tensor

    @property
    def covariance(self) -> Tensor:
        """The `m x m` prior covariance between the outputs at one design."""
        Q = self.scales.unsqueeze(-1) * self.P
        return Q @ Q.mT

    @property
    def correlation(self) -> Tensor:
        """The same as correlations."""
        stds = self.covariance.diagonal().sqrt()
        return self.covariance / stds / stds.unsqueeze(-1)


def describe(estimates: LMCEstimates, levels: list[float]) -> str:
    def row(values: Tensor) -> str:
        return ", ".join(f"{value:.4g}" for value in values.tolist())

    lines = []
    for i, level in enumerate(levels):
        lines += [
            f"level {level:g}: scale {estimates.scales[i]:.4g}, noise {estimates.noise[i]:.4g}",
            f"  latent       {estimates.kernels[i]} kernel, ranges {row(estimates.ranges[i])}",
            f"  trend        {row(estimates.trends[i])}",
            f"  row of P     {row(estimates.P[i])}",
            f"  correlations {row(estimates.correlation[i])}",
        ]
    return "\n".join(lines)
