"""The joint covariance of Kennedy and O'Hagan's autoregressive model."""

from collections.abc import Callable, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.kernels._levels import MixingKernel


class AR1Kernel(MixingKernel):
    """The covariance of `Z_t(x) = rho_t(x) Z_{t-1}(x) + delta_t(x)`, on inputs with a fidelity column.

    Args:
        kernels: The covariance of each `delta_t` over the design columns, from the lowest level up. Wrap each in a
            `ScaleKernel` to learn its variance.
        levels: The values of the fidelity column; 0, 1, ... by default.
        fidelity_feature: The index of that column.
        rho: Starting values: one number per level above the lowest, or with `regressors` a row of coefficients each.
        regressors: Maps `batch_shape x n x d` designs to the `batch_shape x n x p` regressors of a varying rho.

    Attributes:
        rho: The `(m-1) x p` parameter.
    """

    rho: torch.nn.Parameter

    def __init__(
        self,
        kernels: Sequence[Kernel],
        *,
        levels: Sequence[float] | Tensor | None = None,
        fidelity_feature: int = -1,
        rho: Sequence[float] | Sequence[Sequence[float]] | Tensor | None = None,
        regressors: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(kernels, levels, fidelity_feature)
        if rho is None and regressors is not None:
            raise ValueError(
                "`regressors` needs `rho`, with a row of starting coefficients per level above the lowest."
            )
        start = torch.as_tensor([1.0] * (len(kernels) - 1) if rho is None else rho, dtype=torch.float64)
        start = start.unsqueeze(-1) if start.dim() == 1 else start
        if start.dim() != 2 or len(start) != len(kernels) - 1 or (regressors is None and start.shape[1] != 1):
            raise ValueError(f"`rho` must have one entry per level above the lowest ({len(kernels) - 1}), got {rho}.")
        self.add_parameter("rho", start)
        self.regressors = regressors

    def _weights(self, x: Tensor, index: Tensor) -> Tensor:
        ones = x.new_ones(*x.shape[:-1], 1)
        regressors = ones if self.regressors is None else self.regressors(x)
        rho = regressors @ self.rho.to(x).mT
        weights = ones  # of each delta so far
        for level in range(1, len(self.levels)):
            reaches = (index >= level).unsqueeze(-1)
            inherited = weights * torch.where(reaches, rho[..., level - 1, None], 1.0)
            weights = torch.cat([inherited, reaches.to(x)], dim=-1)
        return weights
