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
from mfbo._hierarchy.links.constants import LEAST_VARIANCE, NUGGET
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
        rough_length: In the unit box. It is short enough that the level's rows do not share their roughness.
        theta: `K x (d+2)`: the log lengthscales, and the logits of the quadratic's and of the polynomial's weight.
        scale: The level's standard deviation over the space.
        correlation: `r`.
    """

    frame: Frame
    kernel: str
    used: np.ndarray
    rough_length: float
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
        rates = self._rates(max(a.dim(), b.dim()))
        plane = a @ b.mT * self._plane_weight
        rough = rough_correlation(a, b, self.rough_length)
        return self._sum(CORRELATIONS[self.kernel](a * rates, b * rates), plane, plane.square(), rough)

    def variance_over(self, pairs: Tensor) -> Tensor:
        """The `K` variances of `delta` over `n x 2 x d` pairs of designs: half its mean squared difference in them."""
        u = self.inputs(pairs)
        steps = u[:, 0] - u[:, 1]
        origin = steps.new_zeros(1, steps.shape[1])
        stationary = CORRELATIONS[self.kernel](steps * self._rates(2), origin).mean((1, 2))
        planes = u @ u.mT * self._plane_weight
        contrast = u.new_tensor([1, -1])
        plane, quadratic = ((contrast @ each @ contrast).mean() / 2 for each in (planes, planes.square()))
        rough = rough_correlation(steps, origin, self.rough_length).mean()
        return self._sum(1 - stationary, plane, quadratic, 1 - rough).maximum(LEAST_VARIANCE * self.variance)

    @property
    def _plane_weight(self) -> float:
        return 12 / self.used.sum()  # a column of the box has a variance of 1/12

    def _rates(self, dims: int) -> Tensor:
        """The inverse lengthscales, to multiply inputs of so many dimensions."""
        return torch.exp(-self.theta[:, :-2]).view(len(self), *[1] * (dims - 1), -1)

    def _sum(self, stationary: Tensor, plane: Tensor, quadratic: Tensor, rough: Tensor) -> Tensor:
        """Of the kernel's terms. Only the first differs by draw, and has a first dimension of `K`."""
        by_draw = (len(self), *[1] * (stationary.dim() - 1))
        quadratic_weight, polynomial_weight = (each.view(by_draw) for each in self.theta[:, -2:].sigmoid().unbind(1))
        smooth = torch.lerp(stationary, torch.lerp(plane, quadratic, quadratic_weight), polynomial_weight)
        rough_share = torch.where(self.shared, self.noise, 0.0).view(by_draw)
        return self.variance.view(by_draw) * torch.addcmul(smooth, rough_share, rough)
