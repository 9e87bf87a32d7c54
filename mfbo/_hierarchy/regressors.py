"""The regressors of a trend or a scale factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import Array

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
Basis = str | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Regressors:
    """`size` functions of a design: monomials up to `degree`, or what the user's `function` returns.

    Monomials are ordered by degree (1, x1, ..., xd, x1^2, x1 x2, ..., xd^2), and computed in the unit box.
    """

    dim: int
    size: int
    degree: int | None = None
    function: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def constant(cls, dim: int) -> "Regressors":
        return cls(dim, size=1, degree=0)

    @classmethod
    def none(cls, dim: int) -> "Regressors":
        """Rho's, at the lowest level."""
        return cls(dim, size=0, degree=0)

    @classmethod
    def parse(cls, name: str, basis: Basis, x: Tensor) -> "Regressors":
        """Check the option `name` on `n x d` designs."""
        dim = x.shape[-1]
        if isinstance(basis, str) and basis in DEGREES:
            degree = DEGREES[basis]
            return cls(dim, math.comb(dim + degree, degree), degree)
        if not callable(basis):
            raise ValueError(f"`{name}` must be one of {list(DEGREES)} or a function of the designs, got {basis!r}.")
        values = basis(x)
        if not isinstance(values, Tensor) or values.dim() != 2 or len(values) != len(x) or not values.shape[1]:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"`{name}` must map n x d designs to an n x p tensor of regressors, but returned {found}.")
        if not values.isfinite().all():
            raise ValueError(f"`{name}` returned NaN or infinity at the training designs. Give finite regressors.")
        return cls(dim, values.shape[1], function=basis)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        """`batch x q x size`, from designs `x` and the same in the unit box."""
        if self.function is not None:
            return self.function(x.flatten(end_dim=-2)).to(x).reshape(*x.shape[:-1], self.size)
        if not self.degree:
            return u.new_ones(*u.shape[:-1], self.size)
        linear = torch.cat([u.new_ones(*u.shape[:-1], 1), u], dim=-1)
        if self.degree == 1:
            return linear
        first, second = np.triu_indices(self.dim + 1)
        return linear[..., first] * linear[..., second]

    def to_user(self, centre: Array, width: Array) -> Array:
        """The matrix that turns coefficients in the unit box into coefficients of the user's inputs."""
        if not self.degree:
            return np.eye(self.size)
        linear = np.diag(np.r_[1.0, 1 / width])
        linear[0, 1:] = -centre / width
        if self.degree == 1:
            return linear
        i, j = np.triu_indices(self.dim + 1)
        products = linear[np.ix_(i, i)] * linear[np.ix_(j, j)]
        return products + (i != j)[:, None] * linear[np.ix_(j, i)] * linear[np.ix_(i, j)]

    def spans(self, other: "Regressors") -> bool:
        """Whether `other` is known to be the first few of these."""
        return self.degree is not None and other.degree is not None and self.degree >= other.degree
