"""Expected improvement and feasibility of the last of several jointly Gaussian values, given draws of the others.

There are `k` other values and `S` draws. With `L` the first `k` columns of the covariance's Cholesky factor and `z`
standard normal, the others are the first `k` rows of `mean + L z`, whose last row is the last value's mean given them.
"""

import math
from functools import lru_cache
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.utils.probability.utils import log_ndtr, log_prob_normal_in
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from mfbo._upstream.botorch import log_improvement
from mfbo.acquisition._constants import (
    BASE_SAMPLES,
    HUGE,
    MAX_Z,
    MEMBER_POWER,
    MIN_PIVOT,
    MIN_VARIANCE,
    MIN_VARIANCE_SHARE,
)


def moments(model: Any, X: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
    """The `batch x q` mean and `batch x q x q` covariance, free of the floor that GPyTorch puts under `.variance`."""
    distribution = getattr(model.posterior(X, **options), "distribution", None)
    if distribution is None:
        raise UnsupportedError(
            "These criteria need a Gaussian posterior, which `model` does not give. In place of a nonlinear "
            "`outcome_transform`, transform `train_Y` yourself."
        )
    return distribution.mean.double(), distribution.lazy_covariance_matrix.to_dense().double()


def member_moments(model: Any, X: Tensor, count: int, **options: Any) -> tuple[Tensor, Tensor]:
    """The same with a first dimension of `count`, for the members of a mixture. A Gaussian model is one member."""
    if getattr(model, "num_members", 1) > 1:
        mean, covariance = model.member_moments(X)
    else:
        mean, covariance = (each.unsqueeze(0) for each in moments(model, X, **options))
    if len(mean) == count:
        return mean, covariance
    members = torch.arange(count) % len(mean)
    return mean[members], covariance[members]


def log_mean(logs: Tensor, dim: int) -> Tensor:
    return logs.logsumexp(dim) - math.log(logs.shape[dim])


def log_pooled(log_gains: Tensor) -> Tensor:
    """The log of the power mean of the members' `K x batch` gains."""
    return log_mean(MEMBER_POWER * log_gains, 0) / MEMBER_POWER


def z_score(gap: Tensor, std: Tensor) -> Tensor:
    return (gap / std).clamp(-MAX_Z, MAX_Z)


def log_ei(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """The log of `E max(Y - best, 0)` for a Gaussian `Y`."""
    return log_improvement(((mean - best) / std).clamp_min(-HUGE)) + std.log()


def log_prob_within(mean: Tensor, std: Tensor, lower: float, upper: float) -> Tensor:
    """The log probability of lying between two bounds, one of which may be infinite."""
    if math.isinf(lower) or math.isinf(upper):
        return log_ndtr(z_score(upper - mean if math.isinf(lower) else mean - lower, std))
    # By symmetry the interval can be put below the mean, where small probabilities are accurate.
    off_centre = (mean - (lower + upper) / 2).abs()
    half_width = torch.full_like(off_centre, (upper - lower) / 2)
    near_end = z_score(half_width - off_centre, std)
    return log_prob_normal_in(near_end - (2 * half_width / std).clamp_max(10 * MAX_Z), near_end)


def partial_cholesky(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` columns of a Cholesky factor, and the covariance of the other values given those.

    A value that is already determined, as a repeated one is, gets a column of zeros.
    """
    variances = covariance.diagonal(dim1=-2, dim2=-1).detach().clamp_min(0)
    columns = [covariance[..., :0]]
    for index in range(count):
        pivot = covariance[..., index, index, None]
        informative = pivot > MIN_PIVOT * variances[..., index, None]
        column = covariance[..., index] / torch.where(informative, pivot, math.inf).sqrt()
        limit = 2 * variances.sqrt()  # near a run, rounding can suggest a correlation far above one
        columns.append(column.clamp(-limit, limit).unsqueeze(-1))
        covariance = covariance - columns[-1] * columns[-1].mT
    return torch.cat(columns, dim=-1), covariance[..., count:, count:]


def floored_std(variance: Tensor, before: Tensor) -> Tensor:
    """The root of a variance that was `before` until conditioning, which may have rounded it to below zero."""
    return torch.maximum(variance, MIN_VARIANCE_SHARE * before.detach().abs() + MIN_VARIANCE).sqrt()


@lru_cache(maxsize=64)
def base_samples(outputs: int, count: int) -> Tensor:
    """`outputs x k x S` quasi-random standard normal numbers, the same on every call. For `k = 0`, `S` is one."""
    if not count:
        return torch.zeros(outputs, 0, 1, dtype=torch.float64)
    draws = draw_sobol_normal_samples(outputs * count, BASE_SAMPLES, dtype=torch.float64, seed=0)
    return draws.mT.reshape(outputs, count, BASE_SAMPLES)


def sample_values(mean: Tensor, covariance: Tensor, normals: Tensor) -> Tensor:
    """The `batch x k x S` values that `condition_on_samples` draws, without a last value."""
    return mean.unsqueeze(-1) + partial_cholesky(covariance, normals.shape[-2])[0] @ normals.to(mean)


def condition_on_samples(mean: Tensor, covariance: Tensor, normals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draw all but the last value from `k x S` standard normal numbers.

    Returns:
        The `batch x k x S` values, and the last one's `batch x S` mean and `batch x 1` standard deviation given them.
    """
    factor, remaining = partial_cholesky(covariance, normals.shape[-2])
    values = mean.unsqueeze(-1) + factor @ normals.to(factor)
    return values[..., :-1, :], values[..., -1, :], floored_std(remaining[..., 0], covariance[..., -1, -1:])
