"""How the errors of different runs correlate: `common_share + (1 - common_share) Matern52(x, x')`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array
from mfbo.models._state import StateValues


@dataclass(frozen=True)
class DesignCorrelation:
    """On designs in the user's units. The `d` inverse lengthscales apply in the unit box of `centre` and `width`."""

    centre: Tensor
    width: Tensor
    inverse_lengthscales: Tensor
    common_share: float

    @classmethod
    def of(cls, state: StateValues, inverse_lengthscales: Array, common_share: float) -> "DesignCorrelation":
        centre, width, inverse = map(torch.from_numpy, (state["centre"], state["width"], inverse_lengthscales))
        return cls(centre, width, inverse, common_share)

    def unit(self, x: Tensor) -> Tensor:
        """Designs in the centred unit box."""
        return (x - self.centre) / self.width

    def scaled(self, x: Tensor) -> Tensor:
        """Designs in units of the error's lengthscales."""
        return self.unit(x) * self.inverse_lengthscales

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`batch x n x m`, from `batch x n x d` and `batch x m x d` designs."""
        return self.common_share + (1 - self.common_share) * MATERN52(self.scaled(x1), self.scaled(x2))
