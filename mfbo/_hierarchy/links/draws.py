"""`K` draws of one level's link. In the standardised units of that level and of the one below,

    Z_t = intercept + rho * Z_{t-1} + delta,    cov(delta) = variance * (smooth + noise * rough)

`smooth` is the automatic kernel of a linear link, and `rough` relates only designs that are all but the same. In a draw
that is not `shared`, the last term is noise, which neither a repeated run nor the level above has.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.kernels import CORRELATIONS, automatic_family
from mfbo._hierarchy.links.constants import NUGGET
from mfbo._hierarchy.parameters import Frame
from mfbo._hierarchy.spec import Link
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.roughness import rough_correlation


@dataclass(frozen=True)
class LinkDraws:
    """The tensors have `K` rows.

    Attributes:
        kernel: The name of the stationary correlation.
        used: Which of the `d` inputs the level has.
        theta: `K x (d+2)`: the log lengthscales, and the logits of the quadratic's and of the polynomial's weight.
        scale: The level's standard deviation over the space.
        correlation: `r`.
    """

    frame: Frame
    kernel: str
    used: np.ndarray
    theta: Tensor
    noise: Tensor
    shared: Tensor
    variance: Tensor
    rho: Tensor
    scale: Tensor
    correlation: Tensor

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, rows: Any) -> Self:
        picked: dict[str, Any] = {name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **picked)

    @property
    def noise_variance(self) -> Tensor:
        return torch.where(self.shared, 0.0, self.variance * self.noise)

    def hyperparameters(self) -> list[Hyperparameters]:
        """The draws in the form of a fit."""
        family = automatic_family(self.kernel, self.used, Link.LINEAR)
        columns = self.theta.numpy(), (self.noise + NUGGET).tolist(), self.variance.tolist(), self.rho[:, None].numpy()
        return [Hyperparameters(family, *row) for row in zip(*columns, strict=True)]

    def inputs(self, x: Tensor) -> Tensor:
        """`batch x d` designs in the level's unit box, with zero for the inputs that it lacks."""
        return (x - torch.from_numpy(self.frame.centre)) * torch.from_numpy(self.used / self.frame.width)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """Of `delta`, between `batch x n x d` and `batch x m x d` such inputs. It is `K x batch x n x m`."""
        by_draw = (len(self), *[1] * (max(a.dim(), b.dim()) - 1), -1)
        theta = self.theta.view(by_draw)
        rates = torch.exp(-theta[..., :-2])
        stationary = CORRELATIONS[self.kernel](a * rates, b * rates)
        quadratic_weight, polynomial_weight = theta[..., -2:].sigmoid().split(1, dim=-1)
        plane = a @ b.mT * (12 / self.used.sum())  # a column of the box has a variance of 1/12
        polynomial = torch.lerp(plane, plane.square(), quadratic_weight)
        smooth = torch.lerp(stationary, polynomial, polynomial_weight)
        rough_share = torch.where(self.shared, self.noise, 0.0).view(by_draw)
        return self.variance.view(by_draw) * torch.addcmul(smooth, rough_share, rough_correlation(a, b))
