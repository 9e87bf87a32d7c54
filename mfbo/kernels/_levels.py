"""The fidelity column of a kernel's or a model's inputs."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._upstream.botorch import LoadHook
from mfbo.kernels._constants import FLOAT32_ROUNDING, LEVEL_TOLERANCE


def sorted_levels(levels: Sequence[float] | Tensor) -> Tensor:
    stated = torch.as_tensor(levels, dtype=torch.float64, device="cpu")
    if stated.dim() != 1 or not len(stated) or not stated.isfinite().all() or len(stated.unique()) != len(stated):
        raise InputDataError(f"`levels` must be a list of distinct finite numbers, got {levels}.")
    return stated.sort().values


def level_indices(fidelities: Tensor, levels: Tensor) -> Tensor:
    """The position in `levels` of each fidelity, forgiving float32 rounding."""
    distance, index = (fidelities.detach().unsqueeze(-1) - levels).abs().min(-1)
    gap = float(levels.diff().min()) if len(levels) > 1 else 1.0
    known = distance <= LEVEL_TOLERANCE * gap + FLOAT32_ROUNDING * levels[index].abs()
    if not known.all():
        listed = ", ".join(f"{level:g}" for level in levels.tolist())
        raise InputDataError(
            f"Fidelity {float(fidelities.detach()[~known][0]):g} is not one of the model's levels: {listed}. Use one "
            "of these (optimize_acqf_mixed keeps to them), or add it to `levels`. An input transform must leave this "
            "column alone, as in Normalize(d + 1, indices=list(range(d))). For a fidelity that can take any value, use "
            "ContinuousFidelityGP."
        )
    return index


def split(X: Tensor, fidelity_feature: int) -> tuple[Tensor, Tensor]:
    """The `batch x n x d` designs and `batch x n` fidelities."""
    column = fidelity_feature % X.shape[-1]
    return torch.cat([X[..., :column], X[..., column + 1 :]], dim=-1), X[..., column]


def join(x: Tensor, fidelity: Tensor, column: int) -> Tensor:
    """The inverse of `split`, for a `column` counted from zero. `fidelity` broadcasts against the rows of `x`."""
    shape = torch.broadcast_shapes(x.shape[:-1], fidelity.shape)
    x = x.expand(*shape, -1)
    values = fidelity.to(x).expand(shape).unsqueeze(-1)
    return torch.cat([x[..., :column], values, x[..., column:]], dim=-1)


def paired(a: Tensor, b: Tensor, diag: bool) -> tuple[Tensor, Tensor]:
    """Shape values at two sets of points to broadcast to a kernel's result."""
    return (a, b) if diag else (a.unsqueeze(-1), b.unsqueeze(-2))


class OutputKernel(LoadHook, Kernel):
    """If the kernels inside it have a `batch_shape`, as for several outputs, its own parameters have that too."""

    def add_parameter(self, name: str, start: Tensor) -> None:
        self.register_parameter(name, torch.nn.Parameter(start.expand(self.batch_shape + start.shape).clone()))

    def on_load(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Earlier releases saved one value for all outputs."""
        for name, parameter in self.named_parameters(recurse=False):
            if (saved := state_dict.get(prefix + name)) is not None and saved.dim() < parameter.dim():
                state_dict[prefix + name] = saved.expand_as(parameter)


class MixingKernel(OutputKernel):
    """Each level is a weighted sum of independent processes, one per level."""

    levels: Tensor

    def __init__(
        self, kernels: Sequence[Kernel], levels: Sequence[float] | Tensor | None, fidelity_feature: int
    ) -> None:
        super().__init__()
        self.register_buffer("levels", sorted_levels(range(len(kernels)) if levels is None else levels))
        if len(self.levels) != len(kernels) or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise ValueError(f"`kernels` must be a list with one GPyTorch kernel per level ({len(self.levels)}).")
        self.kernels = torch.nn.ModuleList(kernels)
        self.fidelity_feature = fidelity_feature

    @abstractmethod
    def _weights(self, x: Tensor, index: Tensor) -> Tensor:
        """The `batch x n x m` weight of each process at these designs and level indices."""

    def _designs_and_weights(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        x, fidelities = split(X, self.fidelity_feature)
        return x, self._weights(x, level_indices(fidelities, self.levels))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        designs1, weights1 = self._designs_and_weights(x1)
        designs2, weights2 = self._designs_and_weights(x2)
        total = x1.new_zeros(())
        for index, kernel in enumerate(self.kernels):
            first, second = paired(weights1[..., index], weights2[..., index], diag)
            total = total + first * second * kernel(designs1, designs2, diag=diag).to_dense()
        return total
