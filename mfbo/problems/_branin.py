"""The modified Branin function of Garland et al., under four kinds of cheap level."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo.problems._base import MultiFidelityProblem


def _branin(x: Tensor) -> Tensor:
    a, b = 15 * x[..., 0] - 5, 15 * x[..., 1]
    valley = (b - 5 * a**2 / (4 * math.pi**2) + 5 * a / math.pi - 6) ** 2
    return valley + 10 * (1 - 1 / (8 * math.pi)) * a.cos() + 11 - torch.exp(-((a - 0.5) ** 2) / 15)


class _Branin(MultiFidelityProblem):
    design_bounds = ((0.0, 1.0), (0.0, 1.0))
    costs: Sequence[float] = (0.01, 0.99)
    _optimal_value = 0.76733224
    _best_design = (0.541238, 0.151226)


class Mesh(_Branin):
    """A coarse mesh blends the function with a bowl. `levels` is 2 (1e4 and 1e8 nodes) or 3 (1e2, 1e3 and 1e8)."""

    def __init__(
        self,
        noise_std: float | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
        *,
        levels: int = 2,
    ) -> None:
        if levels not in (2, 3):
            raise ValueError(f"`levels` must be 2 or 3, got {levels!r}.")
        self._nodes = (1e4, 1e8) if levels == 2 else (1e2, 1e3, 1e8)
        self.costs = (0.01, 0.99) if levels == 2 else (0.01, 0.1, 0.89)
        super().__init__(noise_std, negate, dtype)

    def _levels(self, x: Tensor) -> list[Tensor]:
        exact, bowl = _branin(x), 200 * ((x[..., 0] - 0.2) ** 2 + (x[..., 1] - 0.6) ** 2)
        return [torch.lerp(bowl, exact, math.log10(nodes) / 8) for nodes in self._nodes]


class MonteCarlo(_Branin):
    """The cheap level adds the mean of 100 draws of N(0, 20^2), from its own `seed`. `evaluate_true` leaves it out."""

    def __init__(
        self,
        noise_std: float | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
        *,
        seed: int | None = None,
    ) -> None:
        super().__init__(noise_std, negate, dtype)
        self._rng = np.random.default_rng(seed)

    def _levels(self, x: Tensor) -> list[Tensor]:
        return [_branin(x)] * 2

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        values = super().forward(X, noise)
        if not noise:
            return values
        errors = self._rng.normal(0.0, 20 / math.sqrt(100), tuple(values.shape))
        return values + torch.as_tensor(errors).to(values) * (X[..., -1] == 0)


class TimeStep(_Branin):
    """The cheap level is step 2 of 4, with `z[k-1] = 0.8 z[k] + 15 sin(3 x1 + k) cos(2 x2 - k)`."""

    def _levels(self, x: Tensor) -> list[Tensor]:
        early = exact = _branin(x)
        for k in (4, 3):
            early = 0.8 * early + 15 * torch.sin(3 * x[..., 0] + k) * torch.cos(2 * x[..., 1] - k)
        return [early, exact]


class Useless(_Branin):
    """The cheap level has nothing to do with the function."""

    costs = (0.1, 0.9)

    def _levels(self, x: Tensor) -> list[Tensor]:
        return [50 * torch.sin(9 * x[..., 0] + 2) * torch.cos(7 * x[..., 1]), _branin(x)]
