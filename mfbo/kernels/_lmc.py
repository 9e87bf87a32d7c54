"""The covariance of a linear model of coregionalisation."""

from collections.abc import Callable, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.kernels._constants import START_COUPLING
from mfbo.kernels._coupling import Coupling, Structure
from mfbo.kernels._levels import MixingKernel


class LMCKernel(MixingKernel):
    """`k((x, i), (x', j)) = sum_k Q[i, k] Q[j, k] r_k(x, x')`, with `Q = D P`, on inputs with a fidelity column.

    Args:
        kernels: The correlation `r_k` of each latent process over the design columns, one per output.
        structure: `"markovian"`, `"symmetric"`, or a coupling graph, as for `LMCGP`.
        levels: The values of the fidelity column; 0, 1, ... by default.
        fidelity_feature: The index of that column.
        scales: Starting values of the diagonal of `D`; ones by default.
        coefficients: Starting values of the couplings, in the order in which `structure` first names them; 0.1 by
            default. For `"symmetric"`, they are `P` below its diagonal, row by row.
    """

    raw_loadings: torch.nn.Parameter

    def __init__(
        self,
        kernels: Sequence[Kernel],
        *,
        structure: Structure = "markovian",
        levels: Sequence[float] | Tensor | None = None,
        fidelity_feature: int = -1,
        scales: Sequence[float] | Tensor | None = None,
        coefficients: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(kernels, levels, fidelity_feature)
        self._coupling = Coupling(structure, len(kernels))
        size = len(self._coupling.names)
        scales = torch.as_tensor([1.0] * len(kernels) if scales is None else scales, dtype=torch.float64)
        if coefficients is None:
            coefficients = [min(START_COUPLING, 1 / len(kernels))] * size  # within the limit of any cycle
        coefficients = torch.as_tensor(coefficients, dtype=torch.float64)
        if scales.shape != (len(kernels),) or not (scales > 0).all():
            raise ValueError(f"`scales` must be {len(kernels)} positive numbers, got {scales.tolist()}.")
        if coefficients.shape != (size,) or not coefficients.isfinite().all():
            raise ValueError(f"`coefficients` must be {size} finite numbers, got {coefficients.tolist()}.")
        self.add_parameter("raw_loadings", self._coupling.parameters(scales, coefficients))

    def _for_each(self, matrix: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply a map from one vector of raw loadings to an `m x m` matrix, over the batch."""
        *batch_shape, size = self.raw_loadings.shape
        matrices = torch.stack([matrix(each) for each in self.raw_loadings.view(-1, size)])
        return matrices.view(*batch_shape, *matrices.shape[1:])

    @property
    def P(self) -> Tensor:
        """`m x m`."""
        return self._for_each(self._coupling.mixing)

    @property
    def Q(self) -> Tensor:
        """`m x m`. The covariance between outputs at one design is `Q Q'`."""
        return self._for_each(self._coupling.loadings)

    def _weights(self, x: Tensor, index: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(index, len(self.levels)).to(x) @ self.Q.to(x)
