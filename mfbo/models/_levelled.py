"""What the models with a few discrete levels share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo._kriging.constants import TINY
from mfbo._kriging.process import outer
from mfbo.kernels._levels import level_indices
from mfbo.models._base import MultiFidelityGP
from mfbo.models._checks import check_tensor, find_levels


class LevelledGP(MultiFidelityGP):
    """A model whose fidelity column takes a few known values."""

    levels: Tensor
    """The values of the fidelity column, from least to most accurate."""

    def _set_levels(self, levels: Sequence[float] | Tensor | None) -> None:
        column = self._X[:, self.fidelity_feature]
        self.levels = find_levels(column, levels)
        self._options["levels"] = self.levels.tolist()
        self._fidelities(column)  # refuses a row at another level

    def _fidelities(self, column: Tensor) -> Tensor:
        return level_indices(column, self.levels)

    def _check_depth(self, depth: int) -> None:
        if not isinstance(depth, int) or not 1 <= depth <= len(self.levels):
            raise ValueError(f"`depth` must be between 1 and the {len(self.levels)} levels, got {depth!r}.")

    @property
    def target_fidelity(self) -> float:
        return float(self.levels[-1])

    def variance_shares(self, X: Tensor) -> Tensor:
        """Split the top level's predictive variance at `batch_shape x q x d` designs into `batch_shape x q x m`.

        Entry `t` is the variance that knowing level `t` at that design would remove, once the levels below it are
        known there. The entries sum to the variance.
        """
        check_tensor(X)
        count = len(self.levels)
        points = self.target()._complete(X.double()).unsqueeze(-2).repeat_interleave(count, dim=-2)
        points[..., self.fidelity_feature] = self.levels.to(points)
        covariance = self(points).covariance_matrix
        shares = []
        for level in range(count - 1):  # the steps of a Cholesky factorisation
            std = covariance[..., level, level].clamp_min(TINY).sqrt()
            # At a run the covariance is all rounding, and a correlation must still not exceed one.
            limit = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
            loading = (covariance[..., level] / std.unsqueeze(-1)).clamp(-limit, limit)
            shares.append(loading[..., -1].square())
            covariance = covariance - outer(loading, loading)
        shares.append(covariance[..., -1, -1].clamp_min(0))
        return torch.stack(shares, dim=-1).to(X.dtype)
