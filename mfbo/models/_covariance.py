"""Posterior moments whose cost stays linear in the number of points until a joint covariance is asked for."""

from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from mfbo._kriging.process import Process, Projection
from mfbo._upstream.botorch import LazyCovariance

EAGER_POINTS = 256
CHUNK = 1024
ROUNDING = 0.02
"""The share of the nugget that keeps a joint covariance positive definite. BoTorch's jitter ignores units."""


def _floor(process: Process, x: Tensor, s: Tensor, variance: Tensor) -> Tensor:
    """Rounding can make a variance negative, and BoTorch takes its bare square root."""
    return torch.maximum(variance, 1e-6 * process.nugget(x, s).detach() + 1e-300)


def marginals(process: Process, x: Tensor, s: Tensor, batched: bool = False) -> tuple[Tensor, Tensor]:
    """The `batch x q` means and variances, in bounded memory unless the process has batch dimensions itself."""

    def moments(x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        points = process.project(x, s)
        return points.mean, _floor(process, x, s, process.variance(points))

    if batched or s.numel() <= CHUNK:
        return moments(x, s)
    chunks = map(moments, x.flatten(end_dim=-2).split(CHUNK), s.flatten().split(CHUNK))
    mean, variance = (torch.cat(parts).view(s.shape) for parts in zip(*chunks, strict=True))
    return mean, variance


def _with_diagonal(process: Process, points: Projection, diagonal: Tensor) -> Tensor:
    covariance = process.covariance(points, points)
    mask = torch.eye(covariance.shape[-1], dtype=torch.bool)
    return torch.where(mask, diagonal.unsqueeze(-1), (covariance + covariance.mT) / 2)


def joint(process: Process, X: Tensor, x: Tensor, s: Tensor, noise: Tensor, batched: bool) -> tuple[Tensor, Any]:
    """The mean and the covariance operator, with `noise` on its diagonal, in the dtype and on the device of `X`."""
    count = s.shape[-1]
    if count > 1:
        noise = noise + ROUNDING * process.nugget(x, s)
    if 1 < count <= EAGER_POINTS:
        points = process.project(x, s)
        mean = points.mean
        covariance = _with_diagonal(process, points, _floor(process, x, s, process.variance(points)) + noise)
    else:
        mean, variance = marginals(process, x, s, batched)
        if count > 1:
            diagonal = (variance + noise).expand(mean.shape).to(X)
            return mean.to(X), LazyCovariance(
                diagonal, compute=lambda values: _with_diagonal(process, process.project(x, s), values.to(x))
            )
        covariance = torch.diag_embed(variance + noise)
    return mean.to(X), DenseLinearOperator(covariance.to(X).expand(*mean.shape, count))
