"""Draws from the search's posterior, from which a result's figures and their intervals are computed."""

from typing import NamedTuple, Self

import numpy as np
import torch

from mfbo._strategies.constants import BELIEF_DRAWS, DRAW_JITTER, INTERVAL
from mfbo.designs._variables import Array
from mfbo.models._hierarchy import HierarchyModel


class Estimate(NamedTuple):
    """A figure, and the ends of its 90% interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def median_of(cls, draws: Array) -> Self:
        return cls(*np.quantile(draws, [0.5, *INTERVAL]).tolist())

    @classmethod
    def mean_of(cls, draws: Array) -> Self:
        return cls(float(draws.mean()), *np.quantile(draws, INTERVAL).tolist())

    @property
    def interval(self) -> tuple[float, float]:
        return self.lower, self.upper


@torch.no_grad()
def joint_draws(model: HierarchyModel, u: Array, positions: list[int], rng: np.random.Generator) -> Array:
    """`BELIEF_DRAWS x len(positions) x n` warped values at `n x width` features, at these of the model's levels."""
    X = torch.from_numpy(np.vstack([np.column_stack([u, np.full(len(u), model.levels[each])]) for each in positions]))
    means, covariances = model.member_moments(X)
    variances = covariances.diagonal(dim1=1, dim2=2)
    roots, failed = torch.linalg.cholesky_ex(covariances + torch.diag_embed(DRAW_JITTER * variances))
    for member in failed.nonzero().flatten():  # rounding has left it indefinite; this root is slower
        eigenvalues, directions = torch.linalg.eigh(covariances[member])
        roots[member] = directions * eigenvalues.clamp_min(0).sqrt()
    normals = torch.from_numpy(rng.standard_normal((len(means), BELIEF_DRAWS // len(means), len(X))))
    draws = (means.unsqueeze(1) + normals @ roots.mT).flatten(end_dim=1).numpy()
    return rng.permutation(draws).reshape(BELIEF_DRAWS, len(positions), len(u))
