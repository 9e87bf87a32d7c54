"""Posterior moments whose cost stays linear in the number of points until a joint covariance is asked for."""

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from mfbo._kriging.constants import TINY
from mfbo._kriging.process import Process, Projection
from mfbo._upstream.botorch import LazyCovariance
from mfbo.models._constants import CHUNK_POINTS, EAGER_POINTS, FLOOR_NUGGET_SHARE, JOINT_NUGGET_SHARE


def _variance(process: Process, points: Projection) -> Tensor:
    """Rounding can make a variance negative, and BoTorch takes its bare square root."""
    floor = FLOOR_NUGGET_SHARE * process.nugget(points.x, points.s).detach() + TINY
    return torch.maximum(process.variance(points), floor)


def marginals(process: Process, x: Tensor, s: Tensor, batched: bool = False) -> tuple[Tensor, Tensor]:
    """The `batch x q` means and variances, in bounded memory unless the process has batch dimensions itself."""

    def moments(x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        points = process.project(x, s)
        return points.mean, _variance(process, points)

    if batched or s.numel() <= CHUNK_POINTS:
        return moments(x, s)
    chunks = map(moments, x.flatten(end_dim=-2).split(CHUNK_POINTS), s.flatten().split(CHUNK_POINTS))
    mean, variance = (torch.cat(parts).view(s.shape) for parts in zip(*chunks, strict=True))
    return mean, variance


def _with_diagonal(process: Process, points: Projection, diagonal: Tensor) -> Tensor:
    covariance = process.covariance(points, points)
    mask = torch.eye(covariance.shape[-1], dtype=torch.bool)
    return torch.where(mask, diagonal.unsqueeze(-1), (covariance + covariance.mT) / 2)


def floored_covariance(covariance: Tensor, nugget: Tensor) -> Tensor:
    """A `batch x q x q` covariance with the diagonal that `joint` gives it, from the `batch x q` nuggets."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    floored = torch.maximum(variance, FLOOR_NUGGET_SHARE * nugget + TINY) + JOINT_NUGGET_SHARE * nugget
    return covariance.diagonal_scatter(floored, dim1=-2, dim2=-1)


def joint(
    process: Process, X: Tensor, x: Tensor, s: Tensor, noise: Tensor, batched: bool
) -> tuple[Tensor, LinearOperator]:
    """The mean and the covariance operator, with `noise` on its diagonal, in the dtype and on the device of `X`."""
    count = s.shape[-1]
    if count > 1:
        noise = noise + JOINT_NUGGET_SHARE * process.nugget(x, s)
    if count > EAGER_POINTS:
        mean, variance = marginals(process, x, s, batched)
        return mean.to(X), LazyCovariance(
            (variance + noise).expand(mean.shape).to(X),
            compute=lambda diagonal: _with_diagonal(process, process.project(x, s), diagonal.to(x)),
        )
    if count > 1:
        points = process.project(x, s)
        mean = points.mean
        covariance = _with_diagonal(process, points, _variance(process, points) + noise)
    else:
        mean, variance = marginals(process, x, s, batched)
        covariance = torch.diag_embed(variance + noise)
    return mean.to(X), DenseLinearOperator(covariance.to(X).expand(*mean.shape, count))
