"""Expected improvement and feasibility of the last of several jointly Gaussian values, given draws of the others."""

import math
from functools import lru_cache
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.utils.probability.utils import log_ndtr, log_prob_normal_in
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from mfbo._upstream.botorch import log_improvement

DRAWS = 128


def moments(model: Any, X: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
    """The `batch x q` mean and `batch x q x q` covariance, free of the floor that GPyTorch puts under `.variance`."""
    distribution = getattr(model.posterior(X, **options), "distribution", None)
    if distribution is None:
        raise UnsupportedError(
            "These criteria need a Gaussian posterior, which `model` does not give. In place of a nonlinear "
            "`outcome_transform`, transform `train_Y` yourself."
        )
    return distribution.mean.double(), distribution.lazy_covariance_matrix.to_dense().double()


def log_ei(mean: Tensor, deviation: Tensor, best: Tensor) -> Tensor:
    return log_improvement(((mean - best) / deviation).clamp_min(-1e100)) + deviation.log()


def log_within(mean: Tensor, deviation: Tensor, lower: float, upper: float) -> Tensor:
    """The log probability of lying between two bounds, one of which may be infinite."""
    if math.isinf(lower) or math.isinf(upper):
        return log_ndtr(((upper - mean if math.isinf(lower) else mean - lower) / deviation).clamp(-1e6, 1e6))
    shift = (mean - (lower + upper) / 2).abs()
    half = torch.full_like(shift, (upper - lower) / 2)
    near = ((half - shift) / deviation).clamp(-1e6, 1e6)
    return log_prob_normal_in(near - (2 * half / deviation).clamp_max(1e7), near)


def eliminate(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` columns of a Cholesky factor, and the covariance of the other values given those.

    A value that is already determined, as a repeated one is, gets a column of zeros.
    """
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).detach()
    columns = [covariance[..., :0]]
    for index in range(count):
        pivot = covariance[..., index : index + 1, index]
        useful = pivot > 1e-8 * diagonal[..., index : index + 1].clamp_min(0)
        column = covariance[..., index] * useful / torch.where(useful, pivot, 1.0).sqrt()
        limit = 2 * diagonal.clamp_min(0).sqrt()  # near a run, rounding can suggest a correlation far above one
        columns.append(column.clamp(-limit, limit).unsqueeze(-1))
        covariance = covariance - columns[-1] * columns[-1].mT
    return torch.cat(columns, dim=-1), covariance[..., count:, count:]


def deviation_of(variance: Tensor, before: Tensor) -> Tensor:
    """The root of a variance that was `before` until conditioning, which may have rounded it to below zero."""
    return torch.maximum(variance, 1e-12 * before.detach().abs() + 1e-200).sqrt()


@lru_cache(maxsize=64)
def normals(outputs: int, count: int) -> Tensor:
    """`outputs x count x DRAWS` quasi-random standard normal numbers, the same on every call."""
    draws = draw_sobol_normal_samples(outputs * count, DRAWS, dtype=torch.float64, seed=0)
    return draws.mT.reshape(outputs, count, DRAWS)


def drawn(mean: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """The `batch x k x draws` values that `given_others` draws, without a last value."""
    return mean.unsqueeze(-1) + eliminate(covariance, len(noise))[0] @ noise.to(mean)


def given_others(mean: Tensor, covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draw all but the last value from `k x draws` normal numbers.

    Returns:
        The `batch x k x draws` values, and the last one's `batch x draws` mean and `batch x 1` deviation given them.
    """
    factor, left = eliminate(covariance, len(noise))
    values = mean.unsqueeze(-1) + factor @ noise.to(factor)
    return values[..., :-1, :], values[..., -1, :], deviation_of(left[..., 0], covariance[..., -1, -1:])
